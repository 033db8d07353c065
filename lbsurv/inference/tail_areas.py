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
    return float(special.ndtri(1 - alpha / 2))


@np.errstate(all="ignore")
def share_above(
    weights: Array, values: Array, error_down: Array, error_up: Array, x: Array | float
) -> Array:
    """Of normal laws with one error on each side. Arrays have a first axis for the members."""
    z = (values - x) / np.where(x < values, error_down, error_up)
    tails = special.ndtr(np.where(x == values, 0.0, z))
    known = np.tensordot(weights, ~np.isnan(tails), 1)
    shares = np.tensordot(weights, np.nan_to_num(tails), 1) / known
    return np.where(known > _LEAST_KNOWN, shares, np.nan)


def _upper_end(weights: Array, values: Array, lower: Array, upper: Array, alpha: float) -> Array:
    """For arrays (members, cells). It lies between the members' least and greatest."""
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
def mixture_ends(weights: Array, values: Array, ends: Array, alpha: float) -> Array:
    """From the members' values (members, ...) and their own `ends` (2, members, ...)."""
    flat, lower, upper = (array.reshape(len(weights), -1) for array in (values, *ends))
    both = np.hstack([-flat, flat]), np.hstack([-upper, lower]), np.hstack([-lower, upper])
    found = _upper_end(weights, *both, alpha).reshape(2, *values.shape[1:])
    return np.array([-found[0], found[1]])
