"""SciPy's special functions, with exact derivatives by all their arguments.

Importing this module lets a family's formula call them on a `Variable`. Each tail is computed by
itself, and never as 1 less the other.
"""

import numpy as np
from scipy import special

from lbsurv.numerics.autodiff import COMPOSED, Value, chain, value_of
from lbsurv.numerics.incomplete_beta import logit_betainc
from lbsurv.numerics.incomplete_gamma import log_gamma_logit
from lbsurv.numerics.logspace import LOG_SQRT_2PI, log_beta, log_ndtr, softplus


def expit(x: Value) -> Value:
    return np.exp(-softplus(-x))


def logit(x: Value) -> Value:
    return np.log(x) - np.log1p(-x)


def gammaln(x: Value) -> Value:
    v = value_of(x)
    return chain(x, special.gammaln(v), lambda: (special.digamma(v), special.zeta(2, v)))


def digamma(x: Value) -> Value:
    v = value_of(x)
    return chain(x, special.digamma(v), lambda: (special.zeta(2, v), -2 * special.zeta(3, v)))


def erf(x: Value) -> Value:
    v = value_of(x)
    slope = 2 / np.sqrt(np.pi) * np.exp(-v * v)
    return chain(x, special.erf(v), lambda: (slope, -2 * v * slope))


def ndtri(x: Value) -> Value:
    z = special.ndtri(value_of(x))
    slope = np.exp(z * z / 2 + LOG_SQRT_2PI)
    return chain(x, z, lambda: (slope, z * slope * slope))


def logit_gammainc(log_a: Value, log_x: Value) -> Value:
    """Return the logit of P(a, x), the regularised lower incomplete gamma function."""
    q = np.exp(log_a * -0.5)
    return log_gamma_logit((log_x - log_a) / q, q)


COMPOSED.update(
    {
        "expit": expit,
        "log_expit": lambda x: -softplus(-x),
        "logit": logit,
        "ndtr": lambda x: np.exp(log_ndtr(x)),
        "log_ndtr": log_ndtr,
        "ndtri": ndtri,
        "erf": erf,
        "erfc": lambda x: 2 * np.exp(log_ndtr(x * -np.sqrt(2))),
        "gammaln": gammaln,
        "loggamma": gammaln,
        "gamma": lambda x: np.exp(gammaln(x)) * special.gammasgn(value_of(x)),
        "psi": digamma,
        "betaln": log_beta,
        "beta": lambda a, b: np.exp(log_beta(a, b)),
        "gammainc": lambda a, x: expit(logit_gammainc(np.log(a), np.log(x))),
        "gammaincc": lambda a, x: expit(-logit_gammainc(np.log(a), np.log(x))),
        "betainc": lambda a, b, x: expit(logit_betainc(logit(x), a, b)),
        "betaincc": lambda a, b, x: expit(-logit_betainc(logit(x), a, b)),
    }
)
