"""Fits whose notes name rows, on data in which every label begins with PATIENT.

The files `reference/labelled_*.json` are these fits as commit 8bd6c84 saved them, with their notes
as text. `reference/fit_v9.json` is the one of late histories.
"""

import numpy as np
import pandas as pd

import lbsurv


def steps():
    rng, rows = np.random.default_rng(0), []
    for unit in range(40):
        start, change = 0.5 * (unit < 2), 1 + rng.random()
        weight = rng.uniform(20, 90)
        rows.append((unit, start, change, 0, 0.0, weight))
        rows.append((unit, change, change + rng.weibull(1.5), 1, 1.0 + unit % 3, weight))
    frame = pd.DataFrame(rows, columns=["unit", "start", "stop", "event", "load", "w"])
    return frame.rename(index="PATIENT {}. A, although B".format)


def late_histories():
    formula = "Surv(start, stop, event) ~ load"
    return lbsurv.fit(formula, steps(), "weibull", id="unit", exposure="cumulative", weights="w")


def value_despite_a_gap():
    frame = steps().query("event == 1").copy()
    frame.iloc[[3, 5], frame.columns.get_loc("load")] = np.nan
    return lbsurv.fit("Surv(stop, event) ~ I(load.map(lambda v: v > 1))", frame, "weibull")


FITS = {"late_histories": late_histories, "value_despite_a_gap": value_despite_a_gap}
