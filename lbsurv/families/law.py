"""A lifetime law evaluated at some times, on whichever log scale keeps both tails exact."""

from collections.abc import Callable

import numpy as np
from scipy import special

from lbsurv.caching import cached_property
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.logspace import flip_loglog, log1mexp_exp, log_ndtr, log_softplus, softplus

_PROBABILITIES = ("log_cumhazard", "log_reversed_cumhazard", "logit")
_DENSITIES = ("log_density", "log_hazard")


class Law:
    """A lifetime law at some times, as a baseline or a generator returns it.

    Pass exactly two keywords: one of the first three, for the probability, and one of the last two,
    for the density. Each of the first three fixes both tails to full relative precision, so choose
    the one whose formula is simplest. A function of no arguments may stand for a value, and is
    called only if the value is needed. All five can then be read as attributes.

    Below, F is the cdf, S = 1 - F, f is the density and h = f / S is the hazard.

    Parameters
    ----------
    log_cumhazard : array or callable, optional
        The log cumulative hazard, log(-log S).
    log_reversed_cumhazard : array or callable, optional
        The log cumulative reversed hazard, log(-log F).
    logit : array or callable, optional
        The log odds of failure, log(F / S).
    log_density : array or callable, optional
        The log density of log time, log(t f(t)). Note the factor t.
    log_hazard : array or callable, optional
        The log hazard of log time, log(t h(t)). Note the factor t.

    Attributes
    ----------
    log_cdf : array
        log F.
    log_sf : array
        log S.

    Raises
    ------
    TypeError
        Unless there is exactly one probability and one density.

    Examples
    --------
    The unit exponential law has H = t and h = 1.

    >>> import numpy as np
    >>> from lbsurv.families import Law
    >>> log_t = np.log([1.0, 2.0])
    >>> law = Law(log_cumhazard=log_t, log_hazard=log_t)
    >>> np.exp(law.log_sf).round(4)
    array([0.3679, 0.1353])
    """

    def __init__(self, **given: Value) -> None:
        probability_scales = [name for name in _PROBABILITIES if name in given]
        has_density = any(name in given for name in _DENSITIES)
        if len(given) != 2 or len(probability_scales) != 1 or not has_density:
            raise TypeError(f"Law takes one of {_PROBABILITIES} and one of {_DENSITIES}")
        self._supplied = given
        self._scale = probability_scales[0]

    def _read(self, name: str) -> Value:
        """Return a value that was passed to the constructor, calling it if it is a function."""
        value = self._supplied[name]
        return value() if callable(value) else value

    def _stretched(self, log_slope: Value) -> "Law":
        """Return this law after a change of variable whose log Jacobian is `log_slope`.

        The probabilities stay the same, and the density is multiplied by e^log_slope.
        """
        return Law(
            **{self._scale: lambda: getattr(self, self._scale)},
            log_density=lambda: self.log_density + log_slope,
        )

    @cached_property
    def log_cumhazard(self) -> Value:
        """The log cumulative hazard, log(-log S)."""
        if self._scale == "log_cumhazard":
            return self._read("log_cumhazard")
        if self._scale == "logit":
            return log_softplus(self.logit)
        return flip_loglog(self.log_reversed_cumhazard)

    @cached_property
    def log_reversed_cumhazard(self) -> Value:
        """The log cumulative reversed hazard, log(-log F)."""
        if self._scale == "log_reversed_cumhazard":
            return self._read("log_reversed_cumhazard")
        if self._scale == "logit":
            return log_softplus(-self.logit)
        return flip_loglog(self.log_cumhazard)

    @cached_property
    def logit(self) -> Value:
        """The log odds of failure, log(F / S)."""
        if self._scale == "logit":
            return self._read("logit")
        return self.log_cdf - self.log_sf

    @cached_property
    def log_cdf(self) -> Value:
        """The log of the distribution function, log F."""
        if self._scale == "log_cumhazard":
            return log1mexp_exp(self.log_cumhazard)
        if self._scale == "logit":
            return -softplus(-self.logit)
        return -np.exp(self.log_reversed_cumhazard)

    @cached_property
    def log_sf(self) -> Value:
        """The log of the survival function, log S."""
        if self._scale == "log_cumhazard":
            return -np.exp(self.log_cumhazard)
        if self._scale == "logit":
            return -softplus(self.logit)
        return log1mexp_exp(self.log_reversed_cumhazard)

    def _cdf_and_sf(self) -> tuple[Array, Array]:
        """Return F and S as plain numbers, which add up faster than logs, but may underflow."""
        if self._scale == "logit":
            odds = np.exp(self.logit)
            return 1 / (1 + 1 / odds), 1 / (1 + odds)
        if self._scale == "log_cumhazard":
            return -np.expm1(self.log_sf), np.exp(self.log_sf)
        return np.exp(self.log_cdf), -np.expm1(self.log_cdf)

    @cached_property
    def log_density(self) -> Value:
        """The log density of log time, log(t f(t))."""
        if "log_density" in self._supplied:
            return self._read("log_density")
        return self.log_hazard + self.log_sf

    @cached_property
    def log_hazard(self) -> Value:
        """The log hazard of log time, log(t h(t))."""
        if "log_hazard" in self._supplied:
            return self._read("log_hazard")
        return self.log_density - self.log_sf


class ProbitLaw(Law):
    """A law with F = Phi(z), the standard normal cdf. Each tail is computed without the other."""

    def __init__(self, z: Value, log_density: Callable[[], Value]) -> None:
        super().__init__(logit=None, log_density=log_density)
        self._z = z

    @cached_property
    def logit(self) -> Value:
        return self.log_cdf - self.log_sf

    @cached_property
    def log_cdf(self) -> Value:
        return log_ndtr(self._z)

    @cached_property
    def log_sf(self) -> Value:
        return log_ndtr(-self._z)

    def _cdf_and_sf(self) -> tuple[Array, Array]:
        smaller = special.ndtr(-np.abs(self._z))
        is_early = self._z < 0
        return np.where(is_early, smaller, 1 - smaller), np.where(is_early, 1 - smaller, smaller)
