"""How well each method predicts rows that it has not seen, and times beyond its follow-up.

python benchmarks/prediction.py FOLDER [--parts new_rows beyond papers shrink]

python benchmarks/prediction.py FOLDER --parts new_units later_failures

FOLDER has a CSV file for each cohort, with `time`, `cens` and numeric covariates; or, for the
second line, the hardware sets that hardware.py describes.
"""

import argparse
import warnings

import cohorts
import hardware
import joblib
import numpy as np
import pandas as pd
from problems import MAIN_FAMILIES

import lbsurv

MOST_GAIN, MOST_HARDWARE_GAIN, COLLAPSE = 25, 50, -10
ENGINEERS = ["average", "weibull or lognormal", "bpm", "bpm shrunk"]
RIVALS = ["average", "heaviest", "spline_odds", "lifelines weibull", "lifelines spline"]


def lifelines_score(method, split):
    from lifelines import CoxPHFitter, WeibullAFTFitter

    spline = {"baseline_estimation_method": "spline", "n_baseline_knots": 3}
    fitter = CoxPHFitter(**spline) if "spline" in method else WeibullAFTFitter()
    try:
        fitter.fit(split.train, "time", "cens", formula=split.formula.split("~")[1])
        return fitter.score(split.test)
    except Exception:  # A rival that does not converge is counted as such.
        return np.nan


def fitted(methods, split, **options):
    """The average's heaviest member stands for the model that one who picks by AIC would take."""
    models = {}
    for method in methods:
        if method == "average":
            models[method] = lbsurv.average(split.formula, split.train, **options)
        elif method == "heaviest":
            models[method] = next(iter(models["average"].fits.values()))
        elif method == "weibull or lognormal":
            both = (
                lbsurv.fit(split.formula, split.train, f, **options) for f in method.split()[::2]
            )
            models[method] = max(both, key=lambda model: model.llf)
        elif not method.startswith("lifelines"):
            family, *shrunk = method.split()
            models[method] = lbsurv.fit(
                split.formula, split.train, family, shrink=bool(shrunk), **options
            )
    return models


def gains(methods, split):
    warnings.simplefilter("ignore")
    models = fitted(["weibull", *methods], split)
    scores = pd.Series({name: m.score(split.test)["log_score"] for name, m in models.items()})
    for method in set(methods) - set(models):
        scores[method] = lifelines_score(method, split)
    return (100 * (scores[methods] - scores["weibull"])).clip(-MOST_GAIN, MOST_GAIN)


def hardware_gains(methods, split):
    """Per 100 failures. Among survivors, also whether the forecast held the count that failed."""
    warnings.simplefilter("ignore")
    models, test = fitted(["weibull", *methods], split, **hardware.OPTIONS), split.test
    scores = pd.Series({name: m.score(test)["log_score"] for name, m in models.items()})
    gain = (scores - scores["weibull"]) * 100 * test["count"].sum() / hardware.failures(test)
    found = {"gain": gain.clip(-MOST_HARDWARE_GAIN, MOST_HARDWARE_GAIN)}
    if "end" in test:
        found["holds"] = pd.Series({n: hardware.holds(m, test) for n, m in models.items()})
    return pd.concat(found).astype(float)


def summarise_hardware(table):
    by_set = table["gain"].groupby(level=0).mean()
    print(by_set.round(1).to_string(), "\n")
    found = {"mean gain": by_set.mean(), "worst": by_set.min()}
    return pd.DataFrame(found | ({"holds": table["holds"].sum()} if "holds" in table else {}))


def errors(methods, split):
    warnings.simplefilter("ignore")
    found, truth = {}, split.test["survival"].to_numpy()
    for name, model in fitted(methods, split).items():
        band = model.get_prediction({}, "survival", split.test["time"]).summary_frame()
        found["error", name] = 100 * np.abs(band["predicted"] - truth).mean()
        found["holds", name] = band["ci_lower"].iloc[-1] <= truth[-1] <= band["ci_upper"].iloc[-1]
    return pd.Series(found, dtype=float)


def summarise_gains(table):
    return pd.DataFrame(
        {
            "mean gain": table.mean(),
            "wins": (table > 0).sum(),
            "collapses": (table < COLLAPSE).sum(),
            "worst": table.min(),
            "no score": table.isna().sum(),
        }
    )


def summarise_errors(table):
    error = table["error"]
    return pd.DataFrame(
        {"error": error.mean(), "worst": error.max(), "holds": table["holds"].sum()}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--parts", nargs="*", default=["new_rows", "beyond", "papers", "shrink"])
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--shares", type=float, nargs="+", default=[0.3, 0.6])
    options = parser.parse_args()
    data, shrunk = cohorts.read_cohorts(options.folder), [f"{f} shrunk" for f in MAIN_FAMILIES]
    parts = {
        "new_rows": (cohorts.new_rows(data), gains, RIVALS),
        "beyond": (cohorts.beyond_follow_up(data), errors, [*RIVALS[:3], "weibull"]),
        "papers": (cohorts.papers_folds(), gains, [*RIVALS, "bpm", "bpm shrunk", "mofwe"]),
        "shrink": (cohorts.new_rows(data, sizes=(100,)), gains, shrunk),
    }
    if {"new_units", "later_failures"} & set(options.parts):
        sets = hardware.read_sets(options.folder)
        parts["new_units"] = hardware.new_units(sets), hardware_gains, ENGINEERS
        parts["later_failures"] = (
            hardware.later_failures(sets, options.shares),
            hardware_gains,
            ENGINEERS,
        )
    summaries = {
        gains: summarise_gains,
        errors: summarise_errors,
        hardware_gains: summarise_hardware,
    }
    for part in options.parts:
        splits, measure, methods = parts[part]
        splits = list(splits)
        rows = joblib.Parallel(options.jobs)(joblib.delayed(measure)(methods, s) for s in splits)
        table = pd.DataFrame(rows, [split.name for split in splits])
        summary = summaries[measure](table)
        print(f"{part}, {len(splits)} splits\n{summary.round(2).to_string()}\n", flush=True)
        if part == "papers":
            print(table.groupby(level=0).mean().round(1).to_string(), "\n", flush=True)


if __name__ == "__main__":
    main()
