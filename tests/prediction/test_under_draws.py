"""`predict(params=)` with a whole frame of draws, against one draw at a time."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet, simulate

import lbsurv

FRAME, FORMULA = simulate().assign(rate=0.002), "Surv(time, cens) ~ drug + x"
ROWS = pd.DataFrame(
    {"drug": [0, 1, 1, 1], "x": [0.3, -1, np.nan, -1], "age": 60.5, "start": [0.0, 2, 3, 4]},
    pd.Index(list("pqrs"), name="patient"),
)


@cache
def model(name):
    if name == "average":
        members = ["weibull", "lognormal", "spline_odds"]
        return quiet(lbsurv.average, FORMULA, FRAME, members, background="rate")
    return fit(FORMULA, FRAME, name, background="rate")


@pytest.mark.parametrize("name", ["spline_hazard", "average"])
@pytest.mark.parametrize(
    "question",
    [
        {"which": "survival", "times": [1, 5]},
        {"which": "median", "given": [0, 1, 2, 3]},
        {"which": "linear"},
        {"which": "rmst", "times": [3, 30], "waning": (2, 6), "reference": {"drug": 0}},
        {"which": "mean", "life_table": pd.Series([0.01, 0.2], [0, 65]), "age": "age"},
        {"which": "hazard", "times": [1, 5], "path": "start"},
    ],
)
def test_a_row_for_each_draw_and_subject(name, question):
    res, rows = model(name), ROWS.dropna() if "path" in question else ROWS
    draws = res.sample_params(30).iloc[::-4]
    found = res.predict(rows, params=draws, **question)
    each = {i: res.predict(rows, params=draw, **question) for i, draw in draws.iterrows()}
    expected = pd.concat(each, names=["draw"])
    assert found.index.equals(expected.index) and found.index.names == expected.index.names
    np.testing.assert_allclose(found, expected, 1e-8)


def test_draws_are_read_by_name_and_survive_a_csv_file(tmp_path):
    res = model("average")
    (draws := res.sample_params(20)).iloc[:, ::-1].to_csv(tmp_path / "draws.csv", index=False)
    again = res.predict(ROWS, params=pd.read_csv(tmp_path / "draws.csv"))
    np.testing.assert_allclose(again, res.predict(ROWS, params=draws), 1e-9)


def test_published_parameters():
    res = quiet(lbsurv.fit_distribution, FRAME["time"], family="weibull")
    draws = res.sample_params(5)
    found = res.predict({}, "survival", 4.0, params=draws).to_numpy()[:, 0]
    np.testing.assert_allclose(found, np.exp(-((4 / draws["scale"]) ** draws["shape"])))


def test_a_published_family_that_has_no_scale():
    res = quiet(lbsurv.fit_distribution, FRAME["time"], family="burr3")
    draws = res.sample_params(5, method="normal")
    found = res.predict({}, "cdf", 4.0, params=draws).to_numpy()[:, 0]
    np.testing.assert_allclose(found, (1 + 4.0 ** -draws["c"]) ** -draws["k"])


def test_a_draw_whose_spline_falls_gives_nan_and_says_so():
    res = model("spline_hazard")
    draws = res.sample_params(3)
    draws.loc[1, "gamma1"] = -1.0
    with pytest.warns(lbsurv.FitWarning, match="negative hazard"):
        found = res.predict(ROWS[:2], "survival", 3, params=draws)
    assert found[3].isna().tolist() == [False, False, True, True, False, False]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("weibull", lambda d: d.drop(columns="x"), "one column for each"),
        ("weibull", lambda d: d.assign(sigma=[1, -1, 1]), "out of range in row 1"),
        ("weibull", lambda d: d[:0], "no rows"),
        ("average", lambda d: d.assign(x=[1, 1, np.nan]), "missing or out of range in row 2"),
        ("average", lambda d: d.assign(**{"(member)": "gamma"}), "member is unknown"),
        ("average", lambda d: d.iloc[:, 1:], "this average's sample_params"),
    ],
)
def test_bad_draws(name, change, message):
    with pytest.raises(lbsurv.InputError, match=message):
        model(name).predict(ROWS, params=change(model(name).sample_params(3)))
