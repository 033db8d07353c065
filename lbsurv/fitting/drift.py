"""Whether a boundary fit's slopes hang on where the search's box ends."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lbsurv import policy
from lbsurv.design.covariates import INTERCEPT
from lbsurv.families.parameters import LOG
from lbsurv.fitting.estimate import BOUNDARY, Boundary, Mode
from lbsurv.numerics.autodiff import Array
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.objective import Objective

# The boundaries are moved out by this factor, on the log scale.
_FURTHER = float(np.log(1000.0))
# A rough maximum is enough to show a drift.
_STEPS = 40
_TOLERANCE = 1e-3


class Drift(NamedTuple):
    """A `slope` goes from `before` to `after` when a `shape` is let go on to `further`."""

    slope: str
    before: float
    after: float
    shape: str
    further: float


def _wider_bounds(
    objective: Objective, boundaries: list[Boundary]
) -> dict[str, tuple[float, float]]:
    """Return wider bounds for the positive shapes at an end of the default box, or beyond it."""
    problem = objective.problem
    coordinates = objective.coordinates
    bounds = {}
    for boundary in boundaries:
        if boundary.kind not in ("upper", "lower") or boundary.key in objective.bases:
            continue
        if problem.family.shapes[boundary.key].link != LOG:
            continue
        axis = coordinates.axes[coordinates.slices[boundary.key].start]
        default = coordinates.default_axis(boundary.key)
        if boundary.kind == "upper" and axis.upper >= default.upper:
            bounds[boundary.names[0]] = (axis.lower, axis.upper + _FURTHER)
        elif boundary.kind == "lower" and axis.lower <= default.lower:
            bounds[boundary.names[0]] = (axis.lower - _FURTHER, axis.upper)
    return bounds


@np.errstate(all="ignore")
def slope_drift(
    maximum: LocalMaximum, mode: Mode, boundaries: list[Boundary], cov_factor: Array
) -> Drift | None:
    """Refit in a wider box, and return the drift of the slope that moves most, if it is notable.

    `cov_factor` factors the covariance of theta, so that moves are measured in standard errors.
    """
    objective = maximum.objective
    problem = objective.problem
    slopes = [
        place
        for (key, column), place in problem.places.items()
        if key == problem.main_key and column != INTERCEPT
        if problem.names[place] not in (*mode.at_boundary, *problem.bounds, *problem.priors)
    ]
    if mode.status != BOUNDARY or not slopes:
        return None
    bounds = _wider_bounds(objective, boundaries)
    if not bounds:
        return None
    wider = replace(objective, problem=replace(problem, bounds={**problem.bounds, **bounds}))
    refit = wider.maximise(
        maximum.point.x, maximum.vanished[None], wider.tolerance(_TOLERANCE), _STEPS
    )
    theta = wider.to_theta(refit.x)[0]
    errors = np.linalg.norm(cov_factor[slopes], axis=1) * np.sqrt(problem.weight_per_unit)
    moves = np.abs(theta - mode.theta)[slopes] / errors
    if not moves.max() > policy.NOTABLE_DRIFT:
        return None
    slope = slopes[int(moves.argmax())]
    shapes = [problem.names.index(name) for name in bounds]
    shape = shapes[int(np.abs(theta - mode.theta)[shapes].argmax())]
    return Drift(
        problem.names[slope],
        float(mode.theta[slope]),
        float(theta[slope]),
        problem.names[shape],
        float(np.exp(theta[shape])),
    )
