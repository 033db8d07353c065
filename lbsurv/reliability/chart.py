"""Finding the table of shipments and returns among a sheet's titles, totals and remarks."""

import re
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from lbsurv.errors import DataWarning, InputError, listed, unknown, warn
from lbsurv.numerics.autodiff import Array
from lbsurv.reliability.cells import for_each_text, is_unreadable, numbers_in, text_of
from lbsurv.reliability.grid import UNCALCULATED, BeyondCap, Grid
from lbsurv.reliability.periods import may_be_period, steps_of
from lbsurv.reliability.sheets import Sheets

SHIPPED = "shipped"
# The error of a look-up that found nothing.
NOT_AVAILABLE = "#N/A"
_LIKE_SHIPPED = re.compile(
    r"(?!.*(month|week|quarter|period|date)).*(shipped|shipments|sold|sales)"
)
_SOME_TOTAL = re.compile(r"total|\bsum(me|a)?\b|gesamt|\ball\b|ytd|\u03c3|\u2211")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)( return(s|ed))?:?")
_SERIAL = re.compile(r"(s[lr]?\.? ?)?(no|nr|num|number)\.?|#|id|index|item|line|row|(lot|batch).*")
# The cap on the rows of counts, and on the columns, whose labels are tried on every calendar.
_MOST_LINES = 20_000


class _Sheet(NamedTuple):
    """A grid, with each cell's text and number, and a mask of those that have an error instead."""

    grid: Grid
    texts: Array
    numbers: Array
    is_unreadable: Array

    @classmethod
    def of(cls, grid: Grid) -> "_Sheet":
        texts = np.vectorize(text_of, otypes=[object])(grid.cells)
        return cls(grid, texts, numbers_in(texts), for_each_text(is_unreadable, texts, bool))

    def turned(self) -> "_Sheet":
        return _Sheet(self.grid.turned(), self.texts.T, self.numbers.T, self.is_unreadable.T)

    def only_rows(self, which: Array | slice) -> "_Sheet":
        grid = self.grid.only_rows(which)
        return _Sheet(grid, self.texts[which], self.numbers[which], self.is_unreadable[which])

    def refuse_unreadable(self, is_needed: Array) -> None:
        """Raise an error that names the first cell that is needed, and has no value to read."""
        for row, column in np.argwhere(self.is_unreadable & is_needed)[:1]:
            text = self.texts[row, column]
            where = self.grid.address(row, column)
            if text == UNCALCULATED:
                raise InputError(
                    f"There is {text} in {where}. Open the workbook in a spreadsheet, have it "
                    "calculate all formulas, and save it. Or write the values in their place."
                )
            raise InputError(f"There is the error {text} in {where}. Write the value in its place.")


def _is_total(label: str) -> bool:
    return _SOME_TOTAL.search(label.casefold()) is not None


def _is_serial(heading: str) -> bool:
    """Return whether a column with this heading, or with none, may only number the rows."""
    return not heading or _SERIAL.fullmatch(heading.casefold()) is not None


def _is_period(label: str) -> bool:
    return may_be_period(label) and not _is_total(label)


def _is_heading_of_shipped(texts: Array, shipped: str) -> Array:
    """Return a mask of the cells with that heading: as it is, in another case, or in like words."""
    if (texts == shipped).any():
        return texts == shipped
    folded = for_each_text(str.casefold, texts, object)
    is_named = folded == text_of(shipped).casefold()
    if is_named.any() or shipped != SHIPPED:
        return is_named
    return for_each_text(lambda text: bool(_LIKE_SHIPPED.match(text)), folded, bool)


def _last_rows(mask: Array) -> Array:
    """Return the last row that is marked in each column, or -1."""
    return np.where(mask.any(0), len(mask) - 1 - mask[::-1].argmax(0), -1)


