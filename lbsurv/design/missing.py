"""Which rows a formula has no value for, and what to tell the user about dropping them."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.evaluation import Evaluator, States
from lbsurv.errors import InputError, advice, listed
from lbsurv.formula.expressions import BLANK_TEST, COMPARISON, CONDITION, Expression
from lbsurv.formula.scope import Scope
from lbsurv.formula.transforms import ELEMENTWISE_NUMPY, KNOWN_NAMES
from lbsurv.notes import ROWS, Note, text_of
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse, rows_text

# With no other calls than these, a term is missing just where one of its columns is.
_PROPAGATING = (ELEMENTWISE_NUMPY | KNOWN_NAMES.keys()) - {"lag"}
# pandas answers False, or 'nan', where these meet a missing value. The honest answer is unknown.
_TESTS = {
    *(COMPARISON, CONDITION, "isin", "between", "eq", "ne", "lt", "le", "gt", "ge"),
    *("astype", "hashed", "digitize", "searchsorted", "get_dummies"),
    *("logical_and", "logical_or", "logical_not"),
}
# A formula that does one of these to a column has said what its missing values mean.
_HANDLERS = {
    *(BLANK_TEST, "fillna", "isna", "isnull", "notna", "notnull", "isnan", "isnat"),
    *("isfinite", "nan_to_num", "fmax", "fmin", "combine_first"),
}
# These leave values out on purpose. Any other new NaN, as in log(-1), is an error.
_OMITTING = {"where", "mask", "replace", "map", "cut", "to_numeric", "to_datetime", "to_timedelta"}


def _absent(value: Any, name: str, index: pd.Index) -> Array:
    """Return a mask of the rows in which an expression's value, or any column of it, is missing."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.asarray(np.any([_absent(part, name, index) for part in value.values()], 0))
    if np.ndim(value) > 1:
        return np.asarray(pd.DataFrame(value).isna().any(axis=1))
    return columns.is_missing(columns.as_column(value, name, index))


@dataclass
class Gaps:
    """A running record of the rows of a frame that have missing values.

    `by_source` has a mask of those rows for each column or term that has any. `notes` and `doubts`
    are on rows that were kept although a column is missing there; the user is warned of the doubts.
    """

    frame: pd.DataFrame
    scope: Scope
    by_source: dict[str, Array] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    doubts: list[Note] = field(default_factory=list)
    _in_column: dict[str, Array] = field(default_factory=dict)

    @property
    def rows(self) -> Array:
        """A mask of the rows with any missing value."""
        return np.any([np.zeros(len(self.frame), bool), *self.by_source.values()], axis=0)

    def _of_column(self, name: str) -> Array:
        """Return a mask of the rows in which this column is missing."""
        if name not in self._in_column:
            blanks = not self.scope.version_1
            self._in_column[name] = columns.is_missing(self.frame[name], blanks=blanks)
        return self._in_column[name]

    def _of_columns(self, names: Iterable[str]) -> Array:
        """Return a mask of the rows in which any of these columns is missing."""
        return np.any([np.zeros(len(self.frame), bool), *map(self._of_column, names)], axis=0)

    def add(self, label: str, rows: Array) -> None:
        """Record a mask of missing rows under the name of its source, unless it is empty."""
        if np.count_nonzero(rows):
            self.by_source[label] = rows | self.by_source.get(label, False)

    def add_columns(self, names: Iterable[str]) -> None:
        """Record the rows in which these columns are missing."""
        for name in names:
            self.add(name, self._of_column(name))

    def add_factors(
        self, factors: Iterable[Expression], states: Mapping[Expression, States] | None = None
    ) -> None:
        """Record the rows in which these factors have no value.

        Each is judged alone: one that fills a column's missing values does not do so for another.
        """
        names = set(self.frame.columns.tolist())
        for factor in factors:
            if factor.is_column and factor.text in names:
                self.add(factor.text, self._of_column(factor.text))
            else:
                self.add_terms([factor], states)

    def add_terms(
        self, expressions: Iterable[Expression], states: Mapping[Expression, States] | None = None
    ) -> None:
        """Record the rows in which these expressions have no value.

        They are judged together: a column whose missing values one of them handles, as end.notna()
        does, counts as handled in all. `states` holds what their transforms learned in a fit.
        """
        references = {e: self.scope.columns_of(e, self.frame.columns) for e in expressions}
        handled = {
            reference.name
            for in_expression in references.values()
            for reference in in_expression
            if reference.within & _HANDLERS
        }
        for expression, in_expression in references.items():
            names = list(dict.fromkeys(reference.name for reference in in_expression))
            unhandled = [name for name in names if name not in handled]
            if unhandled == names and self._propagates(expression):
                self.add_columns(names)
                continue
            tested = {reference.name for reference in in_expression if reference.within & _TESTS}
            self.add_columns(name for name in unhandled if name in tested)
            incomplete = self._of_columns(names)
            omits = bool(expression.calls & _OMITTING)
            if not (omits or incomplete.any()):
                continue
            try:
                learned = dict(states[expression]) if states else {}
                value = Evaluator(self.frame, self.scope)(expression, learned)
                absent = _absent(value, expression.text, self.frame.index)
            except InputError:
                # It cannot cope with the gaps; any other fault shows again on the complete rows.
                self.add_columns(unhandled)
                continue
            self.add(expression.text, absent if omits else absent & incomplete)
            untested = [name for name in unhandled if name not in tested]
            self._mention_filled(expression, value, untested, absent)

    def _propagates(self, expression: Expression) -> bool:
        """Return whether the expression is missing just where one of its columns is."""
        if expression.is_column:
            return True
        if not expression.calls <= _PROPAGATING - self.scope.functions.keys():
            return False
        return not any(isinstance(node, ast.comprehension) for node in ast.walk(expression.tree))

    def _mention_filled(
        self, term: Expression, value: Any, names: list[str], absent: Array
    ) -> None:
        """Add a note if the term has a value in rows where one of these columns is missing."""
        names = [name for name in names if (self._of_column(name) & ~absent).any()]
        if not names:
            return
        note = Note(
            "filled_gap",
            f"{term.text} has a value in {ROWS}, although {listed(names)} is missing there.",
            rows=rows_text(self.frame.index, self._of_columns(names) & ~absent),
            audience="readers",
        )
        dtype = getattr(value, "dtype", None)
        if getattr(dtype, "kind", "") == "b":
            self.doubts.append(replace(note, remedy="If that is not meant, drop those rows."))
        else:
            self.notes.append(note)


