"""A frame, a CSV file or a workbook as grids of text, and the counts that their cells spell."""

import codecs
import io
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design.frames import as_frame
from lbsurv.errors import InputError, unknown
from lbsurv.numerics.autodiff import Array

# The first bytes of an .xlsx file and of an .xls file.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A whole number whose thousands are set apart, as in 1,200 or the Indian 1,20,000.
_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{2,3}})*{0}\d{{3}}"


def text_of(cell: Any) -> str:
    """Return a cell as text, without invisible characters. An empty cell gives no text."""
    if isinstance(cell, tuple):
        return " ".join(filter(None, map(text_of, cell)))
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating):
        # A label such as 2024.10 has lost its zero, and a count of 1.234 must not pass for 1234.
        if cell % 1 == 0:
            return f"{cell:.0f}"
        return f"{cell:.2f}" if round(cell, 2) == cell else f"{cell:e}"
    text = " ".join(re.sub("[\u200b\ufeff\x1a]", "", str(cell)).split()).lstrip("'")
    return "" if text.startswith("Unnamed: ") else text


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


def _split(text: str) -> pd.DataFrame:
    """Cut text into cells, by the separator that gives the most."""
    text = "\n".join(re.split("\r*\n|\r", text))
    tables = []
    for separator in ",;\t|":
        width = 1 + max(line.count(separator) for line in text.split("\n"))
        options = {"sep": separator, "names": range(2 * width), "skipinitialspace": True}
        try:
            tables.append(pd.read_csv(io.StringIO(text), dtype=str, na_filter=False, **options))
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            continue
    if not tables:
        raise InputError("The file is not a table of text. Check it for a quote that never closes.")
    return max(tables, key=lambda cells: (cells != "").sum().sum())


def _sheets(content: bytes, sheet: str | int | None) -> dict[str, pd.DataFrame]:
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False
        )
    except (ImportError, ValueError, OSError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The workbook cannot be read: {error} Save it as .xlsx or CSV."
        ) from error
    if sheet is None:
        return sheets
    names = {**dict(enumerate(sheets)), **{name: name for name in sheets}}
    if sheet not in names:
        raise unknown("sheet", sheet, sheets)
    return {names[sheet]: sheets[names[sheet]]}


def grids_of(table: Any, sheet: str | int | None, encoding: str | None) -> dict[str, Array]:
    """Return the cells of each sheet. A frame's names and index are its first row and column."""
    if isinstance(table, str | os.PathLike):
        content = Path(table).expanduser().read_bytes()
    elif isinstance(table, io.IOBase):
        content = table.read()
    else:
        frame = table if isinstance(table, pd.DataFrame) else as_frame(table, "table")
        cells = np.empty((len(frame) + 1, frame.shape[1] + 1), object)
        cells[0, 0] = frame.index.name
        cells[0, 1:] = frame.columns.to_numpy(object)
        cells[1:, 0] = frame.index.to_numpy(object)
        cells[1:, 1:] = frame.to_numpy(object)
        return {"": cells}
    if isinstance(content, bytes) and content.startswith(_WORKBOOKS):
        return {name: cells.to_numpy(object) for name, cells in _sheets(content, sheet).items()}
    text = _decoded(content, encoding) if isinstance(content, bytes) else content
    return {"": _split(text).to_numpy(object)}


def numbers_in(texts: Array) -> Array:
    """Return the number in each cell, or NaN if it holds none.

    Counts are whole, so 1.200 and 1,200 are both 1200, unless another cell, such as 0.000, shows
    that the mark is the decimal one.
    """
    shown = "\n".join(texts.ravel())
    decimal = [m for m in ".," if re.search(rf"^(0|\d{{4,}})[{m}]000$", shown, re.MULTILINE)]
    marks = "".join(mark for mark in ",. '\u2019_" if mark not in decimal)
    grouped = re.compile(rf"({_GROUPED.format(f'[{marks}]')})(?:[.,]0+)?")

    def number(text: str) -> float:
        if match := grouped.fullmatch(text):
            return float(re.sub(r"\D", "", match[1]))
        is_number = re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", text)
        return float(text.replace(",", ".")) if is_number else np.nan

    return np.vectorize(number, otypes=[float])(texts)
