"""The area under survival curves: where to cut log time, and how far to go into each tail."""

from collections.abc import Callable

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import Integrals
from lbsurv.numerics.tiles import side_by_side

_STEPS_DOWN, _STEPS_UP = np.array([3.0, 10.0, 28.0]), 3.0 ** np.arange(33)
# What lies beyond the edges is below the area by at least these, in logs.
_LEFT_OUT_BELOW, _LEFT_OUT_ABOVE = 25.0, 36.0


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _least(values: Array) -> Array:
    return np.fmin.reduce(values, 1, keepdims=True, initial=np.nan)


def _greatest(values: Array) -> Array:
    return np.fmax.reduce(values, 1, keepdims=True, initial=np.nan)


def _reach(log_integrand: Callable[[Array], Array], rungs: Array) -> Array:
    """The first of the rungs from which each row's integrand is negligible."""
    heights = np.fmax(log_integrand(rungs) + np.log(_STEPS_UP), -np.inf)
    counts = heights > heights.max(1, keepdims=True) - _LEFT_OUT_ABOVE
    last = np.minimum((counts * np.arange(1, rungs.shape[1] + 1)).max(1), rungs.shape[1] - 1)
    return np.take_along_axis(np.broadcast_to(rungs, heights.shape), last[:, None], 1)


def log_integrals(
    log_sf: Callable[[Array], Array], start: Array, ends: Array, cuts: Array, tolerance: Array
) -> Array:
    """The log of the integral of e^x S(x) from `start` to each of the `ends`, which must be finite
    if that integral is not. Arrays have all rows or one, and cuts that are not finite are none."""

    def log_integrand(x: Array) -> Array:
        return x + log_sf(x)

    origin, wanted = _finite(start), np.where(ends > start, ends, np.nan)
    is_unbounded = (wanted == np.inf).any(1, keepdims=True)
    marks = side_by_side(_finite(cuts), _least(_finite(wanted)), np.where(is_unbounded, 0, np.nan))
    lowest = np.nan_to_num(_least(marks))
    rungs = np.nan_to_num(np.fmax(_greatest(marks), origin)) + _STEPS_UP
    if is_unbounded.any():
        wanted = np.where(wanted == np.inf, _reach(log_integrand, rungs), wanted)
    depths = _STEPS_DOWN
    while True:
        lower = np.where(start == -np.inf, lowest - depths[-1], np.nan_to_num(origin))
        first, last = np.fmax(_least(wanted), lower), np.fmax(_greatest(wanted), lower)
        inner = side_by_side(marks, lowest - depths, rungs[:, : 1 + (rungs < last).sum(1).max()])
        edges = side_by_side(lower, first, last, np.fmax(np.minimum(inner, last), lower))
        found = Integrals.of(log_integrand, edges, first, tolerance)
        # Below the edges, S lies between its value there and 1.
        below = np.where(start == -np.inf, found.log_first_values, -np.inf)
        areas = np.logaddexp(below, found.log_up_to(np.where(np.isnan(wanted), lower, wanted)))
        doubt = lower + np.log(-np.expm1(np.minimum(below - lower, 0.0))) + _LEFT_OUT_BELOW
        is_short = (start == -np.inf) & ~np.isnan(wanted) & (doubt > areas)
        if not is_short.any() or depths[-1] > _STEPS_UP[-1]:
            break
        depths = np.r_[depths, 4 * depths[-1]]
    areas = np.where(np.isnan(wanted), -np.inf, areas)
    # The rule reads NaN as an underflow. If that is all there is, the law itself is undefined.
    is_undefined = (areas == -np.inf) & (ends > start)
    return np.where(is_undefined | np.isnan(ends) | np.isnan(start), np.nan, areas)
