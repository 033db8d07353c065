import numpy as np
import pytest
from helpers import DRUG, fit, quiet, simulate

import lbsurv
from lbsurv import InputError

NEW, FEW = {"drug": [0, 1]}, ["weibull", "lognormal", "spline_odds"]


@pytest.fixture(scope="module")
def model():
    return lbsurv.average(DRUG, simulate())


def test_it_is_the_mixture_of_its_members(model):
    times = [0.5, 5, 60]
    for which in ("survival", "pdf"):
        mixed = sum(w * model.fits[n].predict(NEW, which, times) for n, w in model.weights.items())
        np.testing.assert_allclose(model.predict(NEW, which, times), mixed, rtol=1e-9)
    assert model.weights.sum() == pytest.approx(1) and model.weights.max() < 0.2
    median = model.predict(NEW)[1]
    assert model.distribution({"drug": 1}).sf(median) == pytest.approx(0.5)
    assert model.score()["log_score"] == pytest.approx(model.llf / model.nobs)
    assert abs(model.residuals("martingale").mean()) < 0.02


def test_its_bands_include_the_disagreement(model):
    def width(res):
        band = res.get_prediction({"drug": 0}, "cumhazard", 200).summary_frame().iloc[0]
        return band["ci_upper"] / band["ci_lower"]

    assert width(model) > 3 * width(model.fits["weibull"])


def test_one_member_gives_that_fit():
    frame = simulate()
    model, res = (
        lbsurv.average(DRUG, frame, "weibull"),
        fit(DRUG, frame, "weibull", effect="hazard"),
    )
    bands = [r.standardize("drug", times=9, which="rmst").summary_frame() for r in (model, res)]
    np.testing.assert_allclose(*bands, rtol=1e-4)
    ratios = model.summary_frame().iloc[:, :3]
    np.testing.assert_allclose(ratios, res.summary_frame().loc[["drug"], ratios.columns], 1e-4)


def test_it_saves_samples_and_extrapolates(model, tmp_path):
    model.save(tmp_path / "average.json")
    loaded = lbsurv.load(tmp_path / "average.json")
    assert str(loaded.summary()) == str(model.summary())
    assert loaded.predict(NEW, "survival", 4).equals(model.predict(NEW, "survival", 4))
    few = lbsurv.average(DRUG, simulate(), FEW)
    draws = [
        few.predict({"drug": 0}, "cdf", 4, params=row)
        for _, row in few.sample_params(150).iterrows()
    ]
    band = few.get_prediction({"drug": 0}, "cdf", 4).summary_frame().iloc[0]
    assert np.std(draws) == pytest.approx(band["se"], rel=0.25)
    means = few.extrapolation(100)["rmst"]
    assert means["average"] == pytest.approx(few.weights @ means[few.weights.index], rel=1e-6)
    assert len(few.plot_extrapolation().lines) == 5
    assert len(few.plot_diagnostics(n_sim=9).axes) == 6


def test_a_comparison_gives_the_same_average():
    frame, models = simulate(), [*FEW, {"family": "weibull", "ancillary": {"sigma": "x"}}]
    direct, later = (
        lbsurv.average(DRUG, frame, models),
        lbsurv.compare(DRUG, frame, models).average(),
    )
    np.testing.assert_allclose(direct.predict(frame[:3]), later.predict(frame[:3]))


def test_a_group_without_events_is_tamed():
    frame = simulate().assign(cens=lambda d: d["cens"] * (1 - d["drug"]))
    effect = quiet(lbsurv.average, DRUG, frame, FEW).summary_frame().loc["drug"]
    assert 0 < effect["hazard_ratio_lower"] < effect["hazard_ratio_upper"] < 0.5


def test_under_late_entry_the_weights_hold_from_the_first_entry():
    frame = simulate(n=400).query("time > 3").assign(start=3)
    model = lbsurv.average(DRUG, frame, FEW, entry="start")
    own = {name: res.predict(NEW, "survival", 9, given=3) for name, res in model.fits.items()}
    mixed = sum(weight * own[name] for name, weight in model.weights.items())
    np.testing.assert_allclose(model.predict(NEW, "survival", 9, given=3), mixed)


def test_what_it_cannot_give_is_explained(model):
    with pytest.raises(InputError, match="one of its fits"):
        model.get_prediction(NEW, method="profile")
    with pytest.raises(InputError, match="no linear predictor"):
        model.predict(NEW, "linear")
    with pytest.warns(lbsurv.FitWarning, match="rmst"):
        lbsurv.average(
            DRUG, simulate(), {"family": "weibull", "cure": True, "fixed": {"cure": 0.1}}
        ).predict(NEW, "mean")
