"""Background mortality, right truncation, and covariates that change."""

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, fit, simulate
from scipy import stats

import lbsurv
from lbsurv import InputError


@pytest.fixture(scope="module")
def excess():
    frame = simulate().assign(rate=0.02, age=60.0)
    return frame, fit(DRUG, frame, "weibull", background="rate")


def test_the_excess_likelihood(excess):
    frame, res = excess
    scale = np.exp(res.params["Intercept"] + res.params["drug"] * frame["drug"])
    law, time = stats.weibull_min(1 / res.params["sigma"], scale=scale), frame["time"]
    terms = frame["cens"] * np.log(0.02 + law.pdf(time) / law.sf(time)) + law.logsf(time)
    assert res.llf == pytest.approx(terms.sum())


def test_a_life_table_adds_its_hazard(excess):
    res, table = excess[1], pd.Series([0.01, 0.03, 0.2], [0, 62, 65])
    new, times = {"drug": 1, "age": 60}, [1, 4, 7]
    relative = res.predict(new, "survival", times)
    overall = res.predict(new, "survival", times, life_table=table, age="age")
    np.testing.assert_allclose(overall, relative * np.exp(-np.array([0.01, 0.08, 0.51])))
    median = res.predict(new, life_table=table, age="age").iloc[0]
    assert res.predict(new, "cdf", median, life_table=table, age=60).iloc[0, 0] == pytest.approx(
        0.5
    )


@pytest.mark.parametrize("call", ["residuals", "envelope", "goodness_of_fit", "compare_lifelines"])
def test_what_needs_all_causes_says_so(excess, call):
    with pytest.raises(InputError, match="background"):
        getattr(excess[1], call)()


@pytest.mark.parametrize("late", [False, True])
def test_right_truncation_gives_back_the_truth(late):
    rng = np.random.default_rng(3)
    life, limit = 5 * rng.weibull(2, 2500), rng.uniform(2, 10, 2500)
    frame = pd.DataFrame({"time": life, "limit": limit, "entry": late * limit / 5})
    frame = frame.query("entry < time <= limit")
    res = fit("Surv(time) ~ 1", frame, "weibull", entry="entry", right_truncation="limit")
    assert (abs(res.params - [np.log(5), 0.5]) < 3 * res.bse).all()
    assert stats.kstest(res.residuals("quantile"), "norm").pvalue > 0.05
    assert res.envelope(n_sim=39).pvalue > 0.025
    steps, curve = res.plot_survival().lines
    assert abs(np.interp(curve.get_xdata(), *steps.get_data()) - curve.get_ydata()).max() < 0.03


def test_a_failure_after_its_limit_is_refused():
    with pytest.raises(InputError, match="could not be on record"):
        fit(DRUG, simulate().assign(limit=5), "weibull", right_truncation="limit")


@pytest.mark.parametrize("family", ["lognormal", "spline_hazard"])
def test_a_path_chains_conditional_survival(family):
    res, path = fit(DRUG, simulate(), family), pd.DataFrame({"since": [0, 3], "drug": [0, 1]})
    before = res.predict({"drug": 0}, "survival", [2, 3]).iloc[0]
    after = res.predict({"drug": 1}, "survival", 8, given=3).iloc[0, 0]
    band = res.get_prediction(path, "survival", [2, 8], path="since").summary_frame()
    np.testing.assert_allclose(band["predicted"], [before[2], before[3] * after])
    assert (band["se"] > 0).all()
    median = res.predict(path, path="since").iloc[0]
    assert res.predict(path, "cdf", median, path="since").iloc[0, 0] == pytest.approx(0.5)


def test_compare_under_background(excess):
    ranking = lbsurv.compare(DRUG, excess[0], ["weibull", "spline_odds"], background="rate")
    assert set(ranking.table.index) == {"weibull", "spline_odds"}
    assert ranking.table.loc["weibull", "llf"] == pytest.approx(excess[1].llf)
    assert len(ranking.plot().axes) == 3
