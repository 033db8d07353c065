"""Finding the table of shipments and returns among a sheet's titles, totals and remarks."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from lbsurv.errors import DataWarning, InputError, listed, unknown, warn
from lbsurv.numerics.autodiff import Array
from lbsurv.reliability.periods import may_be_period, steps_of
from lbsurv.reliability.sheets import numbers_in, text_of

SHIPPED = "shipped"
_LIKE_SHIPPED = re.compile(
    r"(?!.*(month|week|quarter|period|date)).*(shipped|shipments|sold|sales)"
)
_SOME_TOTAL = re.compile(r"total|\bsum(me|a)?\b|gesamt|\ball\b|ytd|\u03c3|\u2211")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)( return(s|ed))?:?")


def _is_period(label: str) -> bool:
    return may_be_period(label) and not _SOME_TOTAL.search(label.casefold())


def _is_heading_of_shipped(texts: Array, shipped: str) -> Array:
    """Return a mask of the cells with that heading: as it is, in another case, or in like words."""
    if (texts == shipped).any():
        return texts == shipped
    folded = np.vectorize(str.casefold, otypes=[object])(texts)
    is_named = folded == text_of(shipped).casefold()
    if is_named.any() or shipped != SHIPPED:
        return is_named
    return np.vectorize(lambda text: bool(_LIKE_SHIPPED.match(text)))(folded)


def _row_of_periods(texts: Array, numbers: Array, top: int, column: int) -> int | None:
    """Return the row that labels the returns, if the cell at `top` and `column` heads a table."""
    is_title = (texts[top] != "").sum() == 1
    if is_title or not np.isfinite(numbers[top:, column]).any():
        return None
    # Under merged cells, the periods are a row or two below the heading.
    has_number = np.isfinite(numbers[top : top + 4, column])
    depth = has_number.argmax() if has_number.any() else 1
    first_column = (texts[top:] != "").any(0).argmax()
    best, most_periods = None, 0
    for row in range(top, top + depth):
        is_shipment = row > top and _is_period(texts[row, first_column])
        n_periods = sum(map(_is_period, texts[row]))
        if not is_shipment and n_periods > most_periods:
            best, most_periods = row, n_periods
    return best


def _header(texts: Array, numbers: Array, shipped: str) -> tuple[int, int] | None:
    """Return the row that labels the returns, and the column of units shipped."""
    is_named = _is_heading_of_shipped(texts, shipped)
    headers = set()
    for top, column in np.argwhere(is_named):
        row = _row_of_periods(texts, numbers, top, column)
        if row is not None:
            headers.add((row, int(column)))
    if len(headers) > 1:
        cells = listed(repr(text) for text in texts[is_named])
        raise InputError(
            f"More than one heading may be that of the units shipped: {cells}. Keep one table on "
            "the sheet, and name its column with shipped=."
        )
    return headers.pop() if headers else None


def _adds_up(total: Array, parts: Array, is_before: Array) -> bool:
    """Return whether a line is the sum of all the parts (parts, cells), or of the last few."""
    parts = np.nan_to_num(parts)
    given = np.isfinite(total)
    sums = np.vstack([parts.sum(0), parts[is_before][::-1].cumsum(0)])
    return bool((sums[:, given] == total[given]).all(1).any())


@dataclass(frozen=True)
class Chart:
    """A Nevada chart: the units shipped, and then each period's returns in order of time.

    Attributes
    ----------
    shipments
        The rows' labels.
    texts, numbers
        The cells as they are written, and their numbers or NaN.
    sent, back
        The period of each row and of each column of returns, counted from the first shipment.
    """

    shipments: pd.Index
    texts: pd.DataFrame
    numbers: Array
    sent: Array
    back: Array

    def refuse(self, wrong: Array, what: str, remedy: str) -> None:
        """Raise an error that names the first wrong cell. The mask may omit the first columns."""
        if wrong.any():
            row, column = np.argwhere(wrong)[0] + (0, self.texts.shape[1] - wrong.shape[1])
            raise InputError(
                f"{what} in row {self.texts.index[row]}, column {self.texts.columns[column]} "
                f"({self.texts.iat[row, column] or 'blank'}). {remedy}"
            )

    @classmethod
    def on_one_of(cls, grids: dict[str, Array], shipped: str) -> Self:
        """Find the chart on the one sheet that has it."""
        tables = {}
        headings = []
        for name, cells in grids.items():
            if not cells.size:
                continue
            texts = np.vectorize(text_of, otypes=[object])(cells)
            numbers = numbers_in(texts)
            headings += [text for text in texts[(texts != "").sum(1).argmax()] if text]
            if place := _header(texts, numbers, shipped):
                tables[name] = cells, texts, numbers, *place
            # Some tables have a column for each shipment.
            elif place := _header(texts.T, numbers.T, shipped):
                tables[name] = cells.T, texts.T, numbers.T, *place
        if len(tables) > 1:
            raise InputError(f"The sheets {listed(tables)} each have a table; choose with sheet=.")
        if not tables and shipped in headings:
            raise InputError(
                "The table needs a row for each shipment, and a column for each period of returns, "
                f"labelled as in 2025-03, 2025-W09 or 2025Q1. Its headings are {listed(headings)}."
            )
        if not tables:
            remedy = "Name the column of units shipped with shipped=."
            raise InputError(f"{unknown('column', shipped, headings)} {remedy}")
        return cls._at(*tables.popitem()[1])

    @classmethod
    def _at(
        cls, cells: Array, texts: Array, numbers: Array, header: int, shipped_column: int
    ) -> Self:
        """Read the chart below the row `header`. The column `shipped_column` has the units
        shipped."""
        headings = texts[header].copy()
        headings[shipped_column] = next(text for text in texts[header::-1, shipped_column] if text)
        for i, heading in enumerate(headings):
            # pandas numbers the second of two like headings, as "Jan.1".
            if (twin := re.fullmatch(r"(.+)\.\d", heading)) and twin[1] in headings[:i]:
                headings[i] = twin[1]
        below = slice(header + 1, None)
        cells, texts, numbers = cells[below], texts[below], numbers[below]
        others = [i for i in range(len(headings)) if i != shipped_column]
        # If a year stands above the rows' labels, their column passes for the first period.
        returns = [i for i in others if _is_period(headings[i])]
        if all(i in returns or (texts[:, i] == "").all() for i in others):
            returns = returns[1:]
        others = [i for i in others if i not in returns and (texts[:, i] != "").any()]
        # A long table may repeat its header.
        is_repeat = (texts[:, returns] == headings[returns]).all(1) & np.isnan(
            numbers[:, shipped_column]
        )
        has_counts = np.isfinite(numbers[:, [shipped_column, *returns]]).any(1) & ~is_repeat
        cells, texts, numbers = cells[has_counts], texts[has_counts], numbers[has_counts]
        label_column, rows, (sent, back) = _dated(headings, texts, numbers, others, returns)
        columns = [shipped_column, *np.array(returns)[np.argsort(back)]]
        _check_other_rows(texts[:, label_column], numbers[:, columns], rows)
        others = [i for i in others if i != label_column]
        _check_other_columns(headings, numbers[rows], others, returns, shipped_column)
        shipments = [
            text_of(cell) if isinstance(cell, str) else cell for cell in cells[rows, label_column]
        ]
        table = pd.DataFrame(texts[rows][:, columns], texts[rows, label_column], headings[columns])
        index = pd.Index(shipments, tupleize_cols=False)
        return cls(index, table, numbers[rows][:, columns], sent, np.sort(back))


def _is_numbering(column: Array) -> bool:
    return bool(np.isfinite(column).all() and (np.diff(column) > 0).all())


def _dated(
    headings: Array, texts: Array, numbers: Array, others: list[int], returns: list[int]
) -> tuple[int, Array, tuple[Array, Array]]:
    """Return the column that dates the shipments, the rows that it dates, and all the periods."""
    errors = []
    # A frame's plain index is the last resort, and a column of totals is none.
    for i in sorted(others, key=lambda i: not headings[i] and np.isfinite(numbers[:, i]).all()):
        rows = np.array([_is_period(label) for label in texts[:, i]])
        if rows.any() and not _SOME_TOTAL.search(headings[i].casefold()):
            try:
                return i, rows, steps_of(list(texts[rows, i]), list(headings[returns]))
            except InputError as error:
                errors.append(error)
    if errors:
        raise errors[0]
    raise InputError(
        "No column has the periods of shipment. Label each row as in 2025-03, 2025-W09 or 2025Q1."
    )


def _check_other_rows(labels: Array, numbers: Array, is_shipment: Array) -> None:
    """Refuse a row with counts and no period, unless it is a total: it may be a shipment."""
    places = np.flatnonzero(is_shipment)
    for row in np.flatnonzero(~is_shipment):
        if not _adds_up(numbers[row], numbers[places], places < row):
            name = f"The row {labels[row]!r}" if labels[row] else f"Row {row + 1} of the counts"
            raise InputError(
                f"{name} is not labelled with a period, and is not the total of the other rows. "
                "Correct its label or the counts, or remove it."
            )


def _check_other_columns(
    headings: Array, numbers: Array, others: list[int], returns: list[int], shipped_column: int
) -> None:
    """Check the columns of totals, and warn of any other numbers that are left out."""
    left_out = []
    returned = numbers[:, returns].T
    for i in others:
        column = numbers[:, i]
        is_before = np.array(returns) < i
        counts_returns = _adds_up(column, returned, is_before)
        counts_survivors = _adds_up(numbers[:, shipped_column] - column, returned, is_before)
        is_total = counts_returns or counts_survivors
        if not is_total and _TOTAL.fullmatch(headings[i].casefold()):
            row = np.argmax(np.abs(column - np.nansum(returned, 0)) > 0)
            raise InputError(
                f"The column {headings[i]!r} has {column[row]:g} in row {row + 1} of the counts, "
                f"but that row's returns add up to {np.nansum(returned[:, row]):g}. Correct the "
                "counts, or remove the column."
            )
        if not is_total and (headings[i] or not _is_numbering(column)):
            left_out.append(repr(headings[i]) if headings[i] else f"number {i + 1}")
    if left_out:
        warn(
            f"Left out the column {listed(left_out)}, which has numbers but is neither a period "
            "nor a total. If it holds returns, correct its heading.",
            DataWarning,
        )
