"""Which rows of a fleet are still running, their ages, and how many units each stands for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.design.histories import doubts_on_histories
from lbsurv.design.outcomes import counted_rows, outcomes_in, weights_in
from lbsurv.errors import DataWarning, InputError, listed, warn
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.paths import column_or_values
from lbsurv.row_errors import refuse


class FleetRows(NamedTuple):
    """The rows of a fleet, of which some are still running.

    If they are histories, `steps` has the number of each row's unit, and the log of its start.
    """

    frame: pd.DataFrame
    is_running: Array
    age: Array
    n_units: Array
    steps: tuple[Array, Array] | None


def _is_latest(units: Array, ages: Array) -> Array:
    """Return a mask of the rows that end their unit's follow-up."""
    order = np.lexsort((ages, units))
    ends_unit = np.diff(units[order], append=-1) != 0
    return np.isin(np.arange(len(order)), order[ends_unit])


def _read_outcomes(fit: FittedModel, table: pd.DataFrame) -> tuple[Array, Array]:
    """Return which rows of new data have not failed, and their ages.

    The table has either all the columns of the fit's response, or only that of its time.
    """
    design = fit.design
    parts = design.specification.response.parts
    columns_of = {
        role: set(design.scope.uses([part], design.frame.columns)) for role, part in parts.items()
    }
    needed = set().union(*columns_of.values())
    if needed <= set(table.columns) and len(parts) > 1:
        data = outcomes_in(design, table)
        if design.specification.recurrent:
            return np.ones(len(table), bool), np.exp(data.log_time)
        return data.right, np.exp(data.log_lower)
    outcome_columns = columns_of.get("event", set()) | columns_of.get("upper", set())
    age = parts.get("time", parts.get("lower"))
    if outcome_columns & set(table.columns) or age is None or age.text not in table.columns:
        raise InputError(
            f"newdata needs each unit's age: give all of {listed(sorted(needed))} as in the fit, "
            "or pass age= for rows that are all still running."
        )
    return np.ones(len(table), bool), column_or_values("age", age.text, table)


def fitted_fleet(fit: FittedModel, has_failed: Array | bool) -> FleetRows:
    """Return the fitted rows. `has_failed` marks those that another cause has taken."""
    design = fit.design
    problem = fit.problem
    data = problem.lifetimes
    if design.n_dropped:
        warn(
            f"The forecast leaves out the {design.n_dropped} rows that the fit dropped, such as "
            "units of age 0. To count them, pass the whole fleet as newdata.",
            DataWarning,
        )
    if problem.repeating_unit is None:
        is_running = data.right & problem.is_last & np.logical_not(has_failed)
    else:
        is_running = _is_latest(problem.repeating_unit, data.log_time)
    steps = None if problem.subject is None else (problem.subject, data.log_entry)
    # A count of failures is a total, so it is for as many units as the weights stand for.
    counts = weights_in(design, design.fitted_frame)
    return FleetRows(design.fitted_frame, is_running, np.exp(data.log_time), counts, steps)


def new_fleet(fit: FittedModel, frame: pd.DataFrame, age: Any, count: Any) -> FleetRows:
    """Return the rows of new data. With an `age`, they are all running."""
    design = fit.design
    specification = design.specification
    if count is None and (age is None or np.size(age) == 1):
        frame = counted_rows(design, frame)
    id_name = specification.subject
    has_ids = id_name in frame
    has_histories = bool(specification.exposure) and has_ids and age is None
    may_repeat_ids = specification.recurrent or has_histories
    if has_ids and not may_repeat_ids and frame[id_name].duplicated().any():
        raise InputError("newdata must have one row for each unit: its latest.")

    if age is None:
        is_running, ages = _read_outcomes(fit, frame)
    else:
        is_running = np.ones(len(frame), bool)
        ages = column_or_values("age", age, frame)
    units = np.zeros(len(frame), int)
    if has_ids:
        units = pd.factorize(frame[id_name], use_na_sentinel=False)[0]
    # Without a column of ids, rows with outcomes are one system's, and ages are each a unit's.
    is_one_system = id_name is None and age is None
    if specification.recurrent and (has_ids or is_one_system):
        is_running = _is_latest(units, ages)
    steps = None
    if has_histories:
        data = outcomes_in(design, frame)
        for doubt in doubts_on_histories(units, data, frame.index):
            warn(doubt, DataWarning)
        is_running = is_running & _is_latest(units, data.log_entry)
        steps = units, data.log_entry

    counts = weights_in(design, frame) if count is None else column_or_values("count", count, frame)
    for what, values in (("age", ages), ("count", counts)):
        wrong = is_running & ~((values >= 0) & (values < np.inf))
        refuse(frame.index, wrong, f"The {what} is missing, negative or infinite", "Correct it.")
    return FleetRows(frame, is_running, ages, counts, steps)
