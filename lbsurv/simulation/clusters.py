"""Simulating whole clusters: first each one's frailty, then its lifetimes or repeated events."""

from dataclasses import dataclass, replace

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import Covariates
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.families.curves import Curves
from lbsurv.families.frailty import NO_VARIANCE, VARIANCE
from lbsurv.model.posterior import FrailtyPosterior, with_effects
from lbsurv.model.problem import Problem
from lbsurv.model.repeated_events import Windows, windows_of
from lbsurv.numerics.autodiff import Array
from lbsurv.simulation.sample import Sample, ranks_within
from lbsurv.simulation.simulator import Simulator

# Times the observed events, and this many more.
_MOST_EVENTS, _SPARE_EVENTS = 100, 100_000


def _new_effects(
    problem: Problem, theta: Array, count: int, generator: np.random.Generator
) -> Array:
    if not (frailty := problem.family.frailty):
        return np.zeros(count)
    return frailty.drawn(theta[problem.slices[VARIANCE]][0], count, generator)


@dataclass(frozen=True)
class FrailtySimulator:
    """A cluster that is on record because its members lived to their entry gets a frailty from the
    law of such clusters."""

    given: Simulator
    problem: Problem
    theta: Array

    @cached_property
    def _posterior(self) -> FrailtyPosterior:
        return FrailtyPosterior.of(self.problem, self.theta)

    def __call__(self, count: int, generator: np.random.Generator) -> Sample:
        problem, posterior, cluster = self.problem, self._posterior, self.problem.lifetimes.cluster
        assert count == 1 and cluster is not None
        effects = _new_effects(problem, self.theta, cluster.max() + 1, generator)
        integrals = posterior.likelihood.integrals
        divisors = slice(len(integrals.codes), None)
        if len(integrals.owner[divisors]) and posterior.log_variance > NO_VARIANCE:
            drawn = posterior.effect(
                posterior.quadrature.quantiles(generator.normal(size=len(integrals)))
            )
            effects[integrals.codes[integrals.owner[divisors]]] = drawn[divisors]
        known = replace(problem, covariates=with_effects(problem.covariates, effects[cluster]))
        return replace(self.given, problem=known)(1, generator)


@dataclass(frozen=True)
class EventSimulator:
    """Each unit is watched as it was in the data, and has a Poisson process given its frailty."""

    problem: Problem
    theta: Array
    windows: Windows

    @cached_property
    def _copies(self) -> tuple[Array, Array, Array | None]:
        """For each window of each counted unit: its first row, its last, and its cluster."""
        problem, (_, first, last) = self.problem, self.windows
        data, counts = problem.lifetimes, problem.units[first].astype(int)
        first, last = np.repeat(first, counts), np.repeat(last, counts)
        if data.cluster is None:
            return first, last, None
        copy = ranks_within(counts) * (data.weight != data.weight_in_cluster)[first]
        return first, last, np.unique(data.cluster[first] * counts.max() + copy, False, True)[1]

    @np.errstate(all="ignore")
    def __call__(self, count: int, generator: np.random.Generator) -> Sample:
        assert count == 1
        problem, data, (first, last, cluster) = self.problem, self.problem.lifetimes, self._copies
        covariates = problem.covariates.take(first)
        if cluster is not None:
            effects = _new_effects(problem, self.theta, cluster.max() + 1, generator)
            covariates = with_effects(covariates, effects[cluster])
        location, shapes = problem.predictors(self.theta, covariates)
        curves, start, end = (
            Curves.of(problem.family, shapes),
            data.log_entry[first],
            data.log_time[last],
        )
        at_start, at_end = (
            np.where(log_t > -np.inf, -curves.read("log_sf", log_t - location), 0.0)
            for log_t in (start, end)
        )
        if not (at_end - at_start).sum() < _MOST_EVENTS * problem.n_units + _SPARE_EVENTS:
            raise InputError(
                "A frail unit would have too many events to simulate. Use effect='hazard', under "
                "which the frailty multiplies their number."
            )
        sizes = generator.poisson(np.maximum(at_end - at_start, 0.0)) + 1
        window, rank = np.repeat(np.arange(len(first)), sizes), ranks_within(sizes)
        event = rank < sizes[window] - 1
        shares = np.where(event, generator.random(len(window)), 1.0)
        own, shares = window[event], shares[np.lexsort((shares, window))][event]
        reached = np.log(at_start[own] + shares * (at_end - at_start)[own])
        log_t = end[window]
        log_t[event] = curves.take(own).solve("log_cumhazard", reached) + location[own]
        log_t = np.clip(log_t, start[window], end[window])
        entry, rows = np.where(rank == 0, start[window], np.roll(log_t, 1)), first[window]
        upper, weight = np.where(event, log_t, np.inf), (data.weight / problem.units)[rows]
        found = Lifetimes(log_t[None], upper[None], (upper - log_t)[None], entry, weight)
        if cluster is not None:
            within = weight if problem.weights.are_counts else data.weight_in_cluster[rows]
            found = replace(found, cluster=cluster[window], within=within, continues=rank >= 0)
        return Sample(rows, found, np.ones(len(rows)))


AnySimulator = Simulator | FrailtySimulator | EventSimulator


def simulator_of(problem: Problem, theta: Array, also: Covariates | None = None) -> AnySimulator:
    """Rows are kept apart if they differ in the covariates `also`, of another model."""
    if problem.repeating_unit is None:
        given = Simulator.of(problem, theta, also)
        return FrailtySimulator(given, problem, theta) if problem.has_frailty else given
    if not problem.lifetimes.has_times:
        raise InputError(
            "Simulation is not defined for repeated events that are known only to intervals. Use "
            "residuals(), compare(), or conf_int(method='bootstrap', resample='cases')."
        )
    return EventSimulator(problem, theta, windows_of(problem, also))
