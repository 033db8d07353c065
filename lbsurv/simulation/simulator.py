"""Simulating lifetimes from a fit, and observing them the way the data were observed.

Units that share their covariates, entry and censoring time form a cohort, whose failures are drawn
as counts. So the cost follows the rows, however many units they stand for. A few failures get their
times by inverse transform sampling. Many are counted in cells, which are narrow intervals of time,
by one multinomial draw. A record is a lifetime as it was observed, with its number of units.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from lbsurv.caching import cached_property
from lbsurv.design.covariates import Covariates
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.curves import Curves
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.numerics.roots import root_between
from lbsurv.simulation.observation import INTERVALS, Observation
from lbsurv.simulation.sample import Sample, ranks_within, split_counts

# About this many lifetimes, over all samples, are drawn and refitted as one piece of work.
_ELEMENTS_PER_PIECE = 36_000
# A sample has about this many lifetimes if the rows are few and the units many.
_LIFETIMES_PER_SAMPLE = 5_000
# A cohort's many failures are counted in this many cells. The fewest lose 3% of the information.
_FEWEST_CELLS = 24
_MOST_CELLS = 256
# The units of a failed row draw up to this many different censoring times.
_MOST_PARTS = 32
# The distribution of all units together is the mean over a sample of this many rows.
_ROWS_AVERAGED = 400
# Up to this many rows have their cumulative hazards tabulated, at so many times.
_MOST_ROWS_TABULATED = 10_000
_TABULATED_TIMES = 40


class _Units(NamedTuple):
    """Groups of units: the `size` of each, its sample in the batch, and its row of the problem.

    `lower` and `upper` are log times. For a cohort they are its times of left and right censoring,
    and for a record they are the ends of the interval that holds the lifetime.
    """

    sample: Array
    row: Array
    lower: Array
    upper: Array
    size: Array

    @classmethod
    def joined(cls, parts: list["_Units"]) -> "_Units":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def take(self, chosen: Array) -> "_Units":
        return _Units(*(column[chosen] for column in self))

    def merged(self) -> "_Units":
        """Return the groups with equal ones added together, in order of row and sample."""
        units = self.take(np.lexsort((self.upper, self.lower, self.sample, self.row)))
        columns = (units.sample, units.row, units.lower, units.upper)
        differs = np.any([column[1:] != column[:-1] for column in columns], axis=0)
        starts = np.flatnonzero(np.r_[True, differs])
        return units.take(starts)._replace(size=np.add.reduceat(units.size, starts))


def samples_per_batch(problem: Problem, are_simulated: bool = True) -> int:
    """Return how many samples to draw and refit as one batch."""
    if are_simulated and problem.has_dependent_rows:
        return 1
    n_failures = problem.units[problem.lifetimes.event].sum()
    n_lifetimes = max(len(problem.lifetimes), min(n_failures, _LIFETIMES_PER_SAMPLE))
    return int(np.clip(_ELEMENTS_PER_PIECE // n_lifetimes, 1, 100))


def _first_equal_row(*columns: Array) -> Array:
    """Return, for each row, the index of the first that has the same values."""
    group = group_equal_rows(np.column_stack(columns))
    _, first_rows = np.unique(group, return_index=True)
    return first_rows[group]


@dataclass(frozen=True)
class Simulator:
    """Draws samples of independent lifetimes from the model at `theta`.

    `cohort_row` maps each row to the first with the same covariates and entry. It is None if each
    row is one unit, and then each unit is a cohort of its own.
    """

    problem: Problem
    theta: Array
    observation: Observation
    cohort_row: Array | None

    @classmethod
    def of(cls, problem: Problem, theta: Array, also: Covariates | None = None) -> Self:
        """Return the simulator for a problem.

        Units are kept apart if they differ in the covariates `also`, of another model.
        """

        def covariates() -> Array:
            return np.hstack([c.stacked() for c in (problem.covariates, also) if c is not None])

        data = problem.lifetimes
        if not (problem.units > 1).any():
            cohort_row = None
        elif problem.subject is not None:
            cohort_row = np.arange(len(data))
        else:
            optional = (data.log_right_truncation, data.cluster)
            others = [column for column in optional if column is not None]
            cohort_row = _first_equal_row(covariates(), data.log_entry, *others)
        observation = Observation.of(problem, patterns=lambda: _first_equal_row(covariates()))
        return cls(problem, theta, observation, cohort_row)

    @cached_property
    def _predictors(self) -> tuple[Array, dict[str, Array]]:
        """Each row's location, and the shapes by key; one without covariates has a single value."""
        return self.problem.predictors(self.theta)

    def _curves(self, rows: Array) -> tuple[Array, Curves]:
        """Return these rows' locations, and their laws given any right truncation."""
        location, shapes = self._predictors
        shapes = {key: value[rows] if len(value) > 1 else value for key, value in shapes.items()}
        curves = Curves.of(self.problem.family, shapes)
        truncation = self.problem.lifetimes.log_right_truncation
        if truncation is not None:
            curves = curves.below((truncation - location)[rows])
        return location[rows], curves

    @cached_property
    def _end_of_follow_up(self) -> float:
        """The last log time in the data if some units never fail, and otherwise inf."""
        _, shapes = self._predictors
        log_total_hazard = Curves.of(self.problem.family, shapes).log_total_hazard()
        return self.observation.last_time if (log_total_hazard < np.inf).any() else np.inf

    def _cumhazard(self, rows: Array, log_t: Array) -> Array:
        """Return the rows' cumulative hazards. They are 0 at a log time of -inf, and inf at inf."""
        is_finite = np.isfinite(log_t)
        if not is_finite.any():
            return np.exp(log_t)
        location, curves = self._curves(rows)
        values = -curves.read("log_sf", np.where(is_finite, log_t - location, 0.0))
        return np.where(is_finite, values, np.exp(log_t))

    def _log_time_at(self, rows: Array, cumhazard: Array) -> Array:
        """Return the log times at which the rows reach these cumulative hazards."""
        location, curves = self._curves(rows)
        return curves.solve("log_cumhazard", np.log(cumhazard)) + location

    @cached_property
    def _table(self) -> tuple[Array, Array] | None:
        """A grid of log times, and the log cumulative hazards there (rows, times).

        It is None if the rows differ only in their location, or are too many.
        """
        data = self.problem.lifetimes
        _, shapes = self._predictors
        if len(data) > _MOST_ROWS_TABULATED or all(len(value) == 1 for value in shapes.values()):
            return None
        log_t = np.linspace(data.log_time.min() - 2, data.log_time.max() + 0.1, _TABULATED_TIMES)
        return log_t, np.log(self._cumhazard(np.arange(len(data))[:, None], log_t[None]))

    def _log_time_by_table(self, rows: Array, cumhazard: Array) -> Array:
        """Return `_log_time_at`. Roots that the table brackets take a sixth of the evaluations."""
        if self._table is None:
            return self._log_time_at(rows, cumhazard)
        grid, table = self._table
        target = np.log(cumhazard)
        after = (table[rows] < target[:, None]).sum(1)
        is_bracketed = (after > 0) & (after < len(grid))
        bracketed_rows = rows[is_bracketed]
        after = after[is_bracketed]
        target = target[is_bracketed]

        def excess(log_t: Array, which: Array) -> Array:
            return np.log(self._cumhazard(bracketed_rows[which], log_t)) - target[which]

        excess_before = table[bracketed_rows, after - 1] - target
        excess_after = table[bracketed_rows, after] - target
        log_time = np.full(len(rows), np.nan)
        log_time[is_bracketed] = root_between(
            excess, grid[after - 1], grid[after], (excess_before, excess_after)
        )
        is_unsolved = np.isnan(log_time)
        if is_unsolved.any():
            log_time[is_unsolved] = self._log_time_at(rows[is_unsolved], cumhazard[is_unsolved])
        return log_time

    def _overall_cdf(self, log_t: Array) -> Array:
        """Return the distribution function of all units together, from a systematic sample."""
        cumulative_weight = np.cumsum(self.problem.lifetimes.weight)
        grid = (np.arange(_ROWS_AVERAGED) + 0.5) / _ROWS_AVERAGED * cumulative_weight[-1]
        rows, repeats = np.unique(np.searchsorted(cumulative_weight, grid), return_counts=True)
        cumhazard = self._cumhazard(rows, np.tile(log_t[:, None], len(rows)))
        return np.average(-np.expm1(-cumhazard), axis=1, weights=repeats)

    @np.errstate(all="ignore")
    def __call__(self, count: int, generator: np.random.Generator) -> Sample:
        """Draw a batch of `count` samples, following the subjects episode by episode."""
        problem = self.problem
        cohorts, exponential = self._draw_cohorts(count, generator)
        records = []
        while len(cohorts.row):
            goes_on = ~problem.is_last[cohorts.row]
            ends = np.where(goes_on, problem.lifetimes.log_lower[cohorts.row], cohorts.upper)
            failures, n_alive = self._follow_episode(
                cohorts._replace(upper=ends), exponential, count, generator
            )
            survivors = cohorts._replace(lower=ends, upper=np.full(len(ends), np.inf), size=n_alive)
            records += [*failures, survivors]
            cohorts = cohorts._replace(row=cohorts.row + 1, size=n_alive)
            cohorts = cohorts.take(goes_on & (n_alive > 0))
            exponential = generator.exponential(size=len(cohorts.row))
        joined = _Units.joined(records)
        return self._as_batch(joined.take(joined.size > 0).merged(), count)

    def _draw_cohorts(self, count: int, generator: np.random.Generator) -> tuple[_Units, Array]:
        """Draw the censoring times for `count` samples.

        Return the cohorts on their first rows, and the exponential draws for `_follow_episode`.
        """
        first_rows = np.flatnonzero(self.problem.is_first)
        sizes = self.problem.units[first_rows].astype(np.int64)
        # The units of a row that must draw their censoring time are split, to draw several.
        must_draw = self.observation.needs_censoring_time()
        most_parts = np.clip(_LIFETIMES_PER_SAMPLE // max(must_draw.sum(), 1), 1, _MOST_PARTS)
        n_parts = np.where(must_draw, np.minimum(sizes, most_parts), 1)
        subjects, sizes = split_counts(sizes, n_parts)
        for_failure, for_censoring = generator.exponential(size=(2, count, len(subjects)))
        left, right = self.observation.censoring_times(subjects, for_censoring)
        cohorts = _Units(
            sample=np.repeat(np.arange(count), len(subjects)),
            row=np.tile(first_rows[subjects], count),
            lower=left.ravel(),
            upper=np.minimum(right, self._end_of_follow_up).ravel(),
            size=np.tile(sizes, count),
        )
        if self.cohort_row is not None:
            cohorts = cohorts._replace(row=self.cohort_row[cohorts.row]).merged()
        return cohorts, for_failure.ravel()

    def _follow_episode(
        self, cohorts: _Units, exponential: Array, count: int, generator: np.random.Generator
    ) -> tuple[list[_Units], Array]:
        """Return the records of the failures within one episode, and how many units outlive it.

        Where each cohort is one unit, it fails once its cumulative hazard since entry reaches its
        standard `exponential` draw. Otherwise the numbers of failures are binomial.
        """
        data = self.problem.lifetimes
        entry = data.log_entry[cohorts.row]
        cohorts = cohorts._replace(lower=np.maximum(cohorts.lower, entry))
        at_entry = self._cumhazard(cohorts.row, entry)
        at_lower = self._cumhazard(cohorts.row, cohorts.lower)
        at_upper = self._cumhazard(cohorts.row, cohorts.upper)
        # Early failures are left-censored. The chance of a later one is given that there was none.
        chance = -np.expm1(np.fmin(at_lower - at_upper, 0.0))
        if self.cohort_row is None:
            at_failure = at_entry + exponential
            n_early = (at_failure < at_lower).astype(int)
            n_later = (at_failure < at_upper) - n_early
            has_many = np.zeros(len(n_later), bool)
            singles = np.flatnonzero(n_later)
            at_failure = at_failure[singles]
        else:
            early_chance = -np.expm1(np.fmin(at_entry - at_lower, 0.0))
            n_early = generator.binomial(cohorts.size, early_chance)
            n_later = generator.binomial(cohorts.size - n_early, chance)
            n_cells = max(_LIFETIMES_PER_SAMPLE * count // len(n_later), _FEWEST_CELLS)
            is_grouped = self.observation.scheme == INTERVALS or data.resolution
            has_many = n_later > (_FEWEST_CELLS if is_grouped else n_cells)
            singles = np.repeat(np.arange(len(n_later)), np.where(has_many, 0, n_later))
            uniform = generator.random(len(singles))
            at_failure = at_lower[singles] - np.log1p(-uniform * chance[singles])
        failures = [
            cohorts._replace(lower=entry, upper=cohorts.lower, size=n_early),
            self._record_singly(cohorts.take(singles), at_failure, generator),
        ]
        if has_many.any():
            failed = cohorts._replace(size=n_later).take(has_many)
            n_cells = min(n_cells, _MOST_CELLS)
            failures.append(
                self._record_in_cells(
                    failed, at_lower[has_many], chance[has_many], n_cells, generator
                )
            )
        return failures, cohorts.size - n_early - n_later

    def _record_singly(
        self, cohorts: _Units, cumhazard: Array, generator: np.random.Generator
    ) -> _Units:
        """Return the record of one failure in each cohort, at this cumulative hazard."""
        log_t = self._log_time_by_table(cohorts.row, cumhazard)
        log_t = np.clip(log_t, cohorts.lower, cohorts.upper)
        lower, upper = log_t, log_t
        if self.observation.scheme == INTERVALS:
            inspections = self.observation.inspections(self._overall_cdf, generator)
            lower, upper = inspections.record_failures(log_t, generator)
            upper = np.minimum(upper, cohorts.upper)
        if step := self.problem.lifetimes.resolution:
            is_exact = lower == upper
            rounded = np.round(np.exp(lower) / step) * step
            rounded_lower = np.log(np.maximum(rounded - step / 2, 0.0))
            rounded_upper = np.log(rounded + step / 2)
            lower = np.maximum(np.where(is_exact, rounded_lower, lower), cohorts.lower)
            upper = np.where(is_exact, rounded_upper, upper)
            if self.cohort_row is not None:
                # Among many units, an interval that runs past the censoring time would be a bias.
                upper = np.minimum(upper, cohorts.upper)
        return cohorts._replace(lower=lower, upper=upper, size=np.ones(len(lower), np.int64))

    def _cell_edges(self, rows: Array, at_lower: Array, chance: Array, n_cells: int) -> Array:
        """Return the log times (cohorts, edges) between narrow cells.

        They are quantiles of each cohort's failures, at evenly spaced normal scores. If the data
        are rounded, the edges are moved to those of the rounding.
        """
        step = self.problem.lifetimes.resolution
        if step:
            n_cells = int(np.clip(4 * len(self.observation.recorded_times), n_cells, _MOST_CELLS))
        shares = special.ndtr(np.linspace(-1, 1, n_cells - 1) * (2 + np.log(n_cells) / 3))
        cumhazard = at_lower[:, None] - np.log1p(-shares * chance[:, None])
        edges = self._log_time_at(rows[:, None], cumhazard)
        if not step:
            return edges
        edges = np.log((np.floor(np.exp(edges) / step) + 0.5) * step)
        first, last = np.exp(edges[:, :1]), np.exp(edges[:, -1:])
        return np.hstack([np.log(np.maximum(first - step, 0)), edges, np.log(last + step)])

    def _record_in_cells(
        self,
        failed: _Units,
        at_lower: Array,
        chance: Array,
        n_cells: int,
        generator: np.random.Generator,
    ) -> _Units:
        """Return many failures as counts in the data's own intervals, or else in narrow cells.

        `at_lower` is each cohort's cumulative hazard at its lower end, and `chance` the
        probability that a unit which is alive there fails by the upper end.
        """
        inspections = None
        if self.observation.scheme == INTERVALS:
            inspections = self.observation.inspections(self._overall_cdf, generator)
            edges = inspections.edges[None]
        else:
            edges = self._cell_edges(failed.row, at_lower, chance, n_cells)
        lower, upper = failed.lower[:, None], failed.upper[:, None]
        edges = np.hstack([lower, np.clip(edges, lower, upper), upper])
        survival = np.exp(at_lower[:, None] - self._cumhazard(failed.row[:, None], edges))
        shares = np.maximum(-np.diff(survival), 0.0) * (edges[:, 1:] > edges[:, :-1])

        # The generator gives its last cell whatever rounding leaves, so that is the likeliest.
        order = np.argsort(shares, axis=1)
        shares = np.take_along_axis(shares, order, axis=1)
        counts = generator.multinomial(failed.size, shares / shares.sum(1, keepdims=True))
        cohort, rank = np.nonzero(counts)
        cell = order[cohort, rank]
        size = counts[cohort, rank]

        low, high = edges[cohort, cell], edges[cohort, cell + 1]
        if inspections is not None:
            source, low, high, size = inspections.record_counts(low, high, size, generator)
            cohort = cohort[source]
        elif self.problem.lifetimes.position is not None:
            # Least squares needs exact times, so a cell's failures are put at its median.
            median_survival = (survival[cohort, cell] + survival[cohort, cell + 1]) / 2
            low = self._log_time_at(failed.row[cohort], at_lower[cohort] - np.log(median_survival))
            high = low
        records = failed.take(cohort)
        return records._replace(lower=low, upper=np.minimum(high, records.upper), size=size)

    def _as_batch(self, records: _Units, count: int) -> Sample:
        """Lay out the merged records of `count` samples, with the same rows in every sample."""
        problem = self.problem
        data = problem.lifetimes
        # Each row gets as many columns as it has records in any sample.
        n_records = np.bincount(records.row * count + records.sample, minlength=len(data) * count)
        n_columns = n_records.reshape(-1, count).max(1)
        rows = np.repeat(np.arange(len(data)), n_columns)
        first_column = np.cumsum(n_columns) - n_columns
        column = first_column[records.row] + ranks_within(n_records)

        # The padding is censored at the row's own time, and has a count of 0.
        lower = np.tile(data.log_time[rows], (count, 1))
        upper = np.full(lower.shape, np.inf)
        counts = np.zeros(lower.shape)
        lower[records.sample, column] = records.lower
        upper[records.sample, column] = records.upper
        counts[records.sample, column] = records.size
        if (counts == counts[0]).all():
            counts = counts[0]

        truncation = None
        if data.log_right_truncation is not None:
            truncation = data.log_right_truncation[rows]
            upper = np.minimum(upper, truncation)
        weight = counts * (data.weight / problem.units)[rows]
        lifetimes = Lifetimes(lower, upper, upper - lower, data.log_entry[rows], weight)
        if data.cluster is not None and data.continues is not None:
            within = counts * (data.weight_in_cluster / problem.units)[rows]
            lifetimes = replace(
                lifetimes, cluster=data.cluster[rows], within=within, continues=data.continues[rows]
            )
        lifetimes = replace(lifetimes, resolution=data.resolution, log_right_truncation=truncation)
        return Sample(rows, lifetimes, counts)
