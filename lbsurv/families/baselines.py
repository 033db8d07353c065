"""The baseline laws, and the families that declare their parameters.

Each law takes log t and its published parameters on the scale of their links, which for most is
the log. In the formulas, F is the cdf, S = 1 - F and H = -log S.
"""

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

# A falling Gompertz hazard has died away once lam t is below minus this, since e^-40 is below the
# rounding error of 1.
_DIED_AWAY = 40.0
# Below this P, the generalised F is interpolated towards its limiting case, the generalised gamma.
_LOG_LEAST_P = float(np.log(1e-5))


def _is_fixed_at_zero(log_value: Value) -> bool:
    """Return whether a weight is the constant 0, so that a sub-model can skip its term."""
    return isinstance(log_value, float) and log_value <= LOG_ZERO


def _power_term(log_term: Value, log_power: Value) -> Law:
    """Return the law with H = c t^power, from log H and the log of the power."""
    return Law(log_cumhazard=log_term, log_hazard=lambda: log_term + log_power)


def _weibull(log_t: Value, log_shape: Value, log_scale: Value) -> Law:
    """Return the Weibull law, H = (t / scale)^shape."""
    return _power_term((log_t - log_scale) * np.exp(log_shape), log_shape)


def _power_muth(log_t: Value, log_beta: Value, log_gamma: Value) -> Law:
    """Return the power Muth law, H = e^u - 1 - u with u = (t / beta)^gamma."""
    z = (log_t - log_beta) * np.exp(log_gamma)
    return Law(
        log_cumhazard=log_exp_remainder(z),
        log_hazard=lambda: z + np.exp(z) + log1mexp_exp(z) + log_gamma,
    )


def _lai(log_t: Value, log_alpha: Value, log_beta: Value, log_lam: Value) -> Law:
    """Return the modified Weibull law of Lai, Xie and Murthy, H = alpha t^beta e^(lam t)."""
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
    """Return the reduced modified Weibull law, H = sqrt(t) (alpha + beta e^(lam t))."""
    log_growth = log_t + log_lam
    log_root = log_t * 0.5
    log_wear = np.exp(log_growth) + log_beta
    return Law(
        log_cumhazard=log_root + logaddexp(log_alpha, log_wear),
        log_hazard=lambda: (
            log_root + logaddexp(log_alpha, log_wear + softplus(log_growth + LOG_2)) - LOG_2
        ),
    )


def _modified_weibull(log_t: Value, log_delta: Value, log_lam: Value, log_theta: Value) -> Law:
    """Return the modified Weibull law of Sarhan and Zaindin, H = delta t + (theta t)^lam."""
    wear = _weibull(log_t, log_lam, -log_theta)
    if _is_fixed_at_zero(log_delta):
        return wear
    return competing(_power_term(log_t + log_delta, 0.0), wear)


def _flexible_weibull(log_t: Value, log_alpha: Value, log_beta: Value) -> Law:
    """Return the flexible Weibull extension, log H = alpha t - beta / t."""
    log_late = log_t + log_alpha
    log_early = log_beta - log_t
    log_term = np.exp(log_late) - np.exp(log_early)
    return Law(log_cumhazard=log_term, log_hazard=lambda: log_term + logaddexp(log_late, log_early))


def _burr3(log_t: Value, log_c: Value, log_k: Value, log_scale: Value) -> Law:
    """Return the Burr III law, F = (1 + (t / scale)^-c)^-k."""
    minus_z = (log_scale - log_t) * np.exp(log_c)
    log_reversed = log_softplus(minus_z) + log_k
    return Law(
        log_reversed_cumhazard=log_reversed,
        log_density=lambda: (log_c + log_k) - softplus(-minus_z) - np.exp(log_reversed),
    )


def _gompertz(log_t: Value, log_beta: Value, log_lam: Value) -> Law:
    """Return the Gompertz law for lam >= 0, H = (beta / lam) (e^(lam t) - 1)."""
    growth = np.exp(log_t + log_lam)
    log_linear = log_t + log_beta
    return Law(
        log_cumhazard=log_linear + log_exprel(growth), log_hazard=lambda: log_linear + growth
    )


def _signed_gompertz(log_t: Value, log_beta: Value, arcsinh_lam: Value) -> Law:
    """Return the Gompertz law for a lam of either sign, with the hazard beta e^(lam t).

    If lam < 0, H levels off at -beta / lam, so that some units never fail.
    """
    growth = np.sinh(scaled_arcsinh(arcsinh_lam, log_t))
    log_linear = log_t + log_beta

    def log_cumhazard() -> Value:
        # Once the hazard has died away, log t would cancel against the rest.
        is_level = np.asarray(value_of(growth) < -_DIED_AWAY)
        if not np.any(is_level):
            return log_linear + log_exprel(growth)
        log_plateau = log_beta - np.log(-np.sinh(where(is_level, arcsinh_lam, -1.0)))
        return where(is_level, log_plateau, log_linear + log_exprel(where(is_level, 0.0, growth)))

    return Law(log_cumhazard=log_cumhazard, log_hazard=lambda: log_linear + growth)


