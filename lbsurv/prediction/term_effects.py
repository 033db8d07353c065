"""Each covariate's effect against the average of the fitted rows, with its band."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.design.evaluation import Evaluator
from lbsurv.errors import InputError, check_fraction, unknown
from lbsurv.families.wrappers import CURE, HAZARD, NORMAL
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.inference.wald import FittedTerm, fitted_terms
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.effects import effect_bands, linear_effects
from lbsurv.prediction.relative_survival import ratio_name
from lbsurv.prediction.shared_effects import averaged_log_ratios

# By default only this many terms are drawn, the largest ones.
_MOST_TERMS = 12
# This many evenly spaced points make a curve look smooth.
_MOST_POINTS = 120


class TermEffect(NamedTuple):
    """`band` has the effect and its two limits at each of the `points`."""

    name: str
    covariate: str
    scale: str
    points: pd.Index
    are_levels: bool
    band: Array


def _covariate(fit: FittedModel, term: FittedTerm) -> pd.Series | None:
    """Return what the term is drawn against, or None if it reads several columns."""
    design = fit.design
    encoder = fit.design.encoders[term.formula]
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
    """Return a fitted row for each point, the points, and whether they are levels."""
    codes, values = pd.factorize(column.mask(columns.is_missing(column)), sort=True)
    distinct_codes, first = np.unique(codes, return_index=True)
    first = first[distinct_codes >= 0]
    if columns.kind_of(column) in "Ob" or len(values) <= 2:
        return first, pd.Index(values), True
    place = np.asarray(values.view("i8") if values.dtype.kind in "mM" else values, float)
    even = np.searchsorted(place, np.linspace(place[0], place[-1], _MOST_POINTS)[:-1])
    chosen = np.union1d(even, np.linspace(0, len(place) - 1, _MOST_POINTS // 3).astype(int))
    return first[chosen], values[chosen], False


def _centred(fit: FittedModel, term: FittedTerm, rows: Array | slice) -> Array:
    matrix = fit.design.covariates.matrices[term.formula][:, term.columns]
    return matrix[rows] - np.average(matrix, 0, fit.problem.lifetimes.weight)


def _averaged(fit: FittedModel, drawn: list[tuple[FittedTerm, Array]], alpha: float) -> list[Array]:
    given = fit.design.covariates
    table = pd.DataFrame(given.matrices[LOCATION], columns=given.columns[LOCATION], copy=False)
    changes = [table.iloc[:1, :0], *(table.iloc[rows, term.columns] for term, rows in drawn)]
    bands = averaged_log_ratios(
        fit, changes, lambda totals: totals[..., 1:] - totals[..., :1], alpha
    ).with_limits
    return np.split(bands, np.cumsum([len(rows) for _, rows in drawn])[:-1], 1)


def _of_one_fit(fit: Fit, term: FittedTerm, rows: Array, alpha: float) -> Array:
    matrix = _centred(fit, term, rows) @ np.eye(len(fit.theta))[term.places]
    bands = effect_bands(fit, lambda _: linear_effects(matrix), alpha).with_limits
    if fit.estimate.undetermined_directions[term.places].any():
        bands[1:] = [[-np.inf], [np.inf]]
    return bands


def _scale_of(fit: FittedModel, term: FittedTerm) -> str:
    if term.formula != LOCATION:
        return "Log odds of cure" if term.formula == CURE else f"Effect on {term.formula}"
    effect = fit.problem.family.effect
    return "Shift of the probit" if effect == NORMAL else f"Log {ratio_name(fit, effect)}"


def _drawable_terms(fit: FittedModel, only_curves: bool) -> dict[str, tuple[FittedTerm, pd.Series]]:
    """Return, by name, each term that is a function of one covariate, with that covariate."""
    terms = {}
    for term in fitted_terms(fit.heaviest, by_covariate=True):
        if not term.columns or term.name.endswith(INTERCEPT):
            continue
        # An average's members share only the main formula.
        if term.formula != LOCATION and not fit.has_own_parameters:
            continue
        column = _covariate(fit.heaviest, term)
        if column is None:
            continue
        if only_curves and (len(term.columns) == 1 or _rows_to_draw(column)[2]):
            continue
        terms[term.name] = term, column
    return terms


def _sum_of_squares(fit: Fit, term: FittedTerm) -> float:
    effect = _centred(fit, term, slice(None)) @ fit.theta[term.places]
    return float(fit.problem.lifetimes.weight @ effect**2)


def term_effects(
    fit: FittedModel, chosen: Any, alpha: float, only_curves: bool = False
) -> list[TermEffect]:
    """Return the partial effects of the `chosen` terms, or else of the largest ones."""
    check_fraction("alpha", alpha)
    heaviest = fit.heaviest
    is_average = not fit.has_own_parameters
    terms = _drawable_terms(fit, only_curves)
    if not terms:
        raise InputError(
            "No term of this model is a function of one covariate, so none can be drawn."
        )
    if chosen is None:
        by_size = sorted(terms, key=lambda name: _sum_of_squares(heaviest, terms[name][0]))
        names = [name for name in terms if name in by_size[-_MOST_TERMS:]]
    else:
        names = np.atleast_1d(chosen).tolist()
    for name in set(names) - terms.keys():
        raise unknown("term", name, terms)
    points = [_rows_to_draw(terms[name][1]) for name in names]
    drawn = [(terms[name][0], rows) for name, (rows, _, _) in zip(names, points, strict=True)]
    if is_average:
        bands = _averaged(fit, drawn, alpha)
    else:
        bands = [_of_one_fit(heaviest, term, rows, alpha) for term, rows in drawn]

    effects = []
    for name, (_, values, are_levels), band in zip(names, points, bands, strict=True):
        term, column = terms[name]
        scale = f"Log {ratio_name(fit, HAZARD)}" if is_average else _scale_of(fit, term)
        effects.append(TermEffect(term.name, str(column.name), scale, values, are_levels, band))
    return effects
