"""How often the default 95% intervals cover the truth, boundary fits included.

python benchmarks/coverage.py [--samples 500] [family ...]

Each sample has 200 rows in two arms, with 30% censoring. The targets are the coefficient of the
arm, and the first arm's survival at its true median time. For a family parameter, Wald and
profile intervals are compared; one at a limit has no Wald interval, which counts as a miss.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from problems import EFFECT, TRUTHS, censoring_factor, two_arm_sample

import lbsurv

# The family parameter whose intervals are compared, and its true value.
SHAPES = {
    "weibull": ("sigma", 1 / TRUTHS["weibull"]["shape"]),
    "bpm": ("b", TRUTHS["bpm"]["b"]),
    "mofwe": ("theta", TRUTHS["mofwe"]["theta"]),
}


def trial(family, truth, factor, number):
    frame = two_arm_sample(truth, 200, factor, np.random.default_rng([1, number]))
    warnings.simplefilter("ignore", lbsurv.FitWarning)
    res = lbsurv.fit("Surv(time, cens) ~ x", frame, family)

    def covers(name, value, method):
        lower, upper = res.conf_int(method=method, cols=name).iloc[0]
        return lower <= value <= upper

    band = res.get_prediction({"x": 0}, "survival", times=truth.median()).summary_frame().iloc[0]
    return {
        "status": res.status,
        "censored": 1 - frame["cens"].mean(),
        "coefficient": covers("x", EFFECT, "auto"),
        "survival": band["ci_lower"] <= 0.5 <= band["ci_upper"],
        "coefficient, Wald": covers("x", EFFECT, "wald"),
        "shape, Wald": covers(*SHAPES[family], "wald"),
        "shape, profile": covers(*SHAPES[family], "profile"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=["weibull", "bpm", "mofwe"])
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for family in options.families:
        truth = lbsurv.distribution(family, **TRUTHS[family])
        factor = censoring_factor(truth, 0.3)
        trials = (joblib.delayed(trial)(family, truth, factor, i) for i in range(options.samples))
        outcomes = pd.DataFrame(joblib.Parallel(options.jobs)(trials))
        groups = pd.concat([outcomes.assign(status="all"), outcomes]).groupby("status")
        print(
            f"{truth}\n{groups.mean().assign(samples=groups.size()).round(3).to_string()}\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
