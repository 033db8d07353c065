"""Finishing a climb, and telling an interior maximum from one at a limit."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import involved
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Chart, Role
from lbsurv.search.objective import Surface
from lbsurv.verdict.estimate import BOUNDARY, DEGENERATE, FAILED, INTERIOR, Limit

# A term that carries the location cannot be 0; it is shrunk by this much on the log scale.
_FADE = 20.0
# Log-likelihoods this close are the same.
_SLACK = 1e-6
# Information below the first suggests a ridge to follow; below the second there is none at all.
_WEAK, _FLAT = 1e-3, 1e-7


@np.errstate(invalid="ignore")
def at_wall(chart: Chart, points: Points) -> Array:
    """(batch, k): a power or growth is at its upper limit, and that matters to the fit."""
    wall = chart.at_sharp_edge(points.x)
    if wall.any():
        gain = points.gradient * [axis.sharp_side for axis in chart.axes]
        matters = gain > 1e-7
        # Between the ends of censoring intervals, a wall can be complete, with nothing to gain.
        for steepness, level in chart.steepened:
            matters[:, steepness] |= (points.x[:, level] > 0) & (gain[:, steepness] > -1e-7)
        wall &= matters
    return wall | chart.too_sharp(points.x)


def is_degenerate(chart: Chart, points: Points) -> Array:
    return np.asarray(at_wall(chart, points).any(1))


def _is_flat(information: Array) -> Array:
    return information < _FLAT + 1e-14 * information.max(initial=0.0)


def _vanished(chart: Chart, x: Array, index: int) -> Array:
    moved = x.copy()
    moved[..., index] = LOG_ZERO if chart.axes[index].reaches_zero else x[..., index] - _FADE
    return moved


@dataclass
class Summit:
    """One finished climb. `gone` marks the terms of the hazard that have vanished."""

    surface: Surface
    point: Points
    gone: Array

    @classmethod
    def settle(cls, surface: Surface, point: Points, thorough: bool) -> "Summit":
        """Remove vanishing terms; if `thorough`, also polish and follow flat ridges to their
        end."""
        summit = cls(surface, point, point.x[0] <= LOG_ZERO)
        if not point.converged[0]:
            return summit
        if summit._is_weak():
            summit._drop_faded_terms()
        if thorough and not is_degenerate(surface.chart, summit.point)[0]:
            summit._polish()
            for _ in range(3):
                if not (
                    summit._is_weak() and (summit._drop_faded_terms() or summit._follow_ridge())
                ):
                    break
                summit._polish()
        return summit

    @property
    def x(self) -> Array:
        return self.point.x[0]

    @property
    def value(self) -> float:
        return float(self.point.value[0])

    @property
    def llf(self) -> float:
        """The log-likelihood of log time, without the penalty."""
        surface = self.surface
        return float(self.value * surface.unit_weight + surface.penalty(self.point.x)[0])

    @property
    def is_regular(self) -> bool:
        return bool(
            self.point.converged[0] and not is_degenerate(self.surface.chart, self.point)[0]
        )

    @property
    def _idle(self) -> Array:
        """Coordinates that belong to a vanished term, and so change nothing."""
        chart = self.surface.chart
        still = (np.abs(self.point.hessian[0]).max(1) < _FLAT) & (
            np.abs(self.point.gradient[0]) < _FLAT
        )
        return still & ~self.gone & self.gone.any() & (chart.lower < chart.upper)

    @property
    def _free(self) -> Array:
        chart = self.surface.chart
        return (self.x > chart.lower) & (self.x < chart.upper) & ~self.gone & ~self._idle

    def _information(self) -> tuple[Array, Array]:
        """Eigenvalues of the free coordinates' information, and eigenvectors over all."""
        free = self._free
        values, vectors = np.linalg.eigh(-self.point.hessian[0][np.ix_(free, free)])
        return values, np.eye(len(free))[:, free] @ vectors

    def _flat_directions(self) -> Array:
        values, vectors = self._information()
        return vectors[:, _is_flat(values)]

    def _is_weak(self) -> bool:
        return bool((self._information()[0] < _WEAK).any())

    def _polish(self) -> None:
        polished = self.surface.polish(self.point, (self.gone | self._idle)[None])
        # Rounding may keep the last digits from settling; the point was stationary already.
        polished.converged |= polished.value < self.point.value + 10 * _SLACK
        self.point = polished

    def _drop_faded_terms(self) -> bool:
        surface, chart, x, dropped = self.surface, self.surface.chart, self.x, False
        fading = [i for i, axis in enumerate(chart.axes) if axis.fades and not self.gone[i]]
        for i in sorted(fading, key=lambda i: not chart.axes[i].reaches_zero):
            if surface.value(_vanished(chart, x, i)[None])[0] >= self.value - _SLACK:
                x, self.gone[i], dropped = _vanished(chart, x, i), True, True
        if dropped:
            # The power of a vanished term is arbitrary; at 1 it keeps the reported values in range.
            for i in chart.indices(Role.POWER):
                plain = np.where(np.arange(len(x)) == i, np.clip(0.0, chart.lower, chart.upper), x)
                x = plain if abs(surface.value(plain[None])[0] - self.value) < _SLACK else x
            self.point = surface.climb(x[None], self.gone[None], _SLACK / 10)
            self.point.converged |= is_degenerate(chart, self.point)
        return dropped

    def _follow_ridge(self) -> bool:
        """Pin a coordinate of a nearly flat direction at an edge, if that loses nothing."""
        chart = self.surface.chart
        values, vectors = self._information()
        moves: list[tuple[int, Array]] = []
        for i in np.flatnonzero((np.abs(vectors[:, values < _WEAK]) > 0.05).any(1)).tolist():
            if chart.axes[i].fades:
                moves.append((i, _vanished(chart, self.x, i)))
            if chart.axes[i].role is Role.SHAPE:
                edges = [edge for edge in (chart.lower[i], chart.upper[i]) if np.isfinite(edge)]
                moves += [
                    (i, np.where(np.arange(len(self.x)) == i, edge, self.x)) for edge in edges
                ]
        if not moves:
            return False
        held = np.eye(len(self.x), dtype=bool)[[i for i, _ in moves]] | self.gone
        ends = self.surface.climb(np.array([x for _, x in moves]), held, _SLACK / 100, 40)
        level = ends.converged & (ends.value >= self.value - _SLACK) & ~is_degenerate(chart, ends)
        if not level.any():
            return False
        best = int(np.argmax(np.where(level, ends.value, -np.inf)))
        self.point = ends[[best]]
        self.gone[moves[best][0]] = chart.axes[moves[best][0]].fades
        return True

    def _jacobian(self) -> Array:
        return self.surface.transform @ self.surface.chart.expand(self.point.x)[1][0]

    def _names_moved_by(self, changes: Array) -> tuple[str, ...]:
        problem = self.surface.problem
        sizes = np.ones(len(problem.names))
        for key, matrix in problem.covariates.matrices.items():
            sizes[problem.slices[key]] = np.abs(matrix).max(0)
        parts = np.abs(changes) * sizes[:, None]
        moved = involved(parts * (parts > 1e-4 * parts.max(0)), np.ones(len(sizes)))
        return tuple(name for name, yes in zip(problem.names, moved, strict=True) if yes)

    def _own_names(self, index: int) -> tuple[str, ...]:
        key, surface = self.surface.chart.axes[index].key, self.surface
        names = surface.problem.names_by_key[key]
        if key not in surface.bases:
            return tuple(names)
        place = index - surface.chart.slices[key].start
        kept = tuple(names[column] for column, at in surface.bases[key].kept.items() if at == place)
        return kept or self._names_moved_by(surface.transform[:, [index]])

    def limits(self) -> list[Limit]:
        surface, chart, x = self.surface, self.surface.chart, self.x
        found = []
        for key, basis in surface.bases.items():
            if names := tuple(compress(surface.problem.names_by_key[key], basis.undetermined)):
                found.append(Limit("separated", key, names))
        if not self.point.converged[0]:
            return found
        wall, idle = at_wall(chart, self.point)[0], self._idle
        for i in np.flatnonzero((wall | ~self._free) & (chart.lower < chart.upper)).tolist():
            axis, names = chart.axes[i], self._own_names(i)
            if self.gone[i] and not axis.reaches_zero:
                kind, names = "faded", self._names_moved_by(self._jacobian()[:, [i]])
            elif self.gone[i]:
                kind = "zero"
                names = tuple(surface.problem.names_by_key[axis.key])
            else:
                kind = (
                    "idle"
                    if idle[i]
                    else "wall"
                    if wall[i]
                    else "upper"
                    if x[i] >= axis.upper
                    else "lower"
                )
            found.append(Limit(kind, axis.key, names))
        if (flat := self._flat_directions()).size:
            found.append(Limit("flat", LOCATION, self._names_moved_by(self._jacobian() @ flat)))
        return found

    def status(self, limits: list[Limit]) -> str:
        if not self.point.converged[0]:
            return FAILED
        kinds = {limit.kind for limit in limits}
        return DEGENERATE if "wall" in kinds else BOUNDARY if kinds else INTERIOR

    def unsettled(self) -> Array:
        problem, axes = self.surface.problem, self.surface.chart.axes
        directions = [np.zeros((len(problem.names), 0))]
        for key, basis in self.surface.bases.items():
            directions.append(np.eye(len(problem.names))[:, problem.slices[key]] @ basis.null_space)
        if self.point.converged[0]:
            loose = self._idle | (self.gone & [not axis.reaches_zero for axis in axes])
            directions += [self._jacobian()[:, loose], self._jacobian() @ self._flat_directions()]
        return np.hstack(directions)

    def root(self) -> Array:
        """A factor of the covariance of the search's coordinates, with those at a limit held."""
        if not self.point.converged[0]:
            return np.full((len(self.x), 1), np.nan)
        values, vectors = self._information()
        curved = ~_is_flat(values)
        return vectors[:, curved] / np.sqrt(values[curved] * self.surface.unit_weight)

    def covariance_root(self) -> Array:
        """The same for theta."""
        return self._jacobian() @ self.root()
