"""Families as a user may write them, whose formulas fail somewhere in their tails.

Each has the parameters `shape` and `scale`, and a twin in scipy.stats.
"""

import numpy as np
from scipy import stats

from lbsurv.families import Law, Power, Scale, Shape, baseline


def _weibull(u, shape):
    return np.exp(-(u**shape)), shape * u**shape * np.exp(-(u**shape))


def _lomax(u, shape):
    return (1 + u) ** -shape, shape * u * (1 + u) ** (-shape - 1)


def _loglogistic(u, shape):
    odds = u**shape
    return 1 / (1 + odds), shape * odds / (1 + odds) ** 2


# By name: S and t f(t) as functions of t / scale, and the twin.
LAWS = {
    "weibull": (_weibull, stats.weibull_min),
    "lomax": (_lomax, stats.lomax),
    "loglogistic": (_loglogistic, stats.fisk),
}


def _from_survival(sf, density):
    """The upper tail lasts to 1e-308 and the lower to 1e-16. Then they are infinite."""
    return Law(logit=np.log(1 - sf) - np.log(sf), log_density=np.log(density))


def _from_cdf(sf, density):
    """Both tails last to 1e-16, and the density to 1e-308."""
    return _from_survival(1 - (1 - sf), density)


def _with_nan(sf, density):
    """Beyond 1e-16 everything is NaN."""
    logit = _from_cdf(sf, density).logit
    return Law(logit=logit + 0 * logit, log_density=np.log(density) + 0 * logit)


def _from_hazard(sf, density):
    """The density shares the rounding error of 1 - F."""
    return Law(logit=_from_cdf(sf, density).logit, log_hazard=np.log(density / sf))


def _stuck(sf, density):
    """1 - F never gets below its rounding error, as if some were cured."""
    return _from_survival(1 - (1 - sf) * (1 - 2e-16), density)


STYLES = {
    "survival": _from_survival,
    "cdf": _from_cdf,
    "nan": _with_nan,
    "hazard": _from_hazard,
    "stuck": _stuck,
}


def naive(name, style):
    def formula(log_t, log_shape, log_scale):
        return STYLES[style](*LAWS[name][0](np.exp(log_t - log_scale), np.exp(log_shape)))

    if name == "lomax":
        return baseline(name, formula, Shape("shape"), Scale("scale"))
    return baseline(name, formula, Power("shape"), Scale("scale", power="shape"))
