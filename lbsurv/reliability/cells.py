"""A spreadsheet's cells as text, and the counts that they spell."""

import decimal
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.errors import shortened
from lbsurv.numerics.autodiff import Array
from lbsurv.reliability.grid import UNCALCULATED

# Marks that may set thousands apart.
_MARKS = ",. '\u2019_"
# A whole number whose thousands are set apart, as in 1,200 or the Indian 1,20,000.
_GROUPED = re.compile(rf"([1-9]\d{{0,2}}([{_MARKS}])(?:\d{{2,3}}\2)*\d{{3}})(?:(?!\2)[.,]0+)?")
_PLAIN = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
# The last mark in each of 0.000, 1200.000 and 1,200.000 can only be the decimal one.
_THREE_DECIMALS = re.compile(rf"(?:0|\d{{4,}}|[\d{_MARKS}]+([{_MARKS}])\d{{3}})(?!\1)([.,])000")
# Errors as Excel and LibreOffice show them in any language, and a column too narrow for its number.
_ERROR = re.compile(r"#[^\W\d_][\w/.]*[!?]|#[\u00a1\u00bf]\S+|#N/[AD]|#NV|#{3,}|Err:\d+")


def _text_of_number(number: float) -> str:
    """A label such as 2024.10 has lost its zero, and a count of 1.234 must not pass for 1234."""
    if number.is_integer():
        return f"{number:.0f}"
    # Twelve decimals hide the rounding error of a formula, and no true fraction of a count.
    return f"{number:.2f}" if round(number, 2) == number else f"{number:.12e}"


def text_of(cell: Any) -> str:
    """Return a cell as text, without invisible characters. An empty cell gives no text."""
    if cell is None:
        return ""
    if isinstance(cell, tuple):
        return " ".join(filter(None, map(text_of, cell)))
    if isinstance(cell, decimal.Decimal):
        return "" if cell.is_nan() else _text_of_number(float(cell))
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating):
        return _text_of_number(float(cell))
    text = " ".join(re.sub("[\u200b\ufeff\x1a\ud800-\udfff]", "", str(cell)).split()).lstrip("'")
    # No count, period or heading is long, and one long text may stand in any number of cells.
    return "" if text.startswith("Unnamed: ") else shortened(text)


def for_each_text(function: Callable[[str], Any], texts: Array, dtype: type) -> Array:
    """Return the function's value in each cell, with one call for each distinct text."""
    values = {text: function(text) for text in set(texts.flat)}
    return np.fromiter(map(values.get, texts.flat), dtype, texts.size).reshape(texts.shape)


def is_unreadable(text: str) -> bool:
    """Return whether a cell should have a value, but has an error or was never calculated."""
    return text == UNCALCULATED or _ERROR.fullmatch(text) is not None


def numbers_in(texts: Array) -> Array:
    """Return the number in each cell, or NaN if it holds none.

    Counts are whole, so 1.200 and 1,200 are both 1200, unless another cell, such as 0.000, shows
    that the mark is the decimal one.
    """
    matches = map(_THREE_DECIMALS.fullmatch, set(texts.flat))
    decimal_marks = {match[2] for match in matches if match}

    def number(text: str) -> float:
        match = _GROUPED.fullmatch(text)
        if match and match[2] not in decimal_marks:
            return float(re.sub(r"\D", "", match[1]))
        return float(text.replace(",", ".")) if _PLAIN.fullmatch(text) else np.nan

    return for_each_text(number, texts, float)
