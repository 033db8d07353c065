"""Survival curves that assume no family: Kaplan-Meier, Turnbull, and total time on test."""

from dataclasses import dataclass, replace

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.product_limit import hazard_steps

# lifelines' Turnbull estimate slows sharply with the number of distinct ends.
_MOST_TURNBULL_ENDS = 60


@dataclass(frozen=True)
class StepCurve:
    """Survival from each time on, given survival to `times[0]`."""

    times: Array
    survival: Array
    name: str


def kaplan_meier(data: Lifetimes) -> StepCurve:
    times, hazard = hazard_steps(data.log_time, data.event, data.log_entry, data.weight)
    survival = np.cumprod(np.r_[1.0, 1 - hazard, 1.0])
    return StepCurve(
        np.exp(np.r_[data.log_entry.min(), times, data.log_time.max()]), survival, "Kaplan-Meier"
    )


def turnbull(data: Lifetimes) -> StepCurve:
    from lifelines import KaplanMeierFitter

    if data.late.any():
        raise InputError(
            "lifelines has no Turnbull estimate under late entry, so there is no curve to set "
            "beside the fit. Use plot_residuals(), or compare() against other families."
        )
    ends = np.r_[data.log_lower, data.log_upper]
    marks, exact, name = np.unique(ends[np.isfinite(ends)]), data.exact, "Turnbull"
    if len(marks) > _MOST_TURNBULL_ENDS:
        marks = np.unique(
            np.quantile(marks, np.linspace(0, 1, _MOST_TURNBULL_ENDS), method="nearest")
        )
        exact, name = np.zeros(len(data), bool), f"Turnbull ({len(marks)}-point grid)"
    # Only the order of the ends matters. lifelines closes its intervals, so each starts just after
    # its mark.
    upper = np.searchsorted(marks, data.log_upper) + 1.0
    lower = np.searchsorted(marks, data.log_lower, "right") + 0.5
    lower = np.where(exact, upper, np.minimum(lower, upper - 0.5))
    spans, kind = np.unique(np.c_[lower, upper], axis=0, return_inverse=True)
    weight = np.bincount(kind.ravel(), data.weight)
    timeline = np.arange(1.0, len(marks) + 2)
    fitter = KaplanMeierFitter().fit_interval_censoring(
        *spans.T, weights=weight / weight.mean(), timeline=timeline + 0.25, tol=1e-4
    )
    survival = fitter.survival_function_.mean(axis=1).to_numpy()[:-1]
    return StepCurve(np.r_[0.0, np.exp(marks)], np.r_[1.0, survival], name)


def observed_survival(data: Lifetimes) -> StepCurve:
    """Under right truncation, of the times on record as they stand."""
    if data.background is not None:
        raise InputError(
            "With background= the fit is of relative survival, and the data show deaths of all "
            "causes, so there is no observed curve to set beside it."
        )
    if data.log_limit is not None:
        data = replace(data, log_entry=np.full(len(data), -np.inf))
    return kaplan_meier(data) if data.has_times else turnbull(data)


def require_whole_law(data: Lifetimes, what: str) -> None:
    if not data.is_plain:
        raise InputError(
            f"{what} is not defined with background= or right_truncation=, since the times on "
            "record do not follow the fitted law. Use plot_survival() or compare()."
        )


def require_times(data: Lifetimes, what: str) -> None:
    if not data.has_times:
        raise InputError(
            f"{what} is not defined for left- or interval-censored rows, which have no failure "
            "time. Use plot_survival(), envelope() or compare()."
        )


def scaled_ttt(data: Lifetimes) -> tuple[Array, Array]:
    """The share failed, and the scaled total time on test, at each failure time."""
    require_times(data, "Total time on test")
    require_whole_law(data, "Total time on test")
    curve = kaplan_meier(data)
    area = np.r_[0.0, np.cumsum(np.diff(curve.times) * curve.survival[:-1])][:-1]
    failed = 1 - curve.survival[:-1]
    return failed / failed[-1], area / area[-1]
