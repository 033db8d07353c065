"""The search for a model with a frailty, from the maxima of models whose rows are independent.

Each of those starts with several variances, since a small and a large one can both be maxima. A
flexible family is searched once more with a simple model's effects as an offset, because its shape
within a cluster can be quite unlike that of all rows together.

The last coordinate of every point here is the log of the frailty's variance.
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
from lbsurv.search.global_search import MOST_ROWS_TO_JUMP, jump_from
from lbsurv.search.local_maximum import LocalMaximum, is_degenerate
from lbsurv.search.nested_search import NO_FLOOR, SearchResult
from lbsurv.search.objective import Objective
from lbsurv.search.starts import with_terms_restored

# A small variance to start from, in standard errors of a variance of 0.
_DETECTABLE = 2.0
# A variance that falls below this many of those errors is on its way to 0.
_NEGLIGIBLE = 0.03
# Large variances to start from, in squared spreads of a row.
_LARGE = (0.5, 4.0)
# How many maxima are taken further, and how far below the best they may lie in log-likelihood.
_MOST_ORIGINS = 3
_GREATEST_SHORTFALL = 10.0
_MAX_STEPS = 150
# The log-likelihood that a run may leave ungained while exploring, and when finishing.
_ROUGH_TOLERANCE = 1e-3
_FINE_TOLERANCE = 1e-7
# On many rows, the first runs use a sample of whole clusters that holds at least so many.
_SAMPLE_ROWS = 1500
_SAMPLE_EVENTS = 500
_SAMPLE_CLUSTERS = 100


def _sample_of_clusters(objective: Objective) -> Objective:
    """Return the objective on a systematic sample of clusters, or itself if there are too few."""
    data = objective.lifetimes
    assert data.cluster is not None
    stride = min(
        len(data) // _SAMPLE_ROWS,
        int(data.event.sum()) // _SAMPLE_EVENTS,
        int(data.cluster.max()) // _SAMPLE_CLUSTERS,
    )
    if stride < 3:
        return objective
    rows = np.flatnonzero(data.cluster % stride == 0)
    return objective.on_rows(rows, data.weight[rows])


class _FrailtyRuns:
    """Starts and runs on one objective, with care for a variance that tends to 0.

    `log_spread` is as `_log_spread` gives it. A falling variance is taken for 0 once it is below
    `negligible` standard errors.
    """

    def __init__(
        self, objective: Objective, log_spread: float, negligible: float = _NEGLIGIBLE
    ) -> None:
        data = objective.lifetimes
        assert data.cluster is not None
        self.objective = objective
        self._log_spread = log_spread
        self._negligible = negligible
        events = np.bincount(data.cluster, data.weight_in_cluster * data.event)
        # The log of the approximate standard error of a variance of 0.
        self._log_error = 2 * log_spread - np.log(events @ events / 2) / 2
        self._may_vanish = objective.coordinates.lower[-1] <= LOG_ZERO

    def with_variances(self, x: Array, large: tuple[float, ...] = _LARGE) -> Array:
        """Return each point with a variance that is just detectable, and with each `large` one."""
        box = self.objective.coordinates
        log_small = np.log(_DETECTABLE) + self._log_error
        log_large = np.log(large) + 2 * self._log_spread
        log_variances = np.r_[log_small, log_large]
        log_variances = np.unique(np.clip(log_variances, box.lower[-1], box.upper[-1]))
        return np.c_[np.repeat(x[:, :-1], len(log_variances), 0), np.tile(log_variances, len(x))]

    def is_undetectable(self, x: Array) -> Array:
        """Return which points have a variance that these rows cannot tell from 0."""
        return (x[:, -1] < np.log(2 * _DETECTABLE) + self._log_error) & self._may_vanish

    @np.errstate(all="ignore")
    def start_off_zero(self, x: Array) -> Array:
        """Return a start near a maximum (1, k) without a frailty, or none (0, k).

        There is one if the likelihood rises with the variance. It lies at the top of a quadratic
        approximation to the profile likelihood of the variance itself, not of its log.
        """
        x = np.c_[x[:, :-1], np.log(_NEGLIGIBLE) + self._log_error]
        point = self.objective.maximise(x, max_steps=0)
        slope = point.gradient[0, -1]
        if not slope > 0:
            return x[:0]
        hessian = np.nan_to_num(point.hessian[0])
        # How the other coordinates follow the variance.
        shifts = np.linalg.lstsq(-hessian[:-1, :-1], hessian[:-1, -1])[0]
        curvature = slope - hessian[-1, -1] - hessian[-1, :-1] @ shifts
        relative_step = slope / curvature if curvature > 0 else np.inf
        relative_step = np.clip(relative_step, 0, 5 * _DETECTABLE / _NEGLIGIBLE)
        return x + np.r_[shifts * relative_step, np.log1p(relative_step)]

    def _heads_for_zero(self, points: Points) -> Array:
        is_small = points.x[:, -1] < np.log(self._negligible) + self._log_error
        return is_small & (points.gradient[:, -1] < 0) & self._may_vanish

    def maximise(
        self, starts: Array | Points, tolerance: float, known: Candidates | None = None
    ) -> Candidates:
        """Run from each start. A run that heads for a variance of 0 ends there, unconverged."""
        objective = self.objective
        rule = StoppingRule(objective.coordinates, len(starts), known)

        def abandon(step: int, best: Points, active: Array) -> Array:
            return rule(step, best, active) | self._heads_for_zero(best)[active]

        ends = objective.maximise(
            starts, tolerance=objective.tolerance(tolerance), max_steps=_MAX_STEPS, abandon=abandon
        )
        ends.value[rule.followers] = -np.inf
        vanishes = self._heads_for_zero(ends) & ~rule.followers
        ends.x[vanishes, -1] = LOG_ZERO
        ends.converged[vanishes] = False
        wall = is_degenerate(objective.coordinates, ends) & np.isfinite(ends.value)
        ends.converged |= wall & ~vanishes
        return Candidates(**vars(ends), wall=wall, postponed=np.zeros(len(starts), bool))

    def finish(self, starts: Array | Points) -> Candidates:
        """Run to full precision, and once more from each point whose variance became 0."""
        ends = self.maximise(starts, _FINE_TOLERANCE)
        vanished = np.flatnonzero((ends.x[:, -1] == LOG_ZERO) & ~ends.converged)
        if len(vanished):
            ends[vanished] = self.maximise(ends.x[vanished], _FINE_TOLERANCE)
        return ends


def _log_spread(objective: Objective, x: Array) -> float:
    """Return the log of the spread of one row at the point (k,), on the frailty's scale.

    On the scale of time that is the standard deviation of the failures' residuals, and else 1.
    """
    frailty = objective.problem.family.frailty
    if not (frailty and frailty.scale == TIME):
        return 0.0
    data = objective.lifetimes
    linear = objective.coordinates.to_linear(x[None])[0, objective.coordinates.slices[LOCATION]]
    residuals = data.log_time - objective.time_offset - objective.bases[LOCATION].matrix @ linear
    return float(np.log(max(residuals[data.event].std(), 1e-3)))


def _pilot_problem(problem: Problem) -> Problem:
    """Return the problem's main formula and frailty in a family that has only one maximum."""
    family = problem.family.without_cure()
    baseline = loglogistic if family.effect == ODDS else weibull
    keys = dict.fromkeys([LOCATION, problem.main_key])
    return replace(
        problem,
        family=replace(
            baseline, effect=family.effect, wrappers=family.wrappers, frailty=family.frailty
        ),
        lifetimes=problem.lifetimes.plain(),
        covariates=replace(
            problem.covariates,
            matrices={key: problem.covariates.matrices[key] for key in keys},
            columns={key: problem.covariates.columns[key] for key in keys},
        ),
        bounds={name: ends for name, ends in problem.bounds.items() if name == VARIANCE},
    )


