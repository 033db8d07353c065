"""The chance that a random strength withstands a random stress."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import special

from lbsurv.errors import InputError
from lbsurv.families.distribution import Distribution
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import log_integral

# An integral is cut at these logits of a cdf, so that no tail is passed over.
_TAIL_LOGITS = np.array([0.0, 2, 5, 10, 20, 35, 60, 100, 160, 250, 400, 700])


class FrozenLaw(Protocol):
    """A continuous distribution of scipy.stats, with its parameters given."""

    def logcdf(self, x: Any, /) -> Any: ...

    def logsf(self, x: Any, /) -> Any: ...

    def ppf(self, q: Any, /) -> Any: ...

    def isf(self, q: Any, /) -> Any: ...


def _check_frozen(law: Distribution | FrozenLaw) -> None:
    if not all(hasattr(law, method) for method in ("pdf", "logcdf", "logsf", "ppf", "isf")):
        raise InputError(f"{law!r} is not a frozen continuous distribution.")
    try:
        median = law.ppf(0.5)
    except TypeError as error:
        raise InputError(f"Give {law!r} its parameters, as in stats.gamma(2).") from error
    if np.ndim(median) or np.isnan(median):
        raise InputError(
            "A distribution's parameters are not valid, or are not single numbers "
            f"({getattr(law, 'args', ())}, {getattr(law, 'kwds', {})}). Check its scale."
        )


@np.errstate(all="ignore")
def stress_strength(strength: Distribution | FrozenLaw, stress: Distribution | FrozenLaw) -> float:
    """Return the chance that a random strength withstands an independent random stress.

    That is P(stress < strength), the integral of the stress's cdf over the strength's density.

    Parameters
    ----------
    strength, stress : Distribution, or a frozen continuous distribution of scipy.stats
        The two laws. A cured share counts as infinite strength, or as infinite stress.

    Returns
    -------
    float

    References
    ----------
    Kotz, S., Lumelskii, Y. and Pensky, M. (2003). The Stress-Strength Model and its
    Generalizations. World Scientific.

    Examples
    --------
    >>> from scipy import stats
    >>> round(stress_strength(stats.norm(50, 4), stats.norm(40, 3)), 4)
    0.9772
    """
    _check_frozen(strength)
    _check_frozen(stress)
    if isinstance(strength, Distribution) and isinstance(stress, Distribution):
        unbreakable = strength._never * (1 - stress._never)
        cuts = stress._expectations.log_time(stress._expectations.edges)
        return unbreakable + _mean_of(strength, stress._log_cdf, cuts)
    if isinstance(strength, Distribution):
        return strength._never + _mean_of_tail(strength, stress, stress.logcdf)
    if isinstance(stress, Distribution):
        return _mean_of_tail(stress, strength, strength.logsf)
    holds = _chance_below(stress, strength)
    # The smaller of the two chances is the one that can be had to many digits.
    return holds if holds < 0.5 else 1 - _chance_below(strength, stress)


def _mean_of(law: Distribution, log_function: Callable[[Array], Array], cuts: Array) -> float:
    """Return the mean of exp(log_function(log T)), with the integral cut at some log times."""
    mean = law._expectations.mean_of(log_function, cuts)
    return float(np.exp(mean.checked_log("The chance")))


def _mean_of_tail(law: Distribution, other: FrozenLaw, log_tail: Callable[[Array], Array]) -> float:
    """Return the mean of one of the other's tail probabilities, at the finite values of a law."""
    tails = np.r_[0, special.expit(-np.r_[np.arange(0, 21, 2), _TAIL_LOGITS[5:]])]
    cuts = np.log(np.r_[other.ppf(tails), other.isf(tails)])
    return _mean_of(law, partial(_at_log_time, log_tail), cuts)


def _at_log_time(function: Callable[[Array], Array], log_t: Array) -> Array:
    return function(np.exp(log_t))


def _chance_below(first: FrozenLaw, second: FrozenLaw) -> float:
    """Return P(first < second) for scipy laws, as an integral over the logit of the second's
    cdf."""

    def log_integrand(logit: Array) -> Array:
        tail = special.expit(-np.abs(logit))
        x = np.where(logit < 0, second.ppf(tail), second.isf(tail))
        return first.logcdf(x) + special.log_expit(logit) + special.log_expit(-logit)

    tails = special.expit(-_TAIL_LOGITS)
    marks = np.r_[first.ppf(np.r_[0, tails]), first.isf(np.r_[0, tails])]
    edges = np.r_[-_TAIL_LOGITS, _TAIL_LOGITS, second.logcdf(marks) - second.logsf(marks)]
    edges = np.unique(edges[np.abs(edges) <= _TAIL_LOGITS[-1]])
    return float(np.exp(log_integral(log_integrand, edges)))
