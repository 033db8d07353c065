"""Integrals over the density of one law: where to cut them, and how to finish their tails.

They run over the log age y = log(T - threshold) - location, in which a density that soars at its
threshold is as smooth as any other. For most laws the threshold is 0.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lbsurv.caching import cached_property
from lbsurv.families.curves import Curves
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.families.tails import Tail, checked, log_remainder
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import TOLERANCE, log_integral

# Integrals are cut at the quantiles that have these log odds, in either tail.
_TAIL_LOGITS = np.array(
    [1, 2, 3.5, 5, 8, 12, 20, 35, 60, 120, 300, 700, 2e3, 1e4, 1e5, 1e6, 1e8, 1e11]
)
# A tail whose quantile exists at these log odds is covered by those cuts.
_DEEP_LOGIT = 1e5
# Beyond these log odds among the failures, a cured share hides their quantiles.
_LAST_LOGIT_BESIDE_CURE = 30.0
# A pole inside the support is approached to these distances in log time, which floats can resolve.
_STEPS_TO_POLE = np.array([[1e-7, 1e-8, 1e-9, 1e-10]])

OfLogs = Callable[[Array], Array]


class Integral(NamedTuple):
    """The logs of a positive integral, and of the error that extrapolation may have put into it."""

    log_value: float
    log_error: float

    @classmethod
    def sum_of(cls, parts: Iterable["Integral"]) -> "Integral":
        log_values, log_errors = zip((-np.inf, -np.inf), *parts, strict=True)
        return cls(float(np.logaddexp.reduce(log_values)), float(np.logaddexp.reduce(log_errors)))

    @property
    def relative_error(self) -> float:
        if self.log_error == -np.inf or self.log_value == np.inf:
            return 0.0
        return float(np.exp(self.log_error - self.log_value))

    def checked_log(self, what: str) -> float:
        """Return the log of the value. If that is in doubt, warn, and perhaps give NaN."""
        return float(checked(np.array(self.log_value), np.array(self.relative_error), what))


def _extrapolated(distances: Array, log_values: Array, length: float = np.inf) -> Integral:
    log_value, log_error = log_remainder(distances, log_values, length)
    return Integral(log_value.item(), np.nan_to_num(log_error, nan=np.inf, posinf=np.inf).item())


@np.errstate(all="ignore")
def logits_among_all(curves: Curves, logit: Array) -> Array:
    """Turn log odds of failure among the units that do fail into those among all units."""
    never = np.exp(-np.exp(curves.log_total_hazard()))
    if not never:
        return logit
    logit = np.minimum(logit, _LAST_LOGIT_BESIDE_CURE)
    alive = np.logaddexp(special.logit(never), special.log_expit(-logit))
    return special.log_expit(logit) - alive


@dataclass(frozen=True)
class Expectations:
    """Means of functions of T, where `curves` is the law of the log age.

    `log_threshold` is centred like the log age, and is -inf if there is none. A cured share adds
    nothing to any integral.
    """

    curves: Curves
    location: float
    log_threshold: float = -np.inf

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, curves: Curves, location: float) -> Self:
        """Return the expectations of a law, from which any threshold is taken out."""
        for kink in curves.kinks[0]:
            at_zero = {k: LOG_ZERO for k, v in curves.shapes.items() if np.all(v == kink)}
            if not at_zero:
                continue
            of_age = replace(curves, shapes={**curves.shapes, **at_zero})
            # The threshold of one risk among several does not delay the others.
            ages = kink + np.array([-12.0, -4.0, -1.0, 0.0, 1.0, 4.0])
            delayed = curves.read("logit", np.logaddexp(kink, ages))
            if np.allclose(delayed, of_age.read("logit", ages), rtol=1e-7, atol=1e-7):
                return cls(of_age, location, float(kink))
        return cls(curves, location)

    def log_time(self, log_age: Array) -> Array:
        return np.logaddexp(self.log_threshold, log_age) + self.location

    @np.errstate(all="ignore")
    def log_age(self, log_t: ArrayLike) -> Array:
        """Return the inverse of `log_time`, which is -inf up to the threshold."""
        x = np.asarray(log_t, float) - self.location
        return x + np.log(-np.expm1(np.fmin(self.log_threshold - x, 0.0)))

    def log_age_at(self, logit: ArrayLike) -> Array:
        """Return the log ages at which the failures, without the cured, reach these log odds."""
        return self.curves.solve("logit", logits_among_all(self.curves, np.asarray(logit, float)))

    @cached_property
    def _quantiles(self) -> Array:
        return self.log_age_at(np.r_[-_TAIL_LOGITS[::-1], 0.0, _TAIL_LOGITS])

    def _open_tail(self, upper: bool) -> Tail | None:
        """Return the density's last rungs, if the quantiles do not cover this tail."""
        curves = self.curves
        place = int(np.searchsorted(_TAIL_LOGITS, _DEEP_LOGIT)) + 1
        deep_quantile = self._quantiles[len(_TAIL_LOGITS) + (place if upper else -place)]
        is_cured = upper and curves.log_total_hazard() < np.inf
        if curves.has_exact_tails and np.isfinite(deep_quantile) and not is_cured:
            return None
        tail = curves.density_tail(upper)
        # A law that starts at a threshold has no tail before it.
        if not upper and np.any(np.abs(deep_quantile - curves.kinks) < 1e-6):
            return None
        return tail

    @cached_property
    def _open_tails(self) -> list[Tail]:
        return [tail for upper in (False, True) if (tail := self._open_tail(upper))]

    @cached_property
    def edges(self) -> Array:
        """Log ages that cut the line into pieces on which the density is easy to integrate."""
        edges = np.r_[self._quantiles, self.curves.kinks[0]]
        for tail in self._open_tails:
            is_inside = tail.direction * edges < tail.distances[0, -1]
            edges = np.r_[edges[is_inside], tail.points[0]]
        return np.unique(edges[np.isfinite(edges)])

    @cached_property
    def _poles(self) -> list[float]:
        """The thresholds inside the support, as of one risk among several, at which f soars."""
        poles = []
        for kink in self.curves.kinks[0]:
            log_densities = self.curves.log_density(kink + _STEPS_TO_POLE[0])
            if log_densities[-1] > log_densities[-2] + 1e-4:
                poles.append(float(kink))
        return sorted(poles)

    def _beyond(self, tail: Tail, log_integrand: OfLogs, low: float, high: float) -> Integral:
        """Return the part of an integral from `low` to `high` that lies beyond a tail's rungs."""
        near, far = sorted([tail.direction * low, tail.direction * high])
        distances = tail.distances
        if far <= distances[0, -1]:
            return Integral(-np.inf, -np.inf)
        log_values = log_integrand(tail.points[0])[None]
        if distances[0, -2] > 0 and distances[0, -1] > 2 * distances[0, -2] > 1e3:
            # This density falls only like a power of log time, which is straight in its log.
            distances = np.log(distances)
            log_values = log_values + distances
            near, far = np.log(np.maximum([near, far], 0.0))
        remainder = _extrapolated(distances, log_values, far - distances[0, -1])
        if near > distances[0, -1] and remainder.log_value < np.inf:
            # Only some of the remainder belongs to the integral.
            return Integral(-np.inf, float(np.logaddexp(*remainder)))
        return remainder

    @np.errstate(all="ignore")
    def integral(
        self,
        log_integrand: OfLogs,
        cuts: ArrayLike = (),
        low: float = -np.inf,
        high: float = np.inf,
    ) -> Integral:
        """Integrate a function of the log age, which falls with the density, from `low` to `high`.

        `cuts` are further log ages at which to split the integral.
        """
        if not low < high:
            return Integral(-np.inf if low >= high else np.nan, -np.inf)
        if len(self.edges) < 2:
            return Integral(np.nan, np.inf)
        parts = [self._beyond(tail, log_integrand, low, high) for tail in self._open_tails]
        edges = np.r_[self.edges, cuts, low, high]
        edges = edges[np.isfinite(edges)].clip(low, high)
        for tail in self._open_tails:
            edges = tail.direction * np.minimum(tail.direction * edges, tail.distances[0, -1])
        # The integral stops at each pole, and starts again just after it.
        start = edges.min()
        stretches = []
        for pole in self._poles:
            steps = pole + _STEPS_TO_POLE
            if low <= pole and steps[0, -1] < high:
                log_distances = np.log(steps - pole)
                parts.append(_extrapolated(-log_distances, log_integrand(steps) + log_distances))
                stretches.append((min(start, pole), pole))
                start = steps[0, -1]
        stretches.append((start, edges.max()))
        is_noisy = self._poles or any(tail.is_cut.any() for tail in self._open_tails)
        tolerance = TOLERANCE if is_noisy else TOLERANCE / 1e3
        for first, last in stretches:
            stretch = np.r_[first, edges.clip(first, last)]
            parts.append(Integral(log_integral(log_integrand, stretch, tolerance), -np.inf))
        return Integral.sum_of(parts)

    def mean_of(
        self, log_function: OfLogs, cuts: ArrayLike = (), low: float = -np.inf, high: float = np.inf
    ) -> Integral:
        """Return E[exp(log_function(log T))], counting only the log times from `low` to `high`.

        `cuts` are further log times at which to split the integral.
        """

        def log_integrand(log_age: Array) -> Array:
            return self.curves.log_density(log_age) + log_function(self.log_time(log_age))

        first, last = self.log_age([low, high]).tolist()
        return self.integral(log_integrand, self.log_age(cuts), first, last)
