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


@np.errstate(all="ignore")
def events_behind_feature(objective: Objective, point: Array) -> int:
    """1 or 2 if a term of the hazard, or a steep stretch of it, rests on so few events; else 0."""
    family = objective.problem.family.without_cure()
    # A frailty that multiplies time spreads any feature over many events.
    is_spread = family.frailty and family.frailty.scale == TIME and point[-1] > NO_VARIANCE
    if (family := family.without_frailty()).concave or family.spline or is_spread:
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


def events_pinning_slopes(
    objective: Objective, point: Array, slope_root: Array, initial_root: Array
) -> int:
    """How many rows hold nearly all the information on the slopes, if so few that the slopes
    could simply have lined them up under a spike; else 0. The roots factor the slopes'
    covariance."""
    n_slopes = len(initial_root)
    if (
        not n_slopes
        or np.linalg.eigvalsh((r := np.linalg.solve(initial_root, slope_root)) @ r.T)[0]
        > _PINNED**2
    ):
        return 0
    information = np.maximum(
        objective.likelihood.location_information(objective.coordinates.to_linear(point[None])[0]),
        0,
    )
    units = objective.lifetimes.weight / objective.event_weight
    effective = information.sum() ** 2 / max((information**2 / units).sum(), 1e-300)
    return max(round(effective), 1) if effective < FEW + n_slopes + 1 else 0
