"""Simulated envelopes for sorted residuals, with a global test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.diagnostics.goodness import STATISTICS, cdf_distances, excess_failures
from lbsurv.diagnostics.residuals import check_kind, residuals
from lbsurv.errors import check_count, check_fraction
from lbsurv.inference.bootstrap import report_failures
from lbsurv.inference.sample import Sample
from lbsurv.inference.simulation import Simulator, samples_per_piece
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_seeded
from lbsurv.search.refits import Refits, Refitter
from lbsurv.verdict.fit import Fit

# Counted units get a row of the table each, up to this many or to the number of the data's rows.
_MOST_RANKS = 5_000


@dataclass(frozen=True, repr=False)
class EnvelopeValues:
    """`table` has a row for each sorted residual, under the label of its row or subject.

    The band is pointwise, so some points leave it by chance; `pvalue` tests the whole curve.
    `n_failed` of the `n_sim` refits failed and are left out; `n_degenerate` ended at a wall.
    """

    table: pd.DataFrame
    pvalue: float
    kind: str
    level: float
    n_sim: int
    n_failed: int
    n_degenerate: int

    def __repr__(self) -> str:
        return (
            f"Envelope of {self.kind} residuals: global p = {self.pvalue:.3g} from {self.n_sim} "
            f"samples ({self.n_failed} failed refits, {self.n_degenerate} degenerate)"
        )


def _misfit(problem: Problem, theta: Array, sample: Sample) -> Array:
    """The statistic of the global test, for theta (samples, k).

    Sorted residuals would not do: they also vary with the censoring pattern, which was drawn to
    resemble the data's, so a test on them seldom rejects.
    """
    if problem.lifetimes.has_times:
        return cdf_distances(problem, theta, sample)[:, STATISTICS.index("ad")]
    return excess_failures(problem, theta, sample)


def _ranks(problem: Problem) -> Array:
    """From 1. Of many units, those evenly spaced on the normal scale, so that the tails show."""
    n, most = problem.n_units, max(_MOST_RANKS, int(problem.is_first.sum()))
    if n <= most:
        return np.arange(1, n + 1)
    shares = special.ndtr(np.linspace(1, -1, most) * special.ndtri(0.5 / n))
    return np.unique(np.clip(np.ceil(shares * n), 1, n))


def _ranked_residuals(
    problem: Problem, theta: Array, sample: Sample, kind: str, generator: np.random.Generator
) -> tuple[Array, Array]:
    """For theta (samples, k): the residual at each rank, and the row that it stands on."""
    if kind == "quantile":
        # These are drawn, so the units of one row should not all share theirs.
        sample = sample.in_parts(max(4 * _MOST_RANKS // len(sample.rows), 4))
    values = residuals(problem, theta, sample, kind, generator)
    counts, ranks = np.broadcast_to(sample.counts, values.shape), _ranks(problem)
    order = np.argsort(values, kind="stable")
    if (counts != 1).any():
        running = np.cumsum(np.take_along_axis(counts, order, 1), 1)
        order = np.take_along_axis(order, np.array([np.searchsorted(r, ranks) for r in running]), 1)
    return np.take_along_axis(values, order, 1), sample.rows[order]


def _simulate(
    simulator: Simulator,
    refitter: Refitter | None,
    kind: str,
    count: int,
    generator: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """For the samples whose refit converged: sorted residuals, distances, and which are
    degenerate."""
    sample, problem = simulator(count, generator), simulator.problem
    refits = (
        refitter(sample.lifetimes, sample.rows)
        if refitter
        else Refits(
            np.tile(simulator.theta, (count, 1)), np.ones(count, bool), np.zeros(count, bool)
        )
    )
    sample = sample.endings(problem)
    values = _ranked_residuals(problem, refits.theta, sample, kind, generator)[0]
    usable = refits.converged & np.isfinite(values).all(1)
    distances = _misfit(problem, refits.theta, sample)
    return values[usable], distances[usable], refits.degenerate[usable]


def envelope(
    fit: Fit, kind: str, n_sim: int, level: float, refit: bool, seed: int, n_jobs: int | None
) -> EnvelopeValues:
    check_kind(kind, fit)
    check_count("n_sim", n_sim, least=2)
    check_fraction("level", level)
    problem, theta = fit.problem, fit.estimate.theta
    task = partial(
        _simulate,
        Simulator.of(problem, theta),
        fit.refitter() if refit else None,
        kind,
    )
    pieces = run_seeded(task, n_sim, samples_per_piece(problem), seed, "envelope", n_jobs)
    simulated, distances, degenerate = map(np.concatenate, zip(*pieces, strict=True))
    report_failures(n_sim - len(simulated), n_sim, "envelope")

    sample, generator = Sample.observed(problem), np.random.default_rng(seed)
    (observed,), (rows,) = _ranked_residuals(problem, theta[None], sample, kind, generator)
    positions = (_ranks(problem) - 0.375) / (problem.n_units + 0.25)
    lower, median, upper = np.quantile(
        simulated, [(1 - level) / 2, 0.5, (1 + level) / 2], 0, method="weibull"
    )
    table = pd.DataFrame(
        {
            "theoretical": -np.log1p(-positions)
            if kind == "cox_snell"
            else special.ndtri(positions),
            "observed": observed,
            "lower": lower,
            "median": median,
            "upper": upper,
        },
        index=fit.design.subject_index[np.searchsorted(sample.rows, rows)],
    )
    (misfit,) = _misfit(problem, theta[None], sample)
    pvalue = float((1 + np.sum(distances >= misfit)) / (1 + len(distances)))
    return EnvelopeValues(
        table, pvalue, kind, level, n_sim, n_sim - len(simulated), int(degenerate.sum())
    )
