"""The pseudo-rows that pull a fit towards a log-logistic regression of the same data.

They are a data-augmentation prior: weighted failures, spread as that regression predicts.
"""

import numpy as np
from scipy import special

from lbsurv import policy
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.families.family import SIGMA
from lbsurv.model.extra_rows import AT_MEANS, ExtraRows, pseudo_failures
from lbsurv.numerics.autodiff import Array
from lbsurv.search.basis import basis_for
from lbsurv.search.pilot import Pilot
from lbsurv.search.separation import find_separation

# The pseudo-rows fail at the quantiles whose probabilities have these logits.
_LOGITS = np.linspace(-7, 7, 15)


def read_strength(shrink: object) -> float:
    """Check the user's `shrink`, and return it as the weight of the pseudo-rows, in events."""
    if isinstance(shrink, bool | np.bool_):
        return policy.USUAL_SHRINKING if shrink else 0.0
    if not (isinstance(shrink, int | float | np.number) and 0 <= shrink < np.inf):
        raise InputError(f"shrink must be True, False or a weight such as 4, not {shrink!r}.")
    return float(shrink)


def has_group_without_events(data: Lifetimes, matrix: Array) -> bool:
    """Whether the columns of this design matrix separate any rows."""
    basis = basis_for(matrix, bounded=np.zeros(matrix.shape[1], bool), weight=data.weight)
    return find_separation(basis.matrix, data, has_cure=False) is not None


def pseudo_rows(pilot: Pilot, strength: float) -> ExtraRows:
    """Return failures at the pilot's quantiles for the mean covariates, and its half events.

    The first weigh `strength` events in all if the data have few, and less as they have more.
    """
    problem = pilot.problem
    data = problem.lifetimes
    location, shapes = pilot.log_logistic.predictors(pilot.theta)
    log_quantiles = np.average(location, weights=data.weight) + np.exp(shapes[SIGMA]) * _LOGITS
    n_events = problem.units @ data.event
    total_weight = (
        pilot.objective.weight_per_event * strength / (1 + n_events / policy.SHRINKING_HALVED_AT)
    )
    density = special.expit(_LOGITS) * special.expit(-_LOGITS)
    weights = total_weight * density / density.sum()
    at_means = np.full(len(_LOGITS), AT_MEANS)
    return pseudo_failures(log_quantiles, weights, at_means) + pilot.half_events
