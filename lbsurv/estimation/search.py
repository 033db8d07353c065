"""The global search: many starts climb together, then jump from the best maxima and climb again."""

from collections.abc import Mapping

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.estimation.chart import Role
from lbsurv.estimation.limits import is_degenerate
from lbsurv.estimation.peaks import SAME_MAXIMUM, Peaks, Referee
from lbsurv.estimation.pilot import Pilot
from lbsurv.estimation.rebirth import way_up
from lbsurv.estimation.starts import Models, Starts, design, jumps, shaken
from lbsurv.estimation.surface import Surface
from lbsurv.estimation.thinning import merge_ties, thin
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points

# Starts are matched to the data on a sketch, explored on a thinned sample, and finished on all
# rows.
_SKETCH_ROWS, _EXPLORED_ROWS, _REFINED_ROWS = 24, 160, 4000
_MOST_ROWS_TO_JUMP = 2000
_MOST_SLOPES_TO_EXPLORE = 12
_MATCH_STEPS, _CLIMB_STEPS, _FINISH_STEPS = 7, 80, 300
_ROUGH, _FINE = 1e-4, 1e-7
# Smooth is at most a twentieth of the limit of sharpness. A spike on a few events gains at most
# this.
_SMOOTH_MARGIN, _FEW_EVENTS_GAIN = 3.0, 30.0
# Starts for two parameters besides the slopes, and their growth with each further one.
_FEWEST_STARTS, _STARTS_GROWTH, _SUB_MODEL_SHARE = 12, 1.9, 0.5
_ORIGINS, _SUB_MODEL_ORIGINS, _ROUNDS, _FINALISTS, _SHAKES = 4, 2, 4, 12, 6


