"""Errors and intervals for predictions: by the delta method, the profile or the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from lbsurv.errors import check_choice, check_fraction
from lbsurv.families.wrappers import CURE
from lbsurv.inference.bootstrap import bootstrap_draws, percentiles
from lbsurv.inference.covariance import Covariance, normal_quantile
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.prediction import Estimand
from lbsurv.inference.prediction_profile import profile_ends
from lbsurv.inference.quantities import Request, Scale
from lbsurv.numerics.autodiff import Array


@dataclass(frozen=True)
class Method:
    name: str = "delta"
    n_boot: int = 499
    seed: int = 0
    n_jobs: int | None = None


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
        if self.ends:
            ends = list(np.where(np.isnan(working), np.nan, back(self.ends(alpha))))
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


def _errors(covariance: Covariance, estimand: Estimand) -> Array:
    errors = covariance.error_of(estimand.rough or estimand.function)
    return np.where(estimand.undetermined[:, None], np.nan, errors)


@np.errstate(all="ignore")
def by_delta(covariance: Covariance, estimand: Estimand) -> Estimates:
    working = estimand.function(covariance.fit.estimate.theta)
    labels = estimand.scale, estimand.request, estimand.index, estimand.label
    return Estimates(working, _errors(covariance, estimand), *labels)


@np.errstate(all="ignore")
def _along_ridge(intervals: Intervals, estimand: Estimand, found: Estimates, alpha: float) -> Array:
    """The union of Wald's bands at points of the ridge, each with the deviance that is left."""
    level = normal_quantile(alpha)
    margin = level * np.where(np.isinf(found.working), 0.0, found.error)
    lower, upper = found.working - margin, found.working + margin
    for root, covariance in intervals.ridge(alpha):
        there = by_delta(covariance, estimand)
        margin = np.sqrt(level**2 - root**2) * np.nan_to_num(there.error, posinf=0.0)
        lower, upper = (
            np.fmin(lower, there.working - margin),
            np.fmax(upper, there.working + margin),
        )
    return np.where(np.isnan(found.error) & np.isfinite(found.working), np.nan, [lower, upper])


def _of_no_cure(intervals: Intervals, estimand: Estimand, alpha: float) -> Array:
    """A share of 0 is on a boundary, where the delta method would call it certain."""
    rows = estimand.rows
    known = CURE in intervals.covariance.fit.problem.names and rows and not rows.given.any()
    return (intervals.profile(CURE).interval(alpha) if known else np.full(2, np.nan))[:, None, None]


@np.errstate(all="ignore")
def with_bands(intervals: Intervals, estimand: Estimand, method: Method) -> Estimates:
    check_choice("method", method.name, ("delta", "profile", "bootstrap"))
    fit, found = intervals.covariance.fit, by_delta(intervals.covariance, estimand)
    if method.name == "bootstrap":
        draws = bootstrap_draws(fit, "cases", method.n_boot, method.seed, method.n_jobs)
        values = np.array([estimand.function(draw) for draw in draws])
        values[:, estimand.undetermined] = np.nan
        return replace(found, error=values.std(0, ddof=1), ends=partial(percentiles, values))
    is_free = CURE not in fit.problem.bounds
    if estimand.request.which == "cure" and np.isinf(found.working).any() and is_free:
        ends = partial(_of_no_cure, intervals, estimand)
    elif method.name == "profile":
        fit.require_likelihood("A profile")
        ends = partial(profile_ends, intervals.covariance, estimand, found.working, found.error)
    elif intervals.on_ridge:
        ends = partial(_along_ridge, intervals, estimand, found)
    else:
        return found
    return replace(found, ends=cache(ends))
