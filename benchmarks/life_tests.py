"""The coverage of intervals under cumulative exposure.

python benchmarks/life_tests.py
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import lbsurv


def with_steps(seed):
    from test_exposure import STEPS, WORN, step_test

    ends = lbsurv.fit(STEPS, step_test(80, seed), "weibull", **WORN).conf_int().to_numpy()
    return {"exponent": ends[1, 0] < 4 < ends[1, 1], "sigma": ends[2, 0] < 0.5 < ends[2, 1]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tests = Path(__file__).parent.parent / "tests"
    sys.path += [str(tests), str(tests / "model")]
    print(pd.DataFrame(map(with_steps, range(200))).mean().round(2).to_dict())
