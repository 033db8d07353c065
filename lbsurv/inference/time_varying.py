"""Testing the assumed effect of each term against one that varies with time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.errors import InputError
from lbsurv.families.family import SIGMA
from lbsurv.families.generators import powered_hazard, powered_odds
from lbsurv.families.parameters import Coefficient
from lbsurv.families.wrappers import CURE, HAZARD, TIME, Wrapper
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.likelihood_ratio import chi_square_test
from lbsurv.inference.wald import chi_square
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import orthogonalise
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.objective import Objective
from lbsurv.verdict.estimate import REGULAR
from lbsurv.verdict.fit import Fit
from lbsurv.verdict.limits import covariance_root

_SLOPE = "(slope)"
OVERALL = "(all terms)"


def _with_slope(problem: Problem) -> tuple[Problem, str]:
    """The problem with a parameter that steepens its curve on the effect's scale, and its key."""
    family = problem.family
    if family.spline and problem.main_key == "gamma0":
        return problem, "gamma1"
    if family.effect == TIME:
        if SIGMA in family.shapes:
            return problem, SIGMA
        return replace(problem, family=replace(family, outer_sigma=True, concave=False)), SIGMA
    power = powered_hazard if family.effect == HAZARD else powered_odds
    cure = [wrapper for wrapper in family.wrappers if wrapper.parameter.name == CURE]
    wrappers = (*family.without_cure().wrappers, Wrapper(_SLOPE, power, Coefficient(_SLOPE)), *cure)
    return replace(problem, family=replace(family, wrappers=wrappers)), _SLOPE


def _extended(fit: Fit, columns: Array) -> tuple[Problem, Array, Array]:
    """The problem where these columns act on the slope, the fit's theta, and their places."""
    old = fit.problem
    problem, key = _with_slope(old)
    given, n_rows = problem.covariates, len(columns)
    matrix = given.matrices.get(key, np.ones((n_rows, int(key in old.slices))))
    names = given.columns.get(key, [INTERCEPT] * matrix.shape[1])
    # Centred columns leave the slope of a unit at the mean covariates as it is.
    both = np.hstack([matrix, columns - np.average(columns, 0, old.lifetimes.weight)])
    is_new = orthogonalise(both.T @ both)[1][len(names) :]
    covariates = replace(
        given,
        matrices=given.matrices | {key: both[:, np.r_[np.ones(len(names), bool), is_new]]},
        columns=given.columns | {key: [*names, *(f"({j})" for j in range(is_new.sum()))]},
    )
    problem = replace(problem, covariates=covariates)
    theta = np.zeros(len(problem.names))
    bounds: dict[str, tuple[float, float]] = {}
    for own, where in old.slices.items():
        theta[problem.slices[own]][: where.stop - where.start] = fit.estimate.theta[where]
        renamed = zip(old.names_by_key[own], problem.names_by_key[own], strict=False)
        bounds |= {new: old.bounds[name] for name, new in renamed if name in old.bounds}
    return (
        replace(problem, bounds=bounds),
        theta,
        np.arange(len(theta))[problem.slices[key]][len(names) :],
    )


def slope_test(fit: Fit, columns: Array) -> tuple[float, int]:
    """Twice the gain of the nearest maximum; or, if that is not chi-square, Wald's statistic."""
    fit.require_likelihood("This test")
    if fit.pseudo or fit.estimate.status not in REGULAR:
        raise InputError("This test needs an interior or boundary fit, without shrink=.")
    problem, theta, added = _extended(fit, columns)
    if not len(added):
        return np.nan, 0
    objective = Objective.of(problem, fit.estimate.anchor, not problem.is_concave)
    start = objective.from_theta(theta[None])
    found = objective.climb(start, tolerance=objective.tolerance(1e-8))
    maximum = LocalMaximum.settle(objective, found, thorough=False)
    if not found.converged[0]:
        return np.nan, len(added)
    if fit.cov_type == "nonrobust" and problem.counts_units:
        return max(
            2 * (found.value[0] - objective.value(start)[0]) * objective.unit_weight, 0.0
        ), len(added)
    theta = objective.to_theta(maximum.point.x)[0]
    estimate = replace(fit.estimate, widening=np.zeros((len(theta), 0)))
    extended = replace(fit, problem=problem, estimate=estimate).at(theta, covariance_root(maximum))
    root = Covariance(extended).root[added]
    return chi_square(theta[added], root @ root.T), len(added)


def effect_tests(fit: Fit) -> pd.DataFrame:
    terms = dict(fit.design.encoders[LOCATION].term_columns)
    terms.pop(INTERCEPT, None)
    if not terms:
        raise InputError("A test of the effect needs covariates.")
    if len(terms) > 1:
        terms[OVERALL] = [column for columns in terms.values() for column in columns]
    matrix = fit.design.covariates.matrices[LOCATION]
    tests = [chi_square_test(fit, *slope_test(fit, matrix[:, own])) for own in terms.values()]
    return pd.DataFrame(map(vars, tests), list(terms))[["statistic", "df", "pvalue"]]
