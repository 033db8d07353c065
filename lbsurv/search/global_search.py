"""One family's global search: multi-start optimisation, followed by rounds of jumps.

Runs set out together from many starts. The best maxima are then perturbed and maximised again for
as long as that helps, as in iterated local search or monotonic basin hopping; `starts` defines
these jumps. A regular maximum is called smooth if no power or growth is near its cap.
"""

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
from lbsurv.search.start_generator import StartGenerator, matched_to_data
from lbsurv.search.starts import jumps
from lbsurv.search.subsamples import Subsamples, thinned_at

# The size of the sample that stands between the thinned one and very many rows.
_REFINED_ROWS = 4000
# With more rows than this, jumps are made on the thinned sample only.
MOST_ROWS_TO_JUMP = 2000
# The cap on the steps of a run, and what it may leave ungained, while exploring.
_RUN_STEPS = 80
_ROUGH_TOLERANCE = 1e-4
# The same when finishing.
_FINISH_STEPS = 300
_FINE_TOLERANCE = 1e-7
# A smooth maximum is this far below the cap on sharpness on the log scale: a twentieth of it.
_SMOOTH_MARGIN = 3.0
# The lead in log-likelihood over every point that is not smooth, which makes more jumps needless.
_CLEAR_LEAD = 10.0
# The most log-likelihood that a spike on a few events gains.
_FEW_EVENTS_GAIN = 30.0
# The thinned sample's error in log-likelihood, for each row of the data.
_THINNING_ERROR = 2e-3
# The share of the starts that need not be waited for before jumping.
_STRAGGLER_SHARE = 0.25
# How many of the best maxima the first round of jumps sets out from.
_MOST_ORIGINS = 4
_MOST_ROUNDS = 4
# How many regular maxima are finished, and how many more for each term that may be absent.
_MOST_FINALISTS = 12
_MOST_WITHOUT_TERM = 2


