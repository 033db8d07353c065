"""Predictions with intervals: for rows, averaged over a population, and as hazard ratios."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.arguments import aligned, flat_points, one_per_row, read_times
from lbsurv.design.columns import as_labels, refuse
from lbsurv.design.covariates import INTERCEPT, Covariates
from lbsurv.design.frames import as_frame
from lbsurv.errors import InputError, check_choice, check_fraction, unknown
from lbsurv.families.distribution import Distribution, freeze
from lbsurv.inference.covariance import Covariance, normal_quantile
from lbsurv.inference.quantities import LOG_SCALE, Request, Scale, working_values
from lbsurv.numerics.autodiff import Array
from lbsurv.verdict.fit import Fit

_MOST_DEFAULT_LEVELS = 10


@dataclass(frozen=True)
class Estimates:
    """Predictions (rows, points) on a working scale, with their delta-method errors there."""

    working: Array
    error: Array
    scale: Scale
    request: Request
    index: pd.Index
    label: str

    @property
    def predicted(self) -> pd.DataFrame | pd.Series:
        return _labelled(self.scale, self.working, self.request, self.index)

    @np.errstate(all="ignore")
    def bands(self, alpha: float) -> tuple[Array, Array, Array, Array]:
        """The values, their errors, and the lower and upper ends, each (rows, points)."""
        check_fraction("alpha", alpha)
        working, back = self.working, self.scale.back
        # A value at the very end of its range, as survival at time 0, is certain; inf is not.
        error = np.where(np.isinf(working) & np.isfinite(back(working)), 0.0, self.error)
        ends = [back(working + side * normal_quantile(alpha) * error) for side in (-1, 1)]
        natural_error = np.where(error == 0, 0.0, error * self.scale.slope(working))
        return back(working), natural_error, np.minimum(*ends), np.maximum(*ends)


@np.errstate(all="ignore")
def _labelled(
    scale: Scale, working: Array, request: Request, index: pd.Index
) -> pd.DataFrame | pd.Series:
    values = scale.back(working)
    if request.axis is None:
        return pd.Series(values[:, 0], index, name=request.which)
    return pd.DataFrame(values, index, pd.Index(request.points, name=request.axis))


def _undetermined(fit: Fit, covariates: Covariates) -> Array:
    """Rows whose prediction hangs on a coefficient with no finite estimate."""
    rows = np.zeros(len(covariates), bool)
    if np.isin(fit.problem.names, fit.estimate.at_limit)[fit.problem.is_coefficient].any():
        for key, basis in fit.objective.bases.items():
            matrix, null = covariates.matrices[key], basis.null_space
            size = np.abs(fit.problem.covariates.matrices[key]).max(0) @ np.abs(null)
            rows |= (np.abs(matrix @ null) > 1e-7 * size).any(1)
    return rows


@dataclass(frozen=True)
class _Rows:
    """Rows to predict for. Each distinct one is computed once."""

    fit: Fit
    covariates: Covariates
    given: Array
    # For each input row, its place among the distinct ones; -1 if it has a missing value.
    place: Array
    index: pd.Index

    @classmethod
    def of(cls, fit: Fit, newdata: Any, given: Any = None) -> _Rows:
        covariates, complete, index = fit.design.encode(newdata)
        if np.size(given) > 1:
            given = one_per_row("given=", given, index, or_in_order=True)
        ages = np.zeros(1) if given is None else flat_points("given", read_times("given", given))
        if len(ages) not in (1, len(index)) or np.isinf(ages).any():
            raise InputError(
                f"given must be one finite time, or one for each of the {len(index)} rows."
            )
        ages = np.broadcast_to(ages, len(index))[complete]
        table = pd.DataFrame(np.column_stack([covariates.stacked(), ages]))
        group = table.groupby(list(table.columns), sort=False).ngroup().to_numpy(int)
        first = np.unique(group, return_index=True)[1]
        place = np.full(len(index), -1)
        place[complete] = group
        return cls(fit, covariates.take(first), ages[first, None], place, index)

    def values(self, request: Request, theta: Array) -> Array:
        """(input rows, points) on the working scale."""
        values = np.full((len(self.covariates) + 1, len(request.points)), np.nan)
        if len(self.covariates):
            values[:-1] = working_values(
                self.fit.problem, self.covariates, request, self.given, theta
            )
        return values[self.place]

    @property
    def undetermined(self) -> Array:
        return np.r_[_undetermined(self.fit, self.covariates), False][self.place]


def predict(
    fit: Fit, newdata: Any, which: str, times: Any, q: Any, given: Any
) -> pd.DataFrame | pd.Series:
    request, rows = Request.checked(which, times, q), _Rows.of(fit, newdata, given)
    return _labelled(request.scale, rows.values(request, fit.estimate.theta), request, rows.index)


def fitted_distribution(fit: Fit, row: Any) -> Distribution:
    problem, covariates = fit.problem, fit.problem.covariates
    if row is None:
        zeros = {
            key: 1.0 * (np.array([names]) == INTERCEPT) for key, names in covariates.columns.items()
        }
        covariates = replace(covariates, matrices=zeros, offset=np.zeros(1))
    else:
        covariates, complete, index = fit.design.encode(row)
        if len(index) != 1 or not complete[0]:
            raise InputError(
                "distribution() takes one row with no missing covariate; for many, use predict()."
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
    covariance: Covariance, newdata: Any, which: str, times: Any, q: Any, given: Any
) -> Estimates:
    request, rows = Request.checked(which, times, q), _Rows.of(covariance.fit, newdata, given)
    return _with_errors(
        covariance,
        partial(rows.values, request),
        rows.undetermined,
        request.scale,
        request,
        rows.index,
        which,
    )


def hazard_ratio(covariance: Covariance, newdata: Any, reference: Any, times: Any) -> Estimates:
    request = Request.checked("hazard", times, None)
    rows = _Rows.of(covariance.fit, newdata)
    if isinstance(reference, pd.DataFrame) and min(len(reference), len(rows.index)) > 1:
        reference = aligned("reference", reference, rows.index, or_in_order=True)
    base = _Rows.of(covariance.fit, reference)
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
    fit: Fit, variable: str | None, values: Sequence[Any] | None, newdata: Any
) -> tuple[list[_Rows], pd.Index]:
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
    populations = [_Rows.of(fit, each) for each in frames]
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
) -> Estimates:
    check_choice("value for which", which, ("survival", "cdf", "rmst"))
    fit, request = covariance.fit, Request.checked(which, times, None)
    if not (np.isfinite(request.points).all()):
        raise InputError("times must be finite.")
    populations, index = _populations(fit, variable, values, newdata)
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
