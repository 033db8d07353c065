"""Finding rows whose likelihood a coefficient can raise to 1 at no cost: groups with no events."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import cross_products

_TRIAL_ROWS = 1000


@dataclass(frozen=True)
class Separation:
    """Along `direction`, the location of each of `rows` moves out by at least 1; no other moves."""

    rows: Array
    direction: Array


def _loosest_direction(signed: Array) -> Array:
    """A direction d with signed @ d >= 0 that makes as many entries as it can at least 1."""
    distinct = np.unique(signed.round(9), axis=0)
    distinct = distinct[distinct.any(1)]
    count, size = distinct.shape
    if count == 0:
        return np.zeros(size)
    solution = optimize.linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=sparse.hstack([-distinct, sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(-1e6, 1e6)] * size + [(0, 1)] * count,
    )
    return solution.x[:size] if solution.success else np.zeros(size)


def find_separation(design: Array, lifetimes: Lifetimes, has_cure: bool) -> Separation | None:
    """`design` has orthonormal columns, as a Basis gives."""
    # The likelihood of these rows does not tend to 1 as their lives grow longer or shorter.
    anchored = (
        lifetimes.exact
        | lifetimes.interval
        | lifetimes.right_truncated
        | (lifetimes.left & has_cure)
    )
    if design.shape[1] == 0:
        return None
    # A few of those rows usually span every direction already.
    some = design[np.flatnonzero(anchored)[:: 1 + len(design) // _TRIAL_ROWS]]
    if np.linalg.eigvalsh(some.T @ some)[0] > 1e-3 * len(some) > 0:
        return None
    spread, axes = linalg.eigh(cross_products(design, np.zeros(design.shape[1]), 1.0 * anchored))
    unanchored = axes[:, spread <= 1e-12 * spread.max()]
    if unanchored.size == 0:
        return None
    signed = (design @ unanchored) * (1.0 * lifetimes.right - lifetimes.left)[:, None]
    if len(signed) > 2 * _TRIAL_ROWS:
        trial = signed[:: len(signed) // _TRIAL_ROWS]
        if (
            np.linalg.matrix_rank(trial, 1e-6) == trial.shape[1]
            and (trial @ _loosest_direction(trial)).max() < 0.5
        ):
            return None
    direction = _loosest_direction(signed)
    rows = signed @ direction > 0.5
    if rows.all():
        raise InputError(
            "No row has a known failure time or a closed interval, and the model can put every "
            "lifetime on the observed side of its censoring time, so no coefficient has a finite "
            "estimate. Add rows with closed intervals, or remove covariates."
        )
    if not rows.any():
        return None
    # The programme is indifferent to length; ask again for the shortest direction that will do.
    distinct = np.unique(signed[signed.any(1)].round(9), axis=0)
    shortest = optimize.linprog(
        distinct.sum(0),
        A_ub=-distinct,
        b_ub=-1.0 * (distinct @ direction > 0.5),
        bounds=(None, None),
    )
    direction = shortest.x if shortest.success else direction / (signed[rows] @ direction).min()
    return Separation(rows, unanchored @ direction)