def _possible_headers(sheet: _Sheet, is_named: Array) -> Iterator[tuple[int, int]]:
    """Yield the row that labels the returns and the column, for each named cell that heads a table.

    An unreadable cell passes for a count or a period, so that its table is found and it is named.
    """
    texts = sheet.texts
    is_filled = texts != ""
    is_count = np.isfinite(sheet.numbers) | sheet.is_unreadable
    last_filled = _last_rows(is_filled)
    is_title = is_filled.sum(1) == 1
    has_counts_below = np.arange(len(texts))[:, None] <= _last_rows(is_count)

    @cache
    def n_periods(row: int) -> int:
        return int((for_each_text(_is_period, texts[row], bool) | sheet.is_unreadable[row]).sum())

    @cache
    def is_shipment(row: int, top: int) -> bool:
        first_column = (last_filled >= top).argmax()
        return row > top and _is_period(texts[row, first_column])

    candidates = np.argwhere(is_named & has_counts_below & ~is_title[:, None])
    for top, column in candidates.tolist():
        # Under merged cells, the periods are a row or two below the heading.
        has_count = is_count[top : top + 4, column]
        depth = has_count.argmax() if has_count.any() else 1
        rows = [row for row in range(top, top + depth) if not is_shipment(row, top)]
        if any(map(n_periods, rows)):
            yield max(rows, key=n_periods), column


def _header(sheet: _Sheet, shipped: str) -> tuple[int, int] | None:
    """Return the row that labels the returns, and the column of units shipped."""
    is_named = _is_heading_of_shipped(sheet.texts, shipped)
    headers = set()
    for header in _possible_headers(sheet, is_named):
        headers.add(header)
        if len(headers) > 1:
            cells = listed(repr(text) for text in sheet.texts[is_named])
            raise InputError(
                f"More than one heading may be that of the units shipped: {cells}. Keep one table "
                "on the sheet, and name its column with shipped=."
            )
    return headers.pop() if headers else None


def _no_table(shipped: str, headings: list[str], hidden: list[str]) -> InputError:
    if shipped in headings:
        message = (
            "The table needs a row for each shipment, and a column for each period of returns, "
            f"labelled as in 2025-03, 2025-W09 or 2025Q1. Its headings are {listed(headings)}."
        )
    else:
        error = unknown("column", shipped, headings[:_MOST_LINES])
        message = f"{error} Name the column of units shipped with shipped=."
    if hidden:
        message += (
            f" Hidden sheets were not read ({listed(hidden)}). To read one, name it as in "
            f"sheet={hidden[0]!r}."
        )
    return InputError(message)


def _running_sums(parts: Array) -> Array:
    """Return the sums of the first 0, 1, 2 and so on of the parts (parts, cells)."""
    return np.vstack([np.zeros(parts.shape[1]), np.where(np.isfinite(parts), parts, 0).cumsum(0)])


