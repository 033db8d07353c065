"""The search for a family with a threshold, before which nothing fails.

No start may put a threshold after the first failure, and the likelihood often has no bound as it
comes near. So the threshold is walked up from 0 with the other parameters following, and the climbs
set out from the tops of that profile.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.candidates import Candidates
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.nested_search import SearchResult
from lbsurv.search.objective import Objective

# The threshold as a share of the first failure time.
_SHARES = np.r_[1e-3, 0.1, 0.3, 1 - np.geomspace(0.5, 1e-5, 15)]
_MOST_ORIGINS, _STEPS, _SLACK = 3, 400, 1e-6


def _without_thresholds(problem: Problem) -> Problem:
    family, given = problem.family, problem.covariates
    zeros = {family.shapes[key].name: 0.0 for key in family.thresholds}
    kept = [key for key in given.matrices if key not in family.thresholds]
    covariates = replace(
        given,
        matrices={key: given.matrices[key] for key in kept},
        columns={key: given.columns[key] for key in kept},
    )
    simpler = replace(
        problem, family=replace(family, fixed={**family.fixed, **zeros}), covariates=covariates
    )
    names = set(simpler.names)
    return replace(simpler, bounds={n: ends for n, ends in problem.bounds.items() if n in names})


@np.errstate(divide="ignore")
def _at_share(objective: Objective, x: Array, share: float) -> Array:
    """The points with each threshold at that share of the first failure, or as near as it may."""
    coordinates, x = objective.coordinates, x.copy()
    for key in objective.problem.family.thresholds:
        if (i := coordinates.level_index(key)) is not None:
            x[:, i] = 0.0
            x[:, i] = coordinates.room_before_failures(x, key).min(1) + np.log(share)
    return np.clip(x, coordinates.lower, coordinates.upper)


def _within_reach(objective: Objective, x: Array) -> Array:
    """A threshold that is fixed in relation to the scale can only come earlier with that."""
    coordinates, linear = objective.coordinates, objective.coordinates.to_linear(x)
    rooms = [
        coordinates.room_before_failures(x, k).min(1) for k in objective.problem.family.thresholds
    ]
    linear[:, 0] += np.where((room := np.min(rooms, 0)) > 0, 0.0, room - 0.1)
    return np.where((room > 0)[:, None], x, coordinates.from_linear(linear))


def _profile_tops(objective: Objective, x: Array, held: Array) -> Array:
    path: list[Points] = []
    for share in _SHARES:
        x = _within_reach(objective, _at_share(objective, x, share))
        path.append(objective.maximise(x, held, 1e-4, 40))
        x = path[-1].x
    heights = np.pad([points.value for points in path], ((1, 1), (0, 0)), constant_values=-np.inf)
    is_top = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    return np.array([points.x for points in path])[is_top]


def search_threshold(
    problem: Problem,
    search: Callable[[Problem], list[LocalMaximum]],
    start: Mapping[str, float] | None,
) -> SearchResult:
    """`search` gives the maxima of a problem without thresholds, with the best first."""
    simpler, keys = _without_thresholds(problem), problem.family.thresholds
    maxima = search(simpler)[:_MOST_ORIGINS]
    objective = Objective.of(problem, maxima[0].objective.anchor)
    coordinates = objective.coordinates
    theta = problem.theta_from(
        simpler, np.vstack([m.objective.to_theta(m.point.x) for m in maxima])
    )
    origins = np.clip(objective.from_theta(theta), coordinates.lower, coordinates.upper)
    is_threshold = np.array([axis.key in keys for axis in coordinates.axes])
    x = _profile_tops(objective, origins, is_threshold)
    if start and len(x):
        theta = objective.to_theta(x[:1])
        theta[0, [problem.names.index(name) for name in start]] = list(start.values())
        x = np.r_[x, objective.from_theta(theta)]
    found = objective.maximise(x, None, 1e-7, _STEPS)
    zero = np.clip(_at_share(objective, origins[:1], 0.0), LOG_ZERO, None)
    floor = objective.value(zero)[0] if maxima[0].is_regular else -np.inf
    candidates = Candidates.of(coordinates, found)
    return SearchResult(objective, candidates, max(floor - _SLACK, -1e300), [])
