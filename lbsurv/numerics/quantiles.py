"""Quantiles of weighted values."""

import numpy as np
from numpy.typing import ArrayLike

from lbsurv.numerics.autodiff import Array


def quantiles(values: Array, weight: Array, are_counts: bool, shares: ArrayLike) -> Array:
    """R's default quantiles: of the repeated values, if the weights are counts."""
    order, shares = np.argsort(values), np.asarray(shares)
    values, total = values[order], np.cumsum(weight[order])
    if are_counts:
        ranks = np.column_stack([total - weight[order], total - 1]).ravel()
        return np.interp(shares * (total[-1] - 1), ranks, np.repeat(values, 2))
    middles = total - weight[order] / 2
    return np.interp(middles[0] + shares * (middles[-1] - middles[0]), middles, values)
