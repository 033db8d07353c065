"""Areas under survival curves: against closed forms, and against scipy on the curve itself."""

from functools import cache

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet, simulate
from scipy import integrate, special

import lbsurv

FRAME = simulate("bpm", 300).assign(rate=0.002)
FORMULA = "Surv(time, cens) ~ drug + x"
ROWS = pd.DataFrame({"drug": [1, 1], "x": [-1.5, 2.0], "age": [50.3, 71.0], "start": [0.0, 3.0]})
LIFE_TABLE = pd.Series(0.001 * 1.09 ** np.arange(70), np.arange(40, 110))
CONDITIONS = {
    "plain": {},
    "given": {"given": 2.5},
    "waning": {"waning": (2, 11), "reference": {"drug": 0}},
    "waning at once": {"waning": (0, 5), "reference": {"drug": 0}},
    "stopping": {"waning": 4, "reference": {"drug": 0}},
    "path": {"path": "start"},
    "life table": {"life_table": LIFE_TABLE, "age": "age"},
}


@cache
def model(name):
    if name == "average":
        timed = {"family": "spline_odds", "effect": "time"}
        members = ["gengamma", "spline_normal", timed, {"family": "weibull", "cure": True}]
        return quiet(lbsurv.average, FORMULA, FRAME, members, background="rate")
    return fit(FORMULA, FRAME, name, background="rate")


def under(family, locations, **params):
    """A fit, and rows and parameters that give these laws."""
    res = fit("Surv(time, cens) ~ x", FRAME, family)
    return res, {"x": locations}, pd.Series({"Intercept": 0.0, "x": 1.0, **params})


@pytest.mark.parametrize("sigma", [1e-4, 0.02, 1.0, 8.0, 60.0])
def test_spikes_and_long_tails_of_a_weibull(sigma):
    locations, times = (
        np.array([-40.0, -0.3, 0.0, 2.0, 25.0]),
        [1e-30, 0.7, 1.0, 9.0, 1e200, np.inf],
    )
    res, rows, params = under("weibull", locations, sigma=sigma)

    def exact(location, t):
        total = mp.exp(min((mp.log(t) - location) / sigma, 50))
        return float(mp.exp(location) * sigma * mp.gammainc(sigma, 0, total))

    expected = [[exact(location, t) for t in times] for location in locations]
    np.testing.assert_allclose(res.predict(rows, "rmst", times, params=params), expected, 1e-8)


@pytest.mark.parametrize("sigma", [0.3, 0.99, 0.99999])
def test_a_mean_that_barely_exists(sigma):
    res, rows, params = under("loglogistic", [0.0, 3.0], sigma=sigma)
    expected = np.exp(rows["x"]) * np.pi * sigma / np.sin(np.pi * sigma)
    np.testing.assert_allclose(res.predict(rows, "mean", params=params), expected, 1e-8)


def test_the_life_left_far_out_in_the_tail():
    ages = np.array([1e-9, 0.5, 3, 50, 2000, 1e6])
    found = lbsurv.distribution("weibull", shape=2, scale=1).mean_residual_life(ages)
    np.testing.assert_allclose(found, np.sqrt(np.pi) / 2 * special.erfcx(ages), 1e-7)


@pytest.mark.parametrize("conditions", CONDITIONS)
@pytest.mark.parametrize("name", ["bpm", "spline_hazard", "average"])
def test_it_is_the_area_under_the_predicted_curve(name, conditions):
    res, options = model(name), CONDITIONS[conditions]
    # Simpson's rule on a grid that has every change of the conditions among its pairs' ends.
    roots = [np.linspace(0, 0.1, 4001) ** 4 * 1e3, np.linspace(0.1, 40, 39901)]
    curves = [quiet(res.predict, ROWS, "survival", grid, **options) for grid in roots]
    first = integrate.simpson(curves[0], x=roots[0])
    later = [integrate.simpson(curves[1].iloc[:, :n], x=roots[1][:n]) for n in (6901, 39901)]
    found = quiet(res.predict, ROWS, "rmst", [0.1, 7, 40], **options)
    np.testing.assert_allclose(found, first[:, None] + np.c_[0 * first, *later], 1e-8)


@pytest.mark.parametrize("period", [(2, 11), (0, 5)])
def test_a_waning_hazard_adds_up_to_its_cumulative_hazard(period):
    res, options = model("average"), {"waning": period, "reference": {"drug": 0}}
    times = np.array([1e-6, 1.0, 2 + 1e-9, 4.0, 11.0, 30.0])
    edges = np.unique(np.r_[np.linspace(-80, np.log(30), 900), np.log([*times, 5.0])])
    nodes, weights = special.roots_sh_legendre(8)
    grid = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * nodes)
    hazards = quiet(res.predict, ROWS, "hazard", grid.ravel(), **options).to_numpy()
    totals = np.cumsum((hazards.reshape(2, *grid.shape) * grid) @ weights * np.diff(edges), 1)
    found = quiet(res.predict, ROWS, "cumhazard", times, **options)
    np.testing.assert_allclose(found, totals[:, np.searchsorted(edges, np.log(times)) - 1], 1e-7)
