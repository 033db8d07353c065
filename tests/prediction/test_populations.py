"""`standardize`, against the mean of the rows' own predictions."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet, simulate

import lbsurv
from lbsurv.prediction import population_laws

pytestmark = pytest.mark.filterwarnings("ignore::lbsurv.FitWarning")
FRAME, TIMES = simulate("bpm", 400), np.array([0.01, 3.0, 25.0])
FORMULA = "Surv(time, cens) ~ drug + x"


@cache
def model(name):
    if name == "average":
        return quiet(lbsurv.average, FORMULA, FRAME, ["weibull", "lognormal", "spline_odds"])
    return fit(FORMULA, FRAME, "weibull", ancillary={"sigma": "x"}, cure=name == "cure")


def means(res, which, times, **options):
    return np.array(
        [res.predict(FRAME.assign(drug=arm), which, times, **options).mean() for arm in (0, 1)]
    )


@pytest.mark.parametrize("waning", [None, (1, 8)])
@pytest.mark.parametrize("name", ["ancillary", "average"])
def test_every_quantity_is_read_off_the_mean_curve(name, waning):
    res, options = model(name), {"waning": waning, "reference": waning and {"drug": 0}}
    alive, density, area = (means(res, w, TIMES, **options) for w in ("survival", "pdf", "rmst"))
    expected = {
        "pdf": density,
        "hazard": density / alive,
        "cumhazard": -np.log(alive),
        "rmst": area,
    }
    for which, values in expected.items():
        found = res.standardize("drug", times=TIMES, which=which, waning=waning)
        np.testing.assert_allclose(found.predicted, values, 1e-7, err_msg=which)
    window = res.standardize("drug", times=TIMES[1:], which="rmst", since=3, waning=waning)
    np.testing.assert_allclose(window.predicted, area[:, 1:] - area[:, 1:2], 1e-7)
    times = res.standardize("drug", which="quantile", q=[0.1, 0.5], waning=waning).predicted
    for arm in (0, 1):
        shares = means(res, "cdf", times.loc[arm].to_numpy(), **options)[arm]
        np.testing.assert_allclose(shares, [0.1, 0.5], 1e-9)


def test_the_mean_and_the_cured_share():
    for name, which in (("average", "mean"), ("cure", "cure")):
        found = model(name).standardize("drug", which=which).predicted
        np.testing.assert_allclose(found, means(model(name), which, None), 1e-7)


@pytest.mark.parametrize(
    "question",
    [
        {"which": "survival", "times": 4},
        {"which": "hazard", "times": 4},
        {"which": "rmst", "times": 9, "since": 2},
        {"which": "median"},
    ],
)
def test_contrasts_and_their_errors(question):
    """The errors against the spread over draws of the parameters, computed row by row."""
    res = fit(FORMULA, FRAME, "weibull")
    first, second = np.ravel(res.standardize("drug", **question).predicted)
    steps = np.linalg.cholesky(res.cov_params()).T * 1e-4
    moved = [res._fit.at(res._fit.reported.theta(res.params.to_numpy() + step)) for step in steps]
    ends = np.array([np.ravel(res._of(f).standardize("drug", **question).predicted) for f in moved])
    for kind, contrast in (("difference", np.subtract), ("ratio", np.divide)):
        table = res.standardize("drug", **question, **{kind: True}).summary_frame().iloc[0]
        assert table["predicted"] == pytest.approx(contrast(second, first), rel=1e-9)
        slopes = (contrast(ends[:, 1], ends[:, 0]) - table["predicted"]) / 1e-4
        assert table["se"] == pytest.approx(np.linalg.norm(slopes), rel=2e-3)
        assert table["ci_lower"] < table["predicted"] < table["ci_upper"]


@pytest.mark.parametrize("name", ["ancillary", "average"])
def test_a_quantile_s_interval_is_the_band_read_sideways(name):
    table = model(name).standardize("drug", which="median").summary_frame().loc[1]
    band = model(name).standardize("drug", times=table[["ci_lower", "ci_upper"]]).summary_frame()
    found = band.loc[1, ["ci_lower", "ci_upper"]].to_numpy().diagonal()
    np.testing.assert_allclose(found, 0.5, atol=1e-5)


@pytest.mark.parametrize("name", ["ancillary", "average"])
def test_merging_rows_hardly_moves_a_limit(name, monkeypatch):
    def table():
        found = model(name).standardize("drug", times=TIMES, which="rmst", waning=(1, 8))
        return found.summary_frame()

    merged = table()
    monkeypatch.setattr(population_laws, "_ROUGH_ROWS", np.inf)
    exact = table()
    assert not merged.equals(exact)
    assert ((merged - exact).abs().max(axis=1) < 0.01 * exact["se"]).all()


@pytest.mark.parametrize("which", ["survival", "hazard"])
def test_merging_rows_does_not_blur_a_wall(which, monkeypatch):
    generator, x = np.random.default_rng(0), np.linspace(-2, 2, 300)
    life = np.minimum(60 * generator.weibull(0.6, 300), 85 * generator.weibull(60, 300))
    res = fit("Surv(time) ~ x", pd.DataFrame({"time": life * np.exp(x / 5), "x": x}), "nmw")
    times = [5, 60, 90, 115, 128]
    merged = res.standardize(times=times, which=which).summary_frame()
    monkeypatch.setattr(population_laws, "_ROUGH_ROWS", np.inf)
    exact = res.standardize(times=times, which=which).summary_frame()
    assert ((merged - exact).abs().max(axis=1) < 0.01 * exact["se"]).all()


def test_one_row_is_a_population_far_into_both_tails():
    res, row, times = model("ancillary"), {"drug": [1], "x": [0.4]}, [0, 1e-250, 1e-5, 1e4, 1e40]
    for which in ("cdf", "cumhazard", "hazard"):
        found = res.standardize(times=times, which=which, newdata=pd.DataFrame(row)).predicted
        np.testing.assert_allclose(found, res.predict(row, which, times), 1e-9, err_msg=which)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs times="),
        ({"which": "linear"}, "no linear predictor"),
        ({"times": 3, "since": 1}, "needs which='rmst'"),
        ({"times": [3, 9], "which": "rmst", "since": 4}, "first horizon"),
        ({"times": 3, "ratio": True, "difference": True}, "one at a time"),
        ({"times": 3, "ratio": True, "values": [1]}, "at least two values"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        model("ancillary").standardize("drug", **options)


def test_a_contrast_can_be_pickled():
    found = model("average").standardize("drug", times=9, which="rmst", difference=True)
    assert pickle.loads(pickle.dumps(found)).summary_frame().equals(found.summary_frame())
