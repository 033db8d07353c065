"""Saves fits and averages, and what they predict, with the release at commit 59bc2e8.

Run it from this folder with that commit on PYTHONPATH. Never run it with a later release.
"""

import decimal
import json
import warnings

import numpy as np
import pandas as pd

import lbsurv

WARDS, DOSE, RISKS = {"a", "b"}, decimal.Decimal("0.25"), {"a": 1, "b": 2.5, "c": 2}
MAIN = "Surv(time, cens) ~ "
CALLS = {
    "average": (lbsurv.average, MAIN + "x + ward", {}),
    "own_members": (
        lbsurv.average,
        MAIN + "x",
        {"families": ["pm", {"family": "lognormal", "ancillary": {"sigma": "ward"}}]},
    ),
    "constants": (lbsurv.fit, MAIN + "ward.isin(WARDS) + I(x > DOSE) + ward.map(RISKS):x", {}),
    "cure": (lbsurv.fit, MAIN + "x", {"cure": "x", "effect": "odds", "weights": "n"}),
    "spline": (lbsurv.fit, MAIN + "x", {"family": "spline_odds", "shrink": True, "groups": "ward"}),
    "excess": (lbsurv.fit, MAIN + "x", {"background": "expected", "entry": "since"}),
    "eyring": (lbsurv.fit, MAIN + "eyring(celsius)", {"fixed": {"sigma": 0.7}}),
    "centred_eyring": (lbsurv.fit, MAIN + "center(eyring(celsius))", {}),
    "twin_terms": (lbsurv.fit, MAIN + "1", {"family": "eaw"}),
}


def rows(n, seed):
    rng = np.random.default_rng(seed)
    x, celsius = rng.uniform(-1, 1, n).round(2), rng.choice([60, 80, 100], n)
    life = 10 * np.exp(0.4 * x + (80 - celsius) / 40) * rng.weibull(1.4, n)
    time = np.minimum(life, 20).round(3) + 0.01
    columns = {"time": time, "cens": life < 20, "x": x, "celsius": celsius}
    columns |= {"ward": rng.choice(list("abc"), n), "n": rng.integers(1, 4, n)}
    return pd.DataFrame(columns).assign(expected=0.01, since=(time / 4).round(3))


def answers(res):
    new = rows(6, 1)
    survival = res.get_prediction(new, "survival", [2, 15]).predicted.to_numpy().ravel()
    return [res.llf, *res.predict(new), *survival, *res.summary_frame().iloc[:, 0]]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    expected = {}
    for name, (function, formula, options) in CALLS.items():
        usual = {"family": "weibull"} if function is lbsurv.fit else {}
        res = function(formula, rows(80, 0), **usual | options)
        res.save(f"{name}.json")
        expected[name] = answers(res)
    with open("expected.json", "w") as file:
        json.dump(expected, file)
