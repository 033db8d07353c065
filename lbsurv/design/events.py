"""Which rows failed, from a column of events. Codes that could be read in two ways are refused."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.errors import listed
from lbsurv.formula.tokens import written
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

# These words only choose the example in an error. No label is ever read by its meaning.
_FAILURE = re.compile(r"fail(ed|ure)?|dead|died|death|deceased|event|relapsed?|broken")
_SURVIVAL = re.compile(
    r"susp(ended|ension)?|cens(or|ored)?|right censored|alive|living|surviv(ed|or)|running|working"
)


def _failure_labels(labels: list[Any], name: str) -> list[Any]:
    """Return the labels that plainly stand for a failure, or none if that is in any doubt."""
    words = {label: str(label).strip().casefold() for label in labels}
    for failed, survived in (("f", "s"), ("f", "c"), ("d", "a")):
        if set(words.values()) == {failed, survived}:
            return [label for label in labels if words[label] == failed]
    if set(words.values()) == {"yes", "no"} and _FAILURE.fullmatch(name.casefold()):
        return [label for label in labels if words[label] == "yes"]
    failures = [label for label in labels if _FAILURE.fullmatch(words[label])]
    others = [label for label in labels if not _SURVIVAL.fullmatch(words[label])]
    return failures or (others if len(others) < len(labels) else [])


def _remedy_for_text(labels: list[Any], name: str, code: str) -> str:
    """Say how to name the failures among text labels. `code` is the event as a formula has it."""
    failures = _failure_labels(labels, name)
    if not failures or len(failures) > 8:
        return f"Say which label is a failure: write the event as {code} == '...', with that label."
    test = f"{code} == {failures[0]!r}" if len(failures) == 1 else f"{code}.isin({failures!r})"
    return f"Say which labels are failures. If the others are censored, write the event as {test}."


def _remedy_for_codes(codes: Array, code: str) -> str:
    """Say how to name the failures among numbers. Which of them it is, nobody else can know."""
    remedy = (
        f"Use 0/1, 1/2 or booleans, or say which code is a failure: write the event as {code} == "
        "..., with that code."
    )
    if codes.min() == 0:
        remedy += f" If all but 0 are failures, write {code} > 0, or fit each by lbsurv.fit_modes."
    return remedy


def read_events(
    values: Any, name: str, index: pd.Index, notes: list[Note], code: str | None = None
) -> Array:
    """Return a mask of the failures, from booleans or from the codes 0/1 or, as in R, 1/2.

    `code` is the event as it is written in a formula. By default `name` is a column's.
    """
    code = code or written(name)
    column = columns.as_column(values, name, index)
    kind = columns.kind_of(column)
    if columns.is_categorical(column):
        kind = columns.kind_of(columns.normalise(column.astype(object), name))
    if kind == "O":
        labels = list(columns.as_labels(column, name).cat.categories)
        what = f"The event {name!r} holds text ({listed(map(repr, labels))})"
        refuse(index, np.ones(len(index), bool), what, _remedy_for_text(labels, name, code))
    codes, _ = columns.as_numbers(values, name, index)
    zeros = codes == 0
    ones = codes == 1
    twos = codes == 2
    if (ones | zeros).all():
        return ones
    if (ones | twos).all():
        notes.append(Note("event_codes", f"{name} is read as in R: 1 = censored, 2 = event."))
        return twos
    seems_coded_as_in_r = twos.any() and not zeros.any()
    odd = ~(ones | twos) if seems_coded_as_in_r else ~(ones | zeros)
    unknown_codes = listed(f"{value:g}" for value in np.unique(codes[odd]))
    what = f"The event {name!r} has the unknown code {unknown_codes}"
    refuse(index, odd, what, _remedy_for_codes(codes, code))
    raise AssertionError("some code was odd")


def doubts_on_codes(notes: list[Note], name: str, code: str) -> list[Note]:
    """Return a note if 1 was read as censored in a column whose name speaks of causes."""
    is_read_as_in_r = any(note.code == "event_codes" for note in notes)
    if not (is_read_as_in_r and re.search("cause|mode|type|reason|risk", name.casefold())):
        return []
    note = Note(
        "causes_as_codes",
        f"{name} holds 1s and 2s, so the rows with 1 are taken as censored.",
        remedy=f"If both are causes of failure, write the event as {code} > 0, or fit each by "
        f"lbsurv.fit_modes. If 1 is censoring, {code} == 2 says so.",
    )
    return [note]
