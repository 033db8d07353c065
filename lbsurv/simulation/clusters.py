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

# The cap on a sample's expected number of events: so many for each unit, and so many more.
_MOST_EVENTS_PER_UNIT = 100
_SPARE_EVENTS = 100_000


def _draw_effects(
    problem: Problem, theta: Array, n_clusters: int, generator: np.random.Generator
) -> Array:
    """Draw each cluster's effect from the fitted law of the frailty; without one, all are 0."""
    frailty = problem.family.frailty
    if not frailty:
        return np.zeros(n_clusters)
    log_variance = theta[problem.slices[VARIANCE]][0]
    return frailty.drawn(log_variance, n_clusters, generator)


@dataclass(frozen=True)
class FrailtySimulator:
    """Draws each cluster's frailty, and has the `conditional` simulator draw lifetimes given it.

    A cluster that is on record because its members lived to their entry gets a frailty from the
    law of such clusters.
    """

    conditional: Simulator
    problem: Problem
    theta: Array

    @cached_property
    def _posterior(self) -> FrailtyPosterior:
        return FrailtyPosterior.of(self.problem, self.theta)

    def __call__(self, count: int, generator: np.random.Generator) -> Sample:
        """Draw a batch of one sample; `count` must be 1."""
        problem = self.problem
        posterior = self._posterior
        cluster = problem.lifetimes.cluster
        assert count == 1 and cluster is not None
        effects = _draw_effects(problem, self.theta, cluster.max() + 1, generator)
        integrals = posterior.likelihood.integrals
        # After one integral for each cluster come those that condition a cluster on its entry.
        entry_integrals = slice(len(integrals.codes), None)
        late_clusters = integrals.codes[integrals.owner[entry_integrals]]
        if len(late_clusters) and posterior.log_variance > NO_VARIANCE:
            normal_scores = generator.normal(size=len(integrals))
            drawn = posterior.effect(posterior.quadrature.quantiles(normal_scores))
            effects[late_clusters] = drawn[entry_integrals]
        covariates = with_effects(problem.covariates, effects[cluster])
        simulator = replace(self.conditional, problem=replace(problem, covariates=covariates))
        return simulator(count, generator)


def _cumhazard_at(curves: Curves, location: Array, log_t: Array) -> Array:
    """Return each row's cumulative hazard at its log time, which may be -inf."""
    return np.where(log_t > -np.inf, -curves.read("log_sf", log_t - location), 0.0)


def _poisson_process(
    curves: Curves,
    location: Array,
    start: Array,
    end: Array,
    most_events: float,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """Draw the events of a non-homogeneous Poisson process in each window of log time.

    A window has one episode for each event, in order, and a last one that is censored at its end.
    Return each window's number of episodes, and the log time at which each episode ends.
    """
    at_start = _cumhazard_at(curves, location, start)
    expected = _cumhazard_at(curves, location, end) - at_start
    if not expected.sum() < most_events:
        raise InputError(
            "A frail unit would have too many events to simulate. Use effect='hazard', under "
            "which the frailty multiplies their number."
        )
    n_episodes = generator.poisson(np.maximum(expected, 0.0)) + 1
    window = np.repeat(np.arange(len(start)), n_episodes)
    is_event = ranks_within(n_episodes) < n_episodes[window] - 1
    # Given their number, the events are uniform on the scale of the cumulative hazard.
    shares = np.where(is_event, generator.random(len(window)), 1.0)
    shares = shares[np.lexsort((shares, window))][is_event]
    event_window = window[is_event]
    log_cumhazard = np.log(at_start[event_window] + shares * expected[event_window])
    standard_log_t = curves.take(event_window).solve("log_cumhazard", log_cumhazard)
    log_t = end[window]
    log_t[is_event] = standard_log_t + location[event_window]
    return n_episodes, np.clip(log_t, start[window], end[window])


@dataclass(frozen=True)
class EventSimulator:
    """Draws repeated events, from a Poisson process for each unit given its frailty.

    Each unit is watched over the same `windows` of time as in the data.
    """

    problem: Problem
    theta: Array
    windows: Windows

    @cached_property
    def _unit_windows(self) -> tuple[Array, Array, Array | None]:
        """The first row, the last row and the cluster of each window, with a window repeated for
        each unit that its rows count."""
        data = self.problem.lifetimes
        _, first, last = self.windows
        counts = self.problem.units[first].astype(int)
        first, last = np.repeat(first, counts), np.repeat(last, counts)
        if data.cluster is None:
            return first, last, None
        # Where a count is one of whole clusters, each copy is a cluster of its own.
        counts_clusters = (data.weight != data.weight_in_cluster)[first]
        copy = np.where(counts_clusters, ranks_within(counts), 0)
        _, cluster = np.unique(data.cluster[first] * counts.max() + copy, return_inverse=True)
        return first, last, cluster

    @np.errstate(all="ignore")
    def __call__(self, count: int, generator: np.random.Generator) -> Sample:
        """Draw a batch of one sample; `count` must be 1."""
        assert count == 1
        problem = self.problem
        data = problem.lifetimes
        first, last, cluster = self._unit_windows
        covariates = problem.covariates.take(first)
        if cluster is not None:
            effects = _draw_effects(problem, self.theta, cluster.max() + 1, generator)
            covariates = with_effects(covariates, effects[cluster])
        location, shapes = problem.predictors(self.theta, covariates)
        start, end = data.log_entry[first], data.log_time[last]
        n_episodes, log_t = _poisson_process(
            Curves.of(problem.family, shapes),
            location,
            start,
            end,
            most_events=_MOST_EVENTS_PER_UNIT * problem.n_units + _SPARE_EVENTS,
            generator=generator,
        )

        window = np.repeat(np.arange(len(first)), n_episodes)
        rank = ranks_within(n_episodes)
        is_event = rank < n_episodes[window] - 1
        rows = first[window]
        entry = np.where(rank == 0, start[window], np.roll(log_t, 1))
        upper = np.where(is_event, log_t, np.inf)
        weight = (data.weight / problem.units)[rows]
        lifetimes = Lifetimes(log_t[None], upper[None], (upper - log_t)[None], entry, weight)
        if cluster is not None:
            lifetimes = replace(
                lifetimes,
                cluster=cluster[window],
                within=weight if problem.weights.are_counts else data.weight_in_cluster[rows],
                continues=np.ones(len(rows), bool),
            )
        return Sample(rows, lifetimes, counts=np.ones(len(rows)))


AnySimulator = Simulator | FrailtySimulator | EventSimulator


def simulator_of(problem: Problem, theta: Array, also: Covariates | None = None) -> AnySimulator:
    """Return the simulator that suits a problem, for a parametric bootstrap at `theta`.

    Rows are kept apart if they differ in the covariates `also`, of another model.
    """
    if problem.repeating_unit is None:
        simulator = Simulator.of(problem, theta, also)
        return FrailtySimulator(simulator, problem, theta) if problem.has_frailty else simulator
    if not problem.lifetimes.has_times:
        raise InputError(
            "Simulation is not defined for repeated events that are known only to intervals. Use "
            "residuals(), compare(), or conf_int(method='bootstrap', resample='cases')."
        )
    return EventSimulator(problem, theta, windows_of(problem, also))
