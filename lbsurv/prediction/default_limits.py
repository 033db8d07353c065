"""The default limits of a prediction, from the confidence regions of a fit or of its members.

The band of a survival curve is made never to rise, and a quantile's interval is that band read
sideways.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lbsurv import policy
from lbsurv.errors import warn
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.tail_areas import mixture_ends
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.roots import root_between
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.quantities import QUANTILES

# In half ranges of the log event times, from their middle.
_LADDER = 0.7 * np.sinh(np.linspace(-3, 3, 21))
# In log time. A quantile's limit beyond the last is 0 or infinite.
_BEYOND = np.array([5.0, 20.0, 100.0])
_CELLS_AT_ONCE = 100_000
# Of more distinct rows than this, those whose limits are so close keep their pointwise ones.
_MANY_ROWS, _NARROW = 1000, 0.3
# Each takes thousands of evaluations, all of which are held at once.
_MOST_VALUES_CORRECTED = 5000


def tightened(times: Array, ends: Array) -> Array:
    """Limits (2, rows, times) of something that never falls. An upper limit holds for all earlier
    times too, and a lower one for all later times."""
    order, tight = np.argsort(times, kind="stable"), np.empty(ends.shape)
    tight[0][:, order] = np.fmax.accumulate(ends[0][:, order], 1)
    tight[1][:, order[::-1]] = np.fmin.accumulate(ends[1][:, order[::-1]], 1)
    return np.where(np.isnan(ends), np.nan, tight)


def never_falling(estimand: Estimand, ends: Array) -> Array:
    """For a cumulative hazard by time, or a quantile by q. Other limits stay as they are."""
    return tightened(estimand.request.points, ends) if estimand.curve else ends


@np.errstate(all="ignore")
def linear_if_narrow(value: Array, linear: Array, curved: Callable[[], Array]) -> Array:
    """The `linear` limits where they are narrow, giving way to the `curved` ones as they widen."""
    reach = np.abs(linear - value).max(0)
    share = np.clip(np.nan_to_num(reach / policy.LINEAR_HALF_WIDTH - 1, nan=1.0), 0, 1)
    if not share[~np.isnan(value)].any():
        return linear
    ends = curved()
    between = np.where(share == 0, linear, linear + share * (ends - linear))
    return np.where(share == 1, ends, between)


def ladder_of(fit: FittedModel) -> Array:
    """Log times that depend on the fit alone, so that no band depends on what else is asked."""
    data = fit.problem.lifetimes
    first, last = data.log_time[data.event].min(), data.log_time.max()
    inner = (first + last) / 2 + max(last - first, 0.2) / 2 * _LADDER
    rungs = np.r_[inner[0] - _BEYOND[::-1], inner, inner[-1] + _BEYOND]
    return np.clip(rungs, -700, 700)


@np.errstate(all="ignore")
def invert_band(
    band: Callable[[Array, Array], Array], rungs: Array, shares: Array, rows: Array
) -> Array:
    """The log times (2, rows, shares) at which a band's upper and lower limit reach each share
    failed. `band(times, rows)` gives limits of the log cumulative hazard, at the same times for all
    the rows or at a row of times for each. The search starts from the log times in `rungs`."""
    targets, raw = np.log(-np.log1p(-shares)), band(np.exp(rungs), rows)
    shape = (2, len(rows), len(targets))
    side, row, column = (grid.ravel() for grid in np.indices(shape))
    target = targets[column]
    passed = (tightened(rungs, raw)[1 - side, row] < target[:, None]).sum(1)
    found = np.where(passed == 0, -np.inf, np.inf)
    inside = np.flatnonzero((passed > 0) & (passed < len(rungs)))
    side, row, target, after = 1 - side[inside], row[inside], target[inside], passed[inside]

    def gap(log_t: Array, cells: Array) -> Array:
        ends = band(np.exp(log_t)[:, None], rows[row[cells]])
        return ends[side[cells], np.arange(len(cells)), 0] - target[cells]

    gaps = raw[side, row, after - 1] - target, raw[side, row, after] - target
    found[inside] = root_between(gap, rungs[after - 1], rungs[after], gaps)
    return np.where(np.isnan(raw[::-1]).all(2, keepdims=True), np.nan, found.reshape(shape))


def _of_member(
    intervals: Intervals, estimand: Estimand, alpha: float, is_alone: bool
) -> tuple[Array, Array]:
    """Its value and limits. Among an average's members, a rough value will do."""
    covariance, function = intervals.covariance, estimand.rough or estimand.function
    estimate = covariance.fit.estimate
    centre = function(estimate.theta)
    value = estimand.function(estimate.theta) if estimand.rough and is_alone else centre
    if not covariance.fit.is_regular:
        return value, np.full((2, *value.shape), np.nan)

    def by_region() -> Array:
        region = intervals.region(alpha)
        is_unknown = estimand.undetermined[:, None] & (not region.bounds_all_groups)
        ends = covariance.widened(alpha, function, centre, region.limits(function, centre))
        return np.where(is_unknown, np.nan, ends)

    is_determined_contrast = estimand.is_contrast and not estimand.undetermined.any()
    if is_determined_contrast and not intervals.profiled.any():
        ends = covariance.wald_ends(alpha, function, centre)
    elif is_determined_contrast and intervals.has_averaged_slopes_on_ridge:
        # On a ridge, only what the slopes alone decide can do without the region.
        is_of_slopes = covariance.depends_on_slopes_only(function, centre)
        ends = covariance.wald_ends(alpha, function, centre)
        ends = ends if is_of_slopes.all() else np.where(is_of_slopes, ends, by_region())
    elif intervals.is_nearly_quadratic:
        ends = linear_if_narrow(centre, covariance.wald_ends(alpha, function, centre), by_region)
    else:
        ends = by_region()
    shift = np.where(np.isfinite(value - centre), value - centre, 0.0)
    return value, np.where(np.isnan(value), np.nan, ends + shift)


