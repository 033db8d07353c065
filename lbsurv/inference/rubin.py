"""Rubin's rules for estimates from several imputations of the same data."""

import numpy as np
from scipy import stats

from lbsurv.numerics.autodiff import Array


@np.errstate(all="ignore")
def pooled_estimates(values: Array, errors: Array) -> tuple[Array, Array, Array]:
    """Return the pooled estimate, its error and its degrees of freedom, by Rubin's rules.

    The arrays are (m imputations, ...). With W the mean variance within imputations and B the
    variance between them, the total variance is T = W + (1 + 1/m) B, on (m - 1) (T / (T - W))^2
    degrees of freedom.
    """
    count = len(values)
    is_same = (values == values[0]).all(0)
    between = np.where(is_same, 0.0, (1 + 1 / count) * values.var(0, ddof=1))
    total = (errors**2).mean(0) + between
    df = np.where(between > 0, (count - 1) * (total / between) ** 2, np.inf)
    return values.mean(0), np.sqrt(total), df


@np.errstate(all="ignore")
def pooled_limits(values: Array, ends: Array, alpha: float) -> Array:
    """Pool the imputations' limits (imputations, 2, ...), which need not be symmetric.

    Rubin's rules are applied to each side, with the errors that the limits on that side imply.
    """
    pooled = []
    for sign, limits in zip((-1, 1), np.moveaxis(ends, 1, 0), strict=True):
        errors = np.where(limits == values, 0.0, np.abs(limits - values)) / stats.norm.isf(
            alpha / 2
        )
        mean, error, df = pooled_estimates(values, errors)
        end = mean + sign * stats.t.isf(alpha / 2, df) * error
        pooled.append(np.where(np.isnan(end), sign * (sign * limits).max(0), end))
    return np.array(pooled)