def _adds_up(total: Array, sums: Array, n_before: int) -> bool:
    """Return whether a line is the sum of all the parts, or of the last few that stand before it.

    `sums` are the parts' running sums.
    """
    given = np.isfinite(total)
    if (sums[-1, given] == total[given]).all():
        return True
    at_start = sums[n_before, given] - total[given]
    return bool((sums[:n_before, given] == at_start).all(1).any())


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
    def on_one_of(cls, sheets: Sheets, shipped: str) -> Self:
        """Find the chart on the one sheet that has it."""
        tables = {}
        headings = []
        for name, grid in sheets.grids.items():
            if not grid.cells.size:
                continue
            sheet = _Sheet.of(grid)
            fullest_row = (sheet.texts != "").sum(1).argmax()
            headings += [text for text in sheet.texts[fullest_row] if text]
            if place := _header(sheet, shipped):
                tables[name] = sheet, *place
            # Some tables have a column for each shipment.
            elif place := _header(sheet.turned(), shipped):
                tables[name] = sheet.turned(), *place
        if len(tables) > 1:
            raise InputError(f"The sheets {listed(tables)} each have a table; choose with sheet=.")
        if not tables:
            raise _no_table(shipped, headings, sheets.hidden)
        return cls._at(*tables.popitem()[1])

    @classmethod
    def _at(cls, sheet: _Sheet, header: int, shipped_column: int) -> Self:
        """Read the chart below the row `header`. The column `shipped_column` has the units
        shipped."""
        body = sheet.only_rows(slice(header + 1, None))
        is_used = (body.texts != "").any(0)
        _check_lines(len(is_used), "columns")
        sheet.only_rows(slice(header, header + 1)).refuse_unreadable(is_used)
        headings = _headings(sheet.texts, header, shipped_column)
        others = [i for i in range(len(headings)) if i != shipped_column]
        returns = [i for i in others if _is_period(headings[i])]
        others = sorted(set(others) - set(returns))
        body = _rows_with_counts(body, headings, shipped_column, returns)
        _check_lines(len(body.texts), "rows")
        others = [i for i in others if (body.texts[:, i] != "").any()]
        if not others:
            # If a year stands above the rows' labels, their column passes for the first period.
            others = returns[:1]
            returns = returns[1:]
            body = _rows_with_counts(body, headings, shipped_column, returns)
        texts = body.texts
        numbers = body.numbers
        label_column, rows, (sent, back) = _dated(headings, body, others, returns)
        columns = [shipped_column, *np.array(returns)[np.argsort(back)]]
        _check_values(body, label_column, columns, rows)
        _check_other_rows(body, label_column, columns, rows)
        others = [i for i in others if i != label_column]
        _check_other_columns(headings, body.only_rows(rows), others, returns, shipped_column)
        shipments = [
            text_of(cell) if isinstance(cell, str) else cell
            for cell in body.grid.cells[rows, label_column]
        ]
        table = pd.DataFrame(texts[rows][:, columns], texts[rows, label_column], headings[columns])
        index = pd.Index(shipments, tupleize_cols=False)
        return cls(index, table, numbers[rows][:, columns], sent, np.sort(back))


def _check_lines(count: int, what: str) -> None:
    if count > _MOST_LINES:
        raise BeyondCap(f"it has more than {_MOST_LINES:,} {what}")


def _headings(texts: Array, header: int, shipped_column: int) -> Array:
    headings = texts[header].copy()
    headings[shipped_column] = next(text for text in texts[header::-1, shipped_column] if text)
    earlier = set()
    for i, heading in enumerate(headings):
        # pandas numbers the second of two like headings, as "Jan.1".
        if (twin := re.fullmatch(r"(.+)\.\d", heading)) and twin[1] in earlier:
            headings[i] = twin[1]
        earlier.add(headings[i])
    return headings


def _rows_with_counts(
    body: _Sheet, headings: Array, shipped_column: int, returns: list[int]
) -> _Sheet:
    """Return the rows that have a count, or an error in the place of one."""
    # A long table may repeat its header.
    has_headings = (body.texts[:, returns] == headings[returns]).all(1)
    is_count = np.isfinite(body.numbers) | body.is_unreadable
    is_repeat = has_headings & ~is_count[:, shipped_column]
    return body.only_rows(is_count[:, [shipped_column, *returns]].any(1) & ~is_repeat)


def _is_numbering(column: Array) -> bool:
    return bool(np.isfinite(column).all() and (np.diff(column) > 0).all())


def _dated(
    headings: Array, body: _Sheet, others: list[int], returns: list[int]
) -> tuple[int, Array, tuple[Array, Array]]:
    """Return the column that dates the shipments, the rows that it dates, and all the periods."""
    texts = body.texts
    numbers = body.numbers
    errors = []
    is_period = {i: for_each_text(_is_period, texts[:, i], bool) for i in others}
    candidates = [i for i in others if is_period[i].any() and not _is_total(headings[i])]
    is_numeric: Array = np.asarray(np.isfinite(numbers).all(0))
    # Serial numbers, or a frame's plain index, are the last resort, and none beside dates as text.
    serials = [i for i in candidates if is_numeric[i] and _is_serial(headings[i])]
    candidates = [i for i in candidates if i not in serials]
    if is_numeric[candidates].all():
        candidates += serials
    for i in sorted(candidates, key=lambda i: is_numeric[i]):
        rows = is_period[i]
        try:
            return i, rows, steps_of(list(texts[rows, i]), list(headings[returns]))
        except InputError as error:
            errors.append(error)
    # The labels stand before the counts, and an unreadable one may be why no calendar fits.
    body.refuse_unreadable(np.arange(len(headings)) < min(returns, default=0))
    if errors:
        raise errors[0]
    raise InputError(
        "No column has the periods of shipment. Label each row as in 2025-03, 2025-W09 or 2025Q1."
    )


