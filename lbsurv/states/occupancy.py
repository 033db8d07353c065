"""The chance of being in each state, or the time spent there, under given hazards."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import slices
from lbsurv.prediction.discounting import (
    discounted_length,
)
from lbsurv.prediction.rows import Rows
from lbsurv.states.graph import FORWARD, Graph
from lbsurv.states.rates import Rate, settled_at
from lbsurv.states.renewal import COARSEST, solve_renewal
from lbsurv.states.steps import Solution, Steps, markov_chain, one_stay

PROBABILITY, TIME_IN_STATE = QUANTITIES = "probability", "time_in_state"
# Rows times thetas, each with some hundred steps and perhaps as many cohorts.
_CASES_AT_ONCE = 200
_CASES_WITH_COHORTS = 4


@dataclass(frozen=True)
class StateQuestion:
    """A question about one who is in state number `start` at `given`, and came at `entered`."""

    which: str
    times: Array
    start: int
    given: float = 0.0
    entered: float = 0.0
    discount: float = 0.0

    @property
    def elapsed(self) -> Array:
        return np.maximum(self.times - self.given, 0.0)

    @property
    def totals(self) -> Array:
        """The sum over all states, at each time."""
        if self.which == PROBABILITY:
            return np.ones(len(self.times))
        return discounted_length(self.elapsed, self.discount)


def _has_cohorts(graph: Graph, rows: Sequence[Rows]) -> bool:
    """Whether a stay on a reset clock depends on when it began."""
    is_later = graph.is_entered[graph.origins] & (graph.clock != FORWARD)
    return any(map(settled_at, compress(rows, is_later)))


@dataclass(frozen=True)
class _Equations:
    """The equations for some of the rows. The cases are those rows under each theta in turn."""

    graph: Graph
    rates: Sequence[Rate]
    question: StateQuestion
    steps: Steps
    some: Array

    @property
    def shape(self) -> tuple[int, int]:
        return max(rate.n_thetas for rate in self.rates), len(self.some)

    def _rises(self, transitions: Iterable[int], edges: Array, entered: Array) -> Array:
        """Return the cumulative hazards' increments (transitions, cases times cohorts, steps)."""
        tables = [self.rates[j].rises(self.some, edges, entered) for j in transitions]
        shape = np.broadcast_shapes((*self.shape, 1, len(edges) - 1), *map(np.shape, tables))
        rises = np.array([np.broadcast_to(table, shape) for table in tables])
        return rises.reshape(len(tables), np.prod(shape[:3]), shape[3])

    def _stay(self, state: int, times: Array, entries: Array | None) -> tuple[Array, Array]:
        """Solve one stay in a state, as `renewal.StaySolver` describes."""
        question = self.question
        exits = self.graph.exits(state)
        began = question.entered if self.graph.clock != FORWARD else 0.0
        if entries is None:
            clock = question.given - began
            cohorts = np.array([began])
        else:
            clock = 0.0
            cohorts = question.given + entries
        # The last cohort stands for all later ones, on the coarser lattices too.
        settled = max((settled_at(self.rates[j].rows) for j in exits), default=0.0)
        n_unsettled = np.count_nonzero(cohorts < settled)
        cohorts = cohorts[: 1 + COARSEST * math.ceil(n_unsettled / COARSEST)]

        def stepper(entered: Array, edges: Array) -> Solution:
            return one_stay(self._rises(exits, clock + edges, entered), edges, question.discount)

        key = (state, entries is None, times.tobytes())
        guide = partial(stepper, cohorts[:1]) if len(cohorts) > 1 else None
        chances, areas = self.steps.solve(key, partial(stepper, cohorts), times, guide)
        shape = (len(chances), -1, len(cohorts), len(times))
        return chances.reshape(shape), areas.reshape(shape)

    def solve(self, times: Array) -> tuple[Array, Array]:
        """Return the chances (states, cases, times) and the areas from 0, at rising times.

        Competing risks need one stay only. Otherwise a reset clock (a semi-Markov model) needs the
        renewal equations, and a forward clock (a Markov model) Kolmogorov's forward equations.
        """
        graph = self.graph
        question = self.question
        exits = graph.destinations[graph.origins == question.start]
        if not (graph.is_live[exits].any() or question.discount):
            tables = np.zeros((2, len(graph.states), np.prod(self.shape), len(times)))
            first_stay = np.array(self._stay(question.start, times, None))
            tables[:, np.r_[question.start, exits]] = first_stay[:, :, :, 0]
            return tables[0], tables[1].cumsum(-1)
        if graph.clock != FORWARD:
            ends = []
            for rate in self.rates:
                if rate.rows.waning:
                    ends += [rate.rows.waning.start, rate.rows.waning.end]
            breaks = np.array(ends) - question.given
            return solve_renewal(
                graph, question.start, self._stay, times, breaks, self.steps, question.discount
            )

        def stepper(edges: Array) -> Solution:
            rises = self._rises(range(len(self.rates)), question.given + edges, np.zeros(1))
            moves = graph.origins, graph.destinations
            return markov_chain(rises, edges, question.discount, *moves, question.start)

        chances, areas = self.steps.solve("all", stepper, times)
        return chances, areas.cumsum(-1)


@np.errstate(all="ignore")
def occupancy(graph: Graph, rates: Sequence[Rate], question: StateQuestion, steps: Steps) -> Array:
    """Return occupation probabilities, or expected times in state (thetas, rows, states, times).

    Each rate has all the thetas, or just one.
    """
    n_thetas = max(rate.n_thetas for rate in rates)
    n_rows = len(rates[0].rows.given)
    values = np.zeros((n_thetas, n_rows, len(graph.states), len(question.times)))
    values[:, :, question.start] = question.totals
    is_later = question.elapsed > 0
    times, places = np.unique(question.elapsed[is_later], return_inverse=True)
    most = _CASES_AT_ONCE
    if _has_cohorts(graph, [rate.rows for rate in rates]):
        most = _CASES_WITH_COHORTS * (4 if steps.is_rough else 1)
    parts = list(slices(n_rows if len(times) else 0, most // n_thetas))
    if len(parts) > 1 and not steps.grids:
        # A few rows find nearly the right grids much sooner.
        some = np.arange(0, n_rows, 1 + n_rows // 4)
        _Equations(graph, rates, question, steps, some[: max(most // n_thetas, 1)]).solve(times)
    for part in parts:
        equations = _Equations(graph, rates, question, steps, np.arange(n_rows)[part])
        chances, areas = equations.solve(times)
        table = areas if question.which == TIME_IN_STATE else chances
        table = table.reshape(len(table), *equations.shape, -1).transpose(1, 2, 0, 3)
        values[:, part][..., is_later] = table[..., places]
    return values
