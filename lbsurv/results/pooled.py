"""Fits to several imputations of the same data, as one result."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from lbsurv.errors import check_fraction, listed
from lbsurv.fitting.estimate import BOUNDARY
from lbsurv.inference.rubin import pooled_estimates
from lbsurv.notes import Note
from lbsurv.prediction.predictors import PoolPredictor
from lbsurv.prediction.relative_survival import effects_headed
from lbsurv.reporting.formats import FitSummary, Table, apart, limit_headings, number
from lbsurv.reporting.model_notes import excess_hazard_notes
from lbsurv.results.average import Average
from lbsurv.results.fitted import Results
from lbsurv.results.prediction_methods import PredictionMethods
from lbsurv.results.unavailable import ExplainsAbsence, for_each


def boundary_note(results: Sequence[Results | Average]) -> Note | None:
    """Return a note if the maxima of some imputations lie on a boundary, and otherwise None."""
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
    tables = [result._to_pool() for result in at_boundary.values()]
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


class Pooled(ExplainsAbsence, PredictionMethods):
    """What `pool` returns: the fits to several imputations, combined by Rubin's rules.

    A prediction is pooled on the scale on which its interval is worked out, such as the log
    cumulative hazard for survival.
    """

    _called = "A pool"
    _instead = "Each imputation has its own, so ask one of its .fits."
    _reasons: ClassVar[dict[str, str]] = {
        **for_each(
            "params bse tvalues pvalues conf_int cov_params table coefficients",
            "The pooled ones are in summary_frame().",
        ),
        "save": "Save each of its .fits, and pool them again when they are loaded.",
    }

    def __init__(self, results: Sequence[Results | Average]) -> None:
        self._results = list(results)
        self._fit = results[0]._fit
        self._predictor = PoolPredictor([result._predictor for result in results])

    def __repr__(self) -> str:
        formula = self._fit.design.specification.formula
        return f"<lbsurv pool of {len(self._results)} fits of {formula!r}>"

    @property
    def fits(self) -> list[Results | Average]:
        """Each imputation's own result, in the order in which they were given."""
        return list(self._results)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each plain covariate's pooled coefficient and ratio.

        Smooth and shrunk terms are pooled only in predictions. For averages, a coefficient is a log
        hazard ratio.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        DataFrame
            The columns are `coef`, `se`, Rubin's degrees of freedom `df`, `p`, `ci_lower`,
            `ci_upper` and `missing_information`, which is the share of the variance that the gaps
            cause. The ratio and its limits follow, named as in each fit's `summary_frame`.
        """
        check_fraction("alpha", alpha)
        tables = [result._to_pool() for result in self._results]
        values = np.array([table["coef"] for table in tables])
        errors = np.array([table["se"] for table in tables])
        coef, error, df = pooled_estimates(values, errors)
        margin = stats.t.isf(alpha / 2, df) * error
        table = pd.DataFrame({"coef": coef, "se": error, "df": df}, tables[0].index)
        table["p"] = 2 * stats.t.sf(np.abs(coef / error), df)
        table["ci_lower"] = coef - margin
        table["ci_upper"] = coef + margin
        table["missing_information"] = 1 - (errors**2).mean(axis=0) / error**2
        first = self._results[0]
        first_table = first.summary_frame()
        # On a spline's normal scale there are no ratios.
        if ratios := first._ratio_columns:
            has_ratio = first_table[ratios[0]].notna()
            for ratio, source in zip(ratios, ("coef", "ci_lower", "ci_upper"), strict=True):
                table[ratio] = np.exp(table[source]).where(has_ratio)
        return effects_headed(table, self._fit)

    def summary(self, alpha: float = 0.05) -> FitSummary:
        """Summarise the pooled coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        FitSummary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.
        """
        table = self.summary_frame(alpha)
        limits = limit_headings(alpha)
        header = ["", "coef", "std err", "df", "p", *limits, "missing"]
        if ratios := self._results[0]._ratio_columns:
            header += [ratios[0].replace("_", " "), *limits]
        rows = [[str(name), *(number(value, 3) for value in row)] for name, row in table.iterrows()]
        title = " ".join(self._fit.design.specification.formula.split())
        notes = [
            Note(
                "pooled",
                f"{len(self._results)} imputations are pooled by Rubin's rules.",
                "'missing' is the share of each variance that the gaps cause.",
            )
        ]
        notes += excess_hazard_notes(self._fit)
        if self._fit.design.has_penalised_terms:
            text = "Smooth and shrunk terms are pooled only in predictions."
            notes.append(Note("pooled_terms", text))
        if note := boundary_note(self._results):
            notes.append(note)
        alignment = "l" + "r" * (len(header) - 1)
        return FitSummary([Table(rows, header, title, alignment)], apart(notes))
