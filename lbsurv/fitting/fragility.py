"""Counting the events behind the most fragile feature of a fitted hazard."""

import numpy as np

from lbsurv import policy
from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import Family, Shapes
from lbsurv.families.frailty import NO_VARIANCE
from lbsurv.families.parameters import LOG_ZERO, Weight
from lbsurv.families.wrappers import TIME
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Objective
from lbsurv.search.thinning import thin

# A larger sample is thinned to about so many rows.
_MOST_ROWS = 2000
# A term that accounts for fewer events than this has vanished, and is no feature.
_NO_EVENTS = 0.05
# Half the width of the central difference that gives the slope of the log hazard.
_STEP = 1e-6


def _events_behind_term(family: Family, centred: Array, shapes: Shapes, counts: Array) -> int:
    """Return the number of events that one term of the hazard accounts for, if it is very few."""
    core = family.without_generators()
    log_hazard = core.law(centred, shapes).log_hazard
    shares = [
        -np.expm1(core.law(centred, {**shapes, key: LOG_ZERO}).log_hazard - log_hazard)
        for key, parameter in family.shapes.items()
        if isinstance(parameter, Weight) and family.can_vanish(parameter)
    ]
    if not shares:
        return 0
    for share in [*shares, 1 - sum(shares)]:
        n_events = float(counts @ share)
        if _NO_EVENTS < n_events < policy.FRAGILE_EVENTS + 0.5:
            return max(1, round(n_events))
    return 0


def _events_behind_steep_stretch(
    objective: Objective, family: Family, centred: Array, shapes: Shapes, counts: Array
) -> int:
    """Return the number of events under a steep stretch of the hazard, if it is very few."""
    step = _STEP / np.exp(max(objective.anchor.log_shape, 0.0))
    after = family.law(centred + step, shapes).log_hazard
    before = family.law(centred - step, shapes).log_hazard
    slope = np.abs(after - before) / (2 * _STEP)
    steepest = slope.max()
    n_events = counts[slope > steepest / 3].sum()
    # Each covariate can line up one more event under the same stretch.
    n_slopes = (~objective.problem.is_penalised[objective.problem.slices[LOCATION]]).sum() - 1
    if steepest > policy.STEEP_HAZARD and n_events < policy.FRAGILE_EVENTS + max(n_slopes, 0) + 0.5:
        return max(1, round(n_events))
    return 0


@np.errstate(all="ignore")
def events_behind_feature(objective: Objective, point: Array) -> int:
    """Return how many events a term of the hazard, or a steep stretch of it, rests on.

    The count is 0 unless they are very few.
    """
    family = objective.problem.family.without_cure()
    # A frailty that multiplies time spreads any feature over many events.
    if family.frailty and family.frailty.scale == TIME and point[-1] > NO_VARIANCE:
        return 0
    family = family.without_frailty()
    if family.concave or family.spline or family.thresholds:
        return 0

    linear = objective.coordinates.to_linear(point[None])[0]
    objective = thin(objective, _MOST_ROWS, linear[objective.coordinates.slices[LOCATION]])
    data = objective.lifetimes
    counts = data.weight[data.event] / objective.weight_per_event
    shapes = {}
    for key, where in objective.coordinates.slices.items():
        if key in objective.bases:
            shapes[key] = objective.bases[key].matrix[data.event] @ linear[where]
        else:
            shapes[key] = linear[where]
    centred = (data.log_time - objective.time_offset)[data.event] - shapes.pop(LOCATION)

    if n_events := _events_behind_term(family, centred, shapes, counts):
        return n_events
    return _events_behind_steep_stretch(objective, family, centred, shapes, counts)
