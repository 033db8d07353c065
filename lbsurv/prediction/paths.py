"""Predicting for subjects whose covariates change at given times."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.argument_types import Column
from lbsurv.arguments import one_per_row, read_times
from lbsurv.design.frames import column_of
from lbsurv.errors import InputError
from lbsurv.families.family import Shapes
from lbsurv.families.frailty import KNOWN_FRAILTY, VARIANCE, Frailty
from lbsurv.families.law import Law
from lbsurv.numerics.autodiff import Array, Value, chain, value_of, where
from lbsurv.numerics.tiles import side_by_side
from lbsurv.prediction.row_laws import RowLaws, shifted
from lbsurv.row_errors import refuse


def column_or_values(name: str, given: Any, table: pd.DataFrame) -> Array:
    """Read a time for each row, from a column's name, one value, or a value for each row."""
    values = column_of(table, given) if isinstance(given, str) else given
    if np.size(values) > 1:
        values = one_per_row(f"{name}=", values, table.index)
    times = read_times(name, values)
    if times.size != 1 and times.shape != (len(table),):
        raise InputError(
            f"{name}= must name a column, or give a value for each of the {len(table)} rows."
        )
    return np.broadcast_to(times.ravel(), len(table))


@dataclass(frozen=True)
class Paths:
    """Subject i has the covariates of `rows[i, k]` from `log_starts[i, k]` on, padded with inf."""

    rows: Array
    log_starts: Array
    index: pd.Index

    @classmethod
    def read(cls, table: pd.DataFrame, path: Column | None, id_name: str | None) -> Self:
        starts = column_or_values("path", path, table)
        what = "The time in path= is missing, negative or infinite"
        refuse(table.index, ~((starts >= 0) & (starts < np.inf)), what, "Give each row's start.")
        subject = np.zeros(len(table), int)
        index = pd.Index(["path"])
        if id_name in table.columns:
            subject, labels = pd.factorize(column_of(table, str(id_name)), sort=True)
            refuse(table.index, subject < 0, f"The id {id_name!r} is missing", "Fill it in.")
            index = pd.Index(list(labels), name=id_name)
        repeated = pd.MultiIndex.from_arrays([subject, starts]).duplicated(keep=False)
        remedy = "Give one subject's rows, or add the column that the fit had as id=."
        refuse(table.index, repeated, "A path starts twice at the same time", remedy)
        if not len(table):
            raise InputError("A path needs at least one row.")
        order = np.lexsort((starts, subject))
        step = np.arange(len(order)) - np.searchsorted(subject[order], subject[order])
        rows = np.zeros((len(index), step.max() + 1), int)
        log_starts = np.full(rows.shape, np.inf)
        rows[subject[order], step] = order
        with np.errstate(divide="ignore"):
            log_starts[subject[order], step] = np.log(starts[order])
        return cls(rows, log_starts, index)

    @property
    def by_row(self) -> tuple[Array, Array]:
        """Each row's subject and log start."""
        subject, step = np.nonzero(self.log_starts < np.inf)
        order = np.argsort(self.rows[subject, step])
        return subject[order], self.log_starts[subject, step][order]


@np.errstate(all="ignore")
def along(laws: RowLaws, log_starts: Array) -> RowLaws:
    """Return each subject's law along a path of time-varying covariates.

    `laws` has a row for each of the starts (subjects, steps). At each time the hazard is that of
    the row then in force; before the first it is 0.
    """
    count = len(log_starts)
    rows = np.arange(len(laws)).reshape(log_starts.shape)
    log_ends = np.hstack([log_starts[:, 1:], np.full((count, 1), np.inf)])
    at_start, at_end = (
        laws.cumhazard(ends.reshape(-1, 1)).reshape(rows.shape) for ends in (log_starts, log_ends)
    )
    before = np.hstack([np.zeros((count, 1)), np.cumsum(at_end - at_start, 1)[:, :-1]])

    def law_at(log_t: Value, subjects: Array) -> Law:
        # As in start-stop data, a row holds up to and including its stop time.
        begun = (log_starts[subjects] < np.asarray(value_of(log_t))[..., None]).sum(-1)
        step = subjects, np.maximum(begun - 1, 0)
        law = laws.at(log_t, rows[step])
        return Law(
            log_cumhazard=lambda: shifted(law.log_cumhazard, before[step] - at_start[step]),
            log_hazard=lambda: where(begun > 0, law.log_hazard, -np.inf),
        )

    kinks = laws.kinks
    if len(kinks) != 1:
        kinks = kinks.reshape(count, -1)
    return RowLaws.of(law_at, count, side_by_side(log_starts, kinks))


@np.errstate(all="ignore")
def along_in_population(laws: RowLaws, log_starts: Array, frailty: Frailty) -> RowLaws:
    """Return the marginal laws along paths, for an unknown frailty.

    Who is left depends on the whole path, so the frailty is averaged last. The first row is taken
    to have held from time 0.
    """
    count, n_steps = log_starts.shape
    rows = np.arange(len(laws)).reshape(log_starts.shape)
    edges = np.c_[np.full(count, -np.inf), log_starts[:, 1:], np.full(count, np.inf)]
    log_variance = np.broadcast_to(laws.curves.shapes[VARIANCE], (len(laws), 1))[rows[:, 0], 0]

    def given_frailty(log_t: Value, shapes: Shapes) -> Law:
        subjects = np.asarray(shapes["row"], int)
        at = value_of(log_t)
        effect = {KNOWN_FRAILTY: shapes[KNOWN_FRAILTY]}
        log_total = log_hazard = np.full(
            np.broadcast(subjects, at, shapes[KNOWN_FRAILTY]).shape, -np.inf
        )
        for step in range(n_steps):
            start, end = edges[subjects, step], edges[subjects, step + 1]
            row = rows[subjects, step]
            law = laws.at(np.minimum(at, end), row, effect)
            added = law.log_cumhazard
            if step:
                before = laws.at(np.minimum(at, start), row, effect).log_cumhazard
                added = added + np.log(-np.expm1(np.fmin(before - added, 0.0)))
            log_total = np.where(
                at > start, np.logaddexp(log_total, np.fmax(added, -np.inf)), log_total
            )
            log_hazard = np.where(at > start, law.log_hazard, log_hazard)
        total = chain(log_t, log_total, lambda: (np.exp(log_hazard - log_total), 0.0))
        return Law(log_cumhazard=total, log_hazard=log_hazard)

    def law_at(log_t: Value, subjects: Array) -> Law:
        return frailty.population(
            given_frailty, log_t, {"row": subjects, VARIANCE: log_variance[subjects]}, False
        )

    return RowLaws.of(law_at, count, log_starts)
