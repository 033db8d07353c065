"""Data and shortcuts that the tests share."""

import importlib.util
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lbsurv

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
HIV = ROOT.parent / "shared" / "data" / "hiv.csv"
SURVREG = json.loads((REFERENCE / "survreg.json").read_text())
DRUG = "Surv(time, cens) ~ drug"
# A spline has no distribution until it is fitted.
CATALOGUE = [name for name in lbsurv.list_families()["name"] if not name.startswith("spline")]
TRUTHS = {
    "bpm": {"beta": 5, "gamma": 0.8, "a": 0.6, "b": 0.4},
    "brmw": {"alpha": 0.3, "beta": 0.02, "lam": 0.5, "a": 2, "b": 0.8},
    "bemw": {"alpha": 1.5, "beta": 0.7, "gamma": 1.2, "delta": 0.1, "lam": 3, "theta": 0.15},
    "mofwe": {"alpha": 0.15, "beta": 2, "theta": 2},
    "biiimw": {"c": 1, "k": 6, "alpha": 0.01, "beta": 1.5, "lam": 0.15},
    "weibull": {"shape": 1.4, "scale": 6},
}
MAIN = ["bpm", "brmw", "bemw", "mofwe", "biiimw"]

needs_lifelines = pytest.mark.skipif(
    not importlib.util.find_spec("lifelines"), reason="needs lifelines"
)


def case(*values, slow, **options):
    return pytest.param(*values, marks=[pytest.mark.slow] * bool(slow), **options)


def dataset(name):
    if name == "hiv":
        return pd.read_csv(HIV) if HIV.exists() else pytest.skip("the HIV data are not distributed")
    if name == "breast_cancer":
        pytest.importorskip("lifelines")
    return lbsurv.datasets.load(name)


def survreg_data():
    return pd.read_csv(REFERENCE / "survreg_data.csv")


def quiet(function, *args, **options):
    """Call without the warnings about a fit's status."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lbsurv.FitWarning)
        return function(*args, **options)


def fit(*args, **options):
    return quiet(lbsurv.fit, *args, **options)


def simulate(family="weibull", n=150, seed=0):
    """`life` has coefficients 0.5 on `drug` and -0.3 on `x`; about a quarter is censored."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"drug": np.arange(n) % 2, "x": rng.normal(size=n), "site": rng.choice(list("abc"), n)}
    )
    life = lbsurv.distribution(family, **TRUTHS[family]).rvs(n, rng) * np.exp(
        0.5 * frame["drug"] - 0.3 * frame["x"]
    )
    limit = rng.uniform(0, 4 * life.mean(), n)
    return frame.assign(life=life, time=np.minimum(life, limit), cens=(life <= limit).astype(int))


def parse_params(text):
    return {name: float(value) for name, value in (item.split("=") for item in text.split())}


def random_params(name, seed):
    rng, family = np.random.default_rng(seed), lbsurv.families.get(name)
    return {
        p: float(family.link_of(p).invert(rng.uniform(-1.2, 1.2))) for p in family.parameter_names
    }
