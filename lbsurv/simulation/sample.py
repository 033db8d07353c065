"""Lifetimes with the covariates of a problem's rows: those observed, or a simulated batch."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array


@dataclass(frozen=True)
class Sample:
    """One sample of lifetimes, or a batch of samples along a leading axis.

    Lifetime j has the covariates of the problem's row `rows[j]`, and stands for `counts[..., j]`
    units. In a batch, a count of 0 pads a sample that has fewer lifetimes than the others.
    """

    rows: Array
    lifetimes: Lifetimes
    counts: Array

    @classmethod
    def observed(cls, problem: Problem) -> Self:
        """Return the problem's own data, with only the last episode of each subject."""
        rows = np.flatnonzero(problem.is_last)
        data = problem.lifetimes if problem.subject is None else problem.lifetimes.take(rows)
        return cls(rows, data, problem.units[rows])

    def final_episodes(self, problem: Problem) -> Self:
        """Return the sample with a count of 0 for the units that live on into another episode."""
        if problem.subject is None:
            return self
        is_ending = self.lifetimes.event | problem.is_last[self.rows]
        lifetimes = replace(self.lifetimes, weight=self.lifetimes.weight * is_ending)
        return type(self)(self.rows, lifetimes, self.counts * is_ending)

    def with_counts_split(self, most: int) -> Self:
        """Return the sample with each count split evenly among up to `most` copies of its row."""
        n_parts = np.clip(np.atleast_2d(self.counts).max(0), 1, most).astype(int)
        source, counts = split_counts(self.counts, n_parts)
        source_counts = np.maximum(self.counts[..., source], 1)
        weight = self.lifetimes.weight[..., source] * counts / source_counts
        return type(self)(self.rows[source], self.lifetimes.take(source, weight), counts)

    def as_problem(self, problem: Problem) -> Problem:
        """Return the problem with the first sample of the batch for its data."""
        batch = self.lifetimes
        weight = np.atleast_2d(batch.weight)[0]
        first_sample = replace(
            batch,
            log_lower=batch.log_lower[0],
            log_upper=batch.log_upper[0],
            log_width=batch.log_width[0],
            weight=weight,
        )
        is_used = weight > 0
        return replace(problem.take(self.rows[is_used]), lifetimes=first_sample.take(is_used))


def ranks_within(sizes: Array) -> Array:
    """Number the members of consecutive groups of these sizes: [2, 3] gives [0, 1, 0, 1, 2]."""
    group_starts = np.cumsum(sizes) - sizes
    return np.arange(sizes.sum()) - np.repeat(group_starts, sizes)


def split_counts(counts: Array, n_parts: Array) -> tuple[Array, Array]:
    """Split each count along the last axis into so many whole numbers, as evenly as can be.

    Return the index of the count that each part comes from, and the parts.
    """
    source = np.repeat(np.arange(len(n_parts)), n_parts)
    quotient, remainder = np.divmod(counts[..., source], n_parts[source])
    return source, quotient + (ranks_within(n_parts) < remainder)
