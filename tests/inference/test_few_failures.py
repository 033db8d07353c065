"""Small-sample limits, against exact theory and against integrals on a grid."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy import special, stats

import lbsurv

FIVE = np.array([410.0, 620, 850, 1040, 1390])
ONE = "Surv(t, e) ~ 1"


def b10(res, row=None, alpha=0.1):
    frame = res.get_prediction(row or {}, "quantile", q=0.1).summary_frame(alpha)
    return frame[["ci_lower", "ci_upper"]].to_numpy()[0]


@pytest.mark.parametrize("n", [3, 5, 20])
def test_a_lognormals_limits_are_the_exact_ones_of_normal_theory(n):
    logs = np.random.default_rng(n).normal(6, 0.7, n)
    res = fit("Surv(t) ~ 1", {"t": np.exp(logs)}, "lognormal")
    spread = logs.std(ddof=1)
    factors = (logs.mean() - np.log(b10(res))) / spread * np.sqrt(n)
    tails = stats.nct.sf(factors, n - 1, special.ndtri(0.9) * np.sqrt(n))
    assert tails == pytest.approx([0.05, 0.95], abs=0.004)
    pivots = (n - 1) * spread**2 / res.conf_int().loc["sigma"] ** 2
    assert stats.chi2.sf(pivots, n - 1) == pytest.approx([0.025, 0.975], abs=0.003)


def test_a_regressions_limits_are_the_exact_ones_too():
    rng = np.random.default_rng(1)
    x = np.repeat([1.0, 2.0, 3.0], 3)
    logs = 8 - x + 0.5 * rng.normal(size=9)
    res = fit("Surv(t) ~ x", {"t": np.exp(logs), "x": x}, "lognormal")
    line = stats.linregress(x, logs)
    spread = np.sqrt(((logs - line.intercept - line.slope * x) ** 2).sum() / 7)
    leverage = np.sqrt(1 / 9 + x.mean() ** 2 / ((x - x.mean()) ** 2).sum())
    factors = (line.intercept - np.log(b10(res, {"x": 0}))) / spread / leverage
    tails = stats.nct.sf(factors, 7, special.ndtri(0.9) / leverage)
    assert tails == pytest.approx([0.05, 0.95], abs=0.005)


@pytest.mark.parametrize(("failures", "units"), [(3, 3), (5, 5), (3, 50), (5, 200)])
def test_a_weibulls_limits_are_those_of_lawless_conditional_method(failures, units):
    logs = np.log(FIVE[:failures])
    counts = np.r_[np.ones(failures), units - failures]
    sample = {"t": np.exp(np.r_[logs, logs[-1]]), "e": np.arange(failures + 1) < failures}
    res = fit(ONE, sample | {"n": counts}, "weibull", weights="n")
    shape = np.geomspace(1e-3, 100, 4000)
    centred = np.r_[logs, logs[-1]] - logs[-1]
    exposure = np.exp(np.outer(shape, centred)) @ counts
    density = shape ** (failures - 1) * np.exp(shape * centred.sum()) / exposure**failures
    for limit, tail in zip(np.log(b10(res)) - logs[-1], (0.05, 0.95), strict=True):
        with np.errstate(over="ignore"):
            below = special.gammaincc(failures, -np.log(0.9) * exposure * np.exp(-shape * limit))
        assert density @ below / density.sum() == pytest.approx(tail, abs=0.004)


def test_a_thresholds_limits_are_the_quantiles_of_its_marginal_posterior():
    times = stats.lognorm(0.7, 50, 100).rvs(60, random_state=0)
    res = lbsurv.fit_distribution(times, family="lognormal3")
    grid = np.linspace(0, times.min(), 4000, endpoint=False)
    logs = np.log(times - grid[:, None])
    density = special.softmax(-logs.sum(1) - 59 * np.log(logs.std(1)))
    tails = np.interp(res.conf_int().loc["threshold"], grid, density.cumsum())
    assert tails == pytest.approx([0.025, 0.975], abs=0.005)


def test_a_threshold_that_the_data_do_not_show_may_be_0():
    times = stats.weibull_min(2, scale=100).rvs(40, random_state=2)
    res = lbsurv.fit_distribution(times, family="weibull3")
    assert res.params["threshold"] > 0
    assert res.conf_int().loc["threshold", 0] == 0


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
@pytest.mark.slow
def test_the_bound_holds_when_a_test_ends_at_a_fixed_time(family):
    law = {"weibull": stats.weibull_min(2), "lognormal": stats.lognorm(0.6)}[family]
    rng, end, fails = np.random.default_rng(0), law.ppf(0.01), []
    for _ in range(200):
        life = law.rvs(600, random_state=rng)
        if (count := (life < end).sum()) >= 3:
            sample = {"t": np.r_[life[life < end], end], "e": np.arange(count + 1) < count}
            res = fit(ONE, sample | {"n": np.r_[np.ones(count), 600 - count]}, family, weights="n")
            fails.append(b10(res)[0] > law.ppf(0.1))
    assert 0.015 < np.mean(fails) < 0.085


def test_the_band_and_the_quantile_agree_however_the_sample_is_written():
    frame = pd.DataFrame({"t": [*FIVE, 1500], "e": [1] * 5 + [0], "n": [1, 2, 1, 1, 1, 9]})
    frame["x"] = [0, 1, 0, 1, 1, 0]
    counted = fit("Surv(t, e) ~ x", frame, "weibull", weights="n")
    limits = b10(counted, {"x": 1})
    band = counted.get_prediction({"x": 1}, "survival", limits).summary_frame(0.1)
    assert [band["ci_lower"].iloc[0], band["ci_upper"].iloc[1]] == pytest.approx(
        [0.9] * 2, abs=1e-3
    )
    repeated = frame.loc[frame.index.repeat(frame["n"])][::-1].eval("t = 24 * t")
    for effect in ("time", "hazard"):
        other = fit("Surv(t, e) ~ x", repeated, "weibull", effect=effect)
        assert b10(other, {"x": 1}) / 24 == pytest.approx(limits, rel=1e-5)


def test_plain_limits_are_had_on_request_and_saved_as_such(tmp_path):
    limits = {}
    for cov_type in (None, "nonrobust"):
        res = fit("Surv(t) ~ 1", {"t": FIVE}, "weibull", cov_type=cov_type)
        res.save(tmp_path / "fit.json")
        limits[cov_type] = b10(res)
        assert (b10(lbsurv.load(tmp_path / "fit.json")) == limits[cov_type]).all()
        assert ("small-sample" in str(res.summary())) == (cov_type is None)
    assert limits[None][0] < 0.7 * limits["nonrobust"][0]


def test_too_many_values_for_the_correction_are_warned_of():
    res = fit("Surv(t) ~ 1", {"t": FIVE}, "weibull")
    with pytest.warns(lbsurv.FitWarning, match="lack the small-sample correction"):
        res.get_prediction({}, "survival", np.linspace(1, 2000, 6000)).summary_frame()


def test_few_failures_that_get_no_correction_are_said_not_to():
    res = fit("Surv(t) ~ 1", {"t": FIVE, "since": [0, 0, 100, 0, 200]}, "weibull", entry="since")
    assert "correction does not cover" in " ".join(str(res.summary()).split())


def test_no_quantile_lies_before_the_age_that_was_survived():
    res = lbsurv.fit_distribution(
        500 + 1000 * np.random.default_rng(2).weibull(2, 15), family="weibull3"
    )
    band = res.get_prediction({}, "quantile", q=0, given=100).summary_frame()
    assert band[["predicted", "ci_lower", "ci_upper"]].to_numpy() == pytest.approx(100)


def test_the_mean_and_a_lone_intercept_are_corrected_too():
    logs = np.log(FIVE)
    res = fit("Surv(t) ~ 1", {"t": FIVE}, "lognormal")
    exact = stats.t.interval(0.95, 4, logs.mean(), stats.sem(logs))
    assert res.conf_int().loc["Intercept"].tolist() == pytest.approx(exact, abs=0.015)
    rng = np.random.default_rng(0)
    variances = 4 * logs.var(ddof=1) / rng.chisquare(4, 200_000)
    log_means = np.sort(rng.normal(logs.mean(), np.sqrt(variances / 5)) + variances / 2)
    mean = res.get_prediction({}, "mean").summary_frame()[["ci_lower", "ci_upper"]]
    tails = np.searchsorted(log_means, np.log(mean.to_numpy()[0])) / len(log_means)
    assert tails == pytest.approx([0.025, 0.975], abs=0.004)
