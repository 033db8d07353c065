"""How often the default 95% intervals cover the truth, boundary fits included.

python benchmarks/coverage.py [--samples 500] [family ...]

Each sample has 200 rows in two arms, with 30% censoring. The targets are the coefficient of the
arm, and the first arm's survival at its true median time. For a family parameter, Wald and
profile intervals are compared; one at a limit has no Wald interval, which counts as a miss.
"""

import warnings

import numpy as np
import pandas as pd
from problems import EFFECT, TRUTHS, two_arm_sample
from repeats import repeated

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
    for truth, results in repeated(trial, __doc__, ["weibull", "bpm", "mofwe"], 500):
        outcomes = pd.DataFrame(results)
        groups = pd.concat([outcomes.assign(status="all"), outcomes]).groupby("status")
        print(
            f"{truth}\n{groups.mean().assign(samples=groups.size()).round(3).to_string()}\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
