"""Simulating lifetimes from a fit, and observing them the way the data were observed.

Units that share their covariates, entry and censoring time form a cohort, whose failures are drawn
as counts. So the cost follows the rows, however many units they stand for.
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
from lbsurv.simulation.sample import Sample, ranks_within, shared_out

_ELEMENTS_PER_PIECE = 36_000
# A sample has about this many lifetimes if the rows are few and the units many.
_LIFETIMES = 5_000
# A cohort's many failures are counted in this many cells. The fewest lose 3% of the information.
_FEWEST_CELLS, _MOST_CELLS = 24, 256
# The units of a failed row draw up to this many different censoring times.
_MOST_PARTS = 32
_ROWS_AVERAGED = 400
_MOST_ROWS_TABULATED, _TABULATED_TIMES = 10_000, 40


class _Units(NamedTuple):
    """Counts of units on a row of a sample. For a cohort the ends are its window of observation,
    and for a record they are the lifetime's."""

    sample: Array
    row: Array
    lower: Array
    upper: Array
    size: Array

    def take(self, chosen: Array) -> "_Units":
        return _Units(*(column[chosen] for column in self))

    def merged(self) -> "_Units":
        """With equal entries as one, in order of row and sample."""
        units = self.take(np.lexsort((self.upper, self.lower, self.sample, self.row)))
        changes = np.any([column[1:] != column[:-1] for column in units[:4]], 0)
        starts = np.flatnonzero(np.r_[True, changes])
        return units.take(starts)._replace(size=np.add.reduceat(units.size, starts))


