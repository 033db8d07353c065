"""The pseudo-rows that pull a fit towards a log-logistic regression of the same data."""

from typing import Any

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

_LOGITS = np.linspace(-7, 7, 15)


def read_strength(shrink: Any) -> float:
    if isinstance(shrink, bool | np.bool_):
        return policy.USUAL_SHRINKING * bool(shrink)
    if not (isinstance(shrink, int | float | np.number) and 0 <= shrink < np.inf):
        raise InputError(f"shrink must be True, False or a weight such as 4, not {shrink!r}.")
    return float(shrink)


def has_group_without_events(data: Lifetimes, matrix: Array) -> bool:
    basis = basis_for(matrix, np.zeros(matrix.shape[1], bool), data.weight)
    return find_separation(basis.matrix, data, has_cure=False) is not None


def pseudo_rows(pilot: Pilot, strength: float) -> ExtraRows:
    problem, data = pilot.problem, pilot.problem.lifetimes
    location, shapes = pilot.log_logistic.predictors(pilot.theta)
    shares = special.expit(_LOGITS) * special.expit(-_LOGITS)
    total = (
        pilot.objective.weight_per_event
        * strength
        / (1 + problem.units @ data.event / policy.SHRINKING_HALVED_AT)
    )
    quantiles = np.average(location, weights=data.weight) + np.exp(shapes[SIGMA]) * _LOGITS
    at_means = np.full(len(_LOGITS), AT_MEANS)
    return pseudo_failures(quantiles, total * shares / shares.sum(), at_means) + pilot.half_events
