"""Readying starts for a climb: their location and scale are first matched to the data."""

from dataclasses import replace

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.parameters import LOG_ZERO, MixingShare
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import LOWEST_USABLE_VALUE
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.objective import Objective
from lbsurv.search.starts import Starts, design, jumps, shaken, spread_over_failures, with_late_rise
from lbsurv.search.subsamples import SKETCH_ROWS, Subsamples
from lbsurv.search.thinning import residuals, thin

_MATCH_STEPS = 7
_FEWEST_IN_RANGE, _STRIDES = 0.25, np.outer([-1, 1], 1.5 ** np.arange(16)).ravel()
# Starts for two parameters besides the slopes, and their growth with each further one.
_FEWEST_STARTS, _STARTS_GROWTH = 12, 1.9
# In a short search, for each parameter after the first.
_SHORT_STARTS = 3
# For each origin: copies with shaken slopes, and late rises for the second slope and the third.
_SHAKES, _LATE_RISES = 6, 12
# How far those two move the slopes, in the initial fit's standard errors.
_SHAKE_SPREAD, _LATE_RISE_SPREAD = 1.5, 1.95
# Changes in the log of a shape, for one standard deviation of a covariate.
_TILTS = np.array([-1.5, -0.5, 0.5, 1.5])


def matched(objective: Objective, starts: Starts) -> Array:
    """The starts after a few steps in the coordinates that are not steady."""
    return objective.maximise(starts.x, starts.steady, 0.05, _MATCH_STEPS).x


def _within_range(objective: Objective, x: Array) -> Array:
    """If most starts have next to no likelihood, each moved by the best of a few long strides.

    That happens when times span so many powers of ten that the smallest overwhelms the sum.
    """
    coordinates, size = objective.coordinates, x.shape[1]
    movable = [
        i for i in coordinates.indices(Role.LEVEL, Role.SLOPE) if not coordinates.wrapper_slopes[i]
    ]
    if not movable or np.mean(objective.value(x) > LOWEST_USABLE_VALUE) >= _FEWEST_IN_RANGE:
        return x
    moves = (np.eye(size)[movable, None] * _STRIDES[:, None]).reshape(-1, size)
    moved = np.clip(x[:, None] + moves, coordinates.lower, coordinates.upper)
    values = objective.value(moved.reshape(-1, size)).reshape(len(x), -1)
    return moved[np.arange(len(x)), np.argmax(np.nan_to_num(values, nan=-np.inf), 1)]


