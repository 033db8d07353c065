"""Detects false maxima, where the score is 0 whichever way the likelihood slopes.

That is so on the log scale of a term that has vanished, and for a wall that has become so steep
that no observed time lies on its slope.
"""

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.objective import Objective
from lbsurv.search.starts import sharpness_sign

# A coordinate with less curvature than this hardly acts on the likelihood.
_FLAT_CURVATURE = 1e-3
# A change in log-likelihood that is more than the error of a finished run.
_REAL_CHANGE = 2e-6
# How far a returning term lies below the largest other one, on the log scale, step by step.
_DEPTHS = np.array([60.0, 40.0, 28.0, 20.0, 16.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0])
# The powers or growths with which it returns, as logs of multiples of the Weibull shape.
_GENTLE_SHARPNESS = np.array([-2.0, -0.7, 0.7])


def _return_paths(coordinates: Coordinates, point: Array, index: int, is_flat: Array) -> Array:
    """Return paths (paths, steps, k) along which the vanished term at `index` grows back.

    Each path has another value for the powers and growths in which the likelihood `is_flat`.
    """
    other_levels = [i for i in coordinates.indices(Role.LEVEL) if i != index]
    largest_level = 0.0
    if other_levels and coordinates.axes[index].role is Role.LEVEL:
        largest_level = point[other_levels].max()
    unidentified = [
        i for i in coordinates.indices(Role.POWER, Role.GROWTH) if is_flat[i] and i != index
    ]
    n_paths = len(_GENTLE_SHARPNESS) if unidentified else 1
    paths = np.tile(point, (n_paths, len(_DEPTHS), 1))
    paths[:, :, index] = largest_level - _DEPTHS
    for i in unidentified:
        sharpness = coordinates.anchor.log_shape + _GENTLE_SHARPNESS[:, None]
        paths[:, :, i] = sharpness_sign(coordinates, i) * sharpness
    return np.clip(paths, coordinates.lower, coordinates.upper)


def _with_returned_term(objective: Objective, candidate: Points) -> Array | None:
    """Return a higher point nearby, if a vanished term gains by returning in every gentle form.

    One form that loses makes this a maximum. A steep form always gains, by building a wall.
    """
    coordinates = objective.coordinates
    point = candidate.x[0]
    is_flat = np.abs(np.diag(candidate.hessian[0])) < _FLAT_CURVATURE
    has_vanished = is_flat & [axis.can_vanish for axis in coordinates.axes]
    for i in np.flatnonzero(has_vanished).tolist():
        paths = _return_paths(coordinates, point, i, is_flat)
        trials = paths.reshape(-1, len(point))
        gains = objective.value(trials).reshape(len(paths), -1) - candidate.value[0]
        gains = np.where(paths[:, :, i] > point[i], gains, 0.0)
        is_real = np.abs(gains) > _REAL_CHANGE
        first_real_gain = np.take_along_axis(gains, np.argmax(is_real, 1)[:, None], 1)[:, 0]
        if is_real.any() and (first_real_gain[is_real.any(1)] > 0).all():
            return trials[np.argmax(gains)]
    return None


def _with_completed_wall(objective: Objective, candidate: Points) -> Array | None:
    """Return the point with a large term as steep as the box allows, if that loses nothing."""
    coordinates = objective.coordinates
    point = candidate.x[0]
    for i, level in coordinates.steepness_and_level:
        side = coordinates.axes[i].sharp_side
        edge = coordinates.upper[i] if side > 0 else coordinates.lower[i]
        is_flat = abs(candidate.hessian[0, i, i]) < _FLAT_CURVATURE
        if side and point[level] > 0 and is_flat and np.isfinite(edge):
            wall = point.copy()
            wall[i] = edge
            # The level grows with the steepness, which keeps the wall where it is.
            wall[level] = point[level] * np.exp(min(abs(edge - point[i]), 20))
            if objective.value(wall[None])[0] > candidate.value[0] - _REAL_CHANGE:
                return wall
    return None


def escape_false_maximum(objective: Objective, candidate: Points) -> Array | None:
    """Return a start (k,) for a further run if the one candidate is no true maximum, else None."""
    point = _with_returned_term(objective, candidate)
    if point is None:
        return _with_completed_wall(objective, candidate)
    return point
