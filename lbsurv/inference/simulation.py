"""Simulating lifetimes from a fit, and observing them the way the data were observed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.estimation.problem import Problem
from lbsurv.families.curves import Curves
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.product_limit import hazard_steps

_MOST_UNITS = 200_000
_MOST_DONORS = 400
_ELEMENTS_PER_PIECE = 12_000


def samples_per_piece(problem: Problem) -> int:
    return int(np.clip(_ELEMENTS_PER_PIECE // len(problem.lifetimes), 1, 100))


def one_row_per_unit(problem: Problem) -> Problem:
    """Frequency weights as repeated rows, since each unit has a lifetime of its own."""
    if (problem.units == 1).all():
        return problem
    if problem.units.sum() > _MOST_UNITS:
        raise InputError(
            f"The weights count {problem.units.sum():,.0f} units, and simulation draws one "
            f"lifetime for each, up to {_MOST_UNITS:,}. If they are sampling weights, fit with "
            "cov_type='robust'."
        )
    rows = np.repeat(np.arange(len(problem.units)), problem.units.astype(int))
    return problem.take(rows, np.ones(len(rows)))


def _censoring_times(
    time: Array, censored: Array, entry: Array, weight: Array, exponential: Array
) -> Array:
    """A censored unit keeps its time; the others draw one beyond theirs from the Kaplan-Meier."""
    times, hazard = hazard_steps(time, censored, entry, weight, ties_leave_first=True)
    # A hazard of 1 must stop every draw that reaches it, and no draw that starts after it.
    steps = np.where(hazard < 1, -np.log1p(-np.where(hazard < 1, hazard, 0.0)), 1e3)
    total = np.r_[0.0, np.cumsum(steps)]
    reached = total[np.searchsorted(times, time)] + exponential
    return np.where(censored, time, np.r_[times, np.inf][np.searchsorted(total[1:], reached)])


@dataclass(frozen=True)
class Simulator:
    problem: Problem
    location: Array
    curves: Curves

    @classmethod
    def of(cls, problem: Problem, theta: Array) -> Self:
        location, shapes = problem.predictors(theta)
        simulator = cls(problem, location, Curves.of(problem.family, shapes))
        data = problem.lifetimes
        if data.late.any() and not (data.has_times or simulator._inspected_once):
            raise InputError(
                "Simulation is not defined for interval-censored data with late entry: the rows "
                "do not show when a unit would have been inspected. Use residuals(), compare(), "
                "or conf_int(method='bootstrap', resample='cases')."
            )
        return simulator

    @property
    def _inspected_once(self) -> bool:
        data = self.problem.lifetimes
        return bool((data.right | (data.log_lower == data.log_entry)).all())

    @np.errstate(all="ignore")
    def __call__(self, count: int, generator: np.random.Generator) -> Lifetimes:
        data = self.problem.lifetimes
        cumhazard, exponential = generator.exponential(size=(2, count, len(data)))
        if data.late.any():
            at_entry = self.curves.read(
                "log_sf", np.where(data.late, data.log_entry - self.location, 0.0)
            )
            cumhazard -= np.where(data.late, at_entry, 0.0)
        log_t = self.curves.solve("log_cumhazard", np.log(cumhazard)) + self.location
        if data.has_times:
            limit = _censoring_times(
                data.log_time, data.right, data.log_entry, data.weight, exponential
            )
            lower, upper = np.minimum(log_t, limit), np.where(log_t <= limit, log_t, np.inf)
        elif self._inspected_once:
            seen = np.where(data.right, data.log_lower, data.log_upper)
            lower, upper = (
                np.where(log_t > seen, seen, data.log_entry),
                np.where(log_t > seen, np.inf, seen),
            )
        elif (data.exact | data.left).all():
            limit = -_censoring_times(
                -data.log_time, data.left, data.log_entry, data.weight, exponential
            )
            lower, upper = np.where(log_t >= limit, log_t, -np.inf), np.maximum(log_t, limit)
        else:
            lower, upper = self._borrow_intervals(log_t, generator)
        if data.resolution:
            rounded = np.round(np.exp(lower) / data.resolution) * data.resolution
            ends = (np.where(lower == upper, rounded, np.exp(end)) for end in (lower, upper))
            return Lifetimes.from_times(
                next(ends), next(ends), np.exp(data.log_entry), data.weight, data.resolution
            )
        return replace(
            data, log_lower=lower, log_upper=upper, log_width=upper - lower, position=None
        )

    def _borrow_intervals(
        self, log_t: Array, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """Give each lifetime one of the observed intervals that contain it.

        Under non-informative inspection, an interval's chance given that it holds the lifetime is
        its frequency over its fitted probability. What chance is left over goes to an exact time.
        """
        data = self.problem.lifetimes
        donors, rows = (
            generator.permutation(len(data))[:_MOST_DONORS],
            generator.permutation(len(data))[:_MOST_DONORS],
        )
        frequency = data.weight[donors] / data.weight[donors].sum()
        spans = ~data.exact[donors]
        low, high = data.log_lower[donors][spans], data.log_upper[donors][spans]
        curves = Curves(
            self.curves.law_with,
            {k: v[rows] if np.ndim(v) else v for k, v in self.curves.shapes.items()},
        )

        def cdf(ends: Array) -> Array:
            values = np.exp(curves.read("log_cdf", ends[:, None] - self.location[rows]))
            return np.where(np.isinf(ends), ends > 0, np.average(values, 1, data.weight[rows]))

        chance = frequency[spans] / np.maximum(cdf(high) - cdf(low), 1e-12)
        marks = np.unique(np.r_[-np.inf, data.log_lower, data.log_upper, np.inf])
        lower, upper = log_t.copy(), log_t.copy()
        for sample, times in enumerate(log_t):
            running = np.cumsum(((low < times[:, None]) & (times[:, None] <= high)) * chance, 1)
            total = running[:, -1] if spans.any() else np.zeros(len(times))
            draw = generator.random(len(times)) * (
                np.maximum(total, 1.0) if data.exact.any() else total
            )
            borrowed = draw < total
            if not data.exact.any():
                place = np.searchsorted(marks, times)
                lower[sample], upper[sample] = marks[place - 1], marks[place]
            picked = (running[borrowed] <= draw[borrowed, None]).sum(1)
            lower[sample, borrowed], upper[sample, borrowed] = low[picked], high[picked]
        return lower, upper
