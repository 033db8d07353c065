"""The baseline laws. Each takes log t and the logs of its published parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lbsurv.families.compose import baseline, competing
from lbsurv.families.generators import beta_law
from lbsurv.families.law import Law, ProbitLaw
from lbsurv.families.parameters import (
    LOG_ZERO,
    Growth,
    LogScale,
    Power,
    Rate,
    RealShape,
    Scale,
    ScalingShape,
    Shape,
    SignedGrowth,
    Spread,
    Threshold,
    VanishingShape,
    Weight,
    is_zero,
)
from lbsurv.families.wrappers import HAZARD, NORMAL, ODDS
from lbsurv.numerics.autodiff import Value, logaddexp, value_of, where
from lbsurv.numerics.incomplete_gamma import log_gamma_density, log_gamma_logit
from lbsurv.numerics.logspace import (
    LOG_2,
    LOG_SQRT_2PI,
    log1mexp,
    log1mexp_exp,
    log_exp_remainder,
    log_exprel,
    log_softplus,
    scaled_arcsinh,
    softplus,
)

# e^-40 is below the rounding error of 1.
_DIED_AWAY = 40.0
_LOG_LEAST_P = float(np.log(1e-5))


def _is_fixed_at_zero(log_value: Value) -> bool:
    """Lets a sub-model skip the arithmetic of a term that it lacks."""
    return isinstance(log_value, float) and log_value <= LOG_ZERO


def _power_term(log_term: Value, log_power: Value) -> Law:
    return Law(log_cumhazard=log_term, log_hazard=lambda: log_term + log_power)


def _weibull(log_t: Value, log_shape: Value, log_scale: Value) -> Law:
    return _power_term((log_t - log_scale) * np.exp(log_shape), log_shape)


def _power_muth(log_t: Value, log_beta: Value, log_gamma: Value) -> Law:
    z = (log_t - log_beta) * np.exp(log_gamma)
    return Law(
        log_cumhazard=log_exp_remainder(z),
        log_hazard=lambda: z + np.exp(z) + log1mexp_exp(z) + log_gamma,
    )


def _lai(log_t: Value, log_alpha: Value, log_beta: Value, log_lam: Value) -> Law:
    log_term = log_t * np.exp(log_beta) + log_alpha
    if _is_fixed_at_zero(log_lam):
        return _power_term(log_term, log_beta)
    log_growth = log_t + log_lam
    log_term = log_term + np.exp(log_growth)
    return Law(
        log_cumhazard=log_term, log_hazard=lambda: log_term + logaddexp(log_beta, log_growth)
    )


def _reduced_modified_weibull(
    log_t: Value, log_alpha: Value, log_beta: Value, log_lam: Value
) -> Law:
    log_growth = log_t + log_lam
    log_root, late = log_t * 0.5, np.exp(log_growth) + log_beta
    return Law(
        log_cumhazard=log_root + logaddexp(log_alpha, late),
        log_hazard=lambda: (
            log_root + logaddexp(log_alpha, late + softplus(log_growth + LOG_2)) - LOG_2
        ),
    )


def _modified_weibull(log_t: Value, log_delta: Value, log_lam: Value, log_theta: Value) -> Law:
    wear = _weibull(log_t, log_lam, -log_theta)
    if _is_fixed_at_zero(log_delta):
        return wear
    return competing(_power_term(log_t + log_delta, 0.0), wear)


def _flexible_weibull(log_t: Value, log_alpha: Value, log_beta: Value) -> Law:
    late, early = log_t + log_alpha, log_beta - log_t
    log_term = np.exp(late) - np.exp(early)
    return Law(log_cumhazard=log_term, log_hazard=lambda: log_term + logaddexp(late, early))


def _burr3(log_t: Value, log_c: Value, log_k: Value, log_scale: Value) -> Law:
    minus_z = (log_scale - log_t) * np.exp(log_c)
    log_reversed = log_softplus(minus_z) + log_k
    return Law(
        log_reversed_cumhazard=log_reversed,
        log_density=lambda: (log_c + log_k) - softplus(-minus_z) - np.exp(log_reversed),
    )


def _gompertz(log_t: Value, log_beta: Value, log_lam: Value) -> Law:
    growth, log_linear = np.exp(log_t + log_lam), log_t + log_beta
    return Law(
        log_cumhazard=log_linear + log_exprel(growth), log_hazard=lambda: log_linear + growth
    )


def _signed_gompertz(log_t: Value, log_beta: Value, arcsinh_lam: Value) -> Law:
    growth, log_linear = np.sinh(scaled_arcsinh(arcsinh_lam, log_t)), log_t + log_beta

    def log_cumhazard() -> Value:
        # Once the hazard has died away, log t would cancel against the rest.
        level = np.asarray(value_of(growth) < -_DIED_AWAY)
        if not np.any(level):
            return log_linear + log_exprel(growth)
        limit = log_beta - np.log(-np.sinh(where(level, arcsinh_lam, -1.0)))
        return where(level, limit, log_linear + log_exprel(where(level, 0.0, growth)))

    return Law(log_cumhazard=log_cumhazard, log_hazard=lambda: log_linear + growth)


def _additive_weibull(
    log_t: Value, log_a: Value, log_beta: Value, log_gamma: Value, log_lam: Value
) -> Law:
    return competing(
        _power_term(log_t * np.exp(log_beta) + log_a, log_beta),
        _power_term(log_t * np.exp(log_lam) + log_gamma, log_lam),
    )


def _reduced_additive_weibull(log_t: Value, log_a: Value, log_b: Value, log_c: Value) -> Law:
    pair = competing(_weibull(log_t, log_b, -log_a), _weibull(log_t, -log_b, -log_a))
    return competing(pair, _power_term(log_t + log_c, 0.0))


def _new_modified_weibull(log_t: Value, log_alpha: Value, log_theta: Value, *lai: Value) -> Law:
    return competing(
        _power_term(log_t * np.exp(log_theta) + log_alpha, log_theta), _lai(log_t, *lai)
    )


def _lognormal(log_t: Value, mu: Value, log_sigma: Value) -> Law:
    z = (log_t - mu) * np.exp(-log_sigma)
    return ProbitLaw(z, lambda: z**2 * -0.5 - (log_sigma + LOG_SQRT_2PI))


def _after(log_threshold: Value, law_at: Callable[[Value], Law], log_t: Value) -> Law:
    if _is_fixed_at_zero(log_threshold):
        return law_at(log_t)
    has_begun = value_of(log_threshold - log_t) < 0
    log_share = log1mexp(where(has_begun, log_threshold - log_t, -1.0))
    law = law_at(log_t + log_share)
    return Law(
        log_cumhazard=lambda: where(has_begun, law.log_cumhazard, -np.inf),
        log_hazard=lambda: where(has_begun, law.log_hazard - log_share, -np.inf),
    )


def _weibull3(log_t: Value, log_shape: Value, log_scale: Value, log_threshold: Value) -> Law:
    return _after(log_threshold, lambda since: _weibull(since, log_shape, log_scale), log_t)


def _lognormal3(log_t: Value, mu: Value, log_sigma: Value, log_threshold: Value) -> Law:
    return _after(log_threshold, lambda since: _lognormal(since, mu, log_sigma), log_t)


def _loglogistic(log_t: Value, log_shape: Value, log_scale: Value) -> Law:
    z = (log_t - log_scale) * np.exp(log_shape)
    return Law(logit=z, log_hazard=lambda: log_shape - softplus(-z))


def _generalised_gamma(log_t: Value, mu: Value, log_sigma: Value, q: Value) -> Law:
    w = (log_t - mu) * np.exp(-log_sigma)
    return Law(
        logit=lambda: log_gamma_logit(w, q), log_density=lambda: log_gamma_density(w, q) - log_sigma
    )


def _generalised_f(log_t: Value, mu: Value, log_sigma: Value, q: Value, log_p: Value) -> Law:
    if is_zero(log_p):
        return _generalised_gamma(log_t, mu, log_sigma, q)
    small = np.asarray(value_of(log_p) < _LOG_LEAST_P)
    p = np.exp(where(small, _LOG_LEAST_P, log_p))
    delta = np.sqrt(q * q + p * 2.0)
    # The shapes are 2 / (delta (delta +- q)), and the product of those brackets is 2 p.
    rising = np.asarray(value_of(q) >= 0)
    log_sum = np.log(delta + where(rising, q, -q))
    log_difference = np.log(p * 2.0) - log_sum
    log_a, log_b = (
        LOG_2 - np.log(delta) - where(side, log_sum, log_difference) for side in (rising, ~rising)
    )
    log_slope = np.log(delta) - log_sigma
    logit = (log_t - mu) * np.exp(log_slope) + (log_a - log_b)
    exact = beta_law(
        Law(logit=logit, log_hazard=lambda: log_slope - softplus(-logit)), log_a, log_b
    )
    if not np.any(small):
        return exact
    # The beta's shapes grow without bound as p falls, so the last stretch is a straight line.
    limit = _generalised_gamma(log_t, mu, log_sigma, q)
    share = np.exp(where(small, log_p - _LOG_LEAST_P, 0.0))

    def between(name: str) -> Value:
        near, far = getattr(limit, name), getattr(exact, name)
        return where(small, near * (1 - share) + far * share, far)

    return Law(logit=lambda: between("logit"), log_density=lambda: between("log_density"))


def _gamma(log_t: Value, log_shape: Value, log_scale: Value) -> Law:
    log_q = log_shape * -0.5
    return _generalised_gamma(log_t, log_scale + log_shape, log_q, np.exp(log_q))


# These three have a concave log-likelihood in (coefficients, 1) / sigma.
weibull = replace(
    baseline("weibull", _weibull, Power("shape"), Scale("scale", "shape")),
    concave=True,
    own_effect=HAZARD,
)
lognormal = replace(
    baseline("lognormal", _lognormal, LogScale("mu", "sigma"), Spread("sigma")),
    concave=True,
    own_effect=NORMAL,
)
loglogistic = replace(
    baseline("loglogistic", _loglogistic, Power("shape"), Scale("scale", "shape")),
    concave=True,
    own_effect=ODDS,
)

weibull3 = baseline("weibull3", _weibull3, *weibull.parameters, Threshold("threshold"))
lognormal3 = baseline("lognormal3", _lognormal3, *lognormal.parameters, Threshold("threshold"))

power_muth = baseline("pm", _power_muth, Scale("beta", "gamma"), Power("gamma"))
reduced_modified_weibull = baseline(
    "rmw",
    _reduced_modified_weibull,
    Weight("alpha", 0.5),
    Weight("beta", 0.5, growth="lam"),
    Growth("lam"),
    location="lam",
)
modified_weibull = baseline(
    "mw", _modified_weibull, Weight("delta"), Power("lam"), Rate("theta", "lam"), location="theta"
)
flexible_weibull = baseline(
    "fwe",
    _flexible_weibull,
    Growth("alpha", label="kappa"),
    Scale("beta", twin="alpha"),
    location="beta",
)
lai_modified_weibull = baseline(
    "lai_mw", _lai, Weight("alpha", "beta", growth="lam"), Power("beta"), Growth("lam")
)
burr3 = baseline("burr3", _burr3, Power("c"), ScalingShape("k"), Scale("scale", "c", added=True))
gompertz = replace(
    baseline("gompertz", _signed_gompertz, Weight("beta", growth="lam"), SignedGrowth("lam")),
    proper=baseline("gompertz", _gompertz, Weight("beta", growth="lam"), Growth("lam")),
)
additive_weibull = baseline(
    "aw",
    _additive_weibull,
    Weight("a", "beta"),
    Power("beta"),
    Weight("gamma", "lam"),
    Power("lam"),
)
# b and 1 / b give the same law, so the search keeps to b >= 1. No single power scales it.
reduced_additive_weibull = replace(
    baseline("raw", _reduced_additive_weibull, Rate("a", "b"), Power("b", least=1.0), Weight("c")),
    sigma_source=None,
)
new_modified_weibull = baseline(
    "nmw",
    _new_modified_weibull,
    Weight("alpha", "theta"),
    Power("theta"),
    Weight("beta", "gamma", growth="lam"),
    Power("gamma"),
    Growth("lam"),
)
gamma = replace(
    baseline("gamma", _gamma, Shape("shape", box=(1e-3, 1e8)), Scale("scale")),
    concave_given_shape=True,
)
generalised_gamma = replace(
    baseline(
        "gengamma", _generalised_gamma, LogScale("mu", "sigma"), Spread("sigma"), RealShape("Q")
    ),
    concave_given_shape=True,
)
generalised_f = baseline(
    "genf",
    _generalised_f,
    LogScale("mu", "sigma"),
    Spread("sigma"),
    RealShape("Q"),
    VanishingShape("P"),
)
