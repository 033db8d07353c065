"""Saves fits, and their errors and intervals, with the release at commit 8bd6c84.

Run it from this folder with that commit on PYTHONPATH. Never run it with a later release.
"""

import json
import warnings

import numpy as np
import pandas as pd

import lbsurv

FORMULA = "Surv(time, cens) ~ u + v"
# The family, the rows, the seed of the data and the options.
FITS = {
    "widened": ("biiimw", 60, 3, {}),
    "ridge": ("bpm", 60, 0, {"bounds": {"a": (5, 50)}}),
    "robust": ("mofwe", 60, 0, {"cov_type": "robust"}),
    "few_failures": ("weibull", 12, 0, {}),
}


def rows(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 2)).round(2), columns=["u", "v"])
    life, end = 5 * rng.weibull(1.1, n), rng.uniform(2, 10, n)
    return frame.assign(time=np.minimum(life, end).round(3) + 0.001, cens=life <= end)


def answers(res):
    band = res.get_prediction({"u": 0.5, "v": 0}, "survival", 3).summary_frame()
    slopes = res.summary_frame().loc[["u", "v"]].to_numpy().ravel()
    return [res.llf, *res.bse, *slopes, band["predicted"].item(), band["se"].item()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    expected = {}
    for name, (family, n, seed, options) in FITS.items():
        res = lbsurv.fit(FORMULA, rows(n, seed), family, **options)
        res.save(f"{name}.json")
        expected[name] = answers(res)
    with open("expected.json", "w") as file:
        json.dump(expected, file)
