"""Fewer rows that stand for all of them: ties merged, or a systematic sample."""

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Objective

_MOST_ROWS_TO_MERGE = 20_000


def merge_ties(objective: Objective) -> Objective:
    """The same objective, with identical rows counted once and weighted."""
    data = objective.lifetimes
    if len(data) > _MOST_ROWS_TO_MERGE or objective.problem.family.frailty or objective.history:
        return objective
    columns = [data.log_lower, data.log_upper, data.log_entry, objective.offset]
    columns += [
        c for c in (data.position, data.background, data.log_right_truncation) if c is not None
    ]
    table = np.column_stack([*columns, *(basis.matrix for basis in objective.bases.values())])
    _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return objective.on_rows(first, np.bincount(group.ravel(), data.weight))


def _bin_edges(count: int, n_bins: int) -> Array:
    """Bins of ranks that narrow to single rows at both ends, where the tails are decided."""
    smooth = count * np.sin(np.linspace(0, np.pi / 2, n_bins + 1)) ** 2
    doubling = 2.0 ** np.arange(np.log2(max(smooth[1], 2)))
    return np.unique(np.r_[smooth, doubling, count - doubling].round().astype(int))


def residuals(objective: Objective, coefficients: Array) -> Array:
    return objective.residuals(objective.lifetimes.log_time, coefficients)


def _stable_order(values: Array) -> Array:
    """Without ties, the far quicker unstable sort gives the same."""
    order = np.argsort(values)
    return order if np.diff(values[order]).all() else np.argsort(values, kind="stable")


def _systematic(data: Lifetimes, n_rows: int, residual: Array) -> tuple[Array, Array]:
    """Rows evenly spread over the residuals within each kind, and their weights."""
    kinds = [np.flatnonzero(kind) for kind in (data.exact, data.right, data.left, data.interval)]
    # Failures say more about the shape than censored rows do.
    claims = np.array([len(rows) for rows in kinds]) * np.array([1.0, 0.4, 0.4, 1.0])
    chosen, weights = [], []
    for rows, share in zip(kinds, claims / claims.sum(), strict=True):
        if len(rows):
            rows = rows[_stable_order(residual[rows])]
            n_bins = max(4, round(share * n_rows))
            edges = (
                _bin_edges(len(rows), n_bins) if len(rows) > n_bins else np.arange(len(rows) + 1)
            )
            chosen.append(rows[(edges[:-1] + edges[1:] - 1) // 2])
            weights.append(np.add.reduceat(data.weight[rows], edges[:-1]))
    return np.concatenate(chosen), np.concatenate(weights)


def thin(objective: Objective, n_rows: int, coefficients: Array) -> Objective:
    """About `n_rows` weighted rows, spread evenly over the residuals at these coefficients.

    Such a sample has next to no sampling noise as long as the slopes stay near. With several
    rows of coefficients, it is drawn for the first and gains the extremes of the others.
    """
    data = objective.lifetimes
    if len(data) <= n_rows:
        return objective
    first, *others = residuals(objective, np.atleast_2d(coefficients))
    rows, weights = _systematic(data, n_rows, first)
    extremes = [pick(residual) for residual in others for pick in (np.argmin, np.argmax)]
    added = np.setdiff1d(np.array(extremes, int), rows)
    return objective.on_rows(np.r_[rows, added], np.r_[weights, data.weight[added]])
