"""Finding the row that each row continues, where no column names the subjects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lbsurv.design.response import Times
from lbsurv.design.subjects import count_chained
from lbsurv.numerics.autodiff import Array

NO_ROW = -1
# Times that differ by less than this share of the last are one.
SAME_TIME = 1e-9


def _numbered(rows: Array, keys: Sequence[Array]) -> pd.DataFrame:
    """Return some rows' keys and positions, with a count that tells rows of equal keys apart."""
    table = pd.DataFrame({f"key{number}": key[rows] for number, key in enumerate(keys)})
    return table.assign(count=table.groupby(list(table)).cumcount(), row=np.flatnonzero(rows))


def by_labels(labels: pd.Index, entry: Array, exit: Array, is_first: Array) -> Array:
    """Return the position of the row before each, if rows with one label are one subject's.

    They are not if they overlap in time, as when separate frames are each numbered from 0.
    """
    subject = pd.factorize(labels.to_flat_index(), use_na_sentinel=False)[0]
    order = np.lexsort((entry, subject))
    is_same = np.diff(subject[order]) == 0
    before = order[:-1][is_same]
    after = order[1:][is_same]
    previous = np.full(len(labels), NO_ROW)
    overlaps = entry[after] < exit[before] - SAME_TIME * exit.max()
    if not (overlaps | is_first[after]).any():
        previous[after] = before
    return previous


def by_times(
    entry: Array, exit: Array, may_follow: Array, may_go_on: Array, clock: Array, values: Array
) -> Array:
    """Return the position of a row that ends just as each begins, on the same `clock`.

    Among rows that end together, one with the same `values` is preferred, so that tied times never
    make a covariate seem to change. No rows are joined if chance could explain their times.
    """
    previous = np.full(len(entry), NO_ROW)
    times = Times(exit, np.where(may_go_on, np.inf, exit), np.where(may_follow, entry, 0.0))
    if not count_chained(times, pd.Series(clock)):
        return previous
    for keys in ([clock, values], [clock]):
        starts = _numbered(may_follow & (previous == NO_ROW), [entry, *keys])
        ends = _numbered(may_go_on & ~np.isin(np.arange(len(exit)), previous), [exit, *keys])
        pairs = starts.merge(ends, on=list(starts.columns.drop("row")), suffixes=("", "_before"))
        previous[pairs["row"]] = pairs["row_before"]
    return previous


def first_positions(is_first: Array) -> Array:
    """Return the position of each row's subject's first row, in rows sorted by subject and time."""
    return np.maximum.accumulate(np.where(is_first, np.arange(len(is_first)), 0))
