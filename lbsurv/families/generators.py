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
from lbsurv.numerics.incomplete_gamma import log_gamma_density
from lbsurv.numerics.logspace import LOG_2, log_arctan_exp, log_beta, log_exprel, softplus
from lbsurv.numerics.special_functions import logit_gammainc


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


def _gamma_generated(base: Law, log_a: Value) -> Law:
    """Return the gamma-generated law, F = P(a, H), the regularised incomplete gamma function."""
    # H has a gamma law, so w has Prentice's log-gamma law.
    q = np.exp(log_a * -0.5)
    w = (base.log_cumhazard - log_a) / q
    return Law(
        logit=lambda: logit_gammainc(log_a, base.log_cumhazard),
        log_density=lambda: (
            log_gamma_density(w, q) + (base.log_hazard - base.log_cumhazard) + log_a * 0.5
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


# Each generator is an instance, so its docstring is assigned.
exponentiated = Generator("exponentiated", _exponentiated, Shape("a", neutral=1))
exponentiated.__doc__ = """Return the exponentiated family of a base, F = G^a.

The shape a is positive, and a = 1 gives the base. For a whole number a, this is the law of the
greatest of a lifetimes. It is also called the proportional reversed hazards model.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    A new name for the shape. By default it is "a".

Returns
-------
Family
    A family with the base's parameters, followed by the new shape.

See Also
--------
beta, kumaraswamy : Generators that give this one at b = 1.

Examples
--------
>>> from lbsurv import families
>>> families.exponentiated(families.get("weibull"), "theta")
Family(exponentiated(weibull): shape, scale, theta)
"""

beta = Generator(
    "beta", beta_law, Shape("a", neutral=1, label="a"), Shape("b", neutral=1, label="b")
)
beta.__doc__ = """Return the beta-generated family of a base, F = I_G(a, b).

I is the regularised incomplete beta function. The shapes are positive: a governs the lower tail
and b the upper, and a = b = 1 gives the base. In a regression they are called a and b, whatever
their published names.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    New names for both shapes. By default they are "a" and "b".

Returns
-------
Family
    A family with the base's parameters, followed by the new shapes.

See Also
--------
kumaraswamy : A similar generator whose cdf has a closed form.

References
----------
Eugene, N., Lee, C. and Famoye, F. (2002). Beta-normal distribution and its applications.
Communications in Statistics - Theory and Methods 31, 497-512.

Examples
--------
>>> from lbsurv import families
>>> families.beta(families.get("pm"))
Family(beta(pm): beta, gamma, a, b)
"""

gamma = Generator("gamma", _gamma_generated, Shape("a", neutral=1))
gamma.__doc__ = """Return the gamma-generated family of a base, F = P(a, -log(1 - G)).

P is the regularised lower incomplete gamma function. The shape a is positive, and a = 1 gives the
base. For a whole number a, this is the law of the a-th record among such lifetimes.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    A new name for the shape. By default it is "a".

Returns
-------
Family
    A family with the base's parameters, followed by the new shape.

References
----------
Zografos, K. and Balakrishnan, N. (2009). On families of beta- and generalized gamma-generated
distributions and associated inference. Statistical Methodology, 6, 344-362.

Examples
--------
>>> from lbsurv import families
>>> families.gamma(families.get("loglogistic"))
Family(gamma(loglogistic): shape, scale, a)
"""

kumaraswamy = Generator("kumaraswamy", _kumaraswamy, Shape("a", neutral=1), Shape("b", neutral=1))
kumaraswamy.__doc__ = """Return the Kumaraswamy family of a base, F = 1 - (1 - G^a)^b.

The shapes are positive, and a = b = 1 gives the base.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    New names for both shapes. By default they are "a" and "b".

Returns
-------
Family
    A family with the base's parameters, followed by the new shapes.

See Also
--------
beta : A similar generator, from the beta distribution.

References
----------
Cordeiro et al. (2010), for the Kumaraswamy Weibull.

Examples
--------
>>> from lbsurv import families
>>> families.kumaraswamy(families.get("weibull"))
Family(kumaraswamy(weibull): shape, scale, a, b)
"""

marshall_olkin = Generator("marshall_olkin", _marshall_olkin, Shape("theta", neutral=1))
marshall_olkin.__doc__ = """Return the Marshall-Olkin family of a base, F = G / (G + theta (1 - G)).

The shape theta is positive. It multiplies the odds of survival, and theta = 1 gives the base.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    A new name for the shape. By default it is "theta".

Returns
-------
Family
    A family with the base's parameters, followed by the new shape.

References
----------
Marshall, A. W. and Olkin, I. (1997). A new method for adding a parameter to a family of
distributions with application to the exponential and Weibull families. Biometrika 84, 641-652.

Examples
--------
>>> from lbsurv import families
>>> families.marshall_olkin(families.get("fwe"))
Family(marshall_olkin(fwe): alpha, beta, theta)
"""

transmuted = Generator("transmuted", _transmuted, SignedShape("a", neutral=0))
transmuted.__doc__ = """Return the transmuted family of a base, F = (1 + a) G - a G^2.

This is the quadratic rank transmutation. The shape a lies in [-1, 1], and a = 0 gives the base.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    A new name for the shape. By default it is "a".

Returns
-------
Family
    A family with the base's parameters, followed by the new shape.

References
----------
Aryal and Tsokos (2011), for the transmuted Weibull.

Examples
--------
>>> from lbsurv import families
>>> families.transmuted(families.get("weibull"))
Family(transmuted(weibull): shape, scale, a)
"""

alpha_power = Generator("alpha_power", _alpha_power, Shape("a", neutral=1))
alpha_power.__doc__ = """Return the alpha power family of a base, F = (a^G - 1) / (a - 1).

The shape a is positive. At a = 1, F is its limit, which is the base.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    A new name for the shape. By default it is "a".

Returns
-------
Family
    A family with the base's parameters, followed by the new shape.

References
----------
Nassar et al. (2017), for the alpha power Weibull.

Examples
--------
>>> from lbsurv import families
>>> families.alpha_power(families.get("weibull"))
Family(alpha_power(weibull): shape, scale, a)
"""

odd_log_logistic = Generator("odd_log_logistic", powered_odds, Shape("a", neutral=1))
odd_log_logistic.__doc__ = """Return the odd log-logistic family, F = G^a / (G^a + (1 - G)^a).

The shape a is positive. It multiplies the log odds of failure, and a = 1 gives the base.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    A new name for the shape. By default it is "a".

Returns
-------
Family
    A family with the base's parameters, followed by the new shape.

References
----------
Prataviera et al. (2018), for the generalised odd log-logistic flexible Weibull.

Examples
--------
>>> from lbsurv import families
>>> families.odd_log_logistic(families.get("weibull"))
Family(odd_log_logistic(weibull): shape, scale, a)
"""

odd_power_cauchy = Generator("odd_power_cauchy", _odd_power_cauchy, Shape("a"))
odd_power_cauchy.__doc__ = """Return the odd power Cauchy family of a base.

Its cdf is F = (2 / pi) arctan((G / (1 - G))^a). The shape a is positive, and no value of it gives
the base.

Parameters
----------
base : Family
    The family to transform, whose cdf is G.
*names : str
    A new name for the shape. By default it is "a".

Returns
-------
Family
    A family with the base's parameters, followed by the new shape.

References
----------
Alizadeh et al. (2017), for the odd power Cauchy Weibull.

Examples
--------
>>> from lbsurv import families
>>> families.odd_power_cauchy(families.get("weibull"))
Family(odd_power_cauchy(weibull): shape, scale, a)
"""

# doctest does not look at the docstrings of instances, unless they are listed here.
__test__ = {
    generator.name: generator.__doc__
    for generator in (
        exponentiated,
        beta,
        gamma,
        kumaraswamy,
        marshall_olkin,
        transmuted,
        alpha_power,
        odd_log_logistic,
        odd_power_cauchy,
    )
}
