"""The stretches of time over which units with repeated events were watched."""

from typing import NamedTuple

import numpy as np

from lbsurv.design.covariates import Covariates
from lbsurv.design.subjects import SAME_TIME
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array


class Windows(NamedTuple):
    """Each has one unit, no gap and no change of covariates, from its `first` row to its `last`."""

    of_row: Array
    first: Array
    last: Array


def in_turn(problem: Problem) -> tuple[Array, Array]:
    """The rows in order of unit and time, and which of those start a unit."""
    assert problem.repeating_unit is not None
    order = np.lexsort((problem.lifetimes.log_entry, problem.repeating_unit))
    return order, np.diff(problem.repeating_unit[order], prepend=-1) > 0


def windows_of(problem: Problem, also: Covariates | None = None) -> Windows:
    """A change in the covariates `also`, of another model, ends a window too."""
    (order, starts), data = in_turn(problem), problem.lifetimes
    table = np.hstack([c.stacked() for c in (problem.covariates, also) if c is not None])[order]
    ends = np.where(data.right, data.log_lower, data.log_upper)[order]
    starts[1:] |= (table[1:] != table[:-1]).any(1) | (
        data.log_entry[order[1:]] > ends[:-1] + SAME_TIME
    )
    of_row = np.empty(len(order), int)
    of_row[order] = np.cumsum(starts) - 1
    return Windows(of_row, order[starts], order[np.roll(starts, -1)])


def entering_rows(problem: Problem) -> Array:
    """Which rows start the follow-up of a subject, or of a unit whose events repeat."""
    if problem.repeating_unit is None:
        return problem.is_first
    order, starts = in_turn(problem)
    return np.isin(np.arange(len(order)), order[starts])


def until_first_event(problem: Problem) -> Array:
    """Which rows no event of their unit precedes."""
    (order, starts), chosen = in_turn(problem), np.empty(len(problem.lifetimes), bool)
    event = problem.lifetimes.event[order]
    before = np.cumsum(event) - event
    chosen[order] = before == before[starts][np.cumsum(starts) - 1]
    return chosen
