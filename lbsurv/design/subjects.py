"""Start-stop rows that belong to one subject, and the episodes that they join into.

An episode is a stretch of a subject's follow-up with no gap and no change of covariates. Models
are fitted to episodes, so it makes no difference where else the follow-up was cut.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from lbsurv.design.response import Times
from lbsurv.errors import advice
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

SAME_TIME = 1e-12
_FEWEST_LINKS = 3


def codes_of(column: pd.Series) -> Array:
    return pd.factorize(column)[0]


@dataclass(frozen=True)
class Episodes:
    """In order of subject and time. `first` and `last` are each episode's rows at its two ends."""

    of_row: Array
    first: Array
    last: Array
    subject: Array
    labels: pd.Index

    @classmethod
    def of(
        cls, ids: pd.Series, times: Times, covariates: pd.DataFrame, groups: pd.Series | None
    ) -> Self:
        """`covariates` has every column whose change starts a new episode."""
        subject, labels = pd.factorize(ids, sort=True)
        order = np.lexsort((times.entry, subject))
        before, after = order[:-1], order[1:]
        same = subject[before] == subject[after]

        def check(faulty: Array, what: str, remedy: str) -> None:
            rows = np.zeros(len(ids), bool)
            rows[before[same & faulty]] = rows[after[same & faulty]] = True
            refuse(ids.index, rows, f"A subject of id={ids.name!r} {what}", remedy)

        gap = times.entry[after] - times.lower[before]
        slack = SAME_TIME * times.entry[after]
        several = "If these are separate lifetimes, leave out the id."
        several += advice("groups", "To keep them together, pass it as frailty= or groups=.")
        several += advice("recurrent", "For repeated events, pass recurrent=True.", True)
        check(gap < -slack, "has rows that overlap in time", f"Give each its entry time. {several}")
        check(times.upper[before] < np.inf, "is followed after its event", several)
        if groups is not None:
            cluster = codes_of(groups)
            check(cluster[before] != cluster[after], "is in two clusters", "Give it one group.")
        joined = same & (gap <= slack)
        for name in covariates:
            values = codes_of(covariates[name])
            joined &= values[before] == values[after]
        starts = np.r_[True, ~joined]
        of_row = np.empty(len(ids), int)
        of_row[order] = np.cumsum(starts) - 1
        first, last = order[starts], order[np.r_[~joined, True]]
        return cls(
            of_row,
            first,
            last,
            subject[first],
            pd.Index(list(labels), name=ids.name, tupleize_cols=False),
        )

    def joined(self, times: Times) -> Times:
        lower, upper, entry = (column[self.last] for column in times)
        return Times(np.maximum(lower, entry), upper, times.entry[self.first])


def count_chained(times: Times, groups: pd.Series | None) -> int:
    """How many rows enter just as another is censored, if that is too many for chance; else 0."""
    late, censored = times.entry > 0, times.upper == np.inf
    if min(late.sum(), censored.sum()) < _FEWEST_LINKS:
        return 0
    cluster = np.zeros(len(late)) if groups is None else codes_of(groups)
    entries, exits = (
        pd.DataFrame({"cluster": cluster[rows], "time": values[rows]}).value_counts()
        for rows, values in ((late, times.entry), (censored, times.lower))
    )
    entries, exits = entries.align(exits, fill_value=0)
    links = int(np.minimum(entries, exits).sum())
    adjacent = (
        censored[:-1] & (times.entry[1:] == times.lower[:-1]) & (cluster[1:] == cluster[:-1])
    ).sum()
    # Where times are whole years, many match by chance; where they are all different, none does.
    ends = pd.Series(times.lower)
    is_untied = ends.nunique() > 0.99 * len(ends) and links > 0.05 * late.sum()
    seems_chained = adjacent > 0.5 * late.sum() or links > 0.9 * late.sum() or is_untied
    return links if seems_chained and links >= _FEWEST_LINKS else 0
