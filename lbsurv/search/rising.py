"""Keeping a spline's hazard positive at all times, not only at those of the events."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array

# The penalty starts where the slope, in units of the span of the knots, falls below this.
_LEAST_SLOPE = 1e-3
# For each event. A slope then falls short by far less than the margin above.
_STIFFNESS = 1e4
_MOST_PATTERNS, _DIRECTIONS = 40, 200


def extreme_rows(table: Array) -> Array:
    """Rows among whose mixtures all the others lie, or nearly so if there are many columns."""
    distinct, first = np.unique(table, axis=0, return_index=True)
    if len(first) <= _MOST_PATTERNS:
        return first
    size = table.shape[1]
    directions = np.hstack(
        [np.eye(size), np.random.default_rng(0).normal(size=(size, _DIRECTIONS))]
    )
    spread = distinct.std(0)
    heights = distinct / np.where(spread > 0, spread, 1.0) @ directions
    return first[np.unique([heights.argmin(0), heights.argmax(0)])]


@dataclass(frozen=True)
class RisingPenalty:
    """A concave penalty, exactly 0 wherever the spline rises. `bounds` @ v bounds its slope."""

    bounds: Array
    stiffness: float

    @classmethod
    def of(cls, problem: Problem, transform: Array) -> Self:
        """`transform` takes the coefficients v to theta."""
        spline, matrices = problem.family.spline, problem.covariates.matrices
        assert spline is not None
        varying = [matrices[key] for key in spline.names[1:] if key in matrices]
        rows = extreme_rows(np.hstack(varying)) if varying else np.zeros(1, int)
        bounds = np.zeros((len(rows), len(spline.slope_bounds), len(problem.names)))
        for j, key in enumerate(spline.names[1:], 1):
            design = matrices[key][rows] if key in matrices else np.ones((len(rows), 1))
            bounds[:, :, problem.slices[key]] = design[:, None] * spline.slope_bounds[:, [j]]
        events = problem.lifetimes.weight @ problem.lifetimes.event
        return cls(bounds.reshape(-1, len(problem.names)) @ transform, _STIFFNESS * float(events))

    def _shortfall(self, linear: Array) -> Array:
        return np.maximum(_LEAST_SLOPE - linear @ self.bounds.T, 0.0)

    def value(self, linear: Array) -> Array:
        return self.stiffness / 2 * (self._shortfall(linear) ** 2).sum(1)

    def derivatives(self, linear: Array) -> tuple[Array, Array, Array] | None:
        """None where it has no effect."""
        shortfall = self._shortfall(linear)
        if not (used := (shortfall > 0).any(0)).any():
            return None
        bounds, shortfall = self.bounds[used], shortfall[:, used]
        hessian = (bounds.T * (shortfall > 0)[:, None, :]) @ bounds
        return self.value(linear), -self.stiffness * shortfall @ bounds, self.stiffness * hessian
