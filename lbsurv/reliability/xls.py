"""The filled cells of an old Excel workbook (.xls), with their types. This needs xlrd."""

import io
from collections.abc import Iterator
from typing import Any

from lbsurv.reliability.grid import SOME_ERROR, Cell, Grid


class XlsBook:
    """A workbook of Excel 2003 or earlier. `is_hidden` has each worksheet's name, in order."""

    def __init__(self, content: bytes) -> None:
        try:
            import xlrd
        except ImportError:
            raise ValueError(
                "it has a password, or is an .xls file, which needs the package xlrd"
            ) from None
        self._xlrd = xlrd
        # Without a log of its own, xlrd would print. It lists merged cells only with the formats.
        self._book = xlrd.open_workbook(
            file_contents=content,
            logfile=io.StringIO(),
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
        )
        # The public way to a sheet's visibility would load that sheet.
        pairs = zip(self._book.sheet_names(), self._book._sheet_visibility, strict=True)
        self.is_hidden = {name: visibility != 0 for name, visibility in pairs}

    def _value_of(self, kind: int, stored: Any) -> Any:
        xlrd = self._xlrd
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(stored, SOME_ERROR)
        if kind == xlrd.XL_CELL_BOOLEAN:
            return bool(stored)
        if kind == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(stored, self._book.datemode)
        if kind == xlrd.XL_CELL_NUMBER and stored.is_integer():
            return int(stored)
        return stored

    def _cells(self, sheet: Any) -> Iterator[Cell]:
        for row in range(sheet.nrows):
            for column, stored in enumerate(sheet.row_values(row)):
                if stored != "":
                    yield row, column, self._value_of(sheet.cell_type(row, column), stored)

    def grid(self, name: str) -> Grid:
        sheet = self._book.sheet_by_name(name)
        merges = [(top, left, end - 1, edge - 1) for top, end, left, edge in sheet.merged_cells]
        grid = Grid.of(self._cells(sheet), merges)
        self._book.unload_sheet(name)
        return grid
