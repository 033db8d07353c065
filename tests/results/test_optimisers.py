"""`model.fit` with an optimiser of statsmodels' gives our result, with an honest status."""

import numpy as np
import pytest
from advice import refusal, warnings_of
from helpers import DRUG, fit, quiet, simulate
from statsmodels.base import optimizer

import lbsurv
from lbsurv.search.statsmodels_optimisers import METHODS, SoftBox

FRAME = simulate()
RES = fit(DRUG, FRAME, "weibull")
TURBO = lbsurv.datasets.load("turbocharger")["time"]


@pytest.mark.parametrize("method", METHODS)
def test_every_optimiser_reaches_the_maximum(method):
    options = {"niter": 2, "seed": 1} if method == "basinhopping" else {}
    again = RES.model.fit(RES.params.to_numpy() * 1.1, method=method, **options)
    assert (again.status, again.mle_retvals["converged"]) == ("interior", True)
    assert again.mle_settings["optimizer"] == method
    np.testing.assert_allclose(again.summary_frame(), RES.summary_frame(), rtol=1e-5, atol=1e-12)


def test_it_is_statsmodels_that_optimises_with_our_derivatives(monkeypatch):
    original = optimizer._fit_bfgs
    errors = []

    def spy(f, score, start, *args, **options):
        steps = 1e-6 * np.eye(len(start))
        hessian = [(score(start + h) - score(start - h)) / 2e-6 for h in steps]
        errors.append(score(start) - [(f(start + h) - f(start - h)) / 2e-6 for h in steps])
        errors.append((options["hess"](start) - hessian).ravel())
        return original(f, score, start, *args, **options)

    monkeypatch.setattr(optimizer, "_fit_bfgs", spy)
    bounded = fit(DRUG, FRAME, "ew", bounds={"gamma": (0.5, 2), "drug": (-5, 5)})
    quiet(bounded.model.fit, bounded.params.mask(bounded.params.index == "gamma", 1.9), "bfgs")
    np.testing.assert_allclose(np.concatenate(errors), 0, atol=1e-6)


def test_a_run_that_is_cut_short_has_failed_and_says_how_far_below_it_is():
    steps = []
    start = RES.params * [1.5, -1, 2]
    cut, said = warnings_of(RES.model.fit, start, "bfgs", maxiter=1, callback=steps.append)
    assert (cut.status, cut.mle_retvals["converged"]) == ("failed", False)
    assert f"{RES.llf - cut.llf:.3g} in log-likelihood below" in said
    assert RES.model.loglike(start) < cut.llf == pytest.approx(RES.model.loglike(steps[-1]))
    assert cut.bse.isna().all()
    assert cut.model.fit(method="bfgs").llf == pytest.approx(RES.llf)


def test_a_lower_maximum_is_said_to_be_one(tmp_path):
    best = quiet(lbsurv.fit_distribution, TURBO, family="biiimw")
    lower_mode = next(m for m in best._fit.estimate.modes[1:] if m.status == "interior")
    start = best._fit.reported.params(lower_mode.theta)
    lower, said = warnings_of(best.model.fit, start, "bfgs")
    assert lower.status == "interior"
    assert f"local maximum, {best.llf - lower.llf:.3g} in log-likelihood below" in said

    lower.save(tmp_path / "fit.json")
    loaded = lbsurv.load(tmp_path / "fit.json")
    assert "local maximum" in " ".join(str(loaded.summary()).split())
    assert "local maximum" in warnings_of(loaded.model.fit, method="newton")[1]
    assert quiet(loaded.model.fit).llf == pytest.approx(best.llf)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "spline_odds"},
        {"family": "weibull", "bounds": {"sigma": (2, 3)}, "fixed": {"drug": 0.1}},
        {"family": "ew", "penalty": 1, "shrink": True, "cov_type": "robust"},
        {"family": "weibull", "effect": "hazard", "frailty": np.arange(len(FRAME)) // 5},
    ],
)
@pytest.mark.filterwarnings("ignore::lbsurv.DataWarning")
def test_the_models_options_hold(options):
    res = fit(DRUG, FRAME, **options)
    again = quiet(res.model.fit, res.params * 1.05, "bfgs")
    assert again.status == res.status
    assert again.llf == pytest.approx(res.llf)
    np.testing.assert_allclose(again.bse, res.bse, rtol=1e-3)


def test_bad_calls_are_refused():
    assert "'bfgs'" in refusal(RES.model.fit, method="bgfs")
    assert "sigma" in refusal(RES.model.fit, [1, 0, -1], "bfgs")
    with pytest.raises(NotImplementedError, match="method='bfgs'"):
        RES.model.fit(maxiter=5)


def test_the_soft_box_has_an_inverse():
    box = SoftBox(np.array([-np.inf, 0, -np.inf, 1]), np.array([np.inf, np.inf, 2, 1.01]))
    x = np.array([-3, 0.2, 1.9, 1.009])
    np.testing.assert_allclose(box.inside(box.on_line(x))[0], x)


@pytest.mark.parametrize("start", [{"scale": 9}, {"shape": 1, "scale": 9}, [1, 9]])
def test_a_sample_takes_a_start_in_published_parameters(start):
    plain = lbsurv.fit_distribution(TURBO, family="weibull")
    np.testing.assert_allclose(
        lbsurv.fit_distribution(TURBO, family="weibull", start=start).params, plain.params
    )


def test_a_samples_start_reaches_the_search(monkeypatch):
    starts = []
    search = lbsurv.fitting.run.find_maximum
    monkeypatch.setattr(
        lbsurv.fitting.run, "find_maximum", lambda *a, **k: starts.append(a[1]) or search(*a, **k)
    )
    quiet(lbsurv.fit_distribution, TURBO, family="fwe", start={"alpha": 0.25, "beta": 16})
    assert starts == [pytest.approx({"Intercept": np.log(8), "kappa": np.log(2)})]
    assert "(0, inf)" in refusal(lbsurv.fit_distribution, TURBO, family="fwe", start={"beta": -1})
    assert "'beta'" in refusal(lbsurv.fit_distribution, TURBO, family="fwe", start={"betta": 1})
