"""Competing causes of failure: reading them, and sharing out an interval between inspections."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.design import Design
from lbsurv.design.frames import is_from_argument
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.formula.tokens import written
from lbsurv.inference.covariance import Covariance
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.prediction.quantities import Request
from lbsurv.prediction.rows import Rows, Scenario
from lbsurv.row_errors import refuse
from lbsurv.states.steps import one_stay

# Cuts of an interval, which are closer where a hazard may be infinite.
_CUTS = np.linspace(0, 1, 41) ** 3


def read_causes(design: Design, given: pd.Series, name: str) -> dict[Any, Array]:
    """Mark, for each cause, the design's rows that failed of it. `given` has those rows."""
    data = design.lifetimes
    labels = columns.as_labels(columns.normalise_labels(given, name), name)
    columns.check_labels_differ(labels, name, ignore_case=True)
    remedy = "Give every failure a cause, if only 'other'."
    if not is_from_argument(name):
        remedy += f" If those units did not fail, write the event as {written(name)}.notna()."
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


class Inspected:
    """Units that failed between two times, of the causes with these numbers.

    Up to its failure a unit was at risk of the other causes, so the likelihoods do not separate.
    But they nearly do if those causes censor it once it has had its expected hazard of them.
    """

    def __init__(
        self, frame: pd.DataFrame, lower: Array, upper: Array, cause: Array, weight: Array
    ) -> None:
        self._frame = frame
        self._ends = lower, upper
        self._cause = cause
        self._weight = weight

    def _distinct(self, fits: Sequence[FittedModel]) -> tuple[list[Rows], Array, Array, Array]:
        """Return each fit's rows for the distinct units, their times and causes, and the places."""
        lower, upper = self._ends
        by_fit = [Rows.of(fit, self._frame, Scenario(given=lower)) for fit in fits]
        place = group_equal_rows(
            np.column_stack([*(rows.place for rows in by_fit), upper, self._cause])
        )
        first = np.unique(place, return_index=True)[1]
        times = lower[first, None] + (upper - lower)[first, None] * _CUTS
        return [rows.take(rows.place[first]) for rows in by_fit], times, self._cause[first], place

    @staticmethod
    def _totals(rows: Rows, times: Array, theta: Array) -> Array:
        """Return the cumulative hazards since the intervals began, capped where none survive."""
        return np.exp(np.minimum(rows.computed(Request("cumhazard", times, "time"), theta), 30.0))

    @staticmethod
    def _failing(totals: Array, cause: Array) -> Array:
        """Return the chance that each unit fails of its cause in each piece of its interval."""
        failed = one_stay(np.maximum(np.diff(totals), 0.0), _CUTS, 0.0).chances[1:]
        return np.diff(failed[cause, np.arange(len(cause))]) + 1e-300

    @np.errstate(all="ignore")
    def censoring_times(self, fits: Sequence[FittedModel]) -> Array:
        """Return (causes, units): when each unit has had its expected hazard of each cause."""
        rows, times, cause, place = self._distinct(fits)
        totals = np.array([self._totals(each, times, each.fit.theta) for each in rows])
        chances = self._failing(totals, cause)
        expected = ((totals[..., 1:] + totals[..., :-1]) / 2 * chances).sum(-1) / chances.sum(-1)
        passed = np.clip((expected[..., None] - totals[..., :-1]) / np.diff(totals), 0, 1)
        return (times[:, 0] + (np.nan_to_num(passed, nan=0.5) * np.diff(times)).sum(-1))[:, place]

    @np.errstate(all="ignore")
    def shortfall(self, fits: Sequence[Fit], k: int, censored_at: Array) -> float:
        """Return how many standard errors the fit of cause k lies from the joint maximum."""
        rows, times, cause, place = self._distinct(fits)
        totals = np.array([self._totals(each, times, each.fit.theta) for each in rows])
        weight = np.bincount(place, fits[k].design.weights.divided(self._weight))
        ends = np.c_[times, censored_at[np.unique(place, return_index=True)[1]]]

        def left_out(theta: Array) -> float:
            """Return the joint log-likelihood of these units, less the one that was fitted."""
            of_cause = self._totals(rows[k], ends, theta)
            of_all = np.where(np.arange(len(rows))[:, None, None] == k, of_cause[:, :-1], totals)
            fitted = np.where(cause == k, np.log(-np.expm1(-of_cause[:, -2])), -of_cause[:, -1])
            return float(weight @ (np.log(self._failing(of_all, cause).sum(-1)) - fitted))

        def in_batches(thetas: Array) -> Array:
            return np.array(list(map(left_out, thetas)))

        # With g the score left out, the delta method's error sqrt(g' V g) is the length of
        # Newton's step in standard errors.
        return float(Covariance(fits[k]).plain.error_of(in_batches, np.zeros(())))
