"""The filled cells of a sheet, whatever file it came from, and the caps on its size."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array

# Ten years of weekly shipments and returns have 270,000 cells, which unpack to 10 MB.
MOST_CELLS = 2_000_000
MOST_BYTES = 100 * 10**6
# What stands in a cell whose formula the program that wrote the file did not calculate.
UNCALCULATED = "a formula with no stored value"
# What stands in a cell that the file marks as an error, if it does not say which.
SOME_ERROR = "#ERROR!"

# A cell's row and column, counted from 0, and its value.
Cell = tuple[int, int, Any]
# The first row and column of some merged cells, and their last row and column.
Merge = tuple[int, int, int, int]


class BeyondCap(InputError):
    """A file may be sound, but is too large to be read."""

    def __str__(self) -> str:
        return (
            f"The table is too large to read: {self.args[0]}. Put the shipments and returns alone "
            "on a sheet, and choose it with sheet= or save it as a file of its own."
        )


def check_cells(n_cells: int) -> None:
    if n_cells > MOST_CELLS:
        raise BeyondCap(f"it has more than {MOST_CELLS:,} cells")


def _letters(column: int) -> str:
    """Return a spreadsheet's name for a column: A for 0, Z for 25 and AA for 26."""
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)


@dataclass(frozen=True)
class Grid:
    """A sheet without its empty rows and columns, so that a far cell costs no more than a near one.

    Attributes
    ----------
    cells
        The values, with None where there is none.
    rows, columns
        The place of each on the sheet.
    is_merged
        Marks the cells that a merge hides, if it hides a value or spreads a number over them.
    is_frame
        Whether the first row and column are a frame's names and index, and so have no address.
    is_turned
        Whether the rows here are the sheet's columns.
    """

    cells: Array
    rows: Array
    columns: Array
    is_merged: Array
    is_frame: bool = False
    is_turned: bool = False

    @classmethod
    def of(cls, filled: Iterable[Cell], merges: Iterable[Merge] = ()) -> Self:
        """Collect the cells. The `merges` are read after them, as a file lists them."""
        values: dict[tuple[int, int], Any] = {}
        seen_rows = set()
        seen_columns = set()
        for row, column, value in filled:
            if (row, column) in values:
                raise ValueError(f"the cell {_letters(column)}{row + 1} is given twice")
            values[row, column] = value
            seen_rows.add(row)
            seen_columns.add(column)
            check_cells(len(seen_rows) * len(seen_columns))
        places = np.array(list(values), np.int64).reshape(-1, 2)
        rows, row_of_cell = np.unique(places[:, 0], return_inverse=True)
        columns, column_of_cell = np.unique(places[:, 1], return_inverse=True)
        cells = np.full((len(rows), len(columns)), None, object)
        cells[row_of_cell, column_of_cell] = np.fromiter(values.values(), object)

        is_filled = np.zeros(cells.shape, bool)
        is_filled[row_of_cell, column_of_cell] = True
        is_merged = np.zeros(cells.shape, bool)
        n_merged = 0
        for top, left, bottom, right in merges:
            area = (
                slice(*rows.searchsorted([top, bottom + 1])),
                slice(*columns.searchsorted([left, right + 1])),
            )
            n_merged += is_filled[area].size
            if n_merged > cells.size:
                raise ValueError("merged cells overlap")
            shown = values.get((top, left))
            has_number = any(map(str.isdigit, str(shown)))
            is_merged[area] = has_number or is_filled[area]
            if shown is not None:
                is_merged[area[0].start, area[1].start] = False
        return cls(cells, rows, columns, is_merged)

    def turned(self) -> Self:
        return replace(
            self,
            cells=self.cells.T,
            rows=self.columns,
            columns=self.rows,
            is_merged=self.is_merged.T,
            is_turned=not self.is_turned,
        )

    def only_rows(self, which: Array | slice) -> Self:
        return replace(
            self, cells=self.cells[which], rows=self.rows[which], is_merged=self.is_merged[which]
        )

    def address(self, row: int, column: int) -> str:
        """Return where the user finds a cell of this grid, such as "cell D3"."""
        down, across = int(self.rows[row]), int(self.columns[column])
        if self.is_turned:
            down, across = across, down
        if not self.is_frame:
            return f"cell {_letters(across)}{down + 1}"
        in_row = f"row {down}" if down else "the heading"
        in_column = f"column {across}" if across else "the index"
        return f"{in_row} of {in_column}"
