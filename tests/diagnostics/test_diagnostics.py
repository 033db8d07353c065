from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, dataset, fit, needs_lifelines, simulate, survreg_data
from scipy import integrate, stats

import lbsurv
from lbsurv.diagnostics.goodness import _anderson_darling_tail
from lbsurv.diagnostics.nonparametric import kaplan_meier, scaled_ttt, turnbull
from lbsurv.search.refits import Refitter
from lbsurv.simulation.simulator import Simulator

FRAME = simulate(n=165).eval("entry = 1.5 * (x > 0)").query("time > entry")
INTERVAL = "Surv(lower, upper, type='interval2')"


@pytest.mark.parametrize("entry", [None, "entry"])
def test_residuals_follow_their_definitions(entry):
    res = lbsurv.fit(DRUG, FRAME, "weibull", entry=entry)
    scale, sigma, event = np.exp(res.predict(which="linear")), res.params["sigma"], FRAME["cens"]
    hazard = (FRAME["time"] / scale) ** (1 / sigma) - (
        (FRAME["entry"] / scale) ** (1 / sigma) if entry else 0
    )
    martingale = event - hazard
    expected = {
        "cox_snell": hazard,
        "martingale": martingale,
        "deviance": np.sign(martingale) * np.sqrt(-2 * (martingale + event * np.log(hazard))),
        "standardized": np.log(FRAME["time"] / scale) / sigma,
    }
    for kind, values in expected.items():
        assert res.residuals(kind).to_numpy() == pytest.approx(values.to_numpy()), kind
    excess = res.residuals("quantile") - stats.norm.isf(np.exp(-hazard))
    assert excess[event == 1].abs().max() < 1e-9
    assert (excess[event == 0] > 0).all()


def test_interval_residuals():
    res = lbsurv.fit(f"{INTERVAL} ~ x", survreg_data(), "weibull")
    # The Weibull score for the intercept is the sum of the martingale residuals, up to a factor.
    assert res.residuals("martingale").to_numpy() == pytest.approx(
        -res.params["sigma"] * res.model.score_obs(res.params)[:, 0]
    )
    assert stats.kstest(res.residuals("quantile"), "norm").pvalue > 0.05
    for undefined in (lambda: res.residuals("standardized"), res.goodness_of_fit, res.plot_ttt):
        with pytest.raises(lbsurv.InputError, match=r"interval-censored.*Use "):
            undefined()


def test_the_envelope_rejects_weibull_on_the_aarset_data():
    envelope = lbsurv.fit("Surv(time, cens) ~ 1", dataset("aarset"), "weibull").envelope()
    assert envelope.pvalue < 0.05
    assert list(envelope.table) == ["theoretical", "observed", "lower", "median", "upper"]


def observed(kind):
    step = FRAME["life"].median() * np.random.default_rng(0).uniform(0.3, 0.9, len(FRAME))
    lower = FRAME["life"] // step * step
    if kind == "left":
        return (
            "Surv(time, cens, type='left')",
            FRAME.assign(time=np.maximum(FRAME["life"], step), cens=FRAME["life"] > step),
            {},
        )
    if kind == "current status":
        failed = FRAME["life"] < 2 * step
        return (
            INTERVAL,
            FRAME.assign(
                lower=np.where(failed, 0, 2 * step), upper=np.where(failed, 2 * step, np.inf)
            ),
            {},
        )
    if kind in ("interval", "mixed"):
        exact = (FRAME["drug"] == 1) & (kind == "mixed")
        return (
            INTERVAL,
            FRAME.assign(
                lower=lower.mask(exact, FRAME["life"]),
                upper=(lower + step).mask(exact, FRAME["life"]),
            ),
            {},
        )
    if kind == "rounded":
        return (
            "Surv(time, cens)",
            FRAME.assign(time=FRAME["time"].mask(FRAME["cens"] == 1, FRAME["time"].round())),
            {"resolution": 1},
        )
    options = {
        "late": {"entry": "entry"},
        "counts": {"weights": FRAME["drug"] + 1},
        "ancillary": {"ancillary": {"sigma": "drug"}},
        "sampling": {"weights": FRAME["drug"] + 0.5},
    }
    return "Surv(time, cens)", FRAME, options.get(kind, {})


