"""The steps of a product-limit curve, with weights and late entry."""

import numpy as np

from lbsurv.numerics.autodiff import Array


def _weight_from(times: Array, values: Array, weight: Array) -> Array:
    """The total weight of the values at or above each time."""
    order = np.argsort(values)
    return np.r_[np.cumsum(weight[order][::-1])[::-1], 0.0][np.searchsorted(values[order], times)]


def hazard_steps(
    time: Array, event: Array, entry: Array, weight: Array, ties_leave_first: bool = False
) -> tuple[Array, Array]:
    """The distinct event times, and the share of those at risk that has the event at each.

    With `ties_leave_first`, a row that leaves without the event at such a time is not at risk.
    """
    times, group = np.unique(time[event], return_inverse=True)
    events = np.bincount(group, weight[event], len(times))
    last = np.nextafter(times, np.inf)
    leaving = (
        events
        if ties_leave_first
        else _weight_from(times, time, weight) - _weight_from(last, time, weight)
    )
    staying = _weight_from(last, time, weight) - _weight_from(times, entry, weight)
    staying = np.where(staying > 1e-12 * weight.sum(), staying, 0.0)
    return times, np.minimum(events / (staying + leaving), 1.0)
