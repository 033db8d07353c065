"""Limits from several models: quantiles of the mixture of their confidence distributions.

These are Fletcher and Turek's (2012) model-averaged tail areas. They widen both with each member's
error and with the disagreement between members.
"""

import numpy as np
from scipy import special

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.roots import root_between

# Members with this share of the weight must have limits.
_LEAST_KNOWN = 0.9
# Stands for infinity on a working scale.
_FAR = 1e6
# At the limit for a count of 0, its signed root changes as if the estimate were this far away.
_FROM_NONE = 2.0


def normal_quantile(alpha: float) -> float:
    """Return z for a two-sided interval of level 1 - alpha."""
    return float(special.ndtri(1 - alpha / 2))


@np.errstate(all="ignore")
def share_above(
    weights: Array, values: Array, error_down: Array, error_up: Array, x: Array | float
) -> Array:
    """Return the chance above x in a mixture of normal laws that have one error on each side.

    The arrays have a first axis for the members.
    """
    z = (values - x) / np.where(x < values, error_down, error_up)
    tails = special.ndtr(np.where(x == values, 0.0, z))
    known = np.tensordot(weights, ~np.isnan(tails), 1)
    shares = np.tensordot(weights, np.nan_to_num(tails), 1) / known
    return np.where(known > _LEAST_KNOWN, shares, np.nan)


def _upper_end(weights: Array, values: Array, lower: Array, upper: Array, alpha: float) -> Array:
    """Return the mixture's upper limits, for arrays (members, cells).

    Each lies between the least and the greatest of the members' upper limits.
    """
    level = normal_quantile(alpha)
    values = np.where(values == -np.inf, upper - _FROM_NONE, values)
    values = np.where(values == np.inf, lower + _FROM_NONE, values)
    values, lower, upper = (np.clip(v, -_FAR, _FAR) for v in (values, lower, upper))
    down, up = (values - lower) / level, (upper - values) / level

    def gap(x: Array, cell: Array) -> Array:
        share = share_above(weights, values[:, cell], down[:, cell], up[:, cell], np.sinh(x))
        return -special.ndtri(np.clip(share, 1e-300, 1 - 1e-16)) - level

    low, high = np.arcsinh([np.fmin.reduce(upper), np.fmax.reduce(upper)])
    end = np.where(high > low, np.sinh(root_between(gap, low, high)), np.fmax.reduce(upper))
    end = np.where(np.abs(end) > _FAR / 2, np.copysign(np.inf, end), end)
    return np.where(weights @ ~np.isnan(upper) > _LEAST_KNOWN, end, np.nan)


@np.errstate(all="ignore")
def mixture_limits(weights: Array, values: Array, ends: Array, alpha: float) -> Array:
    """Return model-averaged tail-area limits (2, ...), from the members' values (members, ...) and
    their limits (2, members, ...)."""
    flat, lower, upper = (array.reshape(len(weights), -1) for array in (values, *ends))
    # A lower limit is minus the upper limit of minus the quantity, so one search finds the two.
    upper_ends = _upper_end(
        weights,
        np.hstack([-flat, flat]),
        np.hstack([-upper, lower]),
        np.hstack([-lower, upper]),
        alpha,
    ).reshape(2, *values.shape[1:])
    return np.array([-upper_ends[0], upper_ends[1]])
