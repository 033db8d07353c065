"""The search for a model with a frailty, from the maxima of models whose rows are independent.

Each of those starts with several variances, since a small and a large one can both be maxima. A
flexible family is searched once more with a simple model's effects as an offset, because its shape
within a cluster can be quite unlike that of all rows together.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.stats import qmc

from lbsurv.design.covariates import LOCATION
from lbsurv.families.baselines import loglogistic, weibull
from lbsurv.families.frailty import NO_VARIANCE, VARIANCE
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.families.wrappers import ODDS, TIME
from lbsurv.model.posterior import FrailtyPosterior
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.candidates import SAME_MAXIMUM, Candidates, StoppingRule
from lbsurv.search.global_search import jump_from
from lbsurv.search.local_maximum import LocalMaximum, is_degenerate
from lbsurv.search.nested_search import SearchResult
from lbsurv.search.objective import Objective
from lbsurv.search.starts import revived

# Variances to start from: in standard errors of a variance of 0, and in squared spreads of a row.
_DETECTABLE, _LARGE = 2.0, (0.5, 4.0)
# A variance that falls below this many of those errors is on its way to 0.
_NEGLIGIBLE = 0.03
_MOST_ORIGINS, _WITHIN, _STEPS, _ROUGH, _FINE = 3, 10.0, 150, 1e-3, 1e-7
# On many rows, the starts climb on whole clusters that hold at least so many.
_SAMPLE_ROWS, _SAMPLE_EVENTS, _SAMPLE_CLUSTERS = 1500, 500, 100
_MOST_ROWS_TO_JUMP = 2000


def _sample_of_clusters(objective: Objective) -> Objective:
    data = objective.lifetimes
    assert data.cluster is not None
    every = min(
        len(data) // _SAMPLE_ROWS,
        int(data.event.sum()) // _SAMPLE_EVENTS,
        int(data.cluster.max()) // _SAMPLE_CLUSTERS,
    )
    if every < 3:
        return objective
    rows = np.flatnonzero(data.cluster % every == 0)
    return objective.on_rows(rows, data.weight[rows])


class _Runs:
    """On one objective, whose last coordinate is the log variance."""

    def __init__(
        self, objective: Objective, log_spread: float, negligible: float = _NEGLIGIBLE
    ) -> None:
        data = objective.lifetimes
        assert data.cluster is not None
        self.objective, self._log_spread, self._negligible = objective, log_spread, negligible
        events = np.bincount(data.cluster, data.weight_in_cluster * data.event)
        self._log_error = 2 * log_spread - np.log(events @ events / 2) / 2
        self._may_vanish = objective.coordinates.lower[-1] <= LOG_ZERO

    def with_variances(self, x: Array, large: tuple[float, ...] = _LARGE) -> Array:
        """Each point with each variance to start from."""
        box = self.objective.coordinates
        variances = np.r_[
            np.log(_DETECTABLE) + self._log_error, np.log(large) + 2 * self._log_spread
        ]
        variances = np.unique(np.clip(variances, box.lower[-1], box.upper[-1]))
        return np.c_[np.repeat(x[:, :-1], len(variances), 0), np.tile(variances, len(x))]

    def is_faint(self, x: Array) -> Array:
        """Which variances these rows cannot tell from 0."""
        return (x[:, -1] < np.log(2 * _DETECTABLE) + self._log_error) & self._may_vanish

    @np.errstate(all="ignore")
    def off_zero(self, x: Array) -> Array:
        """From a maximum (1, k) without a frailty: a start if the likelihood rises with the
        variance, where a parabola in that has its top."""
        x = np.c_[x[:, :-1], np.log(_NEGLIGIBLE) + self._log_error]
        point = self.objective.maximise(x, max_steps=0)
        if not (slope := point.gradient[0, -1]) > 0:
            return x[:0]
        hessian = np.nan_to_num(point.hessian[0])
        shifts = np.linalg.lstsq(-hessian[:-1, :-1], hessian[:-1, -1])[0]
        second_derivative = slope - hessian[-1, -1] - hessian[-1, :-1] @ shifts
        growth = np.clip(
            slope / second_derivative if second_derivative > 0 else np.inf,
            0,
            5 * _DETECTABLE / _NEGLIGIBLE,
        )
        return x + np.r_[shifts * growth, np.log1p(growth)]

    def _vanishes(self, points: Points) -> Array:
        is_small = points.x[:, -1] < np.log(self._negligible) + self._log_error
        return is_small & (points.gradient[:, -1] < 0) & self._may_vanish

    def from_starts(
        self, x: Array | Points, tolerance: float, known: Candidates | None = None
    ) -> Candidates:
        """Those that head for a variance of 0 end there, but have not converged."""
        objective = self.objective
        rule = StoppingRule(objective.coordinates, len(x), known)

        def abandon(step: int, best: Points, active: Array) -> Array:
            return rule(step, best, active) | self._vanishes(best)[active]

        found = objective.maximise(x, None, objective.tolerance(tolerance), _STEPS, abandon=abandon)
        found.value[rule.followers] = -np.inf
        is_fixed_at_zero = self._vanishes(found) & ~rule.followers
        found.x[is_fixed_at_zero, -1], found.converged[is_fixed_at_zero] = LOG_ZERO, False
        wall = is_degenerate(objective.coordinates, found) & np.isfinite(found.value)
        found.converged |= wall & ~is_fixed_at_zero
        return Candidates(**vars(found), wall=wall, postponed=np.zeros(len(x), bool))

    def finished(self, x: Array | Points) -> Candidates:
        found = self.from_starts(x, _FINE)
        vanished = np.flatnonzero((found.x[:, -1] == LOG_ZERO) & ~found.converged)
        if len(vanished):
            found[vanished] = self.from_starts(found.x[vanished], _FINE)
        return found


def _log_spread(objective: Objective, x: Array) -> float:
    """Of one row's effect, on the scale that the frailty multiplies."""
    frailty, data = objective.problem.family.frailty, objective.lifetimes
    if not (frailty and frailty.scale == TIME):
        return 0.0
    linear = objective.coordinates.to_linear(x[None])[0, objective.coordinates.slices[LOCATION]]
    residuals = data.log_time - objective.time_offset - objective.bases[LOCATION].matrix @ linear
    return float(np.log(max(residuals[data.event].std(), 1e-3)))