def samples_per_piece(problem: Problem, are_simulated: bool = True) -> int:
    if are_simulated and problem.has_dependent_rows:
        return 1
    size = max(
        len(problem.lifetimes), min(problem.units[problem.lifetimes.event].sum(), _LIFETIMES)
    )
    return int(np.clip(_ELEMENTS_PER_PIECE // size, 1, 100))


def _first_alike(*columns: Array) -> Array:
    """For each row, the first that has the same values."""
    group = group_equal_rows(np.column_stack(columns))
    return np.unique(group, return_index=True)[1][group]


@dataclass(frozen=True)
class Simulator:
    """`alike` maps each row to the first with the same covariates and entry."""

    problem: Problem
    theta: Array
    observation: Observation
    alike: Array | None

    @classmethod
    def of(cls, problem: Problem, theta: Array, also: Covariates | None = None) -> Self:
        """Units are kept apart if they differ in the covariates `also`, of another model."""

        def covariates() -> Array:
            return np.hstack([c.stacked() for c in (problem.covariates, also) if c is not None])

        alike = None
        if (problem.units > 1).any():
            alike = np.arange(len(problem.lifetimes))
            if problem.subject is None:
                data = problem.lifetimes
                others = [
                    own for own in (data.log_right_truncation, data.cluster) if own is not None
                ]
                alike = _first_alike(covariates(), data.log_entry, *others)
        return cls(
            problem, theta, Observation.of(problem, lambda: _first_alike(covariates())), alike
        )

    @cached_property
    def _predictors(self) -> tuple[Array, dict[str, Array]]:
        return self.problem.predictors(self.theta)

    def _curves(self, rows: Array) -> tuple[Array, Curves]:
        location, shapes = self._predictors
        own = {key: value[rows] if len(value) > 1 else value for key, value in shapes.items()}
        curves, limit = (
            Curves.of(self.problem.family, own),
            self.problem.lifetimes.log_right_truncation,
        )
        return location[rows], curves if limit is None else curves.below((limit - location)[rows])

    @cached_property
    def _log_end(self) -> float:
        """If some units never fail, follow-up must end: at the last time in the data."""
        total = Curves.of(self.problem.family, self._predictors[1]).log_total_hazard()
        return self.observation.marks[-2] if (total < np.inf).any() else np.inf

    def _cumhazard(self, rows: Array, log_t: Array) -> Array:
        finite = np.isfinite(log_t)
        if not finite.any():
            return np.exp(log_t)
        location, curves = self._curves(rows)
        values = -curves.read("log_sf", np.where(finite, log_t - location, 0.0))
        return np.where(finite, values, np.exp(log_t))

    def _log_time(self, rows: Array, cumhazard: Array) -> Array:
        location, curves = self._curves(rows)
        return curves.solve("log_cumhazard", np.log(cumhazard)) + location

    @cached_property
    def _table(self) -> tuple[Array, Array] | None:
        """Log times, and each row's log cumulative hazard at them, if rows have laws of their own
        and are not too many."""
        data, shapes = self.problem.lifetimes, self._predictors[1]
        if len(data) > _MOST_ROWS_TABULATED or all(len(value) == 1 for value in shapes.values()):
            return None
        log_t = np.linspace(data.log_time.min() - 2, data.log_time.max() + 0.1, _TABULATED_TIMES)
        return log_t, np.log(self._cumhazard(np.arange(len(data))[:, None], log_t[None]))

    def _log_times(self, rows: Array, cumhazard: Array) -> Array:
        """As `_log_time`, for many at once. From a table they take a sixth of the evaluations."""
        if self._table is None:
            return self._log_time(rows, cumhazard)
        (grid, table), target = self._table, np.log(cumhazard)
        after = (table[rows] < target[:, None]).sum(1)
        is_inside, found = (after > 0) & (after < len(grid)), np.full(len(rows), np.nan)
        own, after, target = rows[is_inside], after[is_inside], target[is_inside]
        found[is_inside] = root_between(
            lambda log_t, which: np.log(self._cumhazard(own[which], log_t)) - target[which],
            grid[after - 1],
            grid[after],
            (table[own, after - 1] - target, table[own, after] - target),
        )
        if (rest := np.isnan(found)).any():
            found[rest] = self._log_time(rows[rest], cumhazard[rest])
        return found

    def _overall_cdf(self, log_t: Array) -> Array:
        total = np.cumsum(self.problem.lifetimes.weight)
        rows = np.searchsorted(
            total, (np.arange(_ROWS_AVERAGED) + 0.5) / _ROWS_AVERAGED * total[-1]
        )
        rows, times = np.unique(rows, return_counts=True)
        cumhazard = self._cumhazard(rows, np.tile(log_t[:, None], len(rows)))
        return np.average(-np.expm1(-cumhazard), 1, times)

    @np.errstate(all="ignore")
    def __call__(self, count: int, generator: np.random.Generator) -> Sample:
        problem, data = self.problem, self.problem.lifetimes
        first = np.flatnonzero(problem.is_first)
        sizes, draws_limit = problem.units[first].astype(np.int64), self.observation.draws_limit()
        most = np.clip(_LIFETIMES // max(draws_limit.sum(), 1), 1, _MOST_PARTS)
        subjects, sizes = shared_out(sizes, np.where(draws_limit, np.minimum(sizes, most), 1))
        latent, waiting = generator.exponential(size=(2, count, len(subjects)))
        floor, limit = self.observation.windows(subjects, waiting)
        cohorts = _Units(
            np.repeat(np.arange(count), len(subjects)),
            np.tile(first[subjects], count),
            floor.ravel(),
            np.minimum(limit, self._log_end).ravel(),
            np.tile(sizes, count),
        )
        if self.alike is not None:
            cohorts = cohorts._replace(row=self.alike[cohorts.row]).merged()
        records, latent = [], latent.ravel()
        while len(cohorts.row):
            goes_on = ~problem.is_last[cohorts.row]
            ends = np.where(goes_on, data.log_lower[cohorts.row], cohorts.upper)
            failures, alive = self._follow(cohorts._replace(upper=ends), latent, count, generator)
            records += [
                *failures,
                cohorts._replace(lower=ends, upper=np.full(len(ends), np.inf), size=alive),
            ]
            cohorts = cohorts._replace(row=cohorts.row + 1, size=alive).take(goes_on & (alive > 0))
            latent = generator.exponential(size=len(cohorts.row))
        joined = _Units(*map(np.concatenate, zip(*records, strict=True)))
        return self._batch(joined.take(joined.size > 0).merged(), count)

    def _follow(
        self, cohorts: _Units, latent: Array, count: int, generator: np.random.Generator
    ) -> tuple[list[_Units], Array]:
        """The failures within one episode, and how many units outlive it.

        Where each cohort is one unit, `latent` is the cumulative hazard at which it fails.
        """
        entry = self.problem.lifetimes.log_entry[cohorts.row]
        cohorts = cohorts._replace(lower=np.maximum(cohorts.lower, entry))
        at_entry, at_floor, at_limit = (
            self._cumhazard(cohorts.row, end) for end in (entry, cohorts.lower, cohorts.upper)
        )
        chance = -np.expm1(np.fmin(at_floor - at_limit, 0.0))
        if self.alike is None:
            reached = at_entry + latent
            early = 1 * (reached < at_floor)
            later = (reached < at_limit) - early
            single, many = np.flatnonzero(later), np.zeros(len(later), bool)
            reached = reached[single]
        else:
            early = generator.binomial(cohorts.size, -np.expm1(np.fmin(at_entry - at_floor, 0.0)))
            later = generator.binomial(cohorts.size - early, chance)
            n_cells = max(_LIFETIMES * count // len(later), _FEWEST_CELLS)
            is_grouped = self.observation.scheme == INTERVALS or self.problem.lifetimes.resolution
            many = later > (_FEWEST_CELLS if is_grouped else n_cells)
            single = np.repeat(np.arange(len(later)), np.where(many, 0, later))
            reached = at_floor[single] - np.log1p(-generator.random(len(single)) * chance[single])
        failures = [
            cohorts._replace(lower=entry, upper=cohorts.lower, size=early),
            self._one_by_one(cohorts.take(single), reached, generator),
        ]
        if many.any():
            failed = cohorts._replace(size=later).take(many)
            failures.append(
                self._in_cells(
                    failed, at_floor[many], chance[many], min(n_cells, _MOST_CELLS), generator
                )
            )
        return failures, cohorts.size - early - later

    def _one_by_one(
        self, units: _Units, cumhazard: Array, generator: np.random.Generator
    ) -> _Units:
        lower = upper = np.clip(self._log_times(units.row, cumhazard), units.lower, units.upper)
        if self.observation.scheme == INTERVALS:
            inspections = self.observation.inspections(self._overall_cdf, generator)
            lower, upper = inspections.around(lower, generator)
            upper = np.minimum(upper, units.upper)
        if step := self.problem.lifetimes.resolution:
            exact, rounded = lower == upper, np.round(np.exp(lower) / step) * step
            start = np.log(np.maximum(rounded - step / 2, 0.0))
            lower = np.maximum(np.where(exact, start, lower), units.lower)
            upper = np.where(exact, np.log(rounded + step / 2), upper)
            # Among many units, an interval that runs past the censoring time would show as bias.
            upper = upper if self.alike is None else np.minimum(upper, units.upper)
        return units._replace(lower=lower, upper=upper, size=np.ones(len(lower), np.int64))

    def _in_cells(
        self,
        failed: _Units,
        at_floor: Array,
        chance: Array,
        n_cells: int,
        generator: np.random.Generator,
    ) -> _Units:
        """Many failures as counts in the data's own intervals, or else in narrow ones."""
        data, rows, inspections = self.problem.lifetimes, failed.row[:, None], None
        if self.observation.scheme == INTERVALS:
            inspections = self.observation.inspections(self._overall_cdf, generator)
            edges = inspections.edges[None]
        else:
            n_cells = (
                int(np.clip(4 * len(self.observation.marks), n_cells, _MOST_CELLS))
                if data.resolution
                else n_cells
            )
            shares = special.ndtr(np.linspace(-1, 1, n_cells - 1) * (2 + np.log(n_cells) / 3))
            edges = self._log_time(rows, at_floor[:, None] - np.log1p(-shares * chance[:, None]))
            if step := data.resolution:
                edges = np.log((np.floor(np.exp(edges) / step) + 0.5) * step)
                first, last = np.exp(edges[:, :1]), np.exp(edges[:, -1:])
                edges = np.hstack([np.log(np.maximum(first - step, 0)), edges, np.log(last + step)])
        lower, upper = failed.lower[:, None], failed.upper[:, None]
        edges = np.hstack([lower, np.clip(edges, lower, upper), upper])
        alive = np.exp(at_floor[:, None] - self._cumhazard(rows, edges))
        shares = np.maximum(-np.diff(alive), 0.0) * (edges[:, 1:] > edges[:, :-1])
        # The generator gives its last cell whatever rounding leaves, so that is the likeliest.
        order = np.argsort(shares, 1)
        shares = np.take_along_axis(shares, order, 1)
        counts = generator.multinomial(failed.size, shares / shares.sum(1, keepdims=True))
        cohort, place = np.nonzero(counts)
        cell, size = order[cohort, place], counts[cohort, place]
        low, high = edges[cohort, cell], edges[cohort, cell + 1]
        if inspections:
            cell, low, high, size = inspections.around_cells(low, high, size, generator)
            cohort = cohort[cell]
        elif data.position is not None:
            middle = at_floor[cohort] - np.log((alive[cohort, cell] + alive[cohort, cell + 1]) / 2)
            low = high = self._log_time(failed.row[cohort], middle)
        units = failed.take(cohort)
        return units._replace(lower=low, upper=np.minimum(high, units.upper), size=size)

    def _batch(self, records: _Units, count: int) -> Sample:
        """The merged records laid out with the same rows in every sample."""
        problem, data = self.problem, self.problem.lifetimes
        sizes = np.bincount(records.row * count + records.sample, minlength=len(data) * count)
        widths = sizes.reshape(-1, count).max(1)
        rows = np.repeat(np.arange(len(data)), widths)
        places = records.sample, (np.cumsum(widths) - widths)[records.row] + ranks_within(sizes)
        lower = np.tile(data.log_time[rows], (count, 1))
        upper, counts = np.full(lower.shape, np.inf), np.zeros(lower.shape)
        lower[places], upper[places], counts[places] = records.lower, records.upper, records.size
        counts = counts[0] if (counts == counts[0]).all() else counts
        weight = counts * (data.weight / problem.units)[rows]
        limit = None if data.log_right_truncation is None else data.log_right_truncation[rows]
        upper = upper if limit is None else np.minimum(upper, limit)
        lifetimes = Lifetimes(lower, upper, upper - lower, data.log_entry[rows], weight)
        if data.cluster is not None and data.continues is not None:
            within = counts * (data.weight_in_cluster / problem.units)[rows]
            lifetimes = replace(
                lifetimes, cluster=data.cluster[rows], within=within, continues=data.continues[rows]
            )
        return Sample(
            rows, replace(lifetimes, resolution=data.resolution, log_right_truncation=limit), counts
        )
