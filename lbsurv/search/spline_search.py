"""A spline's maximum. Its likelihood is concave, or nearly so, and straight lines start it."""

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
from lbsurv.search.initial_fit import cure_starts, warmed_up
from lbsurv.search.nested_search import SearchResult
from lbsurv.search.objective import Objective

_STEPS = 400
# Factors of the penalty for a falling spline, from the softest to the real one.
_STIFFENING = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)


def finish_stalled(objective: Objective, found: Points, tolerance: float) -> Points:
    """The points, with the highest climbed again if it stalled.

    The penalty that keeps a spline from falling is so stiff that Newton's steps can zigzag along
    it. A soft penalty finds where the spline is level, and is then made stiffer by stages.
    """
    top = np.argmax(found.value, keepdims=True)
    if objective.rising is None or found.converged[top[0]] or found.value[top[0]] == -np.inf:
        return found
    x = found.x[top]
    for stiffness in _STIFFENING:
        stage = replace(objective, stiffness=stiffness).maximise(x, None, tolerance, _STEPS)
        x = stage.x
    if stage.value[0] > found.value[top[0]] - tolerance:
        found[top] = stage
    return found


def _line(objective: Objective, steepness: float, logit_cured: float | None) -> Array:
    """The coefficients of a straight line through the event times."""
    data, coordinates = objective.lifetimes, objective.coordinates
    spline, weight = objective.problem.family.spline, objective.lifetimes.weight
    assert spline is not None
    shift = weight @ objective.offset / weight.sum()
    log_time = data.log_time - shift * objective.problem.offsets_time
    centre = np.average(log_time[data.event], weights=weight[data.event])
    spread = np.sqrt(np.average((log_time[data.event] - centre) ** 2, weights=weight[data.event]))
    slope = steepness / max(spread, (spline.knots[-1] - spline.knots[0]) / 20)
    height = 0.0
    if logit_cured is None or logit_cured == LOG_ZERO:
        exposure = np.logaddexp.reduce(np.log(weight) + slope * (log_time - centre))
        height = np.log(weight @ data.event) - exposure
        height = height if spline.scale == HAZARD else max(height, -3.0) / 2
    levels = {
        "gamma0": height - slope * centre - shift * (not objective.problem.offsets_time),
        "gamma1": slope,
        CURE: logit_cured,
    }
    linear = np.zeros(len(coordinates.axes))
    for key, where in coordinates.slices.items():
        linear[where] = (levels.get(key) or 0.0) * coordinates.means(key)
    return linear


def search_spline(
    problem: Problem, start: Mapping[str, float] | None, effort: float
) -> SearchResult:
    spline = problem.family.spline
    assert spline is not None
    objective = Objective.of(problem, Anchor(spline.knots[-1], 0.0))
    coordinates = objective.coordinates
    is_concave = problem.has_one_maximum and not problem.bounds
    # A fixed gamma may need a steep line to keep the hazard positive.
    steepness = [1.0] if is_concave else [1.0, 0.4, 2.5] + [10.0, 100.0] * bool(problem.bounds)
    steepness += list(np.geomspace(0.2, 5, int(effort) // 3))
    shares: list[float | None] = [None]
    if problem.family.cure_type:
        shares = [
            *cure_starts(objective.lifetimes),
            *[LOG_ZERO] * (problem.family.cure_type == MIXTURE),
        ]
    lines = np.array([_line(objective, *pair) for pair in itertools.product(steepness, shares)])
    x = coordinates.from_linear(np.clip(lines, coordinates.lower, coordinates.upper))

    def maximise(starts: Array) -> Points:
        if is_concave:
            return objective.maximise(starts, max_steps=_STEPS)
        rule = StoppingRule(coordinates, len(starts))
        return objective.maximise(starts, tolerance=1e-7, max_steps=_STEPS, abandon=rule)

    found = maximise(warmed_up(objective, x, _STEPS // 10))
    # A sample's spline may fall at a failure that it left out.
    found = found if np.isfinite(found.value).any() else maximise(x)
    if start:
        theta = objective.to_theta(found.x[[np.argmax(found.value)]])
        theta[0, [problem.names.index(name) for name in start]] = list(start.values())
        found = found + objective.maximise(
            objective.from_theta(theta), tolerance=1e-7, max_steps=_STEPS
        )
    found = finish_stalled(objective, found, 1e-7)
    return SearchResult(objective, Candidates.of(coordinates, found), -1e300, [])
