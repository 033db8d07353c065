"""Wald tests by term, and pairwise contrasts between the levels of a factor."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.design.parts import Part
from lbsurv.errors import InputError, listed, unknown
from lbsurv.fitting.fit import Fit
from lbsurv.inference.covariance import Covariance
from lbsurv.numerics.autodiff import Array


class PairwiseTests(NamedTuple):
    """The fields that statsmodels' result has under the same names."""

    result_frame: pd.DataFrame
    contrasts: Array
    contrast_labels: list[str]


def chi_square(effect: Array, covariance: Array) -> float:
    """Return Wald's statistic, effect' inv(covariance) effect.

    It is NaN if a parameter has no error, or if there are too few clusters for so many constraints.
    """
    errors = np.sqrt(np.diag(covariance))
    if not (errors > 0).all():
        return np.nan
    correlation = covariance / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < 1e-14:
        return np.nan
    return float((effect / errors) @ np.linalg.solve(correlation, effect / errors))


def _score_moments(
    covariance: Covariance, places: list[int], sizes: Array
) -> tuple[Array, Array, Array]:
    """Undo the shrinking of some coefficients: return their score, information and its variance.

    All are in units of the posterior's spread, `sizes`, where the matrices are well conditioned.
    """
    fit = covariance.fit
    posterior_factor = fit.estimate.cov_factor[places] / sizes[:, None]
    cov_factor = covariance.plain.cov_factor[places] / sizes[:, None]
    if covariance.average:
        # The priors' part must stay in the covariance, so averaging may only add to it.
        averaged = covariance.cov_factor[places] / sizes[:, None]
        excess, axes = np.linalg.eigh(averaged @ averaged.T - cov_factor @ cov_factor.T)
        cov_factor = np.hstack([cov_factor, axes * np.sqrt(np.maximum(excess, 0.0))])
    posterior_precision = np.linalg.pinv(posterior_factor @ posterior_factor.T, hermitian=True)
    prior_precision = np.diag(fit.problem.precision[places] * sizes**2)
    score = posterior_precision @ (fit.theta[places] / sizes)
    score_factor = posterior_precision @ cov_factor
    information = posterior_precision - prior_precision
    return score, information, score_factor @ score_factor.T - prior_precision


def _score_weights(information: Array, prior_scales: Array) -> Array | None:
    """Return the matrix of the quadratic form in the score, or None if there is no information."""
    strengths = np.linalg.eigvalsh(information * np.outer(prior_scales, prior_scales))
    # The second strongest direction is shrunk by half, which leaves a smooth about three df.
    cut = max(strengths[-2:][0], strengths[-1] / 100)
    if not cut > 0:
        return None
    penalty = np.divide(cut, prior_scales**2, np.zeros(len(information)), where=prior_scales > 0)
    diagonal = np.diag(information) + penalty
    if not (diagonal > 0).all():
        return None
    scaling = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    return np.linalg.inv((information + np.diag(penalty)) / scaling) / scaling


def variance_component_test(
    covariance: Covariance, places: list[int]
) -> tuple[float, float, float]:
    """Test that coefficients, of which some are shrunk, are all 0: statistic, p-value and df.

    This is a variance-component score test. The score is weighted by a prior that does not depend
    on the outcomes, so choosing the variances cannot inflate the test. The sum of chi-squares that
    results is matched to one chi-square in three moments (Pearson's approximation).
    """
    fit = covariance.fit
    sizes = np.sqrt((fit.estimate.cov_factor[places] ** 2).sum(1))
    if not (sizes > 0).all():
        return np.nan, np.nan, np.nan
    score, information, variance = _score_moments(covariance, places, sizes)
    priors = [fit.problem.priors.get(fit.problem.names[i]) for i in places]
    prior_scales = np.array([prior.scale if prior else 0.0 for prior in priors]) / sizes
    weight = _score_weights(information, prior_scales)
    if weight is None:
        return np.nan, np.nan, np.nan
    product = weight @ variance
    first, second, third = (np.trace(np.linalg.matrix_power(product, k)) for k in (1, 2, 3))
    df = second**3 / third**2
    statistic = max((score @ weight @ score - first) * np.sqrt(df / second) + df, 0.0)
    return statistic, float(stats.chi2.sf(statistic, df)), df


def chi_square_at(pvalue: float, df: int) -> float:
    """The statistic that has this p-value, or the greatest for which a float can hold one."""
    return float(stats.chi2.isf(np.maximum(pvalue, 1e-300), df))


