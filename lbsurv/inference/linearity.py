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
from lbsurv.inference.wald import FittedTerm, combination_test, fitted_terms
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
    values, name = _line_of(fit, term), f"({term.name})"
    part = smooth_part(name, Expression.of_column(name), values, fit.problem.lifetimes.weight)
    return (part.encode(pd.Series(values))[:, 1:], part.curve_columns) if part else None


def _bent(fit: Fit, term: FittedTerm) -> tuple[Fit, list[int]] | None:
    """The fit in which a term may bend ever so slightly, and the places of its curves."""
    old, key = fit.problem, fit.problem.key_of(term.formula)
    if (added := _added_curves(fit, term)) is None:
        return None
    curves, names = added
    wider = np.c_[old.covariates.matrices[key], curves], [*old.covariates.columns[key], *names]
    problem = old.with_columns({key: wider})
    places = [problem.places[key, name] for name in names]
    own = [problem.names[i] for i in places]
    # The information on the line's slope gives the scale of that on the curves.
    spread = _line_of(fit, term).var()
    variance = spread * (fit.estimate.cov_factor[term.places[0]] ** 2).sum() or 1 / old.n_units
    precision = _HELD * curves.var(0).sum() / variance
    problem = replace(
        problem,
        priors={**problem.priors, **dict.fromkeys(own, Prior(1.0, term.name))},
        precisions={**problem.precisions, **dict.fromkeys(own, precision)},
    )
    maximised = fit.pseudo.added_to(problem) if fit.pseudo else problem
    objective = Objective.of(maximised, fit.estimate.anchor, not problem.is_concave)
    start = objective.from_theta(problem.theta_from(old, fit.theta[None]))
    point = objective.polish(objective.maximise(start, max_steps=0), np.zeros(start.shape, bool))
    point.converged |= np.isfinite(point.value)
    bent = with_maximum(fit, LocalMaximum.from_run(objective, point, thorough=False))
    return replace(bent, problem=problem), places


def linearity_tests(model: FittedModel, only_straight: bool = False) -> pd.DataFrame:
    """Score tests against a smooth curve. A term that has curves already tests those."""
    fit = model.heaviest
    fit.require_likelihood("This test")
    if not fit.is_regular:
        raise InputError(Note("status", "This test needs an interior or boundary fit."))
    rows, covariance = {}, Covariance(fit)
    for term in fitted_terms(fit, by_covariate=True):
        if count := len(term.part.curve_columns) if term.part else 0:
            if not only_straight:
                rows[term.name] = combination_test(covariance, term.places[1 : 1 + count])
        elif not (only_straight and term.part) and (found := _bent(fit, term)):
            rows[term.name] = combination_test(Covariance(found[0]), found[1])
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df"], float)
    return table[["statistic", "df", "pvalue"]]
