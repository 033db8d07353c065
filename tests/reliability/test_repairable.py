"""Repeated events against the closed forms of the power-law process."""

import numpy as np
import pandas as pd
import pytest
from clustered import REPEATED, VARIANCE, repeated_events
from helpers import fit, quiet
from scipy import stats

import lbsurv

AGES = 500 * np.sort(np.random.default_rng(0).random(30)) ** 1.6
SYSTEM = pd.DataFrame(
    {"start": np.r_[0, AGES], "stop": np.r_[AGES, 500], "event": np.r_[AGES > 0, 0]}
)
FLEET, ARMS = repeated_events(30), {"drug": [0, 1]}


@pytest.mark.parametrize("last", [30, 31])
def test_one_system_has_crows_estimates_and_the_handbooks_tests(last):
    res = fit("Surv(start, stop, event) ~ 1", SYSTEM[:last], "weibull", recurrent=True)
    end, inner = SYSTEM["stop"][last - 1], AGES[: last - 1]
    beta = 30 / np.log(end / AGES).sum()
    expected = [beta, 30 / end**beta, 1 - beta, end / 30, end / 30 / beta]
    table, tests = res.power_law(), res.test_trend()
    np.testing.assert_allclose(table["estimate"], expected, 1e-6)
    np.testing.assert_allclose(
        table.loc["beta"][1:], beta * np.exp(np.array([-1.96, 1.96]) / 30**0.5), 1e-4
    )
    laplace, chi_square = (
        (inner.mean() / end - 0.5) * np.sqrt(12 * len(inner)),
        2 * np.log(end / inner).sum(),
    )
    np.testing.assert_allclose(tests["statistic"], [laplace, chi_square])
    np.testing.assert_allclose(
        tests["pvalue"],
        [2 * stats.norm.cdf(laplace), 2 * stats.chi2.sf(chi_square, 2 * len(inner))],
    )
    assert (tests["rate"] == "falling").all() and "instantaneous_mtbf" in str(res.summary())
    further = 30 * (((end + 300) / end) ** beta - 1)
    for forecast in (
        res.forecast(300),
        res.forecast(300, SYSTEM[:last]),
        res.forecast(300, {}, age=end),
    ):
        found = forecast.summary_frame().iloc[0]
        assert found["predicted"] == pytest.approx(further, 1e-6)
        assert (
            found["ci_lower"]
            <= stats.poisson(further).ppf(0.025)
            < stats.poisson(further).ppf(0.975)
            < found["ci_upper"]
        )


@pytest.mark.parametrize(
    ("effect", "kind"), [("hazard", "gamma"), ("hazard", "lognormal"), ("time", "lognormal")]
)
def test_the_expected_count_is_the_mean_over_frailties(effect, kind):
    res = fit(
        REPEATED, FLEET, "weibull", effect=effect, frailty="unit", frailty_type=kind, recurrent=True
    )
    p, times = res.params, np.array([2.0, 8.0, 1e4])
    power = -1 / p["sigma"] if effect == "time" else 1
    typical = (times / np.exp(p["Intercept"])) ** (1 / p["sigma"]) * np.exp(
        power * p["drug"] * np.c_[[0, 1]]
    )
    mean = typical * np.exp(power**2 * p[VARIANCE] / 2 * (kind == "lognormal"))
    np.testing.assert_allclose(res.predict(ARMS, "expected_count", times), mean, 1e-7)
    np.testing.assert_allclose(res.predict(ARMS, "expected_count", times, frailty=1), typical, 1e-9)
    np.testing.assert_allclose(
        res.predict(ARMS, "expected_count", 8, given=2).iloc[:, 0], mean[:, 1] - mean[:, 0], 1e-7
    )
    np.testing.assert_allclose(
        res.standardize(times=times, which="expected_count").predicted.iloc[0], mean.mean(0), 1e-7
    )
    beta, rate = res.power_law()["estimate"][:2]
    np.testing.assert_allclose(rate * times**beta, mean[0], 1e-7)
    assert res.forecast(8, ARMS, age=0, count=5).predicted.iloc[0, 0] == pytest.approx(
        5 * mean[:, 1].sum(), 1e-6
    )


def test_one_units_further_events_are_negative_binomial():
    known = {"Intercept": 0.7, "drug": -0.5, "sigma": 0.8, VARIANCE: 0.5}
    res = fit(
        REPEATED, FLEET, "weibull", effect="hazard", frailty="unit", recurrent=True, fixed=known
    )
    history = FLEET.query("unit == 4")
    before, after = (history["stop"].max() + np.array([0, 10])) ** 1.25 * np.exp(-0.7 / 0.8)
    law = stats.nbinom(2 + history["event"].sum(), (2 + before) / (2 + after))
    found = res.forecast(10, history).summary_frame().iloc[0, 1:]
    np.testing.assert_allclose(found, [law.mean(), law.std(), *law.ppf([0.025, 0.975])], 1e-6)


def test_the_plot_has_nelsons_estimate_under_the_expected_count_also_of_an_average():
    model = quiet(
        lbsurv.average, REPEATED, FLEET, ["weibull", "spline_hazard"], id="unit", recurrent=True
    )
    counts = sum(
        w * model.fits[n].predict(ARMS, "expected_count", [5, 500])
        for n, w in model.weights.items()
    )
    np.testing.assert_allclose(model.predict(ARMS, "expected_count", [5, 500]), counts, 1e-9)
    steps, curve = (line.get_xydata() for line in model.plot_mcf("drug").lines[:2])
    rows = FLEET.query("drug == 0")
    ends, ages = rows.query("event == 0")["stop"], np.sort(rows.query("event == 1")["stop"])
    np.testing.assert_allclose(
        steps[1:-1], np.c_[ages, np.cumsum([1 / (ends >= a).sum() for a in ages])]
    )
    np.testing.assert_allclose(
        curve[:, 1], model.predict({"drug": 0}, "expected_count", curve[:, 0]).iloc[0], 1e-7
    )
    first = model.plot_survival("drug").lines[0].get_xydata()
    assert len(first) - 2 == rows.query("start == 0")["event"].sum()


def test_a_count_without_a_finite_mean_is_said_to_have_none():
    res = fit(REPEATED, FLEET, "pm", frailty="unit", recurrent=True)
    with pytest.warns(lbsurv.FitWarning, match="infinite or huge"):
        assert res.predict(ARMS, "expected_count", 50).min(axis=None) > 1e6


def test_the_tests_for_a_trend_hold_their_level_when_units_differ():
    pvalues = []
    for seed in range(40):
        frame = repeated_events(8, seed, variance=2).eval(
            "start = start ** 1.3\nstop = stop ** 1.3"
        )
        pvalues.append(
            fit(REPEATED, frame, "exponential", id="unit", recurrent=True).test_trend()["pvalue"]
        )
    assert (stats.kstest(pvalues, "uniform").pvalue > 0.01).all()
