"""How the data were observed: when units were lost from view, and how failures were recorded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.errors import InputError
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array

TIMES, ONE_INSPECTION, LEFT_CENSORED, INTERVALS = "times", "once", "left", "intervals"
_MOST_DONORS, _MOST_EDGES, _MOST_STRATA = 400, 1000, 200
_CELLS_AT_ONCE = 2_000_000


def _censoring_hazard(
    time: Array, censored: Array, entry: Array, weight: Array
) -> tuple[Array, Array]:
    """The censoring times, and the Kaplan-Meier's cumulative hazard before each and at the end."""
    table = RiskTable.of(time, censored, weight, entry, ties_leave_first=True)
    times, hazard = table.times, table.hazard
    # A hazard of 1 must stop every draw that reaches it, and no draw that starts after it.
    steps = np.where(hazard < 1, -np.log1p(-np.where(hazard < 1, hazard, 0.0)), 1e3)
    return times, np.r_[0.0, np.cumsum(steps)]


@dataclass(frozen=True)
class Observation:
    """`data` has one lifetime for each subject. Censoring is estimated within `strata`."""

    scheme: str
    data: Lifetimes
    strata: Array | None

    @classmethod
    def of(cls, problem: Problem, patterns: Callable[[], Array]) -> Self:
        """`patterns` numbers the rows that share their covariates."""
        data = problem.by_subject
        if data.has_times:
            scheme = TIMES
        elif (data.right | (data.log_lower == data.log_entry)).all():
            scheme = ONE_INSPECTION
        else:
            scheme = LEFT_CENSORED if (data.exact | data.left).all() else INTERVALS
        if problem.lifetimes.late.any() and not (
            scheme == TIMES or (scheme == ONE_INSPECTION and problem.subject is None)
        ):
            raise InputError(
                "Simulation is not defined for interval-censored data with late entry: the rows "
                "do not show when a unit would have been inspected. Use residuals(), compare(), "
                "or conf_int(method='bootstrap', resample='cases')."
            )
        # Batches and test cells are often followed for different lengths of time.
        strata = None
        if problem.subject is None and (scheme == INTERVALS or (problem.units > 1).any()):
            strata = np.unique(patterns(), return_inverse=True)[1]
        return cls(
            scheme, data, strata if strata is not None and strata.max() < _MOST_STRATA else None
        )

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """Each subject's last log time and whether it is censored; mirrored for left censoring."""
        data = self.data
        if self.scheme == LEFT_CENSORED:
            return -data.log_time, data.left
        last = data.log_time if self.scheme == TIMES else data.log_upper
        return np.where(data.right, data.log_lower, last), data.right

    @cached_property
    def _hazards(self) -> list[tuple[Array, Array, Array]]:
        """Subjects, with the censoring times and hazard that apply to them. Later ones prevail."""
        time, censored = self._ends
        groups: list[Any] = [np.ones(len(time), bool)]
        for stratum in range(0 if self.strata is None else self.strata.max() + 1):
            if censored[members := self.strata == stratum].any():
                groups.append(members)
        columns = (time, censored, self.data.log_entry, self.data.weight)
        return [(rows, *_censoring_hazard(*(c[rows] for c in columns))) for rows in groups]

    @cached_property
    def marks(self) -> Array:
        return np.unique(np.r_[-np.inf, self.data.log_lower, self.data.log_upper, np.inf])

    def draws_limit(self) -> Array:
        """The subjects whose censoring time was not seen."""
        return ~self._ends[1] & (self.scheme != ONE_INSPECTION)

    def windows(self, subjects: Array, exponential: Array) -> tuple[Array, Array]:
        """Log times (samples, subjects): a failure before the first is only known to be so, and
        one after the second is not seen.

        A censored unit keeps its own time; the others draw one beyond theirs.
        """
        time, censored = (column[subjects] for column in self._ends)
        limit = np.tile(time, (len(exponential), 1))
        if self.scheme == ONE_INSPECTION:
            return limit, limit
        for members, times, total in self._hazards:
            drawn = members[subjects] & ~censored
            reached = total[np.searchsorted(times, time[drawn])] + exponential[:, drawn]
            limit[:, drawn] = np.r_[times, np.inf][np.searchsorted(total[1:], reached)]
        if self.scheme == LEFT_CENSORED:
            return -limit, np.full(limit.shape, np.inf)
        if self.scheme == INTERVALS and not self.data.exact.any():
            limit = np.minimum(limit, self.marks[-2])
        return np.full(limit.shape, -np.inf), limit

    def inspections(
        self, cdf: Callable[[Array], Array], generator: np.random.Generator
    ) -> "Inspections":
        """`cdf` is the fitted one of all units together, at log times."""
        data, spans = self.data, self.data.event & ~self.data.exact
        ends, group = np.unique(
            np.c_[data.log_lower, data.log_upper][spans], axis=0, return_inverse=True
        )
        share = np.bincount(group.ravel(), data.weight[spans]) / data.weight.sum()
        if len(ends) > _MOST_DONORS:
            places = (np.arange(_MOST_DONORS) + generator.random()) / _MOST_DONORS * share.sum()
            chosen, times = np.unique(np.searchsorted(np.cumsum(share), places), return_counts=True)
            ends, share = ends[chosen], times * share.sum() / _MOST_DONORS
        low, high = ends.T
        _, times, total = self._hazards[0]
        seen = (cdf(high) - cdf(low)) * np.exp(-total[np.searchsorted(times, high)])
        inspections = Inspections(
            low,
            high,
            share / np.maximum(seen, 1e-300),
            bool(data.exact.any()),
            self.marks,
            self.marks,
        )
        if len(self.marks) <= _MOST_EDGES:
            return inspections
        spread = self.marks[:: len(self.marks) // _MOST_DONORS]
        return replace(inspections, edges=np.unique(np.r_[spread, low, high, np.inf]))


@dataclass(frozen=True)
class Inspections:
    """Observed intervals, to lend to simulated failures.

    Under non-informative inspection, an interval's `chance` given that it holds the failure is its
    frequency over its fitted probability. What chance is left goes to an exact time if the data
    have any. Otherwise a failure that no interval holds gets the neighbouring `marks`.
    """

    low: Array
    high: Array
    chance: Array
    has_exact: bool
    marks: Array
    # No interval ends between two of these.
    edges: Array

    def _chances(self, log_t: Array) -> Array:
        """(times, intervals + 1), the last column being that of no interval."""
        chances = ((self.low < log_t[:, None]) & (log_t[:, None] <= self.high)) * self.chance
        total = chances.sum(1, keepdims=True)
        divisor = np.maximum(total, 1.0) if self.has_exact else np.where(total > 0, total, 1.0)
        rest = np.maximum(1 - total, 0.0) if self.has_exact else 1.0 * (total == 0)
        return np.hstack([chances / divisor, rest])

    def around(self, log_t: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """The recorded ends for single failures."""
        lower, upper = log_t.copy(), log_t.copy()
        if not self.has_exact:
            place = np.maximum(np.searchsorted(self.marks, log_t), 1)
            lower, upper = self.marks[place - 1], self.marks[place]
        step = _CELLS_AT_ONCE // (len(self.low) + 1)
        for start in range(0, len(log_t), step):
            running = np.cumsum(self._chances(log_t[start : start + step])[:, :-1], 1)
            picked = (running <= generator.random(len(running))[:, None]).sum(1)
            lent = np.flatnonzero(picked < len(self.low))
            lower[start + lent], upper[start + lent] = (
                self.low[picked[lent]],
                self.high[picked[lent]],
            )
        return lower, upper

    def around_cells(
        self, lower: Array, upper: Array, counts: Array, generator: np.random.Generator
    ) -> tuple[Array, Array, Array, Array]:
        """For counts between neighbouring edges: each record's cell, ends and count."""
        tops, cell_top = np.unique(upper, return_inverse=True)
        chances = self._chances(tops)
        # Only the few intervals that hold a cell need a draw.
        options = np.argsort(-chances, 1)[:, : (chances > 0).sum(1).max(initial=1)]
        shares = np.take_along_axis(chances, options, 1)[cell_top]
        drawn = generator.multinomial(counts, shares / shares.sum(1, keepdims=True))
        cell, column = np.nonzero(drawn)
        picked = options[cell_top[cell], column]
        lent, donor = picked < len(self.low), np.minimum(picked, len(self.low) - 1)
        low, high = (
            np.where(lent, self.low[donor], lower[cell]),
            np.where(lent, self.high[donor], upper[cell]),
        )
        return cell, low, high, drawn[cell, column]
