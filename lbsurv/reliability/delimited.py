"""The filled cells of a CSV file, in any usual encoding and with any usual separator."""

import codecs
import contextlib
import csv
import re
from collections.abc import Iterator

from lbsurv.errors import InputError
from lbsurv.reliability.grid import Cell, Grid, check_cells

_SEPARATORS = ",;\t|"
# A line that is put after the last. It is still a cell of its own only if every quote was closed.
_END = "end of the file"
_NOT_A_TABLE = "The file is not a table of text. Check it for a quote that never closes."


def _decoded(content: bytes, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise InputError(f"The file is not in the encoding {encoding!r}: {error}.") from error
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if content.count(0) > len(content) / 4:
        # UTF-16 without a byte-order mark has a zero byte beside each ASCII character.
        is_big = content[::2].count(0) > content[1::2].count(0)
        return content.decode("utf-16-be" if is_big else "utf-16-le", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeError:
        # Digits are the same in all code pages, so a wrong guess can only make a label unknown.
        return content.decode("cp1252", "replace")


def _cells(lines: list[str], separator: str) -> Iterator[Cell]:
    # A line's end within quotes is a space to `text_of`.
    rows = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    for row, texts in enumerate(rows):
        for column, text in enumerate(texts):
            if text:
                yield row, column, text


def _count_cells(lines: list[str], separator: str) -> int:
    """Return how many cells this separator fills, up to any that is too long to be one."""
    count = 0
    with contextlib.suppress(csv.Error):
        for _ in _cells(lines, separator):
            count += 1
    return count


def grid_of_text(content: bytes | str, encoding: str | None) -> Grid:
    """Cut text into cells, by the separator that gives the most."""
    text = _decoded(content, encoding) if isinstance(content, bytes) else content
    check_cells(max(text.count("\n"), text.count("\r") // 2))
    # A spreadsheet pads each line with separators, out to its farthest cell.
    text = text.replace("\r\r\n", "\n").removeprefix("\ufeff")
    lines = [line.rstrip(_SEPARATORS) for line in re.split("\r\n|\r|\n", text)]
    unpadded = "".join(lines)
    check_cells(max(map(unpadded.count, _SEPARATORS)))
    # Failing all others, the first leaves each line as one cell.
    candidates = [separator for separator in _SEPARATORS if separator in unpadded] or [","]
    separator = max(candidates, key=lambda separator: _count_cells(lines, separator))
    try:
        grid = Grid.of(_cells([*lines, _END], separator))
    except csv.Error as error:
        raise InputError(f"{_NOT_A_TABLE} Its reader says: {error}.") from error
    if grid.cells[-1, 0] != _END:
        raise InputError(_NOT_A_TABLE)
    return grid.only_rows(slice(-1))
