"""Fitting many resampled versions of the data at once, from the original fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.model.extra_rows import ExtraRows
from lbsurv.model.least_squares import with_positions
from lbsurv.numerics.autodiff import Array
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Objective
from lbsurv.search.starts import revived

# The log-likelihood that a refit may leave ungained. Residuals need far less than parameters do,
# since they hardly change along a ridge.
FOR_PARAMETERS, FOR_RESIDUALS = 1e-5, 0.02


@dataclass(frozen=True)
class Refits:
    theta: Array
    converged: Array
    degenerate: Array


@dataclass(frozen=True)
class Refitter:
    objective: Objective
    starts: Array
    pseudo: ExtraRows | None

    @classmethod
    def of(
        cls, objective: Objective, maxima: Array, at_boundary: bool, pseudo: ExtraRows | None
    ) -> Self:
        """`maxima` has theta for the fit, and for any rivals."""
        starts = objective.from_theta(maxima)
        # A term that vanished for these data may be needed for the next.
        alive = revived(objective.coordinates, starts[0])
        if at_boundary and (alive > starts[0] + 10).any():
            starts = np.vstack([starts, alive])
        return cls(objective, starts, pseudo)

    def __call__(
        self, samples: Lifetimes, rows: Array | None = None, tolerance: float = FOR_PARAMETERS
    ) -> Refits:
        """`samples` has a leading batch axis on its times, its weights or both. Its lifetimes
        stand on these `rows` of the problem, by default one on each."""
        objective, n_starts = self.objective, len(self.starts)
        rows = np.arange(len(samples)) if rows is None else rows
        if self.pseudo:
            samples, end = self.pseudo.after(samples), len(objective.problem.lifetimes)
            rows = np.r_[rows, end - len(self.pseudo.rows) : end]
        if objective.problem.lifetimes.position is not None:
            samples = with_positions(samples)
        if objective.separation is not None:
            counted = ~objective.separation.rows
            samples, rows = (
                samples.take(counted[rows]),
                (np.cumsum(counted) - 1)[rows[counted[rows]]],
            )
        if not np.array_equal(rows, np.arange(len(objective.lifetimes))):
            objective = objective.on_rows(rows, objective.lifetimes.weight[rows])
        has_events = np.asarray((samples.event & (samples.weight > 0)).any(1))
        count = len(has_events)
        found = replace(objective, lifetimes=samples).maximise(
            np.tile(self.starts, (count, 1)),
            None,
            objective.tolerance(tolerance),
            150,
            np.repeat(np.arange(count), n_starts),
        )
        wall = is_degenerate(objective.coordinates, found)
        order = np.lexsort(
            [key.reshape(count, n_starts) for key in (found.value, ~wall, found.converged)]
        )
        best = np.arange(count) * n_starts + order[:, -1]
        return Refits(
            objective.to_theta(found.x[best]), found.converged[best] & has_events, wall[best]
        )
