"""What one row of each kind adds to the log-likelihood of log time."""

from collections.abc import Callable

import numpy as np
from scipy import special

from lbsurv.families.law import Law
from lbsurv.numerics.autodiff import Array, Value, logaddexp, value_of, where
from lbsurv.numerics.logspace import log1mexp

LawAt = Callable[[Value], Law]

_NODES, _WEIGHTS = special.roots_sh_legendre(3)
# Below this difference of logits, subtracting cdfs loses more than three digits.
_CANCELLING = 1e-3
_NARROW = 0.05
# Makes differences in a sum of squares about as large as in a log-likelihood, as the search
# expects.
SQUARES_SCALE = 200.0


def log_interval_probability(law_at: LawAt, start: Value, width: Array) -> Value:
    """log P(start < log T <= start + width)."""
    lower, upper = law_at(start), law_at(start + width)
    gap = lower.logit - upper.logit

    def by_difference(gap: Value) -> Value:
        # F(u) - F(l) = F(u) S(l) (1 - odds(l) / odds(u)), which is as exact in either tail.
        return upper.log_cdf + lower.log_sf + log1mexp(gap)

    cancels = (value_of(gap) > -_CANCELLING) & (width < _NARROW)
    if not cancels.any():
        return by_difference(gap)
    first, middle, last = (
        law_at(start + node * width).log_density + np.log(weight * width)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    )
    by_quadrature = logaddexp(logaddexp(first, last), middle)
    smooth = cancels & (np.abs(value_of(first) - value_of(last)) < 0.1)
    if smooth.all():
        return by_quadrature
    return where(smooth, by_quadrature, by_difference(where(smooth, -1.0, gap)))


def log_contribution(
    kind: str, law_at: LawAt, centred_log_t: Value, detail: Array, log_background: Array | None
) -> Value:
    """`detail` is an interval's width or a plotting position. For the kinds of truncation the
    result is the log chance of being on record, which the caller subtracts.

    `log_background` is log(t h) of the other causes for an exact time, and for an interval the log
    of their chance to strike within it.
    """
    if kind in ("interval", "window"):
        own = log_interval_probability(law_at, centred_log_t, detail)
        if log_background is None:
            return own
        return logaddexp(own, law_at(centred_log_t + detail).log_sf + log_background)
    law = law_at(centred_log_t)
    if kind == "position":
        return (np.exp(law.log_cdf) - detail) ** 2 * -SQUARES_SCALE
    if kind in ("right", "late"):
        return law.log_sf
    own = law.log_density if kind == "exact" else law.log_cdf
    return own if log_background is None else logaddexp(own, law.log_sf + log_background)
