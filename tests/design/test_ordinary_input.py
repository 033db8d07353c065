"""Input that users bring every day is taken, and an error advises only what the call can do."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, fit, simulate
from scipy import optimize

import lbsurv
from lbsurv.sklearn import SurvivalRegressor

FRAME = simulate(n=80)


@pytest.mark.parametrize("unit", [1, pd.Timedelta(days=1)])
def test_one_number_holds_for_every_row(unit):
    life = 6 * np.random.default_rng(3).weibull(1.8, 500)
    t = life[(life > 1) & (life < 9)]

    def loss(logs):
        def total(time):
            return (time / np.exp(logs[0])) ** np.exp(logs[1])

        on_record = np.exp(-total(1)) - np.exp(-total(9))
        return -(logs[1] + np.log(total(t) / t / on_record) - total(t)).sum()

    res = fit("Surv(t) ~ 1", {"t": t}, "weibull", entry=1 * unit, right_truncation=9 * unit)
    assert res.llf == pytest.approx(-optimize.minimize(loss, [1.5, 0.5]).fun, abs=1e-5)
    assert res.score({"t": t})["log_score"] == pytest.approx(res.llf / len(t))


@pytest.mark.parametrize(("argument", "value"), [("weights", 3), ("background", 0.01)])
def test_one_weight_or_expected_hazard_is_a_constant_column(argument, value):
    one, column = (
        fit(DRUG, FRAME.assign(own=value), "weibull", **{argument: given})
        for given in (value, "own")
    )
    assert one.llf == column.llf


@pytest.mark.parametrize("formula", [DRUG, "Surv(start, time, cens) ~ drug"])
def test_units_censored_on_entry_are_left_out_with_a_warning(formula):
    frame = FRAME.assign(start=FRAME["time"] / 3 * ("start" in formula))
    empty = frame[frame["cens"] == 0][:2].assign(time=lambda d: d["start"])
    both = pd.concat([empty, frame], ignore_index=True)
    with pytest.warns(lbsurv.DataWarning, match="Dropped 2 of 82 rows.*no time at risk"):
        res = lbsurv.fit(formula, both, "weibull")
    assert (res.llf, res.n_dropped) == (fit(formula, frame, "weibull").llf, 2)
    with pytest.warns(lbsurv.DataWarning, match="rows 0, 1"):
        assert res.score(both).equals(res.score(frame))
    more = res.forecast(5, both).predicted - res.forecast(5, frame).predicted
    chances = [
        res.predict(row, "cdf", row["time"] + 5, given=row["time"]) for _, row in empty.iterrows()
    ]
    assert more.iat[0, 0] == pytest.approx(np.sum(chances))


@pytest.mark.parametrize("family", ["weibull", "pm"])
def test_a_constant_column_is_taken_if_its_coefficient_is_fixed(family, tmp_path):
    formula, frame = "Surv(time, cens) ~ arrhenius(celsius)", FRAME.assign(celsius=125)
    fit(formula, frame, family, fixed={"arrhenius(celsius)": 0.7}).save(tmp_path / "fit.json")
    res, factor = (
        lbsurv.load(tmp_path / "fit.json"),
        np.exp(0.7 / 8.617333e-5 * (1 / 298.15 - 1 / 398.15)),
    )
    hot = fit("Surv(time, cens) ~ 1", frame, family).get_prediction({}).summary_frame()
    np.testing.assert_allclose(
        res.get_prediction({"celsius": 25}).summary_frame(), factor * hot, 1e-3
    )
    member = {"family": family, "fixed": {"arrhenius(celsius)": 0.7}}
    assert lbsurv.average(formula, frame, [member]).llf == pytest.approx(res.llf)
    with pytest.raises(lbsurv.InputError, match=r"constant.*offset"):
        fit(formula, frame, family)


def test_collinear_columns_are_taken_if_one_is_fixed():
    frame = FRAME.assign(twice=2 * FRAME["x"])
    res = fit("Surv(time, cens) ~ twice + x", frame, "weibull", fixed={"twice": 1})
    assert res.params["x"] + 2 == pytest.approx(
        fit("Surv(time, cens) ~ x", frame, "weibull").params["x"]
    )


@pytest.mark.parametrize("kind", ["Int128", "UInt128", "Float32", "Float16", "UInt8"])
def test_every_kind_of_polars_number_is_a_number(kind):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(FRAME.to_dict("list")).cast({"drug": getattr(polars, kind)})
    assert fit(DRUG, frame, "weibull").params.equals(fit(DRUG, FRAME, "weibull").params)


def outcomes(time):
    return np.rec.fromarrays([FRAME["cens"] == 1, time])


AT_ZERO, WITH_GAP = (FRAME["time"].mask(FRAME.index == 0, value) for value in (0, np.nan))
RES = fit(DRUG + " + x", FRAME, "weibull")
BAD_CALLS = [
    (lbsurv.fit, (DRUG, FRAME.assign(time=AT_ZERO - 1)), {"resolution": 1}),
    (lbsurv.fit, (DRUG + " + cluster(site)", FRAME), {"groups": "site"}),
    (lbsurv.fit, (DRUG, FRAME), {"id": "site", "groups": "site"}),
    (lbsurv.compare, (DRUG, FRAME), {"cure": 0.2}),
    (lbsurv.average, (DRUG, FRAME.assign(time=2.0, cens=1)), {}),
    (lbsurv.fit_distribution, (AT_ZERO - 1,), {"resolution": 1}),
    (SurvivalRegressor().fit, (FRAME[["x"]], outcomes(AT_ZERO)), {}),
    (SurvivalRegressor().fit, (FRAME[["x"]], outcomes(WITH_GAP)), {}),
    (RES.score, (FRAME.assign(time=AT_ZERO),), {}),
    (RES.test_common_shape, (), {"by": "x"}),
    (RES.forecast, (1, FRAME), {"age": 1, "count": 0}),
    (RES.predict, (FRAME,), {"waning": 1, "reference": {"drug": [0, 1]}}),
]


@pytest.mark.parametrize(("function", "args", "options"), BAD_CALLS)
def test_an_error_advises_no_argument_that_was_passed_or_is_not_there(function, args, options):
    with pytest.raises(lbsurv.InputError) as caught:
        function(*args, **options)
    remedy = str(caught.value).partition(". ")[2]
    assert (
        set(re.findall(r"(\w+)=", remedy))
        <= inspect.signature(function).parameters.keys() - options
    )


def test_an_error_still_advises_an_argument_that_would_help():
    with pytest.raises(lbsurv.InputError, match="pass resolution="):
        lbsurv.average(DRUG, FRAME.assign(time=AT_ZERO))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["float32", "int8", "Int64", "Float64", "object"])
def test_weights_in_new_data_may_have_any_numeric_type(dtype):
    frame = FRAME.assign(w=1 + np.arange(len(FRAME)) % 3)
    res = lbsurv.fit(DRUG, frame, "weibull", weights="w")
    pd.testing.assert_series_equal(res.score(frame.astype({"w": dtype})), res.score(frame))


def test_single_precision_columns_raise_no_warning():
    frame = FRAME.astype({"time": "float32", "x": "float32"}).assign(w=np.float32(2))
    assert lbsurv.fit(DRUG + " + x", frame, "weibull", weights="w").score(frame).notna().all()
