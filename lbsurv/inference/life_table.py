"""Adding the general population's mortality to a fitted excess hazard."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.arguments import read_numbers, read_positive
from lbsurv.design.columns import refuse
from lbsurv.design.frames import as_frame, column_of
from lbsurv.errors import InputError, listed
from lbsurv.families.compose import competing
from lbsurv.families.law import Law
from lbsurv.inference.paths import column_or_values
from lbsurv.inference.row_laws import RowLaws
from lbsurv.numerics.autodiff import Array, Value, chain, value_of

_FORM = (
    "life_table must be a Series of hazards by age, or a frame with the columns 'age' and 'hazard' "
    "and any others, such as sex, that the rows have too."
)
# Follow-up longer than this many times the table's oldest age means that the units differ.
_LONGEST_FOLLOW_UP = 1.5


@dataclass(frozen=True)
class LifeTable:
    """`hazards[s, j]` holds for stratum s from `ages[j]` to the next age, in the fit's unit."""

    ages: Array
    hazards: Array
    strata: pd.DataFrame
    unit: float

    @classmethod
    def read(cls, given: Any, age_unit: Any, follow_up: float) -> Self:
        if isinstance(given, pd.Series):
            given = pd.DataFrame({"age": given.index, "hazard": given.to_numpy()})
        table = as_frame(given, "life_table")
        if not ({"age", "hazard"} <= set(table.columns) and len(table)):
            raise InputError(_FORM)
        age, hazard = (
            read_numbers(f"The life table's {n}", column_of(table, n)) for n in ("age", "hazard")
        )
        sound = (age >= 0) & (hazard >= 0) & np.isfinite(age + hazard)
        what = "The life table's age or hazard is missing, negative or infinite"
        refuse(
            table.index, ~sound, what, "For a probability q of dying in a year, give -log(1 - q)."
        )
        unit = read_positive("age_unit", age_unit, is_time=True)
        ages, place = np.unique(age, return_inverse=True)
        if len(ages) > 1 and follow_up > _LONGEST_FOLLOW_UP * ages[-1] * unit:
            raise InputError(
                f"Follow-up runs to {follow_up:g}, but the life table's ages end at {ages[-1]:g}. "
                "If times are in days and ages in years, pass age_unit=365.25."
            )
        keys = table.drop(columns=["age", "hazard"])
        stratum = np.zeros(len(table), int)
        if len(keys.columns):
            stratum = (
                keys.groupby(list(keys), sort=False, dropna=False, observed=True)
                .ngroup()
                .to_numpy()
            )
        repeated = pd.MultiIndex.from_arrays([stratum, place]).duplicated(keep=False)
        refuse(table.index, repeated, "The life table has one age twice", _FORM)
        hazards = np.full((stratum.max() + 1, len(ages)), np.nan)
        hazards[stratum, place] = hazard / unit
        filled = pd.DataFrame(hazards).ffill(axis=1).to_numpy()
        return cls(ages * unit, filled, keys.iloc[np.unique(stratum, return_index=True)[1]], unit)

    def locate(self, table: pd.DataFrame, age: Any) -> Array:
        """(rows, 2): each row's stratum, and its age at time 0. NaN where either is missing."""
        if age is None:
            raise InputError("life_table= needs age=: the column, or the values, of age at time 0.")
        if absent := [
            name for name in [*self.strata, *[age] * isinstance(age, str)] if name not in table
        ]:
            raise InputError(
                f"The life table needs {listed(absent)}; pass newdata with that column."
            )
        given = table[age] if isinstance(age, str) else age
        is_duration = np.asarray(given).dtype.kind == "m" or isinstance(given, pd.Timedelta)
        ages = column_or_values("age", age, table) * (1.0 if is_duration else self.unit)
        stratum, known = np.zeros(len(table), int), ~np.isnan(ages)
        if len(self.strata.columns):
            keys = table[list(self.strata)]
            known &= keys.notna().all(axis=1).to_numpy()
            stratum = pd.MultiIndex.from_frame(self.strata).get_indexer(
                pd.MultiIndex.from_frame(keys)
            )
            what = f"The life table has no such {listed(self.strata)} as"
            refuse(table.index, known & (stratum < 0), what, "Spell the labels alike in both.")
        band = np.searchsorted(self.ages, ages, "right") - 1
        young = known & ((band < 0) | np.isnan(self.hazards[stratum, band]) | np.isinf(ages))
        refuse(table.index, young, "The age is outside the life table", "Extend the table.")
        return np.where(known[:, None], np.column_stack([stratum, ages]), np.nan)

    def added_to(self, laws: RowLaws, places: Array) -> RowLaws:
        """The laws of death from any cause, for rows that `locate` gave these places."""
        strata, ages = places[:, 0].astype(int), places[:, 1]
        steps = np.nan_to_num(self.hazards[:, :-1]) * np.diff(self.ages)
        totals = np.hstack([np.zeros((len(steps), 1)), np.cumsum(steps, 1)])

        def law_at(log_t: Value, rows: Array) -> Law:
            stratum, start, time = strata[rows], ages[rows], np.exp(value_of(log_t))
            first, last = (
                np.searchsorted(self.ages, a, "right") - 1 for a in (start, start + time)
            )
            hazard = self.hazards[stratum, last]
            before = totals[stratum, first] + self.hazards[stratum, first] * (
                start - self.ages[first]
            )
            since = (
                totals[stratum, last]
                - before
                + np.where(hazard > 0, hazard * (start + time - self.ages[last]), 0.0)
            )
            log_hazard = np.log(hazard) + value_of(log_t)
            log_total = np.where(first == last, log_hazard, np.log(since))
            slope = np.nan_to_num(np.exp(log_hazard - log_total))
            expected = Law(
                log_cumhazard=chain(log_t, log_total, lambda: (slope, slope * (1 - slope))),
                log_hazard=log_hazard,
            )
            return competing(laws.at(log_t, rows), expected)

        return RowLaws.of(law_at, len(ages))
