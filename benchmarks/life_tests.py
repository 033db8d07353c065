"""The coverage of intervals under a threshold, and under cumulative exposure.

python benchmarks/life_tests.py
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lbsurv

THRESHOLD, SHARES = 50, np.array([0.01, 0.1])
LAWS = [
    ("weibull3", stats.weibull_min(1.5, THRESHOLD, 100)),
    ("weibull3", stats.weibull_min(3, THRESHOLD, 100)),
    ("lognormal3", stats.lognorm(0.7, THRESHOLD, 100)),
]


def with_threshold(family, law, seed):
    res = lbsurv.fit("Surv(time) ~ 1", {"time": law.rvs(60, random_state=seed)}, family)
    if res.status == "degenerate":
        return {"degenerate": 1}
    *_, low, high = res.summary().tables[-1].data[-1]
    band = res.get_prediction({}, "quantile", q=SHARES).summary_frame()
    holds = (band["ci_lower"] <= law.ppf(SHARES)) & (law.ppf(SHARES) <= band["ci_upper"])
    found = {"degenerate": 0, "threshold": float(low) <= THRESHOLD <= float(high)}
    return found | dict(zip(["B1", "B10"], holds, strict=True))


def with_steps(seed):
    from test_exposure import STEPS, WORN, step_test

    ends = lbsurv.fit(STEPS, step_test(80, seed), "weibull", **WORN).conf_int().to_numpy()
    return {"exponent": ends[1, 0] < 4 < ends[1, 1], "sigma": ends[2, 0] < 0.5 < ends[2, 1]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tests = Path(__file__).parent.parent / "tests"
    sys.path += [str(tests), str(tests / "model")]
    for family, law in LAWS:
        found = pd.DataFrame(
            [with_threshold(family, law, seed) for seed in range(120)], dtype=float
        )
        print(family, law.args[0], found.mean().round(2).to_dict(), flush=True)
    print(pd.DataFrame(map(with_steps, range(200))).mean().round(2).to_dict())
