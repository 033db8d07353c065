"""Finishes a run: vanishing terms are removed, and flat ridges are followed to their end.

A wall is a spike or a sheer drop in the density that the likelihood would have sharper still: a
power or growth is at its cap, a spline has become a step, or a threshold touches a failure. A point
at a wall is degenerate, and any other maximum is regular.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.objective import Objective

# A term that carries the location cannot be 0; it is shrunk by this much on the log scale.
_LOG_SHRINKAGE = 20.0
# Log-likelihoods this close are the same.
_SAME_VALUE = 1e-6
# Information below this suggests a ridge to follow.
_WEAK_INFORMATION = 1e-3
# A first or second derivative below this is 0.
_FLAT = 1e-7
# A threshold this close to a failure, in log time, is at a wall.
_TOUCHING = 1e-9
# One that is this close is at a wall if Newton's step would still gain.
_CLOSE = 1e-6


@np.errstate(invalid="ignore")
def at_wall(coordinates: Coordinates, points: Points) -> Array:
    """Return (batch, k): whether each coordinate of each point makes a wall.

    A power or growth at its cap makes one only if that matters to the fit.
    """
    wall = coordinates.at_sharp_edge(points.x)
    if wall.any():
        gain = points.gradient * [axis.sharp_side for axis in coordinates.axes]
        matters = gain > _FLAT
        # Between the ends of censoring intervals, a wall can be complete, with nothing to gain.
        for steepness, level in coordinates.steepness_and_level:
            matters[:, steepness] |= (points.x[:, level] > 0) & (gain[:, steepness] > -_FLAT)
        wall &= matters
    if coordinates.problem.family.thresholds:
        # Among many rows a true maximum can lie close, but then Newton's step gains nothing.
        distance = coordinates.distance_from_failures(points.x)
        second_derivatives = np.diagonal(points.hessian, axis1=1, axis2=2)
        step_gains = points.gradient**2 > _SAME_VALUE * np.abs(second_derivatives)
        wall |= (distance < _TOUCHING) | ((distance < _CLOSE) & step_gains)
    return wall | coordinates.too_sharp(points.x)


def is_degenerate(coordinates: Coordinates, points: Points) -> Array:
    """Return (batch,): whether each point is at a wall."""
    return np.asarray(at_wall(coordinates, points).any(1))


@lru_cache(maxsize=1)
def _cached_eigh(matrix: bytes, size: int) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors, which the checks of a fit ask for several times."""
    return np.linalg.eigh(np.frombuffer(matrix).reshape(size, size))


def is_flat(information: Array) -> Array:
    """Return which eigenvalues of an information matrix are 0, but for rounding."""
    return information < _FLAT + 1e-14 * information.max(initial=0.0)


def _with_coordinate(x: Array, index: int, value: float) -> Array:
    """Return a copy of the point (k,) with one coordinate changed."""
    moved = x.copy()
    moved[index] = value
    return moved


def _without_term(coordinates: Coordinates, x: Array, index: int) -> Array:
    """Return the point (k,) with one term at 0 or, if it cannot be 0, far smaller."""
    level = LOG_ZERO if coordinates.axes[index].reaches_zero else x[index] - _LOG_SHRINKAGE
    return _with_coordinate(x, index, level)


