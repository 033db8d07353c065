"""Chen and Balakrishnan's W* and A*."""

import numpy as np
import pytest
from helpers import dataset, fit, simulate
from scipy import stats
from statsmodels.stats.diagnostic import normal_ad

import lbsurv
from lbsurv.diagnostics.normal_scores import stephens_pvalue

STARS = ["w_star", "a_star"]


def from_scores(scores):
    n = len(scores)
    z = np.sort(stats.zscore(scores, ddof=1))
    w = stats.cramervonmises(z, "norm").statistic
    a = -n - np.mean(np.arange(1, 2 * n, 2) * (stats.norm.logcdf(z) + stats.norm.logsf(z[::-1])))
    return [w * (1 + 0.5 / n), a * (1 + 0.75 / n + 2.25 / n**2)]


@pytest.mark.parametrize("name", ["pumps", "aarset", "turbocharger"])
def test_for_a_lognormal_they_test_the_log_times_for_normality(name):
    time = dataset(name)["time"]
    table = lbsurv.fit_distribution(time, family="lognormal").goodness_of_fit(0).table
    assert table.loc[STARS, "statistic"].tolist() == pytest.approx(from_scores(np.log(time)))
    assert table.loc["a_star", "p_plain"] == pytest.approx(normal_ad(np.log(time))[1])


def test_a_regression_with_a_probability_that_rounds_to_1():
    frame = simulate(n=300)
    frame.loc[0, "life"] = 1e4
    res = fit("Surv(life) ~ drug", frame, "exponential")
    survival = np.exp(-res.residuals("cox_snell"))
    assert survival.min() < 1e-20
    statistics = res.goodness_of_fit(0).table.loc[STARS, "statistic"]
    assert statistics.tolist() == pytest.approx(from_scores(stats.norm.isf(survival)), rel=1e-5)


def test_counts_equal_repeated_rows_and_a_comparison_shows_them():
    frame = dataset("aarset")
    counted = frame.groupby("time").size().reset_index(name="n")
    table = lbsurv.compare("Surv(time) ~ 1", counted, ["weibull"], weights="n").table
    expected = lbsurv.fit_distribution(frame["time"], family="weibull").goodness_of_fit(0).table
    assert table.loc["weibull", STARS].tolist() == pytest.approx(expected["statistic"][STARS])


@pytest.mark.parametrize(
    ("name", "points"),
    [("w_star", [0.051, 0.104, 0.126, 0.179]), ("a_star", [0.341, 0.631, 0.752, 1.035])],
)
def test_the_p_values_meet_stephenss_percentage_points(name, points):
    pvalues = [stephens_pvalue(name, point) for point in points]
    assert pvalues == pytest.approx([0.5, 0.1, 0.05, 0.01], rel=0.04)
    falling = [stephens_pvalue(name, point) for point in np.geomspace(0.01, 500, 40)]
    assert (np.diff(falling) <= 0).all() and falling[0] > 0.99 and falling[-1] < 1e-9


def test_the_bootstrap_agrees_with_stephens_for_a_lognormal():
    res = lbsurv.fit_distribution(dataset("pumps")["time"], family="lognormal")
    table = res.goodness_of_fit(999).table.loc[STARS]
    assert table["p_bootstrap"].tolist() == pytest.approx(table["p_plain"], abs=0.05)


def test_censored_data_have_neither():
    frame = dataset("meeker")
    res = lbsurv.fit_distribution(frame["time"], frame["cens"], family="weibull")
    assert res.goodness_of_fit(0).table.index.tolist() == ["ks", "cvm", "ad"]
