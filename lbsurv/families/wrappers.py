"""Generators that any family can take on: a multiplier of its hazard or odds, and a cured share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lbsurv.families.law import Law
from lbsurv.families.parameters import Coefficient, CuredShare, Parameter, Share, is_zero
from lbsurv.kernel.tracing import may_hold
from lbsurv.numerics.autodiff import Value, Variable, logaddexp
from lbsurv.numerics.logspace import log_softplus, softplus

# No parameter of a family can have the first of these names.
EFFECT, CURE = "(effect)", "cure"
TIME, HAZARD, ODDS, NORMAL = "time", "hazard", "odds", "normal"
MIXTURE, NONMIXTURE = "mixture", "nonmixture"


@dataclass(frozen=True)
class Wrapper:
    """`function(law, the parameter's linked value)` is applied around the whole family."""

    kind: str
    function: Callable[[Law, Value], Law]
    parameter: Parameter


def proportional_hazards(base: Law, log_ratio: Value) -> Law:
    return Law(
        log_cumhazard=lambda: base.log_cumhazard + log_ratio,
        log_hazard=lambda: base.log_hazard + log_ratio,
    )


def log_logit_slope(base: Law) -> Value:
    return base.log_hazard - base.log_cdf


def proportional_odds(base: Law, log_ratio: Value) -> Law:
    logit = base.logit + log_ratio
    return Law(logit=logit, log_hazard=lambda: log_logit_slope(base) - softplus(-logit))


def finite_log_density(base: Law) -> Value:
    """For a part of a mixture, which stays alive at times where this part has overflowed."""
    density = base.log_density
    if isinstance(density, Variable) or not may_hold(np.isnan(density)):
        return density
    return np.where(np.isnan(density) & ~(base.logit < 1e300), -np.inf, density)


def _mixture(base: Law, logit_cured: Value) -> Law:
    if is_zero(logit_cured):
        return base
    return Law(
        logit=lambda: base.log_cdf - logaddexp(logit_cured, base.log_sf),
        log_density=lambda: finite_log_density(base) - softplus(logit_cured),
    )


def _nonmixture(base: Law, logit_cured: Value) -> Law:
    log_total = log_softplus(-logit_cured)
    return Law(
        log_cumhazard=lambda: base.log_cdf + log_total,
        log_hazard=lambda: finite_log_density(base) + log_total,
    )


EFFECTS = {
    HAZARD: Wrapper(HAZARD, proportional_hazards, Coefficient(EFFECT)),
    ODDS: Wrapper(ODDS, proportional_odds, Coefficient(EFFECT)),
}
CURES = {
    MIXTURE: Wrapper(MIXTURE, _mixture, CuredShare(CURE)),
    NONMIXTURE: Wrapper(NONMIXTURE, _nonmixture, Share(CURE)),
}
