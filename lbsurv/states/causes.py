"""Competing causes of failure: reading them, and each one's cumulative incidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.design import Design
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import alike_rows
from lbsurv.numerics.product_limit import hazard_steps
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.row_errors import refuse
from lbsurv.verdict.fit import Fit

_STEPS, _ROWS_AT_ONCE = 400, 500


def read_causes(design: Design, given: pd.Series, name: str) -> dict[Any, Array]:
    """For each cause, which of the design's rows failed of it. `given` has those rows."""
    data = design.lifetimes
    if not data.has_times or design.specification.response.kind not in ("right", "counting"):
        raise InputError(
            "Failure modes need Surv(time, event) or Surv(start, stop, event): within an "
            "inspection interval, one mode's likelihood depends on the others."
        )
    labels = columns.as_labels(columns.normalise(given, name), name)
    columns.check_labels_differ(labels, name, ignore_case=True)
    remedy = f"Give every failure a cause, if only 'other'; or write Surv(time, {name}.notna())."
    refuse(
        given.index,
        data.event & labels.isna().to_numpy(),
        f"The cause {name!r} is missing for a failure",
        remedy,
    )
    causes = {label: (labels == label).to_numpy() for label in labels.cat.categories}
    causes = {label: rows for label, rows in causes.items() if (rows & data.event).any()}
    for label, rows in causes.items():
        what = f"The cause {name!r} is {label!r} for a unit that did not fail"
        refuse(given.index, rows & data.right, what, "Clear it, or correct the event.")
    return {
        int(c) if isinstance(c, float) and c.is_integer() else c: rows for c, rows in causes.items()
    }


def aalen_johansen(by_cause: Sequence[Lifetimes], times: Array) -> Array:
    """(causes, times), from the same rows censored for each cause in turn. NaN past the data."""
    data, failed = by_cause[0], np.any([own.event for own in by_cause], 0)
    time = np.max([own.log_time for own in by_cause], 0)
    steps, hazard = hazard_steps(time, failed, data.log_entry, data.weight)
    drops, place = (
        -np.diff(np.cumprod(np.r_[1.0, 1 - hazard])),
        np.searchsorted(steps, time[failed]),
    )
    events = np.array([np.bincount(place, (data.weight * own.event)[failed]) for own in by_cause])
    totals = np.cumsum(np.c_[np.zeros(len(events)), drops * events / events.sum(0)], 1)
    with np.errstate(divide="ignore"):
        values = totals[:, np.searchsorted(steps, np.log(times), "right")]
        return np.where((np.log(times) > time.max()) & (hazard[-1] < 1), np.nan, values)


@np.errstate(all="ignore")
def fitted_incidence(fits: Sequence[Fit], times: Array) -> Array:
    """(causes, times), averaged over the subjects as they entered, from the first entry.

    Each short step's fall in survival is shared out as the causes' hazards are.
    """
    problem = fits[0].problem
    start, end = np.exp(problem.lifetimes.log_entry.min()), times.max()
    shares = np.r_[np.geomspace(1e-9, 1, _STEPS), np.linspace(0, 1, _STEPS)]
    grid, first = (
        np.unique(np.r_[start + max(end - start, 0) * shares, times]),
        np.flatnonzero(problem.is_first),
    )
    group = alike_rows(fits[0].design.covariates.stacked()[first])
    rows, weight = (
        first[np.unique(group, return_index=True)[1]],
        np.bincount(group, problem.lifetimes.weight[first]),
    )
    total = np.zeros((len(fits), len(grid)))
    for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // _ROWS_AT_ONCE):
        laws = [
            RowLaws.fitted(f.problem, f.problem.covariates.take(rows[part]), f.estimate.theta)
            for f in fits
        ]
        cumhazard = np.exp(
            [
                working_values(own, Request("cumhazard", grid, "time"), np.full((1, 1), start))
                for own in laws
            ]
        )
        rises, drops = np.diff(np.minimum(cumhazard, 1e300)), -np.diff(np.exp(-cumhazard.sum(0)))
        total[:, 1:] += weight[part] @ np.cumsum(np.nan_to_num(drops * rises / rises.sum(0)), -1)
    return total[:, np.searchsorted(grid, times)] / weight.sum()
