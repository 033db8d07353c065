"""One run of an optimiser of statsmodels', such as BFGS, on the search's objective.

Those optimisers know no bounds, so the box of the search is stretched over the whole line.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.base.model import LikelihoodModel

from lbsurv.errors import InputError
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Objective

METHODS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
# These stop at a relative change that is too coarse for a log-likelihood, unless told otherwise.
_TOLERANCES: dict[str, dict[str, float]] = {"powell": {"ftol": 1e-10}, "lbfgs": {"factr": 10.0}}
# A start on a side of the box is moved this far inside, in units of the bend, or it could not move.
_INSIDE = 0.01
# Stands for an undefined or infinitely bad value, which some line searches cannot handle.
_WORST = -1e100


@dataclass(frozen=True)
class SoftBox:
    """A smooth map from the line into (lower, upper), which is the identity far from both ends."""

    lower: Array
    upper: Array

    @property
    def _bend(self) -> Array:
        """The length over which the map levels off at an end."""
        return np.minimum((self.upper - self.lower) / 10, 0.5)

    def inside(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the point in the box, and its first two derivatives by u."""
        below = (self.lower - u) / self._bend
        above = (u - self.upper) / self._bend
        x = u + self._bend * (np.logaddexp(0, below) - np.logaddexp(0, above))
        slope = special.expit(-below) - special.expit(above)
        curvatures = [special.expit(z) * special.expit(-z) for z in (below, above)]
        second = (curvatures[0] - curvatures[1]) / self._bend
        return np.clip(x, self.lower, self.upper), slope, second

    def on_line(self, x: Array) -> Array:
        """Return the u that gives this point, or one just inside if it is on a side or beyond."""
        margin = _INSIDE * self._bend
        x = np.clip(x, self.lower + margin, self.upper - margin)
        from_lower = np.log(-np.expm1((self.lower - x) / self._bend))
        from_upper = np.log(-np.expm1((x - self.upper) / self._bend))
        return x + self._bend * (from_lower - from_upper)


class _Unbounded(LikelihoodModel):
    """The objective as a function of its free coordinates, each of which may take any value."""

    def __init__(self, objective: Objective, start: Array) -> None:
        # statsmodels reads only the number of rows, by which it divides the log-likelihood.
        super().__init__(np.zeros(max(int(objective.lifetimes.event.sum()), 2)))
        coordinates = objective.coordinates
        self._objective = objective
        self._start = np.clip(start, coordinates.lower, coordinates.upper)
        # A term that starts at exactly 0 has no slope, and stays there.
        self._free = (coordinates.lower < coordinates.upper) & (start > LOG_ZERO / 2)
        self._box = SoftBox(coordinates.lower[self._free], coordinates.upper[self._free])
        self.start_params = self._box.on_line(start[self._free])

    def point(self, u: Array) -> Array:
        """Return the point (1, k) in the search's coordinates."""
        x = self._start.copy()
        x[self._free] = self._box.inside(np.ravel(u))[0]
        return x[None]

    def loglike(self, params: Array) -> float:
        value = float(self._objective.value(self.point(params))[0])
        return value if value > _WORST else _WORST

    def _derivatives(self, u: Array) -> tuple[Array, Array]:
        _, (gradient,), (hessian,) = self._objective.derivatives(self.point(u))
        _, slope, second = self._box.inside(np.ravel(u))
        gradient = gradient[self._free]
        hessian = hessian[np.ix_(self._free, self._free)] * np.outer(slope, slope)
        return np.nan_to_num(gradient * slope), np.nan_to_num(hessian + np.diag(gradient * second))

    def score(self, params: Array) -> Array:
        return self._derivatives(params)[0]

    def hessian(self, params: Array) -> Array:
        return self._derivatives(params)[1]


@np.errstate(all="ignore")
def run_optimiser(
    objective: Objective,
    start: Array,
    method: str,
    options: Mapping[str, Any],
    on_step: Callable[[Array], None],
) -> tuple[Array, dict[str, Any]]:
    """Return the point (1, k) at which the optimiser stops, and statsmodels' `mle_retvals`.

    `options` are those of statsmodels' `fit`, and `on_step` is given the point after each step.
    """
    model = _Unbounded(objective, start)
    if model.loglike(model.start_params) <= _WORST:
        raise InputError(
            "The likelihood is 0 or undefined at start_params. Start nearer to the data, as from "
            "the result's params."
        )
    if not len(model.start_params):
        return model.point(model.start_params), {"converged": True}
    sound_points = [model.point(model.start_params)]

    def record(u: Array, *_: Any) -> None:
        on_step(model.point(u))
        if model.loglike(u) > _WORST:
            sound_points[:] = [model.point(u)]

    options = {**_TOLERANCES.get(method, {}), **options}
    try:
        ended = model.fit(
            method=method, callback=record, skip_hessian=True, warn_convergence=False, **options
        )
    except np.linalg.LinAlgError:  # statsmodels' Newton method has met a singular Hessian.
        return sound_points[0], {"converged": False}
    if model.loglike(ended.params) <= _WORST:
        return sound_points[0], ended.mle_retvals | {"converged": False}
    return model.point(ended.params), ended.mle_retvals
