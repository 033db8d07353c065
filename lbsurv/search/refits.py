"""Fitting many resampled versions of the data at once, from the original fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.model.least_squares import with_positions
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Surface
from lbsurv.search.starts import revived
from lbsurv.verdict.estimate import Estimate

# Rival maxima this close in log-likelihood may well win in a resample.
_RIVAL_GAP = 2.0
_MOST_RIVALS = 2
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Refits:
    theta: Array
    converged: Array
    degenerate: Array


@dataclass(frozen=True)
class Refitter:
    surface: Surface
    starts: Array

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> Self:
        surface = Surface.of(problem, estimate.anchor, not problem.family.concave)
        rivals = estimate.rivals(_RIVAL_GAP)
        starts = surface.from_theta(
            np.array([m.theta for m in (estimate.modes[0], *rivals[:_MOST_RIVALS])])
        )
        # A term that vanished for these data may be needed for the next.
        alive = revived(surface.chart, starts[0])
        if estimate.at_limit and (alive > starts[0] + 10).any():
            starts = np.vstack([starts, alive])
        return cls(surface, starts)

    def __call__(self, samples: Lifetimes, rows: Array | None = None) -> Refits:
        """`samples` has a leading batch axis on its times, its weights or both. Its lifetimes
        stand on these `rows` of the problem, by default one on each."""
        surface, n_starts = self.surface, len(self.starts)
        rows = np.arange(len(samples)) if rows is None else rows
        if surface.problem.lifetimes.position is not None:
            samples = with_positions(samples)
        if surface.separation is not None:
            counted = ~surface.separation.rows
            samples, rows = (
                samples.take(counted[rows]),
                (np.cumsum(counted) - 1)[rows[counted[rows]]],
            )
        if not np.array_equal(rows, np.arange(len(surface.lifetimes))):
            surface = surface.on_rows(rows, surface.lifetimes.weight[rows])
        has_events = np.asarray((samples.event & (samples.weight > 0)).any(1))
        count = len(has_events)
        found = replace(surface, lifetimes=samples).climb(
            np.tile(self.starts, (count, 1)),
            None,
            surface.tolerance(_TOLERANCE),
            150,
            np.repeat(np.arange(count), n_starts),
        )
        wall = is_degenerate(surface.chart, found)
        order = np.lexsort(
            [key.reshape(count, n_starts) for key in (found.value, ~wall, found.converged)]
        )
        best = np.arange(count) * n_starts + order[:, -1]
        return Refits(
            surface.to_theta(found.x[best]), found.converged[best] & has_events, wall[best]
        )
