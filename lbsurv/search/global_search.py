"""One family's global search: many starts climb together, then jump from the best and climb on."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.candidates import SAME_MAXIMUM, Candidates, StoppingRule
from lbsurv.search.coordinates import Role
from lbsurv.search.false_maxima import escape_false_maximum
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Objective
from lbsurv.search.start_generator import StartGenerator, matched
from lbsurv.search.starts import jumps
from lbsurv.search.subsamples import Subsamples, thinned_at

_REFINED_ROWS, MOST_ROWS_TO_JUMP = 4000, 2000
_RUN_STEPS, _FINISH_STEPS = 80, 300
_ROUGH, _FINE = 1e-4, 1e-7
# Smooth is at most a twentieth of the limit of sharpness.
_SMOOTH_MARGIN, _CLEAR_LEAD = 3.0, 10.0
# The most that a spike on a few events gains, and the thinned sample's error for each row.
_FEW_EVENTS_GAIN, _THINNING_ERROR = 30.0, 2e-3
# The share of the starts that need not be waited for before jumping.
_STRAGGLERS = 0.25
_ORIGINS, _ROUNDS, _FINALISTS, _RIDGE_ENDS = 4, 4, 12, 2


class Search:
    """`effort` multiplies the number of starts, and makes the search slower to give up on one.

    A `short` search has few starts and makes no jumps.
    """

    def __init__(self, samples: Subsamples, seed: int, effort: float, short: bool = False) -> None:
        # A copy, so that the arrays it caches for all rows go when the search does.
        self.objective = objective = replace(samples.whole)
        self._explored, self._initial = samples.thinned or objective, samples.initial
        self._starts, self._effort = StartGenerator(samples, seed, effort, short), effort
        self._short = short
        self._slopes, self._n_rows = objective.slope_indices, len(objective.lifetimes)
        self._others = np.setdiff1d(np.arange(len(objective.coordinates.axes)), self._slopes)

    def _scaled(self, count: int) -> int:
        return max(1, round(count * self._effort**0.5))

    def _maximise(
        self,
        objective: Objective,
        x: Array,
        known: Candidates | None = None,
        finish: bool = False,
        patient: bool = False,
        stragglers: int = 0,
    ) -> Candidates:
        """On an objective whose slopes are an offset, the points keep the slopes they have."""
        columns = (
            self._others if len(objective.coordinates.axes) < x.shape[1] else np.arange(x.shape[1])
        )
        # A subsample is too noisy to improve on the initial fit's slopes.
        held = objective.coordinates.wrapper_slopes
        leniency = max(self._effort, 1.0) ** 0.25
        stopping_rule = StoppingRule(
            objective.coordinates,
            len(x),
            None if known is None else replace(known, x=known.x[:, columns]),
            np.inf if patient else leniency,
            stragglers,
        )
        found = objective.maximise(
            x[:, columns],
            None if objective is self.objective or not held.any() else held,
            _FINE if finish else _ROUGH,
            _FINISH_STEPS if finish else round(_RUN_STEPS * leniency),
            abandon=stopping_rule,
        )
        # A climb that followed another is no result of its own.
        found.value[stopping_rule.followers | stopping_rule.postponed] = -np.inf
        whole = x.copy()
        whole[:, columns] = found.x
        # A wall can be sharpened without end, so where such a climb was cut off is immaterial.
        wall = is_degenerate(objective.coordinates, found) & np.isfinite(found.value)
        ended = found.converged | (wall & finish)
        wall |= ~found.converged & objective.coordinates.at_sharp_edge(found.x).any(1)
        return Candidates(
            whole, found.value, found.gradient, found.hessian, ended, wall, stopping_rule.postponed
        )

    def _smooth(self, candidates: Candidates) -> Array:
        """Regular maxima with no steep power or growth."""
        coordinates = self.objective.coordinates
        sharpness = (candidates.x * [axis.sharp_side for axis in coordinates.axes]).max(1)
        return candidates.regular & (sharpness < coordinates.anchor.log_max_shape - _SMOOTH_MARGIN)

    def _is_clear(self, candidates: Candidates) -> bool:
        """Whether the subsample's jumps will do: the hazard is no sum, whose terms could sit on a
        few extreme rows, and its best point is smooth, inside the box and far above walls."""
        coordinates, best = self.objective.coordinates, candidates.leader()
        is_sum = coordinates.vanishable or len(coordinates.indices(Role.LEVEL)) > 1
        x, rough = candidates.x[best], candidates.value[~self._smooth(candidates)]
        inside = ((x > coordinates.lower) & (x < coordinates.upper)).all()
        is_ahead = candidates.value[best] > rough.max(initial=-np.inf) + _CLEAR_LEAD
        return bool(self._effort <= 1 and not is_sum and inside and is_ahead)

    def _origins(self, candidates: Candidates, first_round: bool) -> Array:
        """The points worth jumping from: the best maxima, the best smooth one, and a wall."""
        rows = [
            candidates.distinct(candidates.regular, self._scaled(_ORIGINS if first_round else 1))
        ]
        if first_round:
            rows.append(candidates.distinct(self._smooth(candidates), 1))
            rows.append(candidates.distinct(~candidates.regular, self._scaled(1)))
        return np.array(list(dict.fromkeys(np.concatenate(rows))), int)

    def _jump_rounds(self, objective: Objective, candidates: Candidates) -> Candidates:
        visited = np.zeros(0)
        for turn in range(0 if self._short else _ROUNDS):
            rows = self._origins(candidates, turn == 0)
            rows = rows[(np.abs(candidates.value[rows, None] - visited) >= SAME_MAXIMUM).all(1)]
            x = candidates.x[candidates.postponed]
            if len(rows):
                x = np.r_[
                    x, self._starts.jumps_from(candidates.x[rows], objective is self.objective)
                ]
            if not len(x):
                break
            visited, before = np.r_[visited, candidates.value[rows]], candidates.best_regular()
            candidates = candidates[~candidates.postponed]
            candidates = candidates + self._maximise(objective, x, candidates)
            if candidates.best_regular() < before + SAME_MAXIMUM:
                break
        return candidates

    def _finalists(self, candidates: Candidates, most: int, within: float = np.inf) -> Candidates:
        """The best of each class, down to `within` below the best regular maximum."""
        best = candidates.best_regular()
        rows = [
            candidates.distinct(candidates.regular, most),
            candidates.distinct(candidates.wall, 1),
            candidates.distinct(
                ~candidates.converged & ~candidates.wall & (candidates.value > best + SAME_MAXIMUM),
                2,
            ),
        ]
        # Of the points that seem level on a flat ridge, only that at its end may be a maximum.
        for term in self.objective.coordinates.vanishable:
            rows.append(
                candidates.distinct(
                    candidates.regular & (candidates.x[:, term] <= LOG_ZERO), _RIDGE_ENDS
                )
            )
        close = [row for row in np.concatenate(rows) if candidates.value[row] >= best - within]
        # A fragile fit is reported beside the best smooth one, even if that is well below it.
        smooth = candidates.distinct(
            self._smooth(candidates) & (candidates.value >= best - within - _FEW_EVENTS_GAIN), 1
        )
        return candidates[list(dict.fromkeys([*close, *smooth])) or [candidates.leader()]]

    def _refined(self, x: Array) -> Array:
        """On many rows: the points that still lead on a larger sample, with better slopes."""
        objective, coefficients = self.objective, self._initial.coefficients.copy()
        refined = self._maximise(thinned_at(objective, _REFINED_ROWS, coefficients), x)
        leader = objective.maximise(refined.x[[refined.leader()]], None, 1.0, 2)
        refined.x[:, self._slopes] = coefficients[self._slopes] = leader.x[0, self._slopes]
        others = objective.coordinates.wrapper_slopes
        refined.x[:, others] = leader.x[0, others]
        refined = self._maximise(thinned_at(objective, _REFINED_ROWS, coefficients), refined.x)
        return self._finalists(refined, self._scaled(2), 6 + self._n_rows * 2e-6).x

    def _without_false_maxima(self, candidates: Candidates) -> Candidates:
        for row in np.flatnonzero(candidates.regular).tolist():
            # On many rows, only a point that could be the fit is worth the passes over them.
            if (
                self._n_rows > MOST_ROWS_TO_JUMP
                and candidates.value[row] < candidates.best_regular()
            ):
                continue
            for _ in range(2):
                onward = (
                    escape_false_maximum(self.objective, candidates[[row]])
                    if candidates.regular[row]
                    else None
                )
                if onward is None:
                    break
                candidates[np.array([row])] = self._maximise(
                    self.objective, onward[None], candidates, finish=True
                )
        return candidates

    def explore(self, known: Array) -> Candidates:
        """Rough maxima, from a space-filling design, the initial fit and the `known` points."""
        x = np.r_[self._starts.spread(), known]
        stragglers = 0 if self._short else int(_STRAGGLERS * len(x))
        candidates = self._maximise(self._explored, x, stragglers=stragglers)
        return self._jump_rounds(self._explored, candidates)

    def finish(self, candidates: Candidates) -> Candidates:
        """The best of the rough maxima, to full precision on all rows."""
        objective, most = self.objective, self._scaled(_FINALISTS)
        if self._explored is not objective:
            x = self._finalists(candidates, most, 10 + self._n_rows * _THINNING_ERROR).x
            if self._n_rows > 4 * _REFINED_ROWS:
                return self.maximise_from(self._refined(x))
            if self._short:
                return self.maximise_from(x)
            candidates = self._maximise(objective, x)
            if self._n_rows <= MOST_ROWS_TO_JUMP and not self._is_clear(candidates):
                candidates = self._jump_rounds(objective, candidates)
        return self.maximise_from(self._finalists(candidates, most).x)

    def maximise_from(self, x: Array) -> Candidates:
        candidates = self._maximise(self.objective, x, finish=True)
        leader = candidates.best_regular()
        candidates = self._without_false_maxima(candidates)
        outrun = np.flatnonzero(~candidates.converged & np.isfinite(candidates.value))
        if len(outrun) and candidates.best_regular() < leader:
            resumed = self._maximise(
                self.objective, candidates.x[outrun], finish=True, patient=True
            )
            candidates[outrun] = self._without_false_maxima(resumed)
        return candidates

    def from_users_start(self, candidates: Candidates, start: Mapping[str, float]) -> Candidates:
        """What the start leaves unsaid is taken from the best point so far."""
        objective, names = self.objective, self.objective.problem.names
        theta = objective.to_theta(candidates.x[[candidates.leader()]])
        theta[0, [names.index(name) for name in start]] = list(start.values())
        return self.maximise_from(objective.from_theta(theta))

    def second_chance(self, found: Candidates) -> Candidates:
        """For when no regular maximum counts: it may have lost out to a false one."""
        candidates = self._maximise(self._explored, self._starts.gentle_spread(), patient=True)
        return found + self.finish(candidates) if candidates.regular.any() else found

    def out_of_reach(self, candidates: Candidates) -> float:
        """The rough height below which nothing can pass these maxima once it is finished."""
        best = candidates.distinct(candidates.regular, 1)
        if self._n_rows <= MOST_ROWS_TO_JUMP or self._explored is self.objective or not len(best):
            return -np.inf
        height = self._explored.value(candidates.x[best][:, self._others])[0]
        return float(height - _FEW_EVENTS_GAIN - self._n_rows * _THINNING_ERROR)


def jump_from(objective: Objective, point: Points, held: Array) -> Points:
    """One round of jumps from a maximum, with some coordinates held throughout."""
    starts = jumps(objective.coordinates, point.x[0], held)
    if not len(starts.x):
        return point
    known = Candidates(**vars(point), wall=np.zeros(1, bool), postponed=np.zeros(1, bool))
    stopping_rule = StoppingRule(objective.coordinates, len(starts.x), known)
    found = objective.maximise(
        matched(objective, starts), held, _ROUGH, _RUN_STEPS, abandon=stopping_rule
    )
    return found[found.converged]