def _check_values(body: _Sheet, label_column: int, columns: list[int], is_shipment: Array) -> None:
    """Refuse a label or a count that cannot be read. A row of totals, being a check, is spared.

    Some sheets mark the cells that can have no returns with #N/A, so `read_warranty` judges those.
    """
    labels = body.texts[:, label_column]
    places = np.arange(body.texts.shape[1])
    is_total = for_each_text(_is_total, labels, bool)
    is_needed = ~is_total[:, None] & np.isin(places, [label_column, *columns])
    is_of_returns = is_shipment[:, None] & np.isin(places, columns[1:])
    body.refuse_unreadable(is_needed & ~(is_of_returns & (body.texts == NOT_AVAILABLE)))
    is_merged = body.grid.is_merged & is_shipment[:, None] & np.isin(places, columns)
    for row, column in np.argwhere(is_merged)[:1]:
        raise InputError(
            f"The counts have a merged cell, which covers {body.grid.address(row, column)}. Split "
            "it, and give each shipment and period its own count."
        )


def _check_other_rows(
    body: _Sheet, label_column: int, columns: list[int], is_shipment: Array
) -> None:
    """Refuse a row with counts and no period, unless it is a total: it may be a shipment."""
    places = np.flatnonzero(is_shipment).tolist()
    numbers = body.numbers[:, columns]
    sums = _running_sums(numbers[places])
    for row in np.flatnonzero(~is_shipment).tolist():
        if not _adds_up(numbers[row], sums, bisect(places, row)):
            label = body.texts[row, label_column]
            where = body.grid.address(row, columns[np.isfinite(numbers[row]).argmax()])
            name = f"The row {label!r}" if label else f"The row with a count in {where}"
            raise InputError(
                f"{name} is not labelled with a period, and is not the total of the other rows. "
                "Correct its label or the counts, or remove it."
            )


def _check_other_columns(
    headings: Array, body: _Sheet, others: list[int], returns: list[int], shipped_column: int
) -> None:
    """Check the columns of totals, and warn of any other numbers that are left out."""
    left_out = []
    numbers = body.numbers
    returned = numbers[:, returns].T
    sums = _running_sums(returned)
    for i in others:
        column = numbers[:, i]
        n_before = bisect(returns, i)
        counts_returns = _adds_up(column, sums, n_before)
        counts_survivors = _adds_up(numbers[:, shipped_column] - column, sums, n_before)
        is_total = counts_returns or counts_survivors
        if not is_total and _TOTAL.fullmatch(headings[i].casefold()):
            row = np.argmax(np.abs(column - np.nansum(returned, 0)) > 0)
            raise InputError(
                f"The column {headings[i]!r} has {column[row]:g} in row {row + 1} of the counts, "
                f"but that row's returns add up to {np.nansum(returned[:, row]):g}. Correct the "
                "counts, or remove the column."
            )
        # A column of formulas with no values adds up to anything.
        is_unknown = body.is_unreadable[:, i].all() and not _is_total(headings[i])
        is_serial = _is_serial(headings[i]) and _is_numbering(column)
        if is_unknown or not (is_total or is_serial):
            where = body.grid.address(int(np.isfinite(column).argmax()), i)
            left_out.append(repr(headings[i]) if headings[i] else f"with {where}")
    if left_out:
        warn(
            f"Left out the column {listed(left_out)}, which has numbers but is neither a period "
            "nor a total. If it holds returns, correct its heading.",
            DataWarning,
        )