def _pilot(problem: Problem) -> Problem:
    """The family with one maximum that has the problem's main formula and frailty."""
    family, given = problem.family.without_cure(), problem.covariates
    plain = loglogistic if family.effect == ODDS else weibull
    keys = dict.fromkeys([LOCATION, problem.main_key])
    matrices = {key: given.matrices[key] for key in keys}
    return replace(
        problem,
        family=replace(
            plain, effect=family.effect, wrappers=family.wrappers, frailty=family.frailty
        ),
        lifetimes=problem.lifetimes.plain(),
        covariates=replace(
            given, matrices=matrices, columns={key: given.columns[key] for key in keys}
        ),
        bounds={name: ends for name, ends in problem.bounds.items() if name == VARIANCE},
    )


def _within_clusters(problem: Problem, pilot: SearchResult) -> tuple[Problem, float] | None:
    """Independent rows with the pilot's effects as an offset, and its log variance; or None."""
    family, cluster, found = problem.family, problem.lifetimes.cluster, pilot.candidates
    assert family.frailty is not None and cluster is not None
    theta = pilot.objective.to_theta(found.x[[found.leader()]])[0]
    if not theta[-1] > NO_VARIANCE:
        return None
    # Posterior means would leave too little spread within the clusters.
    scores = special.ndtri(qmc.Halton(1, rng=0).random(cluster.max() + 1)[:, 0])
    offset = np.nan_to_num(FrailtyPosterior.of(pilot.objective.problem, theta).quantiles(scores))[
        cluster
    ]
    if problem.offsets_time and family.frailty.scale != TIME:
        offset = -offset * np.exp(theta[-2])
    covariates = replace(problem.covariates, offset=problem.covariates.offset + offset)
    # Searches are shared by the identity of their lifetimes.
    own = replace(
        problem.without_frailty, covariates=covariates, lifetimes=replace(problem.lifetimes)
    )
    return own, float(theta[-1])


