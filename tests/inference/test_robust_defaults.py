"""Where the rows are not the likelihood's independent units, the default errors are a sandwich."""

import numpy as np
import pandas as pd
import pytest
from clustered import REPEATED, repeated_events
from helpers import DRUG, fit, quiet, simulate

import lbsurv

WEIGHTED = simulate().assign(w=np.random.default_rng(1).uniform(0.2, 3, 150))


UNITS = {"id": "unit", "recurrent": True}


def sandwich(log_likelihoods, params, units):
    """Huber and White's standard errors, from central differences of each row's term."""
    steps = 1e-4 * np.eye(len(params))

    def scores(at):
        slopes = [log_likelihoods(at + step) - log_likelihoods(at - step) for step in steps]
        return np.transpose(slopes) / 2e-4

    hessian = [(scores(params + step) - scores(params - step)).sum(0) / 2e-4 for step in steps]
    influence = pd.DataFrame(scores(params)).groupby(units).sum().to_numpy() @ np.linalg.inv(
        hessian
    )
    return np.sqrt((influence**2).sum(0))


def weibull_terms(params, covariates, start, stop, event):
    scale, shape = np.exp(covariates @ params[:-1]), 1 / params[-1]
    log_hazard = np.log(shape / stop) + shape * np.log(stop / scale)
    return event * log_hazard - (stop / scale) ** shape + (start / scale) ** shape


def test_fractional_weights_get_the_sandwich():
    res = fit("Surv(time, cens) ~ drug", WEIGHTED, "weibull", weights="w")
    time, event, drug, weight = WEIGHTED[["time", "cens", "drug", "w"]].to_numpy(float).T
    covariates = np.c_[np.ones(150), drug]
    expected = sandwich(
        lambda params: weight * weibull_terms(params, covariates, 0, time, event),
        res.params.to_numpy(),
        np.arange(150),
    )
    np.testing.assert_allclose(res.bse, expected, rtol=1e-4)


def test_fractional_weights_can_still_be_frequencies():
    halves = fit(DRUG, WEIGHTED.assign(w=2.5), "weibull", weights="w", cov_type="nonrobust")
    plain = fit(DRUG, WEIGHTED, "weibull", cov_type="nonrobust")
    assert halves.llf == pytest.approx(2.5 * plain.llf)
    np.testing.assert_allclose(halves.bse, plain.bse / np.sqrt(2.5), rtol=1e-5)


def test_the_ranking_does_not_depend_on_the_scale_of_sampling_weights():
    families = ["exponential", "weibull", "gengamma"]
    small, large = (
        quiet(lbsurv.compare, DRUG, WEIGHTED, families, weights=WEIGHTED["w"] * factor).table
        for factor in (0.001, 1000)
    )
    pd.testing.assert_frame_equal(small, large, rtol=1e-6)


def test_repeated_events_get_a_sandwich_over_units():
    frame = repeated_events(30)
    res = fit(REPEATED, frame, "weibull", **UNITS)
    start, stop, event, drug = frame[["start", "stop", "event", "drug"]].to_numpy(float).T
    covariates = np.c_[np.ones(len(frame)), drug]
    expected = sandwich(
        lambda params: weibull_terms(params, covariates, start, stop, event),
        res.params.to_numpy(),
        frame["unit"].to_numpy(),
    )
    np.testing.assert_allclose(res.bse, expected, rtol=1e-4)


def test_a_few_units_keep_the_models_errors_and_the_summary_says_what_those_assume():

    res = fit(REPEATED, repeated_events(6), "weibull", **UNITS)
    plain = fit(REPEATED, repeated_events(6), "weibull", cov_type="nonrobust", **UNITS)
    np.testing.assert_allclose(res.bse, plain.bse)
    assert "only if like units have like rates" in res.summary().extra_txt


def test_counted_units_equal_copies_and_stay_counts_in_a_file(tmp_path):
    frame = repeated_events(12)
    copies = pd.concat([frame, frame.assign(unit=frame["unit"] + 100)], ignore_index=True)
    expected = fit(REPEATED, copies, "weibull", **UNITS)
    res = fit(REPEATED, frame.assign(n=2), "weibull", weights="n", **UNITS)
    res.save(tmp_path / "fit.json")
    for counted in (res, lbsurv.load(tmp_path / "fit.json")):
        assert counted.llf == pytest.approx(expected.llf)
        np.testing.assert_allclose(counted.bse, expected.bse, rtol=1e-5)


def test_a_likelihood_ratio_test_warns_that_it_ignores_the_sandwich():
    small, large = (
        fit(f"Surv(start, stop, event) ~ {terms}", repeated_events(), "weibull", **UNITS)
        for terms in ("1", "drug")
    )
    with pytest.warns(lbsurv.FitWarning, match="repeated events as independent"):
        lbsurv.lr_test(small, large)


def test_an_average_weighs_its_members_by_frequencies_as_it_does_by_counts():
    members = ["weibull", "loglogistic"]
    counted = lbsurv.average(DRUG, WEIGHTED.assign(w=5), members, weights="w")
    nearly = lbsurv.average(
        DRUG, WEIGHTED.assign(w=5.000001), members, weights="w", cov_type="nonrobust"
    )
    pd.testing.assert_series_equal(nearly.weights, counted.weights, rtol=1e-4)
