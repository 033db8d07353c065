"""Counted data are simulated as counts."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy import stats

import lbsurv
from lbsurv.simulation.simulator import Simulator

INTERVAL = "Surv(lo, hi, type='interval2') ~ batch"


def cdf(t, batch):
    return -np.expm1(-((t / (150 + 60 * batch)) ** 1.4))


def returns(shipped, seed=0, uneven=False):
    """Monthly returns of twelve shipments. The second batch has been in the field for less long."""
    rng, rows = np.random.default_rng(seed), []
    for age in range(1, 13):
        batch, edges = int(age < 7), np.arange(age + 1.0)
        edges[1:] -= rng.uniform(0, 0.6) * uneven
        counts = rng.multinomial(shipped, np.diff(np.r_[cdf(edges, batch), 1]))
        rows += zip([batch] * (age + 1), edges, np.r_[edges[1:], np.inf], counts, strict=True)
    return pd.DataFrame(rows, columns=["batch", "lo", "hi", "n"]).query("n > 0")


def field_times(running):
    """Exact failure times, and one row for each batch's survivors."""
    rng, frames = np.random.default_rng(0), []
    for batch, end in ((0, 12), (1, 9)):
        scale = (150 + 60 * batch) * (running / 2000) ** (1 / 1.4)
        chance = stats.weibull_min(1.4, scale=scale).cdf(end)
        times = stats.weibull_min(1.4, scale=scale).ppf(
            rng.random(rng.binomial(running, chance)) * chance
        )
        frames.append(
            pd.DataFrame(
                {
                    "lo": [*times, end],
                    "hi": [*times, np.inf],
                    "batch": batch,
                    "n": [1] * len(times) + [running - len(times)],
                }
            )
        )
    return pd.concat(frames)


def rounded_counts():
    table = returns(10**6).eval("time = (lo + 1) * (hi < 99) + (lo + 0.5) * (hi > 99)")
    return fit("Surv(time, hi < 99) ~ batch", table, "weibull", weights="n", resolution=1)


FITS = {
    "rare returns": lambda: fit(INTERVAL, returns(2000), "weibull", weights="n"),
    "a billion units": lambda: fit(INTERVAL, returns(10**8), "weibull", weights="n"),
    "uneven inspections": lambda: fit(
        INTERVAL, returns(10**5, uneven=True), "weibull", weights="n"
    ),
    "a row for each unit": lambda: fit(
        INTERVAL, (t := returns(800)).loc[t.index.repeat(t["n"])], "weibull"
    ),
    "exact times": lambda: fit(INTERVAL, field_times(10**7), "weibull", weights="n"),
    "many exact times": lambda: fit(
        INTERVAL, field_times(2000).eval("n = n * 10000"), "weibull", weights="n"
    ),
    "rounded times": rounded_counts,
}


@pytest.mark.parametrize("name", FITS)
def test_the_parametric_bootstrap_has_the_right_failures_centre_and_spread(name):
    res = FITS[name]()
    problem = res._fit.problem
    sample = Simulator.of(problem, res._fit.estimate.theta)(60, np.random.default_rng(0))
    counts = np.broadcast_to(sample.counts, sample.lifetimes.event.shape)
    assert (counts.sum(1) == res.nobs).all()
    assert (counts * sample.lifetimes.event).sum(1).mean() == pytest.approx(res.n_events, rel=0.04)
    assert len(sample.rows) <= max(len(problem.lifetimes), 2000)
    mean, spread, _ = res.bootstrap(120, resample="parametric")
    assert ((mean - res.params).abs() < 0.4 * res.bse).all()
    assert spread.to_numpy() == pytest.approx(res.bse.to_numpy(), rel=0.22)


@pytest.mark.parametrize("kind", ["deviance", "quantile"])
def test_an_envelope_of_a_billion_units(kind):
    envelope = FITS["a billion units"]().envelope(kind, n_sim=39)
    assert len(envelope.table) <= 5000
    assert envelope.pvalue > 0.02
    assert envelope.table["theoretical"].max() > 6


def test_the_envelope_rejects_a_wrong_family_for_counts():
    table = returns(10**7)
    assert fit(INTERVAL, table, "lognormal", weights="n").envelope(n_sim=39).pvalue <= 0.05


def test_counts_keep_the_larger_models_covariates_in_a_bootstrap_test():
    table = returns(10**6)
    small, large = (
        fit(f, table, "weibull", weights="n") for f in (INTERVAL.replace("batch", "1"), INTERVAL)
    )
    test = lbsurv.lr_test(small, large, n_boot=19)
    assert (test.pvalue, test.n_failed) == (0.05, 0)


def test_least_squares_on_many_counted_times():
    times = stats.weibull_min(2).ppf((np.arange(50) + 0.5) / 50)
    res = lbsurv.fit_distribution(
        times, family="weibull", method="lse", weights=np.full(50, 10**4), n_boot=9
    )
    mean, _, _ = res.bootstrap(9, resample="parametric")
    assert mean.to_numpy() == pytest.approx(res.params.to_numpy(), rel=0.01)


@pytest.mark.parametrize("name", ["a billion units", "many exact times"])
def test_other_intervals_agree_with_walds_on_many_units(name):
    res = FITS[name]()
    for method in ("profile", "bootstrap"):
        ends = res.conf_int(method=method, n_boot=199)
        assert ((ends - res.conf_int()).abs().max(axis=1) < 0.6 * res.bse).all()


def test_the_envelope_holds_its_level_for_a_warranty_table():
    fits = (fit(INTERVAL, returns(2000, seed), "weibull", weights="n") for seed in range(40))
    pvalues = [res.envelope(n_sim=19, seed=seed).pvalue for seed, res in enumerate(fits)]
    assert 0.38 < np.mean(pvalues) < 0.67
