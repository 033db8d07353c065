"""The pseudo-rows that pull a fit towards a log-logistic regression of the same data."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.families.baselines import loglogistic
from lbsurv.families.family import SIGMA
from lbsurv.model.problem import Problem
from lbsurv.model.pseudo_rows import AT_MEANS, PseudoRows
from lbsurv.numerics.autodiff import Array
from lbsurv.search.basis import basis_for
from lbsurv.search.initial_fit import CONCAVE_ANCHOR, climb_concave
from lbsurv.search.objective import Objective
from lbsurv.search.separation import find_separation

USUAL_STRENGTH = 8.0
_LOGITS = np.linspace(-7, 7, 15)
# The weight of the pseudo-rows has halved at this many events.
_HALVED_AT = 400


def read_strength(shrink: Any) -> float:
    if isinstance(shrink, bool | np.bool_):
        return USUAL_STRENGTH * bool(shrink)
    if not (isinstance(shrink, int | float | np.number) and 0 <= shrink < np.inf):
        raise InputError(f"shrink must be True, False or a weight such as 4, not {shrink!r}.")
    return float(shrink)


def has_group_without_events(data: Lifetimes, matrix: Array) -> bool:
    basis = basis_for(matrix, np.zeros(matrix.shape[1], bool), data.weight)
    return find_separation(basis.matrix, data, has_cure=False) is not None


def _half_events(objective: Objective) -> tuple[Array, Array]:
    """Rows of the groups without events, and weights that give each group half of one, as Firth's
    correction does for an exponential rate."""
    if objective.separation is None:
        return np.zeros(0, int), np.zeros(0)
    problem, rows = objective.problem, np.flatnonzero(objective.separation.rows)
    unseen = problem.covariates.matrices[LOCATION][rows] @ objective.bases[LOCATION].null_space
    leverage = np.linalg.qr(unseen * np.sqrt(problem.lifetimes.weight[rows, None]))[0] ** 2
    return rows, leverage.sum(1) / 2


def log_logistic_problem(problem: Problem, main: Covariates) -> Problem:
    """`main` is the design's own layout of the covariates."""
    matrices, columns = {LOCATION: main.matrices[LOCATION]}, {LOCATION: main.columns[LOCATION]}
    covariates = Covariates(matrices, columns, main.offset * problem.offsets_time)
    return Problem(loglogistic, problem.lifetimes, covariates, counts_units=problem.counts_units)


def pseudo_rows(problem: Problem, main: Covariates, strength: float) -> PseudoRows:
    data, plain = problem.lifetimes, log_logistic_problem(problem, main)
    # Sampling weights have no scale of their own.
    unit = 1.0 if problem.counts_units else data.weight[data.event].mean()
    objective = Objective.of(plain, CONCAVE_ANCHOR, straighten=False)
    rows, weight = _half_events(objective)
    taming = PseudoRows(strength, data.log_time[rows], unit * weight, rows)
    if len(rows):
        objective = Objective.of(taming.added_to(plain), CONCAVE_ANCHOR, straighten=False)
    theta = objective.to_theta(climb_concave(objective, 1e-10).x)[0]
    location, shapes = plain.predictors(theta)
    shares = special.expit(_LOGITS) * special.expit(-_LOGITS)
    total = unit * strength / (1 + problem.units @ data.event / _HALVED_AT)
    quantiles = np.average(location, weights=data.weight) + np.exp(shapes[SIGMA]) * _LOGITS
    return replace(
        taming,
        log_time=np.r_[quantiles, taming.log_time],
        weight=np.r_[total * shares / shares.sum(), taming.weight],
        rows=np.r_[np.full(len(_LOGITS), AT_MEANS), rows],
    )
