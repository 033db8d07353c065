"""The covariates that each subject has been through, for a model of cumulative exposure."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION, Covariates, ExtraShapes
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.subjects import SAME_TIME
from lbsurv.families.exposure import CARRIED, START
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.notes import ROWS, Note
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse, rows_text

# In place of a step's number, for a row whose covariates have held from time 0.
NO_HISTORY = -1


def _steps_before(subject: Array, log_start: Array) -> Array:
    """Return the number of each step's predecessor in its subject, or NO_HISTORY for a first."""
    order = np.lexsort((log_start, subject))
    before = np.full(len(subject), NO_HISTORY)
    follows = np.diff(subject[order]) == 0
    before[order[1:][follows]] = order[:-1][follows]
    return before


@dataclass(frozen=True)
class History:
    """The steps of constant covariates in Nelson's cumulative exposure model.

    Each follows the step `before` it from `log_start` on. A subject's first follows none, and is
    taken to have held from time 0.
    """

    covariates: Covariates
    before: Array
    log_start: Array

    @classmethod
    def of(cls, covariates: Covariates, subject: Array, log_start: Array) -> Self:
        """Return the history in which each row is a step, with the main formula's covariates."""
        before = _steps_before(subject, log_start)
        main = Covariates(
            matrices={LOCATION: covariates.matrices[LOCATION]},
            columns={LOCATION: covariates.columns[LOCATION]},
            offset=covariates.offset,
        )
        starts = np.where(before == NO_HISTORY, -np.inf, log_start)
        return cls(main, before, starts)

    def with_matrix(self, matrix: Array, offset: Array) -> Self:
        """Return the same steps with another design matrix (steps, columns) and offset."""
        covariates = replace(self.covariates, matrices={LOCATION: matrix}, offset=offset)
        return replace(self, covariates=covariates)

    @property
    def matrix(self) -> Array:
        return self.covariates.matrices[LOCATION]

    @cached_property
    def turns(self) -> list[tuple[Array, Array, Array]]:
        """The steps in rounds: all subjects' second steps, then all third ones, and so on.

        A round has the steps' numbers, those of their predecessors, and the logs of the
        predecessors' lengths.
        """
        # First steps write to the spare last entry, which is never read.
        after = np.full(len(self.before) + 1, NO_HISTORY)
        after[self.before] = np.arange(len(self.before))
        rounds: list[tuple[Array, Array, Array]] = []
        steps = np.flatnonzero(self.before == NO_HISTORY)
        while True:
            earlier = steps[after[steps] != NO_HISTORY]
            if not len(earlier):
                return rounds
            steps = after[earlier]
            starts, ends = self.log_start[earlier], self.log_start[steps]
            log_length = ends + np.log(-np.expm1(starts - ends))
            rounds.append((steps, earlier, log_length))

    def shapes(self, coefficients: Array) -> dict[str, Array]:
        """Return each step's log start time, less its location, and the log exposure it carries.

        Both are (..., steps + 1), for the location's coefficients (..., columns). The last entry is
        for rows without a history.
        """
        location = coefficients @ self.matrix.T + self.covariates.offset
        start, carried = np.full((2, *location.shape[:-1], len(self.before) + 1), LOG_ZERO)
        for steps, earlier, log_length in self.turns:
            added = log_length - location[..., earlier]
            carried[..., steps] = np.logaddexp(carried[..., earlier], added)
            start[..., steps] = self.log_start[steps] - location[..., steps]
        return {START: start, CARRIED: carried}

    def __call__(self, problem: Any, theta: Array, steps: Array) -> dict[str, Array]:
        """Return the shapes of rows that are at these steps, as `ExtraShapes` asks for them."""
        shapes = self.shapes(theta[..., problem.slices[LOCATION]])
        return {key: values[..., steps] for key, values in shapes.items()}


def history_of(covariates: Covariates) -> tuple[History, Array] | None:
    """Return the history and each row's step in it, or None if the rows have no history."""
    extra_shapes = covariates.extra_shapes
    if extra_shapes is not None and isinstance(extra_shapes.shapes, History):
        return extra_shapes.shapes, extra_shapes.values
    return None


def with_history(covariates: Covariates, subject: Array, log_start: Array) -> Covariates:
    """Return the covariates with each row as a step in its subject's history.

    They are unchanged if no subject has a second step.
    """
    history = History.of(covariates, subject, log_start)
    if (history.before == NO_HISTORY).all():
        return covariates
    return replace(covariates, extra_shapes=ExtraShapes(np.arange(len(subject)), history))


@np.errstate(invalid="ignore")
def doubts_on_histories(subject: Array, data: Lifetimes, index: pd.Index) -> list[Note]:
    """Return a note if some histories begin late. Refuse one with a gap or an overlap."""
    before = _steps_before(subject, data.log_entry)
    joins = np.abs(data.log_entry - data.log_lower[before]) <= 2 * SAME_TIME
    refuse(
        index,
        (before != NO_HISTORY) & ~(joins & data.right[before]),
        "Cumulative exposure needs a subject's whole history, but there is a gap or an overlap",
        "Let each row start where the one before it stops, with the covariates of that time.",
    )
    late = (before == NO_HISTORY) & data.late
    if not late.any():
        return []
    note = Note(
        "late_history",
        f"A history begins after time 0 in {ROWS}, so those covariates are taken to have held "
        "from the start.",
        remedy="If they did not, add the earlier rows.",
        rows=rows_text(index, late),
        audience="readers",
    )
    return [note]
