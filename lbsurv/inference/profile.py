"""Profile likelihood: curves, intervals and p-values that follow ridges as Wald's cannot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lbsurv import policy
from lbsurv.errors import InputError, unknown
from lbsurv.families.parameters import LOG_ZERO, Timed
from lbsurv.fitting.estimate import FAILED
from lbsurv.fitting.options import NONROBUST
from lbsurv.inference.contour import along_ridge
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.inference.walks import Walks
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.candidates import StoppingRule
from lbsurv.search.global_search import jump_from
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Objective
from lbsurv.search.starts import with_terms_restored
from lbsurv.search.thinning import merge_ties

_MOST_TRACKS = 3
# An end is found to within this much of the root deviance, or else of a standard error.
_SLACK = 2e-3
_MOST_SECTIONS = 50
# Until a walk has passed its level, each step may be so many times as long as the last.
_GROWTH = 2.5
# So often, a jump to a higher maximum may send a walk further out.
_MOST_JUMPS = 2
# An interval is open if it has not closed this far out, in log units.
_FARTHEST = 300.0
# Up to this many rows times parameters, each end is checked against jumps to other maxima.
_MOST_CELLS_TO_JUMP = 6000


@dataclass(frozen=True)
class _Section:
    """The maxima with the parameter held at `at`. `root` is the square root of the deviance."""

    at: float
    root: float
    slope: float
    tracks: Points


class Profile:
    """The profile of one reported parameter. Values go in and come out on its link scale."""

    def __init__(self, covariance: Covariance, name: str) -> None:
        fit = covariance.fit
        reported, problem, estimate = fit.reported, fit.maximised, fit.estimate
        fit.require_likelihood("A profile")
        if name not in reported.names:
            raise unknown("parameter", name, reported.names)
        source = reported.source(name)
        place = problem.names.index(source)
        if problem.is_fixed[place] or estimate.status == FAILED:
            raise InputError(f"{name!r} has no profile: it is fixed, or the fit failed.")
        key = next(
            key for key, where in problem.slices.items() if where.start <= place < where.stop
        )
        family = problem.family
        timed = (
            fit.published
            and isinstance(family.parameter(name), Timed)
            and not family.has_added_scale
        )
        self._user_bounds = problem.bounds.get(source, (np.nan, np.nan))
        if timed:
            objective = replace(Objective.of(problem, estimate.anchor), published=key)
        else:
            kept = replace(problem, bounds={**problem.bounds, source: self._user_bounds})
            objective = Objective.of(kept, estimate.anchor, not problem.is_concave)
        self._objective = objective = objective if problem.is_concave else merge_ties(objective)
        self._index, self._unit = objective.coordinates.slices[key].start, 1.0
        if key in objective.bases and not timed:
            column = place - problem.slices[key].start
            self._index += objective.bases[key].kept[column]
            self._unit = float(
                objective.bases[key].transform[column, objective.bases[key].kept[column]]
            )
        elif fit.published:
            self._unit = family.shape_link(name, 1.0)

        rivals = estimate.rivals(policy.PROFILE_GAP)
        starts = objective.from_theta(
            np.array([m.theta for m in [estimate.modes[0], *rivals][:_MOST_TRACKS]])
        )
        self._top = float(objective.value(starts[:1])[0])
        self._log_jacobian = fit.log_jacobian
        if fit.pseudo:
            self._log_jacobian = self._top * objective.value_scale - fit.llf
        self._at_zero = starts[0, self._index] <= LOG_ZERO / 2
        if self._at_zero:
            faint = (
                fit.objective
                if fit.objective.straighten
                else Objective.of(problem, estimate.anchor)
            )
            point = faint.from_theta(estimate.theta[None])
            level = faint.coordinates.slices[key].start
            point[0, level] = (
                max(with_terms_restored(faint.coordinates, point[0])[level], -3.0) - 15
            )
            starts[0] = objective.from_theta(faint.to_theta(point))[0]
        self._modes = objective.maximise(starts, max_steps=0)
        self._held = np.arange(starts.shape[1]) == self._index
        shown = reported.names.index(name)
        model_error = Covariance(replace(fit, cov_type=NONROBUST)).plain.linked_errors(reported)[
            shown
        ]
        inflation = (covariance.plain.linked_errors(reported)[shown] / model_error) ** 2
        # Under robust errors the deviance is scaled by their ratio to the model's.
        fallback = objective.weight_per_event if fit.has_robust_errors else 1.0
        self._scale = (
            2 * objective.value_scale / (inflation if np.isfinite(inflation) else fallback)
        )
        self._stride = (
            model_error / abs(self._unit) * np.sqrt(inflation) if np.isfinite(inflation) else 0.25
        )
        self._stride = min(self._stride, 1.0)
        self._jumps = (
            not (problem.without_frailty.has_one_maximum or objective.likelihood.is_by_quadrature)
            and len(objective.lifetimes) * len(problem.names) <= _MOST_CELLS_TO_JUMP
        )
        self._centre = _Section(float(starts[0, self._index]), 0.0, 0.0, self._modes)

    @property
    def estimate(self) -> float:
        return self._centre.at * self._unit

    def llf(self, deviance: Array | float) -> Any:
        """The log-likelihood of T, less any penalty, at a deviance."""
        return (
            self._top - deviance / self._scale
        ) * self._objective.value_scale - self._log_jacobian

    def _moved(self, tracks: Points, at: float) -> Array:
        drivers, change = np.full(len(tracks), self._index), at - tracks.x[:, self._index]
        starts = along_ridge(self._objective, tracks, drivers, self._held, change)
        starts[:, self._index] = at
        return starts

    def _summarise(self, at: float, found: Points) -> _Section:
        usable = np.isfinite(found.value)
        regular = usable & ~is_degenerate(self._objective.coordinates, found)
        rows = np.flatnonzero(regular if regular.any() else usable)
        if not len(rows):
            return _Section(at, np.inf, 0.0, self._modes)
        rows = rows[np.argsort(-found.value[rows])]
        rows = rows[np.diff(found.value[rows], prepend=np.inf) < -1e-3][:_MOST_TRACKS]
        rows = rows[found.value[rows] >= found.value[rows[0]] - policy.PROFILE_GAP]
        root = float(np.sqrt(max(self._top - found.value[rows[0]], 0.0) * self._scale))
        slope = (
            -found.gradient[rows[0], self._index] * self._scale / (2 * root) if root > 0.01 else 0.0
        )
        return _Section(at, root, float(slope), found[rows])

    def _section(self, at: float, *neighbours: _Section) -> _Section:
        starts = np.vstack([self._moved(neighbour.tracks, at) for neighbour in neighbours])
        stopping_rule = StoppingRule(self._objective.coordinates, len(starts))
        tolerance = self._objective.tolerance(1e-5)
        found = self._objective.maximise(starts, self._held, tolerance, 60, abandon=stopping_rule)
        return self._summarise(at, found)

    def _checked(self, section: _Section) -> _Section:
        """The section, raised if a jump finds a higher maximum with the parameter still held."""
        if not self._jumps or section.root == np.inf:
            return section
        found = jump_from(self._objective, section.tracks[[0]], self._held)
        return self._summarise(section.at, section.tracks + found)

    def _farthest_mode(self, side: float, level: float) -> _Section:
        """A rival maximum above the cut extends the interval, even across a gap."""
        section = self._centre
        for row in np.flatnonzero((self._top - self._modes.value) * self._scale < level**2):
            at = float(self._modes.x[row, self._index])
            if side * (at - section.at) > 0:
                section = _Section(at, 0.0, 0.0, self._modes)
        return section

    def _walk_out(
        self, inner: _Section, side: float, level: float, stride: float
    ) -> _Section | None:
        """The section at which the root deviance reaches the level, or jumps past it. None if it is
        still below the level at the boundary."""
        coordinates, origin = self._objective.coordinates, inner.at
        lower, upper = coordinates.lower[self._index], coordinates.upper[self._index]
        edge = np.clip(self._centre.at + side * _FARTHEST, lower, upper)
        room = side * (edge - origin)
        if room <= 0:
            return None
        first = (
            stride
            if side * inner.slope <= 0
            else min(stride, (level - inner.root) / abs(inner.slope))
        )
        walk = Walks(np.array([first]), np.array([room]), _SLACK / level)
        outer: _Section | None = None
        for _ in range(_MOST_SECTIONS):
            at = edge if walk.at[0] == room else origin + side * walk.at[0]
            neighbours = [inner, outer] if outer and outer.root < 3 * level else [inner]
            latest = self._section(float(at), *neighbours)
            share, slope = np.array([[latest.root], [side * latest.slope]]) / level
            stride *= _GROWTH
            (is_inside,), (is_open,) = walk.advance(
                np.zeros(1, int), share, slope, walk.at + stride
            )
            if abs(latest.root - level) <= _SLACK:
                return latest
            if not is_open:
                return None
            inner, outer = (latest, outer) if is_inside else (inner, latest)
            if walk.outside[0] - walk.inside[0] < _SLACK * self._stride:
                break
        return latest if outer else None

    def _end(self, side: float, level: float) -> float:
        """The coordinate at which the root deviance reaches `level`; infinite if it never does."""
        if self._at_zero and side < 0:
            return -np.inf
        start = self._farthest_mode(side, level)
        for jumps in range(_MOST_JUMPS + 1):
            stride = self._stride if jumps else self._stride * level / 2
            reached = self._walk_out(start, side, level, stride)
            if reached is None:
                return side * np.inf
            last = reached
            start = self._checked(last) if jumps < _MOST_JUMPS else last
            if start.root > min(last.root, level) - 2 * _SLACK:
                break
        if abs(last.root - level) > _SLACK or not last.slope:
            return last.at
        return last.at + (level - last.root) / last.slope

    def interval(self, alpha: float) -> Array:
        """An end that never closes is infinite, or is the user's own bound."""
        level = normal_quantile(alpha)
        ends = np.array([self._end(-1.0, level), self._end(1.0, level)]) * self._unit
        return np.sort(
            np.where(
                np.isinf(ends) & np.isfinite(self._user_bounds),
                np.multiply(self._user_bounds, np.sign(self._unit) if self._unit < 0 else 1),
                ends,
            )
        )

    @property
    def box(self) -> Array:
        coordinates = self._objective.coordinates
        return np.sort(
            np.array([coordinates.lower[self._index], coordinates.upper[self._index]]) * self._unit
        )

    def _walk(self, places: Array) -> list[_Section]:
        sections = [self._centre]
        for at in places:
            sections.append(self._section(float(at), sections[-1]))
        return sections[1:]

    def deviance(self, values: Array) -> Array:
        """Twice the fall in log-likelihood at each value; NaN outside the box."""
        coordinates, places = self._objective.coordinates, np.asarray(values, float) / self._unit
        inside = (places >= coordinates.lower[self._index] - 1e-9) & (
            places <= coordinates.upper[self._index] + 1e-9
        )
        result = np.full(len(places), np.nan)
        for side in (places >= self._centre.at, places < self._centre.at):
            rows = np.flatnonzero(side & inside)
            rows = rows[np.argsort(np.abs(places[rows] - self._centre.at))]
            result[rows] = [section.root**2 for section in self._walk(places[rows])]
        return result

    def span(self, alpha: float) -> Array:
        """Values a little beyond the interval, or a fair way out where that is open."""
        ends = self.interval(alpha)
        closed = np.isfinite(ends)
        reach = 4.0 * abs(self._unit)
        if closed.all():
            return np.clip(ends + np.array([-0.2, 0.2]) * np.ptp(ends), *self.box)
        middle = ends[closed][0] if closed.any() else self.estimate
        limits = np.where(np.isfinite(self.box), self.box, middle + np.array([-reach, reach]))
        return np.clip(np.where(closed, ends + np.array([-0.05, 0.05]) * reach, limits), *self.box)

    def signed_root(self) -> float:
        """Of the likelihood-ratio statistic for the parameter being 0."""
        if not self.box[0] <= 0 <= self.box[1]:
            return np.nan
        steps = int(np.clip(abs(self._centre.at) / self._stride / 1.5, 1, 5))
        last = self._walk(np.linspace(self._centre.at, 0, steps + 1)[1:])[-1]
        return float(np.sign(self.estimate) * (self._checked(last) if last.root < 5 else last).root)
