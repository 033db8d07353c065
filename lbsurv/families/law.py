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
    """What a baseline or generator returns: one probability scale and one density scale.

    Give one of `log_cumhazard` = log(-log S), `log_reversed_cumhazard` = log(-log F) and
    `logit` = log(F / S); each fixes both tails to full relative precision. Give also one of
    `log_density` = log(t f(t)) and `log_hazard` = log(t h(t)), which belong to log time.
    A function of no arguments may stand for a value; it is called only if the value is needed.

    All five, with `log_cdf` and `log_sf`, can then be read as attributes.
    """

    def __init__(self, **given: Value) -> None:
        scales = [name for name in _PROBABILITIES if name in given]
        if len(given) != 2 or len(scales) != 1 or not any(name in given for name in _DENSITIES):
            raise TypeError(f"Law takes one of {_PROBABILITIES} and one of {_DENSITIES}")
        self._given, self._scale = given, scales[0]

    def _read(self, name: str) -> Value:
        value = self._given[name]
        return value() if callable(value) else value

    def _stretched(self, log_slope: Value) -> "Law":
        """The same probabilities, for a variable that moves e^log_slope times as fast."""
        return Law(
            **{self._scale: lambda: getattr(self, self._scale)},
            log_density=lambda: self.log_density + log_slope,
        )

    @cached_property
    def log_cumhazard(self) -> Value:
        if self._scale == "log_cumhazard":
            return self._read("log_cumhazard")
        if self._scale == "logit":
            return log_softplus(self.logit)
        return flip_loglog(self.log_reversed_cumhazard)

    @cached_property
    def log_reversed_cumhazard(self) -> Value:
        if self._scale == "log_reversed_cumhazard":
            return self._read("log_reversed_cumhazard")
        if self._scale == "logit":
            return log_softplus(-self.logit)
        return flip_loglog(self.log_cumhazard)

    @cached_property
    def logit(self) -> Value:
        return self._read("logit") if self._scale == "logit" else self.log_cdf - self.log_sf

    @cached_property
    def log_cdf(self) -> Value:
        if self._scale == "log_cumhazard":
            return log1mexp_exp(self.log_cumhazard)
        if self._scale == "logit":
            return -softplus(-self.logit)
        return -np.exp(self.log_reversed_cumhazard)

    @cached_property
    def log_sf(self) -> Value:
        if self._scale == "log_cumhazard":
            return -np.exp(self.log_cumhazard)
        if self._scale == "logit":
            return -softplus(self.logit)
        return log1mexp_exp(self.log_reversed_cumhazard)

    def _tails(self) -> tuple[Array, Array]:
        """F and S as plain numbers, which add up faster than their logs, but may underflow."""
        if self._scale == "logit":
            odds = np.exp(self.logit)
            return 1 / (1 + 1 / odds), 1 / (1 + odds)
        if self._scale == "log_cumhazard":
            return -np.expm1(self.log_sf), np.exp(self.log_sf)
        return np.exp(self.log_cdf), -np.expm1(self.log_cdf)

    @cached_property
    def log_density(self) -> Value:
        if "log_density" in self._given:
            return self._read("log_density")
        return self.log_hazard + self.log_sf

    @cached_property
    def log_hazard(self) -> Value:
        if "log_hazard" in self._given:
            return self._read("log_hazard")
        return self.log_density - self.log_sf


class ProbitLaw(Law):
    """F is the standard normal cdf of `z`. Either tail can be had without the other."""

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

    def _tails(self) -> tuple[Array, Array]:
        small, is_early = special.ndtr(-np.abs(self._z)), self._z < 0
        return np.where(is_early, small, 1 - small), np.where(is_early, 1 - small, small)
