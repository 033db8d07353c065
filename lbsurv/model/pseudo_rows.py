"""Made-up failures of small weight, which join the data in a shrunk fit."""

from dataclasses import dataclass, replace

import numpy as np

from lbsurv.design.covariates import ExtraShapes
from lbsurv.design.histories import NO_HISTORY, history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array

AT_MEANS = -1


@dataclass(frozen=True)
class PseudoRows:
    """Each has the covariates of the problem's row in `rows`, or else the mean covariates."""

    strength: float
    log_time: Array
    weight: Array
    rows: Array

    @property
    def has_half_events(self) -> bool:
        """Whether some stand in for the events of a group that has none."""
        return bool((self.rows != AT_MEANS).any())

    def after(self, data: Lifetimes) -> Lifetimes:
        """These rows appended to some lifetimes, or to each sample of a batch."""

        def joined(real: Array, own: Array | float) -> Array:
            added = np.broadcast_to(own, (*real.shape[:-1], len(self.rows)))
            return np.concatenate([real, added], -1)

        if data.cluster is not None and data.continues is not None:
            # Each is a cluster of its own.
            data = replace(
                data,
                cluster=np.r_[data.cluster, data.cluster.max() + 1 + np.arange(len(self.rows))],
                within=joined(data.inner_weight, 1.0),
                continues=joined(data.continues, False),
            )
        return replace(
            data,
            log_lower=joined(data.log_lower, self.log_time),
            log_upper=joined(data.log_upper, self.log_time),
            log_width=joined(data.log_width, 0.0),
            log_entry=joined(data.log_entry, -np.inf),
            weight=joined(data.weight, self.weight),
            background=None if data.background is None else joined(data.background, 0.0),
            log_right_truncation=None
            if data.log_right_truncation is None
            else joined(data.log_right_truncation, np.inf),
        )

    def added_to(self, problem: Problem) -> Problem:
        covariates, weight = problem.covariates, problem.lifetimes.weight

        def joined(values: Array) -> Array:
            own = values[self.rows]
            own[self.rows == AT_MEANS] = values[0] + np.average(values - values[0], 0, weight)
            return np.concatenate([values, own])

        matrices = {key: joined(matrix) for key, matrix in covariates.matrices.items()}
        covariates = replace(covariates, matrices=matrices, offset=joined(covariates.offset))
        if history := history_of(covariates):
            steps = np.r_[
                history[1], np.where(self.rows == AT_MEANS, NO_HISTORY, history[1][self.rows])
            ]
            covariates = replace(covariates, extra_shapes=ExtraShapes(steps, history[0]))
        return replace(
            problem,
            lifetimes=self.after(problem.lifetimes),
            covariates=covariates,
            subject=None,
            repeating_unit=None,
            n_pseudo_rows=problem.n_pseudo_rows + len(self.rows),
        )
