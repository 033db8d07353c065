"""Reading a life table, and finding each row's place in it."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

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
_PER_YEAR, _OLDEST = (1.0, 12.0, 365.25 / 7, 365.25), 150


def _years(column: pd.Series, name: str) -> Array:
    """A whole number is the start of that year."""
    if kind_of(column) != "M":
        return read_numbers(name, column)
    return (column.dt.year + (column.dt.dayofyear - 1) / 365.25).to_numpy(float, na_value=np.nan)


def _calendar_column(keys: pd.DataFrame) -> str | None:
    found = [name for name in keys if _CALENDAR.match(name)]
    if len(found) > 1:
        raise InputError(f"The life table has several calendar columns, {listed(found)}; keep one.")
    for name in keys.columns.difference(found):
        is_years = kind_of(keys[name]) in "if" and keys[name].between(1800, 2200).all()
        if is_years and not _OF_BIRTH.search(name):
            warn(
                f"The life table's {name!r} is held fixed as rows age. If it is the calendar year, "
                "call it 'year'; if it is the year of birth, 'cohort'.",
                DataWarning,
            )
    return next(iter(found), None)


@dataclass(frozen=True)
class LifeTable:
    """`hazards[s, j, y]` holds for stratum s from `ages[j]` and the calendar time `years[y]`, until
    the next of either. All are in the fit's unit of time, in which `unit` is one unit of age."""

    ages: Array
    years: Array
    hazards: Array
    strata: pd.DataFrame
    calendar: str | None
    unit: float
    year_length: float

    @classmethod
    def read(cls, given: Any, age_unit: Any) -> Self:
        if isinstance(given, pd.Series):
            given = pd.DataFrame({"age": given.index, "hazard": given.to_numpy()})
        table = as_frame(given, "life_table")
        if not ({"age", "hazard"} <= set(table.columns) and len(table)):
            raise InputError(_FORM)
        age, hazard = (
            read_numbers(f"The life table's {n}", column_of(table, n)) for n in ("age", "hazard")
        )
        keys, year = table.drop(columns=["age", "hazard"]), np.zeros(len(table))
        if calendar := _calendar_column(keys):
            year = _years(keys.pop(calendar), f"The life table's {calendar}")
        sound = (age >= 0) & (hazard >= 0) & np.isfinite(age + hazard + year)
        what = "The life table's age, year or hazard is missing, negative or infinite"
        refuse(
            table.index, ~sound, what, "For a probability q of dying in a year, give -log(1 - q)."
        )
        unit = read_positive("age_unit", age_unit, is_time=True)
        (ages, band), (years, period) = (np.unique(v, return_inverse=True) for v in (age, year))
        stratum = np.zeros(len(table), int)
        if len(keys.columns):
            groups = keys.groupby(list(keys), sort=False, dropna=False, observed=True)
            stratum = groups.ngroup().to_numpy()
        repeated = pd.MultiIndex.from_arrays([stratum, band, period]).duplicated(keep=False)
        refuse(table.index, repeated, "The life table has one age twice", _FORM)
        hazards = np.full((stratum.max() + 1, len(ages), len(years)), np.nan)
        hazards[stratum, band, period] = hazard / unit
        # A rate holds until the next that is given: in age, and then in calendar time.
        for along in (hazards.swapaxes(0, 1), hazards.swapaxes(0, 2)):
            for j in range(1, len(along)):
                along[j] = np.where(np.isnan(along[j]), along[j - 1], along[j])
        length = unit * next((n for n in _PER_YEAR if ages[-1] <= _OLDEST * n), _PER_YEAR[-1])
        strata = keys.iloc[np.unique(stratum, return_index=True)[1]]
        return cls(ages * unit, years * length, hazards, strata, calendar, unit, length)

    def bands(self, age: Array, birth: Array) -> tuple[Array, Array]:
        """The places in `ages` and `years` at an age, for those born at this calendar time."""
        return (
            np.searchsorted(self.ages, age, "right") - 1,
            np.searchsorted(self.years, age + birth + 1e-9 * self.year_length, "right") - 1,
        )

    def locate(self, table: pd.DataFrame, age: Any) -> Array:
        """(rows, 3): each row's stratum, its birth in calendar time, and its age at time 0. NaN
        where any is missing."""
        if age is None:
            raise InputError("life_table= needs age=: the column, or the values, of age at time 0.")
        needed = [*self.strata, *filter(None, [self.calendar]), *[age] * isinstance(age, str)]
        if absent := [name for name in needed if name not in table]:
            raise InputError(f"The life table needs {listed(absent)} among the rows' columns.")
        given = table[age] if isinstance(age, str) else age
        is_duration = np.asarray(given).dtype.kind == "m" or isinstance(given, pd.Timedelta)
        ages = column_or_values("age", age, table) * (1.0 if is_duration else self.unit)
        birth, stratum = np.zeros(len(table)), np.zeros(len(table), int)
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
        what = "The age" + " or year" * bool(self.calendar) + " is outside the life table"
        refuse(table.index, known & (outside | np.isinf(ages)), what, "Extend the table.")
        return np.where(known[:, None], np.column_stack([stratum, birth, ages]), np.nan)
