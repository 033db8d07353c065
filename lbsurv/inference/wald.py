"""Wald tests by term, and pairwise contrasts between the levels of a factor."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.errors import InputError, listed, unknown
from lbsurv.numerics.autodiff import Array
from lbsurv.verdict.fit import Fit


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


def _places(fit: Fit, formula: str) -> tuple[str, dict[int, int]]:
    """The prefix of a formula's parameters, and the place in theta of each column that has one."""
    problem = fit.problem
    key = problem.main_key if formula == LOCATION else formula
    own, start = problem.covariates.columns[key], problem.slices[key].start
    columns = enumerate(fit.design.encoders[formula].columns)
    places = {j: start + own.index(name) for j, name in columns if name in own}
    if formula != LOCATION:
        return problem.names_by_key[key][0].removesuffix(own[0]), places
    return "", {0: 0} | places if INTERCEPT in problem.names else places


def term_tests(
    fit: Fit, params: Array, covariance: Array, skip_single: bool, combined: Sequence[str]
) -> list[tuple[str, float, float, int]]:
    """Each term's name, statistic, p-value and degrees of freedom, then each combination's."""
    problem, terms = fit.problem, {}
    for key, encoder in fit.design.encoders.items() if not fit.published else ():
        if key == LOCATION or encoder.terms.expressions:
            prefix, place = _places(fit, key)
            for term, columns in encoder.term_columns.items():
                places = [place[j] for j in columns if j in place]
                terms[prefix + term] = [i for i in places if not problem.is_fixed[i]]
    tested = [(term, places) for term, places in terms.items() if len(places) > skip_single]
    for part in combined:
        if not (places := [i for term in terms if part in term for i in terms[term]]):
            raise unknown("term", part, terms)
        tested.append((part, places))
    rows = []
    for name, places in tested:
        statistic = chi_square(params[places], covariance[np.ix_(places, places)])
        rows.append((name, statistic, float(stats.chi2.sf(statistic, len(places))), len(places)))
    return rows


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
