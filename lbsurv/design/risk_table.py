"""Who is at risk at each event time, and the model-free estimators that follow from that."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.numerics.autodiff import Array

# A smaller share of the total weight is the rounding error of a difference.
_ROUNDING = 1e-12


def _weight_from(times: Array, values: Array, weight: Array) -> Array:
    """The total weight of the values at or above each time."""
    order = np.argsort(values)
    totals = np.r_[np.cumsum(weight[order][::-1])[::-1], 0.0]
    return totals[np.searchsorted(values[order], times)]


@dataclass(frozen=True)
class RiskTable:
    """The distinct event `times`, with the weight of the `events` and of those `at_risk` at each.

    The times may be on any rising scale, such as the log. A curve has one more value than there are
    times, since it starts with its value before the first.
    """

    times: Array
    events: Array
    at_risk: Array

    @classmethod
    def of(
        cls,
        time: Array,
        event: Array,
        weight: Array,
        entry: Array | None = None,
        ties_leave_first: bool = False,
    ) -> Self:
        """A row is at risk after its entry, up to and including its time.

        With `ties_leave_first`, a row that leaves without the event at an event time is no longer
        at risk then. That is right when the "event" is censoring, since failures come before it.
        """
        times, group = np.unique(time[event], return_inverse=True)
        events = np.bincount(group, weight[event], len(times))
        later = _weight_from(np.nextafter(times, np.inf), time, weight)
        leaving = events if ties_leave_first else _weight_from(times, time, weight) - later
        staying = later if entry is None else later - _weight_from(times, entry, weight)
        staying = np.where(staying > _ROUNDING * weight.sum(), staying, 0.0)
        return cls(times, events, staying + leaving)

    @classmethod
    def of_lifetimes(cls, data: Lifetimes) -> Self:
        """Of the failures, by log time."""
        return cls.of(data.log_time, data.event, data.weight, data.log_entry)

    @cached_property
    def hazard(self) -> Array:
        """The share of those at risk that has the event at each time."""
        return np.minimum(self.events / self.at_risk, 1.0)

    @cached_property
    def survival(self) -> Array:
        """The Kaplan-Meier curve."""
        return np.cumprod(np.r_[1.0, 1 - self.hazard])

    @property
    def cumulative_hazard(self) -> Array:
        """The Nelson-Aalen curve. For repeated events it is the mean cumulative function."""
        return np.cumsum(np.r_[0.0, self.hazard])

    @property
    @np.errstate(divide="ignore")
    def greenwood_variance(self) -> Array:
        """Greenwood's variance of the log of the Kaplan-Meier curve, with the weights as counts."""
        return np.cumsum(np.r_[0.0, self.hazard**2 / (self.events * (1 - self.hazard))])

    def steps_by(self, times: Array | float) -> Array:
        """The place in a curve of its value at each of these times."""
        return np.searchsorted(self.times, times, "right")

    def steps_before(self, times: Array | float) -> Array:
        """The place in a curve of its value just before each of these times."""
        return np.searchsorted(self.times, times, "left")
