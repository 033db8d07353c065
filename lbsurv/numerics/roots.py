"""Inversion of increasing functions on the whole real line."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from lbsurv.numerics.autodiff import Array

_WIDEST = 1e12
_X_TOLERANCE, _TOLERANCE = 1e-15, 1e-14
# So many values of one function are first sought from a table of it.
_MANY, _TABLE_SIZE, _SECANT_STEPS, _SHORT_STEP = 50, 400, 5, 1e-10
_LADDER = np.sinh(np.linspace(-8, 8, 129))
_MOST_CUTS, _NEAR = 80, 1e-7


def _from_table(function: Callable[[Array], Array], target: Array) -> Array:
    """By interpolation and a few secant steps; NaN where those do not settle."""
    heights = function(_LADDER)
    below, above = _LADDER[heights <= target.min()], _LADDER[heights >= target.max()]
    roots = np.full(len(target), np.nan)
    if not (len(below) and len(above) and below[-1] < above[0]):
        return roots
    grid = np.linspace(below[-1], above[0], _TABLE_SIZE)
    heights = function(grid)
    cell = np.clip(np.searchsorted(heights, target), 1, len(grid) - 1)
    x, gap = grid[cell], heights[cell] - target
    slope, left = (np.diff(heights) / np.diff(grid))[cell - 1], np.arange(len(target))
    for _ in range(_SECANT_STEPS):
        step = -gap / slope
        following = function(x + step) - target[left]
        x, gap, slope = x + step, following, (following - gap) / step
        # After so short a step, what is left of the gap is the function's own rounding error.
        settled = np.abs(gap) <= _TOLERANCE * np.where(np.abs(step) < _SHORT_STEP, 100, 1)
        roots[left[settled]], going = x[settled], ~settled & np.isfinite(gap + slope)
        left, x, gap, slope = left[going], x[going], gap[going], slope[going]
        if not len(left):
            break
    return roots


@np.errstate(all="ignore")
def invert_increasing(function: Callable[..., Array], target: Array, *args: Array) -> Array:
    """Solve function(x, *args) = target element by element; -inf or inf where it is out of
    reach."""
    target, *arrays = np.broadcast_arrays(np.asarray(target, float), *args)
    shape = target.shape
    target, arrays = target.ravel(), [array.ravel() for array in arrays]

    def gap(x: Array, goal: Array, *rest: Array) -> Array:
        # The transform tames values that grow like exp(exp(x)) and keeps the sign.
        difference = np.arcsinh(function(x, *rest) - goal)
        return np.nan_to_num(difference, nan=np.nan, posinf=1e3, neginf=-1e3)

    result = np.where(np.isinf(target), target, np.nan)
    solvable = np.flatnonzero(np.isfinite(target))
    if len(solvable) >= _MANY and not arrays:
        result[solvable] = _from_table(function, target[solvable])
        solvable = solvable[np.isnan(result[solvable])]
    if not len(solvable):
        return result.reshape(shape)
    columns = [column[solvable] for column in (target, *arrays)]
    near = np.zeros(len(solvable))
    direction = np.where(gap(near, *columns) > 0, -1.0, 1.0)
    far, open_ended = direction.copy(), np.arange(len(solvable))
    while len(open_ended) and abs(far[open_ended[0]]) < _WIDEST:
        values = gap(far[open_ended], *(column[open_ended] for column in columns))
        open_ended = open_ended[values * direction[open_ended] < 0]
        near[open_ended] = far[open_ended]
        far[open_ended] *= 3
    found = elementwise.find_root(
        gap,
        (np.minimum(near, far), np.maximum(near, far)),
        args=tuple(columns),
        tolerances={"xatol": _X_TOLERANCE, "xrtol": _X_TOLERANCE, "fatol": _TOLERANCE},
    ).x
    found[open_ended] = direction[open_ended] * np.inf
    result[solvable] = found
    return result.reshape(shape)


@np.errstate(all="ignore")
def root_between(
    function: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    gaps: tuple[Array, Array] | None = None,
) -> Array:
    """Where each rising `function(x, elements)` passes 0, or else the nearer end. `gaps` are its
    values at the ends, if they are known.

    This is Anderson and Bjorck's regula falsi, for functions that are dear and nearly straight.
    """
    left = np.arange(len(low))
    below, above = gaps or (function(low, left), function(high, left))
    roots = np.where(below >= 0, low, np.where(above <= 0, high, np.nan))
    left = left[(below < 0) & (above > 0)]
    old, at_old, new, at_new = (array[left] for array in (low, below, high, above))
    for count in range(_MOST_CUTS):
        if not len(left):
            break
        x = new - at_new * (new - old) / (at_new - at_old)
        # Halving copes with a jump or an infinite value.
        is_cut = ((x - old) * (x - new) < 0) & (count < 6 or count % 2 == 1)
        roots[left] = x = np.where(is_cut, x, (old + new) / 2)
        gap = function(x, left)
        shrink, crossed = 1 - gap / at_new, gap * at_new < 0
        at_old = np.where(crossed, at_new, at_old * np.where(shrink > 0, shrink, 0.5))
        old = np.where(crossed, new, old)
        going = (np.abs(gap) > _NEAR) & (np.abs(x - old) > _NEAR * 1e-2)
        left, old, at_old, new, at_new = (a[going] for a in (left, old, at_old, x, gap))
    return roots
