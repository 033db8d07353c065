"""Integrals of positive functions given by their logs."""

from collections.abc import Callable

import numpy as np
from scipy import integrate, special

from lbsurv.numerics.autodiff import Array

_AT_ONCE = 2000
_LOG_TOLERANCE = float(np.log(1e-13))
_FLOOR = -800.0
_NODES, _WEIGHTS = special.roots_sh_legendre(8)
_PANEL_ERROR, _LARGEST_FALL, _MOST_HALVINGS = 1e-9, 0.25, 60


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


@np.errstate(all="ignore")
def rule_for_monotone(function: Callable[[Array], Array], ends: Array) -> tuple[Array, Array]:
    """Nodes, and weights (ends, nodes) that give a survival curve's mean from 0 to each end.

    Panels are halved until Gauss's rule has settled, so the rule also serves for curves near it.
    """
    edges = np.unique(np.r_[0.0, ends])
    lower, width, done = edges[:-1], np.diff(edges), []
    probes, least = np.r_[_NODES, _NODES / 2, (1 + _NODES) / 2, 0, 1], edges[1]
    for _ in range(_MOST_HALVINGS):
        values = function((lower[:, None] + width[:, None] * probes).ravel()).reshape(
            len(lower), -1
        )
        error = width * np.abs(values[:, :-2] @ np.r_[_WEIGHTS, -_WEIGHTS / 2, -_WEIGHTS / 2])
        steep = values[:, -2] - values[:, -1] > _LARGEST_FALL
        least = min(least, (lower + width)[values[:, -1] < 0.5].min(initial=np.inf))
        unsettled = steep | (error > _PANEL_ERROR * np.maximum(least, lower * values[:, -2]))
        done.append(np.array([lower, width])[:, ~unsettled])
        lower, width = lower[unsettled], width[unsettled] / 2
        lower, width = np.r_[lower, lower + width], np.r_[width, width]
        if not len(lower):
            break
    lower, width = np.hstack([*done, [lower, width]])
    nodes, weights = (lower[:, None] + width[:, None] * _NODES).ravel(), np.outer(width, _WEIGHTS)
    return nodes, (nodes < ends[:, None]) * weights.ravel() / ends[:, None]
