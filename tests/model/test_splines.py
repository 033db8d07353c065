import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, fit, simulate

import lbsurv
from lbsurv import InputError, families

TIMES = np.geomspace(1e-6, 1e6, 4000)


@pytest.mark.parametrize(
    ("scale", "line"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")]
)
def test_no_knots_is_the_plain_family(scale, line):
    frame = simulate()
    res, plain = fit(DRUG, frame, families.spline(scale, 0)), fit(DRUG, frame, line)
    assert res.llf == pytest.approx(plain.llf, abs=1e-8)
    np.testing.assert_allclose(res.predict(), plain.predict(), rtol=1e-6)


def test_tied_knots_are_moved_and_announced():
    frame = simulate().assign(time=lambda d: np.where(d["time"] < 7, 1, np.ceil(d["time"])))
    res = fit(DRUG, frame, families.spline(knots=4))
    assert res.status in ("interior", "boundary")
    assert "tied" in str(res.summary())


def test_age_as_the_time_scale():
    rng = np.random.default_rng(0)
    truth, entry = lbsurv.distribution("gompertz", beta=2e-5, lam=0.1), rng.uniform(60, 75, 3000)
    age = truth.isf(truth.sf(entry) * rng.random(3000))
    frame = pd.DataFrame({"entry": entry, "age": np.minimum(age, 95), "died": age < 95})
    res = fit("Surv(entry, age, died) ~ 1", frame, "spline_hazard")
    assert res.status in ("interior", "boundary")
    hazard = res.predict({}, "hazard", [70, 80, 90]).iloc[0]
    np.testing.assert_allclose(hazard, truth.hazard([70, 80, 90]), rtol=0.12)


def test_a_gap_in_the_events_gives_no_negative_hazard():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"time": np.r_[rng.uniform(1, 1.3, 60), rng.uniform(80, 100, 60)]})
    with pytest.warns(lbsurv.FitWarning):
        res = lbsurv.fit("Surv(time) ~ 1", frame, families.spline(knots=4))
    assert res.status == "boundary"
    assert (res.predict({}, "hazard", TIMES) >= 0).all(axis=None)
    assert (np.diff(res.predict({}, "survival", TIMES)) <= 0).all()


def test_a_varying_effect_beyond_its_range_is_announced():
    res = fit(DRUG + " + x", simulate(), "spline_hazard", ancillary={"gamma1": "x"})
    far = -50 / res.params["gamma1:x"]
    with pytest.warns(UserWarning, match="negative hazard"):
        survival = res.predict({"drug": 0, "x": [0, far]}, "survival", 3)
    assert survival[3].isna().tolist() == [False, True]
    assert res.summary_frame()["hazard_ratio"].dropna().index.tolist() == ["drug"]
    with pytest.raises(InputError, match="negative hazard"):
        res.distribution({"drug": 0, "x": far})


def test_knots_outside_the_events_are_refused():
    with pytest.raises(InputError, match="outside the event times"):
        fit(DRUG, simulate(), families.spline(knots=[2, 900]))


def test_a_constant_offset_does_not_move_the_data_off_the_knots():
    frame = simulate().assign(shift=6.0)
    plain, moved = (
        fit(DRUG + more, frame, "spline_odds", effect="time") for more in ("", " + offset(shift)")
    )
    assert moved.llf == pytest.approx(plain.llf)


def test_the_bootstrap_agrees_with_the_errors():
    res = fit(DRUG, simulate(), "spline_hazard")
    assert res.bootstrap(200)[1]["drug"] == pytest.approx(res.bse["drug"], rel=0.2)
