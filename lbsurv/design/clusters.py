"""Rows that share a frailty, and rows that are one unit's repeated events."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.response import Times
from lbsurv.design.subjects import SAME_TIME, Episodes, codes_of
from lbsurv.errors import InputError, advice, listed
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

# Late entries look like repeated events if more than this share begin at their cluster's events.
_REPEATED_SHARE = 0.5


def sorted_codes(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's position among the sorted labels, and those labels."""
    codes, labels = pd.factorize(column, sort=True)
    labels = pd.Index(np.asarray(labels), name=column.name, tupleize_cols=False)
    if labels.dtype.kind == "f" and (labels % 1 == 0).all() and abs(labels).max() < 2**53:
        labels = labels.astype("int64")
    return codes, labels


def check_within(inner: pd.Series, outer: pd.Series, what: str, remedy: str) -> None:
    """Refuse labels of the inner column that go with several of the outer's."""
    inner_codes = codes_of(inner)
    outer_codes = codes_of(outer)
    # Any one of an inner label's outer labels will do, since all must agree with it.
    outer_of_inner = np.zeros(len(inner_codes), int)
    outer_of_inner[inner_codes] = outer_codes
    disagrees = outer_of_inner[inner_codes] != outer_codes
    is_split = np.isin(inner_codes, inner_codes[disagrees])
    names = listed(inner[is_split].unique(), 3)
    refuse(inner.index, is_split, f"{what} {outer.name!r} ({inner.name!r} = {names})", remedy)


def _consecutive_rows(unit: Array, times: Times) -> tuple[Array, Array]:
    """Return the earlier and the later row of each pair that are consecutive within a unit."""
    order = np.lexsort((times.lower, times.entry, unit))
    same = unit[order[:-1]] == unit[order[1:]]
    return order[:-1][same], order[1:][same]


def check_repeated_events(
    frame: pd.DataFrame, unit: str | None, weights: str | None, times: Times
) -> None:
    """Refuse recurrent events whose rows overlap in time, or differ in weight, within a unit.

    Without a column for the `unit`, the rows are one system's.
    """
    unit_codes = np.zeros(len(frame)) if unit is None else codes_of(frame[unit])
    before, after = _consecutive_rows(unit_codes, times)
    end = np.where(times.upper < np.inf, times.upper, times.lower)[before]
    overlaps = times.entry[after] < end * (1 - SAME_TIME)
    rows = np.zeros(len(frame), bool)
    rows[before[overlaps]] = True
    rows[after[overlaps]] = True
    whose = "" if unit is None else f" of {unit!r} = {listed(frame[unit][rows].unique(), 3)}"
    remedy = (
        "Repeated events need Surv(start, stop, event), with each row starting where the unit's "
        "last one ended, or later. For gaps between events, leave out recurrent=."
    )
    remedy += advice("id", "If these are different units, name their column with id=.")
    refuse(frame.index, rows, f"With recurrent=True, the follow-up{whose} overlaps itself", remedy)
    if weights is not None:
        units = pd.Series(0, frame.index, name="unit") if unit is None else frame[unit]
        remedy = "With recurrent=True a weight counts like units, so give its rows the same one."
        check_within(units, frame[weights], "A unit has several values of", remedy)


def doubts_on_entry(column: pd.Series, times: Times, data: Lifetimes) -> list[Note]:
    """Return a note if the late entries in a frailty's clusters look like repeated events."""
    assert data.continues is not None
    late = data.late & ~data.continues
    if not late.any():
        return []
    cluster = codes_of(column)
    failed = times.upper < np.inf
    events = pd.MultiIndex.from_arrays([cluster[failed], times.upper[failed]])
    follows = pd.MultiIndex.from_arrays([cluster[late], times.entry[late]]).isin(events)
    before, after = _consecutive_rows(cluster, times)
    # On a coarse scale, subjects of one cluster match by chance. But then they overlap too.
    is_disjoint = times.entry[after] >= times.lower[before] * (1 - SAME_TIME)
    is_chained = times.entry[after] <= times.upper[before] * (1 + SAME_TIME)
    links = is_disjoint & is_chained & failed[before]
    if not links.any():
        return []
    if not (is_disjoint.all() or min(follows.mean(), is_disjoint.mean()) > _REPEATED_SHARE):
        return []
    return [
        Note(
            "repeated_events",
            f"{links.sum()} rows start at an event of their own {column.name!r}, as repeated "
            "events do.",
            "They are taken as late entries, which can hide the frailty altogether.",
            "If they are repeated events on one clock, pass recurrent=True.",
        )
    ]


def with_clusters(
    data: Lifetimes,
    column: pd.Series,
    episodes: Episodes | None,
    is_recurrent: bool,
    weighs_clusters: bool,
) -> Lifetimes:
    """Return the lifetimes with the clusters that share a frailty, as labelled by `column`.

    `weighs_clusters` says that a row's weight counts whole clusters, not members of one.
    """
    cluster, labels = sorted_codes(column)
    if len(labels) < 2:
        raise InputError(
            f"frailty={column.name!r} has the one cluster {listed(labels)}, and a variance needs "
            "at least two. Leave out frailty=."
        )
    continues = np.full(len(data), is_recurrent)
    if episodes:
        continues[1:] = np.diff(episodes.subject) == 0
    within = np.ones(len(data)) if weighs_clusters else data.weight
    return replace(data, cluster=cluster, within=within, continues=continues)
