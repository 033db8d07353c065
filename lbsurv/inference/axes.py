"""The axes of a fit's confidence region, which is where the deviance is below z^2.

Each axis moves one coordinate to the region's edge, with the looser coordinates held and the others
refitted. If the likelihood is quadratic, these are the columns of a Cholesky factor of the
covariance. Otherwise they follow ridges, and stop at boundaries.
"""

from typing import NamedTuple

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.inference.contour import Contour
from lbsurv.inference.covariance import Covariance
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.local_maximum import is_flat
from lbsurv.search.objective import Objective
from lbsurv.search.starts import with_terms_restored

# A vanished term sets out from this far below the others, on the log scale.
_FAINT = 15.0
# For that purpose, the other terms count as no smaller than this.
_LEAST_LOG_TERM = -3.0
# A coordinate this close to its boundary is on it.
_AT_BOUNDARY = 1e-7
# An axis that ends short of this share of z is open.
_OPEN = 0.9


class Axes(NamedTuple):
    """The axes of a confidence region.

    `ends` is (axes, 2, k), in theta. Under robust errors each axis has a z of its own, of which
    `level` is the median, and the axes have a `correlation`.
    """

    ends: Array
    level: float
    correlation: Array | None
    # Whether each axis ends before it reaches its level.
    is_open: Array
    # Whether it moves a coefficient of the main formula.
    is_main: Array
    # Whether it moves the effect of a covariate, in any formula.
    is_slope: Array


def faint_log_terms(coordinates: Coordinates, x: Array) -> Array:
    """Return (k,) the values from which terms that have vanished at x can grow again."""
    return np.maximum(with_terms_restored(coordinates, x), _LEAST_LOG_TERM) - _FAINT


def _main_slice(objective: Objective) -> slice:
    return objective.coordinates.slices[objective.problem.main_key]


def _order(objective: Objective, maximum: Points) -> tuple[Array, Array]:
    """Return the unfixed coordinates in the order of their axes, and which are at a boundary.

    Those at a boundary come first, then the shapes from the loosest, and last the main formula's.
    """
    coordinates = objective.coordinates
    x = maximum.x[0]
    information = -maximum.hessian[0]
    at_boundary = (x - coordinates.lower < _AT_BOUNDARY) | (coordinates.upper - x < _AT_BOUNDARY)
    at_boundary |= x <= LOG_ZERO / 2
    inside = np.ix_(~at_boundary, ~at_boundary)
    values, vectors = np.linalg.eigh(information[inside])
    variance = np.ones(len(x))
    variance[~at_boundary] = vectors**2 @ (1 / np.maximum(values, 1e-12))
    is_main = np.zeros(len(x), bool)
    is_main[_main_slice(objective)] = True
    # Rounding keeps the order from hanging on the last digits.
    looseness = np.where(is_main, np.arange(len(x)), np.log(variance).round(2))
    # A threshold is firm, but all else follows it, so it must lead.
    looseness[coordinates.indices(Role.THRESHOLD)] = np.inf
    order = np.lexsort((-looseness, is_main, ~at_boundary))
    order = order[(coordinates.lower < coordinates.upper)[order]]
    return order, at_boundary[order]


def _conjugate_directions(information: Array) -> tuple[Array, Array]:
    """Return conjugate directions, by Gram-Schmidt, and the information along each.

    Row i moves coordinate i by 1 and refits the later ones.
    """
    directions = np.eye(len(information))
    curvature = np.zeros(len(information))
    for i in reversed(range(len(information))):
        is_curved = curvature > 0
        later = directions[is_curved]
        directions[i] -= (later @ information[i] / curvature[is_curved]) @ later
        curvature[i] = directions[i] @ information @ directions[i]
        curvature[is_flat(curvature)] = 0.0
    return directions, curvature


