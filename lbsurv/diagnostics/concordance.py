"""Harrell's concordance, for any censoring, weights and late entry, in n log^2 n time."""

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.diagnostics.groups import risk_order
from lbsurv.errors import InputError
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws


def _later_weights(counts: Array, query_rank: Array, rank: Array, weight: Array) -> Array:
    """Sum weights among the first `counts[i]` items, for each query i.

    Return two sums: of all those items, and of those ranked above the query, with ties as half. As
    in a Fenwick tree, a prefix is a union of blocks, one for each set bit of its length.
    """
    totals = np.zeros((2, len(counts)))
    # Keys sort the items by block, and by rank within a block.
    base = int(rank.max()) + 2
    for level in range(len(rank).bit_length()):
        asking = (counts >> level) & 1 == 1
        keys = (np.arange(len(rank)) >> level) * base + rank
        order = np.argsort(keys)
        keys = keys[order]
        running = np.r_[0.0, np.cumsum(weight[order])]
        block = ((counts[asking] >> level) - 1) * base
        start, below, through, end = (
            running[np.searchsorted(keys, block + offset)]
            for offset in (0, query_rank[asking], query_rank[asking] + 1, base)
        )
        totals[:, asking] += end - start, end - (below + through) / 2
    return totals


def concordance(data: Lifetimes, predicted: Array) -> float:
    """Return Harrell's C: the share of comparable pairs that `predicted` puts in order.

    A pair is comparable if its order of failure is known.
    """
    rank = np.unique(predicted, return_inverse=True)[1]
    # In order of time, successive searches read neighbouring memory.
    events = np.flatnonzero(data.event)[np.argsort(data.log_upper[data.event])]
    failed = data.log_upper[events]
    # Censoring at a time, or an interval that starts there, outlives a failure at that time.
    alive = np.where(data.exact, np.nextafter(data.log_lower, -np.inf), data.log_lower)
    # These are the weights of the comparable and of the concordant pairs. A failure is compared
    # with those who outlived it, less those who had not yet entered.
    sums = np.zeros(2)
    for sign, times in ((1, alive), (-1, data.log_entry)):
        order = np.argsort(-times)
        counts = np.searchsorted(-times[order], -failed, "right")
        if counts.any():
            later = _later_weights(counts, rank[events], rank[order], data.weight[order])
            sums += sign * later @ data.weight[events]
    if sums[0] <= 0:
        raise InputError("Concordance is not defined: no two rows have a known order of failure.")
    return float(sums[1] / sums[0])


def predicted_life_order(fit: FittedModel) -> Array:
    """Return, for each row, a number that rises with its predicted life."""
    problem, theta = fit.problem, fit.theta
    if not problem.lifetimes.is_plain:
        raise InputError(
            "Concordance is not defined with background= or right_truncation=: the order of the "
            "deaths on record is not that of the modelled times. Use compare()."
        )
    if not fit.has_own_parameters:
        return -risk_order(fit)
    if problem.covariates.matrices.keys() <= {LOCATION, problem.main_key}:
        predictor = problem.linear_predictor(theta)
        return predictor if problem.offsets_time else -predictor
    if problem.family.cure_type:
        return -risk_order(fit)
    laws = RowLaws.fitted(problem, problem.covariates, theta)
    return working_values(laws, Request.checked("median", None, None), np.zeros((1, 1)))[:, 0]
