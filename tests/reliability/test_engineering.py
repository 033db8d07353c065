import json

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, fit, needs_lifelines, simulate
from scipy import stats

import lbsurv
from lbsurv import InputError, reliability

PEER = json.loads((REFERENCE / "reliability_peer.json").read_text())
TEST = pd.DataFrame({name: PEER[name] for name in ("time", "cens", "celsius")})
ALL, HOT = "Surv(time, cens) ~ 1", "Surv(time, cens) ~ arrhenius(celsius)"
CHART = pd.DataFrame(
    {"shipped": [100, 80, 50], "2025-02": [1, None, None], "2025-03": [4, 2, None]},
    ["2025-01", "2025-02", "2025-03"],
)


@pytest.mark.parametrize("term", [name for name in PEER if "(" in name])
def test_life_stress_laws_match_the_peer_and_load_untrusted(term, tmp_path):
    fit(f"Surv(time, cens) ~ {term}", TEST, "weibull").save(tmp_path / "fit.json")
    res, theirs = lbsurv.load(tmp_path / "fit.json"), PEER[term]
    assert res.llf == pytest.approx(theirs["llf"], abs=1e-4)
    assert res.predict({"celsius": 40}, "mean").iloc[0] == pytest.approx(theirs["use_mean"], 5e-3)


