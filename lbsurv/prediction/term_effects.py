"""Each covariate's effect against the average of the fitted rows, with its band."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.covariates import INTERCEPT, LOCATION, Covariates
from lbsurv.design.evaluation import Evaluator
from lbsurv.errors import InputError, check_fraction, unknown
from lbsurv.families.wrappers import CURE, NORMAL
from lbsurv.inference.covariance import Covariance, normal_quantile
from lbsurv.inference.wald import FittedTerm, fitted_terms
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.shared_effects import log_cumhazards
from lbsurv.prediction.tail_areas import mixture_ends
from lbsurv.verdict.fit import Fit

_MOST_TERMS, _MOST_POINTS, _LEAST_WEIGHT = 12, 120, 0.01


class TermEffect(NamedTuple):
    """`band` has the effect and its two limits at each of the `points`."""

    name: str
    covariate: str
    scale: str
    points: pd.Index
    are_levels: bool
    band: Array


def _covariate(fit: Fit, term: FittedTerm) -> pd.Series | None:
    """What the term is drawn against: None if it reads several columns."""
    design, encoder = fit.design, fit.design.encoders[term.formula]
    if term.part:
        return encoder.read(term.part, Evaluator(design.fitted_frame, design.scope)).rename(
            term.part.covariate.text
        )
    factors = [f for f in encoder.terms.factors if encoder.term_columns.get(f.text) == term.columns]
    names = list(design.scope.uses(factors, design.frame.columns))
    if len(names) != 1:
        return None
    column = design.fitted_frame[names[0]]
    is_factor = factors[0] in encoder.levels and column.nunique() == len(
        encoder.examples[factors[0].text]
    )
    return column.astype("category") if is_factor else column


def _rows_to_draw(column: pd.Series) -> tuple[Array, pd.Index, bool]:
    """A fitted row for each point, the points, and whether they are levels."""
    codes, values = pd.factorize(column.mask(columns.is_missing(column)), sort=True)
    first = np.unique(codes, return_index=True)[1][int((codes < 0).any()) :]
    if columns.kind_of(column) in "Ob" or len(values) <= 2:
        return first, pd.Index(values), True
    place = np.asarray(values.view("i8") if values.dtype.kind in "mM" else values, float)
    even = np.searchsorted(place, np.linspace(place[0], place[-1], _MOST_POINTS)[:-1])
    chosen = np.union1d(even, np.linspace(0, len(place) - 1, _MOST_POINTS // 3).astype(int))
    return first[chosen], values[chosen], False


def _centred(fit: Fit, term: FittedTerm, rows: Array | slice) -> Array:
    matrix = fit.design.covariates.matrices[term.formula][:, term.columns]
    return matrix[rows] - np.average(matrix, 0, fit.problem.lifetimes.weight)


def _varied(fit: Fit, drawn: list[tuple[FittedTerm, Array]]) -> Covariates:
    """A row at the means, then rows that differ from it in one term, in whichever formula."""
    given, weight = fit.design.covariates, fit.problem.lifetimes.weight
    count, start = 1 + sum(len(rows) for _, rows in drawn), 1
    matrices = {k: np.tile(np.average(m, 0, weight), (count, 1)) for k, m in given.matrices.items()}
    for term, rows in drawn:
        for name in (fit.design.covariates.columns[LOCATION][j] for j in term.columns):
            for key in (key for key, own in given.columns.items() if name in own):
                j = given.columns[key].index(name)
                matrices[key][start : start + len(rows), j] = given.matrices[key][rows, j]
        start += len(rows)
    offset = np.full(count, np.average(given.offset, weights=weight))
    return fit.problem.arranged(replace(given, matrices=matrices, offset=offset))


def _log_ratios(fit: Fit, covariates: Covariates, theta: Array) -> Array:
    totals = log_cumhazards(fit, covariates, theta)
    return totals[1:] - totals[0]


def _averaged(fit: Fit, drawn: list[tuple[FittedTerm, Array]], alpha: float) -> list[Array]:
    heavy = [member for member in fit.members if member[0] >= _LEAST_WEIGHT]
    weights = np.array([weight for weight, _ in heavy]) / sum(weight for weight, _ in heavy)
    pairs = [(own, partial(_log_ratios, own, _varied(own, drawn))) for _, own in heavy]
    values = np.array([function(own.estimate.theta) for own, function in pairs])
    errors = np.array([Covariance(own).error_of(function) for own, function in pairs])
    ends = values + normal_quantile(alpha) * np.array([-errors, errors])
    bands = np.vstack([weights @ values, mixture_ends(weights, values, ends, alpha)])
    return np.split(bands, np.cumsum([len(rows) for _, rows in drawn])[:-1], 1)


def _of_one_fit(fit: Fit, term: FittedTerm, rows: Array, alpha: float) -> Array:
    matrix = _centred(fit, term, rows)
    value = matrix @ fit.estimate.theta[term.places]
    margin = normal_quantile(alpha) * np.linalg.norm(
        matrix @ Covariance(fit).root[term.places], axis=1
    )
    if fit.estimate.unsettled[term.places].any():
        margin = np.full(len(value), np.inf)
    return np.array([value, value - margin, value + margin])


def _scale_of(fit: Fit, term: FittedTerm) -> str:
    if term.formula != LOCATION:
        return "Log odds of cure" if term.formula == CURE else f"Effect on {term.formula}"
    effect = fit.problem.family.effect
    return "Shift of the probit" if effect == NORMAL else f"Log {effect} ratio"


def term_effects(fit: Fit, chosen: Any, alpha: float) -> list[TermEffect]:
    check_fraction("alpha", alpha)
    own, is_average = (
        max(fit.members, key=lambda member: member[0])[1],
        fit.members[0][1] is not fit,
    )
    terms = {
        term.name: (term, column)
        for term in fitted_terms(own, by_covariate=True)
        if term.columns and not term.name.endswith(INTERCEPT)
        if (term.formula == LOCATION or not is_average)
        and (column := _covariate(own, term)) is not None
    }
    if not terms:
        raise InputError(
            "No term of this model is a function of one covariate, so none can be drawn."
        )

    def size(name: str) -> float:
        term = terms[name][0]
        effect = _centred(own, term, slice(None)) @ own.estimate.theta[term.places]
        return float(own.problem.lifetimes.weight @ effect**2)

    largest = sorted(terms, key=size)[-_MOST_TERMS:]
    names = [n for n in terms if n in largest] if chosen is None else np.atleast_1d(chosen).tolist()
    for name in set(names) - terms.keys():
        raise unknown("term", name, terms)
    points = [_rows_to_draw(terms[name][1]) for name in names]
    drawn = [(terms[name][0], rows) for name, (rows, _, _) in zip(names, points, strict=True)]
    bands = (
        _averaged(fit, drawn, alpha) if is_average else [_of_one_fit(fit, *d, alpha) for d in drawn]
    )
    return [
        TermEffect(
            term.name,
            str(terms[term.name][1].name),
            "Log hazard ratio" if is_average else _scale_of(fit, term),
            values,
            are_levels,
            band,
        )
        for (term, _), (_, values, are_levels), band in zip(drawn, points, bands, strict=True)
    ]