def _sandwich_along(covariance: Covariance, objective: Objective, x: Array, axes: Array) -> Array:
    """Return the sandwich covariance along axes whose model-based variance is 1.

    An axis of length 0 gets the median variance of the others.
    """
    jacobian = objective.transform @ objective.coordinates.map.with_derivatives(x[None])[1][0]
    steps = jacobian @ axes.T
    size = np.maximum(np.abs(steps).max(1, keepdims=True), 1e-300)
    whitened = np.linalg.lstsq(steps / size, covariance.cov_factor / size)[0]
    sandwich = whitened @ whitened.T
    has_length = axes.any(1)
    typical_variance = np.median(np.diag(sandwich)[has_length]) if has_length.any() else 1.0
    return sandwich + np.diag(np.where(has_length, 0.0, typical_variance))


def _walked_ends(
    contour: Contour, x: Array, order: Array, axes: Array, levels: Array, strides: Array
) -> Array:
    """Return the ends (axes, 2, coordinates) of curved axes, which are places in the `order`."""
    axis_of_walk = np.repeat(axes, 2)
    sides = np.tile([-1.0, 1.0], len(axes))
    drivers = order[axis_of_walk]
    rank = np.full(len(x), -1)
    rank[order] = np.arange(len(order))
    held = rank <= axis_of_walk[:, None]

    points = np.tile(x, (len(axis_of_walk), 1))
    from_zero = np.flatnonzero((x[drivers] <= LOG_ZERO / 2) & (sides > 0))
    faint = faint_log_terms(contour.objective.coordinates, x)
    points[from_zero, drivers[from_zero]] = faint[drivers[from_zero]]
    if len(axes):
        points = contour.reached(
            points, drivers, sides, held, np.repeat(levels, 2), np.repeat(strides, 2)
        )
    return points.reshape(-1, 2, len(x))


@np.errstate(all="ignore")
def axes_of(covariance: Covariance, level: float, only_unknown: bool) -> Axes:
    """Return the axes of the region in which the root deviance is below `level`.

    With `only_unknown`, return just those that the covariance leaves out, because they are at a
    boundary or flat.
    """
    fit = covariance.fit
    objective = fit.objective
    maximum = objective.maximise(objective.from_theta(fit.theta[None]), max_steps=0)
    x = maximum.x[0]
    order, at_boundary = _order(objective, maximum)
    directions, curvature = _conjugate_directions(-maximum.hessian[0][np.ix_(order, order)])
    errors = 1 / np.sqrt(curvature * objective.value_scale)
    steps = np.nan_to_num(errors, posinf=0.0)[:, None] * directions @ np.eye(len(x))[order]

    levels = np.full(len(order), level)
    correlation = None
    if fit.has_robust_errors and len(order):
        sandwich = _sandwich_along(covariance, objective, x, steps)
        scale = np.sqrt(np.maximum(np.diag(sandwich), 1e-12 * np.diag(sandwich).max()))
        levels = level * scale
        correlation = sandwich / np.outer(scale, scale)
        level = float(np.median(levels))

    if only_unknown:
        chosen = np.flatnonzero(at_boundary | (curvature == 0))
        correlation = None
    else:
        chosen = np.arange(len(order))
    levels = levels[chosen]

    contour = Contour(objective, maximum.value[0])
    ends, is_curved = contour.straight_ends(x, levels[:, None] * steps[chosen], levels)
    strides = np.minimum(levels * errors[chosen], 1.0)[is_curved]
    ends[is_curved] = _walked_ends(contour, x, order, chosen[is_curved], levels[is_curved], strides)
    root_deviances = contour.root_deviance(ends[is_curved].reshape(-1, len(x))).reshape(-1, 2)
    is_open = is_curved.copy()
    is_open[is_curved] = root_deviances.min(1) < _OPEN * levels[is_curved]

    intercepts = [objective.coordinates.level_index(key) for key in objective.coordinates.slices]
    return Axes(
        ends=objective.to_theta(ends.reshape(-1, len(x))).reshape(-1, 2, len(fit.theta)),
        level=level,
        correlation=correlation,
        is_open=is_open,
        is_main=np.isin(order[chosen], np.arange(len(x))[_main_slice(objective)]),
        is_slope=np.array([place not in intercepts for place in order[chosen]], bool),
    )
