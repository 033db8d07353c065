"""The filled cells of an .xlsx workbook, with their types. Importing this loads openpyxl.

openpyxl converts the dates and addresses, but its reader will not do. It pads rows to their
farthest cell, loads every text of every sheet, and gives a formula or its value but never both.
"""

import posixpath
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601
from openpyxl.utils.escape import unescape

from lbsurv.reliability.cells import is_unreadable, text_of
from lbsurv.reliability.grid import SOME_ERROR, UNCALCULATED, Cell, Grid, Merge, check_cells
from lbsurv.reliability.zipped_xml import Archive, attributes_of

_TRUE = ("1", "true")
# The built-in formats of dates in Chinese, Japanese and Korean editions, which openpyxl lacks.
_ASIAN_DATES = {*range(27, 32), 36, *range(50, 59)}
# Excel allows no longer code for a number's format.
_LONGEST_FORMAT = 255


class _Link(NamedTuple):
    """What kind of part a link leads to, such as "worksheet", and the part's name."""

    kind: str
    part: str


def _links_from(archive: Archive, part: str) -> dict[str, _Link]:
    """Return a part's links by their ids. Those of the whole file belong to the part ""."""
    folder, name = posixpath.split(part)
    links = {}
    listing = posixpath.join(folder, "_rels", f"{name}.rels")
    for element in archive.elements(listing, opening={"Relationship"}):
        target = posixpath.normpath(posixpath.join(folder, element.attrib["Target"])).lstrip("/")
        links[element.attrib["Id"]] = _Link(posixpath.basename(element.attrib["Type"]), target)
    return links


def _text_in(element: Element) -> str:
    """Return a text, whose parts may differ in font, without any phonetic guide."""
    parts = [element, *element.findall("r")]
    return text_of(unescape("".join(part.findtext("t", "") for part in parts)))


def _area_of(reference: str) -> Merge:
    left, top, right, bottom = range_boundaries(reference)
    return top - 1, left - 1, bottom - 1, right - 1


class XlsxBook:
    """A workbook of Excel 2007 or later. `is_hidden` has each worksheet's name, in order."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        main = dict(_links_from(archive, "").values())["officeDocument"]
        if main.endswith(".bin"):
            raise ValueError("it is in the binary format .xlsb")
        links = _links_from(archive, main)
        self.is_hidden: dict[str, bool] = {}
        self._part_of_sheet = {}
        self._epoch = WINDOWS_EPOCH
        self._awaits_calculation = False
        for element in archive.elements(main, opening={"sheet", "workbookPr", "calcPr"}):
            fields = attributes_of(element)
            if fields.get("date1904") in _TRUE:
                self._epoch = MAC_EPOCH
            if fields.get("fullCalcOnLoad") in _TRUE:
                self._awaits_calculation = True
            if element.tag == "sheet" and fields["id"] and links[fields["id"]].kind == "worksheet":
                self.is_hidden[fields["name"]] = fields.get("state", "visible") != "visible"
                self._part_of_sheet[fields["name"]] = links[fields["id"]].part
        self._part_of_kind = dict(links.values())
        self._date_styles = self._read_date_styles()
        self._texts: list[str] = []
        self._unread_texts = self._elements_of("sharedStrings", whole={"si"})

    def _elements_of(self, kind: str, **tags: set[str]) -> Iterator[Element]:
        """Yield from the part of this kind, which a workbook may do without."""
        if kind in self._part_of_kind:
            yield from self._archive.elements(self._part_of_kind[kind], **tags)

    def _read_date_styles(self) -> set[int]:
        """Return the numbers of the styles that show a number as a date."""
        is_date = {number: is_date_format(code) for number, code in BUILTIN_FORMATS.items()}
        is_date |= dict.fromkeys(_ASIAN_DATES, True)
        formats = []
        section = ""
        sections = {"numFmts", "cellStyleXfs", "cellXfs", "dxfs"}
        for element in self._elements_of("styles", opening={*sections, "numFmt", "xf"}):
            if element.tag in sections:
                section = element.tag
            elif section == "numFmts":
                code = element.attrib["formatCode"][:_LONGEST_FORMAT]
                is_date[int(element.attrib["numFmtId"])] = is_date_format(code)
            elif section == "cellXfs":
                formats.append(int(element.get("numFmtId", 0)))
        return {style for style, number in enumerate(formats) if is_date.get(number)}

    def _value_of(self, cell: Element) -> Any:
        kind = cell.get("t", "n")
        stored = cell.findtext("v")
        if cell.find("f") is not None:
            # A formula may truly give an empty text. Some programs store 0 for every formula, and
            # ask the spreadsheet to calculate when it opens the file.
            is_empty_text = kind == "str" and stored == "" and not self._awaits_calculation
            if not (stored or is_empty_text) or (stored == "0" and self._awaits_calculation):
                return UNCALCULATED
        if kind == "inlineStr":
            return "".join(map(_text_in, cell.findall("is")))
        if kind == "e":
            return stored if stored and is_unreadable(stored) else SOME_ERROR
        if not stored:
            return ""
        if kind == "s":
            return self._shared_text(int(stored))
        if kind == "b":
            return stored in _TRUE
        if kind == "d":
            return from_ISO8601(stored)
        if kind != "n":
            return text_of(unescape(stored))
        number = float(stored)
        if int(cell.get("s") or 0) in self._date_styles:
            try:
                return from_excel(number, self._epoch)
            except (OverflowError, ValueError):
                return SOME_ERROR
        return int(number) if number.is_integer() else number

    def _cells(self, name: str, merges: list[Merge]) -> Iterator[Cell]:
        """Yield a sheet's filled cells, and add its merged areas to `merges`."""
        row = -1
        column = -1
        part = self._part_of_sheet[name]
        for element in self._archive.elements(part, {"c"}, {"row", "mergeCell"}):
            # A row or a cell with no address follows the one before it.
            if element.tag == "row":
                row = int(float(element.get("r", row + 2))) - 1
                column = -1
            elif element.tag == "mergeCell":
                merges.append(_area_of(element.attrib["ref"]))
                check_cells(len(merges))
            else:
                column += 1
                if address := element.get("r"):
                    row, column = (number - 1 for number in coordinate_to_tuple(address))
                value = self._value_of(element)
                if value != "":
                    yield row, column, value

    def _shared_text(self, number: int) -> str:
        """Return one of the texts that the sheets share. The list is read only as far as that."""
        while len(self._texts) <= number:
            element = next(self._unread_texts, None)
            if element is None:
                break
            self._texts.append(_text_in(element))
        if not 0 <= number < len(self._texts):
            raise ValueError("a cell's text is missing")
        return self._texts[number]

    def grid(self, name: str) -> Grid:
        merges: list[Merge] = []
        return Grid.of(self._cells(name, merges), merges)