class Search:
    """`effort` multiplies the number of starts, and makes the search slower to give up on one."""

    def __init__(self, surface: Surface, pilot: Pilot, seed: int, effort: float) -> None:
        self.surface, self.models = merge_ties(surface), Models.of(surface.chart)
        self._seed, self._effort = seed, effort
        self._generator = np.random.default_rng(seed)
        chart = surface.chart
        linear = np.zeros((1, len(chart.axes)))
        linear[0, chart.slices[LOCATION]] = pilot.coefficients
        is_slope = [axis.role is Role.SLOPE for axis in chart.axes]
        self._centre = np.clip(
            np.where(is_slope, linear[0], chart.from_linear(linear)[0]), chart.lower, chart.upper
        )
        self._slopes, self._slope_root = surface.slope_indices, pilot.slope_root
        self._others = np.setdiff1d(np.arange(len(chart.axes)), self._slopes)
        self._sketch = self._thinned(_SKETCH_ROWS)

    def _scaled(self, count: int) -> int:
        return max(1, round(count * self._effort**0.5))

    def _thinned(self, n_rows: int) -> Surface:
        return thin(self.surface, n_rows, self._centre).with_slopes(self._centre[self._slopes])

    def _climb(
        self,
        surface: Surface,
        x: Array,
        model: Array,
        known: Peaks | None = None,
        finish: bool = False,
        patient: bool = False,
    ) -> Peaks:
        """On a surface whose slopes are an offset, the points keep the slopes they have."""
        columns = self._others if len(surface.chart.axes) < x.shape[1] else np.arange(x.shape[1])
        leniency = max(self._effort, 1.0) ** 0.25
        referee = Referee(
            surface.chart, model, known, columns, np.inf if finish or patient else leniency
        )
        found = surface.climb(
            x[:, columns],
            self.models.held[model][:, columns],
            _FINE if finish else _ROUGH,
            _FINISH_STEPS if finish else round(_CLIMB_STEPS * leniency),
            abandon=referee,
        )
        # A climb that followed another is no result of its own.
        found.value[referee.followers] = -np.inf
        whole = x.copy()
        whole[:, columns] = found.x
        # A wall can be sharpened without end, so where such a climb was cut off is immaterial.
        wall = is_degenerate(surface.chart, found) & np.isfinite(found.value)
        ended = found.converged | (wall & finish)
        wall |= ~found.converged & surface.chart.at_sharp_edge(found.x).any(1)
        return Peaks(whole, found.value, found.gradient, found.hessian, ended, model, wall)

    def _matched(self, starts: Starts) -> Array:
        """The starts, with their location and scale brought to the data."""
        x, others = starts.x.copy(), self._others
        x[:, others] = self._sketch.climb(
            x[:, others], starts.steady[:, others], 0.05, _MATCH_STEPS
        ).x
        return x

    def _starts_per_model(self) -> Array:
        searched = [
            i
            for i, a in enumerate(self.surface.chart.axes)
            if a.lower < a.upper and (a.role is not Role.SLOPE)
        ]
        sizes = (~self.models.held[:, searched]).sum(1)
        counts = _FEWEST_STARTS * _STARTS_GROWTH ** (np.minimum(sizes, 8) - 2.0) * self._effort
        counts[1:] *= _SUB_MODEL_SHARE * min(1, 4 / len(counts)) ** 0.5
        return np.ceil(counts).astype(int)

    def _smooth(self, peaks: Peaks) -> Array:
        """Regular maxima of the full model with no steep power or growth."""
        chart = self.surface.chart
        sharpness = (peaks.x * [axis.sharp_side for axis in chart.axes]).max(1)
        return (
            (peaks.model == 0)
            & peaks.regular
            & (sharpness < chart.anchor.log_limit - _SMOOTH_MARGIN)
        )

    def _origins(self, peaks: Peaks, first_round: bool) -> Array:
        """The points worth jumping from: the best maxima, the best smooth one, and a wall."""
        full = peaks.model == 0
        rows = [peaks.distinct(full & peaks.regular, self._scaled(_ORIGINS if first_round else 1))]
        if first_round:
            rows.append(peaks.distinct(self._smooth(peaks), 1))
            rows.append(peaks.distinct(full & ~peaks.regular, self._scaled(1)))
        return np.unique(np.concatenate(rows))

    def _jump_rounds(self, surface: Surface, peaks: Peaks) -> Peaks:
        chart, held = self.surface.chart, self.models.held
        shakes = (
            len(self._slopes) > 0
            and surface is self.surface
            and len(chart.indices(Role.LEVEL, Role.SHAPE, Role.GROWTH)) > 1
        )
        visited: list[tuple[int, float]] = []

        def unvisited(rows: Array) -> list[int]:
            fresh = [
                row
                for row in rows
                if not any(
                    m == peaks.model[row] and abs(v - peaks.value[row]) < SAME_MAXIMUM
                    for m, v in visited
                )
            ]
            visited.extend((peaks.model[row], peaks.value[row]) for row in fresh)
            return fresh

        for turn in range(_ROUNDS):
            rivals = [
                peaks.distinct((peaks.model == m) & peaks.regular, 2) for m in range(1, len(held))
            ]
            released = [row for rows in rivals for row in unvisited(rows)]
            origins = unvisited(self._origins(peaks, turn == 0))
            # The leading sub-models are searched further too, since the fit may not lie below them.
            leaders = [rows[0] for rows in rivals if len(rows) and rows[0] in released]
            origins += sorted(leaders, key=lambda row: -peaks.value[row])[
                : self._scaled(_SUB_MODEL_ORIGINS)
            ]
            x, model = peaks.x[released], np.zeros(len(released), int)
            if origins:
                leaps = Starts.joined(
                    [
                        jumps(chart, peaks.x[r], held[peaks.model[r]], peaks.model[r])
                        for r in origins
                    ]
                )
                x, model = np.r_[x, self._matched(leaps)], np.r_[model, leaps.model]
            if origins and shakes:
                moved = shaken(
                    chart,
                    peaks.x[origins],
                    self._slopes,
                    self._slope_root,
                    self._scaled(_SHAKES),
                    self._generator,
                )
                x, model = (
                    np.r_[x, moved],
                    np.r_[model, np.repeat(peaks.model[origins], len(moved) // len(origins))],
                )
            if not len(x):
                break
            before = peaks.best_regular()
            peaks = peaks + self._climb(surface, x, model, peaks)
            if peaks.value[peaks.regular].max(initial=-np.inf) < before + SAME_MAXIMUM:
                break
        return peaks

    def _finalists(self, peaks: Peaks, most: int, within: float = np.inf) -> Peaks:
        """The best of each class, down to `within` below the best regular maximum."""
        full, best = peaks.model == 0, peaks.best_regular()
        rows = [
            peaks.distinct(full & peaks.regular, most),
            peaks.distinct(full & peaks.wall, 1),
            peaks.distinct(
                full & ~peaks.converged & ~peaks.wall & (peaks.value > best + SAME_MAXIMUM), 2
            ),
            *(
                peaks.distinct((peaks.model == m) & peaks.regular, 1)
                for m in range(1, len(self.models.names))
            ),
        ]
        close = [row for row in np.concatenate(rows) if peaks.value[row] >= best - within]
        # A fragile fit is reported beside the best smooth one, even if that is well below it.
        smooth = peaks.distinct(
            self._smooth(peaks) & (peaks.value >= best - within - _FEW_EVENTS_GAIN), 1
        )
        return peaks[list(dict.fromkeys([*close, *smooth]))]

    def _on_all_rows(self, peaks: Peaks) -> Peaks:
        """Carry the best points from the thinned sample over. Its error grows with the rows."""
        n_rows = len(self.surface.lifetimes)
        chosen = self._finalists(peaks, self._scaled(_FINALISTS), 10 + n_rows * 2e-3)
        if n_rows > 4 * _REFINED_ROWS:
            refined = self._climb(self._thinned(_REFINED_ROWS), chosen.x, chosen.model)
            leader = self._finalists(refined, 1)[[0]]
            self._centre[self._slopes] = self.surface.climb(leader.x, None, 1.0, 2).x[
                0, self._slopes
            ]
            refined.x[:, self._slopes] = self._centre[self._slopes]
            refined = self._climb(self._thinned(_REFINED_ROWS), refined.x, refined.model)
            chosen = self._finalists(refined, self._scaled(2), 6 + n_rows * 2e-6)
            return self._climb(self.surface, chosen.x, chosen.model, finish=True)
        peaks = self._climb(self.surface, chosen.x, chosen.model)
        return self._jump_rounds(self.surface, peaks) if n_rows <= _MOST_ROWS_TO_JUMP else peaks

    def _without_false_maxima(self, peaks: Peaks) -> Peaks:
        for row in np.flatnonzero(peaks.regular).tolist():
            # On many rows, only a point that could be the fit is worth the passes over them.
            if (
                len(self.surface.lifetimes) > _MOST_ROWS_TO_JUMP
                and peaks.value[row] < peaks.best_regular()
            ):
                continue
            for _ in range(2):
                held = self.models.held[peaks.model[row]]
                higher = way_up(self.surface, peaks[[row]], held) if peaks.regular[row] else None
                if higher is None:
                    break
                peaks[np.array([row])] = self._climb(
                    self.surface, higher[None], peaks.model[[row]], finish=True
                )
        return peaks

    def _from_users_start(self, peaks: Peaks, start: Mapping[str, float]) -> Peaks:
        """What the start leaves unsaid is taken from the best point so far."""
        surface, names = self.surface, self.surface.problem.names
        theta = surface.to_theta(peaks.x[[int(np.argmax(peaks.value + 1e9 * peaks.regular))]])
        theta[0, [names.index(name) for name in start]] = list(start.values())
        return self._climb(surface, surface.from_theta(theta), np.zeros(1, int), finish=True)

    def _finished(self, peaks: Peaks) -> Peaks:
        surface = self.surface
        if len(surface.lifetimes) <= 4 * _REFINED_ROWS:
            chosen = self._finalists(peaks, self._scaled(_FINALISTS))
            peaks = self._climb(surface, chosen.x, chosen.model, finish=True)
        peaks = self._without_false_maxima(peaks)
        # A sub-model may have come out on top only now; the full model must be tried from there.
        above = peaks.distinct(
            (peaks.model > 0) & peaks.regular & (peaks.value > peaks.best_regular()), 2
        )
        if not len(above):
            return peaks
        released = self._climb(surface, peaks.x[above], np.zeros(len(above), int), finish=True)
        return peaks + self._without_false_maxima(released)

    def _with_second_chance(self, found: Peaks, explored: Surface) -> Peaks:
        """Gentler starts, for when no regular maximum counts: it may have lost out to a false one.

        Each term of the hazard is absent from a share of them, which keeps them from its wall.
        """
        chart, counts = self.surface.chart, 2 * self._starts_per_model()[:1]
        starts = design(chart, self._centre, self.models, counts, self._seed + 1, steepness=0.4)
        terms = [i for i in chart.indices(Role.LEVEL) if chart.axes[i].reaches_zero]
        for turn, term in enumerate(terms):
            starts.x[turn :: len(terms) + 1, term] = LOG_ZERO
        peaks = self._climb(explored, self._matched(starts), starts.model, patient=True)
        if not peaks.regular.any():
            return found
        return found + self._finished(
            peaks if explored is self.surface else self._on_all_rows(peaks)
        )

    def run(self, start: Mapping[str, float]) -> Peaks:
        surface, most_rows = self.surface, self._scaled(_EXPLORED_ROWS)
        small = (
            len(surface.lifetimes) <= 1.5 * most_rows
            and len(self._slopes) <= _MOST_SLOPES_TO_EXPLORE
        )
        explored = (
            surface
            if small or not (len(self._slopes) or len(surface.lifetimes) > most_rows)
            else self._thinned(most_rows)
        )
        starts = design(
            surface.chart, self._centre, self.models, self._starts_per_model(), self._seed
        )
        peaks = self._climb(explored, self._matched(starts), starts.model)
        if not np.isfinite(peaks.value).any():
            return peaks
        peaks = self._jump_rounds(explored, peaks)
        peaks = self._finished(peaks if explored is surface else self._on_all_rows(peaks))
        if start:
            peaks = peaks + self._without_false_maxima(self._from_users_start(peaks, start))
        if peaks.best_regular() < peaks.value[peaks.regular].max(initial=-1e300) - SAME_MAXIMUM:
            return self._with_second_chance(peaks, explored)
        return peaks


def jump_from(surface: Surface, point: Points, held: Array) -> Points:
    """One round of jumps from a maximum, with some coordinates held throughout."""
    starts = jumps(surface.chart, point.x[0], held)
    if not len(starts.x):
        return point
    matched = surface.climb(starts.x, starts.steady, 0.05, _MATCH_STEPS).x
    model = np.zeros(len(matched), int)
    known = Peaks(
        point.x,
        point.value,
        point.gradient,
        point.hessian,
        point.converged,
        model[:1],
        np.zeros(1, bool),
    )
    found = surface.climb(
        matched,
        held,
        _ROUGH,
        _CLIMB_STEPS,
        abandon=Referee(surface.chart, model, known, np.arange(len(held)), 1.0),
    )
    return found[found.converged]
