"""Errors that name the rows at fault."""

import numpy as np
import pandas as pd

from lbsurv.errors import InputError, listed
from lbsurv.notes import ROWS, Note
from lbsurv.numerics.autodiff import Array

_MOST_ROWS_NAMED = 8


def rows_text(index: pd.Index, rows: Array) -> str:
    """Return 'row 3' or 'rows 3, 7', by the labels of the user's index."""
    chosen = np.flatnonzero(rows)
    labels = listed(index[chosen[:_MOST_ROWS_NAMED]], _MOST_ROWS_NAMED)
    if len(chosen) > _MOST_ROWS_NAMED:
        labels += f" and {len(chosen) - _MOST_ROWS_NAMED} more"
    return f"row {labels}" if len(chosen) == 1 else f"rows {labels}"


def refuse(index: pd.Index, rows: Array, what: str, remedy: str) -> None:
    """Raise if any of `rows` is set, naming them."""
    if np.count_nonzero(rows):
        note = Note("bad_rows", f"{what} in {ROWS}.", remedy=remedy, rows=rows_text(index, rows))
        raise InputError(note)