class StartGenerator:
    def __init__(self, samples: Subsamples, seed: int, effort: float, short: bool) -> None:
        self._samples, self._seed, self._effort = samples, seed, effort
        self._generator = np.random.default_rng(seed)
        self._coordinates = coordinates = samples.whole.coordinates
        self._slopes = samples.whole.slope_indices
        self._others = np.setdiff1d(np.arange(len(coordinates.axes)), self._slopes)
        linear = np.zeros((1, len(coordinates.axes)))
        linear[0, coordinates.slices[LOCATION]] = samples.initial.coefficients
        # A sub-model keeps the larger family's effect and cure.
        for key, coefficients in samples.initial.wrapped.items():
            linear[0, coordinates.slices[key]] = coefficients
        is_slope = [axis.role is Role.SLOPE for axis in coordinates.axes]
        self._centre = np.clip(
            np.where(is_slope, linear[0], coordinates.from_linear(linear)[0]),
            coordinates.lower,
            coordinates.upper,
        )
        size = len(coordinates.indices(Role.SHAPE, Role.POWER, Role.GROWTH, Role.LEVEL))
        self._count = int(np.ceil(_FEWEST_STARTS * _STARTS_GROWTH ** (min(size, 8) - 2) * effort))
        self._count = _SHORT_STARTS * max(size - 1, 1) if short else self._count

    def _on_sketch(self, starts: Starts) -> Array:
        coordinates, held = self._coordinates, np.atleast_1d(starts.steady.all(0))
        shapes = (coordinates.axes[i].key for i in coordinates.indices(Role.SHAPE))
        constant = tuple(key for key in shapes if held[coordinates.slices[key]].all())
        x, others = starts.x.copy(), self._others
        steady = starts.steady | coordinates.wrapper_slopes
        x[:, others] = matched(
            replace(self._samples.sketch, constant=constant),
            Starts(x[:, others], steady[:, others]),
        )
        return x

    def _wrapped_design(
        self, around: Coordinates, count: int, seed: int, steepness: float
    ) -> Starts:
        """A design for the law inside the effect and the cure, which the initial fit has placed."""
        coordinates, wrapped = self._coordinates, self._samples.initial.wrapped
        starts = design(around, self._centre, count, seed, steepness)
        if EFFECT in wrapped:
            whole = self._samples.whole
            mean = coordinates.means(EFFECT) @ wrapped[EFFECT] + whole.offset.mean()
            # Many families' cumulative hazards grow far faster than their levels do.
            starts.x[:, coordinates.indices(Role.LEVEL)] += -mean if mean > 0 else np.log1p(-mean)
        if CURE in wrapped and (i := coordinates.level_index(CURE)) is not None:
            # The plateau of the data settles the cured share far better than it does the shapes.
            starts.x[:, i], starts.steady[:, i] = (
                self._centre[i] + np.minimum(starts.x[:, i], 0) / 3,
                False,
            )
        x = coordinates.from_linear(around.to_linear(np.clip(starts.x, around.lower, around.upper)))
        return Starts(
            np.clip(np.where(np.isfinite(x), x, starts.x), coordinates.lower, coordinates.upper),
            starts.steady,
        )

    def _design(self, count: int, seed: int, steepness: float) -> Starts:
        whole, initial = self._samples.whole, self._samples.initial
        if initial.start_anchor is None:
            starts = design(self._coordinates, self._centre, count, seed, steepness)
        else:
            starts = self._wrapped_design(
                replace(whole, anchor=initial.start_anchor).coordinates, count, seed, steepness
            )
        if any(isinstance(p, MixingShare) for p in whole.problem.family.parameters):
            data, slopes = whole.lifetimes, initial.coefficients[None].copy()
            slopes[:, 0] *= not whole.bases[LOCATION].has_level
            depths = initial.anchor.log_time - residuals(whole, slopes)[0][data.event]
            spread_over_failures(self._coordinates, starts, depths, seed)
        starts.x[:, self._others] = _within_range(self._samples.sketch, starts.x[:, self._others])
        return starts

    def spread(self) -> Array:
        """A space-filling design, and the initial fit's own point."""
        return np.r_[
            self._on_sketch(self._design(self._count, self._seed, 1.0)), self._centre[None]
        ]

    def gentle_spread(self) -> Array:
        """Another design. Each term is absent from a share of it, to keep that from its wall."""
        starts = self._design(2 * self._count, self._seed + 1, steepness=0.4)
        terms = self._coordinates.vanishable
        for turn, term in enumerate(terms):
            starts.x[turn :: len(terms) + 1, term] = LOG_ZERO
        return np.r_[self._on_sketch(starts), self._tilted()]

    def _tilted(self) -> Array:
        """The initial fit's point, with each covariate's effect on a shape set high and low. The
        designs leave those effects at 0, from where every climb may run to the same wall."""
        coordinates = self._coordinates
        slopes = [
            i
            for i in coordinates.indices(Role.SLOPE)
            if coordinates.axes[i].key in coordinates.bases.keys() - {LOCATION}
            and not coordinates.wrapper_slopes[i]
        ]
        moves = np.eye(len(self._centre))[slopes, None] * _TILTS[:, None]
        x = self._centre + moves.reshape(-1, len(self._centre))
        held = np.isin(np.arange(len(self._centre)), slopes)
        whole = self._samples.whole
        return whole.maximise(x, held[None], 0.05, 4 * _MATCH_STEPS).x if slopes else x

    def _shaken(self, origins: Array, count: int, spread: float) -> Array:
        count, cov_factor = (
            round(count * self._effort**0.5),
            self._samples.initial.slope_factor * spread,
        )
        return shaken(self._coordinates, origins, self._slopes, cov_factor, count, self._generator)

    def _late_rises(self, origins: Array) -> Starts:
        """Several slopes can line up the largest times under a steep rise, in many ways."""
        count = _LATE_RISES * (min(len(self._slopes), 3) - 1)
        moved = self._shaken(origins, count, _LATE_RISE_SPREAD)
        # The location's first coordinate is its level, which the box's largest time includes.
        slopes = np.c_[np.zeros(len(moved)), moved[:, self._slopes]]
        overshoot = (
            residuals(self._samples.whole, slopes).max(1) - self._coordinates.anchor.log_time
        )
        return with_late_rise(self._coordinates, moved, overshoot, self._generator)

    def jumps_from(self, origins: Array, slopes_move: bool) -> Array:
        """Starts near the origins, the best of which comes first."""
        coordinates, held = self._coordinates, np.zeros(origins.shape[1], bool)
        parts = [jumps(coordinates, origin, held) for origin in origins]
        has_features = len(coordinates.indices(Role.LEVEL, Role.SHAPE, Role.GROWTH)) > 1
        if not (slopes_move and len(self._slopes) and has_features):
            return self._on_sketch(Starts.joined(parts))
        starts = Starts.joined([*parts, self._late_rises(origins)])
        starts.steady[:, self._slopes] = starts.steady[:, coordinates.wrapper_slopes] = True
        # Which rows are the extremes depends on the slopes, so the initial sketch will not do.
        coefficients = np.r_[origins, starts.x][:, coordinates.slices[LOCATION]]
        sketch = thin(self._samples.whole, SKETCH_ROWS, coefficients)
        return np.r_[matched(sketch, starts), self._shaken(origins, _SHAKES, _SHAKE_SPREAD)]
