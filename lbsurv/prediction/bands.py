"""Errors and intervals for the predictions of a fit or an average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from lbsurv.arguments import CELLS, REFITS
from lbsurv.caching import cached_property
from lbsurv.errors import InputError, check_choice, check_fraction
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.bootstrap import bootstrap_draws, percentiles
from lbsurv.inference.independent import add_limits, added_in_squares
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.default_limits import Limits, linear_if_narrow, never_falling
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.profile_limits import profile_ends
from lbsurv.prediction.quantities import Request, WorkingScale
from lbsurv.prediction.relative_survival import headed

_METHODS = ("delta", "profile", "bootstrap")
# The step of central differences on a working scale.
_STEP = 1e-5


@dataclass(frozen=True)
class IntervalMethod:
    """How to compute confidence limits. The other fields concern the bootstrap only."""

    name: str = "delta"
    n_boot: int = 499
    seed: int = 0
    n_jobs: int | None = None


@dataclass(frozen=True)
class Estimates:
    """Predictions (rows, points) on a working scale, with their standard errors there.

    `ends(alpha)` gives the two confidence limits on that scale. If `error` is None, the standard
    error is read off the width of the 95% interval.
    """

    working: Array
    error: Array | None
    scale: WorkingScale
    request: Request
    index: pd.Index
    label: str
    ends: Callable[[float], Array]
    # What tables and plots call the values, if they leave out the expected deaths.
    heading: str | None = None

    @property
    def predicted(self) -> pd.DataFrame | pd.Series:
        return labelled(self, self.working, self.index)

    @np.errstate(all="ignore")
    def bands(self, alpha: float) -> tuple[Array, Array, Array, Array]:
        """Return the values, standard errors, lower and upper limits, each (rows, points)."""
        check_fraction("alpha", alpha)
        working = self.working
        back = self.scale.back
        ends = np.where(np.isnan(working), np.nan, back(self.ends(alpha)))
        if self.error is None:
            width = np.abs(np.subtract(*back(self.ends(0.05))))
            error = np.where(np.isnan(working), np.nan, width / (2 * normal_quantile(0.05)))
        else:
            error = self.error * self.scale.slope(working)
        # An error of 0 is true only of a value that is certain, as survival is at time 0.
        is_certain = (ends[0] == ends[1]) & np.isfinite(ends[0])
        error = np.where(is_certain, 0.0, np.where(error == 0, np.nan, error))
        return back(working), error, np.minimum(*ends), np.maximum(*ends)


@np.errstate(all="ignore")
def labelled(of: Estimand | Estimates, working: Array, index: pd.Index) -> pd.DataFrame | pd.Series:
    """Transform working values back to the quantity, and label their rows and columns."""
    values = of.scale.back(working)
    request = of.request
    if request.axis is None:
        return headed(pd.Series(values[:, 0], index, name=request.which), of.heading)
    columns = pd.Index(request.points, name=request.axis)
    return headed(pd.DataFrame(values, index, columns), of.heading)


@dataclass(frozen=True)
class _CachedLimits:
    """Computes limits once for each alpha. Unlike `functools.cache`, it can be pickled."""

    compute: Callable[[float], Array]
    by_alpha: dict[float, Array] = field(default_factory=dict)

    def __call__(self, alpha: float) -> Array:
        if alpha not in self.by_alpha:
            self.by_alpha[alpha] = self.compute(alpha)
        return self.by_alpha[alpha]


def _estimates(
    estimand: Estimand, working: Array, error: Array | None, ends: Callable[[float], Array]
) -> Estimates:
    labels = estimand.scale, estimand.request, estimand.index, estimand.label
    return Estimates(working, error, *labels, _CachedLimits(ends), estimand.heading)


def _by_profile(limits: Limits, working: Array, error: Array, alpha: float) -> Array:
    """Return profile-likelihood limits. Where one is not found, the default stands in."""
    ((intervals, estimand),) = limits.members
    covariance = intervals.covariance
    if covariance.average:
        error = covariance.plain.error_of(estimand.rough or estimand.function, working)
    ends = profile_ends(covariance.plain, estimand, working, error, alpha)
    ends = covariance.with_model_uncertainty(alpha, estimand.function, working, ends)
    if np.isnan(ends).any():
        ends = np.where(np.isnan(ends), limits(alpha), ends)
    if not covariance.fit.has_robust_errors:
        least, most = intervals.region(alpha).extremes(estimand.function, working)
        ends = np.array([np.minimum(ends[0], least), np.maximum(ends[1], most)])
    return never_falling(estimand, ends)


def _by_resamples(limits: Limits, values: Array, alpha: float) -> Array:
    """Return the bootstrap's percentile limits.

    Resamples cannot show a risk of which the data have no case, so the default limits stand in
    where the estimate is at the end of its range.
    """
    ((intervals, estimand),) = limits.members
    ends = percentiles(values, alpha)
    region = intervals.region(alpha)
    needs_default = (ends[0] == ends[1]) | estimand.undetermined[:, None] | region.may_vanish
    if needs_default.any():
        ends = np.where(needs_default, limits(alpha), ends)
    return never_falling(estimand, ends)


@np.errstate(all="ignore")
def with_bands(intervals: Intervals, estimand: Estimand, method: IntervalMethod) -> Estimates:
    """Estimate under one fit, with limits by the default method, profile or bootstrap."""
    check_choice("method", method.name, _METHODS)
    fit = intervals.covariance.fit
    if method.name == "bootstrap":
        REFITS.check_count("n_boot", method.n_boot, least=2)
        CELLS.check({"resamples": method.n_boot, **estimand.sizes})
    elif fit.draws is not None:
        CELLS.check({"resamples": len(fit.draws), **estimand.sizes})
    working = estimand.function(fit.theta)
    limits = Limits(estimand, fit, working, np.ones(1), [(intervals, estimand)])
    ends: Callable[[float], Array]
    if method.name == "profile":
        fit.require_likelihood("A profile")
    if not fit.is_regular:
        error = np.full(working.shape, np.nan)
        ends = limits
    elif method.name == "bootstrap" or fit.draws is not None:
        draws = fit.draws
        if method.name == "bootstrap" or draws is None:
            draws = bootstrap_draws(fit, "cases", method.n_boot, method.seed, method.n_jobs)
        values = estimand.function(draws)
        error = values.std(0, ddof=1)
        if fit.by_least_squares:
            ends = partial(percentiles, values)
        else:
            ends = partial(_by_resamples, limits, values)
    else:
        error = intervals.covariance.error_of(estimand.rough or estimand.function, working)
        ends = partial(_by_profile, limits, working, error) if method.name == "profile" else limits
    return _estimates(
        estimand, working, np.where(estimand.undetermined[:, None], np.nan, error), ends
    )


def check_method(method: IntervalMethod) -> None:
    """Refuse a method that an average cannot use."""
    check_choice("method", method.name, _METHODS)
    if method.name != "delta":
        raise InputError(
            "An average has no one likelihood to profile or resample, and its intervals allow for "
            "the choice of model already. Ask one of its fits instead."
        )


@np.errstate(all="ignore")
def averaged_bands(
    estimand: Estimand,
    fit: FittedModel,
    weights: Array,
    members: Sequence[tuple[Intervals, Estimand]],
) -> Estimates:
    """Estimate under the average `fit`, with model-averaged tail-area limits."""
    working = estimand.function(fit.theta)
    return _estimates(estimand, working, None, Limits(estimand, fit, working, weights, members))


@dataclass(frozen=True)
class _OfIndependent:
    """A function of the working values (parts, rows, points) of independent estimates."""

    parts: Sequence[Estimates]
    function: Callable[[Array], Array]

    @cached_property
    def _values(self) -> Array:
        return np.array([part.working for part in self.parts])

    @cached_property
    def working(self) -> Array:
        return self.function(self._values)

    def _with(self, place: int, values: Array) -> Array:
        """Evaluate the function with one part at other values."""
        is_moved = np.arange(len(self.parts))[:, None, None] == place
        return self.function(np.where(is_moved, values, self._values))

    @cached_property
    def slopes(self) -> Array:
        """Return the derivative by each part, from central differences."""
        slopes = []
        for place, values in enumerate(self._values):
            change = self._with(place, values + _STEP) - self._with(place, values - _STEP)
            slopes.append(np.where(np.isinf(values), 0.0, change / (2 * _STEP)))
        return np.array(slopes)

    @np.errstate(all="ignore")
    def ends(self, alpha: float) -> Array:
        limits = np.array([part.ends(alpha) for part in self.parts])
        values = self._values[:, None]
        changes = np.where(limits == values, 0.0, limits - values) * self.slopes[:, None]
        linear = add_limits(self.working, self.working + changes, is_linear=True)
        pairs = ([self._with(place, end) for end in pair] for place, pair in enumerate(limits))
        return linear_if_narrow(
            self.working, linear, partial(added_in_squares, self.working, pairs)
        )


@np.errstate(all="ignore")
def of_independent(parts: Sequence[Estimates], function: Callable[[Array], Array]) -> Estimates:
    """Estimate a function of the working values (parts, rows, points) of independent estimates.

    The standard error is by the delta method.
    """
    combined = _OfIndependent(parts, function)
    errors = [part.error for part in parts if part.error is not None]
    error = None
    if len(errors) == len(parts):
        contributions = np.where(combined.slopes, combined.slopes * errors, 0.0)
        error = np.hypot.reduce(contributions, initial=0.0)
    return replace(parts[0], working=combined.working, error=error, ends=combined.ends)
