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

# A function from log times, less the location, to the law at those times.
LawAt = Callable[[Value], Law]

# The kinds of term for left truncation, for right truncation, and for both together.
TRUNCATIONS = ("late", "truncated", "window")
# The three-point Gauss-Legendre rule on [0, 1].
_NODES, _WEIGHTS = special.roots_sh_legendre(3)
# Below this difference of logits, subtracting cdfs loses more than three digits.
_CANCELLING = 1e-3
# Only intervals narrower than this in log time are integrated by that rule.
_NARROW = 0.05
# Makes differences in a sum of squares about as large as in a log-likelihood, as the search
# expects.
SQUARES_SCALE = 200.0


def log_interval_probability(law_at: LawAt, start: Value, width: Array) -> Value:
    """Return log P(start < log T <= start + width).

    Where the difference of the cdfs would cancel, the density is integrated instead.
    """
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
    """Return the unweighted log-likelihood terms of rows of one kind, at log t less the location.

    `detail` is an interval's width or a plotting position. For the kinds of truncation the result
    is the log chance of being on record, which the caller subtracts.

    `log_background` is log(t h) of the other causes for an exact time, and for an interval the log
    of their chance to strike within it.
    """
    if kind in ("interval", "window"):
        log_probability = log_interval_probability(law_at, centred_log_t, detail)
        if log_background is None:
            return log_probability
        return logaddexp(log_probability, law_at(centred_log_t + detail).log_sf + log_background)
    law = law_at(centred_log_t)
    if kind == "position":
        return (np.exp(law.log_cdf) - detail) ** 2 * -SQUARES_SCALE
    if kind == "hazard":
        return law.log_hazard
    if kind in ("right", "late"):
        return law.log_sf
    log_failure = law.log_density if kind == "exact" else law.log_cdf
    if log_background is None:
        return log_failure
    return logaddexp(log_failure, law.log_sf + log_background)


@np.errstate(all="ignore")
def log_backgrounds(data: Lifetimes) -> Array | None:
    """Return each row's `log_background` for `log_contribution`, if there is a background.

    Within an interval, the hazard at exit is taken to hold throughout.
    """
    if data.background is None:
        return None
    length = -np.exp(data.log_upper) * np.expm1(-data.log_width)
    within = np.log(-np.expm1(-data.background * length))
    at_exact_time = np.log(data.background) + data.log_lower
    return np.fmax(np.where(data.exact, at_exact_time, within), LOG_ZERO)


def kinds_of(data: Lifetimes) -> dict[str, tuple[Array, Array]]:
    """Return, for each kind of contribution, a mask of the rows that make it, and log times.

    A truncated row makes two: one for its outcome, and one for being on record.
    """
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
    """Return each row's unweighted log-likelihood (rows,), for `law_at(log times, rows=)`."""
    values = np.zeros(len(data))
    backgrounds = log_backgrounds(data)
    for kind, (chosen, log_t) in kinds_of(data).items():
        rows = np.flatnonzero(chosen)
        if not len(rows):
            continue
        width = data.log_right_truncation - log_t if kind == "window" else data.log_width
        background = None if backgrounds is None else backgrounds[rows]
        law_of_rows = partial(law_at, rows=rows)
        terms = log_contribution(kind, law_of_rows, log_t[rows], width[rows], background)
        values[rows] += -terms if kind in TRUNCATIONS else terms
    return np.where(np.isnan(values), -np.inf, values)
