"""The coordinates of the search, and its box.

Regression parameters make poor coordinates: when one term of the hazard steepens or vanishes,
they all move. Here each timed parameter is replaced by the log of its term at the largest time,
so that ridges are nearly straight and every limit is the edge of a single coordinate.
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
from lbsurv.search.straightening import Mixing, Straightening

# Powers of t, and growth rates times the largest time, reach this many Weibull shapes.
SHARPNESS_LIMIT = 200.0
# A weight or rate that a covariate multiplies by e to this power has vanished on one side.
_TIMED_WIDTH = 60.0
# A spline is a step if its slope, times the span of its knots, is greater than this.
_STEEPEST_SPLINE = 10 * SHARPNESS_LIMIT


class Role(Enum):
    SLOPE = auto()  # a coefficient, or any parameter in its regression form
    SHAPE = auto()
    POWER = auto()
    GROWTH = auto()
    THRESHOLD = auto()
    LEVEL = auto()  # the log of a term of the hazard at the largest time


@dataclass(frozen=True)
class Axis:
    key: str
    role: Role
    lower: float = -np.inf
    upper: float = np.inf
    # The side on which the density grows a spike or a wall: -1, 1, or 0 for neither.
    sharp_side: int = 0
    # Whether the parameter may be exactly 0, or only tend to it.
    reaches_zero: bool = False
    fades: bool = False


@dataclass(frozen=True)
class Anchor:
    """What the box takes from the data: the largest time, at the mean covariates, and a shape."""

    log_time: float
    log_shape: float

    @property
    def log_max_shape(self) -> float:
        return float(np.log(SHARPNESS_LIMIT)) + max(self.log_shape, 0.0)


class Coordinates:
    """Maps points of the search to the coefficients `v` of the bases, which differ in levels only.

    Without `straighten`, and for each parameter that the user bounds, the two are the same.
    The timed parameter with the key `published` has its published value as its coordinate.
    `failures` takes the location's coefficients to the residual by which each row failed.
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
        self._failures = failures
        self.problem, self.bases, self.anchor = problem, bases, anchor
        self._family = family = problem.family
        self._published = published
        keys = list(problem.names_by_key)
        self.slices = slices_of({k: bases[k].matrix.shape[1] if k in bases else 1 for k in keys})
        self._parameters = {LOCATION: family.parameter(family.location_parameter), **family.shapes}
        self._key_of = keys_by_name(family)
        self._straight = [
            key
            for key, parameter in self._parameters.items()
            if straighten and isinstance(parameter, Timed) and self.level_index(key) is not None
            if key in bases or problem.names_by_key[key][0] not in problem.bounds
        ]
        self.axes = [axis for key in keys for axis in self._axes_of(key)]
        self.lower = np.array([axis.lower for axis in self.axes])
        self.upper = np.array([axis.upper for axis in self.axes])

    @cached_property
    def map(self) -> Straightening | Mixing:
        if (spline := self._family.spline) is not None:
            return Mixing(self._spline_mixing(spline))
        means = {key: self.means(key) for key in self.slices}
        return Straightening(
            self._family, self.slices, means, self._straight, self._published, self.anchor.log_time
        )

    def _spline_mixing(self, spline: Spline) -> Array:
        """A matrix from coordinates to coefficients that makes a spline's basis orthonormal."""
        places = {
            j: i for j, key in enumerate(spline.names) if (i := self.level_index(key)) is not None
        }
        bounded = {
            j
            for j, i in places.items()
            if self.problem.names_by_key[self.axes[i].key][0] in self.problem.bounds
            and self.axes[i].key not in self.bases
        }
        free = [j for j in places if j not in bounded]
        basis = np.column_stack(spline.basis(spline.grid)) / np.sqrt(len(spline.grid))
        mixing, rows = np.eye(len(self.axes)), np.array([places[j] for j in free], int)
        orthonormal, triangle = np.linalg.qr(basis[:, free])
        mixing[rows[:, None], rows] = np.linalg.inv(triangle)
        for j in bounded:
            mixing[rows, places[j]] = -np.linalg.solve(triangle, orthonormal.T @ basis[:, j])
        return mixing

    def means(self, key: str) -> Array:
        return self.bases[key].means if key in self.bases else np.ones(1)

    def level_index(self, key: str) -> int | None:
        """The coordinate that moves this parameter equally in all rows."""
        has_level = key not in self.bases or self.bases[key].has_level
        return self.slices[key].start if has_level else None

    def indices(self, *roles: Role) -> list[int]:
        """The coordinates with these roles that the user has not fixed."""
        return [i for i, a in enumerate(self.axes) if a.role in roles and a.lower < a.upper]

    def default_axis(self, key: str) -> Axis:
        parameter, limit = self._parameters[key], self.anchor.log_max_shape
        if isinstance(parameter, Coefficient):
            return Axis(key, Role.SLOPE)
        if isinstance(parameter, Shape):
            low, high = parameter.link.apply(np.array(parameter.box))
            zero = parameter.may_be_zero
            return Axis(key, Role.SHAPE, -np.inf if zero else low, high, 0, zero, zero)
        if isinstance(parameter, Power):
            least = float(np.log(parameter.least))
            if key == SIGMA or parameter.sign < 0:
                return Axis(key, Role.POWER, -limit, -least, sharp_side=-1)
            return Axis(key, Role.POWER, least, limit, sharp_side=1)
        if key not in self._straight:
            return Axis(key, Role.SLOPE)
        if isinstance(parameter, SignedGrowth):
            is_published = key == self._published
            return (
                Axis(key, Role.SLOPE)
                if is_published
                else Axis(key, Role.GROWTH, upper=limit + LOG_2, sharp_side=1)
            )
        if key == self._published:
            return Axis(
                key,
                Role.SLOPE,
                upper=limit - self.anchor.log_time if isinstance(parameter, Growth) else np.inf,
            )
        zero = self._family.can_vanish(parameter)
        if isinstance(parameter, Growth):
            return Axis(key, Role.GROWTH, upper=limit, sharp_side=1, reaches_zero=zero, fades=True)
        if isinstance(parameter, Threshold):
            return Axis(key, Role.THRESHOLD, reaches_zero=zero, fades=True)
        timed = [p for p in self._family.free if isinstance(p, Timed)]
        n_terms = sum(not isinstance(p, Growth | Threshold) for p in timed)
        return Axis(key, Role.LEVEL, reaches_zero=zero and n_terms > 1, fades=n_terms > 1)

    def _axes_of(self, key: str) -> list[Axis]:
        names, bounds = self.problem.names_by_key[key], self.problem.bounds
        if key not in self.bases:
            axis = self.default_axis(key)
            if names[0] not in bounds:
                return [axis]
            # NaN keeps the default. A user's limit is a boundary unless it widens the sharp side.
            low, high = bounds[names[0]]
            low = min(axis.lower, high) if np.isnan(low) else low
            high = max(axis.upper, low) if np.isnan(high) else high
            widened = low <= axis.lower if axis.sharp_side < 0 else high >= axis.upper
            return [Axis(key, axis.role, low, high, axis.sharp_side * (widened and low < high))]
        basis = self.bases[key]
        axes = [Axis(key, Role.SLOPE)] * basis.matrix.shape[1]
        if key != LOCATION and not isinstance(self._parameters[key], Coefficient):
            # No covariate may move a shape by more than the width of that shape's box.
            default = self.default_axis(key)
            width = (
                default.upper - default.lower
                if default.role in (Role.SHAPE, Role.POWER) and not default.fades
                else _TIMED_WIDTH
            )
            axes = [Axis(key, Role.SLOPE, -width / span, width / span) for span in basis.spans]
        if basis.has_level:
            axes[0] = self.default_axis(key)
        for column, place in basis.kept.items():
            if names[column] not in bounds:
                continue
            ends = np.where(
                np.isnan(bounds[names[column]]), (-np.inf, np.inf), bounds[names[column]]
            )
            low, high = ends / basis.transform[column, place]
            unset, default = np.isnan(bounds[names[column]]), axes[place]
            axes[place] = Axis(
                key,
                Role.SLOPE,
                min(default.lower, high) if unset[0] else low,
                max(default.upper, low) if unset[1] else high,
            )
        return axes

    def bounds_within_default_box(self) -> dict[str, tuple[float, float]] | None:
        """The user's bounds cut back to the default box, or None if they do not reach beyond it."""
        narrower = {}
        for key in self.slices.keys() - self.bases.keys():
            name = self.problem.names_by_key[key][0]
            own, default = self.axes[self.slices[key].start], self.default_axis(key)
            overlaps = max(own.lower, default.lower) < min(own.upper, default.upper)
            if overlaps and (own.lower < default.lower or own.upper > default.upper):
                # NaN keeps the default.
                low = own.lower if own.lower > default.lower else np.nan
                high = own.upper if own.upper < default.upper else np.nan
                narrower[name] = (low, high)
        if not narrower:
            return None
        bounds = {**self.problem.bounds, **narrower}
        return {name: ends for name, ends in bounds.items() if not np.isnan(ends).all()}

    def at_sharp_edge(self, points: Array) -> Array:
        """(batch, k): a power or growth is at its limit of sharpness."""
        side = np.array([axis.sharp_side for axis in self.axes])
        return ((side > 0) & (points >= self.upper)) | ((side < 0) & (points <= self.lower))

    @cached_property
    def vanishable(self) -> list[int]:
        """The levels of the terms that may be exactly 0."""
        return [i for i in self.indices(Role.LEVEL) if self.axes[i].reaches_zero]

    @cached_property
    def wrapper_slopes(self) -> Array:
        """Which coordinates are covariates' effects on the hazard, the odds or the cured share."""
        keys = [wrapper.parameter.name for wrapper in self._family.wrappers]
        return np.array([axis.key in keys and axis.role is Role.SLOPE for axis in self.axes], bool)

    @cached_property
    def steepened(self) -> list[tuple[int, int]]:
        """Pairs of coordinates: a power or growth, and the level of a term that it steepens."""
        terms = {i: self._parameters[self.axes[i].key] for i in self.indices(Role.LEVEL)}
        return [
            (self.slices[self._key_of[name]].start, level)
            for level, term in terms.items()
            for name in (getattr(term, "power", None), getattr(term, "growth", None))
            if name in self._key_of and not isinstance(term, InverseWeight)
        ]

    def too_sharp(self, points: Array) -> Array:
        """(batch, k): covariates carry a power or growth beyond its limit in some row, or a spline
        has become a step."""
        beyond = np.zeros(points.shape, bool)
        for key, basis in self.bases.items():
            if key != LOCATION and (side := self.default_axis(key).sharp_side):
                by_row = points[:, self.slices[key]] @ basis.matrix.T
                beyond[:, self.slices[key].start] = (side * by_row).max(
                    1
                ) > self.anchor.log_max_shape + 1e-9
        spline, data = self._family.spline, self.problem.lifetimes
        # Only a cured share or a background can account for the rows that a step leaves out.
        if spline and (self._family.cure_type or data.background is not None):
            linear = self.to_linear(points)
            gammas = [linear[:, self.slices[key]] @ self.means(key) for key in spline.names]
            steepest = (spline.slope_bounds @ gammas).max(0)
            beyond[:, self.slices[spline.names[1]].start] = steepest > _STEEPEST_SPLINE
        return beyond

    def room_before_failures(self, points: Array, key: str) -> Array:
        """(batch, rows): how far in log time each failure lies after a threshold."""
        assert self._failures is not None
        linear = self.to_linear(points)
        threshold = linear[:, self.slices[key]]
        threshold = threshold @ self.bases[key].matrix.T if key in self.bases else threshold
        return self._failures(linear[:, self.slices[LOCATION]]) - threshold

    def distance_from_failures(self, points: Array) -> Array:
        """(batch, k): each free threshold's distance from the nearest failure, and else inf."""
        found = np.full(points.shape, np.inf)
        for key in self._family.thresholds * (self._failures is not None):
            found[:, self.slices[key].start] = np.abs(self.room_before_failures(points, key)).min(1)
        return np.where(self.lower < self.upper, found, np.inf)

    def to_linear(self, points: Array) -> Array:
        return self.map.to_linear(points)

    def from_linear(self, linear: Array) -> Array:
        return self.map.from_linear(linear)
