"""The columns that a model uses, each read as numbers or as labels, according to its uses."""

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.design import SERVICE_COLUMNS, Specification
from lbsurv.design.frames import column_of
from lbsurv.errors import InputError
from lbsurv.formula.scope import Scope
from lbsurv.notes import Note
from lbsurv.row_errors import refuse


def _check_text(column: pd.Series, name: str, uses: set[str], in_response: bool) -> list[Note]:
    """Refuse text that a term would silently misread. Methods and functions may still mend it."""
    if columns.kind_of(column) != "O" or not uses & {"term", "factor", "compared", "value"}:
        return []
    labels = columns.as_labels(column, name)
    columns.check_labels_differ(labels, name, ignore_case=in_response)
    as_number = uses & {"term", "value"} and column.dtype == object and not in_response
    as_factor = "value" not in uses
    if as_number and columns.check_not_numbers_as_text(labels, name, as_factor=as_factor):
        return [Note("digits_as_text", f"{name} holds digits as text and is taken as a factor.")]
    return []


def _covariate(given: pd.Series, name: str, uses: set[str], is_identifier: bool) -> pd.Series:
    """Return a column that a formula uses. If it serves as labels, no two of them are merged."""
    as_numbers = columns.normalise(given, name)
    if not (is_identifier or uses & {"factor", "compared"}):
        return as_numbers
    as_labels = columns.normalise_labels(given, name)
    if uses == {"factor"}:
        return as_labels
    if as_labels.dtype == as_numbers.dtype or as_labels.nunique() == as_numbers.nunique():
        return as_numbers
    if uses <= {"factor", "compared"}:
        return as_labels
    raise InputError(
        f"{name!r} serves as labels and as a number, and has more digits than a number can hold. "
        "Give each use a column of its own."
    )


def _identifiers(column: pd.Series, name: str, keep_labels: bool) -> pd.Series:
    """Return a column of subjects, clusters or groups, which may hold any hashable labels.

    Without `keep_labels`, the labels are replaced by numeric codes.
    """
    column = columns.normalise_labels(column, name)
    absent = columns.is_missing(column)
    if not keep_labels:
        return pd.Series(np.where(absent, np.nan, pd.factorize(column)[0]), column.index)
    if column.dtype == object:
        return column.map(str).mask(absent).astype(object)
    return column


def _doubts_on_labels(table: pd.DataFrame, names: list[str]) -> list[Note]:
    """Return a note for each of these columns whose labels were rounded before they came here."""
    return [
        Note(
            "rounded_labels",
            f"The labels in {name!r} are floats too large to be exact, so some may have merged.",
            remedy=f"Read them as text, as with read_csv(..., dtype={{{name!r}: str}}).",
        )
        for name in dict.fromkeys(names)
        if columns.kind_of(table[name]) == "f"
        and columns.are_rounded_labels(columns.normalise(table[name], name))
    ]


def read_frame(
    specification: Specification, table: pd.DataFrame, scope: Scope
) -> tuple[pd.DataFrame, list[Note], list[Note]]:
    """Return the columns that the model uses, normalised, with notes and doubts on them."""
    uses = scope.uses(specification.expressions, table.columns)
    in_response = scope.uses(specification.response.parts.values(), table.columns)
    frailty = specification.frailty
    labelled = (specification.id, frailty)
    identifiers = [name for name in (*labelled, specification.groups) if name is not None]

    read = {}
    notes = []
    for name in uses:
        read[name] = _covariate(column_of(table, name), name, uses[name], name in identifiers)
        notes += _check_text(read[name], name, uses[name], in_response=name in in_response)
    numeric = [specification.weights, specification.background, specification.right_truncation]
    for name in [*filter(None, numeric), *(n for n in SERVICE_COLUMNS if n in table)]:
        read[name] = columns.normalise(column_of(table, name), name)
    for name in identifiers:
        if name not in read:
            read[name] = _identifiers(column_of(table, name), name, keep_labels=name in labelled)

    if frailty is not None:
        what = f"The cluster {frailty!r} is missing"
        remedy = "Drop those rows, or give each a cluster of its own."
        refuse(table.index, columns.is_missing(read[frailty]), what, remedy)
    factors = [name for name in uses if "factor" in uses[name]]
    doubts = _doubts_on_labels(table, [*identifiers, *factors])
    return columns.frame_of(read, table.index), notes, doubts
