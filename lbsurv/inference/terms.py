"""Each term's effective degrees of freedom, its test, and the test of its linearity."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lbsurv.design.covariates import INTERCEPT, Prior
from lbsurv.design.parts import Number, smooth_part
from lbsurv.errors import InputError
from lbsurv.formula.expressions import Expression
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.time_varying import with_maximum
from lbsurv.inference.wald import FittedTerm, combination_test, fitted_terms, joint_test
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.objective import Objective
from lbsurv.verdict.estimate import REGULAR
from lbsurv.verdict.fit import Fit

_LEAST_WEIGHT = 0.01
# Added curves get this many times the information of the data, so that they stay near 0.
_HELD = 1e3


def term_edf(fit: Fit) -> pd.Series:
    """An average's are the weighted means of its members'."""
    totals: dict[str, float] = {}
    for weight, own in fit.members:
        for term in fitted_terms(own):
            if not term.name.endswith(INTERCEPT):
                totals[term.name] = totals.get(term.name, 0.0) + weight * own.edf[term.places].sum()
    return pd.Series(totals, name="edf", dtype=float)


def penalised_terms(fit: Fit) -> pd.DataFrame:
    """`edf`, `p` and `reading` for each such term, followed by its covariates. An average's
    numbers are weighted means."""
    rows = []
    for weight, own in (m for m in fit.members if m[0] >= _LEAST_WEIGHT):
        covariance, parts = Covariance(own), [t for t in fitted_terms(own, True) if t.part]
        for term in fitted_terms(own):
            inside = [
                t
                for t in parts
                if t.formula == term.formula and t.part and term.name.endswith(t.part.term)
            ]
            is_list = any(t.name != term.name for t in inside)
            for each in [term] * is_list + inside:
                name = "- " * (is_list and each is not term) + each.name
                p = joint_test(covariance, each.places)[1] if each.places else np.nan
                reading = each.part.reading if each.part else "shrunk"
                rows.append(
                    (name, reading, weight, weight * own.edf[each.places].sum(), weight * p)
                )
    table = pd.DataFrame(rows, columns=["name", "reading", "weight", "edf", "p"])
    groups = table.groupby("name", sort=False)
    means = groups[["edf", "p"]].sum(min_count=1)
    means["edf"] /= groups["weight"].sum()
    means["p"] /= table["weight"].where(table["p"].notna()).groupby(table["name"]).sum()
    return means.assign(reading=groups["reading"].first())


def _added_curves(fit: Fit, term: FittedTerm) -> tuple[np.ndarray, list[str]] | None:
    """The columns that would let a term bend, if it is a continuous covariate."""
    encoder, matrix = (
        fit.design.encoders[term.formula],
        fit.design.covariates.matrices[term.formula],
    )
    is_plain = any(
        term.name.endswith(f.text) and term.columns == encoder.term_columns.get(f.text)
        for f in encoder.terms.factors
        if f not in encoder.levels
    )
    if not (isinstance(term.part, Number) or (is_plain and len(term.columns) == 1)):
        return None
    values, name = matrix[:, term.columns[0]], f"({term.name})"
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
    line = fit.design.covariates.matrices[term.formula][:, term.columns[0]]
    variance = (
        fit.estimate.root[term.places[0]] ** 2
    ).sum() or 1 / old.lifetimes.weight.sum() / line.var()
    precision = _HELD * curves.var(0).sum() / (variance * line.var())
    problem = replace(
        problem,
        priors={**problem.priors, **dict.fromkeys(own, Prior(1.0, term.name))},
        precisions={**problem.precisions, **dict.fromkeys(own, precision)},
    )
    maximised = fit.pseudo.added_to(problem) if fit.pseudo else problem
    objective = Objective.of(maximised, fit.estimate.anchor, not problem.is_concave)
    start = objective.from_theta(problem.theta_from(old, fit.estimate.theta[None]))
    point = objective.polish(objective.climb(start, max_steps=0), np.zeros(start.shape, bool))
    point.converged |= np.isfinite(point.value)
    bent = with_maximum(fit, LocalMaximum.settle(objective, point, thorough=False))
    return replace(bent, problem=problem), places


def linearity_tests(fit: Fit, only_straight: bool = False) -> pd.DataFrame:
    """Score tests against a smooth curve. A term that has curves already tests those."""
    fit = max(fit.members, key=lambda member: member[0])[1]
    fit.require_likelihood("This test")
    if fit.estimate.status not in REGULAR:
        raise InputError("This test needs an interior or boundary fit.")
    rows = {}
    for term in fitted_terms(fit, by_covariate=True):
        if count := len(term.part.curve_columns) if term.part else 0:
            if not only_straight:
                rows[term.name] = combination_test(Covariance(fit), term.places[1 : 1 + count])
        elif not (only_straight and term.part) and (found := _bent(fit, term)):
            rows[term.name] = combination_test(Covariance(found[0]), found[1])
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df"], float)
    return table[["statistic", "df", "pvalue"]]
