"""Simulated envelopes for sorted residuals, with a global test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.diagnostics.goodness import STATISTICS, cdf_distances
from lbsurv.diagnostics.residuals import check_kind, residuals
from lbsurv.errors import check_count, check_fraction
from lbsurv.estimation.fit import Fit
from lbsurv.estimation.problem import Problem
from lbsurv.estimation.refit import Refits, Refitter
from lbsurv.inference.bootstrap import report_failures
from lbsurv.inference.simulation import Simulator, one_row_per_unit, samples_per_piece
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_seeded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Envelope:
    """`table` has a row for each sorted residual, under the data's label for its row.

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

    def plot(self, ax: Axes | None = None) -> Axes:
        from lbsurv.plots.diagnostics import plot_envelope

        return plot_envelope(self, ax)


def _anderson_darling(problem: Problem, theta: Array, data: Lifetimes) -> Array:
    """For theta (samples, k); 0 where the rows have no times, and so no such distance."""
    if not problem.lifetimes.has_times:
        return np.zeros(len(theta))
    return cdf_distances(problem, theta, data)[:, STATISTICS.index("ad")]


def _simulate(
    simulator: Simulator,
    refitter: Refitter | None,
    theta: Array,
    kind: str,
    count: int,
    generator: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """For the samples whose refit converged: sorted residuals, distances, and which are
    degenerate."""
    samples, problem = simulator(count, generator), simulator.problem
    refits = (
        refitter(samples)
        if refitter
        else Refits(np.tile(theta, (count, 1)), np.ones(count, bool), np.zeros(count, bool))
    )
    values = residuals(problem, refits.theta, samples, kind, generator)
    usable = refits.converged & np.isfinite(values).all(1)
    distances = _anderson_darling(problem, refits.theta, samples)
    return np.sort(values[usable]), distances[usable], refits.degenerate[usable]


def _deviations(curves: Array) -> Array:
    """Each curve's mean squared standardised deviation from the mean of them all."""
    spread = curves.std(0)
    return (((curves - curves.mean(0)) / np.where(spread > 0, spread, 1.0)) ** 2).mean(1)


def envelope(
    fit: Fit, kind: str, n_sim: int, level: float, refit: bool, seed: int, n_jobs: int | None
) -> Envelope:
    check_kind(kind, fit.problem.lifetimes)
    check_count("n_sim", n_sim, least=2)
    check_fraction("level", level)
    problem, theta = one_row_per_unit(fit.problem), fit.estimate.theta
    task = partial(
        _simulate,
        Simulator.of(problem, theta),
        Refitter.of(problem, fit.estimate) if refit else None,
        theta,
        kind,
    )
    pieces = run_seeded(task, n_sim, samples_per_piece(problem), seed, "envelope", n_jobs)
    simulated, distances, degenerate = map(np.concatenate, zip(*pieces, strict=True))
    report_failures(n_sim - len(simulated), n_sim, "envelope")

    observed = residuals(problem, theta, problem.lifetimes, kind, np.random.default_rng(seed))
    order = np.argsort(observed, kind="stable")
    positions = (np.arange(1, len(order) + 1) - 0.375) / (len(order) + 0.25)
    lower, median, upper = np.quantile(
        simulated, [(1 - level) / 2, 0.5, (1 + level) / 2], 0, method="weibull"
    )
    table = pd.DataFrame(
        {
            "theoretical": -np.log1p(-positions)
            if kind == "cox_snell"
            else special.ndtri(positions),
            "observed": observed[order],
            "lower": lower,
            "median": median,
            "upper": upper,
        },
        index=fit.design.subject_index.repeat(fit.problem.units.astype(int))[order],
    )
    # Sorted residuals also vary with the censoring pattern, which was drawn to resemble the data's.
    # A test on them seldom rejects, so it serves only where there is no Kaplan-Meier curve.
    if problem.lifetimes.has_times:
        distances = np.r_[_anderson_darling(problem, theta[None], problem.lifetimes), distances]
    else:
        distances = _deviations(np.vstack([observed[order], simulated]))
    pvalue = float((1 + np.sum(distances[1:] >= distances[0])) / len(distances))
    return Envelope(
        table, pvalue, kind, level, n_sim, n_sim - len(simulated), int(degenerate.sum())
    )
