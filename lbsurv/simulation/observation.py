"""How the data were observed: when units were lost from view, and how failures were recorded.

Censoring times are drawn as in the conditional bootstrap. A censored unit keeps its own, and one
that failed draws a later one from the reverse Kaplan-Meier estimate of the censoring distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.errors import InputError
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array

# The schemes of observation.
TIMES = "times"  # failure times, with any right censoring
ONE_INSPECTION = "once"  # current-status data
LEFT_CENSORED = "left"  # failure times, with left censoring only
INTERVALS = "intervals"  # any other interval censoring

# Of more distinct intervals than this, a systematic sample is lent to the simulated failures.
_MOST_INTERVALS = 400
# Of more recorded times than this, only some are the edges between which failures are counted.
_MOST_EDGES = 1000
# With more patterns of covariates than this, censoring is estimated from all rows together.
_MOST_STRATA = 200
# The cap on the size of a table of failures by intervals, to save memory.
_ELEMENTS_AT_ONCE = 2_000_000


def _reverse_kaplan_meier(
    time: Array, censored: Array, entry: Array, weight: Array
) -> tuple[Array, Array]:
    """Return the m censoring times, and the cumulative hazard of censoring (m + 1,) before each
    and after the last. That is minus the log of the reverse Kaplan-Meier estimate."""
    table = RiskTable.of(time, censored, weight, entry, ties_leave_first=True)
    hazard = table.hazard
    is_below_one = hazard < 1
    steps = -np.log1p(-np.where(is_below_one, hazard, 0.0))
    # A hazard of 1 must stop every draw that reaches it, and no draw that starts after it.
    steps = np.where(is_below_one, steps, 1e3)
    return table.times, np.r_[0.0, np.cumsum(steps)]


def _scheme_of(data: Lifetimes) -> str:
    if data.has_times:
        return TIMES
    if (data.right | (data.log_lower == data.log_entry)).all():
        return ONE_INSPECTION
    if (data.exact | data.left).all():
        return LEFT_CENSORED
    return INTERVALS


@dataclass(frozen=True)
class Observation:
    """The way in which the data were observed, for simulated lifetimes to be observed alike.

    `data` has one lifetime for each subject. Censoring is estimated within any `strata`.
    """

    scheme: str
    data: Lifetimes
    strata: Array | None

    @classmethod
    def of(cls, problem: Problem, patterns: Callable[[], Array]) -> Self:
        """Read the scheme from the data. `patterns` gives rows with equal covariates one number."""
        data = problem.by_subject
        scheme = _scheme_of(data)
        has_episodes = problem.subject is not None
        allows_late_entry = scheme == TIMES or (scheme == ONE_INSPECTION and not has_episodes)
        if problem.lifetimes.late.any() and not allows_late_entry:
            raise InputError(
                "Simulation is not defined for interval-censored data with late entry: the rows "
                "do not show when a unit would have been inspected. Use residuals(), compare(), "
                "or conf_int(method='bootstrap', resample='cases')."
            )
        # Batches and test cells are often followed for different lengths of time.
        if not has_episodes and (scheme == INTERVALS or (problem.units > 1).any()):
            _, strata = np.unique(patterns(), return_inverse=True)
            if strata.max() < _MOST_STRATA:
                return cls(scheme, data, strata)
        return cls(scheme, data, strata=None)

    @cached_property
    def _follow_up(self) -> tuple[Array, Array]:
        """Each subject's last log time, and whether it is censored there.

        Under left censoring the log times are negated, which makes it right censoring.
        """
        data = self.data
        if self.scheme == LEFT_CENSORED:
            return -data.log_time, data.left
        failed_by = data.log_time if self.scheme == TIMES else data.log_upper
        return np.where(data.right, data.log_lower, failed_by), data.right

    @cached_property
    def _censoring_curves(self) -> list[tuple[Array, Array, Array]]:
        """Masks of subjects, each with the censoring times and cumulative hazard that apply.

        The first is for all subjects. Those of the strata that have censoring follow, and prevail.
        """
        time, censored = self._follow_up
        groups = [np.ones(len(time), bool)]
        if self.strata is not None:
            for stratum in range(self.strata.max() + 1):
                members = self.strata == stratum
                if censored[members].any():
                    groups.append(members)
        entry = self.data.log_entry
        weight = self.data.weight
        curves = []
        for members in groups:
            times, cumhazard = _reverse_kaplan_meier(
                time[members], censored[members], entry[members], weight[members]
            )
            curves.append((members, times, cumhazard))
        return curves

    @cached_property
    def recorded_times(self) -> Array:
        """The distinct log times in the data, in order, from -inf to inf."""
        return np.unique(np.r_[-np.inf, self.data.log_lower, self.data.log_upper, np.inf])

    @property
    def last_time(self) -> float:
        """The largest finite log time in the data."""
        return self.recorded_times[-2]

    def needs_censoring_time(self) -> Array:
        """Return which subjects must draw a censoring time, because theirs was not seen."""
        _, censored = self._follow_up
        if self.scheme == ONE_INSPECTION:
            return np.zeros(len(censored), bool)
        return ~censored

    def censoring_times(self, subjects: Array, exponential: Array) -> tuple[Array, Array]:
        """Return the log times of left censoring and of right censoring, (samples, subjects).

        A failure before the first is only known to be so, and one after the second is not seen.
        A censored unit keeps its own time. The others get one beyond theirs, from the standard
        `exponential` draws (samples, subjects).
        """
        all_times, all_censored = self._follow_up
        time = all_times[subjects]
        censored = all_censored[subjects]
        censoring = np.tile(time, (len(exponential), 1))
        if self.scheme == ONE_INSPECTION:
            return censoring, censoring
        for members, times, cumhazard in self._censoring_curves:
            draws = members[subjects] & ~censored
            reached = cumhazard[np.searchsorted(times, time[draws])] + exponential[:, draws]
            censoring[:, draws] = np.r_[times, np.inf][np.searchsorted(cumhazard[1:], reached)]
        if self.scheme == LEFT_CENSORED:
            return -censoring, np.full(censoring.shape, np.inf)
        if self.scheme == INTERVALS and not self.data.exact.any():
            censoring = np.minimum(censoring, self.last_time)
        return np.full(censoring.shape, -np.inf), censoring

    def _observed_intervals(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return the distinct intervals (m, 2) that hold failures, and each one's share of the
        units. Of very many, return a systematic sample in proportion to those shares."""
        data = self.data
        in_interval = data.event & ~data.exact
        ends, group = np.unique(
            np.c_[data.log_lower, data.log_upper][in_interval], axis=0, return_inverse=True
        )
        share = np.bincount(group.ravel(), weights=data.weight[in_interval]) / data.weight.sum()
        if len(ends) <= _MOST_INTERVALS:
            return ends, share
        grid = (np.arange(_MOST_INTERVALS) + generator.random()) / _MOST_INTERVALS * share.sum()
        chosen, repeats = np.unique(np.searchsorted(np.cumsum(share), grid), return_counts=True)
        return ends[chosen], repeats * share.sum() / _MOST_INTERVALS

    def inspections(
        self, cdf: Callable[[Array], Array], generator: np.random.Generator
    ) -> "Inspections":
        """Return the intervals in which to record simulated failures.

        `cdf` is the fitted distribution function of all units together, at log times.
        """
        ends, share = self._observed_intervals(generator)
        low, high = ends.T
        _, times, cumhazard = self._censoring_curves[0]
        still_followed = np.exp(-cumhazard[np.searchsorted(times, high)])
        fitted_share = (cdf(high) - cdf(low)) * still_followed
        edges = self.recorded_times
        if len(edges) > _MOST_EDGES:
            thinned = edges[:: len(edges) // _MOST_INTERVALS]
            edges = np.unique(np.r_[thinned, low, high, np.inf])
        return Inspections(
            low,
            high,
            chance=share / np.maximum(fitted_share, 1e-300),
            has_exact=bool(self.data.exact.any()),
            recorded_times=self.recorded_times,
            edges=edges,
        )


@dataclass(frozen=True)
class Inspections:
    """Observed intervals of log time, from `low` to `high`, to lend to simulated failures.

    Under non-informative inspection, an interval's `chance` given that it holds the failure is its
    frequency over its fitted probability. What chance is left goes to an exact time if the data
    have any. Otherwise a failure that no interval holds gets the neighbouring `recorded_times`.
    """

    low: Array
    high: Array
    chance: Array
    has_exact: bool
    recorded_times: Array
    # No interval ends between two of these.
    edges: Array

    def _chances(self, log_t: Array) -> Array:
        """Return (times, intervals + 1): the chance that a failure at each time is recorded in each
        interval or, in the last column, in none."""
        holds_time = (self.low < log_t[:, None]) & (log_t[:, None] <= self.high)
        chances = holds_time * self.chance
        total = chances.sum(1, keepdims=True)
        if self.has_exact:
            divisor = np.maximum(total, 1.0)
            in_none = np.maximum(1 - total, 0.0)
        else:
            divisor = np.where(total > 0, total, 1.0)
            in_none = np.where(total == 0, 1.0, 0.0)
        return np.hstack([chances / divisor, in_none])

    def record_failures(self, log_t: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """Draw the interval in which each single failure is recorded, and return its two ends."""
        if self.has_exact:
            lower, upper = log_t.copy(), log_t.copy()
        else:
            after = np.maximum(np.searchsorted(self.recorded_times, log_t), 1)
            lower, upper = self.recorded_times[after - 1], self.recorded_times[after]
        n_intervals = len(self.low)
        block_size = _ELEMENTS_AT_ONCE // (n_intervals + 1)
        for start in range(0, len(log_t), block_size):
            chances = self._chances(log_t[start : start + block_size])
            cumulative = np.cumsum(chances[:, :-1], axis=1)
            picked = (cumulative <= generator.random(len(cumulative))[:, None]).sum(1)
            in_interval = np.flatnonzero(picked < n_intervals)
            lower[start + in_interval] = self.low[picked[in_interval]]
            upper[start + in_interval] = self.high[picked[in_interval]]
        return lower, upper

    def record_counts(
        self, lower: Array, upper: Array, counts: Array, generator: np.random.Generator
    ) -> tuple[Array, Array, Array, Array]:
        """Share out counts of failures among the intervals, by multinomial draws.

        Each count is that of a cell from `lower` to `upper`, between neighbouring edges. Return
        each record's cell, its two ends and its count.
        """
        distinct_uppers, upper_index = np.unique(upper, return_inverse=True)
        chances = self._chances(distinct_uppers)
        # Only the few intervals that hold a cell need a draw.
        n_options = (chances > 0).sum(1).max(initial=1)
        options = np.argsort(-chances, axis=1)[:, :n_options]
        shares = np.take_along_axis(chances, options, axis=1)[upper_index]
        drawn = generator.multinomial(counts, shares / shares.sum(1, keepdims=True))
        cell, option = np.nonzero(drawn)
        picked = options[upper_index[cell], option]
        in_interval = picked < len(self.low)
        interval = np.minimum(picked, len(self.low) - 1)
        low = np.where(in_interval, self.low[interval], lower[cell])
        high = np.where(in_interval, self.high[interval], upper[cell])
        return cell, low, high, drawn[cell, option]
