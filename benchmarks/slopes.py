"""How often the summary's 95% intervals hold the true slopes, whether or not the family is true.

python benchmarks/slopes.py FOLDER [--families bpm average] [--covariates 8] [--effect hazard]
python benchmarks/slopes.py --sharp

FOLDER has one CSV for each cohort, with the columns `time` and `cens`. Made-up covariates are
added to its real lifetimes, and to simulated ones, so the slopes are known whatever the law is.
docs/evidence.md has the protocol. With --sharp the family is true, and the default intervals'
lengths are set beside those of the observed information.
"""

import argparse
import warnings
import zlib
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from cohorts import read_cohorts

import lbsurv

FAMILIES = ["weibull", "gengamma", "bpm", "mofwe", "brmw", "biiimw", "bemw"]
SIZES = (60, 200)
EFFECT = 0.5
LEAST_EVENTS = 15


def weibull(generator, n):
    return generator.weibull(1.1, n)


def lognormal(generator, n):
    return generator.lognormal(-0.3, 1.0, n)


def bathtub(generator, n):
    """Early failures with a falling hazard compete with wear-out."""
    return np.minimum(3 * generator.weibull(0.5, n), 1.3 * generator.weibull(5, n))


def wear_out(generator, n):
    """A constant hazard, until nearly all that are left fail at about the same age."""
    return np.minimum(generator.exponential(2.0, n), generator.weibull(25, n))


LAWS = {law.__name__: law for law in (weibull, lognormal, bathtub, wear_out)}


class Sample(NamedTuple):
    kind: str
    source: str
    frame: pd.DataFrame


def made_up_covariates(generator, n, count):
    """An arm of 0 or 1, and standard normal columns."""
    names = ["u", "v", *(f"x{j}" for j in range(4, count + 1))]
    frame = pd.DataFrame(generator.normal(size=(n, len(names))), columns=names)
    frame.insert(0, "arm", generator.integers(0, 2, n))
    return frame


def real_sample(cohort, generator, n, n_covariates):
    """Every time in arm 1 is stretched, whether it is censored or not."""
    rows = cohort.iloc[generator.choice(len(cohort), n, replace=False)]
    frame = made_up_covariates(generator, n, n_covariates)
    time = rows["time"].to_numpy() * np.exp(EFFECT * frame["arm"])
    return frame.assign(time=time, cens=rows["cens"].to_numpy())


def simulated_sample(law, generator, n, n_covariates):
    """Both arms have the same uniform censoring, so a wrong family can also bias the slope."""
    frame = made_up_covariates(generator, n, n_covariates)
    life = law(generator, n) * np.exp(EFFECT * frame["arm"])
    end = generator.uniform(0, 4, n)
    return frame.assign(time=np.minimum(life, end), cens=1 * (life <= end))


def samples(cohorts, n_real, n_simulated, n_covariates, seed):
    """So many of each size, from each cohort and from each law."""
    sources = [("real", name, real_sample, rows, n_real) for name, rows in cohorts.items()]
    sources += [
        ("simulated", name, simulated_sample, law, n_simulated) for name, law in LAWS.items()
    ]
    for kind, name, draw, source, count in sources:
        for n in SIZES:
            generator = np.random.default_rng([seed, zlib.crc32(name.encode()), n, n_covariates])
            for _ in range(count):
                frame = draw(source, generator, n, n_covariates)
                if frame["cens"].sum() >= LEAST_EVENTS:
                    yield Sample(kind, name, frame)


def formula_of(frame):
    return "Surv(time, cens) ~ " + " + ".join(frame.columns.drop(["time", "cens"]))


def intervals(frame, family, effect, cov_type):
    """The status, and the limits of the slopes. An average's are of log hazard ratios."""
    options = {"effect": effect} | ({"cov_type": cov_type} if cov_type else {})
    if family == "average":
        table = lbsurv.average(formula_of(frame), frame, **options).summary_frame()
        return "average", np.log(table[["hazard_ratio_lower", "hazard_ratio_upper"]])
    res = lbsurv.fit(formula_of(frame), frame, family, **options)
    return res.status, res.conf_int(cols=list(frame.columns.drop(["time", "cens"])))


