"""Each term's effective degrees of freedom, and its test."""

import numpy as np
import pandas as pd

from lbsurv.design.covariates import INTERCEPT
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.wald import fitted_terms, joint_test

_LEAST_WEIGHT = 0.01


def term_edf(fit: FittedModel) -> pd.Series:
    """An average's are the weighted means of its members'."""
    totals: dict[str, float] = {}
    for weight, own in fit.members:
        for term in fitted_terms(own):
            if not term.name.endswith(INTERCEPT):
                totals[term.name] = totals.get(term.name, 0.0) + weight * own.edf[term.places].sum()
    return pd.Series(totals, name="edf", dtype=float)


def penalised_terms(fit: FittedModel) -> pd.DataFrame:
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
