"""Inversion of increasing functions on the whole real line."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from lbsurv.numerics.autodiff import Array

_WIDEST = 1e12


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
        tolerances={"xatol": 1e-15, "xrtol": 1e-15, "fatol": 1e-14},
    ).x
    found[open_ended] = direction[open_ended] * np.inf
    result[solvable] = found
    return result.reshape(shape)