def trial(sample, families, effect, cov_type):
    """A row for each family and slope. On the hazard's scale only the null slopes are known."""
    warnings.simplefilter("ignore")
    frame, rows = sample.frame, []
    for family in families:
        on_hazard = effect == "hazard" or family == "average"
        peer = ("weibull", "hazard") if on_hazard else ("loglogistic", None)
        yardstick = intervals(frame, *peer, None)[1]
        status, limits = intervals(frame, family, effect, cov_type)
        for name, (lower, upper) in limits.drop(["arm"] if on_hazard else []).iterrows():
            truth = EFFECT if name == "arm" else 0.0
            is_withheld = np.isnan(lower) or np.isnan(upper)
            width = (upper - lower) / np.ptp(yardstick.loc[name].to_numpy())
            rows.append(
                {
                    "family": family,
                    "kind": sample.kind,
                    "source": sample.source,
                    "n": len(frame),
                    "status": status,
                    "covers": np.nan if is_withheld else 100.0 * (lower <= truth <= upper),
                    "width": np.inf if is_withheld else width,
                }
            )
    return rows


def summarised(outcomes, by):
    """Each cell has the coverage, the median width and the number of intervals."""
    groups = outcomes.groupby(["family", *by])
    cells = groups.agg(covers=("covers", "mean"), width=("width", "median"), n=("width", "size"))
    text = cells.apply(lambda cell: f"{cell.covers:.1f}% {cell.width:.2f} ({cell.n:.0f})", axis=1)
    return text.unstack(by).loc[outcomes["family"].unique()].fillna("").to_string()


def sharp_trial(family, data_name, seed):
    """On 2,000 rows from the family's own fit to sharp wear-out: each slope's ratio of lengths."""
    warnings.simplefilter("ignore")
    generator = np.random.default_rng(seed)
    law = lbsurv.fit("Surv(time) ~ 1", lbsurv.datasets.load(data_name), family).distribution()
    frame = made_up_covariates(generator, 2000, 3)
    frame = frame.assign(time=law.rvs(2000, generator) * np.exp(EFFECT * frame["arm"]), cens=1)
    default, plain = (
        lbsurv.fit(formula_of(frame), frame, family, cov_type=kind).conf_int(
            method=method, cols=["arm", "u", "v"]
        )
        for kind, method in ((None, "auto"), ("nonrobust", "wald"))
    )
    return np.diff(default)[:, 0] / np.diff(plain)[:, 0]


def sharp_study(families, seed, jobs):
    for data_name in ("aarset", "devices"):
        for family in families:
            trials = (joblib.delayed(sharp_trial)(family, data_name, [seed, i]) for i in range(8))
            ratios = np.concatenate(joblib.Parallel(jobs)(trials))
            print(f"{family}, {data_name}: median {np.median(ratios):.2f}, most {ratios.max():.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="without it, only the simulations are run")
    parser.add_argument("--families", nargs="+", default=FAMILIES)
    parser.add_argument("--cohorts", nargs="+", help="by default, all in the folder")
    parser.add_argument("--real", type=int, default=8, help="samples of each size and cohort")
    parser.add_argument("--simulated", type=int, default=25, help="samples of each size and law")
    parser.add_argument("--covariates", type=int, default=3)
    parser.add_argument("--effect", choices=["hazard"])
    parser.add_argument("--cov-type", choices=["nonrobust", "robust"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--sharp", action="store_true")
    options = parser.parse_args()
    if options.sharp:
        return sharp_study(options.families, options.seed, options.jobs)

    cohorts = read_cohorts(options.folder) if options.folder else {}
    cohorts = {name: cohorts[name] for name in options.cohorts or cohorts}
    drawn = samples(cohorts, options.real, options.simulated, options.covariates, options.seed)
    found = joblib.Parallel(options.jobs)(
        joblib.delayed(trial)(sample, options.families, options.effect, options.cov_type)
        for sample in drawn
    )
    outcomes = pd.DataFrame([row for rows in found for row in rows])
    for by in (["kind"], ["kind", "n"], ["status"]):
        print(summarised(outcomes, by), end="\n\n")
    if len(simulated := outcomes[outcomes["kind"] == "simulated"]):
        print(summarised(simulated, ["source"]))


if __name__ == "__main__":
    main()
