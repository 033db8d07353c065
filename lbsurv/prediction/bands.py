"""Errors and intervals for the predictions of a fit or an average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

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
from lbsurv.prediction.quantities import Request, Scale

_METHODS = ("delta", "profile", "bootstrap")
_STEP = 1e-5


@dataclass(frozen=True)
class Method:
    name: str = "delta"
    n_boot: int = 499
    seed: int = 0
    n_jobs: int | None = None


@dataclass(frozen=True)
class Estimates:
    """Predictions (rows, points) on a working scale, with their errors there. `ends` gives the
    two limits on that scale for an alpha. With no `error`, it is read off the 95% interval."""

    working: Array
    error: Array | None
    scale: Scale
    request: Request
    index: pd.Index
    label: str
    ends: Callable[[float], Array]

    @property
    def predicted(self) -> pd.DataFrame | pd.Series:
        return labelled(self.scale, self.working, self.request, self.index)

    @np.errstate(all="ignore")
    def bands(self, alpha: float) -> tuple[Array, Array, Array, Array]:
        """The values, their errors, and the lower and upper ends, each (rows, points)."""
        check_fraction("alpha", alpha)
        working, back = self.working, self.scale.back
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
def labelled(
    scale: Scale, working: Array, request: Request, index: pd.Index
) -> pd.DataFrame | pd.Series:
    values = scale.back(working)
    if request.axis is None:
        return pd.Series(values[:, 0], index, name=request.which)
    return pd.DataFrame(values, index, pd.Index(request.points, name=request.axis))


@dataclass(frozen=True)
class _Kept:
    """Limits, computed once for each alpha. Unlike `functools.cache`, it can be pickled."""

    compute: Callable[[float], Array]
    found: dict[float, Array] = field(default_factory=dict)

    def __call__(self, alpha: float) -> Array:
        if alpha not in self.found:
            self.found[alpha] = self.compute(alpha)
        return self.found[alpha]


def _estimates(
    estimand: Estimand, working: Array, error: Array | None, ends: Callable[[float], Array]
) -> Estimates:
    labels = estimand.scale, estimand.request, estimand.index, estimand.label
    return Estimates(working, error, *labels, _Kept(ends))


def _by_profile(limits: Limits, working: Array, error: Array, alpha: float) -> Array:
    """Where the climb to a limit fails, the default limit stands in."""
    ((intervals, estimand),) = limits.members
    covariance = intervals.covariance
    if covariance.average:
        error = covariance.plain.error_of(estimand.rough or estimand.function, working)
    found = profile_ends(covariance.plain, estimand, working, error, alpha)
    found = covariance.widened(alpha, estimand.function, working, found)
    if np.isnan(found).any():
        found = np.where(np.isnan(found), limits(alpha), found)
    if not covariance.fit.has_robust_errors:
        least, most = intervals.region(alpha).extremes(estimand.function, working)
        found = np.array([np.minimum(found[0], least), np.maximum(found[1], most)])
    return never_falling(estimand, found)


def _by_resamples(limits: Limits, values: Array, alpha: float) -> Array:
    """Resamples cannot show a risk of which the data have no case, so the default limits stand in
    where the estimate is at the end of its range."""
    ((intervals, estimand),) = limits.members
    found, region = percentiles(values, alpha), intervals.region(alpha)
    is_stuck = (found[0] == found[1]) | estimand.undetermined[:, None] | region.may_vanish
    return never_falling(
        estimand, np.where(is_stuck, limits(alpha), found) if is_stuck.any() else found
    )


@np.errstate(all="ignore")
def with_bands(intervals: Intervals, estimand: Estimand, method: Method) -> Estimates:
    check_choice("method", method.name, _METHODS)
    fit = intervals.covariance.fit
    working = estimand.function(fit.theta)
    limits = Limits(estimand, fit, working, np.ones(1), [(intervals, estimand)])
    ends: Callable[[float], Array]
    if method.name == "profile":
        fit.require_likelihood("A profile")
    if not fit.is_regular:
        error, ends = np.full(working.shape, np.nan), limits
    elif method.name == "bootstrap" or fit.draws is not None:
        draws = fit.draws
        if method.name == "bootstrap" or draws is None:
            draws = bootstrap_draws(fit, "cases", method.n_boot, method.seed, method.n_jobs)
        values = estimand.function(draws)
        error, ends = values.std(0, ddof=1), partial(_by_resamples, limits, values)
        ends = partial(percentiles, values) if fit.by_least_squares else ends
    else:
        error = intervals.covariance.error_of(estimand.rough or estimand.function, working)
        ends = partial(_by_profile, limits, working, error) if method.name == "profile" else limits
    return _estimates(
        estimand, working, np.where(estimand.undetermined[:, None], np.nan, error), ends
    )


def check_method(method: Method) -> None:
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
    """`estimand` is that of the average, `fit`."""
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
        """The function with one part at other values."""
        is_moved = np.arange(len(self.parts))[:, None, None] == place
        return self.function(np.where(is_moved, values, self._values))

    @cached_property
    def slopes(self) -> Array:
        """By each part, from central differences."""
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
    """The estimates of a function of the working values (parts, rows, points) of independent
    ones."""
    combined = _OfIndependent(parts, function)
    errors = [part.error for part in parts if part.error is not None]
    error = None
    if len(errors) == len(parts):
        contributions = np.where(combined.slopes, combined.slopes * errors, 0.0)
        error = np.hypot.reduce(contributions, initial=0.0)
    return replace(parts[0], working=combined.working, error=error, ends=combined.ends)