def _additive_weibull(
    log_t: Value, log_a: Value, log_beta: Value, log_gamma: Value, log_lam: Value
) -> Law:
    """Return the additive Weibull law, H = a t^beta + gamma t^lam."""
    return competing(
        _power_term(log_t * np.exp(log_beta) + log_a, log_beta),
        _power_term(log_t * np.exp(log_lam) + log_gamma, log_lam),
    )


def _reduced_additive_weibull(log_t: Value, log_a: Value, log_b: Value, log_c: Value) -> Law:
    """Return the reduced additive Weibull law, H = (a t)^b + (a t)^(1 / b) + c t."""
    pair = competing(_weibull(log_t, log_b, -log_a), _weibull(log_t, -log_b, -log_a))
    return competing(pair, _power_term(log_t + log_c, 0.0))


def _new_modified_weibull(
    log_t: Value,
    log_alpha: Value,
    log_theta: Value,
    log_beta: Value,
    log_gamma: Value,
    log_lam: Value,
) -> Law:
    """Return Almalki and Yuan's law, H = alpha t^theta + beta t^gamma e^(lam t)."""
    return competing(
        _power_term(log_t * np.exp(log_theta) + log_alpha, log_theta),
        _lai(log_t, log_beta, log_gamma, log_lam),
    )


def _lognormal(log_t: Value, mu: Value, log_sigma: Value) -> Law:
    """Return the lognormal law, F = Phi((log t - mu) / sigma)."""
    z = (log_t - mu) * np.exp(-log_sigma)
    return ProbitLaw(z, lambda: z**2 * -0.5 - (log_sigma + LOG_SQRT_2PI))


def _birnbaum_saunders(log_t: Value, log_alpha: Value, log_beta: Value) -> Law:
    """Return the Birnbaum-Saunders law, F = Phi((sqrt(t / beta) - sqrt(beta / t)) / alpha)."""
    w = (log_t - log_beta) * 0.5
    z = np.sinh(w) * np.exp(LOG_2 - log_alpha)
    return ProbitLaw(
        z, lambda: logaddexp(w, -w) + z**2 * -0.5 - (log_alpha + (LOG_2 + LOG_SQRT_2PI))
    )


def _lindley(log_t: Value, log_theta: Value, log_scale: Value) -> Law:
    """Return the Lindley law of t / scale, S = (1 + x) e^(-theta t), x = theta t / (1 + theta)."""
    log_t = log_t - log_scale
    log_x = log_t - softplus(-log_theta)
    return Law(
        # H = theta x + (x - log(1 + x)), of which both parts are positive.
        log_cumhazard=logaddexp(log_theta + log_x, log_exp_remainder(log_softplus(log_x))),
        log_hazard=lambda: log_t + log_theta - softplus(-(log_theta + softplus(log_t))),
    )


def _shifted(log_threshold: Value, law_at: Callable[[Value], Law], log_t: Value) -> Law:
    """Return the law of threshold + T, where `law_at` gives the law of T at a log time."""
    if _is_fixed_at_zero(log_threshold):
        return law_at(log_t)
    has_begun = value_of(log_threshold - log_t) < 0
    # The log of (t - threshold) / t.
    log_share = log1mexp(where(has_begun, log_threshold - log_t, -1.0))
    law = law_at(log_t + log_share)
    return Law(
        log_cumhazard=lambda: where(has_begun, law.log_cumhazard, -np.inf),
        log_hazard=lambda: where(has_begun, law.log_hazard - log_share, -np.inf),
    )


def _weibull3(log_t: Value, log_shape: Value, log_scale: Value, log_threshold: Value) -> Law:
    """Return the three-parameter Weibull law, in which T - threshold is Weibull."""
    return _shifted(log_threshold, lambda log_age: _weibull(log_age, log_shape, log_scale), log_t)


def _lognormal3(log_t: Value, mu: Value, log_sigma: Value, log_threshold: Value) -> Law:
    """Return the three-parameter lognormal law, in which T - threshold is lognormal."""
    return _shifted(log_threshold, lambda log_age: _lognormal(log_age, mu, log_sigma), log_t)


def _loglogistic(log_t: Value, log_shape: Value, log_scale: Value) -> Law:
    """Return the log-logistic law, F / S = (t / scale)^shape."""
    z = (log_t - log_scale) * np.exp(log_shape)
    return Law(logit=z, log_hazard=lambda: log_shape - softplus(-z))


