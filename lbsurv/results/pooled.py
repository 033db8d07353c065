"""Fits to several imputations of the same data, as one result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.summary import Summary

from lbsurv.design.covariates import INTERCEPT
from lbsurv.errors import check_fraction, listed
from lbsurv.fitting.estimate import BOUNDARY
from lbsurv.inference.rubin import combined, combined_ends
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.inference.wald import fitted_terms
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates
from lbsurv.reporting.formats import FitSummary, Table, apart, limit_headings, number
from lbsurv.reporting.tables import ratio_columns
from lbsurv.results.average import Average
from lbsurv.results.fitted import Results
from lbsurv.results.prediction import Prediction


def _coefficients(result: Results | Average) -> pd.DataFrame:
    """Those of the plain terms, since a basis differs between imputations."""
    if isinstance(result, Average):
        table = result.summary_frame()
        coef, low, high = np.log(table.iloc[:, :3].T.to_numpy())
        error = (high - low) / (2 * normal_quantile(0.05))
        return pd.DataFrame({"coef": coef, "se": error}, table.index)
    fit = result._fit
    terms = [t for t in fitted_terms(fit, True) if not (t.part or t.name.endswith(INTERCEPT))]
    # Of a coefficient that the data do not determine, the fit has only an arbitrary value.
    is_arbitrary = fit.estimate.unsettled.any(1) & result.params.index.isin(result.at_limit)
    table = pd.DataFrame({"coef": result.params.mask(is_arbitrary), "se": result.bse})
    return table.iloc[[i for t in terms for i in t.places]]


def boundary_note(results: Sequence[Results | Average]) -> Note | None:
    """A note if some imputations have no interior maximum."""
    at_boundary = {
        place: result
        for place, result in enumerate(results)
        if isinstance(result, Results) and result.status == BOUNDARY
    }
    if not at_boundary:
        return None
    names = dict.fromkeys(name for result in at_boundary.values() for name in result.at_limit)
    which = listed(f"fits[{place}]" for place in at_boundary)
    note = f"{len(at_boundary)} of the {len(results)} fits have status 'boundary' ({which})"
    note += f", with {listed(names)} at a limit." if names else "."
    tables = [_coefficients(result) for result in at_boundary.values()]
    lacking = dict.fromkeys(name for table in tables for name in table.index[table["coef"].isna()])
    if not lacking:
        detail = "Their errors hold those parameters fixed; see their own summaries."
        return Note("pooled_boundary", note, detail)
    return Note(
        "pooled_boundary",
        note,
        f"There {listed(lacking)} has no finite estimate, as when a group has no events, so it is "
        "not pooled.",
        "Merge that group with another, or fit every frame with shrink=True.",
    )


def _ends(parts: Sequence[Estimates], alpha: float) -> Array:
    values = np.array([part.working for part in parts])
    return combined_ends(values, np.array([part.ends(alpha) for part in parts]), alpha)


class Pooled:
    """What `pool` returns."""

    def __init__(self, results: Sequence[Results | Average]) -> None:
        self._results, self._fit = list(results), results[0]._fit

    def __repr__(self) -> str:
        formula = self._fit.design.specification.formula
        return f"<lbsurv pool of {len(self._results)} fits of {formula!r}>"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each plain covariate's coefficient and ratio. `missing_information` is the share of its
        variance that the gaps cause. For averages, a coefficient is a log hazard ratio."""
        check_fraction("alpha", alpha)
        tables, first = [_coefficients(result) for result in self._results], self._results[0]
        values, errors = (np.array([table[name] for table in tables]) for name in ("coef", "se"))
        coef, error, df = combined(values, errors)
        margin = stats.t.isf(alpha / 2, df) * error
        table = pd.DataFrame({"coef": coef, "se": error, "df": df}, tables[0].index)
        table["p"] = 2 * stats.t.sf(np.abs(coef / error), df)
        table["ci_lower"], table["ci_upper"] = coef - margin, coef + margin
        table["missing_information"] = 1 - (errors**2).mean(0) / error**2
        own = first.summary_frame()
        ratios = list(own.columns[:3]) if isinstance(first, Average) else ratio_columns(self._fit)
        for ratio, source in zip(ratios, ("coef", "ci_lower", "ci_upper"), strict=False):
            table[ratio] = np.exp(table[source]).where(own[ratios[0]].notna())
        return table

    def summary(self, alpha: float = 0.05) -> Summary:
        """Print it, or call its `as_html`, `as_latex` or `as_csv`."""
        table, ends = self.summary_frame(alpha), limit_headings(alpha)
        ratio = [name.replace("_", " ") for name in table.columns[7:8]]
        header = ["", "coef", "std err", "df", "p", *ends, "missing", *ratio, *ends * len(ratio)]
        rows = [[str(name), *(number(v, 3) for v in row)] for name, row in table.iterrows()]
        title = " ".join(self._fit.design.specification.formula.split())
        notes = [
            Note(
                "pooled",
                f"{len(self._results)} imputations are pooled by Rubin's rules.",
                "'missing' is the share of each variance that the gaps cause.",
            )
        ]
        if self._fit.design.has_penalised_terms:
            text = "Smooth and shrunk terms are pooled only in predictions."
            notes.append(Note("pooled_terms", text))
        notes += filter(None, [boundary_note(self._results)])
        return FitSummary([Table(rows, header, title, "l" + "r" * (len(header) - 1))], apart(notes))

    def get_prediction(self, newdata: Any = None, *arguments: Any, **options: Any) -> Prediction:
        """As a fit's, pooled on the scale of its intervals: for survival, the log cumulative
        hazard. Without `newdata`, each fit predicts its own version of the fitted rows."""
        parts = [r.get_prediction(newdata, *arguments, **options)._estimates for r in self._results]
        working = np.mean([part.working for part in parts], 0)
        pooled = replace(parts[0], working=working, error=None, ends=partial(_ends, parts))
        return Prediction(pooled, self._fit.design.time_name)
