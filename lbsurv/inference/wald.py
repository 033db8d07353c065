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
    """NaN if a parameter has no error, or if there are too few clusters for so many constraints."""
    errors = np.sqrt(np.diag(covariance))
    if not (errors > 0).all():
        return np.nan
    correlation = covariance / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < 1e-14:
        return np.nan
    return float((effect / errors) @ np.linalg.solve(correlation, effect / errors))


def combination_test(covariance: Covariance, places: list[int]) -> tuple[float, float, float]:
    """That these coefficients, of which some are shrunk, are all 0: statistic, p-value and df.

    The shrinking is undone, which leaves the coefficients' score. It is weighted by a prior that
    does not depend on the outcomes, so choosing the variances cannot inflate the test. The sum of
    chi-squares that results is matched to one chi-square in three moments.
    """
    fit = covariance.fit
    problem, cov_factor = fit.problem, fit.estimate.cov_factor[places]
    sizes = np.sqrt((cov_factor**2).sum(1))
    if not (sizes > 0).all():
        return np.nan, np.nan, np.nan
    # In units of the posterior's spread, where the matrices are well conditioned.
    cov_factor, whole = (
        cov_factor / sizes[:, None],
        covariance.plain.cov_factor[places] / sizes[:, None],
    )
    if covariance.average:
        # The priors' part must stay in the covariance, so averaging may only add to it.
        averaged = covariance.cov_factor[places] / sizes[:, None]
        excess, axes = np.linalg.eigh(averaged @ averaged.T - whole @ whole.T)
        whole = np.hstack([whole, axes * np.sqrt(np.maximum(excess, 0.0))])
    total, prior = (
        np.linalg.pinv(cov_factor @ cov_factor.T, hermitian=True),
        np.diag(problem.precision[places] * sizes**2),
    )
    score, spread = total @ (fit.theta[places] / sizes), total @ whole
    information, variance = total - prior, spread @ spread.T - prior
    priors = [problem.priors.get(problem.names[i]) for i in places]
    scales = np.array([prior.scale if prior else 0.0 for prior in priors]) / sizes
    strengths = np.linalg.eigvalsh(information * np.outer(scales, scales))
    # The second strongest direction is shrunk by half, which leaves a smooth about three df.
    cut = max(strengths[-2:][0], strengths[-1] / 100)
    if not cut > 0:
        return np.nan, np.nan, np.nan
    penalty = np.divide(cut, scales**2, np.zeros(len(places)), where=scales > 0)
    if not (np.diag(information) + penalty > 0).all():
        return np.nan, np.nan, np.nan
    size = np.sqrt(np.diag(information) + penalty)
    weight = np.linalg.inv((information + np.diag(penalty)) / np.outer(size, size)) / np.outer(
        size, size
    )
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
    """For the hypothesis `matrix @ theta = null`, over the models of the slopes' average. The
    fit's own `likelihood_ratio`, if given, takes the place of its Wald statistic."""
    average, theta = covariance.average, covariance.fit.theta
    assert average is not None
    effects = [matrix @ own - null for own in (theta, *(c.theta for c in average.components))]
    cov_factors = [
        matrix @ own
        for own in (covariance.plain.cov_factor, *(c.cov_factor for c in average.components))
    ]
    wald = chi_square(effects[0], cov_factors[0] @ cov_factors[0].T)
    if np.isnan(wald) or (np.abs(matrix) @ covariance.without_error(covariance.fit.reported)).any():
        return np.nan
    if likelihood_ratio is not None and wald > 0:
        scale = np.sqrt(wald / max(likelihood_ratio, 1e-12))
        is_own = [True, *average.is_own]
        cov_factors = [
            cov_factor * scale if own else cov_factor
            for cov_factor, own in zip(cov_factors, is_own, strict=True)
        ]
    if len(matrix) == 1:
        # One hypothesis has a direction, as in the summary.
        errors = np.linalg.norm(cov_factors, axis=2)
        z = average.z_values(effects[0], errors[0], np.array(effects[1:]), errors[1:])
        return float(2 * stats.norm.sf(abs(z[0])))
    plain, *statistics = (chi_square(e, r @ r.T) for e, r in zip(effects, cov_factors, strict=True))
    return average.joint_pvalue(plain, np.array(statistics), len(matrix))


