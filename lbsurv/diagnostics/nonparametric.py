"""Survival curves that assume no family: Kaplan-Meier, Turnbull, and total time on test."""

from dataclasses import dataclass, replace

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.errors import InputError
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array

# Turnbull's estimate is slow to converge, so it has at most so many cells and iterations.
_MOST_TURNBULL_ENDS = 200
_MOST_STEPS = 3000


@dataclass(frozen=True)
class StepCurve:
    """Survival from each time on, given survival to `times[0]`."""

    times: Array
    survival: Array
    name: str


def kaplan_meier(data: Lifetimes) -> StepCurve:
    table = RiskTable.of_lifetimes(data)
    log_times = np.r_[data.log_entry.min(), table.times, data.log_time.max()]
    return StepCurve(np.exp(log_times), np.r_[table.survival, table.survival[-1]], "Kaplan-Meier")


def _self_consistent(
    entered: Array, survived: Array, failed_by: Array, weight: Array, size: int
) -> Array:
    """Return the survival after each of `size` cells, by Turnbull's self-consistency (EM).

    A unit was watched after `entered` cells, outlived `survived`, and failed within `failed_by`,
    which is more than `size` if it did not.
    """

    def sum_by_cell(start: Array, stop: Array, values: Array) -> Array:
        return np.cumsum(
            np.bincount(start, values, size + 2) - np.bincount(stop, values, size + 2)
        )[:size]

    outlived = sum_by_cell(entered, survived, weight)
    fails = failed_by <= size
    start = survived[fails]
    stop = failed_by[fails]
    weight = weight[fails]
    cumhazard = np.arange(size + 1) / size
    for _ in range(_MOST_STEPS):
        # Hazards, unlike probabilities, need no guess at the units that failed before entry.
        previous = cumhazard
        alive = np.exp(-cumhazard)
        shares = weight / (alive[start] - alive[stop])
        failures = np.maximum(sum_by_cell(start, stop, shares), 0.0) * -np.diff(alive)
        later = np.cumsum(failures[::-1])[::-1] - failures
        passed = np.maximum(later - sum_by_cell(0 * start, start, weight), 0.0) + outlived
        hazard = failures / np.maximum(failures + passed, 1e-300)
        cumhazard = np.r_[0.0, np.cumsum(-np.log1p(-np.minimum(hazard, 1 - 1e-9)))]
        change = np.abs(np.exp(-cumhazard) - np.exp(-previous)).max()
        if change < 1e-7 * -np.expm1(-cumhazard[-1]):
            break
    return np.exp(-cumhazard[1:])


def turnbull(data: Lifetimes) -> StepCurve:
    """Return Turnbull's nonparametric maximum-likelihood estimate for interval censoring.

    lifelines has none under late entry, and is slow for more than a few dozen distinct ends.
    """
    ends = np.r_[data.log_lower, data.log_upper, data.log_entry]
    start = data.log_entry.min()
    name = "Turnbull"
    marks = np.unique(ends[(ends > start) & (ends < np.inf)])
    if len(marks) > _MOST_TURNBULL_ENDS:
        marks = np.quantile(marks, np.linspace(0, 1, _MOST_TURNBULL_ENDS), method="nearest")
        name = f"Turnbull ({len(marks)}-point grid)"
    failed_by = np.searchsorted(marks, data.log_upper) + 1
    survived = np.minimum(np.searchsorted(marks, data.log_lower, "right"), failed_by - 1)
    entered = np.minimum(np.searchsorted(marks, data.log_entry, "right"), survived)
    spans, kind = np.unique(np.c_[entered, survived, failed_by], axis=0, return_inverse=True)
    entered, survived, failed_by = spans.T
    weight = np.bincount(kind.ravel(), data.weight)
    survival = _self_consistent(entered, survived, failed_by, weight, len(marks))
    return StepCurve(np.exp(np.r_[start, marks]), np.r_[1.0, survival], name)


def observed_survival(data: Lifetimes) -> StepCurve:
    """Return the Kaplan-Meier curve, or Turnbull's if some rows have no failure time.

    Under right truncation it is of the times on record as they stand.
    """
    if data.background is not None:
        raise InputError(
            "With background= the fit is of relative survival, and the data show deaths of all "
            "causes, so there is no observed curve to set beside it."
        )
    if data.log_right_truncation is not None:
        data = replace(data, log_entry=np.full(len(data), -np.inf))
    return kaplan_meier(data) if data.has_times else turnbull(data)


def require_plain_lifetimes(data: Lifetimes, what: str) -> None:
    if not data.is_plain:
        raise InputError(
            Note(
                "not_whole_law",
                f"{what} is not defined with background= or right_truncation=, since the times on "
                "record do not follow the fitted law.",
                remedy="Use plot_survival() or compare().",
                audience="analyst",
            )
        )


def require_times(data: Lifetimes, what: str) -> None:
    if not data.has_times:
        raise InputError(
            Note(
                "no_times",
                f"{what} is not defined for left- or interval-censored rows, which have no failure "
                "time.",
                remedy="Use plot_survival(), envelope() or compare().",
            )
        )


def scaled_ttt(data: Lifetimes) -> tuple[Array, Array]:
    """Return the share failed, and the scaled total time on test, at each failure time."""
    require_times(data, "Total time on test")
    require_plain_lifetimes(data, "Total time on test")
    curve = kaplan_meier(data)
    area = np.r_[0.0, np.cumsum(np.diff(curve.times) * curve.survival[:-1])][:-1]
    failed = 1 - curve.survival[:-1]
    return failed / failed[-1], area / area[-1]
