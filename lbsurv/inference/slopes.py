"""The part of a fit's theta that is slopes, which other families can estimate too."""

import numpy as np

from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.families.family import SIGMA
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.fitting.fit import Fit
from lbsurv.numerics.autodiff import Array
from lbsurv.search.basis import basis_for


def _steepness(fit: Fit) -> float:
    """Return the slope of the log cumulative hazard in log time, on average over the events."""
    problem = fit.problem
    data = problem.lifetimes
    law_at = problem.law_at(fit.theta, problem.covariates)
    with np.errstate(all="ignore"):
        law = law_at(data.log_time, np.arange(len(data)))
        slopes = np.exp(law.log_hazard - law.log_cumhazard)
    usable = data.event & np.isfinite(slopes) & (slopes > 0)
    return float(np.average(slopes[usable], weights=data.weight[usable])) if usable.any() else 1.0


def slope_projection(fit: Fit, key: str) -> Array:
    """Return a matrix that takes a change in theta to the change in one formula's slopes.

    The level at the mean covariates is held. A location means something else in each family, but a
    slope does not.
    """
    problem = fit.problem
    where = problem.slices[key]
    matrix = problem.covariates.matrices[key]
    weight = problem.lifetimes.weight
    means = np.average(matrix, 0, weight)
    size = matrix.shape[1]
    projection = np.zeros((len(problem.names),) * 2)
    # A group without events leaves some combinations of the coefficients arbitrary.
    arbitrary = np.linalg.qr(fit.objective.bases[key].null_space)[0]
    determined = np.eye(size) - arbitrary @ arbitrary.T
    basis = basis_for(matrix, problem.is_penalised[where], weight)
    if basis.has_level:
        centring = np.eye(size) - np.outer(basis.transform[:, 0], means)
        projection[where, where] = centring @ determined @ centring
    else:
        projection[where, where] = determined
    if key == EFFECT:
        # The baseline is that at covariates 0, so its location makes up for a change in the slopes.
        projection[problem.places[LOCATION, INTERCEPT], where] = (
            means @ determined / _steepness(fit)
        )
    projection[problem.is_fixed] = 0.0
    return projection


def slopes_at_boundary(fit: Fit, key: str) -> set[str]:
    problem = fit.problem
    columns = zip(problem.covariates.columns[key], problem.names_by_key[key], strict=True)
    return {column for column, name in columns if name in fit.estimate.at_boundary} - {INTERCEPT}


def compared_keys(fit: Fit) -> list[str]:
    """The formulas with covariates that a reference model can have too."""
    problem = fit.problem
    return [
        key
        for key in dict.fromkeys([problem.main_key, SIGMA, CURE])
        if key in problem.covariates.columns
        and set(problem.covariates.columns[key]) - {INTERCEPT} - slopes_at_boundary(fit, key)
    ]


def are_comparable(fit: Fit) -> bool:
    """Whether the slopes mean the same in every family. They do not if covariates also change a
    shape, or if the location has no free level."""
    problem = fit.problem
    shaping = problem.covariates.matrices.keys() - {LOCATION, problem.main_key, CURE}
    return not shaping and fit.objective.bases[LOCATION].has_level
