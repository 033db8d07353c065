import numpy as np
import pytest
from helpers import simulate

pytest.importorskip("sksurv")

from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv import metrics
from sksurv.util import Surv

import lbsurv
from lbsurv.sklearn import SurvivalRegressor

FRAME = simulate(n=240)
X, Y = FRAME[["drug", "x"]], Surv.from_arrays(FRAME["cens"], FRAME["time"])


def test_in_a_pipeline_and_a_grid_search():
    columns = make_column_transformer(
        (StandardScaler(), ["drug", "x"]), (OneHotEncoder(), ["site"])
    )
    grid = {
        "survivalregressor__family": ["weibull", "spline_odds"],
        "survivalregressor__shrink": [False, True],
    }
    search = GridSearchCV(
        make_pipeline(columns, SurvivalRegressor(linear=True)), grid, cv=2, error_score="raise"
    )
    with pytest.warns(UserWarning, match="left out"):
        search.fit(FRAME, Y)
    assert search.best_score_ > 0.58


@pytest.mark.parametrize("family", ["weibull", "average"])
def test_scikit_survivals_metrics_agree_with_ours(family):
    model = SurvivalRegressor(family).fit(X, Y)
    theirs = metrics.concordance_index_censored(Y["event"], Y["time"], model.predict(X))[0]
    assert model.score(X, Y) == pytest.approx(theirs)
    times = np.sort(Y["time"])[215] * (np.arange(20) + 0.5) / 20
    curves = model.predict_survival_function(X)
    survival = np.array([curve(times) for curve in curves])
    np.testing.assert_allclose(curves[3](curves[3].x), model.predict_survival_function(X, True)[3])
    ours = model.result_.score()["brier"]
    assert metrics.brier_score(Y, Y, survival, times)[1].mean() == pytest.approx(ours)
    assert metrics.integrated_brier_score(Y, Y, survival, times) == pytest.approx(ours, rel=0.05)


def test_misuse():
    with pytest.raises(NotFittedError):
        SurvivalRegressor().predict(X)
    with pytest.raises(lbsurv.InputError, match="structured"):
        SurvivalRegressor().fit(X, FRAME["time"])
    with pytest.raises(ValueError, match="feature names"):
        SurvivalRegressor("weibull").fit(X, Y).predict(X[["x", "drug"]])


@pytest.mark.filterwarnings("ignore::lbsurv.DataWarning")
def test_a_unit_censored_at_zero_adds_nothing():
    y, rest = Y.copy(), np.arange(len(Y)) != np.argmin(Y["event"])
    y["time"][~rest] = 0
    model, right = (
        SurvivalRegressor("weibull").fit(X[rows], y[rows]) for rows in (slice(None), rest)
    )
    np.testing.assert_allclose(model.predict(X), right.predict(X))
    assert model.score(X, y) == right.score(X[rest], y[rest])


def test_an_event_at_zero_is_scored_as_the_earliest():
    model, y = SurvivalRegressor("weibull").fit(X, Y), Y[:12].copy()
    y["time"][np.argmax(y["event"])] = 0
    expected = metrics.concordance_index_censored(y["event"], y["time"], model.predict(X[:12]))[0]
    assert model.score(X[:12], y) == pytest.approx(expected)


def test_its_arrays_can_be_written_to():
    model = SurvivalRegressor("weibull").fit(X, Y)
    assert model.predict_survival_function(X, return_array=True).flags.writeable
    assert model.predict_survival_function(X[:1])[0]([1, 2]).flags.writeable
