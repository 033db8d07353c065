"""Fewer rows that stand for all of them: ties merged, or a systematic sample."""

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Objective

_MOST_ROWS_TO_MERGE = 20_000


def merge_ties(objective: Objective) -> Objective:
    """Return the same objective with identical rows counted once and weighted, where it can be."""
    data = objective.lifetimes
    if len(data) > _MOST_ROWS_TO_MERGE or objective.problem.family.frailty or objective.history:
        return objective
    columns = [data.log_lower, data.log_upper, data.log_entry, objective.offset]
    optional = (data.position, data.background, data.log_right_truncation)
    columns += [column for column in optional if column is not None]
    columns += [basis.matrix for basis in objective.bases.values()]
    table = np.column_stack(columns)
    _, first_rows, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return objective.on_rows(first_rows, np.bincount(group.ravel(), weights=data.weight))


def _bin_edges(count: int, n_bins: int) -> Array:
    """Return the edges of about `n_bins` bins of `count` ranks.

    The bins narrow to single rows at both ends, where the tails are decided.
    """
    if count <= n_bins:
        return np.arange(count + 1)
    smooth = count * np.sin(np.linspace(0, np.pi / 2, n_bins + 1)) ** 2
    doubling = 2.0 ** np.arange(np.log2(max(smooth[1], 2)))
    return np.unique(np.r_[smooth, doubling, count - doubling].round().astype(int))


def residuals(objective: Objective, coefficients: Array) -> Array:
    """Return the rows' log times less the location's predictor at these coefficients."""
    return objective.residuals(objective.lifetimes.log_time, coefficients)


def _stable_order(values: Array) -> Array:
    """Return a stable argsort. Without ties, the far quicker unstable sort gives the same."""
    order = np.argsort(values)
    if np.diff(values[order]).all():
        return order
    return np.argsort(values, kind="stable")


def _systematic_sample(data: Lifetimes, n_rows: int, residual: Array) -> tuple[Array, Array]:
    """Return rows spread over the residuals within each kind of censoring, and their weights.

    Each is the middle row of a bin of ranks, and has the weight of its whole bin.
    """
    strata = [np.flatnonzero(kind) for kind in (data.exact, data.right, data.left, data.interval)]
    # Failures say more about the shape than censored rows do.
    importance = np.array([len(rows) for rows in strata]) * np.array([1.0, 0.4, 0.4, 1.0])
    chosen = []
    weights = []
    for rows, share in zip(strata, importance / importance.sum(), strict=True):
        if not len(rows):
            continue
        ranked = rows[_stable_order(residual[rows])]
        edges = _bin_edges(len(rows), n_bins=max(4, round(share * n_rows)))
        middles = (edges[:-1] + edges[1:] - 1) // 2
        chosen.append(ranked[middles])
        weights.append(np.add.reduceat(data.weight[ranked], edges[:-1]))
    return np.concatenate(chosen), np.concatenate(weights)


def thin(objective: Objective, n_rows: int, coefficients: Array) -> Objective:
    """Return the objective on about `n_rows` weighted rows, spread evenly over the residuals at
    these coefficients of the location.

    Such a sample has next to no sampling noise as long as the slopes stay near. With several
    rows of coefficients, it is drawn for the first and gains the extremes of the others.
    """
    data = objective.lifetimes
    if len(data) <= n_rows:
        return objective
    first_residuals, *other_residuals = residuals(objective, np.atleast_2d(coefficients))
    rows, weights = _systematic_sample(data, n_rows, first_residuals)
    extremes = []
    for residual in other_residuals:
        extremes += [np.argmin(residual), np.argmax(residual)]
    added = np.setdiff1d(np.array(extremes, int), rows)
    return objective.on_rows(np.r_[rows, added], np.r_[weights, data.weight[added]])
