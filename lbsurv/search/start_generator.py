"""Makes the starts of one search, and matches their location and scale to the data."""

from dataclasses import replace

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.parameters import LOG_ZERO, MixingShare
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import LOWEST_USABLE_VALUE
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.objective import Objective
from lbsurv.search.starts import (
    Starts,
    centre_on_failures,
    jumps,
    sobol_starts,
    with_late_rise,
    with_random_slopes,
)
from lbsurv.search.subsamples import SKETCH_ROWS, Subsamples
from lbsurv.search.thinning import residuals, thin

# The cap on the steps that match a start to the data, and what they may leave ungained.
_MATCH_STEPS = 7
_MATCH_TOLERANCE = 0.05
# If a smaller share of the starts has a usable likelihood, all are moved by one of these strides.
_LEAST_SHARE_IN_RANGE = 0.25
_STRIDES = np.outer([-1, 1], 1.5 ** np.arange(16)).ravel()
# The number of starts for two parameters besides the slopes, and its factor for each further one.
_FEWEST_STARTS = 12
_STARTS_GROWTH = 1.9
# The number of starts in a short search, for each parameter after the first.
_SHORT_STARTS = 3
# The number of copies of each origin that have random slopes.
_RANDOM_COPIES = 6
# The number of late rises from each origin, for the second slope and again for the third.
_LATE_RISES = 12
# How far those two move the slopes, in the initial fit's standard errors.
_RANDOM_COPY_SPREAD = 1.5
_LATE_RISE_SPREAD = 1.95
# Changes in the log of a shape, for one standard deviation of a covariate.
_SHAPE_EFFECTS = np.array([-1.5, -0.5, 0.5, 1.5])


def matched_to_data(objective: Objective, starts: Starts) -> Array:
    """Return the starts after a few Newton steps in the coordinates that they do not hold."""
    ends = objective.maximise(
        starts.x, starts.held, tolerance=_MATCH_TOLERANCE, max_steps=_MATCH_STEPS
    )
    return ends.x


def _within_range(objective: Objective, x: Array) -> Array:
    """Return the starts, each moved by its best long stride if most have next to no likelihood.

    That happens when times span so many powers of ten that the smallest overwhelms the sum.
    """
    coordinates = objective.coordinates
    movable = [
        i for i in coordinates.indices(Role.LEVEL, Role.SLOPE) if not coordinates.wrapper_slopes[i]
    ]
    if not movable or np.mean(objective.value(x) > LOWEST_USABLE_VALUE) >= _LEAST_SHARE_IN_RANGE:
        return x
    n_starts, size = x.shape
    moves = (np.eye(size)[movable, None] * _STRIDES[:, None]).reshape(-1, size)
    moved = np.clip(x[:, None] + moves, coordinates.lower, coordinates.upper)
    values = objective.value(moved.reshape(-1, size)).reshape(n_starts, -1)
    best_moves = np.argmax(np.nan_to_num(values, nan=-np.inf), axis=1)
    return moved[np.arange(n_starts), best_moves]


def _initial_point(samples: Subsamples) -> Array:
    """Return the point (k,) that has the initial fit's coefficients, and 0 for all others."""
    coordinates = samples.full.coordinates
    linear = np.zeros((1, len(coordinates.axes)))
    linear[0, coordinates.slices[LOCATION]] = samples.initial.coefficients
    # A sub-model keeps the larger family's effect and cure.
    for key, coefficients in samples.initial.wrapper_coefficients.items():
        linear[0, coordinates.slices[key]] = coefficients
    is_slope = [axis.role is Role.SLOPE for axis in coordinates.axes]
    point = np.where(is_slope, linear[0], coordinates.from_linear(linear)[0])
    return np.clip(point, coordinates.lower, coordinates.upper)


def _number_of_starts(coordinates: Coordinates, effort: float, short: bool) -> int:
    n_parameters = len(coordinates.indices(Role.SHAPE, Role.POWER, Role.GROWTH, Role.LEVEL))
    if short:
        return _SHORT_STARTS * max(n_parameters - 1, 1)
    return int(np.ceil(_FEWEST_STARTS * _STARTS_GROWTH ** (min(n_parameters, 8) - 2) * effort))