def _with_effects_as_offset(problem: Problem, pilot: SearchResult) -> tuple[Problem, float] | None:
    """Return the problem with the pilot's cluster effects as an offset in place of its frailty,
    and the pilot's log variance. Return None if that variance is 0."""
    frailty = problem.family.frailty
    cluster = problem.lifetimes.cluster
    assert frailty is not None and cluster is not None
    theta = pilot.objective.to_theta(pilot.candidates.x[[pilot.candidates.leader()]])[0]
    log_variance = theta[-1]
    if not log_variance > NO_VARIANCE:
        return None
    # Quasi-random draws from the posteriors, whose means would leave too little spread within the
    # clusters.
    normal_scores = special.ndtri(qmc.Halton(1, rng=0).random(cluster.max() + 1)[:, 0])
    effects = FrailtyPosterior.of(pilot.objective.problem, theta).quantiles(normal_scores)
    offset = np.nan_to_num(effects)[cluster]
    if problem.offsets_time and frailty.scale != TIME:
        sigma = np.exp(theta[-2])
        offset = -offset * sigma
    covariates = replace(problem.covariates, offset=problem.covariates.offset + offset)
    # Searches are shared by the identity of their lifetimes, so this one needs a copy.
    independent = replace(
        problem.without_frailty, covariates=covariates, lifetimes=replace(problem.lifetimes)
    )
    return independent, float(log_variance)


def _starts_from(objective: Objective, maxima: list[LocalMaximum], log_variance: float) -> Array:
    """Return the best few of these maxima without a frailty, as points with this log variance."""
    best = maxima[0]
    lowest = best.value - objective.tolerance(_GREATEST_SHORTFALL)
    origins = [m for m in maxima if m.value > lowest and (m is best or m.is_regular)]
    theta = np.vstack([m.objective.to_theta(m.point.x) for m in origins[:_MOST_ORIGINS]])
    return objective.from_theta(np.c_[theta, np.full(len(theta), log_variance)])