def averaged_pvalue(
    covariance: Covariance, matrix: Array, null: Array, likelihood_ratio: float | None = None
) -> float:
    """Return the model-averaged p-value of the hypothesis `matrix @ theta = null`.

    The fit's own `likelihood_ratio`, if given, takes the place of its Wald statistic.
    """
    average = covariance.average
    assert average is not None
    # The fit itself comes first, and then the components.
    effects = [matrix @ covariance.fit.theta - null]
    cov_factors = [matrix @ covariance.plain.cov_factor]
    for component in average.components:
        effects.append(matrix @ component.theta - null)
        cov_factors.append(matrix @ component.cov_factor)
    wald = chi_square(effects[0], cov_factors[0] @ cov_factors[0].T)
    if np.isnan(wald) or (np.abs(matrix) @ covariance.without_error(covariance.fit.reported)).any():
        return np.nan
    if likelihood_ratio is not None and wald > 0:
        scale = np.sqrt(wald / max(likelihood_ratio, 1e-12))
        is_fitted_family = [True, *average.is_own]
        cov_factors = [
            cov_factor * scale if is_rescaled else cov_factor
            for cov_factor, is_rescaled in zip(cov_factors, is_fitted_family, strict=True)
        ]
    if len(matrix) == 1:
        # One hypothesis has a direction, as in the summary.
        errors = np.linalg.norm(cov_factors, axis=2)
        z = average.z_values(effects[0], errors[0], np.array(effects[1:]), errors[1:])
        return float(2 * stats.norm.sf(abs(z[0])))
    plain, *statistics = (
        chi_square(effect, factor @ factor.T)
        for effect, factor in zip(effects, cov_factors, strict=True)
    )
    return average.joint_pvalue(plain, np.array(statistics), len(matrix))


def joint_test(covariance: Covariance, places: list[int]) -> tuple[float, float, float]:
    """Return the statistic, p-value and df of Wald's test that these coefficients are all 0."""
    fit = covariance.fit
    df = len(places)
    if not fit.is_regular:
        return np.nan, np.nan, df
    if fit.problem.is_penalised[places].any():
        return variance_component_test(covariance, places)
    if covariance.average:
        pvalue = averaged_pvalue(covariance, np.eye(len(fit.problem.names))[places], np.zeros(df))
        return chi_square_at(pvalue, df), pvalue, df
    matrix = covariance.matrix(fit.reported)[np.ix_(places, places)]
    statistic = chi_square(fit.reported.params(fit.theta)[places], matrix)
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _places(fit: Fit, formula: str) -> tuple[str, dict[int, int]]:
    """The prefix of a formula's parameters, and the place in theta of each column that has one."""
    problem = fit.problem
    key = problem.key_of(formula)
    columns = enumerate(fit.design.encoders[formula].columns)
    places = {j: problem.places[key, name] for j, name in columns if (key, name) in problem.places}
    if formula != LOCATION:
        return problem.names_by_key[key][0].removesuffix(problem.covariates.columns[key][0]), places
    if INTERCEPT in problem.names:
        places = {0: 0} | places
    return "", places


class FittedTerm(NamedTuple):
    """A term, or one covariate's `part` of a term, with its formula's columns and their places."""

    name: str
    formula: str
    columns: list[int]
    places: list[int]
    part: Part | None = None


def fitted_terms(fit: Fit, by_covariate: bool = False) -> list[FittedTerm]:
    """Return the terms of all formulas. With `by_covariate`, penalised ones come in their parts."""
    if fit.published:
        return []
    terms = []
    for formula, encoder in fit.design.encoders.items():
        if formula != LOCATION and not encoder.terms.expressions:
            continue
        prefix, place_of_column = _places(fit, formula)
        column_of_name = {name: j for j, name in enumerate(encoder.columns)}
        for term, term_columns in encoder.term_columns.items():
            pieces: list[tuple[str, list[int], Part | None]] = [
                (part.label, [column_of_name[name] for name in part.columns], part)
                for part in encoder.parts
                if by_covariate and part.term == term
            ]
            if not pieces:
                pieces = [(term, term_columns, None)]
            for label, columns, part in pieces:
                places = [place_of_column[j] for j in columns if j in place_of_column]
                terms.append(FittedTerm(prefix + label, formula, columns, places, part))
    return terms


def term_tests(
    covariance: Covariance, skip_single: bool, combined: Sequence[str]
) -> list[tuple[str, float, float, float]]:
    """Each term's name, statistic, p-value and degrees of freedom, then each combination's."""
    is_fixed = covariance.fit.problem.is_fixed
    terms = {t.name: [i for i in t.places if not is_fixed[i]] for t in fitted_terms(covariance.fit)}
    fewest = 2 if skip_single else 1
    tested = [(term, places) for term, places in terms.items() if len(places) >= fewest]
    for part in combined:
        if not (places := [i for term in terms if part in term for i in terms[term]]):
            raise unknown("term", part, terms)
        tested.append((part, places))
    return [(name, *joint_test(covariance, places)) for name, places in tested]


def pairwise_contrasts(
    fit: Fit, term: str, labels: Sequence[str] | None
) -> tuple[Array, list[str]]:
    """A row over all parameters for each difference between two levels of a factor."""
    encoder = fit.design.encoders[LOCATION]
    factors = [name for name in encoder.term_columns if name in encoder.examples]
    if term not in factors:
        raise unknown("factor", term, factors)
    levels = list(encoder.examples[term])
    rows = list(encoder.examples[term].values())
    if labels is not None and len(labels) != len(levels):
        raise InputError(f"factor_labels needs one label for each of {listed(levels, 30)}.")
    if labels is not None:
        levels = list(labels)
    columns = encoder.term_columns[term]
    coding = np.zeros((len(levels), len(fit.problem.names)))
    place = _places(fit, LOCATION)[1]
    matrix = fit.design.covariates.matrices[LOCATION]
    coding[:, [place[j] for j in columns]] = matrix[rows][:, columns]
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.array([coding[j] - coding[i] for i, j in pairs])
    return contrasts, [f"{levels[j]}-{levels[i]}" for i, j in pairs]