class StartGenerator:
    """Gives the starts (batch, k) for each stage of one search, ready for their runs."""

    def __init__(self, samples: Subsamples, seed: int, effort: float, short: bool) -> None:
        self._samples = samples
        self._seed = seed
        self._effort = effort
        self._generator = np.random.default_rng(seed)
        self._coordinates = samples.full.coordinates
        self._slopes = samples.full.slope_indices
        self._non_slopes = samples.full.non_slope_indices
        self._centre = _initial_point(samples)
        self._n_starts = _number_of_starts(self._coordinates, effort, short)

    def _matched_on_sketch(self, starts: Starts) -> Array:
        """Return the starts matched to the sketch of the data, with their slopes unchanged."""
        coordinates = self._coordinates
        always_held = np.atleast_1d(starts.held.all(0))
        shapes = [coordinates.axes[i].key for i in coordinates.indices(Role.SHAPE)]
        constant = tuple(key for key in shapes if always_held[coordinates.slices[key]].all())
        sketch = replace(self._samples.sketch, constant=constant)
        held = starts.held | coordinates.wrapper_slopes
        columns = self._non_slopes
        x = starts.x.copy()
        x[:, columns] = matched_to_data(sketch, Starts(x[:, columns], held[:, columns]))
        return x

    def _wrapped_design(
        self, inner: Coordinates, count: int, seed: int, steepness: float
    ) -> Starts:
        """Return Sobol starts for the law inside the effect and the cure.

        They are drawn in the `inner` coordinates, which the initial fit has anchored to that law.
        """
        coordinates = self._coordinates
        wrappers = self._samples.initial.wrapper_coefficients
        starts = sobol_starts(inner, self._centre, count, seed, steepness)
        if EFFECT in wrappers:
            mean_offset = self._samples.full.offset.mean()
            mean_effect = coordinates.means(EFFECT) @ wrappers[EFFECT] + mean_offset
            # Many families' cumulative hazards grow far faster than their levels do.
            shift = -mean_effect if mean_effect > 0 else np.log1p(-mean_effect)
            starts.x[:, coordinates.indices(Role.LEVEL)] += shift
        cure = coordinates.level_index(CURE) if CURE in wrappers else None
        if cure is not None:
            # The plateau of the data settles the cured share far better than it does the shapes.
            starts.x[:, cure] = self._centre[cure] + np.minimum(starts.x[:, cure], 0) / 3
            starts.held[:, cure] = False
        linear = inner.to_linear(np.clip(starts.x, inner.lower, inner.upper))
        x = coordinates.from_linear(linear)
        x = np.where(np.isfinite(x), x, starts.x)
        return Starts(np.clip(x, coordinates.lower, coordinates.upper), starts.held)

    def _design(self, count: int, seed: int, steepness: float) -> Starts:
        """Return `sobol_starts`, adapted to any effect, cure or mixture, and moved into range."""
        objective = self._samples.full
        initial = self._samples.initial
        if initial.start_anchor is None:
            starts = sobol_starts(self._coordinates, self._centre, count, seed, steepness)
        else:
            inner = replace(objective, anchor=initial.start_anchor).coordinates
            starts = self._wrapped_design(inner, count, seed, steepness)
        if any(isinstance(p, MixingShare) for p in objective.problem.family.parameters):
            slopes = initial.coefficients[None].copy()
            if objective.bases[LOCATION].has_level:
                slopes[:, 0] = 0.0
            failure_times = residuals(objective, slopes)[0][objective.lifetimes.event]
            depths = initial.anchor.log_time - failure_times
            centre_on_failures(self._coordinates, starts, depths, seed)
        columns = self._non_slopes
        starts.x[:, columns] = _within_range(self._samples.sketch, starts.x[:, columns])
        return starts

    def first_starts(self) -> Array:
        """Return a space-filling design, and the initial fit's own point."""
        starts = self._design(self._n_starts, self._seed, steepness=1.0)
        return np.r_[self._matched_on_sketch(starts), self._centre[None]]

    def gentle_starts(self) -> Array:
        """Return a second design, with gentler powers and growths.

        Each term is absent from a share of it, to keep that term from its wall.
        """
        starts = self._design(2 * self._n_starts, self._seed + 1, steepness=0.4)
        terms = self._coordinates.removable_terms
        for first_row, term in enumerate(terms):
            starts.x[first_row :: len(terms) + 1, term] = LOG_ZERO
        return np.r_[self._matched_on_sketch(starts), self._with_shape_effects()]

    def _with_shape_effects(self) -> Array:
        """Return the initial fit's point with each covariate's effect on a shape set high and low.

        The designs leave those effects at 0, from where every run may end at the same wall.
        """
        coordinates = self._coordinates
        size = len(self._centre)
        shape_keys = coordinates.bases.keys() - {LOCATION}
        effects = [
            i
            for i in coordinates.indices(Role.SLOPE)
            if coordinates.axes[i].key in shape_keys and not coordinates.wrapper_slopes[i]
        ]
        if not effects:
            return np.empty((0, size))
        moves = np.eye(size)[effects, None] * _SHAPE_EFFECTS[:, None]
        x = self._centre + moves.reshape(-1, size)
        held = np.isin(np.arange(size), effects)
        ends = self._samples.full.maximise(
            x, held[None], tolerance=_MATCH_TOLERANCE, max_steps=4 * _MATCH_STEPS
        )
        return ends.x

    def _with_random_slopes(self, origins: Array, count: int, spread: float) -> Array:
        """Return about `count` copies of each origin, with slopes moved by `spread` errors."""
        return with_random_slopes(
            self._coordinates,
            origins,
            self._slopes,
            cov_factor=self._samples.initial.slope_cov_factor * spread,
            count=round(count * self._effort**0.5),
            generator=self._generator,
        )

    def _late_rises(self, origins: Array) -> Starts:
        """Return copies of the origins with random slopes and a steep late rise of the hazard.

        Several slopes can line up the largest times under such a rise, in many ways.
        """
        count = _LATE_RISES * (min(len(self._slopes), 3) - 1)
        moved = self._with_random_slopes(origins, count, spread=_LATE_RISE_SPREAD)
        # The location's first coordinate is its level, which the box's largest time includes.
        slopes = np.c_[np.zeros(len(moved)), moved[:, self._slopes]]
        largest_residuals = residuals(self._samples.full, slopes).max(1)
        overshoot = largest_residuals - self._coordinates.anchor.log_time
        return with_late_rise(self._coordinates, moved, overshoot, self._generator)

    def jumps_from(self, origins: Array, slopes_move: bool) -> Array:
        """Return the jumps from these maxima, the best of which comes first.

        If `slopes_move` in the runs that follow, there are also jumps to other slopes.
        """
        coordinates = self._coordinates
        none_held = np.zeros(origins.shape[1], bool)
        parts = [jumps(coordinates, origin, none_held) for origin in origins]
        is_flexible = len(coordinates.indices(Role.LEVEL, Role.SHAPE, Role.GROWTH)) > 1
        if not (slopes_move and len(self._slopes) and is_flexible):
            return self._matched_on_sketch(Starts.joined(parts))
        starts = Starts.joined([*parts, self._late_rises(origins)])
        starts.held[:, self._slopes] = True
        starts.held[:, coordinates.wrapper_slopes] = True
        # Which rows are the extremes depends on the slopes, so the initial sketch will not do.
        coefficients = np.r_[origins, starts.x][:, coordinates.slices[LOCATION]]
        sketch = thin(self._samples.full, SKETCH_ROWS, coefficients)
        return np.r_[
            matched_to_data(sketch, starts),
            self._with_random_slopes(origins, _RANDOM_COPIES, spread=_RANDOM_COPY_SPREAD),
        ]
