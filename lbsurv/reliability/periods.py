"""The labels of a warranty table's rows and columns, as steps along one calendar.

A label such as 01/02/25 says little by itself. So every way of reading is tried on all labels at
once, and one counts only if it makes the columns consecutive from the first shipment on.
"""

import datetime
import re
import unicodedata
from collections.abc import Sequence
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
    """Return the number of the one month whose name begins with this word."""
    months = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(word) >= 3 and len(months) == 1 else None


def _digits_of_mark(tokens: list[str], unit: str) -> str:
    """Return the digits that number a week, a month or a quarter.

    They follow the mark of the unit, as in Q1, except in "1Q25" and "1st quarter 2025".
    """
    mark = next(i for i, token in enumerate(tokens) if token in _MARKS)
    before = [token for token in tokens[:mark] if token.isdigit()]
    after = [token for token in tokens[mark:] if token.isdigit()]
    longest_number = 1 if unit == QUARTER else 2
    if before and (not after or len(after[0]) > longest_number):
        return before[-1]
    return after[0]


def _parsed(label: str) -> _Label | None:
    """Return what a label's spelling says, or None if it cannot be a period."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).lower()
    # A time of day, the end of a pandas week, and the zeros of a whole number say nothing.
    text = re.sub(r"[ t]\d\d?:\d\d.*|(?<=\d{4}-\d\d-\d\d)/.*|(?<=\d)\.0$", "", text)
    tokens = re.findall(r"[0-9]+|[a-z]+", text)
    words = [token for token in tokens if token.isalpha()]
    digits = [token for token in tokens if token.isdigit()]
    months = list(filter(None, map(_month_named, words)))
    if len(months) > 1 or len(digits) > 3 or not (digits or len(months) == len(words) == 1):
        return None
    known = {"m": months[0]} if months else {}
    unit = next((_MARKS[word] for word in words if word in _MARKS), None)
    if len(digits) == 1 and len(digits[0]) in (6, 8):
        # This is a date without separators, such as 202503.
        digits = [digits[0][:4], *re.findall("..", digits[0][4:])]
    if unit and not months and len(digits) < 3:
        number = _digits_of_mark(tokens, unit)
        if number in digits:
            known["m"] = int(number)
            digits.remove(number)
    year = next((group for group in digits if len(group) == 4), None)
    if year and len(digits) + len(known) > 1:
        known["y"] = int(year)
        if digits[0] == year and len(digits) == 3:
            known |= {"m": int(digits[1]), "d": int(digits[2])}
        digits = [] if "d" in known else [group for group in digits if group is not year]
    return _Label(known, digits, unit)


def may_be_period(label: str) -> bool:
    return _parsed(label) is not None


def _fields(label: _Label, unit: str, order: str) -> dict[str, int] | None:
    """Read a label in one unit and one order of fields, or return None if that is impossible.

    The keys are "y" for the year, "m" for the month, week or quarter, and "d" for the day, as far
    as the label has them.
    """
    known = label.known
    numbers = [int(digits) for digits in label.digits]
    size = len(known) + len(numbers)
    if size == 1 and numbers and unit != NUMBER:
        if numbers[0] in _EXCEL_DAYS:
            date = _EXCEL_EPOCH + datetime.timedelta(numbers[0])
            return {"y": date.year, "m": date.month, "d": date.day}
        if len(label.digits[0]) == 4:
            # This is a year and a month without a separator, such as 2503.
            numbers = list(divmod(numbers[0], 100))
            size = 2
            order = "ymd"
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


def _step(fields: dict[str, int], label_unit: str | None, unit: str, long_years: set[int]) -> int:
    """Return a period's place on the calendar, counted in the `unit`.

    `label_unit` is the unit that the label itself names, and `long_years` have 53 weeks. If there
    is no such period, this raises ValueError.
    """
    year, number = fields["y"], fields["m"]
    if "d" in fields:
        date = datetime.date(year, number, fields["d"])
        if unit in (DAY, WEEK):
            return date.toordinal() if unit == DAY else (date.toordinal() - 1) // 7
        label_unit = MONTH
    if unit == WEEK and label_unit in (None, WEEK) and 1 <= number <= 53:
        # Calendars disagree on which years have a week 53, so the labels decide.
        first = min(long_years)
        weeks = 52 * (year - first) + sum(first < other < year for other in long_years)
        return (datetime.date(first + 1, 1, 4).toordinal() - 1) // 7 + weeks - 53 + number
    if unit == QUARTER and label_unit in (None, QUARTER) and 1 <= number <= 4:
        return 4 * year + number - 1
    if unit in (MONTH, QUARTER, YEAR) and label_unit in (None, MONTH) and 1 <= number <= 12:
        return (12 * year + number - 1) // {MONTH: 1, QUARTER: 3, YEAR: 12}[unit]
    raise ValueError


def _with_years(labels: list[dict[str, int]], year: int, unit: str) -> list[dict[str, int]]:
    """Give a label without a year the one that puts it nearest to the label before it."""
    dated: list[dict[str, int]] = []
    for fields in labels:
        if dated:
            half_year = 2 if unit == QUARTER else 6
            if unit == WEEK and "d" not in fields:
                half_year = 26
            year = dated[-1]["y"]
            change = fields["m"] - dated[-1]["m"]
            if change <= -half_year:
                year += 1
            elif change > half_year:
                year -= 1
        dated.append({"y": year} | fields)
    return dated


def _readings(labels: list[_Label], unit: str, years: Sequence[int]) -> list[list[dict[str, int]]]:
    """Return the distinct ways to read all these labels alike. `years` are tried if they lack
    one."""
    readings = {}
    for order in (*_ORDERS, _DAY_IS_YEAR):
        of_labels = [fields for label in labels if (fields := _fields(label, unit, order))]
        if len(of_labels) < len(labels):
            continue
        needs_year = unit != NUMBER and "y" not in of_labels[0]
        for year in years if needs_year else years[:1]:
            reading = _with_years(of_labels, year, unit)
            readings[str(reading)] = reading
    return list(readings.values())


def _years_to_try(labels: list[_Label], unit: str) -> Sequence[int]:
    """Return the years that some label may name, and their neighbours."""
    years = set()
    for label, order in product(labels, _ORDERS):
        fields = _fields(label, unit, order)
        if fields and "y" in fields:
            years |= {fields["y"] - 1, fields["y"], fields["y"] + 1}
    return sorted(years) or _ANY_YEARS


def _unit_named_by(label: _Label) -> str | None:
    names_a_month = not label.unit and "m" in label.known and "d" not in label.known
    return MONTH if names_a_month else label.unit


def _steps(labels: list[_Label], n_rows: int, unit: str) -> set[tuple[int, ...]]:
    """Return the rows' steps followed by the columns', under each way to read them in this unit."""
    years = _years_to_try(labels, unit)
    of_rows = _readings(labels[:n_rows], unit, years)
    of_columns = _readings(labels[n_rows:], unit, years)
    readings = [rows + columns for rows, columns in product(of_rows, of_columns)]
    if unit == NUMBER:
        if any("m" in label.known and not label.unit for label in labels):
            return set()
        return {tuple(fields["m"] for fields in reading) for reading in readings}

    label_units = list(map(_unit_named_by, labels))
    steps = set()
    for reading in readings:
        # The year before the first stands among the long ones, as the origin of the weeks.
        long_years = {min(fields["y"] for fields in reading) - 1}
        long_years |= {fields["y"] for fields in reading if fields["m"] == 53}
        pairs = zip(reading, label_units, strict=True)
        try:
            steps.add(tuple(_step(fields, named, unit, long_years) for fields, named in pairs))
        except (ValueError, OverflowError):
            continue
    return steps


def steps_of(shipments: Sequence[str], returns: Sequence[str]) -> tuple[Array, Array]:
    """Return each row's and each column's number of periods since the first shipment."""
    labels = [label for text in (*shipments, *returns) if (label := _parsed(text))]
    # The calendars that fit, each with its rank. The least rank wins.
    ranks: dict[tuple[int, ...], tuple[int, ...]] = {}
    for unit in (NUMBER, MONTH, QUARTER, WEEK, DAY, YEAR):
        for steps in sorted(_steps(labels, len(shipments), unit)):
            sent, back = np.split(np.array(steps) - min(steps[: len(shipments)]), [len(shipments)])
            are_consecutive = set(np.diff(back)) in ({1}, {-1}, set())
            if are_consecutive and back.min() <= 1 and back.max() >= 0:
                # Of two calendars that fit, the truer one tells more rows apart in fewer steps.
                rank = -len(set(sent)), back.min() < 0, sent.max(), -min(back.min(), 0)
                ranks.setdefault((*sent, *back), rank)
    if not ranks:
        raise InputError(
            "The columns of returns must be consecutive months, weeks or quarters of the calendar, "
            "from that of the first shipment or the next, and the rows the periods of shipment. "
            f"Here the rows are {listed(shipments)} and the columns {listed(returns, 60)}. Add "
            "any period that is left out, and spell them alike, as in 2025-03, 2025-W09 or 2025Q1."
        )
    best = np.array([steps for steps, rank in ranks.items() if rank == min(ranks.values())])
    if (unclear := np.ptp(best[:, : len(shipments)], 0) > 0).any():
        raise InputError(
            f"The label {shipments[unclear.argmax()]!r} can be read in more than one way. Write "
            "dates with the year first, as in 2025-03-01."
        )
    return best[0, : len(shipments)], best[0, len(shipments) :]
