"""A frame, a CSV file or a workbook as the grids of the sheets that the user wants read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from lbsurv.design.frames import as_frame
from lbsurv.errors import (
    DataWarning,
    InputError,
    listed,
    pass_on_interruption,
    shortened,
    unknown,
    warn,
)
from lbsurv.files import Readable, TooLarge, pieces_of
from lbsurv.reliability import ods
from lbsurv.reliability.delimited import grid_of_text
from lbsurv.reliability.grid import MOST_BYTES, BeyondCap, Grid, check_cells
from lbsurv.reliability.xls import XlsBook
from lbsurv.reliability.zipped_xml import Archive

# The first bytes of an .xlsx or .ods file, and of an .xls file.
_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
# The cap on the sheets that are searched for a table.
_MOST_SHEETS = 1000


class _Book(Protocol):
    """A workbook in any format. `is_hidden` has each sheet's name, in order."""

    is_hidden: dict[str, bool]

    def grid(self, name: str) -> Grid: ...


class Sheets(NamedTuple):
    """The grids by their sheets' names, and the names of the hidden sheets that were not read."""

    grids: dict[str, Grid]
    hidden: list[str]


@contextmanager
def _blaming_the_workbook() -> Iterator[None]:
    """Whatever a reader trips over, in the zip, the XML or a field, is the file's fault."""
    try:
        yield
    except BeyondCap:
        raise
    except Exception as error:
        pass_on_interruption(error)
        fault = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise InputError(
            f"The workbook is damaged or cannot be read: {shortened(fault).rstrip('.')}. Open it "
            "in a spreadsheet, and save it again as .xlsx or CSV."
        ) from error


def _open_book(content: bytes) -> _Book:
    if content.startswith(_XLS):
        return XlsBook(content)
    archive = Archive(content)
    if archive.has(ods.CONTENT):
        return ods.OdsBook(archive)
    from lbsurv.reliability.xlsx import XlsxBook

    return XlsxBook(archive)


def _name_of_sheet(sheet: object, is_hidden: dict[str, bool]) -> str:
    """Return the name of the sheet that the user chose by its name or its number."""
    names = list(is_hidden)
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if not (isinstance(sheet, Integral) and 0 <= int(sheet) < len(names)):
        raise unknown("sheet", sheet, names)
    name = names[int(sheet)]
    if counted := [each for each in names[: int(sheet) + 1] if is_hidden[each]]:
        warn(
            f"Sheet number {sheet} is {name!r}, since hidden sheets count too ({listed(counted)}). "
            f"Pass sheet={name!r} to confirm that.",
            DataWarning,
        )
    return name


def _sheets_of_workbook(content: bytes, sheet: str | int | None) -> Sheets:
    with _blaming_the_workbook():
        book = _open_book(content)
    if sheet is None:
        wanted = [name for name, is_hidden in book.is_hidden.items() if not is_hidden]
        hidden = [name for name, is_hidden in book.is_hidden.items() if is_hidden]
    else:
        wanted = [_name_of_sheet(sheet, book.is_hidden)]
        hidden = []
    if len(wanted) > _MOST_SHEETS:
        raise BeyondCap(f"the workbook has more than {_MOST_SHEETS:,} sheets")
    grids = {}
    n_cells = 0
    for name in wanted:
        with _blaming_the_workbook():
            grids[name] = book.grid(name)
        n_cells += grids[name].cells.size
        check_cells(n_cells)
    return Sheets(grids, hidden)


def _grid_of_frame(table: Any) -> Grid:
    """Return a frame's cells, with its names and its index as the first row and column."""
    frame = table if isinstance(table, pd.DataFrame) else as_frame(table, "table")
    check_cells(frame.size)
    n_rows = len(frame) + 1
    n_columns = frame.shape[1] + 1
    cells = np.empty((n_rows, n_columns), object)
    cells[0, 0] = frame.index.name
    cells[0, 1:] = frame.columns.to_numpy(object)
    cells[1:, 0] = frame.index.to_numpy(object)
    cells[1:, 1:] = frame.to_numpy(object)
    is_merged = np.zeros(cells.shape, bool)
    return Grid(cells, np.arange(n_rows), np.arange(n_columns), is_merged, is_frame=True)


def _content_of(file: str | os.PathLike[str] | Readable) -> bytes | str:
    try:
        pieces = list(pieces_of(file, MOST_BYTES))
    except TooLarge:
        raise BeyondCap(f"the file has more than {MOST_BYTES // 10**6} MB") from None
    except Exception as error:
        pass_on_interruption(error)
        if isinstance(file, str | os.PathLike):
            raise
        # An open file may be decoding or unpacking a damaged one as it goes.
        raise InputError(
            f"The open file cannot be read: {shortened(str(error))}. Pass its path, or open it "
            "with the mode 'rb'."
        ) from error
    if not any(pieces):
        raise InputError("The file is empty. If it is open and has been read, call its seek(0).")
    return "".join(pieces) if isinstance(pieces[0], str) else b"".join(pieces)


def sheets_of(table: Any, sheet: str | int | None, encoding: str | None) -> Sheets:
    """Return the sheet that the user chose, or else all that are not hidden."""
    # A frame with a column called "read" has that attribute too.
    is_file = isinstance(table, str | os.PathLike) or callable(getattr(table, "read", None))
    if not is_file:
        return Sheets({"": _grid_of_frame(table)}, [])
    content = _content_of(table)
    if isinstance(content, bytes) and content.startswith((_ZIP, _XLS)):
        return _sheets_of_workbook(content, sheet)
    return Sheets({"": grid_of_text(content, encoding)}, [])
