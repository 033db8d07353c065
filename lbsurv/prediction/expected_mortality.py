"""Adding the general population's mortality to a fitted excess hazard."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.families.compose import competing
from lbsurv.families.law import Law
from lbsurv.numerics.autodiff import Array, Value, chain, value_of
from lbsurv.numerics.tiles import side_by_side
from lbsurv.prediction.life_table import LifeTable
from lbsurv.prediction.row_laws import RowLaws


@dataclass(frozen=True)
class ExpectedMortality:
    """The general population's hazard for each of some rows, from a life table.

    Row i is of the birth cohort `cohort[i]`. That cohort's hazard changes at the ages in `edges`,
    and `totals` is its cumulative hazard at those ages.
    """

    table: LifeTable
    places: Array
    cohort: Array
    edges: Array
    totals: Array

    @classmethod
    def of(cls, table: LifeTable, places: Array) -> Self:
        """Tabulate the cohorts of the rows to which `table.locate` gave these places."""
        cohorts, cohort = np.unique(places[:, :2], axis=0, return_inverse=True)
        stratum = cohorts[:, :1].astype(int)
        birth = cohorts[:, 1:]
        edges = np.sort(np.hstack([table.ages + 0 * birth, table.years[1:] - birth]))
        band, period = table.bands((edges[:, 1:] + edges[:, :-1]) / 2, birth)
        hazards = table.hazards[stratum, np.maximum(band, 0), np.maximum(period, 0)]
        totals = np.cumsum(np.hstack([0 * birth, np.nan_to_num(hazards) * np.diff(edges)]), 1)
        return cls(table, places, cohort.ravel(), edges, totals)

    def take(self, rows: Array) -> Self:
        return replace(self, places=self.places[rows], cohort=self.cohort[rows])

    def _at(self, age: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the piece that an age is in, and the hazard and cumulative hazard there."""
        band, period = self.table.bands(age, self.places[rows, 1])
        hazard = self.table.hazards[self.places[rows, 0].astype(int), band, period]
        place = self.cohort[rows], band + period
        since = np.where(hazard > 0, hazard * (age - self.edges[place]), 0.0)
        return place[1], hazard, self.totals[place] + since

    def totals_at(self, times: Array) -> Array:
        """Return each row's cumulative hazard from birth (rows, ...), at times since its start."""
        rows = np.arange(len(self.places)).reshape(-1, *(1,) * times.ndim)
        return self._at(self.places[rows, 2] + times, rows)[2]

    @np.errstate(all="ignore")
    def added_to(self, laws: RowLaws) -> RowLaws:
        """Return the laws of death from any cause: the excess hazard plus the expected one."""

        def law_at(log_t: Value, rows: Array) -> Law:
            start = self.places[rows, 2]
            first, _, before = self._at(start, rows)
            last, hazard, total = self._at(start + np.exp(value_of(log_t)), rows)
            log_hazard = np.log(hazard) + value_of(log_t)
            log_total = np.where(first == last, log_hazard, np.log(np.maximum(total - before, 0)))
            slope = np.nan_to_num(np.exp(log_hazard - log_total))
            expected = Law(
                log_cumhazard=chain(log_t, log_total, lambda: (slope, slope * (1 - slope))),
                log_hazard=log_hazard,
            )
            return competing(laws.at(log_t, rows), expected)

        changes = np.log(self.edges[self.cohort] - self.places[:, 2:])
        changes = changes[:, np.isfinite(changes).any(0)]
        return RowLaws.of(law_at, len(self.places), side_by_side(changes, laws.kinks))
