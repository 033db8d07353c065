"""How well each method predicts rows that it has not seen, and times beyond its follow-up.

python benchmarks/prediction.py FOLDER [--parts new_rows beyond papers shrink]

FOLDER has a CSV file for each cohort, with `time`, `cens` and numeric covariates.
"""

import argparse
import warnings

import cohorts
import joblib
import numpy as np
import pandas as pd
from problems import MAIN_FAMILIES

import lbsurv

MOST_GAIN, COLLAPSE = 25, -10
RIVALS = ["average", "best AIC", "spline_odds", "lifelines weibull", "lifelines spline"]


def lifelines_score(method, split):
    from lifelines import CoxPHFitter, WeibullAFTFitter

    spline = {"baseline_estimation_method": "spline", "n_baseline_knots": 3}
    fitter = CoxPHFitter(**spline) if "spline" in method else WeibullAFTFitter()
    try:
        fitter.fit(split.train, "time", "cens", formula=split.formula.split("~")[1])
        return fitter.score(split.test)
    except Exception:  # A rival that does not converge is counted as such.
        return np.nan


def fitted(methods, split):
    """ "best AIC" is the average's heaviest member, as one who picks a single model would take."""
    models = {}
    for method in methods:
        if method == "average":
            models[method] = lbsurv.average(split.formula, split.train)
        elif method == "best AIC":
            models[method] = next(iter(models["average"].fits.values()))
        elif not method.startswith("lifelines"):
            family, *shrunk = method.split()
            models[method] = lbsurv.fit(split.formula, split.train, family, shrink=bool(shrunk))
    return models


def gains(methods, split):
    warnings.simplefilter("ignore")
    models = fitted(["weibull", *methods], split)
    scores = pd.Series({name: m.score(split.test)["log_score"] for name, m in models.items()})
    for method in set(methods) - set(models):
        scores[method] = lifelines_score(method, split)
    return (100 * (scores[methods] - scores["weibull"])).clip(-MOST_GAIN, MOST_GAIN)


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
    options = parser.parse_args()
    data, shrunk = cohorts.read_cohorts(options.folder), [f"{f} shrunk" for f in MAIN_FAMILIES]
    parts = {
        "new_rows": (cohorts.new_rows(data), gains, RIVALS),
        "beyond": (cohorts.beyond_follow_up(data), errors, [*RIVALS[:3], "weibull"]),
        "papers": (cohorts.papers_folds(), gains, [*RIVALS, "bpm", "bpm shrunk", "mofwe"]),
        "shrink": (cohorts.new_rows(data, sizes=(100,)), gains, shrunk),
    }
    for part in options.parts:
        splits, measure, methods = parts[part]
        splits = list(splits)
        rows = joblib.Parallel(options.jobs)(joblib.delayed(measure)(methods, s) for s in splits)
        table = pd.DataFrame(rows, [split.name for split in splits])
        summary = (summarise_errors if measure is errors else summarise_gains)(table)
        print(f"{part}, {len(splits)} splits\n{summary.round(2).to_string()}\n", flush=True)
        if part == "papers":
            print(table.groupby(level=0).mean().round(1).to_string(), "\n", flush=True)


if __name__ == "__main__":
    main()
