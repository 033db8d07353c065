"""Rubin's rules for estimates from several imputations of the same data."""

import numpy as np
from scipy import stats

from lbsurv.numerics.autodiff import Array


@np.errstate(all="ignore")
def combined(values: Array, errors: Array) -> tuple[Array, Array, Array]:
    """The mean, its error and its degrees of freedom, for arrays (imputations, ...)."""
    count, is_same = len(values), (values == values[0]).all(0)
    between = np.where(is_same, 0.0, (1 + 1 / count) * values.var(0, ddof=1))
    total = (errors**2).mean(0) + between
    df = np.where(between > 0, (count - 1) * (total / between) ** 2, np.inf)
    return values.mean(0), np.sqrt(total), df


@np.errstate(all="ignore")
def combined_ends(values: Array, ends: Array, alpha: float) -> Array:
    """From each imputation's own limits (imputations, 2, ...), which need not be symmetric."""
    found = []
    for sign, own in zip((-1, 1), np.moveaxis(ends, 1, 0), strict=True):
        errors = np.where(own == values, 0.0, np.abs(own - values)) / stats.norm.isf(alpha / 2)
        mean, error, df = combined(values, errors)
        end = mean + sign * stats.t.isf(alpha / 2, df) * error
        found.append(np.where(np.isnan(end), sign * (sign * own).max(0), end))
    return np.array(found)