def _generalised_gamma(log_t: Value, mu: Value, log_sigma: Value, q: Value) -> Law:
    """Return Prentice's generalised gamma law.

    With w = (log T - mu) / sigma, e^(Q w) / Q^2 has a gamma law of shape 1 / Q^2 and scale 1.
    At Q = 0, w is standard normal.
    """
    w = (log_t - mu) * np.exp(-log_sigma)
    return Law(
        logit=lambda: log_gamma_logit(w, q), log_density=lambda: log_gamma_density(w, q) - log_sigma
    )


def _generalised_f_as_beta(log_t: Value, mu: Value, log_sigma: Value, q: Value, p: Value) -> Law:
    """Return the generalised F for P > 0, as the beta generator applied to a log-logistic law."""
    delta = np.sqrt(q * q + p * 2.0)
    # The shapes are 2 / (delta (delta +- q)), and the product of those brackets is 2 p.
    q_is_positive = np.asarray(value_of(q) >= 0)
    log_sum = np.log(delta + where(q_is_positive, q, -q))
    log_difference = np.log(p * 2.0) - log_sum
    log_a = LOG_2 - np.log(delta) - where(q_is_positive, log_sum, log_difference)
    log_b = LOG_2 - np.log(delta) - where(~q_is_positive, log_sum, log_difference)
    log_slope = np.log(delta) - log_sigma
    logit = (log_t - mu) * np.exp(log_slope) + (log_a - log_b)
    log_logistic = Law(logit=logit, log_hazard=lambda: log_slope - softplus(-logit))
    return beta_law(log_logistic, log_a, log_b)


def _generalised_f(log_t: Value, mu: Value, log_sigma: Value, q: Value, log_p: Value) -> Law:
    """Return Prentice's generalised F law, whose limiting case at P = 0 is the generalised gamma.

    F is the regularised incomplete beta function I_x(a, b) at logit x = delta w + log(a / b). Here
    w = (log t - mu) / sigma, delta = sqrt(Q^2 + 2 P), a = 2 / (delta (delta + Q)) and
    b = 2 / (delta (delta - Q)).
    """
    if is_zero(log_p):
        return _generalised_gamma(log_t, mu, log_sigma, q)
    is_small = np.asarray(value_of(log_p) < _LOG_LEAST_P)
    p = np.exp(where(is_small, _LOG_LEAST_P, log_p))
    exact = _generalised_f_as_beta(log_t, mu, log_sigma, q, p)
    if not np.any(is_small):
        return exact
    # The beta's shapes grow without bound as p falls, so the last stretch is a straight line.
    limiting_case = _generalised_gamma(log_t, mu, log_sigma, q)
    share = np.exp(where(is_small, log_p - _LOG_LEAST_P, 0.0))

    def interpolated(attribute: str) -> Value:
        at_zero = getattr(limiting_case, attribute)
        at_p = getattr(exact, attribute)
        return where(is_small, at_zero * (1 - share) + at_p * share, at_p)

    return Law(logit=lambda: interpolated("logit"), log_density=lambda: interpolated("log_density"))


def _gamma(log_t: Value, log_shape: Value, log_scale: Value) -> Law:
    """Return the gamma law, as the generalised gamma with Q = sigma = 1 / sqrt(shape)."""
    log_q = log_shape * -0.5
    return _generalised_gamma(log_t, log_scale + log_shape, log_q, np.exp(log_q))


# These three have a concave log-likelihood in (coefficients, 1) / sigma.
weibull = replace(
    baseline("weibull", _weibull, Power("shape"), Scale("scale", "shape")),
    concave=True,
    equivalent_effect=HAZARD,
)
lognormal = replace(
    baseline("lognormal", _lognormal, LogScale("mu", "sigma"), Spread("sigma")),
    concave=True,
    equivalent_effect=NORMAL,
)
loglogistic = replace(
    baseline("loglogistic", _loglogistic, Power("shape"), Scale("scale", "shape")),
    concave=True,
    equivalent_effect=ODDS,
)

weibull3 = baseline("weibull3", _weibull3, *weibull.parameters, Threshold("threshold"))
lognormal3 = baseline("lognormal3", _lognormal3, *lognormal.parameters, Threshold("threshold"))

birnbaum_saunders = baseline("birnbaum_saunders", _birnbaum_saunders, Shape("alpha"), Scale("beta"))
lindley = baseline(
    "lindley",
    _lindley,
    ScalingShape("theta", box=(1e-4, 1e4), unit=-1.0),
    Scale("scale", added=True),
)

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
