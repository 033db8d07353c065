"""The stretches of time over which units with repeated events were watched."""

from typing import NamedTuple

import numpy as np

from lbsurv.design.covariates import Covariates
from lbsurv.design.subjects import SAME_TIME
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array


class Windows(NamedTuple):
    """Windows of observation, each with one unit, no gap and no change of covariates.

    `of_row` is each row's window. `first` and `last` are each window's rows at its two ends.
    """

    of_row: Array
    first: Array
    last: Array


def _in_time_order(problem: Problem) -> tuple[Array, Array]:
    """Return the rows in order of unit and time, and in that order a mask of units' first rows."""
    assert problem.repeating_unit is not None
    order = np.lexsort((problem.lifetimes.log_entry, problem.repeating_unit))
    return order, np.diff(problem.repeating_unit[order], prepend=-1) > 0


def windows_of(problem: Problem, also: Covariates | None = None) -> Windows:
    """Return the problem's windows. A change in another model's covariates, `also`, ends one
    too."""
    order, starts = _in_time_order(problem)
    data = problem.lifetimes
    table = np.hstack([c.stacked() for c in (problem.covariates, also) if c is not None])[order]
    ends = np.where(data.right, data.log_lower, data.log_upper)[order]
    covariates_change = (table[1:] != table[:-1]).any(1)
    follows_gap = data.log_entry[order[1:]] > ends[:-1] + SAME_TIME
    starts[1:] |= covariates_change | follows_gap
    of_row = np.empty(len(order), int)
    of_row[order] = np.cumsum(starts) - 1
    return Windows(of_row, order[starts], order[np.roll(starts, -1)])


def entering_rows(problem: Problem) -> Array:
    """Return a mask of the rows that start the follow-up of a subject or a recurrent unit."""
    if problem.repeating_unit is None:
        return problem.is_first
    order, starts = _in_time_order(problem)
    return np.isin(np.arange(len(order)), order[starts])


def until_first_event(problem: Problem) -> Array:
    """Return a mask of the rows that no event of their unit precedes."""
    order, starts = _in_time_order(problem)
    event = problem.lifetimes.event[order]
    # This count runs on across units, so it is compared with its value at the unit's first row.
    events_before = np.cumsum(event) - event
    unit = np.cumsum(starts) - 1
    chosen = np.empty(len(order), bool)
    chosen[order] = events_before == events_before[starts][unit]
    return chosen
