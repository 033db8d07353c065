"""The coordinates of the search, which reparametrise the model, and the box that bounds them.

Regression parameters make poor coordinates: when one term of the hazard steepens or vanishes,
they all move. Here each parameter with a time unit is replaced by the log of its term at the
largest time, so that ridges are nearly straight and every boundary of the parameter space is a
bound on a single coordinate. That replacement is called straightening.

A key names the location or a shape parameter, with all its coefficients. The level of a key is its
predictor at the mean covariates. The "linear" form of a point has the coefficients of the bases,
before straightening. A power of t or a growth rate is sharp if it is large.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import SIGMA
from lbsurv.families.parameters import (
    Coefficient,
    Growth,
    InverseWeight,
    Power,
    Shape,
    SignedGrowth,
    Threshold,
    Timed,
)
from lbsurv.families.spline_law import Spline
from lbsurv.model.problem import Problem, keys_by_name, slices_of
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.logspace import LOG_2
from lbsurv.search.basis import Basis
from lbsurv.search.straightening import LinearMap, Straightening

# The cap on powers of t, and on growth rates times the largest time, in Weibull shapes.
SHARPNESS_LIMIT = 200.0
# A weight or rate that a covariate multiplies by e to this power has vanished on one side.
_TIMED_WIDTH = 60.0
# A spline is a step if its slope, times the span of its knots, is greater than this.
_STEEPEST_SPLINE = 10 * SHARPNESS_LIMIT


class Role(Enum):
    """What a coordinate stands for."""

    SLOPE = auto()  # a coefficient, or any parameter in its regression form
    SHAPE = auto()  # a parameter without a unit, on its link scale
    POWER = auto()  # the log of a power of t, or of sigma
    GROWTH = auto()  # a growth rate times the largest time, on its link scale
    THRESHOLD = auto()  # the log of a time before which nothing fails
    LEVEL = auto()  # the log of a term of the hazard at the largest time


@dataclass(frozen=True)
class Axis:
    """One coordinate: the key that it belongs to, its role, and its side of the box."""

    key: str
    role: Role
    lower: float = -np.inf
    upper: float = np.inf
    # The side on which the density grows a spike or a wall: -1, 1, or 0 for neither.
    sharp_side: int = 0
    # Whether the parameter may be exactly 0, or only tend to it.
    reaches_zero: bool = False
    # Whether a model remains as the coordinate tends to -inf, and its term vanishes.
    can_vanish: bool = False


@dataclass(frozen=True)
class Anchor:
    """What the box takes from a Weibull fit: its shape, and the largest time moved to the mean
    covariates."""

    log_time: float
    log_shape: float

    @property
    def log_max_shape(self) -> float:
        """The log of the sharpest power or growth that the box allows."""
        return float(np.log(SHARPNESS_LIMIT)) + max(self.log_shape, 0.0)


class Coordinates:
    """Maps points of the search to the coefficients `v` of the bases, which differ in levels only.

    Without `straighten`, and for each parameter that the user bounds, the two are the same.
    The timed parameter with the key `published` has its published value as its coordinate.
    `failures` takes the location's coefficients (batch, columns) to the residual log time by which
    each row had failed (batch, rows); only a family with a threshold needs it.
    """

    def __init__(
        self,
        problem: Problem,
        bases: Mapping[str, Basis],
        anchor: Anchor,
        straighten: bool = True,
        published: str | None = None,
        failures: Callable[[Array], Array] | None = None,
    ) -> None:
        family = problem.family
        self.problem = problem
        self.bases = bases
        self.anchor = anchor
        self._family = family
        self._published = published
        self._failures = failures
        keys = list(problem.names_by_key)
        self.slices = slices_of({k: bases[k].matrix.shape[1] if k in bases else 1 for k in keys})
        self._parameters = {LOCATION: family.parameter(family.location_parameter), **family.shapes}
        self._key_of = keys_by_name(family)
        self._straightened: list[str] = []
        if straighten:
            self._straightened = [key for key in self._parameters if self._can_straighten(key)]
        self.axes = [axis for key in keys for axis in self._axes_of(key)]
        self.lower = np.array([axis.lower for axis in self.axes])
        self.upper = np.array([axis.upper for axis in self.axes])

    def _is_bounded_scalar(self, key: str) -> bool:
        """Whether this is a parameter without covariates that the user bounds or fixes."""
        return key not in self.bases and self.problem.names_by_key[key][0] in self.problem.bounds

    def _can_straighten(self, key: str) -> bool:
        return (
            isinstance(self._parameters[key], Timed)
            and self.level_index(key) is not None
            and not self._is_bounded_scalar(key)
        )

    @cached_property
    def map(self) -> Straightening | LinearMap:
        """The map from the coordinates to the coefficients of the bases, with its derivatives."""
        spline = self._family.spline
        if spline is not None:
            return LinearMap(self._orthonormalising_matrix(spline))
        return Straightening(
            self._family,
            self.slices,
            means={key: self.means(key) for key in self.slices},
            straightened=self._straightened,
            published=self._published,
            log_time=self.anchor.log_time,
        )

    def _orthonormalising_matrix(self, spline: Spline) -> Array:
        """Return a matrix from coordinates to coefficients that makes a spline's basis orthonormal.

        A coefficient that the user bounds stays a coordinate of its own.
        """
        levels = [self.level_index(key) for key in spline.names]
        places = {j: level for j, level in enumerate(levels) if level is not None}
        bounded = [j for j in places if self._is_bounded_scalar(spline.names[j])]
        free = [j for j in places if j not in bounded]
        basis = np.column_stack(spline.basis(spline.grid)) / np.sqrt(len(spline.grid))
        orthonormal, triangle = np.linalg.qr(basis[:, free])
        matrix = np.eye(len(self.axes))
        rows = np.array([places[j] for j in free], int)
        matrix[rows[:, None], rows] = np.linalg.inv(triangle)
        for j in bounded:
            matrix[rows, places[j]] = -np.linalg.solve(triangle, orthonormal.T @ basis[:, j])
        return matrix

    def means(self, key: str) -> Array:
        """Return the means of the columns in this key's basis."""
        return self.bases[key].means if key in self.bases else np.ones(1)

    def level_index(self, key: str) -> int | None:
        """Return the coordinate that moves this parameter equally in all rows, if there is one."""
        has_level = key not in self.bases or self.bases[key].has_level
        return self.slices[key].start if has_level else None

    def indices(self, *roles: Role) -> list[int]:
        """Return the coordinates with these roles that the user has not fixed."""
        return [
            i for i, axis in enumerate(self.axes) if axis.role in roles and axis.lower < axis.upper
        ]

    def default_axis(self, key: str) -> Axis:
        """Return the axis of this key's level, as it is without any bounds from the user."""
        parameter = self._parameters[key]
        cap = self.anchor.log_max_shape
        if isinstance(parameter, Coefficient):
            return Axis(key, Role.SLOPE)
        if isinstance(parameter, Shape):
            low, high = parameter.link.apply(np.array(parameter.box))
            if parameter.may_be_zero:
                return Axis(key, Role.SHAPE, upper=high, reaches_zero=True, can_vanish=True)
            return Axis(key, Role.SHAPE, low, high)
        if isinstance(parameter, Power):
            least = float(np.log(parameter.least))
            if key == SIGMA or parameter.sign < 0:
                return Axis(key, Role.POWER, -cap, -least, sharp_side=-1)
            return Axis(key, Role.POWER, least, cap, sharp_side=1)
        if key not in self._straightened:
            return Axis(key, Role.SLOPE)
        if key == self._published:
            if isinstance(parameter, Growth) and not isinstance(parameter, SignedGrowth):
                return Axis(key, Role.SLOPE, upper=cap - self.anchor.log_time)
            return Axis(key, Role.SLOPE)
        if isinstance(parameter, SignedGrowth):
            return Axis(key, Role.GROWTH, upper=cap + LOG_2, sharp_side=1)
        may_be_zero = self._family.can_vanish(parameter)
        if isinstance(parameter, Growth):
            return Axis(
                key, Role.GROWTH, upper=cap, sharp_side=1, reaches_zero=may_be_zero, can_vanish=True
            )
        if isinstance(parameter, Threshold):
            return Axis(key, Role.THRESHOLD, reaches_zero=may_be_zero, can_vanish=True)
        timed = [p for p in self._family.free if isinstance(p, Timed)]
        is_sum = sum(not isinstance(p, Growth | Threshold) for p in timed) > 1
        return Axis(key, Role.LEVEL, reaches_zero=may_be_zero and is_sum, can_vanish=is_sum)

    def _axes_of(self, key: str) -> list[Axis]:
        return self._regression_axes(key) if key in self.bases else [self._scalar_axis(key)]

    def _scalar_axis(self, key: str) -> Axis:
        """Return the axis of a parameter without covariates, within any bounds from the user."""
        default = self.default_axis(key)
        name = self.problem.names_by_key[key][0]
        if name not in self.problem.bounds:
            return default
        low, high = self.problem.bounds[name]
        # NaN keeps the default.
        if np.isnan(low):
            low = min(default.lower, high)
        if np.isnan(high):
            high = max(default.upper, low)
        # A user's bound is an ordinary boundary, and no wall, unless it widens the sharp side.
        is_widened = low <= default.lower if default.sharp_side < 0 else high >= default.upper
        sharp_side = default.sharp_side if is_widened and low < high else 0
        return Axis(key, default.role, low, high, sharp_side)

    def _regression_axes(self, key: str) -> list[Axis]:
        """Return the axes of a parameter with covariates, one for each column of its basis."""
        basis = self.bases[key]
        axes = [Axis(key, Role.SLOPE)] * basis.matrix.shape[1]
        if key != LOCATION and not isinstance(self._parameters[key], Coefficient):
            # No covariate may move a shape by more than the width of that shape's box.
            default = self.default_axis(key)
            if default.role in (Role.SHAPE, Role.POWER) and not default.can_vanish:
                width = default.upper - default.lower
            else:
                width = _TIMED_WIDTH
            axes = [Axis(key, Role.SLOPE, -width / span, width / span) for span in basis.spans]
        if basis.has_level:
            axes[0] = self.default_axis(key)
        for column, place in basis.kept.items():
            name = self.problem.names_by_key[key][column]
            if name not in self.problem.bounds:
                continue
            # NaN keeps the default.
            is_unset = np.isnan(self.problem.bounds[name])
            ends = np.where(is_unset, (-np.inf, np.inf), self.problem.bounds[name])
            low, high = ends / basis.transform[column, place]
            axes[place] = Axis(
                key,
                Role.SLOPE,
                lower=min(axes[place].lower, high) if is_unset[0] else low,
                upper=max(axes[place].upper, low) if is_unset[1] else high,
            )
        return axes

    def bounds_within_default_box(self) -> dict[str, tuple[float, float]] | None:
        """Return the user's bounds cut back to the default box, or None if they lie within it."""
        narrower = {}
        for key in self.slices.keys() - self.bases.keys():
            name = self.problem.names_by_key[key][0]
            axis = self.axes[self.slices[key].start]
            default = self.default_axis(key)
            overlaps = max(axis.lower, default.lower) < min(axis.upper, default.upper)
            if overlaps and (axis.lower < default.lower or axis.upper > default.upper):
                # NaN keeps the default.
                low = axis.lower if axis.lower > default.lower else np.nan
                high = axis.upper if axis.upper < default.upper else np.nan
                narrower[name] = (low, high)
        if not narrower:
            return None
        bounds = {**self.problem.bounds, **narrower}
        return {name: ends for name, ends in bounds.items() if not np.isnan(ends).all()}

    def at_sharp_edge(self, points: Array) -> Array:
        """Return (batch, k): whether each power or growth is at the sharp end of its range."""
        side = np.array([axis.sharp_side for axis in self.axes])
        return ((side > 0) & (points >= self.upper)) | ((side < 0) & (points <= self.lower))

    @cached_property
    def removable_terms(self) -> list[int]:
        """The levels of the terms that may be exactly 0."""
        return [i for i in self.indices(Role.LEVEL) if self.axes[i].reaches_zero]

    @cached_property
    def wrapper_slopes(self) -> Array:
        """Which coordinates are covariates' effects on the hazard, the odds or the cured share."""
        keys = [wrapper.parameter.name for wrapper in self._family.wrappers]
        return np.array([axis.key in keys and axis.role is Role.SLOPE for axis in self.axes], bool)

    @cached_property
    def steepness_and_level(self) -> list[tuple[int, int]]:
        """Pairs of coordinates: a power or growth, and the level of a term that it steepens."""
        pairs = []
        for level in self.indices(Role.LEVEL):
            term = self._parameters[self.axes[level].key]
            if isinstance(term, InverseWeight):
                continue
            for name in (getattr(term, "power", None), getattr(term, "growth", None)):
                if name in self._key_of:
                    pairs.append((self.slices[self._key_of[name]].start, level))
        return pairs

    def too_sharp(self, points: Array) -> Array:
        """Return (batch, k): whether covariates carry a power or growth beyond its cap in some row,
        or a spline has become a step."""
        beyond = np.zeros(points.shape, bool)
        for key, basis in self.bases.items():
            if key == LOCATION:
                continue
            if side := self.default_axis(key).sharp_side:
                by_row = points[:, self.slices[key]] @ basis.matrix.T
                sharpest = (side * by_row).max(1)
                beyond[:, self.slices[key].start] = sharpest > self.anchor.log_max_shape + 1e-9
        spline = self._family.spline
        # Only a cured share or a background can account for the rows that a step leaves out.
        if spline and (self._family.cure_type or self.problem.lifetimes.background is not None):
            linear = self.to_linear(points)
            gammas = [linear[:, self.slices[key]] @ self.means(key) for key in spline.names]
            steepest = (spline.slope_bounds @ gammas).max(0)
            beyond[:, self.slices[spline.names[1]].start] = steepest > _STEEPEST_SPLINE
        return beyond

    def room_before_failures(self, points: Array, key: str) -> Array:
        """Return (batch, rows): how far in log time each failure lies after a threshold."""
        assert self._failures is not None
        linear = self.to_linear(points)
        threshold = linear[:, self.slices[key]]
        if key in self.bases:
            threshold = threshold @ self.bases[key].matrix.T
        return self._failures(linear[:, self.slices[LOCATION]]) - threshold

    def distance_from_failures(self, points: Array) -> Array:
        """Return (batch, k): each free threshold's distance in log time from the nearest failure,
        and inf for the other coordinates."""
        distance = np.full(points.shape, np.inf)
        if self._failures is not None:
            for key in self._family.thresholds:
                room = self.room_before_failures(points, key)
                distance[:, self.slices[key].start] = np.abs(room).min(1)
        return np.where(self.lower < self.upper, distance, np.inf)

    def to_linear(self, points: Array) -> Array:
        """Return the coefficients of the bases at these points, both (batch, k)."""
        return self.map.to_linear(points)

    def from_linear(self, linear: Array) -> Array:
        """Return the points that have these coefficients of the bases, both (batch, k)."""
        return self.map.from_linear(linear)
