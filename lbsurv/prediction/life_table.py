"""Reading a life table, and finding each row's place in it."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.argument_types import Column, Time
from lbsurv.arguments import read_numbers, read_positive
from lbsurv.design.columns import kind_of
from lbsurv.design.frames import as_frame, column_of
from lbsurv.errors import DataWarning, InputError, listed, warn
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.paths import column_or_values
from lbsurv.row_errors import refuse

_FORM = (
    "life_table must be a Series of hazards by age, or a frame with the columns 'age' and 'hazard' "
    "and any others, such as sex and year, that the rows have too."
)
_CALENDAR = re.compile(r"(?!.*(birth|born|cohort)).*(year|period|date|(?<![a-z])yr)", re.IGNORECASE)
_OF_BIRTH = re.compile("birth|born|cohort|[yd]ob", re.IGNORECASE)
# Ages are in years, months, weeks or days: the first in which nobody is older than this.
_OLDEST = 150
_PER_YEAR = (1.0, 12.0, 365.25 / 7, 365.25)


def _years(column: pd.Series, name: str) -> Array:
    """Read dates or numbers as calendar years. A whole number is the start of that year."""
    if kind_of(column) != "M":
        return read_numbers(name, column)
    return (column.dt.year + (column.dt.dayofyear - 1) / 365.25).to_numpy(float, na_value=np.nan)


def _calendar_column(keys: pd.DataFrame) -> str | None:
    """Return the name of the table's column of calendar time, if it has one."""
    calendars = [name for name in keys if _CALENDAR.match(name)]
    if len(calendars) > 1:
        raise InputError(
            f"The life table has several calendar columns, {listed(calendars)}; keep one."
        )
    for name in keys.columns.difference(calendars):
        is_years = kind_of(keys[name]) in "if" and keys[name].between(1800, 2200).all()
        if is_years and not _OF_BIRTH.search(name):
            warn(
                f"The life table's {name!r} is held fixed as rows age. If it is the calendar year, "
                "call it 'year'; if it is the year of birth, 'cohort'.",
                DataWarning,
            )
    return next(iter(calendars), None)


def _carry_forward(hazards: Array) -> None:
    """Fill gaps in place: a rate holds until the next one, in age and then in calendar time."""
    for along in (hazards.swapaxes(0, 1), hazards.swapaxes(0, 2)):
        for j in range(1, len(along)):
            along[j] = np.where(np.isnan(along[j]), along[j - 1], along[j])


def _age_units_per_year(oldest_age: float) -> float:
    for per_year in _PER_YEAR:
        if oldest_age <= _OLDEST * per_year:
            return per_year
    return _PER_YEAR[-1]


@dataclass(frozen=True)
class LifeTable:
    """The general population's hazards by stratum, age and calendar time.

    `hazards[s, j, y]` holds for stratum s from `ages[j]` and the calendar time `years[y]`, until
    the next of either. All are in the fit's unit of time, in which `unit` is one unit of age.
    """

    ages: Array
    years: Array
    hazards: Array
    strata: pd.DataFrame
    calendar: str | None
    unit: float
    year_length: float

    @classmethod
    def read(cls, given: Any, age_unit: Time) -> Self:
        if isinstance(given, pd.Series):
            given = pd.DataFrame({"age": given.index, "hazard": given.to_numpy()})
        table = as_frame(given, "life_table")
        if not ({"age", "hazard"} <= set(table.columns) and len(table)):
            raise InputError(_FORM)
        age, hazard = (
            read_numbers(f"The life table's {n}", column_of(table, n)) for n in ("age", "hazard")
        )
        keys = table.drop(columns=["age", "hazard"])
        year = np.zeros(len(table))
        if calendar := _calendar_column(keys):
            year = _years(keys.pop(calendar), f"The life table's {calendar}")
        is_valid = (age >= 0) & (hazard >= 0) & np.isfinite(age + hazard + year)
        what = "The life table's age, year or hazard is missing, negative or infinite"
        refuse(
            table.index,
            ~is_valid,
            what,
            "For a probability q of dying in a year, give -log(1 - q).",
        )
        unit = read_positive("age_unit", age_unit, is_time=True)
        ages, band = np.unique(age, return_inverse=True)
        years, period = np.unique(year, return_inverse=True)
        stratum = np.zeros(len(table), int)
        if len(keys.columns):
            groups = keys.groupby(list(keys), sort=False, dropna=False, observed=True)
            stratum = groups.ngroup().to_numpy()
        repeated = pd.MultiIndex.from_arrays([stratum, band, period]).duplicated(keep=False)
        refuse(table.index, repeated, "The life table has one age twice", _FORM)
        hazards = np.full((stratum.max() + 1, len(ages), len(years)), np.nan)
        hazards[stratum, band, period] = hazard / unit
        _carry_forward(hazards)
        year_length = unit * _age_units_per_year(ages[-1])
        strata = keys.iloc[np.unique(stratum, return_index=True)[1]]
        return cls(ages * unit, years * year_length, hazards, strata, calendar, unit, year_length)

    def bands(self, age: Array, birth: Array) -> tuple[Array, Array]:
        """Return the places in `ages` and `years` at an age, for those born at `birth`."""
        return (
            np.searchsorted(self.ages, age, "right") - 1,
            np.searchsorted(self.years, age + birth + 1e-9 * self.year_length, "right") - 1,
        )

    def locate(self, table: pd.DataFrame, age: Column | None) -> Array:
        """Return (rows, 3): each row's stratum, calendar time of birth, and age at time 0.

        A row is NaN if any of them is missing.
        """
        if age is None:
            raise InputError("life_table= needs age=: the column, or the values, of age at time 0.")
        needed = list(self.strata)
        if self.calendar:
            needed.append(self.calendar)
        if isinstance(age, str):
            needed.append(age)
        if absent := [name for name in needed if name not in table]:
            raise InputError(
                f"The life table needs {listed(absent)} among the rows' columns. Pass rows that "
                "have them as newdata. A fit that was saved or pickled keeps only the columns that "
                "it uses."
            )
        given = table[age] if isinstance(age, str) else age
        is_duration = np.asarray(given).dtype.kind == "m" or isinstance(given, pd.Timedelta)
        ages = column_or_values("age", age, table) * (1.0 if is_duration else self.unit)
        birth = np.zeros(len(table))
        stratum = np.zeros(len(table), int)
        if self.calendar:
            birth = _years(column_of(table, self.calendar), self.calendar) * self.year_length - ages
        known = ~np.isnan(ages + birth)
        if len(self.strata.columns):
            keys = table[list(self.strata)]
            known &= keys.notna().all(axis=1).to_numpy()
            stratum = pd.MultiIndex.from_frame(self.strata).get_indexer(
                pd.MultiIndex.from_frame(keys)
            )
            what = f"The life table has no such {listed(self.strata)} as"
            refuse(table.index, known & (stratum < 0), what, "Spell the labels alike in both.")
        band, period = self.bands(ages, birth)
        outside = (band < 0) | (period < 0) | np.isnan(self.hazards[stratum, band, period])
        subject = "The age or year" if self.calendar else "The age"
        what = f"{subject} is outside the life table"
        refuse(table.index, known & (outside | np.isinf(ages)), what, "Extend the table.")
        return np.where(known[:, None], np.column_stack([stratum, birth, ages]), np.nan)
