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
    """From the spline's height, and its slope in log time."""
    if scale == HAZARD:
        return Law(log_cumhazard=height, log_hazard=lambda: height + np.log(slope()))
    if scale == ODDS:
        return Law(logit=height, log_hazard=lambda: np.log(slope()) - softplus(-height))
    return ProbitLaw(height, lambda: np.log(slope()) + height**2 * -0.5 - LOG_SQRT_2PI)


@dataclass(frozen=True)
class Spline:
    """`wanted` is the number of inner knots, or their times. `knots` are log times with the two
    boundary knots, once they have been placed."""

    scale: str
    wanted: int | tuple[float, ...]
    knots: tuple[float, ...] = ()
    # A sentence, if ties moved them.
    note: str = ""

    @property
    def names(self) -> list[str]:
        inner = self.wanted if isinstance(self.wanted, int) else len(self.wanted)
        return [f"gamma{j}" for j in range(len(self.knots) or inner + 2)]

    def basis(self, z: Array, order: int = 0) -> list[Array]:
        """A derivative of each of flexsurv's basis functions, at log times z."""
        low, *inner, high = self.knots
        z = np.asarray(z, float)
        # Beyond the last knot the cubes cancel, so the line is continued from there instead.
        inside = np.minimum(z, high)
        reach = [np.maximum(inside - knot, 0.0) for knot in (low, *inner)]
        if order == 0:
            powers = [r * r * (r + 3 * (z - inside)) for r in reach]
        elif order == 1:
            powers = [3 * r * r for r in reach]
        else:
            powers = [6.0 * (r if order == 2 else r > 0) * (z < high) for r in reach]
        second_derivatives = [
            power - (high - knot) / (high - low) * powers[0]
            for knot, power in zip(inner, powers[1:], strict=True)
        ]
        return [
            np.full(z.shape, 1.0 * (order == 0)),
            np.full(z.shape, 1.0 * (order == 1)) if order else z,
            *second_derivatives,
        ]

    def _sum(self, z: Value, gammas: tuple[Value, ...], order: int) -> Value:
        at, weights = value_of(z), [value_of(gamma) for gamma in gammas]

        def total(functions: list[Array]) -> Array:
            return (
                sum(w * f for w, f in zip(weights[1:], functions[1:], strict=True))
                + weights[0] * functions[0]
            )

        functions = self.basis(at, order)

        def partials() -> Partials:
            if not isinstance(z, Variable):
                return (0.0, *functions), ()
            slopes = self.basis(at, order + 1)
            mixed = [(0, j, slope) for j, slope in enumerate(slopes, 1)]
            return (total(slopes), *functions), [(0, 0, total(self.basis(at, order + 2))), *mixed]

        return combine((z, *gammas), total(functions), partials)

    def __call__(self, log_t: Value, log_scale: Value, *gammas: Value) -> Law:
        return spline_law(
            self.scale, self._sum(log_t, gammas, 0), lambda: self._sum(log_t, gammas, 1)
        )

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
        slopes, second_derivatives = (
            np.column_stack(self.basis(self.grid, order)) for order in (1, 2)
        )
        middles = slopes[:-1] + second_derivatives[:-1] * np.diff(self.grid)[:, None] / 2
        return np.vstack([slopes, middles]) * (self.knots[-1] - self.knots[0])
