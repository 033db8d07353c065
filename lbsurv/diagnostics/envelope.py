"""Simulated envelopes for sorted residuals, with a global test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.diagnostics.residuals import check_kind, residuals
from lbsurv.errors import check_count, check_fraction
from lbsurv.estimation.fit import Fit
from lbsurv.estimation.refit import Refitter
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


def _simulate(
    simulator: Simulator,
    refitter: Refitter | None,
    theta: Array,
    kind: str,
    count: int,
    generator: np.random.Generator,
) -> tuple[Array, int]:
    """Sorted residuals of the samples whose refit converged, and how many were degenerate."""
    samples = simulator(count, generator)
    if refitter is None:
        return np.sort(
            residuals(simulator.problem, np.tile(theta, (count, 1)), samples, kind, generator)
        ), 0
    refits = refitter(samples)
    values = residuals(simulator.problem, refits.theta, samples, kind, generator)
    usable = refits.converged & np.isfinite(values).all(1)
    return np.sort(values[usable]), int((refits.degenerate & usable).sum())


def _global_pvalue(observed: Array, simulated: Array) -> float:
    """The rank of the observed curve's mean squared standardised deviation among all the curves."""
    curves = np.vstack([observed, simulated])
    spread = curves.std(0)
    distance = (((curves - curves.mean(0)) / np.where(spread > 0, spread, 1.0)) ** 2).mean(1)
    return (
        float(np.mean(distance >= distance[0])) if np.isfinite(observed).all() else 1 / len(curves)
    )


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
    simulated = np.concatenate([values for values, _ in pieces])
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
        index=fit.design.index.repeat(fit.problem.units.astype(int))[order],
    )
    n_degenerate = sum(count for _, count in pieces)
    return Envelope(
        table,
        _global_pvalue(observed[order], simulated),
        kind,
        level,
        n_sim,
        n_sim - len(simulated),
        n_degenerate,
    )