def joint_test(covariance: Covariance, places: list[int]) -> tuple[float, float, float]:
    """That these coefficients are all 0: statistic, p-value and df."""
    fit, df = covariance.fit, len(places)
    if not fit.is_regular:
        return np.nan, np.nan, df
    if fit.problem.is_penalised[places].any():
        return combination_test(covariance, places)
    if covariance.average:
        pvalue = averaged_pvalue(covariance, np.eye(len(fit.problem.names))[places], np.zeros(df))
        return chi_square_at(pvalue, df), pvalue, df
    matrix = covariance.matrix(fit.reported)[np.ix_(places, places)]
    statistic = chi_square(fit.reported.params(fit.theta)[places], matrix)
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _places(fit: Fit, formula: str) -> tuple[str, dict[int, int]]:
    """The prefix of a formula's parameters, and the place in theta of each column that has one."""
    problem, key = fit.problem, fit.problem.key_of(formula)
    columns = enumerate(fit.design.encoders[formula].columns)
    places = {j: problem.places[key, name] for j, name in columns if (key, name) in problem.places}
    if formula != LOCATION:
        return problem.names_by_key[key][0].removesuffix(problem.covariates.columns[key][0]), places
    return "", {0: 0} | places if INTERCEPT in problem.names else places


class FittedTerm(NamedTuple):
    """A term, or one covariate's `part` of a term, with its formula's columns and their places."""

    name: str
    formula: str
    columns: list[int]
    places: list[int]
    part: Part | None = None


def fitted_terms(fit: Fit, by_covariate: bool = False) -> list[FittedTerm]:
    """With `by_covariate`, the penalised terms are split into their parts."""
    found = []
    for key, encoder in fit.design.encoders.items() if not fit.published else ():
        if key != LOCATION and not encoder.terms.expressions:
            continue
        (prefix, place), number = _places(fit, key), {n: j for j, n in enumerate(encoder.columns)}
        for term, columns in encoder.term_columns.items():
            parts = [part for part in encoder.parts if by_covariate and part.term == term]
            pieces: list[tuple[str, list[int], Part | None]]
            pieces = [(p.label, [number[name] for name in p.columns], p) for p in parts]
            for name, own, part in pieces or [(term, columns, None)]:
                places = [place[j] for j in own if j in place]
                found.append(FittedTerm(prefix + name, key, own, places, part))
    return found


def term_tests(
    covariance: Covariance, skip_single: bool, combined: Sequence[str]
) -> list[tuple[str, float, float, float]]:
    """Each term's name, statistic, p-value and degrees of freedom, then each combination's."""
    is_fixed = covariance.fit.problem.is_fixed
    terms = {t.name: [i for i in t.places if not is_fixed[i]] for t in fitted_terms(covariance.fit)}
    tested = [(term, places) for term, places in terms.items() if len(places) > skip_single]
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
    levels, rows = list(encoder.examples[term]), list(encoder.examples[term].values())
    if labels is not None and len(labels) != len(levels):
        raise InputError(f"factor_labels needs one label for each of {listed(levels, 30)}.")
    levels, columns = levels if labels is None else list(labels), encoder.term_columns[term]
    coding = np.zeros((len(levels), len(fit.problem.names)))
    place, matrix = _places(fit, LOCATION)[1], fit.design.covariates.matrices[LOCATION]
    coding[:, [place[j] for j in columns]] = matrix[rows][:, columns]
    pairs = list(itertools.combinations(range(len(levels)), 2))
    return np.array([coding[j] - coding[i] for i, j in pairs]), [
        f"{levels[j]}-{levels[i]}" for i, j in pairs
    ]
