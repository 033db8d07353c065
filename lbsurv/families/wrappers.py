"""Generators that any family can take on: a multiplier of its hazard or odds, and a cured share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lbsurv.families.law import Law
from lbsurv.families.parameters import Coefficient, CuredShare, Parameter, Share, is_zero
from lbsurv.kernel.tracing import may_hold
from lbsurv.numerics.autodiff import Value, Variable, logaddexp
from lbsurv.numerics.logspace import log_softplus, softplus

# The shape that holds the log hazard ratio or log odds ratio. No family's parameter has this name.
EFFECT = "(effect)"
# The shape that holds the logit of the cured share.
CURE = "cure"

# What covariates act on. The last is the probit of a spline on the normal scale.
TIME = "time"
HAZARD = "hazard"
ODDS = "odds"
NORMAL = "normal"

# The kinds of cure model.
MIXTURE = "mixture"
NONMIXTURE = "nonmixture"


@dataclass(frozen=True)
class Wrapper:
    """A generator with one parameter, which a fit applies around a whole family.

    `function` takes the family's law and the parameter's value on the scale of its link.
    """

    kind: str
    function: Callable[[Law, Value], Law]
    parameter: Parameter


def proportional_hazards(base: Law, log_ratio: Value) -> Law:
    """Return the law whose hazard is that of `base` times e^log_ratio."""
    return Law(
        log_cumhazard=lambda: base.log_cumhazard + log_ratio,
        log_hazard=lambda: base.log_hazard + log_ratio,
    )


def log_logit_slope(base: Law) -> Value:
    """Return the log of the derivative of log(F / S) by log t, which is log(t h / F)."""
    return base.log_hazard - base.log_cdf


def proportional_odds(base: Law, log_ratio: Value) -> Law:
    """Return the law whose odds of failure are those of `base` times e^log_ratio."""
    logit = base.logit + log_ratio
    return Law(logit=logit, log_hazard=lambda: log_logit_slope(base) - softplus(-logit))


def finite_log_density(base: Law) -> Value:
    """Return the log density, with -inf in place of a NaN that comes from overflow in the tail.

    A mixture still has survivors at times where one of its components has overflowed, so that
    component must count as 0 there.
    """
    density = base.log_density
    if isinstance(density, Variable) or not may_hold(np.isnan(density)):
        return density
    return np.where(np.isnan(density) & ~(base.logit < 1e300), -np.inf, density)


def _mixture(base: Law, logit_cured: Value) -> Law:
    """Return the mixture cure model, S = p + (1 - p) S0, where p is the cured share."""
    if is_zero(logit_cured):
        return base
    return Law(
        logit=lambda: base.log_cdf - logaddexp(logit_cured, base.log_sf),
        log_density=lambda: finite_log_density(base) - softplus(logit_cured),
    )


def _nonmixture(base: Law, logit_cured: Value) -> Law:
    """Return the non-mixture (promotion time) cure model, S = p^F0, where p is the cured share."""
    log_total_hazard = log_softplus(-logit_cured)
    return Law(
        log_cumhazard=lambda: base.log_cdf + log_total_hazard,
        log_hazard=lambda: finite_log_density(base) + log_total_hazard,
    )


EFFECTS = {
    HAZARD: Wrapper(HAZARD, proportional_hazards, Coefficient(EFFECT)),
    ODDS: Wrapper(ODDS, proportional_odds, Coefficient(EFFECT)),
}
CURES = {
    MIXTURE: Wrapper(MIXTURE, _mixture, CuredShare(CURE)),
    NONMIXTURE: Wrapper(NONMIXTURE, _nonmixture, Share(CURE)),
}
