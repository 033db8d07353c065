"""Profile likelihood: curves, intervals and p-values that follow ridges as Wald's cannot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lbsurv import policy
from lbsurv.errors import InputError, unknown
from lbsurv.families.parameters import LOG_ZERO, Timed
from lbsurv.fitting.estimate import FAILED
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import NONROBUST
from lbsurv.inference.axes import faint_log_terms
from lbsurv.inference.contour import along_ridge
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.inference.walks import Walks
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.candidates import StoppingRule
from lbsurv.search.coordinates import Role
from lbsurv.search.global_search import jump_from
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Objective
from lbsurv.search.thinning import merge_ties

# A profile follows at most so many local maxima, which are called its tracks.
_MOST_TRACKS = 3
# Tracks whose log-likelihoods are this close have merged.
_SAME_TRACK = 1e-3
# The first step from the estimate, if there is no standard error to go by.
_DEFAULT_STRIDE = 0.25
# Beyond this root deviance a p-value is too small for another maximum to matter.
_DECISIVE_ROOT = 5
# An end is found to within this much of the root deviance, or else of a standard error.
_SLACK = 2e-3
_MOST_SECTIONS = 50
# Until a walk has passed its level, each step may be so many times as long as the last.
_GROWTH = 2.5
# So often, a jump to a higher maximum may send a walk further out.
_MOST_JUMPS = 2
# A shape presses on its box if the deviance falls this fast beyond it. The box is then made so much
# wider on the link scale, and an end was the box's if no more than this share of its rise is left.
_LEAST_PRESSURE = 0.5
_WIDER = 7.0
_RISE_LEFT = 0.05
# An interval is open if it has not closed this far out, in log units.
_FARTHEST = 300.0
# Up to this many rows times parameters, each end is checked against jumps to other maxima.
_MOST_CELLS_TO_JUMP = 6000


@dataclass(frozen=True)
class _Section:
    """One point of the profile: the maxima with the parameter held at `at`.

    `root` is the square root of the deviance, and `slope` is its derivative in `at`.
    """

    at: float
    root: float
    slope: float
    tracks: Points


def _as_coordinate(fit: Fit, name: str, key: str) -> tuple[Objective, int, float]:
    """Return an objective that has a reported parameter as one of its coordinates.

    Also return that coordinate's index, and the change in the parameter for each unit of it.
    """
    problem = fit.maximised
    family = problem.family
    source = fit.reported.source(name)
    is_timed = (
        fit.published and isinstance(family.parameter(name), Timed) and not family.has_added_scale
    )
    if is_timed:
        objective = replace(Objective.of(problem, fit.estimate.anchor), published=key)
    else:
        # A parameter with bounds, even open ones, is kept as a coordinate of its own.
        bounds = {**problem.bounds, source: problem.bounds.get(source, (np.nan, np.nan))}
        bounded = replace(problem, bounds=bounds)
        objective = Objective.of(bounded, fit.estimate.anchor, not problem.is_concave)
    if not problem.is_concave:
        objective = merge_ties(objective)

    index = objective.coordinates.slices[key].start
    unit = 1.0
    if key in objective.bases and not is_timed:
        basis = objective.bases[key]
        column = problem.names.index(source) - problem.slices[key].start
        index += basis.kept[column]
        unit = float(basis.transform[column, basis.kept[column]])
    elif fit.published:
        unit = family.shape_link(name, 1.0)
    return objective, index, unit


def _with_faint_term(fit: Fit, key: str) -> Array:
    """Return theta (1, k) with a vanished term just above 0, from where it can grow."""
    objective = fit.objective
    if not objective.straighten:
        objective = Objective.of(fit.maximised, fit.estimate.anchor)
    point = objective.from_theta(fit.theta[None])
    index = objective.coordinates.slices[key].start
    point[0, index] = faint_log_terms(objective.coordinates, point[0])[index]
    return objective.to_theta(point)


def _error_and_inflation(covariance: Covariance, name: str) -> tuple[float, float]:
    """Return a parameter's model-based error, and the ratio of its plain variance to that one's."""
    reported = covariance.fit.reported
    place = reported.names.index(name)
    model_based = Covariance(replace(covariance.fit, cov_type=NONROBUST), is_plain=True)
    model_error = model_based.linked_errors(reported)[place]
    return model_error, (covariance.plain.linked_errors(reported)[place] / model_error) ** 2


class Profile:
    """The profile likelihood of one reported parameter.

    Values go in and come out on its link scale.
    """

    def __init__(self, covariance: Covariance, name: str) -> None:
        fit = covariance.fit
        reported = fit.reported
        problem = fit.maximised
        estimate = fit.estimate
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

        self._user_bounds = problem.bounds.get(source, (np.nan, np.nan))
        objective, self._index, self._unit = _as_coordinate(fit, name, key)
        self._objective = objective

        modes = [estimate.modes[0], *estimate.rivals(policy.PROFILE_GAP)][:_MOST_TRACKS]
        starts = objective.from_theta(np.array([mode.theta for mode in modes]))
        self._maximum_value = float(objective.value(starts[:1])[0])
        self._log_jacobian = fit.log_jacobian
        if fit.pseudo:
            self._log_jacobian = self._maximum_value * objective.value_scale - fit.llf
        self._at_zero = starts[0, self._index] <= LOG_ZERO / 2
        if self._at_zero:
            starts[0] = objective.from_theta(_with_faint_term(fit, key))[0]
        self._modes = objective.maximise(starts, max_steps=0)
        self._held = np.arange(starts.shape[1]) == self._index
        self._centre = _Section(float(starts[0, self._index]), 0.0, 0.0, self._modes)

        # Under robust errors the deviance is scaled by their ratio to the model's.
        model_error, inflation = _error_and_inflation(covariance, name)
        if np.isfinite(inflation):
            self._stride = min(model_error / abs(self._unit) * np.sqrt(inflation), 1.0)
        else:
            self._stride = _DEFAULT_STRIDE
            inflation = objective.weight_per_event if fit.has_robust_errors else 1.0
        self._scale = 2 * objective.value_scale / inflation

        self._tries_jumps = (
            not (problem.without_frailty.has_one_maximum or objective.likelihood.is_by_quadrature)
            and len(objective.lifetimes) * len(problem.names) <= _MOST_CELLS_TO_JUMP
        )

    @property
    def estimate(self) -> float:
        return self._centre.at * self._unit

    def llf(self, deviance: Array | float) -> Any:
        """The log-likelihood of T, less any penalty, at a deviance."""
        value = self._maximum_value - deviance / self._scale
        return value * self._objective.value_scale - self._log_jacobian

    def _moved(self, tracks: Points, at: float) -> Array:
        """Return a start for each track, with the parameter moved to `at`."""
        drivers = np.full(len(tracks), self._index)
        change = at - tracks.x[:, self._index]
        starts = along_ridge(self._objective, tracks, drivers, self._held, change)
        starts[:, self._index] = at
        return starts

    def _summarise(self, at: float, maxima: Points) -> _Section:
        """Return the section made of the best distinct maxima, which are regular ones if any is."""
        usable = np.isfinite(maxima.value)
        regular = usable & ~is_degenerate(self._objective.coordinates, maxima)
        rows = np.flatnonzero(regular if regular.any() else usable)
        if not len(rows):
            return _Section(at, np.inf, 0.0, self._modes)
        rows = rows[np.argsort(-maxima.value[rows])]
        rows = rows[np.diff(maxima.value[rows], prepend=np.inf) < -_SAME_TRACK][:_MOST_TRACKS]
        best = rows[0]
        rows = rows[maxima.value[rows] >= maxima.value[best] - policy.PROFILE_GAP]
        root = float(np.sqrt(max(self._maximum_value - maxima.value[best], 0.0) * self._scale))
        # Next to the estimate, the slope would be 0 / 0.
        slope = 0.0
        if root > 0.01:
            slope = -maxima.gradient[best, self._index] * self._scale / (2 * root)
        return _Section(at, root, float(slope), maxima[rows])

    def _section(self, at: float, *neighbours: _Section) -> _Section:
        """Maximise over the other parameters, starting from the tracks of nearby sections."""
        starts = np.vstack([self._moved(neighbour.tracks, at) for neighbour in neighbours])
        stopping_rule = StoppingRule(self._objective.coordinates, len(starts))
        tolerance = self._objective.tolerance(1e-5)
        maxima = self._objective.maximise(starts, self._held, tolerance, 60, abandon=stopping_rule)
        return self._summarise(at, maxima)

    def _checked(self, section: _Section) -> _Section:
        """The section, raised if a jump finds a higher maximum with the parameter still held."""
        if not self._tries_jumps or section.root == np.inf:
            return section
        other_maxima = jump_from(self._objective, section.tracks[[0]], self._held)
        return self._summarise(section.at, section.tracks + other_maxima)

    def _farthest_mode(self, side: float, level: float) -> _Section:
        """Return the section to walk out from. A rival maximum whose root deviance is below the
        level extends the interval, even across a gap."""
        section = self._centre
        deviances = (self._maximum_value - self._modes.value) * self._scale
        for row in np.flatnonzero(deviances < level**2):
            at = float(self._modes.x[row, self._index])
            if side * (at - section.at) > 0:
                section = _Section(at, 0.0, 0.0, self._modes)
        return section

    def _walk_out(
        self, inner: _Section, side: float, level: float, stride: float
    ) -> _Section | None:
        """Return the section at which the root deviance reaches the level, or jumps past it.

        Return None if it is still below the level at the boundary.
        """
        coordinates = self._objective.coordinates
        origin = inner.at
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
            if is_inside:
                inner = latest
            else:
                outer = latest
            if walk.outside[0] - walk.inside[0] < _SLACK * self._stride:
                break
        return latest if outer else None

    def _is_held_by_box(self, section: _Section) -> bool:
        """Whether the deviance has risen only because another shape has met the search's limit.

        That is so if nearly all of the rise is gone once that limit is moved far out, while the
        maximum stays as high as it was. If the maximum rises too, then the estimate itself hangs on
        the box, as its status says, and the interval is that within the box.
        """
        objective = self._objective
        problem = objective.problem
        coordinates = objective.coordinates
        x = section.tracks.x[0]
        pressure = section.tracks.gradient[0] * self._scale
        wider = {}
        for i in coordinates.indices(Role.SHAPE):
            key = coordinates.axes[i].key
            name = problem.names_by_key[key][0]
            has_default_box = key not in objective.bases and name not in problem.bounds
            outwards = float(x[i] >= coordinates.upper[i]) - float(x[i] <= coordinates.lower[i])
            if i != self._index and has_default_box and outwards * pressure[i] > _LEAST_PRESSURE:
                wider[name] = (coordinates.lower[i] - _WIDER, coordinates.upper[i] + _WIDER)
        if not wider:
            return False
        widened = replace(objective, problem=replace(problem, bounds={**problem.bounds, **wider}))
        tolerance = objective.tolerance(1e-5)
        (at_end,) = widened.maximise(x[None], self._held, tolerance, 60).value
        (at_maximum,) = widened.maximise(self._modes.x[:1], None, tolerance, 60).value
        rise_left = (self._maximum_value - at_end) * self._scale
        maximum_gain = (at_maximum - self._maximum_value) * self._scale
        return bool(max(rise_left, maximum_gain) < _RISE_LEFT * section.root**2)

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
        if self._is_held_by_box(last):
            return side * np.inf
        if abs(last.root - level) > _SLACK or not last.slope:
            return last.at
        return last.at + (level - last.root) / last.slope

    def interval(self, alpha: float) -> Array:
        """Return the profile-likelihood limits, at which the deviance is z^2.

        A limit that is never reached is infinite, or is the user's own bound.
        """
        level = normal_quantile(alpha)
        ends = np.array([self._end(-1.0, level), self._end(1.0, level)]) * self._unit
        bounds = np.array(self._user_bounds)
        if self._unit < 0:
            bounds = -bounds
        return np.sort(np.where(np.isinf(ends) & np.isfinite(bounds), bounds, ends))

    @property
    def box(self) -> Array:
        """The least and the greatest value that the search allows the parameter."""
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
        coordinates = self._objective.coordinates
        places = np.asarray(values, float) / self._unit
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
        open_ends = np.where(np.isfinite(self.box), self.box, middle + np.array([-reach, reach]))
        return np.clip(
            np.where(closed, ends + np.array([-0.05, 0.05]) * reach, open_ends), *self.box
        )

    def signed_root(self) -> float:
        """Return the signed root of the likelihood-ratio statistic for the parameter being 0.

        That is sign(estimate) * sqrt(deviance at 0), which is about standard normal.
        """
        if not self.box[0] <= 0 <= self.box[1]:
            return np.nan
        steps = int(np.clip(abs(self._centre.at) / self._stride / 1.5, 1, 5))
        last = self._walk(np.linspace(self._centre.at, 0, steps + 1)[1:])[-1]
        if last.root < _DECISIVE_ROOT:
            last = self._checked(last)
        return float(np.sign(self.estimate) * last.root)