@pytest.mark.parametrize(
    "kind",
    [
        "right",
        "left",
        "current status",
        "interval",
        "mixed",
        "rounded",
        "late",
        "counts",
        "sampling",
        "ancillary",
    ],
)
def test_simulation_mirrors_the_data_and_the_envelope_holds_a_true_model(kind):
    response, frame, options = observed(kind)
    res = lbsurv.fit(f"{response} ~ drug + x", frame, "weibull", **options)
    data = res._fit.problem.lifetimes
    samples = Simulator.of(res._fit.problem, res._fit.estimate.theta)(
        200, np.random.default_rng(1)
    ).lifetimes
    for share in ("exact", "right", "left", "interval"):
        assert (getattr(samples, share) * samples.weight).sum(1).mean() == pytest.approx(
            getattr(data, share) @ data.weight, abs=0.06 * data.weight.sum()
        ), share
    assert (samples.log_upper > samples.log_entry).all()
    mean, spread, _ = res.bootstrap(200, resample="parametric")
    assert ((mean - res.params).abs() < 0.5 * spread).all()
    envelope = res.envelope(n_sim=99)
    assert len(envelope.table) == res.nobs
    assert envelope.n_failed == 0
    assert envelope.table.eval("lower <= observed <= upper").mean() > 0.6


def test_a_censored_unit_keeps_its_censoring_time_and_a_failed_one_draws_a_later_one():
    res = lbsurv.fit(DRUG, FRAME, "weibull")
    data = res._fit.problem.lifetimes
    samples = Simulator.of(res._fit.problem, res._fit.estimate.theta)(
        100, np.random.default_rng(1)
    ).lifetimes
    own = np.broadcast_to(data.log_time, samples.log_time.shape)
    assert (samples.log_time <= own)[:, data.right].all()
    assert (samples.log_time == own)[samples.right & data.right].all()
    assert (samples.log_time > own)[samples.right & ~data.right].all()
    assert np.isin(samples.log_time[samples.right], data.log_time[data.right]).all()


def test_failed_refits_are_counted(monkeypatch):
    refit = Refitter.__call__

    def unlucky(self, *samples, **options):
        refits = refit(self, *samples, **options)
        return replace(refits, converged=np.arange(len(refits.theta)) >= 3)

    monkeypatch.setattr(Refitter, "__call__", unlucky)
    with pytest.warns(lbsurv.FitWarning, match="3 of 20 refits failed"):
        assert lbsurv.fit(DRUG, FRAME, "weibull").envelope(n_sim=20).n_failed == 3


def test_an_envelope_without_refits_is_wider():
    res = lbsurv.fit(DRUG, FRAME, "weibull")
    with_refits, without = (
        res.envelope(refit=refit).table.eval("upper - lower").mean() for refit in (True, False)
    )
    assert with_refits < without


def test_goodness_of_fit_matches_scipy():
    time = dataset("pumps")["time"]
    res = lbsurv.fit_distribution(time, family="weibull")
    found, cdf = res.goodness_of_fit(499), res.distribution().cdf
    for name, theirs in (("ks", stats.kstest(time, cdf)), ("cvm", stats.cramervonmises(time, cdf))):
        assert found.table.loc[name, ["statistic", "p_plain"]].tolist() == pytest.approx(
            [theirs.statistic, theirs.pvalue]
        )
    theirs = stats.goodness_of_fit(
        stats.weibull_min, time, known_params={"loc": 0}, statistic="ad", n_mc_samples=199, rng=0
    )
    assert found.table.loc["ad", "statistic"] == pytest.approx(theirs.statistic, rel=1e-3)
    assert found.table.loc["ad", "p_bootstrap"] == pytest.approx(theirs.pvalue, abs=0.1)
    assert (
        found.criteria["hqic"] == res.hqic == pytest.approx(-2 * res.llf + 4 * np.log(np.log(23)))
    )
    assert [_anderson_darling_tail(x) for x in (0.1, 1.933, 2.492)] == pytest.approx(
        [1, 0.1, 0.05], abs=1e-4
    )


