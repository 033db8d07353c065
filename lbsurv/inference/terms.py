"""Each term's effective degrees of freedom, and its test."""

import numpy as np
import pandas as pd

from lbsurv.design.covariates import INTERCEPT
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.wald import FittedTerm, fitted_terms, joint_test

# A lighter member of an average is not worth its tests.
_LEAST_WEIGHT = 0.01


def term_edf(fit: FittedModel) -> pd.Series:
    """Return each term's effective degrees of freedom; for an average, the members' weighted
    mean."""
    totals: dict[str, float] = {}
    for weight, member in fit.members:
        for term in fitted_terms(member):
            if not term.name.endswith(INTERCEPT):
                totals[term.name] = (
                    totals.get(term.name, 0.0) + weight * member.edf[term.places].sum()
                )
    return pd.Series(totals, name="edf", dtype=float)


def _labelled_terms(fit: Fit) -> list[tuple[str, FittedTerm]]:
    """Return the penalised terms with their labels. One that lists covariates precedes them."""
    all_parts = fitted_terms(fit, by_covariate=True)
    labelled = []
    for term in fitted_terms(fit):
        parts = [
            each
            for each in all_parts
            if each.formula == term.formula and each.part and term.name.endswith(each.part.term)
        ]
        if any(part.name != term.name for part in parts):
            labelled.append((term.name, term))
            labelled += [(f"- {part.name}", part) for part in parts]
        else:
            labelled += [(part.name, part) for part in parts]
    return labelled


def penalised_terms(fit: FittedModel) -> pd.DataFrame:
    """Return `edf`, `p` and `reading` for each penalised term, followed by its covariates.

    An average's numbers are weighted means.
    """
    rows = []
    for weight, member in fit.members:
        if weight < _LEAST_WEIGHT:
            continue
        covariance = Covariance(member)
        for label, term in _labelled_terms(member):
            pvalue = joint_test(covariance, term.places)[1] if term.places else np.nan
            reading = term.part.reading if term.part else "shrunk"
            edf = member.edf[term.places].sum()
            rows.append((label, reading, weight, weight * edf, weight * pvalue))
    table = pd.DataFrame(rows, columns=["name", "reading", "weight", "edf", "p"])
    groups = table.groupby("name", sort=False)
    means = groups[["edf", "p"]].sum(min_count=1)
    means["edf"] /= groups["weight"].sum()
    means["p"] /= table["weight"].where(table["p"].notna()).groupby(table["name"]).sum()
    return means.assign(reading=groups["reading"].first())
