"""Royston and Parmar's law: a transform of survival is a natural cubic spline in log time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.families.law import Law, ProbitLaw
from lbsurv.families.wrappers import HAZARD, ODDS
from lbsurv.numerics.autodiff import Array, Partials, Value, Variable, combine, value_of
from lbsurv.numerics.logspace import LOG_SQRT_2PI, softplus

# The slope is bounded from below on this many pieces of each span between knots.
_PIECES = 16


def spline_law(scale: str, height: Value, slope: Callable[[], Value]) -> Law:
    """Return the law whose log cumulative hazard, log odds or probit is the spline's `height`.

    `slope` returns the spline's derivative by log time, and is called only for the density.
    """
    if scale == HAZARD:
        return Law(log_cumhazard=height, log_hazard=lambda: height + np.log(slope()))
    if scale == ODDS:
        return Law(logit=height, log_hazard=lambda: np.log(slope()) - softplus(-height))
    return ProbitLaw(height, lambda: np.log(slope()) + height**2 * -0.5 - LOG_SQRT_2PI)


@dataclass(frozen=True)
class Spline:
    """A natural (restricted) cubic spline in log time, which serves as a family's formula."""

    scale: str
    # The number of inner knots that was asked for, or their times.
    wanted: int | tuple[float, ...]
    # Log times, with the two boundary knots. It is empty until the knots have been placed.
    knots: tuple[float, ...] = ()
    # A sentence for the user, if tied times moved the knots.
    note: str = ""

    @property
    def names(self) -> list[str]:
        """The names of the coefficients, of which there are as many as knots."""
        if self.knots:
            count = len(self.knots)
        elif isinstance(self.wanted, int):
            count = self.wanted + 2
        else:
            count = len(self.wanted) + 2
        return [f"gamma{j}" for j in range(count)]

    def basis(self, z: Array, order: int = 0) -> list[Array]:
        """Return the derivative of this order of each basis function, at the log times z.

        The basis is flexsurv's: 1, z, and a sum of truncated cubes for each inner knot.
        """
        low, *inner, high = self.knots
        z = np.asarray(z, float)
        # Beyond the last knot the cubes cancel, so the line is continued from there instead.
        inside = np.minimum(z, high)
        distances = [np.maximum(inside - knot, 0.0) for knot in (low, *inner)]
        if order == 0:
            constant, linear = np.full(z.shape, 1.0), z
            cubes = [d * d * (d + 3 * (z - inside)) for d in distances]
        elif order == 1:
            constant, linear = np.full(z.shape, 0.0), np.full(z.shape, 1.0)
            cubes = [3 * d * d for d in distances]
        else:
            constant, linear = np.full(z.shape, 0.0), np.full(z.shape, 0.0)
            if order == 2:
                cubes = [6.0 * d * (z < high) for d in distances]
            else:
                cubes = [6.0 * (d > 0) * (z < high) for d in distances]
        nonlinear = [
            cube - (high - knot) / (high - low) * cubes[0]
            for knot, cube in zip(inner, cubes[1:], strict=True)
        ]
        return [constant, linear, *nonlinear]

    def _evaluate(self, z: Value, gammas: tuple[Value, ...], order: int) -> Value:
        """Return the spline's derivative of this order, differentiable by z and the gammas."""
        log_times = value_of(z)
        weights = [value_of(gamma) for gamma in gammas]

        def weighted_sum(functions: list[Array]) -> Array:
            terms = (w * f for w, f in zip(weights[1:], functions[1:], strict=True))
            return sum(terms) + weights[0] * functions[0]

        functions = self.basis(log_times, order)

        def partials() -> Partials:
            if not isinstance(z, Variable):
                return (0.0, *functions), ()
            slopes = self.basis(log_times, order + 1)
            by_z = weighted_sum(slopes)
            twice_by_z = weighted_sum(self.basis(log_times, order + 2))
            by_z_and_gamma = [(0, j, slope) for j, slope in enumerate(slopes, 1)]
            return (by_z, *functions), [(0, 0, twice_by_z), *by_z_and_gamma]

        return combine((z, *gammas), weighted_sum(functions), partials)

    def __call__(self, log_t: Value, log_scale: Value, *gammas: Value) -> Law:
        """Return the law at log t. The scale only carries the location, so it is not used here."""
        height = self._evaluate(log_t, gammas, 0)
        return spline_law(self.scale, height, lambda: self._evaluate(log_t, gammas, 1))

    @cached_property
    def grid(self) -> Array:
        """Log times that cut each span between knots into equal pieces."""
        places = np.linspace(0, len(self.knots) - 1, _PIECES * (len(self.knots) - 1) + 1)
        return np.interp(places, np.arange(len(self.knots)), self.knots)

    @cached_property
    def slope_bounds(self) -> Array:
        """A matrix whose product with the gammas is positive only if the spline rises everywhere.

        The slope is a quadratic on each piece, and never below the least of its three Bernstein
        coefficients there. They are given in units of the span of the knots.
        """
        slopes = np.column_stack(self.basis(self.grid, 1))
        second_derivatives = np.column_stack(self.basis(self.grid, 2))
        middles = slopes[:-1] + second_derivatives[:-1] * np.diff(self.grid)[:, None] / 2
        return np.vstack([slopes, middles]) * (self.knots[-1] - self.knots[0])