@dataclass
class LocalMaximum:
    """One finished run. `point` is a batch of one, and `vanished` (k,) marks the terms of the
    hazard that have vanished."""

    objective: Objective
    point: Points
    vanished: Array

    @classmethod
    def from_run(cls, objective: Objective, point: Points, thorough: bool) -> "LocalMaximum":
        """Remove vanishing terms from the end of a run.

        If `thorough`, also polish the point and follow flat ridges to their end.
        """
        maximum = cls(objective, point, vanished=point.x[0] <= LOG_ZERO)
        if not point.converged[0]:
            return maximum
        if maximum._has_weak_direction():
            maximum._drop_negligible_terms()
        if thorough and not is_degenerate(objective.coordinates, maximum.point)[0]:
            maximum._polish()
            for _ in range(3):
                if not maximum._has_weak_direction():
                    break
                has_moved = maximum._drop_negligible_terms()
                if not has_moved:
                    has_moved = maximum._follow_ridge()
                if not has_moved:
                    break
                maximum._polish()
        return maximum

    @property
    def x(self) -> Array:
        return self.point.x[0]

    @property
    def value(self) -> float:
        return float(self.point.value[0])

    @property
    def llf(self) -> float:
        """The log-likelihood of log time, without the penalty."""
        objective = self.objective
        return float(self.value * objective.value_scale + objective.penalty(self.point.x)[0])

    @property
    def is_regular(self) -> bool:
        """Whether the run converged, and not at a wall."""
        return bool(
            self.point.converged[0] and not is_degenerate(self.objective.coordinates, self.point)[0]
        )

    @property
    def unidentified(self) -> Array:
        """Which coordinates belong to a vanished term, and so change nothing."""
        if not self.vanished.any():
            return np.zeros(len(self.vanished), bool)
        coordinates = self.objective.coordinates
        has_no_curvature = np.abs(self.point.hessian[0]).max(1) < _FLAT
        has_no_slope = np.abs(self.point.gradient[0]) < _FLAT
        is_unfixed = coordinates.lower < coordinates.upper
        return has_no_curvature & has_no_slope & ~self.vanished & is_unfixed

    @property
    def free(self) -> Array:
        """Which coordinates are inside the box, and neither vanished nor unidentified."""
        coordinates = self.objective.coordinates
        return (
            (self.x > coordinates.lower)
            & (self.x < coordinates.upper)
            & ~self.vanished
            & ~self.unidentified
        )

    def information(self) -> tuple[Array, Array]:
        """Return the eigenvalues (m,) of the observed information of the m free coordinates, and
        its eigenvectors (k, m) over all coordinates."""
        free = self.free
        information = -self.point.hessian[0][free][:, free]
        values, vectors = _cached_eigh(information.tobytes(), len(information))
        return values.copy(), np.eye(len(free))[:, free] @ vectors

    def flat_directions(self) -> Array:
        """Return the directions in which there is no information, as columns."""
        values, vectors = self.information()
        return vectors[:, is_flat(values)]

    def _has_weak_direction(self) -> bool:
        values, _ = self.information()
        return bool((values < _WEAK_INFORMATION).any())

    def _polish(self) -> None:
        polished = self.objective.polish(self.point, held=(self.vanished | self.unidentified)[None])
        # Rounding may keep the last digits from settling; the point was stationary already.
        polished.converged |= polished.value < self.point.value + 10 * _SAME_VALUE
        self.point = polished

    def _drop_negligible_terms(self) -> bool:
        """Remove each term whose removal loses nothing, and return whether there was any."""
        objective = self.objective
        coordinates = objective.coordinates
        axes = coordinates.axes
        terms = [i for i, axis in enumerate(axes) if axis.can_vanish and not self.vanished[i]]
        # Those that may be exactly 0 are tried first.
        terms.sort(key=lambda i: not axes[i].reaches_zero)
        x = self.x
        has_dropped = False
        for i in terms:
            trial = _without_term(coordinates, x, i)
            if objective.value(trial[None])[0] >= self.value - _SAME_VALUE:
                x = trial
                self.vanished[i] = True
                has_dropped = True
        if not has_dropped:
            return False
        # The power of a vanished term is arbitrary; at 1 it keeps the reported values in range.
        log_one = np.clip(0.0, coordinates.lower, coordinates.upper)
        for i in coordinates.indices(Role.POWER):
            trial = _with_coordinate(x, i, log_one[i])
            if abs(objective.value(trial[None])[0] - self.value) < _SAME_VALUE:
                x = trial
        self.point = objective.maximise(
            x[None], held=self.vanished[None], tolerance=_SAME_VALUE / 10
        )
        self.point.converged |= is_degenerate(coordinates, self.point)
        return True

    def _moves_to_boundary(self) -> list[tuple[int, Array]]:
        """Return the ways to put one coordinate of a nearly flat direction on its boundary, each
        as that coordinate and the new point."""
        coordinates = self.objective.coordinates
        values, vectors = self.information()
        is_on_ridge = (np.abs(vectors[:, values < _WEAK_INFORMATION]) > 0.05).any(1)
        moves = []
        for i in np.flatnonzero(is_on_ridge).tolist():
            if coordinates.axes[i].can_vanish:
                moves.append((i, _without_term(coordinates, self.x, i)))
            if coordinates.axes[i].role is Role.SHAPE:
                for edge in (coordinates.lower[i], coordinates.upper[i]):
                    if np.isfinite(edge):
                        moves.append((i, _with_coordinate(self.x, i, edge)))
        return moves

    def _follow_ridge(self) -> bool:
        """Move along a nearly flat direction to the boundary, if that loses nothing, and return
        whether the point moved."""
        moves = self._moves_to_boundary()
        if not moves:
            return False
        coordinates = self.objective.coordinates
        pinned = [i for i, _ in moves]
        starts = np.array([x for _, x in moves])
        held = np.eye(len(self.x), dtype=bool)[pinned] | self.vanished
        ends = self.objective.maximise(starts, held, tolerance=_SAME_VALUE / 100, max_steps=40)
        loses_nothing = ends.value >= self.value - _SAME_VALUE
        is_acceptable = ends.converged & loses_nothing & ~is_degenerate(coordinates, ends)
        if not is_acceptable.any():
            return False
        best = int(np.argmax(np.where(is_acceptable, ends.value, -np.inf)))
        self.point = ends[[best]]
        self.vanished[pinned[best]] = coordinates.axes[pinned[best]].can_vanish
        return True
