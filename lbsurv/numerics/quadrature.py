"""Integrals of positive functions given by their logs."""

from collections.abc import Callable

import numpy as np
from scipy import integrate

from lbsurv.numerics.autodiff import Array

_AT_ONCE = 2000
_LOG_TOLERANCE = float(np.log(1e-13))
_FLOOR = -800.0


@np.errstate(all="ignore")
def log_integrals(
    log_integrand: Callable[..., Array],
    lower: Array,
    upper: Array,
    log_scale: Array | float,
    *args: Array,
) -> Array:
    """The log of each integral from `lower` to `upper`, by scipy's tanh-sinh rule.

    The error is small next to the integral or to exp(log_scale), whichever is the larger.
    """
    lower, upper, *columns = np.broadcast_arrays(lower, upper, log_scale, *args)

    def scaled(x: Array, scale: Array, *rest: Array) -> Array:
        return np.fmax(log_integrand(x, *rest) - scale, _FLOOR + np.minimum(-np.abs(x), 0))

    result = np.full(lower.shape, -np.inf)
    # A sliver of a few rounding errors has no room for the rule's nodes.
    sliver = (upper > lower) & (upper - lower < 1e-11 * np.abs(upper))
    if sliver.any():
        middle = log_integrand((lower + upper)[sliver] / 2, *(c[sliver] for c in columns[1:]))
        result[sliver] = middle + np.log((upper - lower)[sliver])
    places = np.flatnonzero((upper > lower) & ~sliver)
    for start in range(0, len(places), _AT_ONCE):
        chosen = np.unravel_index(places[start : start + _AT_ONCE], lower.shape)
        found = integrate.tanhsinh(
            scaled,
            lower[chosen],
            upper[chosen],
            args=tuple(column[chosen] for column in columns),
            log=True,
            minlevel=3,
            maxlevel=8,
            atol=_LOG_TOLERANCE - 5,
            rtol=_LOG_TOLERANCE,
        )
        result[chosen] = np.real(found.integral) + columns[0][chosen]
    return result
