"""The labels of a warranty table's rows and columns, as steps along one calendar.

A label such as 01/02/25 says little by itself. So every way of reading is tried on all labels at
once, and one counts only if it makes the columns consecutive from the first shipment on.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from lbsurv.errors import InputError, listed
from lbsurv.numerics.autodiff import Array

# In English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters of one will do.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
NUMBER, DAY, WEEK, MONTH, QUARTER, YEAR = "number", "day", "week", "month", "quarter", "year"
_MARKS = {
    **dict.fromkeys(("w", "wk", "ww", "week", "cw", "kw"), WEEK),
    **dict.fromkeys(("m", "mo", "month"), MONTH),
    **dict.fromkeys(("q", "qtr", "quarter"), QUARTER),
}
_ORDERS = ("ymd", "dmy", "mdy")
# Excel takes a typed "Jan-25" for a day of the year in which it was typed.
_DAY_IS_YEAR = "dmy, in Excel"
_EXCEL_EPOCH, _EXCEL_DAYS = datetime.date(1899, 12, 30), range(20_000, 80_000)
# For labels without years: a common year, and the years around a leap day.
_ANY_YEARS = (2021, 2019, 2020)


class _Label(NamedTuple):
    """The fields that the spelling settles, the digits that it leaves open, and its unit."""

    known: dict[str, int]
    digits: list[str]
    unit: str | None


def _month_named(word: str) -> int | None:
    found = [
        i for i, names in enumerate(_MONTHS, 1) if any(n.startswith(word) for n in names.split())
    ]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def _parsed(label: str) -> _Label | None:
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).lower()
    # A time of day, the end of a pandas week, and the zeros of a whole number say nothing.
    text = re.sub(r"[ t]\d\d?:\d\d.*|(?<=\d{4}-\d\d-\d\d)/.*|(?<=\d)\.0$", "", text)
    tokens = re.findall(r"[0-9]+|[a-z]+", text)
    words, digits = [t for t in tokens if t.isalpha()], [t for t in tokens if t.isdigit()]
    months = list(filter(None, map(_month_named, words)))
    if len(months) > 1 or len(digits) > 3 or not (digits or len(months) == len(words) == 1):
        return None
    known = {"m": months[0]} if months else {}
    unit = next((_MARKS[word] for word in words if word in _MARKS), None)
    if len(digits) == 1 and len(packed := digits[0]) in (6, 8):
        digits = [packed[:4], *re.findall("..", packed[4:])]
    if unit and not months and len(digits) < 3:
        mark = next(i for i, token in enumerate(tokens) if token in _MARKS)
        # The number follows its mark, as in Q1, except in "1Q25" and "1st quarter 2025".
        before, after = (
            [t for t in side if t.isdigit()] for side in (tokens[:mark], tokens[mark:])
        )
        is_before = before and (not after or len(after[0]) > (1 if unit == QUARTER else 2))
        if (own := before[-1] if is_before else after[0]) in digits:
            known["m"] = int(own)
            digits.remove(own)
    if len(digits) + len(known) > 1 and (year := next((d for d in digits if len(d) == 4), None)):
        known["y"] = int(year)
        if digits[0] == year and len(digits) == 3:
            known |= {"m": int(digits[1]), "d": int(digits[2])}
        digits = [] if "d" in known else [d for d in digits if d is not year]
    return _Label(known, digits, unit)


def may_be_period(label: str) -> bool:
    return _parsed(label) is not None


def _fields(label: _Label, unit: str, order: str) -> dict[str, int] | None:
    """The year, the month (or week, or quarter) and the day, as far as the label has them."""
    known, numbers = label.known, [int(digits) for digits in label.digits]
    size = len(known) + len(numbers)
    if size == 1 and numbers and unit != NUMBER:
        if numbers[0] in _EXCEL_DAYS:
            date = _EXCEL_EPOCH + datetime.timedelta(numbers[0])
            return {"y": date.year, "m": date.month, "d": date.day}
        if len(label.digits[0]) == 4:
            numbers, size, order = list(divmod(numbers[0], 100)), 2, "ymd"
    is_date = unit == DAY or (unit == WEEK and "y" not in known and not label.unit)
    wanted = {1: "m", 2: "md" if is_date else "ym"}.get(size, "ymd")
    open_fields = [key for key in order[:3] if key in wanted and key not in known]
    fields = known | dict(zip(open_fields, numbers, strict=False))
    if len(fields) != size or "m" not in fields or (unit == NUMBER and size > 1):
        return None
    if order == _DAY_IS_YEAR and size == 3:
        fields = {"y": fields["d"], "m": fields["m"]}
    if fields.get("y", 100) < 100:
        fields["y"] += 2000 if fields["y"] < 70 else 1900
    return fields


def _step(fields: dict[str, int], own_unit: str | None, unit: str, long_years: set[int]) -> int:
    """Raises ValueError if there is no such period."""
    year, number = fields["y"], fields["m"]
    if "d" in fields:
        date = datetime.date(year, number, fields["d"])
        if unit in (DAY, WEEK):
            return date.toordinal() if unit == DAY else (date.toordinal() - 1) // 7
        own_unit = MONTH
    if unit == WEEK and own_unit in (None, WEEK) and 1 <= number <= 53:
        # Calendars disagree on which years have a week 53, so the labels decide.
        first = min(long_years)
        weeks = 52 * (year - first) + sum(first < other < year for other in long_years)
        return (datetime.date(first + 1, 1, 4).toordinal() - 1) // 7 + weeks - 53 + number
    if unit == QUARTER and own_unit in (None, QUARTER) and 1 <= number <= 4:
        return 4 * year + number - 1
    if unit in (MONTH, QUARTER, YEAR) and own_unit in (None, MONTH) and 1 <= number <= 12:
        return (12 * year + number - 1) // {MONTH: 1, QUARTER: 3, YEAR: 12}[unit]
    raise ValueError


def _with_years(fields: list[dict[str, int]], year: int, unit: str) -> list[dict[str, int]]:
    """A label without a year has the one that puts it nearest to the label before it."""
    found: list[dict[str, int]] = []
    for own in fields:
        if found:
            half = 26 if unit == WEEK and "d" not in own else 2 if unit == QUARTER else 6
            change = own["m"] - found[-1]["m"]
            is_last_quarter = unit == QUARTER and change == 3
            year = found[-1]["y"] + (change <= -half) - (change > half or is_last_quarter)
        found.append({"y": year} | own)
    return found


def _readings(labels: list[_Label], unit: str, years: Sequence[int]) -> Iterator[list[dict]]:
    for order in (*_ORDERS, _DAY_IS_YEAR):
        fields = [own for label in labels if (own := _fields(label, unit, order))]
        if len(fields) == len(labels):
            for year in years[:1] if unit == NUMBER or "y" in fields[0] else years:
                yield _with_years(fields, year, unit)


def _steps(labels: list[_Label], n_rows: int, unit: str) -> set[tuple[int, ...]]:
    """The rows' steps followed by the columns', under each way to read them in this unit."""
    sides = labels[:n_rows], labels[n_rows:]
    named = {own["y"] for a in labels for o in _ORDERS if "y" in (own := _fields(a, unit, o) or {})}
    years = sorted({year + change for year in named for change in (-1, 0, 1)}) or _ANY_YEARS
    distinct = ({str(r): r for r in _readings(side, unit, years)}.values() for side in sides)
    units = [a.unit if a.unit or "m" not in a.known or "d" in a.known else MONTH for a in labels]
    found = set()
    for rows, columns in product(*distinct):
        both = rows + columns
        if unit == NUMBER:
            if not any("m" in a.known and not a.unit for a in labels):
                found.add(tuple(own["m"] for own in both))
            continue
        long_years = {min(own["y"] for own in both) - 1, *(f["y"] for f in both if f["m"] == 53)}
        try:
            found.add(tuple(_step(*a, unit, long_years) for a in zip(both, units, strict=True)))
        except (ValueError, OverflowError):
            continue
    return found


def steps_of(shipments: Sequence[str], returns: Sequence[str]) -> tuple[Array, Array]:
    """Each row's and each column's number of periods since the first shipment."""
    labels = [own for text in (*shipments, *returns) if (own := _parsed(text))]
    found: dict[tuple[int, ...], tuple[int, ...]] = {}
    for unit in (NUMBER, MONTH, QUARTER, WEEK, DAY, YEAR):
        for steps in sorted(_steps(labels, len(shipments), unit)):
            sent, back = np.split(np.array(steps) - min(steps[: len(shipments)]), [len(shipments)])
            if set(np.diff(back)) in ({1}, {-1}, set()) and back.min() <= 1 and back.max() >= 0:
                # Of two calendars that fit, the truer one tells more rows apart in fewer steps.
                merit = -len(set(sent)), back.min() < 0, sent.max(), -min(back.min(), 0)
                found.setdefault((*sent, *back), merit)
    if not found:
        raise InputError(
            "The columns of returns must be consecutive months, weeks or quarters of the calendar, "
            "from that of the first shipment or the next, and the rows the periods of shipment. "
            f"Here the rows are {listed(shipments)} and the columns {listed(returns, 60)}. Add "
            "any period that is left out, and spell them alike, as in 2025-03, 2025-W09 or 2025Q1."
        )
    best = np.array([steps for steps, merit in found.items() if merit == min(found.values())])
    if (unclear := np.ptp(best[:, : len(shipments)], 0) > 0).any():
        raise InputError(
            f"The label {shipments[unclear.argmax()]!r} can be read in more than one way. Write "
            "dates with the year first, as in 2025-03-01."
        )
    return best[0, : len(shipments)], best[0, len(shipments) :]