def test_acceleration_and_a_common_shape():
    res = fit(HOT, TEST, "weibull")
    factor = res.acceleration_factor({"celsius": 140}, {"celsius": 40}).summary_frame().iloc[0]
    distance = (1 / 313.15 - 1 / 413.15) / 8.617333e-5
    energy = res.summary_frame().loc["arrhenius(celsius)", ["coef", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(factor.drop("se"), np.exp(distance * energy.to_numpy()), 1e-5)
    free = fit(HOT, TEST, "weibull", ancillary={"sigma": "C(celsius)"})
    test = res.test_common_shape()
    assert (test.df, test.statistic) == (2, pytest.approx(2 * (free.llf - res.llf), abs=1e-5))
    assert res.plot_life_stress(use=40).lines[0].get_xdata()[0] == 40
    with pytest.raises(InputError, match=r"absolute zero in row 3"):
        fit(HOT, TEST.assign(celsius=TEST["celsius"].mask(TEST.index == 3, -300)), "weibull")
    with pytest.raises(InputError, match="effect='time'"):
        fit("Surv(time, cens) ~ eyring(celsius)", TEST, "spline_hazard")


@pytest.mark.parametrize("paper", ["weibull", "lognormal", "loglogistic", "exponential"])
def test_a_law_is_straight_on_its_paper_and_the_points_are_the_peers(paper):
    res = fit(ALL, TEST, paper)
    ax = res.plot_probability(paper)
    curve, mark, points, _ = ax.lines
    x, y = ax.transScale.transform(curve.get_xydata()).T
    assert np.corrcoef(x, y)[0, 1] == pytest.approx(1, abs=1e-9)
    assert mark.get_xdata()[0] == pytest.approx(res.distribution().ppf(0.1), rel=1e-3)
    np.testing.assert_allclose(points.get_xydata() / [1, 100], PEER["positions"])


def test_counts_give_the_points_of_repeated_rows():
    counted = TEST.assign(n=np.arange(len(TEST)) % 3 + 1)
    repeated = counted.loc[counted.index.repeat(counted["n"])]
    fits = fit(ALL, counted, "weibull", weights="n"), fit(ALL, repeated, "weibull")
    np.testing.assert_allclose(*(res.plot_probability().lines[2].get_xydata() for res in fits))


def test_a_forecast_with_a_known_law_is_binomial():
    res = fit(ALL, simulate(), "exponential", fixed={"Intercept": np.log(10)})
    fleet = pd.DataFrame({"time": [0.0, 7.0], "units": [30, 170]})
    band = res.forecast([0, 2, np.inf], fleet, count="units").summary_frame()
    law = stats.binom(200, -np.expm1(-0.2))
    expected = [[0, 0, 0, 0], [law.mean(), law.std(), *law.ppf([0.025, 0.975])], [200, 0, 200, 200]]
    np.testing.assert_allclose(band.drop(columns="time"), expected, atol=1e-6)


def test_a_forecast_is_for_the_units_still_running():
    frame = simulate()
    formula, running = "Surv(time, cens) ~ x", frame.query("cens == 0")
    for res in (
        fit(formula, frame, "weibull"),
        lbsurv.average(formula, frame, ["weibull", "gamma"]),
    ):
        laws = [(res.distribution(row), row["time"]) for _, row in running.iterrows()]
        expected = sum(1 - law.sf(age + 3) / law.sf(age) for law, age in laws)
        band = res.forecast(3).summary_frame()
        assert band["predicted"].iloc[0] == pytest.approx(expected)
        pd.testing.assert_frame_equal(res.forecast(3, frame).summary_frame(), band)


@pytest.fixture(scope="module")
def causes():
    lives = np.random.default_rng(0).exponential([3, 6, 5], (300, 3))
    cause = np.array(["seal", "shaft", None])[lives.argmin(1)]
    return pd.DataFrame({"time": lives.min(1), "cens": lives.argmin(1) < 2, "cause": cause})


def test_exponential_modes_have_closed_forms(causes):
    modes = lbsurv.fit_modes(ALL, causes, "cause", "exponential")
    seal, shaft = causes["cause"].value_counts()[["seal", "shaft"]] / causes["time"].sum()
    alive = np.exp(-2 * (seal + shaft))
    whole = fit(ALL, causes, "exponential").get_prediction({}, "survival", 2).summary_frame()
    np.testing.assert_allclose(modes.reliability(2).summary_frame(), whole, rtol=1e-6)
    assert modes.gain("seal", 2).predicted.iloc[0, 0] == pytest.approx(np.exp(-2 * shaft) - alive)
    assert modes.incidence(2).loc[("seal", 2), "fitted"] == pytest.approx(
        seal / (seal + shaft) * (1 - alive)
    )
    assert len(modes.plot().lines) == 4
    with pytest.raises(InputError, match="Did you mean 'seal'"):
        modes.reliability(2, without="seel")
    with pytest.raises(InputError, match="missing for a failure in row"):
        lbsurv.fit_modes("Surv(time) ~ 1", causes, "cause")


@needs_lifelines
def test_aalen_johansen_is_lifelines(causes):
    from lifelines import AalenJohansenFitter

    codes = causes["cause"].map({"seal": 1, "shaft": 2}).fillna(0)
    theirs = AalenJohansenFitter(calculate_variance=False).fit(causes["time"], codes, 2)
    ours = lbsurv.fit_modes(ALL, causes, "cause").incidence([1, 3]).loc["shaft", "aalen_johansen"]
    np.testing.assert_allclose(ours, theirs.predict([1, 3]))


def test_few_or_no_failures():
    law = reliability.weibayes([500, 1000], shape=2, weights=[4, 9])
    assert 4 * law.logsf(500) + 9 * law.logsf(1000) == pytest.approx(np.log(0.1))
    law = reliability.weibayes([500, 1000], [1, 0], shape=1)
    assert law.mean() == pytest.approx(3000 / stats.chi2.ppf(0.9, 4))
    plan = reliability.demonstration_test
    assert plan(0.95, 100, shape=2, duration=150).units == PEER["units"]
    units = plan(0.9, 100, shape=2, failures=2).units
    assert stats.binom.cdf(2, units, 0.1) <= 0.1 < stats.binom.cdf(2, units - 1, 0.1)
    longer, shorter = (plan(0.9, 100, shape=2, failures=2, units=n) for n in (units - 1, units))
    assert longer.duration > 100 > shorter.duration
    with pytest.raises(InputError, match="weibayes"):
        fit(ALL, TEST.assign(cens=0), "weibull")


def test_a_replacement_age_gets_an_interval_from_a_fit():
    costs, res = {"preventive_cost": 1, "failure_cost": 10}, fit(HOT, TEST, "weibull")
    best = reliability.replacement_age(res, row={"celsius": 110}, **costs)
    assert (
        best.time == reliability.replacement_age(res.distribution({"celsius": 110}), **costs).time
    )
    assert 0.6 * best.time < best.interval[0] < best.time < best.interval[1] < 1.5 * best.time


def test_units_just_shipped_count_in_a_forecast():
    rows = reliability.read_warranty(CHART)
    with pytest.warns(lbsurv.DataWarning):
        res = fit("Surv(lower, upper, type='interval2') ~ 1", rows, "exponential", weights="count")
    with pytest.warns(lbsurv.DataWarning, match="age 0"):
        fitted = res.forecast(1).predicted.iloc[0, 0]
    assert res.forecast(1, rows).predicted.iloc[0, 0] == pytest.approx(fitted * 223 / 173)


@pytest.mark.parametrize(
    ("term", "factor"),
    [
        ("center(eyring(celsius))", 1),
        ("I(eyring(celsius) / 10 - 3)", 10),
        ("{-eyring(celsius)}", -1),
    ],
)
def test_a_life_stress_term_keeps_its_meaning_inside_a_transform(term, factor, tmp_path):
    plain, inside = (
        fit(f"Surv(time, cens) ~ {t}", TEST, "weibull") for t in ("eyring(celsius)", term)
    )
    assert inside.params.iloc[1] == pytest.approx(factor * plain.params.iloc[1])
    inside.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    life = lbsurv.load(tmp_path / "fit.json").predict({"celsius": 40})
    np.testing.assert_allclose(life, plain.predict({"celsius": 40}), rtol=1e-6)
    model = lbsurv.average(
        f"Surv(time, cens) ~ {term.replace('eyring', 'arrhenius')}", TEST, "spline_odds"
    )
    assert "time_ratio" in model.fits["spline_odds"].summary_frame()
