"""Finishing a climb: vanishing terms are removed, and flat ridges followed to their end."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.objective import Objective

# A term that carries the location cannot be 0; it is shrunk by this much on the log scale.
_FADE = 20.0
# Log-likelihoods this close are the same.
_SLACK = 1e-6
# Information below the first suggests a ridge to follow; below the second there is none at all.
_WEAK, _FLAT = 1e-3, 1e-7
# Distances of a threshold from a failure, in log time.
_TOUCHING, _CLOSE = 1e-9, 1e-6


@np.errstate(invalid="ignore")
def at_wall(coordinates: Coordinates, points: Points) -> Array:
    """(batch, k): a power or growth is at its upper limit, and that matters to the fit."""
    wall = coordinates.at_sharp_edge(points.x)
    if wall.any():
        gain = points.gradient * [axis.sharp_side for axis in coordinates.axes]
        matters = gain > 1e-7
        # Between the ends of censoring intervals, a wall can be complete, with nothing to gain.
        for steepness, level in coordinates.steepened:
            matters[:, steepness] |= (points.x[:, level] > 0) & (gain[:, steepness] > -1e-7)
        wall &= matters
    if coordinates.problem.family.thresholds:
        # Among many rows a true maximum can lie close, but then Newton's step gains nothing.
        room, second_derivatives = (
            coordinates.distance_from_failures(points.x),
            np.diagonal(points.hessian, 0, 1, 2),
        )
        wall |= (room < _TOUCHING) | (
            (room < _CLOSE) & (points.gradient**2 > _SLACK * np.abs(second_derivatives))
        )
    return wall | coordinates.too_sharp(points.x)


def is_degenerate(coordinates: Coordinates, points: Points) -> Array:
    return np.asarray(at_wall(coordinates, points).any(1))


@lru_cache(maxsize=1)
def _eigen(matrix: bytes, size: int) -> tuple[Array, Array]:
    """A verdict asks several times for that of one matrix."""
    return np.linalg.eigh(np.frombuffer(matrix).reshape(size, size))


def is_flat(information: Array) -> Array:
    return information < _FLAT + 1e-14 * information.max(initial=0.0)


def _vanished(coordinates: Coordinates, x: Array, index: int) -> Array:
    moved = x.copy()
    moved[..., index] = LOG_ZERO if coordinates.axes[index].reaches_zero else x[..., index] - _FADE
    return moved


@dataclass
class LocalMaximum:
    """One finished climb. `gone` marks the terms of the hazard that have vanished."""

    objective: Objective
    point: Points
    gone: Array

    @classmethod
    def settle(cls, objective: Objective, point: Points, thorough: bool) -> "LocalMaximum":
        """Remove vanishing terms; if `thorough`, also polish and follow flat ridges to their
        end."""
        maximum = cls(objective, point, point.x[0] <= LOG_ZERO)
        if not point.converged[0]:
            return maximum
        if maximum._is_weak():
            maximum._drop_faded_terms()
        if thorough and not is_degenerate(objective.coordinates, maximum.point)[0]:
            maximum._polish()
            for _ in range(3):
                if not (
                    maximum._is_weak() and (maximum._drop_faded_terms() or maximum._follow_ridge())
                ):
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
        return bool(
            self.point.converged[0] and not is_degenerate(self.objective.coordinates, self.point)[0]
        )

    @property
    def idle(self) -> Array:
        """Coordinates that belong to a vanished term, and so change nothing."""
        if not self.gone.any():
            return np.zeros(len(self.gone), bool)
        coordinates = self.objective.coordinates
        still = (np.abs(self.point.hessian[0]).max(1) < _FLAT) & (
            np.abs(self.point.gradient[0]) < _FLAT
        )
        return still & ~self.gone & (coordinates.lower < coordinates.upper)

    @property
    def free(self) -> Array:
        coordinates = self.objective.coordinates
        return (self.x > coordinates.lower) & (self.x < coordinates.upper) & ~self.gone & ~self.idle

    def information(self) -> tuple[Array, Array]:
        """Eigenvalues of the free coordinates' information, and eigenvectors over all."""
        free = self.free
        curvature = -self.point.hessian[0][free][:, free]
        values, vectors = _eigen(curvature.tobytes(), len(curvature))
        return values.copy(), np.eye(len(free))[:, free] @ vectors

    def flat_directions(self) -> Array:
        values, vectors = self.information()
        return vectors[:, is_flat(values)]

    def _is_weak(self) -> bool:
        return bool((self.information()[0] < _WEAK).any())

    def _polish(self) -> None:
        polished = self.objective.polish(self.point, (self.gone | self.idle)[None])
        # Rounding may keep the last digits from settling; the point was stationary already.
        polished.converged |= polished.value < self.point.value + 10 * _SLACK
        self.point = polished

    def _drop_faded_terms(self) -> bool:
        objective, coordinates, x, dropped = (
            self.objective,
            self.objective.coordinates,
            self.x,
            False,
        )
        fading = [i for i, axis in enumerate(coordinates.axes) if axis.fades and not self.gone[i]]
        for i in sorted(fading, key=lambda i: not coordinates.axes[i].reaches_zero):
            if objective.value(_vanished(coordinates, x, i)[None])[0] >= self.value - _SLACK:
                x, self.gone[i], dropped = _vanished(coordinates, x, i), True, True
        if dropped:
            # The power of a vanished term is arbitrary; at 1 it keeps the reported values in range.
            for i in coordinates.indices(Role.POWER):
                plain = np.where(
                    np.arange(len(x)) == i, np.clip(0.0, coordinates.lower, coordinates.upper), x
                )
                x = plain if abs(objective.value(plain[None])[0] - self.value) < _SLACK else x
            self.point = objective.maximise(x[None], self.gone[None], _SLACK / 10)
            self.point.converged |= is_degenerate(coordinates, self.point)
        return dropped

    def _follow_ridge(self) -> bool:
        """Pin a coordinate of a nearly flat direction at an edge, if that loses nothing."""
        coordinates = self.objective.coordinates
        values, vectors = self.information()
        moves: list[tuple[int, Array]] = []
        for i in np.flatnonzero((np.abs(vectors[:, values < _WEAK]) > 0.05).any(1)).tolist():
            if coordinates.axes[i].fades:
                moves.append((i, _vanished(coordinates, self.x, i)))
            if coordinates.axes[i].role is Role.SHAPE:
                edges = [
                    edge
                    for edge in (coordinates.lower[i], coordinates.upper[i])
                    if np.isfinite(edge)
                ]
                moves += [
                    (i, np.where(np.arange(len(self.x)) == i, edge, self.x)) for edge in edges
                ]
        if not moves:
            return False
        held = np.eye(len(self.x), dtype=bool)[[i for i, _ in moves]] | self.gone
        ends = self.objective.maximise(np.array([x for _, x in moves]), held, _SLACK / 100, 40)
        level = (
            ends.converged & (ends.value >= self.value - _SLACK) & ~is_degenerate(coordinates, ends)
        )
        if not level.any():
            return False
        best = int(np.argmax(np.where(level, ends.value, -np.inf)))
        self.point = ends[[best]]
        self.gone[moves[best][0]] = coordinates.axes[moves[best][0]].fades
        return True