def _finalists(candidates: Candidates, within: float) -> Candidates:
    """Return the best regular maxima and the best higher point, unless their variance is 0."""
    best_value = candidates.best_regular()
    is_close = candidates.value > best_value - within
    regular = candidates.distinct(is_close & candidates.regular, most=_MOST_ORIGINS + 1)
    higher = candidates.distinct(~candidates.regular & (candidates.value > best_value), most=1)
    finalists = candidates[np.concatenate([regular, higher])]
    return finalists[finalists.x[:, -1] > NO_VARIANCE]


def _explore(
    objective: Objective,
    sample: _FrailtyRuns,
    origins: Array,
    search: Callable[[Problem], list[LocalMaximum]],
    short: bool,
) -> Candidates:
    """Return rough maxima on the sample, from the `origins` and, for a flexible family, from the
    search with a pilot's effects and from jumps."""
    problem = objective.problem
    family = problem.family
    starts = np.r_[
        sample.with_variances(origins[:1]), sample.with_variances(origins[1:], large=_LARGE[:1])
    ]
    candidates = sample.maximise(starts, _ROUGH_TOLERANCE)
    if problem.without_frailty.has_one_maximum or family.spline:
        return candidates

    if family.cure_type or not family.concave:
        pilot = search_frailty(_pilot_problem(problem), search, start=None, short=short)
        if with_offset := _with_effects_as_offset(problem, pilot):
            independent, log_variance = with_offset
            starts = _starts_from(objective, search(independent), log_variance)
            candidates += sample.maximise(starts, _ROUGH_TOLERANCE, known=candidates)

    has_few_rows = len(objective.lifetimes) <= MOST_ROWS_TO_JUMP
    if has_few_rows and not (short or objective.likelihood.is_by_quadrature):
        leader = objective.maximise(candidates.x[[candidates.leader()]], max_steps=0)
        starts = jump_from(objective, leader, held=np.zeros(origins.shape[1], bool)).x
        candidates += sample.maximise(starts, _ROUGH_TOLERANCE, known=candidates)
    return candidates


def search_frailty(
    problem: Problem,
    search: Callable[[Problem], list[LocalMaximum]],
    start: Mapping[str, float] | None,
    short: bool,
) -> SearchResult:
    """Search a model with a frailty.

    `search` gives the maxima of a problem without a frailty, with the best first. `start` is the
    user's, and a `short` search makes no jumps.
    """
    null_maxima = search(problem.without_frailty)
    best_null = null_maxima[0]
    if len(best_null.objective.lifetimes) < len(problem.lifetimes):
        objective = Objective.of(
            problem, best_null.objective.anchor, straighten=best_null.objective.straighten
        )
    else:
        objective = replace(best_null.objective, problem=problem)
    null_points = _starts_from(objective, null_maxima, log_variance=LOG_ZERO)
    log_spread = _log_spread(objective, null_points[0])
    all_rows = _FrailtyRuns(objective, log_spread)
    sampled = _sample_of_clusters(objective)
    if sampled is objective:
        sample = all_rows
    else:
        sample = _FrailtyRuns(sampled, log_spread, negligible=_DETECTABLE)

    origins = np.array([with_terms_restored(objective.coordinates, x) for x in null_points])
    rough = _explore(objective, sample, origins, search, short)

    heads_for_zero = bool((rough.x[:, -1] <= NO_VARIANCE).any())
    finalists = _finalists(rough, within=objective.tolerance(_GREATEST_SHORTFALL))
    if sample is all_rows:
        candidates = all_rows.finish(finalists)
    else:
        starts = finalists.x
        is_undetectable = sample.is_undetectable(starts)
        if heads_for_zero or is_undetectable.any():
            # All rows may show a variance that the sample cannot.
            off_zero = all_rows.start_off_zero(origins[:1])
            starts = np.r_[starts[~is_undetectable], off_zero]
            heads_for_zero = len(off_zero) == 0
        candidates = all_rows.finish(starts)

    if start:
        fallback = all_rows.with_variances(origins[:1], large=())
        first_point = np.r_[candidates.x, fallback][:1]
        candidates += all_rows.finish(objective.with_values(first_point, start))
    null_value = best_null.value if best_null.is_regular else -np.inf
    if heads_for_zero or not candidates.best_regular() > null_value + SAME_MAXIMUM:
        candidates += all_rows.finish(null_points[:1])
    return SearchResult(objective, candidates, floor=NO_FLOOR, sub_models=[])


def with_positive_variance_tried(result: SearchResult) -> SearchResult:
    """Add runs from positive variances, if the best point has a frailty with a variance of 0.

    This is for a search that went on from a smaller model, whose variance may have been 0.
    """
    objective = result.objective
    x = result.candidates.x[[result.candidates.leader()]]
    if not objective.problem.family.frailty or x[0, -1] > NO_VARIANCE:
        return result
    runs = _FrailtyRuns(objective, _log_spread(objective, x[0]))
    return replace(result, candidates=result.candidates + runs.finish(runs.with_variances(x)))
