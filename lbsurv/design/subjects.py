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

# Times whose relative difference is within this are equal but for rounding.
SAME_TIME = 1e-12
# Fewer rows that enter as another is censored are put down to chance.
_FEWEST_LINKS = 3


def codes_of(column: pd.Series) -> Array:
    """Return a number for each row's label, in order of appearance, and -1 if it is missing."""
    return pd.factorize(column)[0]


@dataclass(frozen=True)
class Episodes:
    """The episodes of all subjects, in order of subject and time.

    `of_row` is each row's episode. `first` and `last` are each episode's rows at its two ends, and
    `subject` is its position among the subjects' `labels`.
    """

    of_row: Array
    first: Array
    last: Array
    subject: Array
    labels: pd.Index

    @classmethod
    def of(
        cls, ids: pd.Series, times: Times, covariates: pd.DataFrame, groups: pd.Series | None
    ) -> Self:
        """Join rows into episodes, refusing a subject whose rows cannot be one lifetime.

        `covariates` has every column whose change starts a new episode.
        """
        subject, labels = pd.factorize(ids, sort=True)
        order = np.lexsort((times.entry, subject))
        before, after = order[:-1], order[1:]
        same = subject[before] == subject[after]

        def check(faulty: Array, what: str, remedy: str) -> None:
            rows = np.zeros(len(ids), bool)
            rows[before[same & faulty]] = True
            rows[after[same & faulty]] = True
            refuse(ids.index, rows, f"A subject of id={ids.name!r} {what}", remedy)

        gap = times.entry[after] - times.lower[before]
        slack = SAME_TIME * times.entry[after]
        remedy = "If these are separate lifetimes, leave out the id."
        remedy += advice("groups", "To keep them together, pass it as frailty= or groups=.")
        remedy += advice(
            "recurrent", "For repeated events, pass recurrent=True.", even_if_given=True
        )
        check(gap < -slack, "has rows that overlap in time", f"Give each its entry time. {remedy}")
        check(times.upper[before] < np.inf, "is followed after its event", remedy)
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
        index = pd.Index(list(labels), name=ids.name, tupleize_cols=False)
        return cls(of_row, first, last, subject[first], index)

    def joined(self, times: Times) -> Times:
        """Return each episode's times: the entry of its first row, and the outcome of its last."""
        lower, upper, entry = (column[self.last] for column in times)
        return Times(np.maximum(lower, entry), upper, times.entry[self.first])


def count_chained(times: Times, groups: pd.Series | None) -> int:
    """Return how many rows enter just as another is censored, or 0 if chance explains them."""
    late = times.entry > 0
    censored = times.upper == np.inf
    if min(late.sum(), censored.sum()) < _FEWEST_LINKS:
        return 0
    cluster = np.zeros(len(late)) if groups is None else codes_of(groups)
    entries = pd.DataFrame({"cluster": cluster[late], "time": times.entry[late]}).value_counts()
    exits = pd.DataFrame(
        {"cluster": cluster[censored], "time": times.lower[censored]}
    ).value_counts()
    entries, exits = entries.align(exits, fill_value=0)
    links = int(np.minimum(entries, exits).sum())
    enters_at_previous_exit = times.entry[1:] == times.lower[:-1]
    adjacent = (censored[:-1] & enters_at_previous_exit & (cluster[1:] == cluster[:-1])).sum()
    # Where times are whole years, many match by chance; where they are all different, none does.
    ends = pd.Series(times.lower)
    is_untied = ends.nunique() > 0.99 * len(ends) and links > 0.05 * late.sum()
    seems_chained = adjacent > 0.5 * late.sum() or links > 0.9 * late.sum() or is_untied
    return links if seems_chained and links >= _FEWEST_LINKS else 0
