"""Keeps a spline's hazard positive at all times, not only at those of the events.

That needs a spline that rises, a constraint which is imposed by the quadratic penalty method.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array

# The penalty starts where the slope, in units of the span of the knots, falls below this.
_LEAST_SLOPE = 1e-3
# The penalty's weight for each event. A slope then falls short by far less than the margin above.
_STIFFNESS = 1e4
# Up to this many distinct rows are all kept. Of more, the extremes in random directions are.
_MOST_DISTINCT_ROWS = 40
_RANDOM_DIRECTIONS = 200


def extreme_rows(table: Array) -> Array:
    """Return the indices of rows whose convex hull holds all the others, or nearly so if there are
    many columns."""
    distinct, first_rows = np.unique(table, axis=0, return_index=True)
    if len(first_rows) <= _MOST_DISTINCT_ROWS:
        return first_rows
    n_columns = table.shape[1]
    random_directions = np.random.default_rng(0).normal(size=(n_columns, _RANDOM_DIRECTIONS))
    directions = np.hstack([np.eye(n_columns), random_directions])
    spread = distinct.std(0)
    projections = distinct / np.where(spread > 0, spread, 1.0) @ directions
    return first_rows[np.unique([projections.argmin(0), projections.argmax(0)])]


@dataclass(frozen=True)
class RisingPenalty:
    """A convex penalty on the coefficients v of the bases, exactly 0 wherever the spline rises.

    The spline's slope is never below the least entry of `bounds` @ v.
    """

    bounds: Array
    stiffness: float

    @classmethod
    def of(cls, problem: Problem, transform: Array) -> Self:
        """Return the penalty for a spline problem. `transform` takes v to theta."""
        spline = problem.family.spline
        assert spline is not None
        matrices = problem.covariates.matrices
        # The first coefficient is the spline's constant, which has no bearing on its slope.
        slope_keys = spline.names[1:]
        designs = [matrices[key] for key in slope_keys if key in matrices]
        rows = extreme_rows(np.hstack(designs)) if designs else np.zeros(1, int)
        bounds = np.zeros((len(rows), len(spline.slope_bounds), len(problem.names)))
        for j, key in enumerate(slope_keys, start=1):
            design = matrices[key][rows] if key in matrices else np.ones((len(rows), 1))
            bounds[:, :, problem.slices[key]] = design[:, None] * spline.slope_bounds[:, [j]]
        n_events = problem.lifetimes.weight @ problem.lifetimes.event
        return cls(
            bounds=bounds.reshape(-1, len(problem.names)) @ transform,
            stiffness=_STIFFNESS * float(n_events),
        )

    def _shortfall(self, linear: Array) -> Array:
        """Return (batch, bounds): how far each bound lies below the least slope allowed."""
        return np.maximum(_LEAST_SLOPE - linear @ self.bounds.T, 0.0)

    def value(self, linear: Array) -> Array:
        return self.stiffness / 2 * (self._shortfall(linear) ** 2).sum(1)

    def derivatives(self, linear: Array) -> tuple[Array, Array, Array] | None:
        """Return the values, gradients and Hessians, or None if the penalty is 0 at every point."""
        shortfall = self._shortfall(linear)
        is_active = (shortfall > 0).any(0)
        if not is_active.any():
            return None
        bounds = self.bounds[is_active]
        shortfall = shortfall[:, is_active]
        gradient = -self.stiffness * shortfall @ bounds
        hessian = self.stiffness * ((bounds.T * (shortfall > 0)[:, None, :]) @ bounds)
        return self.value(linear), gradient, hessian
