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
_TESTS = {COMPARISON, CONDITION, "isin", "between", "eq", "ne", "lt", "le", "gt", "ge"} | {
    *("astype", "hashed", "digitize", "searchsorted", "get_dummies"),
    *("logical_and", "logical_or", "logical_not"),
}
# A formula that does one of these to a column has said what its missing values mean.
_HANDLERS = {BLANK_TEST, "fillna", "isna", "isnull", "notna", "notnull", "isnan", "isnat"} | {
    *("isfinite", "nan_to_num", "fmax", "fmin", "combine_first"),
}
# These leave values out on purpose. Any other new NaN, as in log(-1), is an error.
_OMITTING = {"where", "mask", "replace", "map", "cut", "to_numeric", "to_datetime", "to_timedelta"}


def _absent(value: Any, name: str, index: pd.Index) -> Array:
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.asarray(np.any([_absent(part, name, index) for part in value.values()], 0))
    if np.ndim(value) > 1:
        return np.asarray(pd.DataFrame(value).isna().any(axis=1))
    return columns.is_missing(columns.as_column(value, name, index))


@dataclass
class Gaps:
    """`holes` has the missing rows by column or term. `notes` and `doubts` are on rows that were
    kept although a column is missing there."""

    frame: pd.DataFrame
    scope: Scope
    holes: dict[str, Array] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    doubts: list[Note] = field(default_factory=list)
    _in_column: dict[str, Array] = field(default_factory=dict)

    @property
    def rows(self) -> Array:
        return np.any([np.zeros(len(self.frame), bool), *self.holes.values()], axis=0)

    def _of_column(self, name: str) -> Array:
        if name not in self._in_column:
            blanks = not self.scope.version_1
            self._in_column[name] = columns.is_missing(self.frame[name], blanks)
        return self._in_column[name]

    def _of_columns(self, names: Iterable[str]) -> Array:
        return np.any([np.zeros(len(self.frame), bool), *map(self._of_column, names)], axis=0)

    def add(self, label: str, rows: Array) -> None:
        if np.count_nonzero(rows):
            self.holes[label] = rows | self.holes.get(label, False)

    def add_columns(self, names: Iterable[str]) -> None:
        for name in names:
            self.add(name, self._of_column(name))

    def add_factors(
        self, factors: Iterable[Expression], states: Mapping[Expression, States] | None = None
    ) -> None:
        """Each by itself."""
        names = set(self.frame.columns.tolist())
        for factor in factors:
            if factor.is_column and factor.text in names:
                self.add(factor.text, self._of_column(factor.text))
            else:
                self.add_terms([factor], states)

    def add_terms(
        self, expressions: Iterable[Expression], states: Mapping[Expression, States] | None = None
    ) -> None:
        """Expressions given together share what they say about missing values."""
        references = {e: self.scope.columns_of(e, self.frame.columns) for e in expressions}
        handled = {r.name for found in references.values() for r in found if r.within & _HANDLERS}
        for expression, found in references.items():
            names = list(dict.fromkeys(reference.name for reference in found))
            unhandled = [name for name in names if name not in handled]
            if unhandled == names and self._propagates(expression):
                self.add_columns(names)
                continue
            tested = {reference.name for reference in found if reference.within & _TESTS}
            self.add_columns(name for name in unhandled if name in tested)
            incomplete, omits = self._of_columns(names), bool(expression.calls & _OMITTING)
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
            self.add(expression.text, absent & (incomplete | omits))
            self._mention_filled(
                expression, value, [n for n in unhandled if n not in tested], absent
            )

    def _propagates(self, expression: Expression) -> bool:
        return expression.is_column or (
            expression.calls <= _PROPAGATING - self.scope.functions.keys()
            and not any(isinstance(node, ast.comprehension) for node in ast.walk(expression.tree))
        )

    def _mention_filled(
        self, term: Expression, value: Any, names: list[str], absent: Array
    ) -> None:
        names = [name for name in names if (self._of_column(name) & ~absent).any()]
        if not names:
            return
        note = Note(
            "filled_gap",
            f"{term.text} has a value in {ROWS}, although {listed(names)} is missing there.",
            rows=rows_text(self.frame.index, self._of_columns(names) & ~absent),
            audience="readers",
        )
        if getattr(getattr(value, "dtype", None), "kind", "") == "b":
            self.doubts.append(replace(note, remedy="If that is not meant, drop those rows."))
        else:
            self.notes.append(note)


def rows_to_keep(gaps: Gaps, weight: Array, missing: str) -> tuple[Array, list[Note]]:
    """Rows with no missing value and some weight, and notes on the others."""
    index, incomplete = gaps.frame.index, gaps.rows
    if missing == "raise":
        for name, rows in gaps.holes.items():
            remedy = "Fill them in." + advice("missing", "Or pass missing='drop'.", True)
            refuse(index, rows, f"Values are missing from {name!r}", remedy)
    weightless = (weight == 0) & ~incomplete
    notes = []
    if gaps.holes:
        counts = listed(f"{name}: {rows.sum()}" for name, rows in gaps.holes.items())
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
    """Notes on a drop that takes most rows of one outcome. `event` is 1, 0 or NaN."""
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
