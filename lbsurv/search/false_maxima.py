"""Unmasking false maxima, where the score is 0 whichever way the likelihood slopes.

That is so on the log scale of a term that has vanished, and for a wall that has become so steep
that no observed time lies on its slope.
"""

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.objective import Objective
from lbsurv.search.starts import sharpness_sign

_FAINT = 1e-3
# A change in log-likelihood that is more than the error of a finished climb.
_FELT = 2e-6
_DEPTHS = np.array([60.0, 40.0, 28.0, 20.0, 16.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0])


def _lines(coordinates: Coordinates, point: Array, index: int, faint: Array) -> Array:
    """(lines, steps, k): the term grows back along each, with its own power or growth set anew."""
    others = [i for i in coordinates.indices(Role.LEVEL) if i != index]
    top = point[others].max() if others and coordinates.axes[index].role is Role.LEVEL else 0.0
    loose = [i for i in coordinates.indices(Role.POWER, Role.GROWTH) if faint[i] and i != index]
    lines = np.tile(point, (3 if loose else 1, len(_DEPTHS), 1))
    lines[:, :, index] = top - _DEPTHS
    for i in loose:
        sharpness = coordinates.anchor.log_shape + np.array([[-2.0], [-0.7], [0.7]])
        lines[:, :, i] = sharpness_sign(coordinates, i) * sharpness
    return np.clip(lines, coordinates.lower, coordinates.upper)


def _returned_term(objective: Objective, candidate: Points) -> Array | None:
    """A higher point nearby, if a vanished term gains by returning in every gentle form.

    One form that loses makes this a maximum. A steep form always gains, by building a wall.
    """
    coordinates, point = objective.coordinates, candidate.x[0]
    faint = np.abs(np.diag(candidate.hessian[0])) < _FAINT
    for i in np.flatnonzero(faint & [axis.fades for axis in coordinates.axes]).tolist():
        lines = _lines(coordinates, point, i, faint)
        candidates = lines.reshape(-1, len(point))
        gains = objective.value(candidates).reshape(len(lines), -1) - candidate.value[0]
        gains = np.where(lines[:, :, i] > point[i], gains, 0.0)
        felt = np.abs(gains) > _FELT
        first = np.take_along_axis(gains, np.argmax(felt, 1)[:, None], 1)[:, 0]
        if felt.any() and (first[felt.any(1)] > 0).all():
            return candidates[np.argmax(gains)]
    return None


def _completed_wall(objective: Objective, candidate: Points) -> Array | None:
    """The candidate with a large term made as steep as the box allows, if that loses nothing."""
    coordinates, point = objective.coordinates, candidate.x[0]
    for i, level in coordinates.steepened:
        side = coordinates.axes[i].sharp_side
        edge = coordinates.upper[i] if side > 0 else coordinates.lower[i]
        if (
            side
            and point[level] > 0
            and abs(candidate.hessian[0, i, i]) < _FAINT
            and np.isfinite(edge)
        ):
            wall = point.copy()
            # The level grows with the steepness, which keeps the wall where it is.
            wall[i], wall[level] = edge, point[level] * np.exp(min(abs(edge - point[i]), 20))
            if objective.value(wall[None])[0] > candidate.value[0] - _FELT:
                return wall
    return None


def escape_false_maximum(objective: Objective, candidate: Points) -> Array | None:
    """A point to climb on from, if the candidate is no true maximum."""
    point = _returned_term(objective, candidate)
    return _completed_wall(objective, candidate) if point is None else point
