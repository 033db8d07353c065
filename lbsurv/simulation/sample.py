"""Lifetimes that stand on a problem's rows: the observed ones, or a batch of simulated ones."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array


@dataclass(frozen=True)
class Sample:
    """Lifetime j has the covariates of the problem's row `rows[j]`, and stands for `counts[..., j]`
    units. In a batch, a count of 0 pads a sample that has fewer lifetimes than the others."""

    rows: Array
    lifetimes: Lifetimes
    counts: Array

    @classmethod
    def observed(cls, problem: Problem) -> Self:
        """Each subject's last episode."""
        rows = np.flatnonzero(problem.is_last)
        data = problem.lifetimes if problem.subject is None else problem.lifetimes.take(rows)
        return cls(rows, data, problem.units[rows])

    def endings(self, problem: Problem) -> Self:
        """Without the units that live on into another episode."""
        if problem.subject is None:
            return self
        ends = self.lifetimes.event | problem.is_last[self.rows]
        lifetimes = replace(self.lifetimes, weight=self.lifetimes.weight * ends)
        return type(self)(self.rows, lifetimes, self.counts * ends)

    def in_parts(self, most: int) -> Self:
        """Each count shared as evenly as can be among up to `most` copies of its lifetime."""
        parts = np.clip(np.atleast_2d(self.counts).max(0), 1, most).astype(int)
        place, counts = shared_out(self.counts, parts)
        weight = self.lifetimes.weight[..., place] * counts / np.maximum(self.counts[..., place], 1)
        return type(self)(self.rows[place], self.lifetimes.take(place, weight), counts)

    def as_problem(self, problem: Problem) -> Problem:
        """The problem with the first sample of the batch for its data."""
        data = self.lifetimes
        weight = np.atleast_2d(data.weight)[0]
        first = {name: getattr(data, name)[0] for name in ("log_lower", "log_upper", "log_width")}
        lifetimes = replace(data, **first, weight=weight).take(weight > 0)
        return replace(problem.take(self.rows[weight > 0]), lifetimes=lifetimes)


def ranks_within(sizes: Array) -> Array:
    """0, 1, ... within each of consecutive runs of these sizes."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def shared_out(counts: Array, parts: Array) -> tuple[Array, Array]:
    """Which count each part comes from, and the part's whole-number share of it."""
    place = np.repeat(np.arange(len(parts)), parts)
    share, rest = np.divmod(counts[..., place], parts[place])
    return place, share + (ranks_within(parts) < rest)
