"""Simulation, resampling, residuals and folds go by cluster."""

import numpy as np
import pandas as pd
import pytest
from clustered import FORMULA, REPEATED, VARIANCE, clusters, repeated_events
from helpers import fit, quiet
from scipy import stats

import lbsurv
from lbsurv.model.family_likelihood import likelihood_of
from lbsurv.selection.cross_validation import held_out_weights
from lbsurv.simulation.clusters import simulator_of

DATA = clusters(40).assign(ward=lambda d: d["site"] % 2)
GAMMA = {"family": "weibull", "effect": "hazard"}


def test_a_simulated_sample_has_a_score_of_mean_0_even_with_late_entry_and_counts():
    late = DATA.assign(entry=DATA["time"] / 2, n=1 + DATA.index % 2)
    for res in (
        fit(FORMULA, late, **GAMMA, frailty="site", entry="entry", weights="n"),
        fit(
            REPEATED,
            repeated_events().eval("n = 1 + drug"),
            "weibull",
            frailty="unit",
            recurrent=True,
            weights="n",
        ),
    ):
        problem, theta, rng = res._fit.problem, res._fit.estimate.theta, np.random.default_rng(0)
        simulator = simulator_of(problem, theta)
        samples = (simulator(1, rng).as_problem(problem) for _ in range(60))
        scores = (
            np.vstack([likelihood_of(own).derivatives(theta[None])[1] for own in samples])
            @ res._fit.estimate.cov_factor
        )
        assert np.abs(scores.mean(0)).max() < 3 / np.sqrt(60)
        np.testing.assert_allclose(scores.std(0), 1, 0.4)


def test_resamples_robust_errors_and_influence_take_whole_clusters():
    formula = "Surv(time, cens) ~ ward + x"
    res = fit(formula, DATA, **GAMMA, frailty="site")
    assert res.bse["ward"] > 1.5 * fit(formula, DATA, **GAMMA).bse["ward"]
    np.testing.assert_allclose(res.bootstrap(200)[1], res.bse, 0.3)
    np.testing.assert_allclose(
        fit(formula, DATA, **GAMMA, frailty="site", cov_type="robust").bse, res.bse, 0.3
    )
    dfbeta = res.influence().dfbeta["ward"]
    without = fit(formula, DATA[DATA["site"] != dfbeta.abs().idxmax()], **GAMMA, frailty="site")
    assert res.params["ward"] - without.params["ward"] == pytest.approx(
        dfbeta[dfbeta.abs().idxmax()], rel=0.3
    )


def test_residuals_are_given_the_cluster_and_quantile_ones_are_normal():
    res = fit(FORMULA, DATA, **GAMMA, frailty="site")
    expected = np.diag(res.predict(DATA, "cumhazard", DATA["time"], cluster=True))
    np.testing.assert_allclose(res.residuals("cox_snell"), expected, 1e-7)
    assert res.residuals("martingale").sum() == pytest.approx(0, abs=1e-3)
    pairs = fit(FORMULA, clusters(700, 2, spread=1), "weibull", frailty="site").residuals(
        "quantile"
    )
    assert stats.kstest(pairs, "norm").pvalue > 0.05
    assert abs(np.corrcoef(pairs[::2], pairs[1::2])[0, 1]) < 0.1


def test_the_envelope_holds_a_true_model_and_rejects_a_wrong_one():
    true = fit(FORMULA, DATA, "weibull", frailty="site").envelope(n_sim=39)
    table = true.table
    assert (
        true.pvalue > 0.05
        and table["observed"].between(table["lower"], table["upper"]).mean() > 0.85
    )
    assert (
        fit(FORMULA, DATA, "exponential", effect="hazard", frailty="site").envelope(n_sim=19).pvalue
        <= 0.05
    )
    repeated = fit(REPEATED, repeated_events(), **GAMMA, frailty="unit", recurrent=True).envelope(
        n_sim=19
    )
    assert repeated.pvalue > 0.05 and len(repeated.table) == len(repeated_events())


def test_folds_hold_whole_clusters_and_reward_the_frailty():
    models = {"shared": "weibull", "independent": {"family": "weibull", "frailty": None}}
    found = quiet(lbsurv.compare, FORMULA, DATA, models, frailty="site", cv=3)
    assert found.table.index[0] == "shared" and VARIANCE not in found.fits["independent"].params
    assert "no frailty" in found.table["note"].iloc[-1] or found.lifelines is None
    folds = held_out_weights(found.fits["shared"]._fit.design, 3, 0)
    assert (pd.Series(folds.argmax(0)).groupby(DATA["site"]).nunique() == 1).all()
    res = found.fits["shared"]
    assert res.score()["log_score"] == pytest.approx(res.llf / len(DATA))
