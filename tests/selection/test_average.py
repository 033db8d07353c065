import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, dataset, fit, quiet, simulate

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


@pytest.mark.parametrize("counted", [False, True])
def test_it_does_not_rest_on_a_spike_at_tied_times(counted):
    life = 2 * np.random.default_rng(6).weibull(1.0, 400)
    frame = pd.DataFrame({"time": np.minimum(np.floor(life) + 0.5, 8), "cens": life < 8})
    frame = frame.value_counts().reset_index() if counted else frame.assign(count=1)
    with pytest.warns(lbsurv.DataWarning, match="resolution=1\\."):
        model = lbsurv.average("Surv(time, cens) ~ 1", frame, weights="count")
    band = model.get_prediction({}, "survival", 1).summary_frame().iloc[0]
    assert band["ci_lower"] < (life > 1).mean() < band["ci_upper"]
    assert model.predict({}, "rmst", 20).iat[0, 0] == pytest.approx(life.mean(), rel=0.05)
    assert model.weights["gengamma"] < 1e-3 and "resolution=1." in str(model.summary())
    assert "resolution=1 " in " ".join(str(model.fits["bpm_shrunk"].summary()).split())
    ranking = lbsurv.compare("Surv(time, cens) ~ 1", frame, ["gengamma"], weights="count")
    assert "tied times" in ranking.table.loc["gengamma", "note"]


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        ("breast_cancer", DRUG, {"families": ["lognormal"], "cure": True}, "too short to tell"),
        (None, DRUG, {"families": ["mofwe"], "shrink": True}, "worse than a log-log"),
        ("pumps", "Surv(time) ~ 1", {"families": ["bpm"]}, "a is at its upper limit"),
    ],
)
def test_it_passes_on_the_warnings_of_heavy_members(data, formula, options, message):
    with pytest.warns(lbsurv.FitWarning, match=message) as caught:
        model = lbsurv.average(formula, dataset(data) if data else simulate(), **options)
    assert len(caught) == 1 and "=" not in str(caught[0].message)
    assert message in " ".join(str(model.summary()).split())


def test_a_prediction_behind_a_heavy_member_s_wall_warns():
    model = quiet(lbsurv.average, DRUG, dataset("breast_cancer"), ["brmw", "weibull"])
    with pytest.warns(lbsurv.FitWarning, match="beyond the data"):
        model.predict({"drug": 0}, "survival", 5000)
