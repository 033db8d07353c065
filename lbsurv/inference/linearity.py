"""Testing each continuous covariate's straight line against a smooth curve."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lbsurv.design.covariates import Prior
from lbsurv.design.parts import Number, smooth_part
from lbsurv.errors import InputError
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.formula.expressions import Expression
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.time_varying import with_maximum
from lbsurv.inference.wald import FittedTerm, fitted_terms, variance_component_test
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.objective import Objective

# Added curves get this many times the information of the data, so that they stay near 0.
_HELD = 1e3


def _line_of(fit: FittedModel, term: FittedTerm) -> Array:
    return fit.design.covariates.matrices[term.formula][:, term.columns[0]]


def _added_curves(fit: FittedModel, term: FittedTerm) -> tuple[Array, list[str]] | None:
    """The columns that would let a term bend, if it is a continuous covariate."""
    encoder = fit.design.encoders[term.formula]
    numbers = [factor.text for factor in encoder.terms.factors if factor not in encoder.levels]
    is_plain = any(term.columns == encoder.term_columns.get(name) for name in numbers)
    if not (isinstance(term.part, Number) or (is_plain and len(term.columns) == 1)):
        return None
    values = _line_of(fit, term)
    name = f"({term.name})"
    part = smooth_part(name, Expression.of_column(name), values, fit.problem.lifetimes.weight)
    return (part.encode(pd.Series(values))[:, 1:], part.curve_columns) if part else None


def _with_slight_curves(fit: Fit, term: FittedTerm) -> tuple[Fit, list[int]] | None:
    """The fit in which a term may bend ever so slightly, and the places of its curves."""
    linear = fit.problem
    key = linear.key_of(term.formula)
    if (added := _added_curves(fit, term)) is None:
        return None
    curves, names = added
    wider = (
        np.c_[linear.covariates.matrices[key], curves],
        [*linear.covariates.columns[key], *names],
    )
    problem = linear.with_columns({key: wider})
    places = [problem.places[key, name] for name in names]
    curve_parameters = [problem.names[i] for i in places]
    # The information on the line's slope gives the scale of that on the curves.
    spread = _line_of(fit, term).var()
    variance = spread * (fit.estimate.cov_factor[term.places[0]] ** 2).sum()
    if variance == 0:
        variance = 1 / linear.n_units
    precision = _HELD * curves.var(0).sum() / variance
    problem = replace(
        problem,
        priors={**problem.priors, **dict.fromkeys(curve_parameters, Prior(1.0, term.name))},
        precisions={**problem.precisions, **dict.fromkeys(curve_parameters, precision)},
    )
    maximised = fit.pseudo.added_to(problem) if fit.pseudo else problem
    objective = Objective.of(maximised, fit.estimate.anchor, not problem.is_concave)
    start = objective.from_theta(problem.theta_from(linear, fit.theta[None]))
    point = objective.polish(objective.maximise(start, max_steps=0), np.zeros(start.shape, bool))
    point.converged |= np.isfinite(point.value)
    curved = with_maximum(fit, LocalMaximum.from_run(objective, point, thorough=False))
    return replace(curved, problem=problem), places


def linearity_tests(model: FittedModel, only_straight: bool = False) -> pd.DataFrame:
    """Return each continuous covariate's score test of a line against a smooth curve.

    A term that has curves already tests those. With `only_straight`, penalised terms are left out.
    """
    fit = model.heaviest
    fit.require_likelihood("This test")
    if not fit.is_regular:
        raise InputError(Note("status", "This test needs an interior or boundary fit."))
    covariance = Covariance(fit)
    rows = {}
    for term in fitted_terms(fit, by_covariate=True):
        if only_straight and term.part:
            continue
        n_curves = len(term.part.curve_columns) if term.part else 0
        if n_curves:
            rows[term.name] = variance_component_test(covariance, term.places[1 : 1 + n_curves])
        elif extension := _with_slight_curves(fit, term):
            curved, places = extension
            rows[term.name] = variance_component_test(Covariance(curved), places)
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df"], float)
    return table[["statistic", "df", "pvalue"]]
