"""The generators, each of which makes a new law from a base law and some shapes.

In the formulas, G is the base law's cdf, S = 1 - G and H = -log S; F is the new cdf. The shapes
arrive on the scale of their links, which for all but one is the log.
"""

import numpy as np

from lbsurv.families.compose import Generator
from lbsurv.families.law import Law
from lbsurv.families.parameters import Shape, SignedShape
from lbsurv.families.wrappers import log_logit_slope, proportional_hazards, proportional_odds
from lbsurv.numerics.autodiff import Value, logaddexp
from lbsurv.numerics.incomplete_beta import logit_betainc
from lbsurv.numerics.logspace import LOG_2, log_arctan_exp, log_beta, log_exprel, softplus


def _exponentiated(base: Law, log_a: Value) -> Law:
    """Return the exponentiated law, F = G^a."""
    return Law(
        log_reversed_cumhazard=lambda: base.log_reversed_cumhazard + log_a,
        log_density=lambda: base.log_density + base.log_cdf * np.expm1(log_a) + log_a,
    )


def beta_law(base: Law, log_a: Value, log_b: Value) -> Law:
    """Return the beta-generated law, F = I_G(a, b), the regularised incomplete beta function."""
    a, b = np.exp(log_a), np.exp(log_b)
    return Law(
        logit=lambda: logit_betainc(base.logit, a, b),
        log_density=lambda: (
            base.log_hazard + base.log_cdf * (a - 1) + base.log_sf * b - log_beta(a, b)
        ),
    )


def _kumaraswamy(base: Law, log_a: Value, log_b: Value) -> Law:
    """Return the Kumaraswamy-generated law, F = 1 - (1 - G^a)^b."""
    return proportional_hazards(_exponentiated(base, log_a), log_b)


def _marshall_olkin(base: Law, log_theta: Value) -> Law:
    """Return the Marshall-Olkin law, F = G / (G + theta S), which divides the odds by theta."""
    return proportional_odds(base, -log_theta)


def powered_hazard(base: Law, log_a: Value) -> Law:
    """Return the law whose cumulative hazard is H^a."""
    log_cumhazard = base.log_cumhazard * np.exp(log_a)
    return Law(
        log_cumhazard=log_cumhazard,
        log_hazard=lambda: log_cumhazard + base.log_hazard - base.log_cumhazard + log_a,
    )


def powered_odds(base: Law, log_a: Value) -> Law:
    """Return the odd log-logistic law, F = G^a / (G^a + S^a), whose odds are (G / S)^a."""
    logit = base.logit * np.exp(log_a)
    return Law(logit=logit, log_hazard=lambda: log_logit_slope(base) - softplus(-logit) + log_a)


def _odd_power_cauchy(base: Law, log_a: Value) -> Law:
    """Return the odd power Cauchy law, F = (2 / pi) arctan((G / S)^a)."""
    x = base.logit * np.exp(log_a)
    return Law(
        logit=lambda: log_arctan_exp(x) - log_arctan_exp(-x),
        log_density=lambda: log_logit_slope(base) - logaddexp(x, -x) + (log_a + np.log(2 / np.pi)),
    )


def _transmuted(base: Law, logit_a: Value) -> Law:
    """Return the transmuted law, F = G (1 + a S), from logit_a = log((1 + a) / (1 - a))."""
    # 1 + a S = G + (1 + a) S, and so on: sums of positive terms only.
    # Here `early` is log((1 + a) S), and `late` is log((1 - a) G).
    early = base.log_sf + (LOG_2 - softplus(-logit_a))
    late = base.log_cdf + (LOG_2 - softplus(logit_a))
    return Law(
        logit=lambda: base.logit + logaddexp(base.log_cdf, early) - logaddexp(base.log_sf, late),
        log_density=lambda: base.log_density + logaddexp(early, late),
    )


def _alpha_power(base: Law, log_a: Value) -> Law:
    """Return the alpha power law, F = (a^G - 1) / (a - 1), which is G at a = 1."""
    exponent = np.exp(base.log_cdf) * log_a
    return Law(
        logit=lambda: base.logit + log_exprel(exponent) - log_exprel(exponent - log_a) - log_a,
        log_density=lambda: base.log_density + exponent - log_exprel(log_a),
    )


exponentiated = Generator("exponentiated", _exponentiated, Shape("a", neutral=1))
beta = Generator(
    "beta", beta_law, Shape("a", neutral=1, label="a"), Shape("b", neutral=1, label="b")
)
kumaraswamy = Generator("kumaraswamy", _kumaraswamy, Shape("a", neutral=1), Shape("b", neutral=1))
marshall_olkin = Generator("marshall_olkin", _marshall_olkin, Shape("theta", neutral=1))
transmuted = Generator("transmuted", _transmuted, SignedShape("a", neutral=0))
alpha_power = Generator("alpha_power", _alpha_power, Shape("a", neutral=1))
odd_log_logistic = Generator("odd_log_logistic", powered_odds, Shape("a", neutral=1))
odd_power_cauchy = Generator("odd_power_cauchy", _odd_power_cauchy, Shape("a"))