def _points_of(objective: Objective, maxima: list[LocalMaximum], log_variance: float) -> Array:
    """The best of some maxima without a frailty."""
    near = [m for m in maxima if m.value > maxima[0].value - objective.tolerance(_WITHIN)]
    near = [m for m in near if m is maxima[0] or m.is_regular][:_MOST_ORIGINS]
    theta = np.vstack([m.objective.to_theta(m.point.x) for m in near])
    return objective.from_theta(np.c_[theta, np.full(len(theta), log_variance)])


def _finalists(found: Candidates, within: float) -> Candidates:
    """The best regular maxima and the best point of any other kind, unless their variance is 0."""
    near = found.value > found.best_regular() - within
    rows = [found.distinct(near & found.regular, _MOST_ORIGINS + 1)]
    rows.append(found.distinct(~found.regular & (found.value > found.best_regular()), 1))
    best = found[np.concatenate(rows)]
    return best[best.x[:, -1] > NO_VARIANCE]


def search_frailty(
    problem: Problem,
    search: Callable[[Problem], list[LocalMaximum]],
    start: Mapping[str, float] | None,
    short: bool,
) -> SearchResult:
    """`search` gives the maxima of a problem without a frailty, with the best first."""
    independent = search(problem.without_frailty)
    first = independent[0].objective
    objective = replace(first, problem=problem)
    if len(first.lifetimes) < len(problem.lifetimes):
        objective = Objective.of(problem, first.anchor, first.straighten)
    nulls = _points_of(objective, independent, LOG_ZERO)
    log_spread = _log_spread(objective, nulls[0])
    whole = sample = _Runs(objective, log_spread)
    if (some := _sample_of_clusters(objective)) is not objective:
        sample = _Runs(some, log_spread, _DETECTABLE)
    family = problem.family
    is_flexible = not (problem.without_frailty.has_one_maximum or family.spline)

    alive = np.array([revived(objective.coordinates, x) for x in nulls])
    x = np.r_[sample.with_variances(alive[:1]), sample.with_variances(alive[1:], _LARGE[:1])]
    found = sample.from_starts(x, _ROUGH)
    if is_flexible and (family.cure_type or not family.concave):
        pilot = search_frailty(_pilot(problem), search, None, short)
        if within := _within_clusters(problem, pilot):
            found += sample.from_starts(
                _points_of(objective, search(within[0]), within[1]), _ROUGH, found
            )
    is_cheap = len(objective.lifetimes) <= _MOST_ROWS_TO_JUMP
    if is_flexible and is_cheap and not (short or objective.likelihood.is_by_quadrature):
        x = jump_from(
            objective,
            objective.maximise(found.x[[found.leader()]], max_steps=0),
            np.zeros(len(nulls[0]), bool),
        ).x
        found += sample.from_starts(x, _ROUGH, found)

    heads_for_zero = bool((found.x[:, -1] <= NO_VARIANCE).any())
    finalists = _finalists(found, objective.tolerance(_WITHIN))
    if sample is whole:
        found = whole.finished(finalists)
    else:
        x, is_faint = finalists.x, sample.is_faint(finalists.x)
        if heads_for_zero or is_faint.any():
            x = np.r_[x[~is_faint], rising := whole.off_zero(alive[:1])]
            heads_for_zero = not len(rising)
        found = whole.finished(x)
    if start:
        theta = objective.to_theta(np.r_[found.x, whole.with_variances(alive[:1], ())][:1])
        theta[0, [problem.names.index(name) for name in start]] = list(start.values())
        found += whole.finished(objective.from_theta(theta))
    null_value = independent[0].value if independent[0].is_regular else -np.inf
    if heads_for_zero or not found.best_regular() > null_value + SAME_MAXIMUM:
        found += whole.finished(nulls[:1])
    return SearchResult(objective, found, -1e300, [])


def with_variance_revived(result: SearchResult) -> SearchResult:
    """For a search that went on from a smaller model, whose variance may have been 0."""
    objective, found = result.objective, result.candidates
    x = found.x[[found.leader()]]
    if not objective.problem.family.frailty or x[0, -1] > NO_VARIANCE:
        return result
    runs = _Runs(objective, _log_spread(objective, x[0]))
    return replace(result, candidates=found + runs.finished(runs.with_variances(x)))
