"""Made-up rows that join the data in what is maximised, such as the failures of a shrunk fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.design.covariates import ExtraShapes
from lbsurv.design.histories import NO_HISTORY, history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.model.problem import Origin, Problem
from lbsurv.numerics.autodiff import Array

# In place of the number of a real row, for an extra row that has the mean covariates.
AT_MEANS = -1


@dataclass(frozen=True)
class ExtraRows:
    """Pseudo-observations, whose `lifetimes` may be of any kind.

    Each takes its covariates from the problem's row in `rows`, or else from the means, and has an
    `Origin`.
    """

    lifetimes: Lifetimes
    rows: Array
    origin: Array

    @classmethod
    def of(
        cls, origin: Origin, log_lower: Array, log_upper: Array, weight: Array, rows: Array
    ) -> Self:
        """Return rows with lifetimes in (lower, upper], or equal to both, seen from time 0."""
        no_entry = np.full(len(rows), -np.inf)
        lifetimes = Lifetimes(log_lower, log_upper, log_upper - log_lower, no_entry, weight)
        return cls(lifetimes, rows, np.full(len(rows), origin))

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: "ExtraRows") -> "ExtraRows":
        rows = np.r_[self.rows, other.rows]
        origin = np.r_[self.origin, other.origin]
        return ExtraRows(other.after(self.lifetimes), rows, origin)

    @property
    def has_half_events(self) -> bool:
        return bool((self.origin == Origin.HALF_EVENT).any())

    def after(self, data: Lifetimes) -> Lifetimes:
        """Return the lifetimes with these rows appended, to each sample if they are a batch."""

        def joined(real: Array, extra: Array | float) -> Array:
            added = np.broadcast_to(extra, (*real.shape[:-1], len(self)))
            return np.concatenate([real, added], -1)

        if data.cluster is not None and data.continues is not None:
            # Each is a cluster of its own.
            data = replace(
                data,
                cluster=np.r_[data.cluster, data.cluster.max() + 1 + np.arange(len(self))],
                within=joined(data.weight_in_cluster, 1.0),
                continues=joined(data.continues, False),
            )
        if data.background is not None:
            data = replace(data, background=joined(data.background, 0.0))
        if data.log_right_truncation is not None:
            data = replace(data, log_right_truncation=joined(data.log_right_truncation, np.inf))
        return replace(
            data,
            log_lower=joined(data.log_lower, self.lifetimes.log_lower),
            log_upper=joined(data.log_upper, self.lifetimes.log_upper),
            log_width=joined(data.log_width, self.lifetimes.log_width),
            log_entry=joined(data.log_entry, self.lifetimes.log_entry),
            weight=joined(data.weight, self.lifetimes.weight),
        )

    def added_to(self, problem: Problem) -> Problem:
        """Return the problem with these rows after its real ones. Each row is then a subject."""
        covariates = problem.covariates
        weight = problem.lifetimes.weight
        at_means = self.rows == AT_MEANS

        def joined(values: Array) -> Array:
            extra = values[self.rows]
            # Measured from the first row, a constant column keeps its value exactly.
            extra[at_means] = values[0] + np.average(values - values[0], 0, weight)
            return np.concatenate([values, extra])

        matrices = {key: joined(matrix) for key, matrix in covariates.matrices.items()}
        covariates = replace(covariates, matrices=matrices, offset=joined(covariates.offset))
        if history := history_of(covariates):
            past, steps = history
            steps = np.r_[steps, np.where(at_means, NO_HISTORY, steps[self.rows])]
            covariates = replace(covariates, extra_shapes=ExtraShapes(steps, past))
        return replace(
            problem,
            lifetimes=self.after(problem.lifetimes),
            covariates=covariates,
            subject=None,
            repeating_unit=None,
            origin=np.r_[problem.origin_of_row, self.origin],
        )


def pseudo_failures(log_time: Array, weight: Array, rows: Array) -> ExtraRows:
    """Return the made-up failures of a shrunk fit.

    One at a real row's covariates stands for a group without events.
    """
    failures = ExtraRows.of(Origin.SHRINKING, log_time, log_time, weight, rows)
    return replace(failures, origin=np.where(rows == AT_MEANS, Origin.SHRINKING, Origin.HALF_EVENT))
