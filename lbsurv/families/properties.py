"""Moments, mean deviations, the Lorenz curve and entropies of one law, from its density.

Results stay in logs as long as they can, so that no unit of time is too large or too small.
"""

import numpy as np
from scipy import special

from lbsurv.errors import warn
from lbsurv.families.expectations import Expectations, Integral
from lbsurv.families.tails import checked, warn_of_reach
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.logspace import log_softplus

# Renyi's formula divides by 1 - order. Nearer to 1 than this, it is interpolated.
_NEAR_SHANNON = 1e-4


def _is_infinite(law: Expectations, order: float) -> bool:
    """Return whether E[T^order] is sure to be infinite."""
    if order == 0 or (order < 0 and law.log_threshold > -np.inf):
        return False
    return not law.curves.has_moment(order)


def _is_cured(law: Expectations) -> bool:
    return bool(law.curves.log_total_hazard() < np.inf)


def log_incomplete_moment(law: Expectations, order: float, log_t: float) -> float:
    """Return the log of the integral of x^order f(x) from 0 to t."""
    if log_t == -np.inf:
        return -np.inf
    reaches_heavy_tail = order < 0 or (log_t == np.inf and not _is_cured(law))
    if reaches_heavy_tail and _is_infinite(law, order):
        return np.inf
    integral = law.mean_of(lambda log_x: order * log_x, high=log_t)
    return integral.checked_log(f"The moment of order {order:g}")


def log_moment(law: Expectations, order: float) -> float:
    """Return log E[T^order], in which a unit that never fails has T = inf."""
    if order == 0:
        return 0.0
    if order > 0 and _is_cured(law):
        return np.inf
    return log_incomplete_moment(law, order, np.inf)


def _distances_from(law: Expectations, log_centre: float, order: int) -> tuple[Integral, Integral]:
    """Return the parts of E|T / centre - 1|^order from below the centre and from above it."""

    def log_distance(log_t: Array) -> Array:
        gap = log_t - log_centre
        return order * (np.maximum(gap, 0) + np.log(-np.expm1(-np.abs(gap))))

    return law.mean_of(log_distance, high=log_centre), law.mean_of(log_distance, low=log_centre)


@np.errstate(all="ignore")
def relative_central_moment(law: Expectations, order: int) -> float:
    """Return E[(T / mean - 1)^order], integrated as such, since raw moments would cancel."""
    if _is_infinite(law, order):
        return np.inf
    log_mean = log_moment(law, 1)
    if not np.isfinite(log_mean):
        return log_mean
    below, above = _distances_from(law, log_mean, order)
    value = (-1.0) ** order * np.exp(below.log_value) + np.exp(above.log_value)
    error = Integral.sum_of([below, above]).relative_error
    return float(checked(value, np.array(error), f"The central moment of order {order}"))


@np.errstate(all="ignore")
def mean_deviation(law: Expectations, about: str) -> float:
    """Return E|T - c|, where c is the "mean" or the "median"."""
    log_mean = log_moment(law, 1)
    if not np.isfinite(log_mean):
        return log_mean
    log_centre = log_mean if about == "mean" else float(law.log_time(law.log_age_at(0.0)))
    deviation = Integral.sum_of(_distances_from(law, log_centre, 1))
    return float(np.exp(log_centre + deviation.checked_log("The mean deviation")))


@np.errstate(all="ignore")
def lorenz(law: Expectations, log_mean: float, share: float) -> float:
    """Return the part of a finite mean that comes from the shortest `share` of the lifetimes."""
    if np.isnan(log_mean):
        return np.nan
    if not 0 < share < 1:
        return share if share in (0, 1) else np.nan
    log_age = float(law.log_age_at(special.logit(share)))

    def log_integrand(y: Array) -> Array:
        return law.curves.log_density(y) + law.log_time(y) - log_mean

    part = law.integral(log_integrand, high=log_age).checked_log("The Lorenz curve")
    # The curve lies below the diagonal, which rounding must not cross.
    return float(np.minimum(np.exp(part), share))


def log_mean_for_lorenz(law: Expectations) -> float:
    """Return the log of the mean, or NaN with a warning if there is none."""
    log_mean = log_moment(law, 1)
    if log_mean < np.inf or np.isnan(log_mean):
        return log_mean
    warn(
        "The Lorenz curve is a share of the mean, which is infinite here, so it is NaN. Its "
        "numerator is incomplete_moment(1, ppf(p))."
    )
    return np.nan


@np.errstate(all="ignore")
def mgf(law: Expectations, s: float) -> float:
    """Return E[exp(s T)], which is finite only for an s below the limit of the hazard."""
    if s == 0:
        return 1.0
    what = "The moment generating function"
    if s > 0:
        least, greatest = np.log(law.curves.limiting_hazard(upper=True)) - law.location
        if np.log(s) >= greatest - 1e-10:
            return np.inf
        if not np.log(s) < least:
            warn_of_reach(what)
            return np.nan
    integral = law.mean_of(lambda log_t: s * np.exp(log_t), cuts=[-np.log(abs(s))])
    return float(np.exp(integral.checked_log(what)))


def _shannon_entropy(law: Expectations) -> float:
    """Return E[-log f(T)], in the unit of time exp(location)."""
    # Counted from the median, the two sides below stay small in any unit of time.
    median = float(law.log_age_at(0.0))

    def side(sign: float) -> Integral:
        # The rule takes positive functions, and v = softplus(v) - softplus(-v) is a smooth split.
        def log_integrand(log_age: Array) -> Array:
            log_density = law.curves.log_density(log_age)
            surprise = log_age - median - log_density
            log_part = log_density + log_softplus(sign * surprise)
            return np.where(log_density == -np.inf, -np.inf, log_part)

        return law.integral(log_integrand)

    positive, negative = side(1.0), side(-1.0)
    entropy = median + np.exp(positive.log_value) - np.exp(negative.log_value)
    error = Integral.sum_of([positive, negative]).relative_error
    return float(checked(entropy, np.array(error), "The entropy"))


def _renyi_entropy(law: Expectations, order: float) -> float:
    """Return log(the integral of f^order) / (1 - order), in the unit of time exp(location)."""
    # Where a tail is a power of t, f^order is integrable just if this moment of the age is finite.
    if not law.curves.has_moment((1 - order) / order):
        return np.inf / (1 - order)

    def log_integrand(log_age: Array) -> Array:
        return order * law.curves.log_density(log_age) + (1 - order) * log_age

    integral = law.integral(log_integrand)
    error = np.array(integral.relative_error / abs(1 - order))
    return float(checked(np.array(integral.log_value / (1 - order)), error, "The entropy"))


@np.errstate(all="ignore")
def entropy(law: Expectations, order: float) -> float:
    """Return Renyi's entropy of a positive order, which at 1 is Shannon's."""
    if order <= 1 and _is_cured(law):
        return np.inf
    if order == 1:
        return _shannon_entropy(law) + law.location
    if abs(order - 1) < _NEAR_SHANNON and not _is_cured(law):
        shannon = _shannon_entropy(law)
        nearby = _renyi_entropy(law, 1 + np.copysign(_NEAR_SHANNON, order - 1))
        if np.isfinite(nearby):
            return shannon + (nearby - shannon) * abs(order - 1) / _NEAR_SHANNON + law.location
    return _renyi_entropy(law, order) + law.location