def _curve(estimand: Estimand, *where: Array) -> Estimand:
    assert estimand.curve is not None
    return estimand.curve(*where)


@dataclass(frozen=True)
class Limits:
    """Called with an alpha, it gives limits (2, rows, points) for `estimand`, whose value under the
    `fit` is `working`. A single fit is its own one member."""

    estimand: Estimand
    fit: FittedModel
    working: Array
    weights: Array
    members: Sequence[tuple[Intervals, Estimand]]

    def _by_posterior(self, alpha: float) -> Array | None:
        """The small-sample limits, if the fit has them. Being quantiles of the same curves,
        they are monotone and agree with each other as they are."""
        intervals, estimand = self.members[0]
        is_covered = estimand.curve or estimand.is_of_rows
        if estimand is not self.estimand or not is_covered or not intervals.posterior:
            return None
        function, copies = estimand.rough or estimand.function, np.arange(len(self.working))
        if estimand.rows and not estimand.rough:
            place = estimand.rows.place
            _, first, copies = np.unique(place, return_index=True, return_inverse=True)
            function = partial(estimand.rows.values, estimand.request, chosen=first)
        if np.isnan(self.working).all():
            return None
        if (copies.max() + 1) * estimand.request.cost > _MOST_VALUES_CORRECTED:
            warn(
                "The limits of so many values lack the small-sample correction, and are too short. "
                "Ask for fewer rows or times at once."
            )
            return None
        centre = function(self.fit.theta)
        ends = intervals.posterior.limits(function, centre, alpha)[:, copies]
        shift = self.working - centre[copies]
        return ends + np.where(np.isfinite(shift), shift, 0.0)

    def _pointwise(self, alpha: float, *where: Array) -> Array:
        """Of the estimand, or of its curve `where` that is asked for."""
        is_alone = self.members[0][1] is self.estimand
        found = [
            _of_member(intervals, _curve(own, *where) if where else own, alpha, is_alone)
            for intervals, own in self.members
        ]
        if is_alone:
            return found[0][1]
        values, ends = map(np.array, zip(*found, strict=True))
        lower, upper = mixture_ends(self.weights, values, ends.swapaxes(0, 1), alpha)
        own = self.working
        if where:
            own = _curve(self.estimand, *where).function(self.fit.theta)
        return np.array([np.minimum(lower, own), np.maximum(upper, own)])

    def _of_curve(self, alpha: float, *rows: Array) -> Array:
        """Of all rows, or of some."""
        times = self.estimand.request.points
        both = np.r_[times, np.exp(ladder_of(self.fit)[len(_BEYOND) : -len(_BEYOND)])]
        return tightened(both, self._pointwise(alpha, both, *rows))[:, :, : len(times)]

    def _of_quantiles(self, alpha: float, rows: Array) -> Array:
        band = partial(self._pointwise, alpha)
        return invert_band(band, ladder_of(self.fit), self.estimand.request.points, rows)

    @np.errstate(all="ignore")
    def __call__(self, alpha: float) -> Array:
        estimand, points = self.estimand, self.estimand.request.points
        is_quantile, few = estimand.request.which in QUANTILES, len(estimand.index) <= _MANY_ROWS
        if (corrected := self._by_posterior(alpha)) is not None:
            return corrected
        if not estimand.curve:
            return self._pointwise(alpha)
        if few and not is_quantile:
            return self._of_curve(alpha)
        place, ends = np.arange(len(estimand.index)), np.full((2, *self.working.shape), np.nan)
        if estimand.rows and not estimand.rough:
            place = estimand.rows.place
        rows = np.unique(place, return_index=True)[1]
        rows = rows[place[rows] >= 0]
        if len(rows) > _MANY_ROWS:
            ends = never_falling(estimand, self._pointwise(alpha))
            is_narrow = (ends[1] - ends[0] < _NARROW) | (ends[1] == -np.inf)
            rows = rows[~is_narrow[rows].all(1)]
        step = _CELLS_AT_ONCE // (len(_LADDER) + 2 * len(points)) + 1
        exact = np.full((2, place.max(initial=0) + 2, len(points)), np.nan)
        for part in (rows[i : i + step] for i in range(0, len(rows), step)):
            exact[:, place[part]] = (self._of_quantiles if is_quantile else self._of_curve)(
                alpha, part
            )
        ends = np.where(np.isin(place, place[rows])[:, None], exact[:, place], ends)
        return np.where(np.isin(points, (0, 1)) & is_quantile, self.working, ends)
