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
from lbsurv.fitting.boundaries import covariance_factor
from lbsurv.fitting.fit import Fit
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.likelihood_ratio import chi_square_test
from lbsurv.inference.wald import chi_square, fitted_terms
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import orthogonalise
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.objective import Objective
from lbsurv.search.spline_search import finish_stalled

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
    null_problem = fit.problem
    problem, key = _with_slope(null_problem)
    given = problem.covariates
    n_rows = len(columns)
    matrix = given.matrices.get(key, np.ones((n_rows, int(key in null_problem.slices))))
    names = given.columns.get(key, [INTERCEPT] * matrix.shape[1])
    # Centred columns leave the slope of a unit at the mean covariates as it is.
    all_columns = np.hstack(
        [matrix, columns - np.average(columns, 0, null_problem.lifetimes.weight)]
    )
    is_new = orthogonalise(all_columns.T @ all_columns)[1][len(names) :]
    added = [f"({j})" for j in range(is_new.sum())]
    kept = all_columns[:, np.r_[np.ones(len(names), bool), is_new]]
    problem = null_problem.with_columns({key: (kept, [*names, *added])}, problem.family)
    places = np.array([problem.places[key, name] for name in added], int)
    return problem, problem.theta_from(null_problem, fit.theta), places


def with_maximum(fit: Fit, maximum: LocalMaximum) -> Fit:
    """The fit of a larger problem, as far as a covariance needs one."""
    theta = maximum.objective.to_theta(maximum.point.x)[0]
    larger = replace(
        fit,
        problem=maximum.objective.problem,
        pseudo=None,
        is_adjusted=False,
        saved_variance_inflation=None,
    )
    return larger.at(theta, covariance_factor(maximum))


def slope_test(fit: Fit, columns: Array) -> tuple[float, int]:
    """Test whether these columns change the steepness of the curve on the effect's scale.

    Return the chi-square statistic and its degrees of freedom.
    """
    fit.require_likelihood("This test")
    if fit.pseudo or not fit.is_regular:
        raise InputError("This test needs an interior or boundary fit, without shrink=.")
    problem, theta, added = _extended(fit, columns)
    if not len(added):
        return np.nan, 0
    return extension_test(fit, problem, theta, added)[0], len(added)


def extension_test(
    fit: Fit, problem: Problem, theta: Array, added: Array, max_steps: int = 300
) -> tuple[float, LocalMaximum]:
    """Test the parameters that a larger problem has `added`, starting from the fit's `theta`.

    Return a chi-square statistic and the nearest maximum. The statistic is the likelihood ratio's
    or, under robust errors or sampling weights, Wald's. It is NaN if no maximum was reached.
    """
    objective = Objective.of(problem, fit.estimate.anchor, not problem.is_concave)
    start = objective.from_theta(theta[None])
    tolerance = objective.tolerance(1e-8)
    point = finish_stalled(
        objective, objective.maximise(start, None, tolerance, max_steps), tolerance
    )
    maximum = LocalMaximum.from_run(objective, point, thorough=False)
    if not point.converged[0]:
        return np.nan, maximum
    if not fit.has_robust_errors and problem.weights.are_counts:
        gain = (point.value[0] - objective.value(start)[0]) * objective.value_scale
        return max(2 * gain, 0.0), maximum
    extended = with_maximum(fit, maximum)
    cov_factor = Covariance(extended).cov_factor[added]
    return chi_square((extended.estimate.theta - theta)[added], cov_factor @ cov_factor.T), maximum


def effect_tests(fit: Fit) -> pd.DataFrame:
    """Test each term's constant effect, such as proportional hazards, and then all together.

    A penalised term is tested by its fitted effect, as one column.
    """
    matrix = fit.design.covariates.matrices[LOCATION]
    terms = {}
    for term in fitted_terms(fit):
        if term.formula == LOCATION and term.name != INTERCEPT and term.columns:
            terms[term.name] = matrix[:, term.columns]
            if fit.problem.is_penalised[term.places].any():
                terms[term.name] = terms[term.name] @ fit.theta[term.places, None]
    if not terms:
        raise InputError("A test of the effect needs covariates.")
    if len(terms) > 1:
        terms[OVERALL] = np.hstack(list(terms.values()))
    tests = [chi_square_test(fit, *slope_test(fit, columns)) for columns in terms.values()]
    return pd.DataFrame(map(vars, tests), list(terms))[["statistic", "df", "pvalue"]]
