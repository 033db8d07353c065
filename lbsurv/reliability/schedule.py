"""The ages between which a fleet's failures count: from shipment to the warranty's end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.arguments import read_numbers, read_times
from lbsurv.design.frames import column_of
from lbsurv.errors import InputError, listed
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.row_errors import refuse


@dataclass(frozen=True)
class Schedule:
    """Each row was last known to be running at `age`. Its age `now` is negative before it is
    shipped, and greater than that if it has outlived its `warranty`."""

    age: Array
    now: Array
    warranty: Array
    by_period: bool

    def take(self, rows: Array) -> Self:
        return replace(self, age=self.age[rows], now=self.now[rows], warranty=self.warranty[rows])

    def merged(self, place: Array, count: Array) -> tuple[Array, Self, Array]:
        """Return the places, the schedule and the counts, with like rows joined into one.

        A row's place is the number of its covariates among the distinct ones.
        """
        kind = group_equal_rows(np.c_[place, self.now, np.minimum(self.warranty, 1e300)])
        first = np.unique(kind, return_index=True)[1]
        return place[first], self.take(first), np.bincount(kind, count)

    def chances(
        self, horizons: Array, cumhazard: Callable[[Array], Array], repeats: bool = False
    ) -> Array:
        """Return a unit's chance to fail (..., rows, horizons), or its mean count if it `repeats`.

        `cumhazard` takes ages (rows, any) to the hazard (..., rows, any) since `age`.
        """
        first = self.age[:, None]
        last = np.maximum(self.age, self.warranty)[:, None]
        ages = np.clip(self.now[:, None] + np.r_[0.0, horizons], first, last)
        # A hazard that is NaN lies where no unit survives, so it counts as infinite.
        totals = np.where(ages > first, np.fmin(cumhazard(ages), np.inf), 0.0)
        before = totals[..., :-1] if self.by_period else totals[..., :1]
        added = np.where(totals[..., 1:] > before, totals[..., 1:] - before, 0.0)
        return added if repeats else np.exp(-before) * -np.expm1(-added)


def planned_rows(
    shipments: Any, fleet: pd.DataFrame, covariates: list[str]
) -> tuple[pd.DataFrame, Array, Array]:
    """Return the shipments' covariates, their times from now and their counts."""
    if isinstance(shipments, Mapping | pd.Series):
        shipments = pd.Series(shipments, dtype=object).to_frame("count")
    if not isinstance(shipments, pd.DataFrame):
        raise InputError(
            "shipments must give the units by the time from now at which they enter service, as "
            "in {1: 3000, 2: 3500}."
        )
    delays = read_times("Each time in shipments", shipments.index.to_numpy())
    counts = read_numbers("Each count in shipments", column_of(shipments, "count"))
    wrong = ~((np.minimum(delays, counts) >= 0) & (delays + counts < np.inf))
    what = "The time or the count of a shipment is missing, negative or infinite"
    refuse(shipments.index, wrong, what, "Correct it.")
    absent = [name for name in covariates if name not in shipments]
    # A covariate may be left out if the whole fleet has one value of it.
    varying = [
        name for name in absent if name not in fleet or fleet[name].nunique(dropna=False) != 1
    ]
    if varying:
        raise InputError(
            f"The shipments need their {listed(varying)}. Pass a frame with the times as its "
            "index, and with `count` and those columns."
        )
    return shipments.assign(**{name: fleet[name].iloc[0] for name in absent}), delays, counts
