"""A Series or frame is aligned by label, and a duration is days, wherever one is passed."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import simulate

import lbsurv
from lbsurv import reliability

FRAME = simulate(n=80)
RES = lbsurv.fit("Surv(time, cens) ~ x + drug", FRAME, "weibull")
LAW = RES.distribution()
DURATIONS = [
    pd.Timedelta(hours=36),
    datetime.timedelta(days=1.5),
    np.timedelta64(36, "h"),
    pd.Series(pd.to_timedelta([36], "h")),
    pd.to_timedelta([36], "h"),
    [pd.Timedelta(hours=36)],
    pl.Series([datetime.timedelta(hours=36)]),
    pd.Series(pd.to_timedelta([36], "h")).convert_dtypes(dtype_backend="pyarrow"),
]


@pytest.mark.parametrize("duration", DURATIONS, ids=lambda value: type(value).__name__)
def test_a_duration_is_days(duration):
    for name in ("sf", "pdf", "logcdf", "hazard", "cumhazard", "mean_residual_life"):
        assert getattr(LAW, name)(duration) == pytest.approx(getattr(LAW, name)(1.5))
    assert RES.predict(None, "cdf", duration).equals(RES.predict(None, "cdf", 1.5))
    assert RES.predict(given=duration).equals(RES.predict(given=1.5))
    with pytest.raises(lbsurv.InputError, match="q must be a number"):
        LAW.ppf(duration)


@pytest.mark.parametrize("duration", DURATIONS[:3], ids=lambda value: type(value).__name__)
def test_a_single_duration_is_days(duration):
    def rounded(step):
        return lbsurv.fit_distribution(FRAME["time"], family="weibull", resolution=step).llf

    assert rounded(duration) == rounded(1.5)
    assert reliability.burn_in(LAW, "mission", mission=duration) == reliability.burn_in(
        LAW, "mission", mission=1.5
    )
    assert LAW.sf([duration, 2]).tolist() == LAW.sf([1.5, 2]).tolist()


@pytest.mark.parametrize(
    "date", [pd.Timestamp("2020"), np.datetime64("2020"), pd.to_datetime(["2020"])]
)
def test_a_date_is_no_time(date):
    with pytest.raises(lbsurv.InputError, match="subtracting the start date"):
        LAW.sf(date)


def test_given_and_reference_follow_their_labels():
    fleet = pd.DataFrame({"x": [1.0, -1, 0], "drug": 1, "age": [9.0, 2, 5]}, index=list("vuw"))
    right = RES.predict(fleet, "mean", given=fleet["age"].to_numpy())
    for ages in (fleet["age"], fleet[["age"]]):
        assert RES.predict(fleet[::-1], "mean", given=ages)[::-1].equals(right)
    assert RES.predict(fleet[1:], "mean", given=fleet["age"]).equals(right[1:])
    ratios = RES.hazard_ratio(fleet, fleet.assign(drug=0)[::-1], times=2).predicted[2]
    assert ratios.to_numpy() == pytest.approx(np.exp(-RES.params["drug"] / RES.params["sigma"]))
    with pytest.raises(lbsurv.InputError, match="lacks the labels w"):
        RES.predict(fleet, given=fleet["age"].rename({"w": "z"}))
    with pytest.warns(lbsurv.DataWarning, match="paired with them in order"):
        assert RES.predict(fleet, "mean", given=fleet["age"].reset_index(drop=True)).equals(right)


def test_hypotheses_and_parameters_follow_their_names():
    contrast = pd.Series({"sigma": 0, "drug": 1.0, "Intercept": 0, "x": 0})
    for given in (contrast, contrast.to_frame().T, (contrast, 0)):
        assert np.ravel(RES.t_test(given).effect) == pytest.approx(RES.params["drug"])
        assert RES.wald_test(given).pvalue == pytest.approx(RES.pvalues["drug"])
    shuffled = RES.cov_params().iloc[::-1, [1, 0, 3, 2]]
    assert RES.cov_params(contrast, cov_p=shuffled) == pytest.approx(RES.bse["drug"] ** 2)
    assert RES.model.loglike(RES.params[::-1]) == pytest.approx(RES.llf)
    with pytest.raises(lbsurv.InputError, match="needs each of"):
        RES.model.loglike(RES.params.rename({"x": "y"}))
