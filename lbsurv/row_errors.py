"""Errors that name the rows at fault."""

import numpy as np
import pandas as pd

from lbsurv.errors import InputError, listed
from lbsurv.notes import ROWS, Note
from lbsurv.numerics.autodiff import Array


def rows_text(index: pd.Index, rows: Array) -> str:
    """'row 3' or 'rows 3, 7', by the labels of the user's index."""
    chosen = np.flatnonzero(rows)
    shown = listed(index[chosen[:8]]) + (f" and {len(chosen) - 8} more" if len(chosen) > 8 else "")
    return f"row {shown}" if len(chosen) == 1 else f"rows {shown}"


def refuse(index: pd.Index, rows: Array, what: str, remedy: str) -> None:
    """Raise if any of `rows` is set, naming them."""
    if np.count_nonzero(rows):
        note = Note("bad_rows", f"{what} in {ROWS}.", remedy=remedy, rows=rows_text(index, rows))
        raise InputError(note)
