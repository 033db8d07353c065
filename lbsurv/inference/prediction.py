"""Predictions with intervals: for rows, averaged over a population, and as hazard ratios."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.arguments import aligned
from lbsurv.design.columns import as_labels, refuse
from lbsurv.design.covariates import INTERCEPT
from lbsurv.design.frames import as_frame
from lbsurv.errors import InputError, check_choice, check_fraction, unknown
from lbsurv.families.distribution import Distribution, freeze
from lbsurv.families.wrappers import CURE
from lbsurv.inference.covariance import Covariance, normal_quantile
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.quantities import LOG_SCALE, Request, Scale
from lbsurv.inference.rows import Conditions, Rows, has_negative_hazard
from lbsurv.numerics.autodiff import Array
from lbsurv.verdict.fit import Fit

_MOST_DEFAULT_LEVELS = 10


@dataclass(frozen=True)
class Estimates:
    """Predictions (rows, points) on a working scale, with their delta-method errors there.

    `ends`, if given, has the two ends on that scale for an alpha, in place of Wald's.
    """

    working: Array
    error: Array
    scale: Scale
    request: Request
    index: pd.Index
    label: str
    ends: Callable[[float], Array] | None = None

    @property
    def predicted(self) -> pd.DataFrame | pd.Series:
        return labelled(self.scale, self.working, self.request, self.index)

    @np.errstate(all="ignore")
    def bands(self, alpha: float) -> tuple[Array, Array, Array, Array]:
        """The values, their errors, and the lower and upper ends, each (rows, points)."""
        check_fraction("alpha", alpha)
        working, back = self.working, self.scale.back
        # A value at the very end of its range, as survival at time 0, is certain; inf is not.
        error = np.where(np.isinf(working) & np.isfinite(back(working)), 0.0, self.error)
        ends = [back(working + side * normal_quantile(alpha) * error) for side in (-1, 1)]
        ends = list(back(self.ends(alpha))) if self.ends else ends
        natural_error = np.where(error == 0, 0.0, error * self.scale.slope(working))
        return back(working), natural_error, np.minimum(*ends), np.maximum(*ends)


@np.errstate(all="ignore")
def labelled(
    scale: Scale, working: Array, request: Request, index: pd.Index
) -> pd.DataFrame | pd.Series:
    values = scale.back(working)
    if request.axis is None:
        return pd.Series(values[:, 0], index, name=request.which)
    return pd.DataFrame(values, index, pd.Index(request.points, name=request.axis))


def checked_request(fit: Fit, which: str, times: Any, q: Any, conditions: Conditions) -> Request:
    family = fit.problem.family
    if which == "cure" and not (family.cure_type or family.proper):
        raise InputError("This model has no cured share; fit it with cure=True.")
    if which == "cure" and conditions.life_table is not None:
        raise InputError("Nobody is cured of all causes; leave out life_table=.")
    return Request.checked(which, times, q)


def predict(
    fit: Fit, newdata: Any, which: str, times: Any, q: Any, conditions: Conditions
) -> pd.DataFrame | pd.Series:
    request = checked_request(fit, which, times, q, conditions)
    rows = Rows.of(fit, newdata, conditions)
    return labelled(request.scale, rows.values(request, fit.estimate.theta), request, rows.index)


def fitted_distribution(fit: Fit, row: Any) -> Distribution:
    problem, covariates = fit.problem, fit.design.covariates
    if row is None:
        zeros = {
            key: 1.0 * (np.array([names]) == INTERCEPT) for key, names in covariates.columns.items()
        }
        covariates = problem.arranged(replace(covariates, matrices=zeros, offset=np.zeros(1)))
    else:
        covariates, complete, index = fit.encode(row)
        if len(index) != 1 or not complete[0]:
            raise InputError(
                "distribution() takes one row with no missing covariate; for many, use predict()."
            )
    if has_negative_hazard(fit, covariates).any():
        raise InputError(
            "These covariates give the spline a negative hazard at some times. Pass a row within "
            "the fitted range of the covariates whose effects vary with time."
        )
    location, shapes = problem.predictors(fit.estimate.theta, covariates)
    return freeze(
        problem.family, float(location[0]), {key: float(value[0]) for key, value in shapes.items()}
    )


def _with_errors(
    covariance: Covariance,
    function: Callable[[Array], Array],
    undetermined: Array,
    scale: Scale,
    request: Request,
    index: pd.Index,
    label: str,
) -> Estimates:
    fit = covariance.fit
    with np.errstate(all="ignore"):
        working = function(fit.estimate.theta)
    error = np.where(undetermined[:, None], np.nan, covariance.error_of(function))
    return Estimates(working, error, scale, request, index, label)


def get_prediction(
    intervals: Intervals, newdata: Any, which: str, times: Any, q: Any, conditions: Conditions
) -> Estimates:
    covariance, fit = intervals.covariance, intervals.covariance.fit
    request = checked_request(fit, which, times, q, conditions)
    rows = Rows.of(fit, newdata, conditions)
    function = partial(rows.values, request)
    found = _with_errors(
        covariance, function, rows.undetermined, request.scale, request, rows.index, which
    )
    if which != "cure" or not np.isinf(found.working).any():
        return found

    # A share of 0 is on a boundary, where the delta method would call it certain.
    def ends(alpha: float) -> Array:
        known = CURE in fit.problem.names and not rows.given.any()
        both = intervals.profile(CURE).interval(alpha) if known else np.full(2, np.nan)
        return np.where(np.isnan(found.working), np.nan, both[:, None, None])

    return found if CURE in fit.problem.bounds else replace(found, ends=ends)


def hazard_ratio(covariance: Covariance, newdata: Any, reference: Any, times: Any) -> Estimates:
    request = Request.checked("hazard", times, None)
    rows = Rows.of(covariance.fit, newdata)
    if isinstance(reference, pd.DataFrame) and min(len(reference), len(rows.index)) > 1:
        reference = aligned("reference", reference, rows.index, or_in_order=True)
    base = Rows.of(covariance.fit, reference)
    if len(base.index) not in (1, len(rows.index)):
        raise InputError("reference must have one row, or as many as newdata.")

    def log_ratio(theta: Array) -> Array:
        return rows.values(request, theta) - base.values(request, theta)

    return _with_errors(
        covariance,
        log_ratio,
        rows.undetermined | base.undetermined,
        LOG_SCALE,
        request,
        rows.index,
        "hazard ratio",
    )


def _populations(
    fit: Fit,
    variable: str | None,
    values: Sequence[Any] | None,
    newdata: Any,
    conditions: Conditions,
) -> tuple[list[Rows], pd.Index]:
    """The subjects as they were on entry, with the variable set to each value in turn."""
    design = fit.design
    if newdata is None:
        frame = design.fitted_frame[fit.problem.is_first]
    else:
        frame = design.one_row_per_subject(as_frame(newdata, "newdata"))
    if variable is None:
        frames, index = [frame], pd.Index(["all"])
    elif variable not in design.covariate_names:
        raise unknown("covariate", variable, design.covariate_names)
    else:
        if values is None:
            column = design.frame[variable]
            values = as_labels(column, variable, not design.scope.version_1).cat.categories.tolist()
            values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
            if len(values) > _MOST_DEFAULT_LEVELS:
                raise InputError(
                    f"{variable!r} has {len(values)} values; choose some with values=."
                )
        index = pd.Index(
            list(values) if pd.api.types.is_list_like(values) else [values], name=variable
        )
        frames = [frame.assign(**{variable: value}) for value in index]
    populations = [Rows.of(fit, each, conditions) for each in frames]
    for rows in populations:
        refuse(
            rows.index,
            rows.place < 0,
            "The population has missing covariates",
            "Drop or fill those rows.",
        )
    return populations, index


def standardize(
    covariance: Covariance,
    variable: str | None,
    values: Sequence[Any] | None,
    which: str,
    times: Any,
    newdata: Any,
    difference: bool,
    conditions: Conditions,
) -> Estimates:
    check_choice("value for which", which, ("survival", "cdf", "rmst"))
    fit, request = covariance.fit, Request.checked(which, times, None)
    if not (np.isfinite(request.points).all()):
        raise InputError("times must be finite.")
    populations, index = _populations(fit, variable, values, newdata, conditions)
    weight = fit.problem.lifetimes.weight[fit.problem.is_first] if newdata is None else None
    span = request.points if which == "rmst" else np.ones(len(request.points))
    undetermined = np.array([rows.undetermined.any() for rows in populations])

    def shares(theta: Array) -> Array:
        """Each average as a share of its greatest possible value."""
        averages = [
            np.average(request.scale.back(rows.values(request, theta)), 0, weight)
            for rows in populations
        ]
        return np.where(span > 0, np.clip(averages / span, 0, 1), 1.0)

    if not difference:
        scale = Scale(
            lambda x: span * special.expit(x), lambda x: span * special.expit(x) * special.expit(-x)
        )
        return _with_errors(
            covariance,
            lambda theta: special.logit(shares(theta)),
            undetermined,
            scale,
            request,
            index,
            f"standardised {which}",
        )
    if len(index) < 2:
        raise InputError("difference=True needs a variable with at least two values.")

    def contrasts(theta: Array) -> Array:
        levels = shares(theta)
        return np.arctanh(levels[1:] - levels[0])

    scale = Scale(lambda x: span * np.tanh(x), lambda x: span / np.cosh(x) ** 2)
    labels = pd.Index([f"{value} - {index[0]}" for value in index[1:]], name=variable)
    return _with_errors(
        covariance,
        contrasts,
        undetermined[1:] | undetermined[0],
        scale,
        request,
        labels,
        f"difference in {which}",
    )
