"""Least squares on the cdf. Lifetimes that carry plotting positions are fitted to those."""

from dataclasses import replace

import numpy as np

from lbsurv.design.lifetimes import Lifetimes


def with_positions(lifetimes: Lifetimes) -> Lifetimes:
    """Return the lifetimes with a plotting position for each failure.

    These are Kaplan-Meier estimates with one more unit at risk (the Herd-Johnson method), which are
    i / (n + 1) without censoring.
    """
    log_time, event, weight = np.broadcast_arrays(
        lifetimes.log_time, lifetimes.event, lifetimes.weight
    )
    order = np.lexsort((~event, log_time))
    event, weight = (np.take_along_axis(array, order, -1) for array in (event, weight))
    at_risk = np.flip(np.cumsum(np.flip(weight, -1), -1), -1) + 1
    survival_factor = 1 - event * weight / at_risk
    survival_before = np.cumprod(survival_factor, -1) / survival_factor
    # A row that stands for several tied units takes the mean of their positions.
    in_order = np.where(event, 1 - survival_before * (1 - (weight + 1) / 2 / at_risk), 0.0)
    position = np.empty(in_order.shape)
    np.put_along_axis(position, order, in_order, -1)
    return replace(lifetimes, position=position)
