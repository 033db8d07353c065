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


def _header(texts: Array, numbers: Array, shipped: str) -> tuple[int, int] | None:
    """The row that labels the returns, and the column of units shipped."""
    folded = np.vectorize(str.casefold, otypes=[object])(texts)
    named = texts == shipped if (texts == shipped).any() else folded == text_of(shipped).casefold()
    if not named.any() and shipped == SHIPPED:
        named = np.vectorize(lambda text: bool(_LIKE_SHIPPED.match(text)))(folded)
    found = set()
    for top, column in np.argwhere(named):
        # Under merged cells, the periods are a row or two below the name.
        below = np.isfinite(numbers[top : top + 4, column])
        rows = range(top, top + (below.argmax() if below.any() else 1))
        first = (texts[top:] != "").any(0).argmax()
        periods = [
            sum(map(_is_period, texts[row])) * (row == top or not _is_period(texts[row, first]))
            for row in rows
        ]
        is_title = (texts[top] != "").sum() == 1
        if any(periods) and np.isfinite(numbers[top:, column]).any() and not is_title:
            found.add((rows[np.argmax(periods)], int(column)))
    if len(found) > 1:
        cells = listed(repr(text) for text in texts[named])
        raise InputError(
            f"More than one heading may be that of the units shipped: {cells}. Keep one table on "
            "the sheet, and name its column with shipped=."
        )
    return found.pop() if found else None


def _adds_up(total: Array, parts: Array, is_before: Array) -> bool:
    """Whether its numbers are the sums of the parts (parts, cells), or the last few before it."""
    parts, given = np.nan_to_num(parts), np.isfinite(total)
    sums = np.vstack([parts.sum(0), parts[is_before][::-1].cumsum(0)])
    return bool((sums[:, given] == total[given]).all(1).any())


@dataclass(frozen=True)
class Chart:
    """The cells of the units shipped and then of each period's returns, in order of time. `sent`
    and `back` count periods from the first shipment."""

    shipments: pd.Index
    texts: pd.DataFrame
    numbers: Array
    sent: Array
    back: Array

    def refuse(self, wrong: Array, what: str, remedy: str) -> None:
        """`wrong` marks the last columns of the cells."""
        if wrong.any():
            row, column = np.argwhere(wrong)[0] + (0, self.texts.shape[1] - wrong.shape[1])
            raise InputError(
                f"{what} in row {self.texts.index[row]}, column {self.texts.columns[column]} "
                f"({self.texts.iat[row, column] or 'blank'}). {remedy}"
            )

    @classmethod
    def on_one_of(cls, grids: dict[str, Array], shipped: str) -> Self:
        found, headings = {}, []
        for name, cells in grids.items():
            if not cells.size:
                continue
            texts = np.vectorize(text_of, otypes=[object])(cells)
            numbers = numbers_in(texts)
            headings += [text for text in texts[(texts != "").sum(1).argmax()] if text]
            if place := _header(texts, numbers, shipped):
                found[name] = cells, texts, numbers, *place
            # Some tables have a column for each shipment.
            elif place := _header(texts.T, numbers.T, shipped):
                found[name] = cells.T, texts.T, numbers.T, *place
        if len(found) > 1:
            raise InputError(f"The sheets {listed(found)} each have a table; choose with sheet=.")
        if not found and shipped in headings:
            raise InputError(
                "The table needs a row for each shipment, and a column for each period of returns, "
                f"labelled as in 2025-03, 2025-W09 or 2025Q1. Its headings are {listed(headings)}."
            )
        if not found:
            remedy = "Name the column of units shipped with shipped=."
            raise InputError(f"{unknown('column', shipped, headings)} {remedy}")
        return cls._at(*found.popitem()[1])

    @classmethod
    def _at(cls, cells: Array, texts: Array, numbers: Array, header: int, made: int) -> Self:
        headings = texts[header].copy()
        headings[made] = next(text for text in texts[header::-1, made] if text)
        for i, heading in enumerate(headings):
            # pandas numbers the second of two like headings, as "Jan.1".
            if (twin := re.fullmatch(r"(.+)\.\d", heading)) and twin[1] in headings[:i]:
                headings[i] = twin[1]
        cells, texts, numbers = (side[header + 1 :] for side in (cells, texts, numbers))
        others = [i for i in range(len(headings)) if i != made]
        # If a year stands above the rows' labels, their column passes for the first period.
        returns = [i for i in others if _is_period(headings[i])]
        if all(i in returns or (texts[:, i] == "").all() for i in others):
            returns = returns[1:]
        others = [i for i in others if i not in returns and (texts[:, i] != "").any()]
        is_repeat = (texts[:, returns] == headings[returns]).all(1) & np.isnan(numbers[:, made])
        has_counts = np.isfinite(numbers[:, [made, *returns]]).any(1) & ~is_repeat
        cells, texts, numbers = (side[has_counts] for side in (cells, texts, numbers))
        labels, rows, (sent, back) = _dated(headings, texts, numbers, others, returns)
        columns = [made, *np.array(returns)[np.argsort(back)]]
        _check_other_rows(texts[:, labels], numbers[:, columns], rows)
        others = [i for i in others if i != labels]
        _check_other_columns(headings, numbers[rows], others, returns, made)
        shipments = [text_of(c) if isinstance(c, str) else c for c in cells[rows, labels]]
        table = pd.DataFrame(texts[rows][:, columns], texts[rows, labels], headings[columns])
        index = pd.Index(shipments, tupleize_cols=False)
        return cls(index, table, numbers[rows][:, columns], sent, np.sort(back))


def _is_numbering(column: Array) -> bool:
    return bool(np.isfinite(column).all() and (np.diff(column) > 0).all())


def _dated(
    headings: Array, texts: Array, numbers: Array, others: list[int], returns: list[int]
) -> tuple[int, Array, tuple[Array, Array]]:
    """The column that dates the shipments, the rows that it dates, and the steps of both sides."""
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
    """A row with counts and no period must be a total: to skip it might lose a shipment."""
    places = np.flatnonzero(is_shipment)
    for row in np.flatnonzero(~is_shipment):
        if not _adds_up(numbers[row], numbers[places], places < row):
            name = f"The row {labels[row]!r}" if labels[row] else f"Row {row + 1} of the counts"
            raise InputError(
                f"{name} is not labelled with a period, and is not the total of the other rows. "
                "Correct its label or the counts, or remove it."
            )


def _check_other_columns(
    headings: Array, numbers: Array, others: list[int], returns: list[int], made: int
) -> None:
    left_out, returned = [], numbers[:, returns].T
    for i in others:
        column, is_before = numbers[:, i], np.array(returns) < i
        is_total = any(
            _adds_up(c, returned, is_before) for c in (column, numbers[:, made] - column)
        )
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
