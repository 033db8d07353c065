"""Detects separation (monotone likelihood) by linear programming.

Rows are separated if a coefficient can raise their likelihood to 1 at no cost to the others, as for
a group with no events.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import cross_products

# The size of the samples on which separation is first ruled out, where it can be.
_TRIAL_ROWS = 1000


@dataclass(frozen=True)
class Separation:
    """Along `direction`, the location of each of `rows` moves out by at least 1; no other moves."""

    rows: Array
    direction: Array


def _most_separating_direction(signed: Array) -> Array:
    """Return a direction d with signed @ d >= 0 that makes as many entries as it can at least 1."""
    distinct = np.unique(signed.round(9), axis=0)
    distinct = distinct[distinct.any(1)]
    n_rows, n_columns = distinct.shape
    if n_rows == 0:
        return np.zeros(n_columns)
    # The unknowns are d and, for each row, how far it moves up to 1. The sum of those is maximised.
    solution = optimize.linprog(
        np.r_[np.zeros(n_columns), -np.ones(n_rows)],
        A_ub=sparse.hstack([-distinct, sparse.eye_array(n_rows)]),
        b_ub=np.zeros(n_rows),
        bounds=[(-1e6, 1e6)] * n_columns + [(0, 1)] * n_rows,
    )
    return solution.x[:n_columns] if solution.success else np.zeros(n_columns)


def _shortest_direction(signed: Array, direction: Array, rows: Array) -> Array:
    """Return the direction that separates the same `rows` as this one, and moves them least."""
    distinct = np.unique(signed[signed.any(1)].round(9), axis=0)
    shortest = optimize.linprog(
        distinct.sum(0),
        A_ub=-distinct,
        b_ub=-1.0 * (distinct @ direction > 0.5),
        bounds=(None, None),
    )
    if shortest.success:
        return shortest.x
    return direction / (signed[rows] @ direction).min()


def _free_directions(design: Array, is_pinned: Array) -> Array:
    """Return the directions, as columns, in which none of the pinned rows moves."""
    n_rows, n_columns = design.shape
    # A few of those rows usually span every direction already.
    trial = design[np.flatnonzero(is_pinned)[:: 1 + n_rows // _TRIAL_ROWS]]
    if np.linalg.eigvalsh(trial.T @ trial)[0] > 1e-3 * len(trial) > 0:
        return np.zeros((n_columns, 0))
    gram = cross_products(design, np.zeros(n_columns), is_pinned.astype(float))
    spread, axes = linalg.eigh(gram)
    return axes[:, spread <= 1e-12 * spread.max()]


def _sample_rules_out_separation(signed: Array) -> bool:
    """Whether a sample of many rows spans every direction and is not separated in any."""
    if len(signed) <= 2 * _TRIAL_ROWS:
        return False
    trial = signed[:: len(signed) // _TRIAL_ROWS]
    if np.linalg.matrix_rank(trial, tol=1e-6) != trial.shape[1]:
        return False
    return bool((trial @ _most_separating_direction(trial)).max() < 0.5)


def find_separation(design: Array, lifetimes: Lifetimes, has_cure: bool) -> Separation | None:
    """Return the separated rows and their direction, or None if there are none.

    `design` has orthonormal columns, as a Basis gives, and a larger predictor lengthens life.
    """
    if design.shape[1] == 0:
        return None
    # The likelihood of these rows does not tend to 1 as their lives grow longer or shorter.
    is_pinned = lifetimes.exact | lifetimes.interval | lifetimes.right_truncated
    if has_cure:
        is_pinned = is_pinned | lifetimes.left
    free_directions = _free_directions(design, is_pinned)
    if free_directions.size == 0:
        return None
    # A right-censored row gains by a longer life, and a left-censored one by a shorter.
    signs = lifetimes.right.astype(float) - lifetimes.left
    signed = (design @ free_directions) * signs[:, None]
    if _sample_rules_out_separation(signed):
        return None
    direction = _most_separating_direction(signed)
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
    return Separation(rows, free_directions @ _shortest_direction(signed, direction, rows))
