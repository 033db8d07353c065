"""The search for a family with a threshold, before which nothing fails.

No start may put a threshold after the first failure, and the likelihood often has no bound as it
comes near. So the threshold's profile likelihood is traced on a grid, from 0 upwards, and the runs
set out from the local maxima of that profile.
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
from lbsurv.search.nested_search import NO_FLOOR, SearchResult
from lbsurv.search.objective import Objective

# The grid of the profile: the threshold as a share of the first failure time.
_SHARES = np.r_[1e-3, 0.1, 0.3, 1 - np.geomspace(0.5, 1e-5, 15)]
# How many of the maxima without a threshold are profiled.
_MOST_ORIGINS = 3
_MAX_STEPS = 400
# How far the fit may lie below the one without a threshold.
_SLACK = 1e-6


def _without_thresholds(problem: Problem) -> Problem:
    """Return the problem with every threshold fixed at 0, and without its formula and bounds."""
    family = problem.family
    zeros = {family.shapes[key].name: 0.0 for key in family.thresholds}
    kept = [key for key in problem.covariates.matrices if key not in family.thresholds]
    covariates = replace(
        problem.covariates,
        matrices={key: problem.covariates.matrices[key] for key in kept},
        columns={key: problem.covariates.columns[key] for key in kept},
    )
    simpler = replace(
        problem, family=replace(family, fixed={**family.fixed, **zeros}), covariates=covariates
    )
    names = set(simpler.names)
    bounds = {name: ends for name, ends in problem.bounds.items() if name in names}
    return replace(simpler, bounds=bounds)


@np.errstate(divide="ignore")
def _at_share(objective: Objective, x: Array, share: float) -> Array:
    """Return the points with each threshold at that share of the first failure time, or as near to
    it as the box allows."""
    coordinates = objective.coordinates
    x = x.copy()
    for key in objective.problem.family.thresholds:
        level = coordinates.level_index(key)
        if level is not None:
            # The room is measured from a level of 0.
            x[:, level] = 0.0
            x[:, level] = coordinates.room_before_failures(x, key).min(1) + np.log(share)
    return np.clip(x, coordinates.lower, coordinates.upper)


def _before_first_failure(objective: Objective, x: Array) -> Array:
    """Return the points, with the location lowered wherever a threshold lies after a failure.

    A threshold that is fixed in relation to the scale can only come earlier with that.
    """
    coordinates = objective.coordinates
    thresholds = objective.problem.family.thresholds
    rooms = [coordinates.room_before_failures(x, key).min(1) for key in thresholds]
    room = np.min(rooms, axis=0)
    is_before = room > 0
    linear = coordinates.to_linear(x)
    linear[:, 0] += np.where(is_before, 0.0, room - 0.1)
    return np.where(is_before[:, None], x, coordinates.from_linear(linear))


def _profile_maxima(objective: Objective, x: Array, is_threshold: Array) -> Array:
    """Trace the profile likelihood from each point, and return its local maxima on the grid."""
    profile: list[Points] = []
    for share in _SHARES:
        starts = _before_first_failure(objective, _at_share(objective, x, share))
        ends = objective.maximise(starts, held=is_threshold, tolerance=1e-4, max_steps=40)
        profile.append(ends)
        x = ends.x
    values = np.array([points.value for points in profile])
    padded = np.pad(values, ((1, 1), (0, 0)), constant_values=-np.inf)
    is_maximum = (values > padded[:-2]) & (values >= padded[2:])
    return np.array([points.x for points in profile])[is_maximum]


def search_threshold(
    problem: Problem,
    search: Callable[[Problem], list[LocalMaximum]],
    start: Mapping[str, float] | None,
) -> SearchResult:
    """Search a family with thresholds, also from any `start` of the user's.

    `search` gives the maxima of a problem without thresholds, with the best first.
    """
    simpler = _without_thresholds(problem)
    maxima = search(simpler)[:_MOST_ORIGINS]
    objective = Objective.of(problem, maxima[0].objective.anchor)
    coordinates = objective.coordinates
    simpler_theta = np.vstack([m.objective.to_theta(m.point.x) for m in maxima])
    origins = objective.from_theta(problem.theta_from(simpler, simpler_theta))
    origins = np.clip(origins, coordinates.lower, coordinates.upper)

    is_threshold = np.array([axis.key in problem.family.thresholds for axis in coordinates.axes])
    starts = _profile_maxima(objective, origins, is_threshold)
    if start and len(starts):
        starts = np.r_[starts, objective.with_values(starts[:1], start)]
    ends = objective.maximise(starts, tolerance=1e-7, max_steps=_MAX_STEPS)

    floor = NO_FLOOR
    if maxima[0].is_regular:
        at_zero = np.clip(_at_share(objective, origins[:1], share=0.0), LOG_ZERO, None)
        floor = max(objective.value(at_zero)[0] - _SLACK, NO_FLOOR)
    return SearchResult(objective, Candidates.of(coordinates, ends), floor=floor, sub_models=[])
