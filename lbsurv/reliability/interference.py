"""The chance that a random strength withstands a random stress."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from lbsurv.errors import InputError
from lbsurv.families.distribution import Distribution
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import log_integral

_TAIL_LOGITS = np.array([0.0, 2, 5, 10, 20, 35, 60, 100, 160, 250, 400, 700])


@np.errstate(all="ignore")
def stress_strength(strength: Any, stress: Any) -> float:
    """P(stress < strength), for independent lbsurv or frozen continuous scipy distributions."""
    for given in (strength, stress):
        if not all(hasattr(given, method) for method in ("pdf", "logcdf", "logsf", "ppf", "isf")):
            raise InputError(f"{given!r} is not a frozen continuous distribution.")
        try:
            median = given.ppf(0.5)
        except TypeError as error:
            raise InputError(f"Give {given!r} its parameters, as in stats.gamma(2).") from error
        if np.ndim(median) or np.isnan(median):
            raise InputError(
                "A distribution's parameters are not valid, or are not single numbers "
                f"({getattr(given, 'args', ())}, {getattr(given, 'kwds', {})}). Check its scale."
            )
    if isinstance(strength, Distribution) and isinstance(stress, Distribution):
        endless = strength._never * (1 - stress._never)
        return endless + strength._expectation(stress._read("log_cdf"), stress._edges)
    for ours, other, tail in ((strength, stress, "logcdf"), (stress, strength, "logsf")):
        if isinstance(ours, Distribution):
            tails = np.r_[0, special.expit(-np.r_[np.arange(0, 21, 2), _TAIL_LOGITS[5:]])]
            cuts = np.log(np.r_[other.ppf(tails), other.isf(tails)])
            log_tail = partial(_at_log_time, getattr(other, tail))
            endless = ours._never * (ours is strength)
            return endless + ours._expectation(log_tail, cuts[np.isfinite(cuts)])
    holds = _chance_below(stress, strength)
    # The smaller of the two chances is the one that can be had to many digits.
    return holds if holds < 0.5 else 1 - _chance_below(strength, stress)


def _at_log_time(function: Callable[[Array], Array], log_t: Array) -> Array:
    return function(np.exp(log_t))


def _chance_below(first: Any, second: Any) -> float:
    """P(first < second) for scipy laws, as an integral over the logit of the second's cdf."""

    def log_integrand(logit: Array) -> Array:
        tail = special.expit(-np.abs(logit))
        x = np.where(logit < 0, second.ppf(tail), second.isf(tail))
        return first.logcdf(x) + special.log_expit(logit) + special.log_expit(-logit)

    tails = special.expit(-_TAIL_LOGITS)
    marks = np.r_[first.ppf(np.r_[0, tails]), first.isf(np.r_[0, tails])]
    edges = np.r_[-_TAIL_LOGITS, _TAIL_LOGITS, second.logcdf(marks) - second.logsf(marks)]
    edges = np.unique(edges[np.abs(edges) <= _TAIL_LOGITS[-1]])
    return float(np.exp(log_integral(log_integrand, edges)))
