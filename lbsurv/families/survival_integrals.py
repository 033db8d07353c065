"""The area under survival curves: where to cut log time, and how far to go into each tail."""

from collections.abc import Callable

import numpy as np

from lbsurv.families.tails import Tail, checked, log_remainder
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import Integrals
from lbsurv.numerics.tiles import side_by_side

# Distances in log time from the lowest cut to the edges below it.
_STEPS_DOWN = np.array([3.0, 10.0, 28.0])
# Distances in log time from the highest cut to the edges above it.
_STEPS_UP = 3.0 ** np.arange(33)
# The error from below the first edge is less than the area by at least this, in logs.
_LEFT_OUT_BELOW = 25.0
# What lies above the last edge is less than the area by at least this, in logs.
_LEFT_OUT_ABOVE = 36.0
# Near its reach a formula is noisy, and no halving of pieces would meet a finer tolerance.
_TOLERANCE_NEAR_REACH = 1e-6


def _finite(values: Array) -> Array:
    """Return the values with NaN, which stands for no value, in place of infinities."""
    return np.where(np.isfinite(values), values, np.nan)


def _least(values: Array) -> Array:
    """Return a column of each row's minimum, ignoring NaN."""
    return np.fmin.reduce(values, 1, keepdims=True, initial=np.nan)


def _greatest(values: Array) -> Array:
    """Return a column of each row's maximum, ignoring NaN."""
    return np.fmax.reduce(values, 1, keepdims=True, initial=np.nan)


def _end_of_upper_tail(log_integrand: Callable[[Array], Array], upper_edges: Array) -> Array:
    """Return the first of the edges from which each row's integrand is negligible."""
    n_edges = upper_edges.shape[1]
    # Height times width is a rough area for each piece.
    log_areas = np.fmax(log_integrand(upper_edges) + np.log(_STEPS_UP), -np.inf)
    matters = log_areas > log_areas.max(1, keepdims=True) - _LEFT_OUT_ABOVE
    after_last_that_matters = (matters * np.arange(1, n_edges + 1)).max(1)
    index = np.minimum(after_last_that_matters, n_edges - 1)
    return np.take_along_axis(np.broadcast_to(upper_edges, log_areas.shape), index[:, None], 1)


def _pieces(
    lower: Array, targets: Array, cuts: Array, lower_edges: Array, upper_edges: Array
) -> tuple[Array, Array]:
    """Return the edges of the pieces from `lower` to the last target, and the first target."""
    first = np.fmax(_least(targets), lower)
    last = np.fmax(_greatest(targets), lower)
    n_upper = 1 + (upper_edges < last).sum(1).max()
    inner = side_by_side(cuts, lower_edges, upper_edges[:, :n_upper])
    edges = side_by_side(lower, first, last, np.fmax(np.minimum(inner, last), lower))
    return edges, first


def log_integrals(
    log_sf: Callable[[Array], Array], start: Array, ends: Array, cuts: Array, tolerance: Array
) -> Array:
    """Return the log of the integral of e^x S(x) dx from `start` to each of the `ends`.

    Here x is log time, so from a start of -inf this is the restricted mean survival time. An end
    may be infinite only if the integral converges. `cuts` are points at which to split the range,
    and those that are not finite are ignored. Each array has all the rows, or one for them all.
    """

    def log_integrand(x: Array) -> Array:
        return x + log_sf(x)

    starts_at_zero = start == -np.inf
    finite_start = _finite(start)
    # NaN marks an end up to which there is nothing to integrate.
    targets = np.where(ends > start, ends, np.nan)
    is_unbounded = (targets == np.inf).any(1, keepdims=True)
    all_cuts = side_by_side(
        _finite(cuts), _least(_finite(targets)), np.where(is_unbounded, 0, np.nan)
    )
    lowest_cut = np.nan_to_num(_least(all_cuts))
    upper_edges = np.nan_to_num(np.fmax(_greatest(all_cuts), finite_start)) + _STEPS_UP
    if is_unbounded.any():
        tail_end = _end_of_upper_tail(log_integrand, upper_edges)
        targets = np.where(targets == np.inf, tail_end, targets)
    is_empty = np.isnan(targets)

    # Go further into the lower tail until what is left there cannot matter.
    depths = _STEPS_DOWN
    while True:
        lower = np.where(starts_at_zero, lowest_cut - depths[-1], np.nan_to_num(finite_start))
        edges, first = _pieces(lower, targets, all_cuts, lowest_cut - depths, upper_edges)
        integrals = Integrals.of(log_integrand, edges, first, tolerance)
        # Below the edges, S lies between its value there and 1.
        log_below = np.where(starts_at_zero, integrals.log_first_values, -np.inf)
        log_error = lower + np.log(-np.expm1(np.minimum(log_below - lower, 0.0)))
        log_areas = np.logaddexp(log_below, integrals.log_up_to(np.where(is_empty, lower, targets)))
        is_short = starts_at_zero & ~is_empty & (log_error + _LEFT_OUT_BELOW > log_areas)
        if not is_short.any() or depths[-1] > _STEPS_UP[-1]:
            break
        depths = np.r_[depths, 4 * depths[-1]]

    log_areas = np.where(is_empty, -np.inf, log_areas)
    # The rule reads NaN as an underflow. If that is all there is, the law itself is undefined.
    is_undefined = (log_areas == -np.inf) & (ends > start)
    return np.where(is_undefined | np.isnan(ends) | np.isnan(start), np.nan, log_areas)


def log_integrals_past_reach(
    log_sf: Callable[[Array], Array],
    start: Array,
    ends: Array,
    cuts: Array,
    tolerance: Array,
    tail: Tail,
) -> Array:
    """Act as `log_integrals` for a survival function that is accurate only up to a tail's reach.

    The area beyond is extrapolated. Where that leaves the whole in doubt, there is a warning.
    """
    reach = tail.reach
    tolerance = np.fmax(tolerance, _TOLERANCE_NEAR_REACH)
    inner_cuts = side_by_side(cuts, np.where(tail.is_cut, tail.points, np.nan))
    log_inside = log_integrals(log_sf, start, np.minimum(ends, reach), inner_cuts, tolerance)
    length = np.where(ends > np.maximum(reach, start), ends - reach, 0.0)
    log_beyond, log_error = log_remainder(tail.points, tail.points + log_sf(tail.points), length)
    log_areas = np.logaddexp(log_inside, log_beyond)
    errors = np.where((start > reach) & (ends > start), np.inf, np.exp(log_error - log_areas))
    return checked(log_areas, errors, "A mean of the remaining life")
