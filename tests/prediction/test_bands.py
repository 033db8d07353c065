"""What must hold for every band, on fits and averages where the delta method fails."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, dataset, fit, quiet, simulate
from scipy import optimize, stats

import lbsurv

pytestmark = pytest.mark.filterwarnings("ignore::lbsurv.FitWarning")
HOT, HALF_CHI_SQUARE = "Surv(time, cens) ~ arrhenius(celsius)", 1.920729


def accelerated():
    """No unit at 10 degrees fails within its 5,000 hours."""
    celsius = np.repeat([10, 40, 60, 80], [30, 100, 20, 15])
    noise = np.random.default_rng(0).normal(size=165)
    life = np.exp(-13.5 + 0.63 * 11604.5 / (celsius + 273.15) + noise)
    return pd.DataFrame({"celsius": celsius, "time": life.clip(max=5000), "cens": life < 5000})


def few_defective():
    life = np.minimum(28 * np.random.default_rng(0).weibull(0.5, 36), 1000)
    return pd.DataFrame({"time": [*life, 1370], "cens": [1] * 36 + [0], "n": [1] * 36 + [4000]})


def no_excess():
    rng = np.random.default_rng(0)
    expected = rng.uniform(0.01, 0.05, 200)
    life = rng.exponential(1 / (0.9 * expected))
    frame = pd.DataFrame({"time": life.clip(max=10), "cens": life < 10, "expected": expected})
    return frame.assign(drug=np.arange(200) % 2)


def no_events():
    return simulate().assign(cens=lambda d: d["cens"] * (1 - d["drug"]))


ONE, COLD, TREATED = "Surv(time, cens) ~ 1", {"celsius": 10}, {"drug": 1}
MODELS = {
    "average": lambda: (quiet(lbsurv.average, HOT, accelerated()), COLD),
    "gengamma": lambda: (fit(HOT, accelerated(), "gengamma"), COLD),
    "spline": lambda: (fit(HOT, accelerated(), "spline_normal", effect="time"), COLD),
    "ridge": lambda: (fit("Surv(time) ~ 1", dataset("pumps"), "bpm"), {}),
    "six units": lambda: (fit(ONE, simulate(n=6), "lognormal"), {}),
    "cure": lambda: (fit(ONE, few_defective(), "weibull", cure=True, weights="n"), {}),
    "no cure": lambda: (fit(DRUG, simulate(), "weibull", cure=True), TREATED),
    "no excess": lambda: (fit(DRUG, no_excess(), "weibull", background="expected"), TREATED),
    "no events": lambda: (fit(DRUG, no_events(), "lognormal"), TREATED),
    "robust": lambda: (fit(DRUG, simulate(n=40), "gengamma", cov_type="robust"), TREATED),
}
TIMES = np.geomspace(1e-4, 1e8, 150)


@cache
def model(name):
    return MODELS[name]()


def limits(prediction, alpha=0.05):
    return prediction.summary_frame(alpha)[["ci_lower", "predicted", "ci_upper"]].to_numpy().T


@pytest.mark.parametrize("name", MODELS)
def test_the_limits_of_survival_never_rise(name):
    res, row = model(name)
    for band in res.get_prediction(row, "survival", TIMES), res.standardize(times=TIMES):
        values = limits(band)
        assert (np.diff(values, axis=1) <= 1e-12).all() and (np.diff(values, axis=0) >= 0).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_limit_does_not_depend_on_the_other_times_asked_for(name):
    res, row = model(name)
    together = limits(res.get_prediction(row, "cdf", TIMES))[:, 5::20]
    alone = np.hstack([limits(res.get_prediction(row, "cdf", time)) for time in TIMES[5::20]])
    np.testing.assert_allclose(alone, together, atol=2e-3)


@pytest.mark.parametrize("given", [None, 2.0])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_a_quantile_s_interval_is_the_band_read_sideways(name, given):
    (res, row), shares = model(name), np.array([0.001, 0.01, 0.1, 0.5, 0.9])
    lives = limits(res.get_prediction(row, "quantile", q=shares, given=given), 0.1)
    for life, side in ((lives[0], 2), (lives[2], 0)):
        at = np.clip(life, 1e-30, 1e30)
        reached = limits(res.get_prediction(row, "cdf", at, given=given), 0.1)[side]
        is_found = (life > 0) & (life < np.inf)
        np.testing.assert_allclose(reached[is_found], shares[is_found], rtol=2e-3)
        assert (reached[life == np.inf] < shares[life == np.inf]).all()
        assert (reached[life == 0] > shares[life == 0]).all()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("which", ["survival", "hazard", "rmst"])
def test_only_what_is_certain_has_no_width(name, which):
    res, row = model(name)
    if (name, which) == ("average", "rmst"):
        res = quiet(lbsurv.average, HOT, accelerated(), ["weibull", "lognormal"])
    late = np.exp(res._fit.problem.lifetimes.log_time.max()) / 2
    lower, _, upper = limits(res.get_prediction(row, which, [0, late]))
    assert (upper[1] - lower[1]) > 1e-4 * upper[1]
    assert which == "hazard" or lower[0] == upper[0]


@pytest.mark.parametrize("name", ["average", "gengamma", "spline"])
def test_thirty_survivors_exclude_a_large_share_of_failures(name):
    res, row = model(name)
    upper = limits(res.get_prediction(row, "cdf", [100, 1000, 5000]))[2]
    assert (upper < stats.beta.ppf(0.975, 1, 30)).all()
    assert limits(res.get_prediction(row, "quantile", q=0.1))[0] > 5000


def test_a_life_that_a_cure_fit_does_not_reach_has_a_lower_limit():
    lower, life, upper = limits(model("cure")[0].get_prediction({}, "quantile", q=0.01))[:, 0]
    assert 50 < lower < 1370 and life == upper == np.inf


@pytest.mark.parametrize("method", ["delta", "profile", "bootstrap"])
@pytest.mark.parametrize("rows", ["1", "drug"])
def test_with_no_excess_deaths_the_limit_is_the_likelihood_ratio_s(rows, method):
    frame = no_excess()
    res = fit(f"Surv(time, cens) ~ {rows}", frame, "exponential", background="expected")
    own = frame if rows == "1" else frame[frame["drug"] == 1]

    def fall(excess):
        return excess * own["time"].sum() - own["cens"] @ np.log1p(excess / own["expected"])

    right = optimize.brentq(lambda excess: fall(excess) - HALF_CHI_SQUARE, 0, 1)
    band = limits(res.get_prediction(TREATED, "cumhazard", 5, method=method, n_boot=20))[:, 0]
    assert band[2] == pytest.approx(5 * right, rel=0.02) and band[0] < 1e-9


def test_a_group_without_events_has_a_one_sided_limit():
    frame = no_events()
    res, exposure = fit(DRUG, frame, "exponential"), frame.groupby("drug")["time"].sum()[1]
    lower, _, upper = limits(res.get_prediction(TREATED, "hazard", 1))[:, 0]
    assert upper == pytest.approx(HALF_CHI_SQUARE / exposure, rel=0.03) and lower == 0
    lower, _, upper = limits(res.get_prediction(TREATED))[:, 0]
    assert lower == pytest.approx(np.log(2) * exposure / HALF_CHI_SQUARE, rel=0.03)
    assert upper == np.inf


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_the_default_is_near_the_profile_far_from_the_data(family):
    res = fit(HOT, accelerated(), family)
    default, exact = (
        np.log(limits(res.get_prediction(COLD, "quantile", q=0.1, method=method))[:, 0])
        for method in ("delta", "profile")
    )
    np.testing.assert_allclose(default, exact, atol=0.1 * (exact[2] - exact[0]))


@pytest.mark.parametrize(
    "options", [{}, {"groups": "clinic"}, {"weights": "w", "cov_type": "robust"}]
)
def test_on_many_events_it_is_the_delta_method(options):
    frame = simulate(n=3000).assign(
        clinic=lambda d: d["x"].rank() // 30, w=lambda d: 1e4 * d["life"]
    )
    res = fit(DRUG, frame, "weibull", **options)
    table = res.get_prediction({"drug": [0, 1]}, "survival", [3, 9]).summary_frame()
    np.testing.assert_allclose(table["ci_upper"] - table["ci_lower"], 3.92 * table["se"], rtol=0.02)


def test_many_rows_get_the_limits_that_each_gets_alone():
    res, new = fit(DRUG + " + x", simulate(n=900), "lognormal"), simulate(n=1200, seed=1)
    new.loc[0, "x"], new.loc[1, "x"] = 12, np.nan
    for request in ({"which": "median"}, {"which": "cumhazard", "times": 5}):
        many, few = (limits(res.get_prediction(rows, **request)) for rows in (new, new[:20]))
        np.testing.assert_allclose(many[:, :20], few, rtol=5e-3)


def test_an_open_interval_is_drawn():
    ax = model("no events")[0].get_prediction({"drug": [0, 1]}).plot()
    assert all(np.isfinite(bar).all() and len(bar) == 2 for bar in ax.collections[0].get_segments())
    assert [len(line.get_xdata()) for line in ax.lines if line.get_marker() == ">"] == [1]
    ax = model("cure")[0].get_prediction({}, "quantile", q=[0.002, 0.005, 0.01]).plot()
    assert ax.collections[0].get_paths()[0].vertices[:, 0].max() == 0.01


def test_a_prediction_can_be_pickled():
    band = model("cure")[0].get_prediction({}, "survival", 10)
    assert pickle.loads(pickle.dumps(band)).summary_frame(0.1).equals(band.summary_frame(0.1))


@pytest.mark.parametrize("name", ["hiv", "simulated"])
def test_statistic_p_value_and_interval_tell_one_story(name):
    res = fit(DRUG, dataset(name) if name == "hiv" else simulate("bpm", 200, 1), "bpm")
    table = res.summary_frame().dropna(subset="z")
    assert res.status == "boundary"
    np.testing.assert_allclose(table["p"], 2 * stats.norm.sf(table["z"].abs()))
    assert ((table["p"] < 0.05) == (table["ci_lower"] * table["ci_upper"] > 0)).all()


@pytest.mark.slow
def test_chi_square_tests_keep_their_level_on_fifteen_units():
    rng, stress, pvalues = np.random.default_rng(0), np.repeat([0, 1, 2], 5), []
    for _ in range(300):
        units = {"time": rng.weibull(2, 15), "stress": stress}
        null, res = (fit(f"Surv(time) ~ {terms}", units, "weibull") for terms in ("1", "stress"))
        tests = res.test_common_shape(), res.test_effect().iloc[0], lbsurv.lr_test(null, res)
        pvalues.append([test.pvalue for test in tests])
    assert tests[0].method == "corrected chi-square"
    np.testing.assert_allclose(np.mean(np.array(pvalues) < 0.05, 0), 0.05, atol=0.03)
