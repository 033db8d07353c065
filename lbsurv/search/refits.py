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
from lbsurv.search.starts import with_terms_restored

# The log-likelihood that a refit may leave ungained. Residuals need far less than parameters do,
# since they hardly change along a ridge.
PARAMETER_TOLERANCE = 1e-5
RESIDUAL_TOLERANCE = 0.02
_MAX_STEPS = 150


@dataclass(frozen=True)
class Refits:
    """Each sample's estimate (samples, parameters), whether it converged, and whether at a wall."""

    theta: Array
    converged: Array
    degenerate: Array


@dataclass(frozen=True)
class Refitter:
    """Refits a model to samples, by runs from the same few `starts` and with no global search.

    `pseudo` has any made-up rows that the original fit had after its data.
    """

    objective: Objective
    starts: Array
    pseudo: ExtraRows | None

    @classmethod
    def of(
        cls, objective: Objective, maxima: Array, at_boundary: bool, pseudo: ExtraRows | None
    ) -> Self:
        """Return a refitter that starts from `maxima`: theta for the fit, and for any rivals."""
        starts = objective.from_theta(maxima)
        # A term that vanished for these data may be needed for the next.
        with_all_terms = with_terms_restored(objective.coordinates, starts[0])
        if at_boundary and (with_all_terms > starts[0] + 10).any():
            starts = np.vstack([starts, with_all_terms])
        return cls(objective, starts, pseudo)

    def _aligned(self, samples: Lifetimes, rows: Array) -> tuple[Objective, Lifetimes]:
        """Return the objective on these rows, and the samples treated as the original data were."""
        objective = self.objective
        if self.pseudo:
            samples = self.pseudo.after(samples)
            n_rows = len(objective.problem.lifetimes)
            rows = np.r_[rows, np.arange(n_rows - len(self.pseudo.rows), n_rows)]
        if objective.problem.lifetimes.position is not None:
            samples = with_positions(samples)
        if objective.separation is not None:
            is_counted = ~objective.separation.rows
            row_in_objective = np.cumsum(is_counted) - 1
            samples = samples.take(is_counted[rows])
            rows = row_in_objective[rows[is_counted[rows]]]
        if not np.array_equal(rows, np.arange(len(objective.lifetimes))):
            objective = objective.on_rows(rows, objective.lifetimes.weight[rows])
        return objective, samples

    def __call__(
        self, samples: Lifetimes, rows: Array | None = None, tolerance: float = PARAMETER_TOLERANCE
    ) -> Refits:
        """Fit each sample of a batch.

        `samples` has a leading batch axis on its times, its weights or both. Its lifetimes have
        the covariates of these `rows` of the problem, by default one of each.
        """
        if rows is None:
            rows = np.arange(len(samples))
        objective, samples = self._aligned(samples, rows)
        has_events = np.asarray((samples.event & (samples.weight > 0)).any(1))
        n_samples = len(has_events)
        n_starts = len(self.starts)
        ends = replace(objective, lifetimes=samples).maximise(
            np.tile(self.starts, (n_samples, 1)),
            tolerance=objective.tolerance(tolerance),
            max_steps=_MAX_STEPS,
            samples=np.repeat(np.arange(n_samples), n_starts),
        )
        wall = is_degenerate(objective.coordinates, ends)
        # A sample's best run has converged, then is not at a wall, and then is the highest.
        criteria = (ends.value, ~wall, ends.converged)
        order = np.lexsort([criterion.reshape(n_samples, n_starts) for criterion in criteria])
        best = np.arange(n_samples) * n_starts + order[:, -1]
        return Refits(
            theta=objective.to_theta(ends.x[best]),
            converged=ends.converged[best] & has_events,
            degenerate=wall[best],
        )
