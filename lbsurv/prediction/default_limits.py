"""The default limits of a prediction, from the confidence regions of a fit or of its members.

The band of a survival curve is made never to rise. A quantile's interval is found by inverting that
band, as in the method of Brookmeyer and Crowley.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lbsurv import policy
from lbsurv.errors import warn
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.tail_areas import mixture_limits
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.roots import root_between
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.quantities import QUANTILES

# A grid of log times, in half ranges of the log event times, from their middle.
_GRID = 0.7 * np.sinh(np.linspace(-3, 3, 21))
# In log time. A quantile's limit beyond the last is 0 or infinite.
_BEYOND = np.array([5.0, 20.0, 100.0])
_CELLS_AT_ONCE = 100_000
# Of more distinct rows than this, those whose limits are so close keep their pointwise ones.
_MANY_ROWS = 1000
_NARROW = 0.3
# Each takes thousands of evaluations, all of which are held at once.
_MOST_VALUES_CORRECTED = 5000


def monotone_limits(times: Array, ends: Array) -> Array:
    """Make monotone the limits (2, rows, times) of something that never falls.

    An upper limit holds for all earlier times too, and a lower one for all later times.
    """
    order = np.argsort(times, kind="stable")
    tight = np.empty(ends.shape)
    tight[0][:, order] = np.fmax.accumulate(ends[0][:, order], 1)
    tight[1][:, order[::-1]] = np.fmin.accumulate(ends[1][:, order[::-1]], 1)
    return np.where(np.isnan(ends), np.nan, tight)


def never_falling(estimand: Estimand, ends: Array) -> Array:
    """Tighten the limits of a cumulative hazard or of quantiles, and leave any others."""
    return monotone_limits(estimand.request.points, ends) if estimand.curve else ends


@np.errstate(all="ignore")
def linear_if_narrow(value: Array, linear: Array, curved: Callable[[], Array]) -> Array:
    """Return the `linear` limits where they are narrow, and `curved` ones as they widen."""
    half_width = np.abs(linear - value).max(0)
    share = np.clip(np.nan_to_num(half_width / policy.LINEAR_HALF_WIDTH - 1, nan=1.0), 0, 1)
    if not share[~np.isnan(value)].any():
        return linear
    ends = curved()
    between = np.where(share == 0, linear, linear + share * (ends - linear))
    return np.where(share == 1, ends, between)


def log_time_grid(fit: FittedModel) -> Array:
    """Return a grid of log times for a band.

    It depends on the fit alone, so that no band depends on what else is asked.
    """
    data = fit.problem.lifetimes
    first, last = data.log_time[data.event].min(), data.log_time.max()
    inner = (first + last) / 2 + max(last - first, 0.2) / 2 * _GRID
    grid = np.r_[inner[0] - _BEYOND[::-1], inner, inner[-1] + _BEYOND]
    return np.clip(grid, -700, 700)


@np.errstate(all="ignore")
def invert_band(
    band: Callable[[Array, Array], Array], grid: Array, shares: Array, rows: Array
) -> Array:
    """Return the log times (2, rows, shares) at which a band's limits reach each share failed.

    `band(times, rows)` gives limits of the log cumulative hazard, at the same times for all the
    rows or at a row of times for each. Its upper limit gives the quantile's lower one. The roots
    are bracketed by the log times in `grid`.
    """
    targets = np.log(-np.log1p(-shares))
    on_grid = band(np.exp(grid), rows)
    shape = (2, len(rows), len(targets))
    side, row, column = (indices.ravel() for indices in np.indices(shape))
    band_side = 1 - side
    target = targets[column]
    n_below = (monotone_limits(grid, on_grid)[band_side, row] < target[:, None]).sum(1)
    log_times = np.where(n_below == 0, -np.inf, np.inf)

    bracketed = np.flatnonzero((n_below > 0) & (n_below < len(grid)))
    band_side = band_side[bracketed]
    row = row[bracketed]
    target = target[bracketed]
    after = n_below[bracketed]

    def gap(log_t: Array, cells: Array) -> Array:
        ends = band(np.exp(log_t)[:, None], rows[row[cells]])
        return ends[band_side[cells], np.arange(len(cells)), 0] - target[cells]

    gaps = on_grid[band_side, row, after - 1] - target, on_grid[band_side, row, after] - target
    log_times[bracketed] = root_between(gap, grid[after - 1], grid[after], gaps)
    has_no_band = np.isnan(on_grid[::-1]).all(2, keepdims=True)
    return np.where(has_no_band, np.nan, log_times.reshape(shape))


def _member_limits(
    intervals: Intervals, estimand: Estimand, alpha: float, is_alone: bool
) -> tuple[Array, Array]:
    """Return one fit's value and limits. Among an average's members, a rough value will do."""
    covariance = intervals.covariance
    function = estimand.rough or estimand.function
    estimate = covariance.fit.estimate
    centre = function(estimate.theta)
    value = estimand.function(estimate.theta) if estimand.rough and is_alone else centre
    if not covariance.fit.is_regular:
        return value, np.full((2, *value.shape), np.nan)

    def by_region() -> Array:
        region = intervals.region(alpha)
        is_unknown = estimand.undetermined[:, None] & (not region.bounds_all_groups)
        ends = covariance.with_model_uncertainty(
            alpha, function, centre, region.limits(function, centre)
        )
        return np.where(is_unknown, np.nan, ends)

    is_determined_contrast = estimand.is_contrast and not estimand.undetermined.any()
    if is_determined_contrast and not intervals.profiled.any():
        ends = covariance.wald_limits(alpha, function, centre)
    elif is_determined_contrast and intervals.has_averaged_slopes_on_ridge:
        # On a ridge, only what the slopes alone decide can do without the region.
        is_of_slopes = covariance.depends_on_slopes_only(function, centre)
        ends = covariance.wald_limits(alpha, function, centre)
        if not is_of_slopes.all():
            ends = np.where(is_of_slopes, ends, by_region())
    elif intervals.is_nearly_quadratic:
        ends = linear_if_narrow(centre, covariance.wald_limits(alpha, function, centre), by_region)
    else:
        ends = by_region()
    shift = np.where(np.isfinite(value - centre), value - centre, 0.0)
    return value, np.where(np.isnan(value), np.nan, ends + shift)


def _log_cumhazard_of(estimand: Estimand, *where: Array) -> Estimand:
    assert estimand.curve is not None
    return estimand.curve(*where)


@dataclass(frozen=True)
class Limits:
    """Called with an alpha, it gives the default limits (2, rows, points) of `estimand`.

    `working` is the estimand's value under the `fit`. A single fit is its own one member.
    """

    estimand: Estimand
    fit: FittedModel
    working: Array
    weights: Array
    members: Sequence[tuple[Intervals, Estimand]]

    def _by_posterior(self, alpha: float) -> Array | None:
        """Return the small-sample limits, if the fit has them.

        Being quantiles of the same curves, they are monotone and agree with each other as they are.
        """
        intervals, estimand = self.members[0]
        is_covered = estimand.curve or estimand.is_of_rows
        if estimand is not self.estimand or not is_covered or not intervals.posterior:
            return None
        function = estimand.rough or estimand.function
        copies = np.arange(len(self.working))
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
        """Return pointwise limits of the estimand, or of its curve at the times and rows `where`.

        Those of an average are model-averaged tail-area limits, widened to hold its estimate.
        """
        is_alone = self.members[0][1] is self.estimand
        by_member = []
        for intervals, estimand in self.members:
            if where:
                estimand = _log_cumhazard_of(estimand, *where)
            by_member.append(_member_limits(intervals, estimand, alpha, is_alone))
        if is_alone:
            return by_member[0][1]
        values, ends = map(np.array, zip(*by_member, strict=True))
        lower, upper = mixture_limits(self.weights, values, ends.swapaxes(0, 1), alpha)
        estimate = self.working
        if where:
            estimate = _log_cumhazard_of(self.estimand, *where).function(self.fit.theta)
        return np.array([np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def _of_curve(self, alpha: float, *rows: Array) -> Array:
        """Return the monotone band of all rows, or of some."""
        times = self.estimand.request.points
        with_grid = np.r_[times, np.exp(log_time_grid(self.fit)[len(_BEYOND) : -len(_BEYOND)])]
        return monotone_limits(with_grid, self._pointwise(alpha, with_grid, *rows))[
            :, :, : len(times)
        ]

    def _of_quantiles(self, alpha: float, rows: Array) -> Array:
        band = partial(self._pointwise, alpha)
        return invert_band(band, log_time_grid(self.fit), self.estimand.request.points, rows)

    def _by_distinct_row(self, alpha: float, is_quantile: bool) -> Array:
        """Return the limits of a curve or its quantiles, a block of distinct rows at a time."""
        estimand = self.estimand
        points = estimand.request.points
        if estimand.rows and not estimand.rough:
            place = estimand.rows.place
        else:
            place = np.arange(len(estimand.index))
        rows = np.unique(place, return_index=True)[1]
        rows = rows[place[rows] >= 0]
        ends = np.full((2, *self.working.shape), np.nan)
        if len(rows) > _MANY_ROWS:
            ends = never_falling(estimand, self._pointwise(alpha))
            is_narrow = (ends[1] - ends[0] < _NARROW) | (ends[1] == -np.inf)
            rows = rows[~is_narrow[rows].all(1)]

        limits_of = self._of_quantiles if is_quantile else self._of_curve
        block_size = _CELLS_AT_ONCE // (len(_GRID) + 2 * len(points)) + 1
        # The spare last row is for place -1, which marks a missing covariate.
        exact = np.full((2, place.max(initial=0) + 2, len(points)), np.nan)
        for start in range(0, len(rows), block_size):
            block = rows[start : start + block_size]
            exact[:, place[block]] = limits_of(alpha, block)
        ends = np.where(np.isin(place, place[rows])[:, None], exact[:, place], ends)
        return np.where(np.isin(points, (0, 1)) & is_quantile, self.working, ends)

    @np.errstate(all="ignore")
    def __call__(self, alpha: float) -> Array:
        corrected = self._by_posterior(alpha)
        if corrected is not None:
            return corrected
        if not self.estimand.curve:
            return self._pointwise(alpha)
        is_quantile = self.estimand.request.which in QUANTILES
        if len(self.estimand.index) <= _MANY_ROWS and not is_quantile:
            return self._of_curve(alpha)
        return self._by_distinct_row(alpha, is_quantile)
