"""The search for a spline's maximum.

Its likelihood is concave, or nearly so, and a few straight lines are enough as starts.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.families.wrappers import CURE, HAZARD, MIXTURE
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.candidates import Candidates, StoppingRule
from lbsurv.search.coordinates import Anchor
from lbsurv.search.initial_fit import cure_starts, warm_starts
from lbsurv.search.nested_search import NO_FLOOR, SearchResult
from lbsurv.search.objective import Objective

_MAX_STEPS = 400
_TOLERANCE = 1e-7
# Factors of the penalty for a falling spline, from the softest to the real one.
_STIFFENING = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)


def finish_stalled(objective: Objective, points: Points, tolerance: float) -> Points:
    """Return the ends of runs, with the highest maximised again, in place, if it stalled.

    The penalty that keeps a spline from falling is so stiff that Newton's steps can zigzag along
    it. A soft penalty finds where the spline is level, and is then made stiffer by stages.
    """
    best = int(np.argmax(points.value))
    if (
        objective.monotonicity_penalty is None
        or points.converged[best]
        or points.value[best] == -np.inf
    ):
        return points
    x = points.x[[best]]
    for stiffness in _STIFFENING:
        softened = replace(objective, stiffness=stiffness)
        end = softened.maximise(x, tolerance=tolerance, max_steps=_MAX_STEPS)
        x = end.x
    if end.value[0] > points.value[best] - tolerance:
        points[np.array([best])] = end
    return points


def _straight_line(objective: Objective, steepness: float, logit_cured: float | None) -> Array:
    """Return the coefficients (k,) of a spline that is a straight line through the event times.

    Its slope is `steepness` over the standard deviation of their logs.
    """
    data = objective.lifetimes
    weight = data.weight
    spline = objective.problem.family.spline
    assert spline is not None
    mean_offset = weight @ objective.offset / weight.sum()
    log_time = data.log_time
    if objective.problem.offsets_time:
        log_time = log_time - mean_offset
    centre = np.average(log_time[data.event], weights=weight[data.event])
    spread = np.sqrt(np.average((log_time[data.event] - centre) ** 2, weights=weight[data.event]))
    slope = steepness / max(spread, (spline.knots[-1] - spline.knots[0]) / 20)

    height = 0.0
    if logit_cured is None or logit_cured == LOG_ZERO:
        # With no cure, this log cumulative hazard makes the expected events equal the observed.
        log_exposure = np.logaddexp.reduce(np.log(weight) + slope * (log_time - centre))
        height = np.log(weight @ data.event) - log_exposure
        if spline.scale != HAZARD:
            height = max(height, -3.0) / 2
    intercept = height - slope * centre
    if not objective.problem.offsets_time:
        intercept = intercept - mean_offset

    levels = {"gamma0": intercept, "gamma1": slope}
    if logit_cured is not None:
        levels[CURE] = logit_cured
    coordinates = objective.coordinates
    linear = np.zeros(len(coordinates.axes))
    for key, where in coordinates.slices.items():
        linear[where] = levels.get(key, 0.0) * coordinates.means(key)
    return linear


def _line_starts(objective: Objective, is_concave: bool, effort: float) -> Array:
    """Return starts (batch, k): a straight line for each steepness and each cured share."""
    problem = objective.problem
    steepnesses = [1.0]
    if not is_concave:
        steepnesses += [0.4, 2.5]
    if problem.bounds:
        # A fixed gamma may need a steep line to keep the hazard positive.
        steepnesses += [10.0, 100.0]
    steepnesses += list(np.geomspace(0.2, 5, int(effort) // 3))

    logits_cured: list[float | None] = [None]
    if problem.family.cure_type:
        logits_cured = list(cure_starts(objective.lifetimes))
        if problem.family.cure_type == MIXTURE:
            logits_cured.append(LOG_ZERO)

    lines = [
        _straight_line(objective, steepness, logit_cured)
        for steepness, logit_cured in itertools.product(steepnesses, logits_cured)
    ]
    coordinates = objective.coordinates
    return coordinates.from_linear(np.clip(np.array(lines), coordinates.lower, coordinates.upper))


def search_spline(
    problem: Problem, start: Mapping[str, float] | None, effort: float
) -> SearchResult:
    """Search a spline family, from straight lines and from any `start` of the user's."""
    spline = problem.family.spline
    assert spline is not None
    objective = Objective.of(problem, Anchor(log_time=spline.knots[-1], log_shape=0.0))
    is_concave = problem.has_one_maximum and not problem.bounds

    def maximise(starts: Array) -> Points:
        if is_concave:
            return objective.maximise(starts, max_steps=_MAX_STEPS)
        rule = StoppingRule(objective.coordinates, len(starts))
        return objective.maximise(starts, tolerance=_TOLERANCE, max_steps=_MAX_STEPS, abandon=rule)

    lines = _line_starts(objective, is_concave, effort)
    ends = maximise(warm_starts(objective, lines, max_steps=_MAX_STEPS // 10))
    if not np.isfinite(ends.value).any():
        # A sample's spline may fall at a failure that it left out.
        ends = maximise(lines)
    if start:
        x = objective.with_values(ends.x[[np.argmax(ends.value)]], start)
        ends = ends + objective.maximise(x, tolerance=_TOLERANCE, max_steps=_MAX_STEPS)
    ends = finish_stalled(objective, ends, _TOLERANCE)
    candidates = Candidates.of(objective.coordinates, ends)
    return SearchResult(objective, candidates, floor=NO_FLOOR, sub_models=[])