class Search:
    """The search for one family's maxima: first `explore`, and then `finish`.

    `effort` multiplies the number of starts, and makes the search slower to give up on one.
    A `short` search has few starts and makes no jumps.
    """

    def __init__(self, samples: Subsamples, seed: int, effort: float, short: bool = False) -> None:
        # A copy, so that the arrays it caches for all rows go when the search does.
        self.objective = replace(samples.full)
        # The objective on which the search explores.
        self._explored = self.objective if samples.thinned is None else samples.thinned
        self._initial = samples.initial
        self._starts = StartGenerator(samples, seed, effort, short)
        self._effort = effort
        self._short = short
        self._n_rows = len(self.objective.lifetimes)
        self._slopes = self.objective.slope_indices
        self._non_slopes = self.objective.non_slope_indices

    def _scaled(self, count: int) -> int:
        """Return a count of points, raised or lowered for the effort."""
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
        """Run from each start in `x`: roughly, or to full precision if `finish`.

        On an objective whose slopes are an offset, the points keep the slopes they have. `patient`
        runs are not stopped for trailing. `known` and `stragglers` are as in `StoppingRule`.
        """
        coordinates = objective.coordinates
        slopes_are_offset = len(coordinates.axes) < x.shape[1]
        columns = self._non_slopes if slopes_are_offset else np.arange(x.shape[1])
        held = None
        if objective is not self.objective and coordinates.wrapper_slopes.any():
            # A subsample is too noisy to improve on the initial fit's slopes.
            held = coordinates.wrapper_slopes
        leniency = max(self._effort, 1.0) ** 0.25
        rule = StoppingRule(
            coordinates,
            n_runs=len(x),
            known=None if known is None else replace(known, x=known.x[:, columns]),
            leniency=np.inf if patient else leniency,
            stragglers=stragglers,
        )
        ends = objective.maximise(
            x[:, columns],
            held,
            tolerance=_FINE_TOLERANCE if finish else _ROUGH_TOLERANCE,
            max_steps=_FINISH_STEPS if finish else round(_RUN_STEPS * leniency),
            abandon=rule,
        )
        # A run that followed another is no result of its own.
        ends.value[rule.followers | rule.postponed] = -np.inf
        x = x.copy()
        x[:, columns] = ends.x
        wall = is_degenerate(coordinates, ends) & np.isfinite(ends.value)
        # A wall can be sharpened without end, so where such a run was cut off is immaterial.
        has_ended = ends.converged | wall if finish else ends.converged
        wall |= ~ends.converged & coordinates.at_sharp_edge(ends.x).any(1)
        return Candidates(
            x,
            ends.value,
            ends.gradient,
            ends.hessian,
            converged=has_ended,
            wall=wall,
            postponed=rule.postponed,
        )

    def _is_smooth(self, candidates: Candidates) -> Array:
        """Return which candidates are regular maxima with no steep power or growth."""
        coordinates = self.objective.coordinates
        sharpness = (candidates.x * [axis.sharp_side for axis in coordinates.axes]).max(1)
        return candidates.regular & (sharpness < coordinates.anchor.log_max_shape - _SMOOTH_MARGIN)

    def _has_clear_leader(self, candidates: Candidates) -> bool:
        """Whether the subsample's jumps will do: the hazard is no sum, whose terms could sit on a
        few extreme rows, and its best point is smooth, inside the box and far above walls."""
        coordinates = self.objective.coordinates
        is_sum = bool(coordinates.removable_terms) or len(coordinates.indices(Role.LEVEL)) > 1
        leader = candidates.leader()
        x = candidates.x[leader]
        is_inside = ((x > coordinates.lower) & (x < coordinates.upper)).all()
        best_not_smooth = candidates.value[~self._is_smooth(candidates)].max(initial=-np.inf)
        is_ahead = candidates.value[leader] > best_not_smooth + _CLEAR_LEAD
        return bool(self._effort <= 1 and not is_sum and is_inside and is_ahead)

    def _origins(self, candidates: Candidates, first_round: bool) -> Array:
        """Return the rows worth jumping from: the best maxima and, in the first round, the best
        smooth one and the best point that is not regular."""
        if not first_round:
            return candidates.distinct(candidates.regular, most=self._scaled(1))
        rows = [
            *candidates.distinct(candidates.regular, most=self._scaled(_MOST_ORIGINS)),
            *candidates.distinct(self._is_smooth(candidates), most=1),
            *candidates.distinct(~candidates.regular, most=self._scaled(1)),
        ]
        return np.array(list(dict.fromkeys(rows)), int)

    def _jump_rounds(self, objective: Objective, candidates: Candidates) -> Candidates:
        """Add runs from jumps, and resume postponed ones, until the best maximum stops rising."""
        if self._short:
            return candidates
        # The values of the maxima that have been jumped from.
        visited = np.zeros(0)
        for turn in range(_MOST_ROUNDS):
            rows = self._origins(candidates, first_round=turn == 0)
            is_new = (np.abs(candidates.value[rows, None] - visited) >= SAME_MAXIMUM).all(1)
            rows = rows[is_new]
            starts = candidates.x[candidates.postponed]
            if len(rows):
                jumped = self._starts.jumps_from(
                    candidates.x[rows], slopes_move=objective is self.objective
                )
                starts = np.r_[starts, jumped]
            if not len(starts):
                break
            visited = np.r_[visited, candidates.value[rows]]
            best_before = candidates.best_regular()
            candidates = candidates[~candidates.postponed]
            candidates = candidates + self._maximise(objective, starts, known=candidates)
            if candidates.best_regular() < best_before + SAME_MAXIMUM:
                break
        return candidates

    def _finalists(self, candidates: Candidates, most: int, within: float = np.inf) -> Candidates:
        """Return the best points of each kind, down to `within` below the best regular maximum.

        `most` caps the number of ordinary regular maxima among them.
        """
        best = candidates.best_regular()
        is_unfinished = ~candidates.converged & ~candidates.wall
        rows = [
            *candidates.distinct(candidates.regular, most),
            *candidates.distinct(candidates.wall, most=1),
            *candidates.distinct(is_unfinished & (candidates.value > best + SAME_MAXIMUM), most=2),
        ]
        # Of the points that seem level on a flat ridge, only that at its end may be a maximum.
        for term in self.objective.coordinates.removable_terms:
            lacks_term = candidates.regular & (candidates.x[:, term] <= LOG_ZERO)
            rows.extend(candidates.distinct(lacks_term, most=_MOST_WITHOUT_TERM))
        rows = [row for row in rows if candidates.value[row] >= best - within]
        # A fragile fit is reported beside the best smooth one, even if that is well below it.
        is_rival = candidates.value >= best - within - _FEW_EVENTS_GAIN
        rows.extend(candidates.distinct(self._is_smooth(candidates) & is_rival, most=1))
        if not rows:
            rows = [candidates.leader()]
        return candidates[list(dict.fromkeys(rows))]

    def _refined(self, x: Array) -> Array:
        """Return the points that still lead on a larger sample of many rows, with better slopes."""
        objective = self.objective
        coefficients = self._initial.coefficients.copy()
        refined = self._maximise(thinned_at(objective, _REFINED_ROWS, coefficients), x)
        # Two steps of the leader on all rows give the slopes for every point.
        leader = objective.maximise(refined.x[[refined.leader()]], tolerance=1.0, max_steps=2).x[0]
        coefficients[self._slopes] = leader[self._slopes]
        refined.x[:, self._slopes] = leader[self._slopes]
        wrapper_slopes = objective.coordinates.wrapper_slopes
        refined.x[:, wrapper_slopes] = leader[wrapper_slopes]
        refined = self._maximise(thinned_at(objective, _REFINED_ROWS, coefficients), refined.x)
        return self._finalists(refined, most=self._scaled(2), within=6 + self._n_rows * 2e-6).x

    def _without_false_maxima(self, candidates: Candidates) -> Candidates:
        """Replace each false maximum, in place, by the end of a run that escapes from it."""
        has_many_rows = self._n_rows > MOST_ROWS_TO_JUMP
        for row in np.flatnonzero(candidates.regular).tolist():
            # On many rows, only a point that could be the fit is worth the passes over them.
            if has_many_rows and candidates.value[row] < candidates.best_regular():
                continue
            for _ in range(2):
                if not candidates.regular[row]:
                    break
                start = escape_false_maximum(self.objective, candidates[[row]])
                if start is None:
                    break
                candidates[np.array([row])] = self._maximise(
                    self.objective, start[None], known=candidates, finish=True
                )
        return candidates

    def explore(self, known: Array) -> Candidates:
        """Return rough maxima, from Sobol points, the initial fit and the `known` points."""
        starts = np.r_[self._starts.first_starts(), known]
        stragglers = 0 if self._short else int(_STRAGGLER_SHARE * len(starts))
        candidates = self._maximise(self._explored, starts, stragglers=stragglers)
        return self._jump_rounds(self._explored, candidates)

    def finish(self, candidates: Candidates) -> Candidates:
        """Return the best of the rough maxima, taken to full precision on all rows."""
        most = self._scaled(_MOST_FINALISTS)
        if self._explored is not self.objective:
            x = self._finalists(candidates, most, within=10 + self._n_rows * _THINNING_ERROR).x
            if self._n_rows > 4 * _REFINED_ROWS:
                return self.maximise_from(self._refined(x))
            if self._short:
                return self.maximise_from(x)
            candidates = self._maximise(self.objective, x)
            if self._n_rows <= MOST_ROWS_TO_JUMP and not self._has_clear_leader(candidates):
                candidates = self._jump_rounds(self.objective, candidates)
        return self.maximise_from(self._finalists(candidates, most).x)

    def maximise_from(self, x: Array) -> Candidates:
        """Run from each point to full precision on all rows, and on from any false maximum."""
        candidates = self._maximise(self.objective, x, finish=True)
        best_before = candidates.best_regular()
        candidates = self._without_false_maxima(candidates)
        # Runs that were given up for trailing a maximum that proved false are resumed.
        given_up = np.flatnonzero(~candidates.converged & np.isfinite(candidates.value))
        if len(given_up) and candidates.best_regular() < best_before:
            resumed = self._maximise(
                self.objective, candidates.x[given_up], finish=True, patient=True
            )
            candidates[given_up] = self._without_false_maxima(resumed)
        return candidates

    def from_users_start(self, candidates: Candidates, start: Mapping[str, float]) -> Candidates:
        """Run from the user's start. What it leaves unsaid is taken from the best point so far."""
        leader = candidates.x[[candidates.leader()]]
        return self.maximise_from(self.objective.with_values(leader, start))

    def second_chance(self, candidates: Candidates) -> Candidates:
        """Add the maxima from a second, gentler set of starts.

        This is for when no regular maximum counts: it may have lost out to a false one.
        """
        rough = self._maximise(self._explored, self._starts.gentle_starts(), patient=True)
        if not rough.regular.any():
            return candidates
        return candidates + self.finish(rough)

    def least_rough_value(self, candidates: Candidates) -> float:
        """Return the value that a rough maximum needs, if it is to pass these once it is finished.

        It is -inf unless the rows are many.
        """
        best = candidates.distinct(candidates.regular, most=1)
        if self._n_rows <= MOST_ROWS_TO_JUMP or self._explored is self.objective or not len(best):
            return -np.inf
        rough_value = self._explored.value(candidates.x[best][:, self._non_slopes])[0]
        return float(rough_value - _FEW_EVENTS_GAIN - self._n_rows * _THINNING_ERROR)


def jump_from(objective: Objective, point: Points, held: Array) -> Points:
    """Return the maxima that one round of jumps from a maximum reaches.

    The coordinates that `held` marks stay as they are throughout.
    """
    starts = jumps(objective.coordinates, point.x[0], held)
    if not len(starts.x):
        return point
    known = Candidates(**vars(point), wall=np.zeros(1, bool), postponed=np.zeros(1, bool))
    rule = StoppingRule(objective.coordinates, len(starts.x), known)
    ends = objective.maximise(
        matched_to_data(objective, starts),
        held,
        tolerance=_ROUGH_TOLERANCE,
        max_steps=_RUN_STEPS,
        abandon=rule,
    )
    return ends[ends.converged]
