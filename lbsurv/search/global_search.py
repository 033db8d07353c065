"""One family's global search: many starts climb together, then jump from the best and climb on."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.candidates import SAME_MAXIMUM, Peaks, Referee
from lbsurv.search.false_maxima import way_on
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Surface
from lbsurv.search.start_generator import Launcher, matched
from lbsurv.search.starts import jumps
from lbsurv.search.subsamples import Samples, thinned_at

_REFINED_ROWS, _MOST_ROWS_TO_JUMP = 4000, 2000
_CLIMB_STEPS, _FINISH_STEPS = 80, 300
_ROUGH, _FINE = 1e-4, 1e-7
# Smooth is at most a twentieth of the limit of sharpness.
_SMOOTH_MARGIN = 3.0
# The most that a spike on a few events gains, and the thinned sample's error for each row.
_FEW_EVENTS_GAIN, _THINNING_ERROR = 30.0, 2e-3
# The share of the starts that need not be waited for before jumping.
_STRAGGLERS = 0.25
_ORIGINS, _ROUNDS, _FINALISTS, _RIDGE_ENDS = 4, 4, 12, 2


class Search:
    """`effort` multiplies the number of starts, and makes the search slower to give up on one."""

    def __init__(self, samples: Samples, seed: int, effort: float) -> None:
        # A copy, so that the arrays it caches for all rows go when the search does.
        self.surface = surface = replace(samples.whole)
        self._explored, self._pilot = samples.thinned or surface, samples.pilot
        self._launcher, self._effort = Launcher(samples, seed, effort), effort
        self._slopes, self._n_rows = surface.slope_indices, len(surface.lifetimes)
        self._others = np.setdiff1d(np.arange(len(surface.chart.axes)), self._slopes)

    def _scaled(self, count: int) -> int:
        return max(1, round(count * self._effort**0.5))

    def _climb(
        self,
        surface: Surface,
        x: Array,
        known: Peaks | None = None,
        finish: bool = False,
        patient: bool = False,
        stragglers: int = 0,
    ) -> Peaks:
        """On a surface whose slopes are an offset, the points keep the slopes they have."""
        columns = self._others if len(surface.chart.axes) < x.shape[1] else np.arange(x.shape[1])
        leniency = max(self._effort, 1.0) ** 0.25
        referee = Referee(
            surface.chart,
            len(x),
            None if known is None else replace(known, x=known.x[:, columns]),
            np.inf if patient else leniency,
            stragglers,
        )
        found = surface.climb(
            x[:, columns],
            None,
            _FINE if finish else _ROUGH,
            _FINISH_STEPS if finish else round(_CLIMB_STEPS * leniency),
            abandon=referee,
        )
        # A climb that followed another is no result of its own.
        found.value[referee.followers | referee.postponed] = -np.inf
        whole = x.copy()
        whole[:, columns] = found.x
        # A wall can be sharpened without end, so where such a climb was cut off is immaterial.
        wall = is_degenerate(surface.chart, found) & np.isfinite(found.value)
        ended = found.converged | (wall & finish)
        wall |= ~found.converged & surface.chart.at_sharp_edge(found.x).any(1)
        return Peaks(
            whole, found.value, found.gradient, found.hessian, ended, wall, referee.postponed
        )

    def _smooth(self, peaks: Peaks) -> Array:
        """Regular maxima with no steep power or growth."""
        chart = self.surface.chart
        sharpness = (peaks.x * [axis.sharp_side for axis in chart.axes]).max(1)
        return peaks.regular & (sharpness < chart.anchor.log_limit - _SMOOTH_MARGIN)

    def _origins(self, peaks: Peaks, first_round: bool) -> Array:
        """The points worth jumping from: the best maxima, the best smooth one, and a wall."""
        rows = [peaks.distinct(peaks.regular, self._scaled(_ORIGINS if first_round else 1))]
        if first_round:
            rows.append(peaks.distinct(self._smooth(peaks), 1))
            rows.append(peaks.distinct(~peaks.regular, self._scaled(1)))
        return np.array(list(dict.fromkeys(np.concatenate(rows))), int)

    def _jump_rounds(self, surface: Surface, peaks: Peaks) -> Peaks:
        visited = np.zeros(0)
        for turn in range(_ROUNDS):
            rows = self._origins(peaks, turn == 0)
            rows = rows[(np.abs(peaks.value[rows, None] - visited) >= SAME_MAXIMUM).all(1)]
            x = peaks.x[peaks.postponed]
            if len(rows):
                x = np.r_[x, self._launcher.leaps(peaks.x[rows], surface is self.surface)]
            if not len(x):
                break
            visited, before = np.r_[visited, peaks.value[rows]], peaks.best_regular()
            peaks = peaks[~peaks.postponed]
            peaks = peaks + self._climb(surface, x, peaks)
            if peaks.best_regular() < before + SAME_MAXIMUM:
                break
        return peaks

    def _finalists(self, peaks: Peaks, most: int, within: float = np.inf) -> Peaks:
        """The best of each class, down to `within` below the best regular maximum."""
        best = peaks.best_regular()
        rows = [
            peaks.distinct(peaks.regular, most),
            peaks.distinct(peaks.wall, 1),
            peaks.distinct(~peaks.converged & ~peaks.wall & (peaks.value > best + SAME_MAXIMUM), 2),
        ]
        # Of the points that seem level on a flat ridge, only that at its end may be a maximum.
        for term in self.surface.chart.vanishable:
            rows.append(peaks.distinct(peaks.regular & (peaks.x[:, term] <= LOG_ZERO), _RIDGE_ENDS))
        close = [row for row in np.concatenate(rows) if peaks.value[row] >= best - within]
        # A fragile fit is reported beside the best smooth one, even if that is well below it.
        smooth = peaks.distinct(
            self._smooth(peaks) & (peaks.value >= best - within - _FEW_EVENTS_GAIN), 1
        )
        return peaks[list(dict.fromkeys([*close, *smooth])) or [peaks.leader()]]

    def _refined(self, x: Array) -> Array:
        """On many rows: the points that still lead on a larger sample, with better slopes."""
        surface, coefficients = self.surface, self._pilot.coefficients.copy()
        refined = self._climb(thinned_at(surface, _REFINED_ROWS, coefficients), x)
        leader = surface.climb(refined.x[[refined.leader()]], None, 1.0, 2)
        refined.x[:, self._slopes] = coefficients[self._slopes] = leader.x[0, self._slopes]
        refined = self._climb(thinned_at(surface, _REFINED_ROWS, coefficients), refined.x)
        return self._finalists(refined, self._scaled(2), 6 + self._n_rows * 2e-6).x

    def _without_false_maxima(self, peaks: Peaks) -> Peaks:
        for row in np.flatnonzero(peaks.regular).tolist():
            # On many rows, only a point that could be the fit is worth the passes over them.
            if self._n_rows > _MOST_ROWS_TO_JUMP and peaks.value[row] < peaks.best_regular():
                continue
            for _ in range(2):
                onward = way_on(self.surface, peaks[[row]]) if peaks.regular[row] else None
                if onward is None:
                    break
                peaks[np.array([row])] = self._climb(self.surface, onward[None], peaks, finish=True)
        return peaks

    def explore(self, known: Array) -> Peaks:
        """Rough maxima, from a space-filling design, the pilot and the `known` points."""
        x = np.r_[self._launcher.spread(), known]
        peaks = self._climb(self._explored, x, stragglers=int(_STRAGGLERS * len(x)))
        return self._jump_rounds(self._explored, peaks)

    def finish(self, peaks: Peaks) -> Peaks:
        """The best of the rough maxima, to full precision on all rows."""
        surface, most = self.surface, self._scaled(_FINALISTS)
        if self._explored is not surface:
            x = self._finalists(peaks, most, 10 + self._n_rows * _THINNING_ERROR).x
            if self._n_rows > 4 * _REFINED_ROWS:
                return self.climb_from(self._refined(x))
            peaks = self._climb(surface, x)
            if self._n_rows <= _MOST_ROWS_TO_JUMP:
                peaks = self._jump_rounds(surface, peaks)
        return self.climb_from(self._finalists(peaks, most).x)

    def climb_from(self, x: Array) -> Peaks:
        peaks = self._climb(self.surface, x, finish=True)
        leader = peaks.best_regular()
        peaks = self._without_false_maxima(peaks)
        outrun = np.flatnonzero(~peaks.converged & np.isfinite(peaks.value))
        if len(outrun) and peaks.best_regular() < leader:
            resumed = self._climb(self.surface, peaks.x[outrun], finish=True, patient=True)
            peaks[outrun] = self._without_false_maxima(resumed)
        return peaks

    def from_users_start(self, peaks: Peaks, start: Mapping[str, float]) -> Peaks:
        """What the start leaves unsaid is taken from the best point so far."""
        surface, names = self.surface, self.surface.problem.names
        theta = surface.to_theta(peaks.x[[peaks.leader()]])
        theta[0, [names.index(name) for name in start]] = list(start.values())
        return self.climb_from(surface.from_theta(theta))

    def second_chance(self, found: Peaks) -> Peaks:
        """For when no regular maximum counts: it may have lost out to a false one."""
        peaks = self._climb(self._explored, self._launcher.gentle_spread(), patient=True)
        return found + self.finish(peaks) if peaks.regular.any() else found

    def out_of_reach(self, peaks: Peaks) -> float:
        """The rough height below which nothing can pass these maxima once it is finished."""
        best = peaks.distinct(peaks.regular, 1)
        if self._n_rows <= _MOST_ROWS_TO_JUMP or self._explored is self.surface or not len(best):
            return -np.inf
        height = self._explored.value(peaks.x[best][:, self._others])[0]
        return float(height - _FEW_EVENTS_GAIN - self._n_rows * _THINNING_ERROR)


def jump_from(surface: Surface, point: Points, held: Array) -> Points:
    """One round of jumps from a maximum, with some coordinates held throughout."""
    starts = jumps(surface.chart, point.x[0], held)
    if not len(starts.x):
        return point
    known = Peaks(**vars(point), wall=np.zeros(1, bool), postponed=np.zeros(1, bool))
    referee = Referee(surface.chart, len(starts.x), known)
    found = surface.climb(matched(surface, starts), held, _ROUGH, _CLIMB_STEPS, abandon=referee)
    return found[found.converged]