def test_goodness_of_fit_under_censoring_uses_the_kaplan_meier():
    frame = dataset("meeker")
    res = lbsurv.fit_distribution(frame["time"], frame["cens"], family="weibull")
    table, law = res.goodness_of_fit(49).table, res.distribution()
    u = np.linspace(0, law.cdf(300), 200_001)
    empirical = np.searchsorted(np.sort(law.cdf(frame["time"][frame["cens"] == 1])), u) / 30
    expected = [np.abs(empirical - u).max(), 30 * integrate.trapezoid((empirical - u) ** 2, u)]
    assert table["statistic"][:2].tolist() == pytest.approx(expected, rel=1e-3)
    assert table["p_plain"].isna().all()
    assert table["p_bootstrap"].between(0, 1).all()


def test_total_time_on_test():
    time = np.sort(dataset("pumps")["time"])
    total = np.cumsum(time) + time * np.arange(22, -1, -1)
    assert scaled_ttt(lbsurv.fit_distribution(time, family="weibull")._fit.problem.lifetimes)[1][
        1:
    ] == pytest.approx(total / total[-1])


@needs_lifelines
def test_nonparametric_curves():
    from lifelines import KaplanMeierFitter

    frame = FRAME.assign(
        time=np.ceil(FRAME["time"]), entry=np.floor(FRAME["entry"]), w=FRAME["drug"] + 1
    )
    curve = kaplan_meier(
        fit(DRUG, frame, "weibull", entry="entry", weights="w")._fit.problem.lifetimes
    )
    theirs = KaplanMeierFitter().fit(
        frame["time"], frame["cens"], entry=frame["entry"], weights=frame["w"]
    )
    assert curve.survival[1:] == pytest.approx(theirs.predict(curve.times[1:] + 1e-6).to_numpy())

    # On a common grid with no censoring, Turnbull's estimate is the empirical distribution.
    grouped = pd.DataFrame({"lower": np.floor(FRAME["life"] / 4) * 4}).eval("upper = lower + 4")
    curve = turnbull(fit(f"{INTERVAL} ~ 1", grouped, "weibull")._fit.problem.lifetimes)
    assert curve.survival == pytest.approx(
        [(grouped["upper"] > t + 1e-6).mean() for t in curve.times], abs=1e-3
    )


@pytest.mark.parametrize("kind", ["right", "late", "counts", "mixed"])
def test_concordance_against_all_pairs(kind):
    response, frame, options = observed(kind)
    res = lbsurv.fit(f"{response} ~ drug + site", frame, "weibull", **options)
    data, score = res._fit.problem.lifetimes, res.predict().to_numpy()
    failed = data.log_upper[:, None]
    known = ((failed < data.log_lower) | ((failed == data.log_lower) & ~data.exact)) & (
        data.log_entry < failed
    )
    agreement = (np.sign(score - score[:, None]) + 1) / 2
    assert res.concordance() == pytest.approx(
        np.average(agreement, weights=known * np.outer(data.weight, data.weight))
    )


def test_influence_predicts_leaving_a_row_out():
    frame = simulate("mofwe", 300)
    res = fit(DRUG, frame, "mofwe")
    change = res.params["drug"] - fit(DRUG, frame.drop(index=5), "mofwe").params["drug"]
    assert res.influence().dfbeta.loc[5, "drug"] == pytest.approx(change, rel=0.1)


def test_the_envelope_s_p_value_is_uniform_under_censoring():
    fits = (lbsurv.fit(f"{DRUG} + x", simulate(n=60, seed=seed), "weibull") for seed in range(80))
    pvalues = [res.envelope(n_sim=49, seed=seed).pvalue for seed, res in enumerate(fits)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