def rows_to_keep(gaps: Gaps, weight: Array, missing: str) -> tuple[Array, list[Note]]:
    """Return a mask of the complete rows of positive weight, and notes on the others."""
    index = gaps.frame.index
    incomplete = gaps.rows
    if missing == "raise":
        for name, rows in gaps.by_source.items():
            remedy = "Fill them in." + advice(
                "missing", "Or pass missing='drop'.", even_if_given=True
            )
            refuse(index, rows, f"Values are missing from {name!r}", remedy)
    weightless = (weight == 0) & ~incomplete
    notes = []
    if gaps.by_source:
        counts = listed(f"{name}: {rows.sum()}" for name, rows in gaps.by_source.items())
        dropped = f"Dropped {incomplete.sum()} of {len(index)} rows"
        notes.append(Note("dropped_rows", f"{dropped} for missing values ({counts})."))
    if weightless.any():
        dropped = f"Dropped {weightless.sum()} of {len(index)} rows"
        notes.append(Note("dropped_rows", f"{dropped} for a weight of 0."))
    kept = ~(incomplete | weightless)
    if not kept.any():
        remedy = "Check the data, or leave the emptiest columns out."
        raise InputError(Note("no_rows", "There are no rows to fit.", text_of(notes), remedy))
    return kept, notes


def selective_loss(event: Array, weight: Array, incomplete: Array) -> list[Note]:
    """Return notes if dropping the incomplete rows takes most events or most censored rows.

    `event` is 1 for a failure, 0 for a censored row, and NaN where that is unknown.
    """
    notes = []
    weight = np.nan_to_num(weight, nan=1.0)
    for code, outcome in ((0, "censored rows"), (1, "events")):
        rows = (event == code) & (weight > 0)
        lost = rows & incomplete
        if lost.sum() > rows.sum() / 2 or weight[lost].sum() > weight[rows].sum() / 2:
            share = "all" if lost.sum() == rows.sum() else "most"
            problem = (
                f"That is {share} of the {outcome} ({lost.sum()} of {rows.sum()}), so the fit "
                "may be badly biased."
            )
            notes.append(Note("selective_loss", problem))
    is_unknown = np.isnan(event) & incomplete
    if is_unknown.any() and not (event == 0).any():
        problem = "No censored row is left, so all of them may have been dropped."
        notes.append(Note("selective_loss", problem))
    if (is_unknown.any() or (event == 0).any()) and not (event[~incomplete] == 0).any():
        remedy = (
            "If a blank means that a unit was still running, say so, as in "
            "Surv(end.fillna(cutoff) - start, end.notna())."
        )
        notes.append(Note("selective_loss", "", remedy=remedy))
    return notes
