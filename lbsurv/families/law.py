"""A lifetime law evaluated at some times, on whichever log scale keeps both tails exact."""

from typing import Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.numerics.autodiff import Value
from lbsurv.numerics.logspace import flip_loglog, log1mexp_exp, log_softplus, softplus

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

    def _stretched(self, log_slope: Value) -> Self:
        """The same probabilities, for a variable that moves e^log_slope times as fast."""
        return type(self)(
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
