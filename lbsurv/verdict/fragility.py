"""Counting the events behind the most fragile feature of a fitted hazard."""

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.frailty import NO_VARIANCE
from lbsurv.families.parameters import LOG_ZERO, Weight
from lbsurv.families.wrappers import TIME
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Objective
from lbsurv.search.thinning import thin

FEW = 2
# A log hazard whose slope in log time is this many Weibull shapes is steep.
_STEEP = 10.0
# Slopes are pinned if their errors are below this share of a Weibull fit's, thanks to few rows.
_PINNED = 0.6
# In standard errors, for a second difference.
_STEP = 0.3


@np.errstate(all="ignore")
def events_behind_feature(objective: Objective, point: Array) -> int:
    """1 or 2 if a term of the hazard, or a steep stretch of it, rests on so few events; else 0."""
    family = objective.problem.family.without_cure()
    # A frailty that multiplies time spreads any feature over many events.
    is_spread = family.frailty and family.frailty.scale == TIME and point[-1] > NO_VARIANCE
    if (
        (family := family.without_frailty()).concave
        or family.spline
        or family.thresholds
        or is_spread
    ):
        return 0
    linear = objective.coordinates.to_linear(point[None])[0]
    objective = thin(objective, 2000, linear[objective.coordinates.slices[LOCATION]])
    data, events = objective.lifetimes, objective.lifetimes.event
    counts = data.weight[events] / objective.event_weight
    shapes = {
        key: objective.bases[key].matrix[events] @ linear[where]
        if key in objective.bases
        else linear[where]
        for key, where in objective.coordinates.slices.items()
    }
    centred = (data.log_time - objective.time_offset)[events] - shapes.pop(LOCATION)

    core = family.without_generators()
    whole = core.law(centred, shapes).log_hazard
    shares = [
        -np.expm1(core.law(centred, shapes | {key: LOG_ZERO}).log_hazard - whole)
        for key, parameter in family.shapes.items()
        if isinstance(parameter, Weight) and family.can_vanish(parameter)
    ]
    for share in [*shares, 1 - sum(shares)] if shares else []:
        if 0.05 < counts @ share < FEW + 0.5:
            return max(1, round(float(counts @ share)))

    step = 1e-6 / np.exp(max(objective.anchor.log_shape, 0.0))
    rise = (
        family.law(centred + step, shapes).log_hazard
        - family.law(centred - step, shapes).log_hazard
    )
    slope = np.abs(rise) / 2e-6
    steepest = slope.max()
    if steepest > _STEEP and (behind := counts[slope > steepest / 3].sum()) < FEW + 0.5:
        return max(1, round(behind))
    return 0


def _bends_by_cluster(objective: Objective, point: Array, step: Array) -> Array:
    points = objective.coordinates.to_linear(np.array([point - step, point, point + step]))
    before, at, after = map(objective.likelihood.value_by_row, points)
    assert objective.lifetimes.cluster is not None
    return np.bincount(objective.lifetimes.cluster, np.ravel(2 * at - before - after))


def events_pinning_slopes(
    objective: Objective, point: Array, slopes: Array, slope_root: Array, initial_root: Array
) -> int:
    """How many rows, or clusters, hold nearly all the information on the `slopes`, if so few that
    those could simply have lined them up under a spike; else 0. The roots factor the slopes'
    covariance."""
    if not (n_slopes := len(initial_root)):
        return 0
    relative = np.linalg.solve(initial_root, slope_root)
    shares, directions = np.linalg.eigh(relative @ relative.T)
    if shares[0] > _PINNED**2:
        return 0
    if objective.problem.family.frailty:
        step = np.zeros(len(point))
        step[slopes] = _STEP * np.sqrt(shares[0]) * initial_root @ directions[:, 0]
        information, units = _bends_by_cluster(objective, point, step), np.ones(1)
    else:
        linear = objective.coordinates.to_linear(point[None])[0]
        information = objective.likelihood.location_information(linear)
        units = objective.lifetimes.weight / objective.event_weight
    information = np.maximum(information, 0)
    effective = information.sum() ** 2 / max((information**2 / units).sum(), 1e-300)
    return max(round(effective), 1) if effective < FEW + n_slopes + 1 else 0
