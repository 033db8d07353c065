"""How often the interval of a rate ratio holds, for repeated events that are fitted with no
frailty.

python benchmarks/repeated_events.py [--samples 1000]

Each unit has a power-law process with six events on average, and half of the units have a rate that
is exp(0.3) times as high. The units' rates are otherwise alike, or differ by a gamma factor that
the model leaves out.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import lbsurv

SLOPE, END, SHAPE = 0.3, 10.0, 1.5
COV_TYPES = {"default": None, "nonrobust": "nonrobust", "robust": "robust"}


def fleet(units, variance, rng):
    rows = []
    for unit in range(units):
        group = unit % 2
        factor = rng.gamma(1 / variance, variance) if variance else 1.0
        count = rng.poisson(6 * factor * np.exp(SLOPE * group))
        ends = np.r_[0, END * np.sort(rng.random(count)) ** (1 / SHAPE), END]
        rows += [(unit, group, ends[i], ends[i + 1], i < count) for i in range(count + 1)]
    return pd.DataFrame(rows, columns=["unit", "group", "start", "stop", "event"])


def covers(units, variance, seed):
    warnings.simplefilter("ignore")
    frame, held = fleet(units, variance, np.random.default_rng([units, seed])), {}
    options = {"effect": "hazard", "id": "unit", "recurrent": True}
    for name, cov_type in COV_TYPES.items():
        res = lbsurv.fit(
            "Surv(start, stop, event) ~ group", frame, "weibull", cov_type=cov_type, **options
        )
        lower, upper = res.conf_int().loc["group"]
        held[name] = lower < SLOPE < upper
    return held


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for variance in (0, 0.5):
        for units in (6, 10, 20, 60):
            trials = (joblib.delayed(covers)(units, variance, i) for i in range(options.samples))
            coverage = 100 * pd.DataFrame(joblib.Parallel(options.jobs)(trials)).mean()
            print(f"variance {variance}, {units} units:", coverage.round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
