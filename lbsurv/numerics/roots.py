"""Finds the roots of many increasing functions at once, on the real line or within brackets."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from lbsurv.numerics.autodiff import Array

# A root further from 0 than this counts as infinite.
_WIDEST = 1e12
# The tolerances of `invert_increasing`, for the root and for the function's value.
_X_TOLERANCE = 1e-15
_VALUE_TOLERANCE = 1e-14
# So many values of one function are first sought from a table of it.
_MANY_TARGETS = 50
# The range of that table is chosen among these points.
_COARSE_GRID = np.sinh(np.linspace(-8, 8, 129))
_TABLE_SIZE = 400
_SECANT_STEPS = 5
# After so short a step, what is left of the residual is the function's own rounding error.
_SHORT_STEP = 1e-10
# The cap on the steps of `root_between`, and its tolerance for the function's value.
_MOST_FALSI_STEPS = 80
_FALSI_TOLERANCE = 1e-7


def _from_table(function: Callable[[Array], Array], target: Array) -> Array:
    """Solve function(x) = target by interpolation in a table and a few steps of the secant method.

    The result is NaN where those steps do not converge.
    """
    roots = np.full(len(target), np.nan)
    values = function(_COARSE_GRID)
    below = _COARSE_GRID[values <= target.min()]
    above = _COARSE_GRID[values >= target.max()]
    if not (len(below) and len(above) and below[-1] < above[0]):
        return roots

    grid = np.linspace(below[-1], above[0], _TABLE_SIZE)
    values = function(grid)
    cell = np.clip(np.searchsorted(values, target), 1, len(grid) - 1)
    x = grid[cell]
    residual = values[cell] - target
    slope = (np.diff(values) / np.diff(grid))[cell - 1]

    unsolved = np.arange(len(target))
    for _ in range(_SECANT_STEPS):
        step = -residual / slope
        next_residual = function(x + step) - target[unsolved]
        x = x + step
        slope = (next_residual - residual) / step
        residual = next_residual
        tolerance = _VALUE_TOLERANCE * np.where(np.abs(step) < _SHORT_STEP, 100, 1)
        converged = np.abs(residual) <= tolerance
        roots[unsolved[converged]] = x[converged]
        going_on = ~converged & np.isfinite(residual + slope)
        unsolved = unsolved[going_on]
        if not len(unsolved):
            break
        x = x[going_on]
        residual = residual[going_on]
        slope = slope[going_on]
    return roots


def _by_bracketing(residual: Callable[..., Array], columns: list[Array]) -> Array:
    """Solve residual(x, *columns) = 0 for each element, by SciPy's Chandrupatla method.

    A bracket is first found by moving out from 0, three times as far at each step. The root is
    -inf or inf where there is no bracket within `_WIDEST`.
    """
    count = len(columns[0])
    near = np.zeros(count)
    direction = np.where(residual(near, *columns) > 0, -1.0, 1.0)
    far = direction.copy()
    unbracketed = np.arange(count)
    while len(unbracketed) and abs(far[unbracketed[0]]) < _WIDEST:
        values = residual(far[unbracketed], *(column[unbracketed] for column in columns))
        unbracketed = unbracketed[values * direction[unbracketed] < 0]
        near[unbracketed] = far[unbracketed]
        far[unbracketed] *= 3
    roots = elementwise.find_root(
        residual,
        (np.minimum(near, far), np.maximum(near, far)),
        args=tuple(columns),
        tolerances={"xatol": _X_TOLERANCE, "xrtol": _X_TOLERANCE, "fatol": _VALUE_TOLERANCE},
    ).x
    roots[unbracketed] = direction[unbracketed] * np.inf
    return roots


@np.errstate(all="ignore")
def invert_increasing(function: Callable[..., Array], target: Array, *args: Array) -> Array:
    """Solve function(x, *args) = target on the whole real line, element by element.

    The result has the broadcast shape of `target` and `args`. It is -inf or inf where the target
    is out of the function's reach.
    """
    target, *arrays = np.broadcast_arrays(np.asarray(target, float), *args)
    shape = target.shape
    target = target.ravel()
    arrays = [array.ravel() for array in arrays]

    def residual(x: Array, goal: Array, *rest: Array) -> Array:
        # The transform tames values that grow like exp(exp(x)) and keeps the sign.
        difference = np.arcsinh(function(x, *rest) - goal)
        return np.nan_to_num(difference, nan=np.nan, posinf=1e3, neginf=-1e3)

    roots = np.where(np.isinf(target), target, np.nan)
    unsolved = np.flatnonzero(np.isfinite(target))
    if len(unsolved) >= _MANY_TARGETS and not arrays:
        roots[unsolved] = _from_table(function, target[unsolved])
        unsolved = unsolved[np.isnan(roots[unsolved])]
    if len(unsolved):
        columns = [column[unsolved] for column in (target, *arrays)]
        roots[unsolved] = _by_bracketing(residual, columns)
    return roots.reshape(shape)


@np.errstate(all="ignore")
def root_between(
    function: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    end_values: tuple[Array, Array] | None = None,
) -> Array:
    """Return where each of several increasing functions passes 0, or else the nearer end.

    `function(x, elements)` evaluates the functions with those numbers, each at its x. `end_values`
    are their values at `low` and `high`, if they are known.

    This is Anderson and Bjorck's regula falsi, for functions that are dear and nearly straight.
    """
    elements = np.arange(len(low))
    if end_values is None:
        end_values = (function(low, elements), function(high, elements))
    at_low, at_high = end_values
    roots = np.where(at_low >= 0, low, np.where(at_high <= 0, high, np.nan))
    unsolved = elements[(at_low < 0) & (at_high > 0)]
    # The root lies between the latest point, `new`, and an earlier one.
    old, at_old = low[unsolved], at_low[unsolved]
    new, at_new = high[unsolved], at_high[unsolved]
    for n_steps in range(_MOST_FALSI_STEPS):
        if not len(unsolved):
            break
        secant = new - at_new * (new - old) / (at_new - at_old)
        # Bisection copes with a jump or an infinite value. Late on, it takes every other step.
        is_inside = (secant - old) * (secant - new) < 0
        is_secants_turn = n_steps < 6 or n_steps % 2 == 1
        x = np.where(is_inside & is_secants_turn, secant, (old + new) / 2)
        roots[unsolved] = x
        at_x = function(x, unsolved)

        # An end that stays has its value scaled down, so that it does not stay for ever.
        crossed = at_x * at_new < 0
        shrink = 1 - at_x / at_new
        at_old = np.where(crossed, at_new, at_old * np.where(shrink > 0, shrink, 0.5))
        old = np.where(crossed, new, old)

        going_on = (np.abs(at_x) > _FALSI_TOLERANCE) & (np.abs(x - old) > _FALSI_TOLERANCE * 1e-2)
        unsolved = unsolved[going_on]
        old, at_old = old[going_on], at_old[going_on]
        new, at_new = x[going_on], at_x[going_on]
    return roots
