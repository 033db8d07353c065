"""What one row of each kind adds to the log-likelihood of log time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.law import Law
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.kernel.tracing import may_hold
from lbsurv.numerics.autodiff import Array, Value, logaddexp, value_of, where
from lbsurv.numerics.logspace import log1mexp

LawAt = Callable[[Value], Law]

TRUNCATIONS = ("late", "truncated", "window")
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
    if not may_hold(cancels):
        return by_difference(gap)
    first, middle, last = (
        law_at(start + node * width).log_density + np.log(weight * width)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    )
    by_quadrature = logaddexp(logaddexp(first, last), middle)
    smooth = cancels & (np.abs(value_of(first) - value_of(last)) < 0.1)
    if not may_hold(~smooth):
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
    if kind == "hazard":
        return law.log_hazard
    if kind in ("right", "late"):
        return law.log_sf
    own = law.log_density if kind == "exact" else law.log_cdf
    return own if log_background is None else logaddexp(own, law.log_sf + log_background)


@np.errstate(all="ignore")
def log_backgrounds(data: Lifetimes) -> Array | None:
    """Within an interval, the hazard at exit is taken to hold throughout."""
    if data.background is None:
        return None
    length = -np.exp(data.log_upper) * np.expm1(-data.log_width)
    within = np.log(-np.expm1(-data.background * length))
    return np.fmax(np.where(data.exact, np.log(data.background) + data.log_lower, within), LOG_ZERO)


def kinds_of(data: Lifetimes) -> dict[str, tuple[Array, Array]]:
    """For each kind of contribution, the rows that make it and the log times at which they do."""
    kinds = {
        "exact": (data.exact, data.log_lower),
        "right": (data.right, data.log_lower),
        "left": (data.left, data.log_upper),
        "interval": (data.interval, data.log_lower),
        "late": (data.late & ~data.right_truncated, data.log_entry),
    }
    if data.log_right_truncation is not None:
        kinds["truncated"] = (data.right_truncated & ~data.late, data.log_right_truncation)
        kinds["window"] = (data.right_truncated & data.late, data.log_entry)
    return kinds


@np.errstate(all="ignore")
def log_likelihoods(law_at: Callable[..., Law], data: Lifetimes) -> Array:
    """Each row's unweighted contribution, for `law_at(log times, rows=)`."""
    values, background = np.zeros(len(data)), log_backgrounds(data)
    for kind, (chosen, log_t) in kinds_of(data).items():
        if len(rows := np.flatnonzero(chosen)):
            width = data.log_right_truncation - log_t if kind == "window" else data.log_width
            own = None if background is None else background[rows]
            terms = log_contribution(
                kind, partial(law_at, rows=rows), log_t[rows], width[rows], own
            )
            values[rows] += -terms if kind in TRUNCATIONS else terms
    return np.where(np.isnan(values), -np.inf, values)
