"""Writes step_stress.json, with SurPyval's fits of the step-stress test that the tests simulate.

Run it with `tests` and `tests/model` on the path.
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import surpyval
from test_exposure import TEST

found = {"version": version("surpyval")}
for name, fitter in (("weibull", surpyval.WeibullAFT), ("lognormal", surpyval.LogNormalAFT)):
    rows = (TEST[column].to_numpy() for column in ("unit", "start", "stop"))
    stress = np.log(TEST[["volts"]].to_numpy())
    model = fitter.fit_tvc(*rows, 1 - TEST["failed"].to_numpy(int), stress, center=True)
    found[name] = {"llf": -float(model.neg_ll()), "exponent": abs(float(model.params[-1]))}
Path(__file__).with_suffix(".json").write_text(json.dumps(found, indent=1) + "\n")
