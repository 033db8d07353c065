"""Counting the events behind the most fragile feature of a fitted hazard."""

import numpy as np

from lbsurv import policy
from lbsurv.design.covariates import LOCATION
from lbsurv.families.frailty import NO_VARIANCE
from lbsurv.families.parameters import LOG_ZERO, Weight
from lbsurv.families.wrappers import TIME
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Objective
from lbsurv.search.thinning import thin


@np.errstate(all="ignore")
def events_behind_feature(objective: Objective, point: Array) -> int:
    """How many events a term of the hazard, or a steep stretch of it, rests on, if they are very
    few; else 0."""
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
    counts = data.weight[events] / objective.weight_per_event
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
        if 0.05 < counts @ share < policy.FRAGILE_EVENTS + 0.5:
            return max(1, round(float(counts @ share)))

    step = 1e-6 / np.exp(max(objective.anchor.log_shape, 0.0))
    rise = (
        family.law(centred + step, shapes).log_hazard
        - family.law(centred - step, shapes).log_hazard
    )
    slope = np.abs(rise) / 2e-6
    steepest = slope.max()
    behind = counts[slope > steepest / 3].sum()
    # Each covariate can line up one more event under the same stretch.
    n_slopes = (~objective.problem.is_penalised[objective.problem.slices[LOCATION]]).sum() - 1
    if steepest > policy.STEEP_HAZARD and behind < policy.FRAGILE_EVENTS + max(n_slopes, 0) + 0.5:
        return max(1, round(behind))
    return 0
