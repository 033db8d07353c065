"""The axes of a fit's confidence region, which is where the deviance is below z^2.

Each axis moves one coordinate to the region's edge, with the looser coordinates held and the others
refitted. If the likelihood is quadratic, these are the columns of a Cholesky factor of the
covariance. Otherwise they follow ridges, and stop at limits.
"""

from typing import NamedTuple

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.inference.contour import Contour
from lbsurv.inference.covariance import Covariance
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Role
from lbsurv.search.local_maximum import is_flat
from lbsurv.search.objective import Objective
from lbsurv.search.starts import with_terms_restored

# A vanished term sets out from this far below the others, on the log scale.
_FAINT = 15.0
_AT_EDGE = 1e-7
# An axis that ends short of this share of z is open.
_OPEN = 0.9


class Axes(NamedTuple):
    """`ends` is (axes, 2, k), in theta. Under robust errors each axis has a z of its own, of which
    `level` is the median, and they have a `correlation`."""

    ends: Array
    level: float
    correlation: Array | None
    is_open: Array
    # Whether it moves a coefficient of the main formula.
    is_main: Array
    # Whether it moves the effect of a covariate, in any formula.
    is_slope: Array


def _main_slice(objective: Objective) -> slice:
    return objective.coordinates.slices[objective.problem.main_key]


def _order(objective: Objective, top: Points) -> tuple[Array, Array]:
    """The free coordinates: those at a limit, the loosest shapes, and last the main formula's.
    Also which of them are at a limit."""
    coordinates, x, information = objective.coordinates, top.x[0], -top.hessian[0]
    at_boundary = (x - coordinates.lower < _AT_EDGE) | (coordinates.upper - x < _AT_EDGE)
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


def _conjugate(information: Array) -> tuple[Array, Array]:
    """Row i moves coordinate i by 1 and refits the later ones. Also the information along each."""
    directions, curvature = np.eye(len(information)), np.zeros(len(information))
    for i in reversed(range(len(information))):
        later = directions[(used := curvature > 0)]
        directions[i] -= (later @ information[i] / curvature[used]) @ later
        curvature[i] = directions[i] @ information @ directions[i]
        curvature[is_flat(curvature)] = 0.0
    return directions, curvature


def _robust_shares(covariance: Covariance, objective: Objective, x: Array, axes: Array) -> Array:
    """The robust covariance along axes whose model-based variance is 1, or that are 0."""
    jacobian = objective.transform @ objective.coordinates.map.with_derivatives(x[None])[1][0]
    steps, cov_factor = jacobian @ axes.T, covariance.cov_factor
    size = np.maximum(np.abs(steps).max(1, keepdims=True), 1e-300)
    whitened = np.linalg.lstsq(steps / size, cov_factor / size)[0]
    shares, known = whitened @ whitened.T, axes.any(1)
    return shares + np.diag(~known * (np.median(np.diag(shares)[known]) if known.any() else 1.0))


def _walked_ends(
    contour: Contour, x: Array, order: Array, axes: Array, levels: Array, strides: Array
) -> Array:
    """(axes, 2, coordinates), where `axes` are places in the `order`."""
    walks, rank = np.repeat(axes, 2), np.full(len(x), -1)
    rank[order] = np.arange(len(order))
    starts, drivers = np.tile(x, (len(walks), 1)), order[walks]
    sides, held = np.tile([-1.0, 1.0], len(axes)), rank <= walks[:, None]
    gone = np.flatnonzero((x[drivers] <= LOG_ZERO / 2) & (sides > 0))
    faint = np.maximum(with_terms_restored(contour.objective.coordinates, x), -3.0) - _FAINT
    starts[gone, drivers[gone]] = faint[drivers[gone]]
    if len(walks):
        starts = contour.reached(starts, drivers, sides, held, *np.repeat([levels, strides], 2, 1))
    return starts.reshape(-1, 2, len(x))


@np.errstate(all="ignore")
def axes_of(covariance: Covariance, level: float, only_unknown: bool) -> Axes:
    """With `only_unknown`, just the axes that the covariance leaves out: at a limit, or flat."""
    fit = covariance.fit
    objective, theta = fit.objective, fit.theta
    top = objective.maximise(objective.from_theta(theta[None]), max_steps=0)
    x, (order, at_boundary) = top.x[0], _order(objective, top)
    directions, curvature = _conjugate(-top.hessian[0][np.ix_(order, order)])
    errors = 1 / np.sqrt(curvature * objective.value_scale)
    steps = np.nan_to_num(errors, posinf=0.0)[:, None] * directions @ np.eye(len(x))[order]
    levels, correlation = np.full(len(order), level), None
    if fit.has_robust_errors and len(order):
        shares = _robust_shares(covariance, objective, x, steps)
        scale = np.sqrt(np.maximum(np.diag(shares), 1e-12 * np.diag(shares).max()))
        levels, correlation = level * scale, shares / np.outer(scale, scale)
        level = float(np.median(levels))

    chosen = np.flatnonzero(at_boundary | (curvature == 0) | (not only_unknown))
    contour, levels = Contour(objective, top.value[0]), levels[chosen]
    ends, is_bent = contour.straight_ends(x, levels[:, None] * steps[chosen], levels)
    strides, is_open = np.minimum(levels * errors[chosen], 1.0)[is_bent], is_bent.copy()
    ends[is_bent] = _walked_ends(contour, x, order, chosen[is_bent], levels[is_bent], strides)
    depths = contour.depth(ends[is_bent].reshape(-1, len(x))).reshape(-1, 2)
    is_open[is_bent] = depths.min(1) < _OPEN * levels[is_bent]
    intercepts = [objective.coordinates.level_index(key) for key in objective.coordinates.slices]
    return Axes(
        objective.to_theta(ends.reshape(-1, len(x))).reshape(-1, 2, len(theta)),
        level,
        None if only_unknown else correlation,
        is_open,
        np.isin(order[chosen], np.arange(len(x))[_main_slice(objective)]),
        np.array([place not in intercepts for place in order[chosen]], bool),
    )
