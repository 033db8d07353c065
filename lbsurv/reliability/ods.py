"""The filled cells of an OpenDocument workbook (.ods), with their types."""

import datetime
from collections.abc import Iterator
from itertools import product
from typing import Any
from xml.etree.ElementTree import Element

from lbsurv.reliability.cells import is_unreadable, text_of
from lbsurv.reliability.grid import SOME_ERROR, UNCALCULATED, Cell, Grid, Merge, check_cells
from lbsurv.reliability.zipped_xml import Archive, attributes_of

CONTENT = "content.xml"
_CELLS = {"table-cell", "covered-table-cell"}


def _text_in(element: Element) -> str:
    """Return a paragraph's text, in which a space, a tab or a line's end may be an element."""
    if element.tag in ("s", "tab", "line-break"):
        return " "
    return (element.text or "") + "".join(_text_in(part) + (part.tail or "") for part in element)


def _value_of(cell: Element, fields: dict[str, str]) -> Any:
    # LibreOffice gives a second value-type, in a namespace of its own, to mark an error.
    kinds = {value for name, value in cell.items() if name.endswith("}value-type")}
    paragraphs = cell.findall("p")
    text = text_of(" ".join(map(_text_in, paragraphs)))
    if "error" in kinds:
        return text if is_unreadable(text) else SOME_ERROR
    if "formula" in fields and not (kinds or paragraphs):
        return UNCALCULATED
    # Other programs store an error as the number 0, and show its name.
    if "formula" in fields and is_unreadable(text) and text.strip("#"):
        return text
    if kinds & {"float", "percentage", "currency"}:
        if "value" not in fields:
            return UNCALCULATED if "formula" in fields else text
        number = float(fields["value"])
        return int(number) if number.is_integer() else number
    if "date" in kinds:
        return datetime.datetime.fromisoformat(fields["date-value"])
    return text or text_of(fields.get("string-value"))


def _count(fields: dict[str, str], name: str) -> int:
    """Return how many rows or columns an element stands for."""
    count = int(fields.get(f"number-{name}", 1))
    if count < 1:
        raise ValueError(f"number-{name} is {count}")
    return count


class OdsBook:
    """A workbook of LibreOffice. `is_hidden` has each sheet's name, in order.

    All its sheets are in one part, so their cells are listed at once, with repeats left folded.
    """

    def __init__(self, archive: Archive) -> None:
        self.is_hidden: dict[str, bool] = {}
        self._blocks: dict[str, list[tuple[range, range, Any]]] = {}
        self._merges: dict[str, list[Merge]] = {}
        hidden_styles = set()
        style = None
        name = ""
        rows = range(0)
        columns = range(0)
        opening = {"style", "table-properties", "table", "table-row"}
        for element in archive.elements(CONTENT, _CELLS, opening):
            fields = attributes_of(element)
            if element.tag == "style":
                style = fields.get("name")
            elif element.tag == "table-properties":
                if fields.get("display") == "false":
                    hidden_styles.add(style)
            elif element.tag == "table":
                name = fields.get("name", "")
                self.is_hidden[name] = fields.get("style-name", "") in hidden_styles
                self._blocks[name] = []
                self._merges[name] = []
                rows = range(0)
            elif element.tag == "table-row":
                rows = range(rows.stop, rows.stop + _count(fields, "rows-repeated"))
                columns = range(0)
            else:
                columns = range(columns.stop, columns.stop + _count(fields, "columns-repeated"))
                value = _value_of(element, fields)
                if value != "":
                    self._blocks[name].append((rows, columns, value))
                bottom = rows.start + _count(fields, "rows-spanned") - 1
                right = columns.start + _count(fields, "columns-spanned") - 1
                if (bottom, right) != (rows.start, columns.start):
                    self._merges[name].append((rows.start, columns.start, bottom, right))

    def _cells(self, name: str) -> Iterator[Cell]:
        for rows, columns, value in self._blocks[name]:
            check_cells(len(rows) * len(columns))
            for row, column in product(rows, columns):
                yield row, column, value

    def grid(self, name: str) -> Grid:
        return Grid.of(self._cells(name), self._merges[name])
