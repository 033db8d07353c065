"""Searching a family together with its sub-models, so that its fit cannot lie below theirs.

Each sub-model gets the very search that a fit of it alone would run, once, however many families
nest it. Its maxima are starts for those families, and the least that their fits may reach.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.threads import in_threads
from lbsurv.search.candidates import SAME_MAXIMUM, Candidates
from lbsurv.search.global_search import MOST_ROWS_TO_JUMP, Search
from lbsurv.search.initial_fit import CONCAVE_ANCHOR, maximise_concave
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.objective import Objective
from lbsurv.search.sub_models import SubModel, identity_of, sub_models_of
from lbsurv.search.subsamples import Subsamples

_MOST_MODES = 12
_MAXIMA_HANDED_UP = 2
# Finished climbs to one maximum differ in height by less than this.
_SLACK = 1e-5


@dataclass(frozen=True)
class RegularFit:
    """A regular fit: its point (1, k), the objective there, and the log-likelihood."""

    x: Array
    value: float
    llf: float


@dataclass(frozen=True)
class SearchResult:
    """A maximum below `floor` does not count. `sub_models` pairs each with its regular fit."""

    objective: Objective
    candidates: Candidates
    floor: float
    sub_models: list[tuple[SubModel, RegularFit]]

    def maxima(self) -> Iterator[tuple[LocalMaximum, bool]]:
        """The candidates for the fit, regular maxima first, and whether each one is the fit."""
        candidates, counted, found = self.candidates, self.candidates.value >= self.floor, False
        for row in [
            *candidates.distinct(counted & candidates.regular, _MOST_MODES),
            *candidates.distinct(candidates.converged & candidates.wall, 2),
            *candidates.distinct(counted & ~candidates.converged & ~candidates.wall, 1),
        ] or candidates.distinct(np.ones(len(candidates), bool), 1):
            maximum = LocalMaximum.settle(self.objective, candidates[[row]], thorough=not found)
            is_fit = not found and counted[row] and maximum.is_regular
            found |= is_fit
            yield maximum, is_fit

    def not_below(self, theta: Array) -> "SearchResult":
        """With a climb from this point (1, k), below which no maximum counts any more."""
        objective = self.objective
        x = objective.from_theta(theta)
        floor = float(objective.value(x)[0]) - _SLACK
        if not self.candidates.best_regular() < floor:
            return self
        maximised = Candidates.of(objective.coordinates, objective.maximise(x, tolerance=1e-7))
        return replace(self, candidates=self.candidates + maximised, floor=max(self.floor, floor))


def concave_maximum(objective: Objective) -> LocalMaximum | None:
    """The maximum of a likelihood that needs no search, if this is one."""
    problem = objective.problem
    if not (problem.has_one_maximum and objective.bases.keys() == {LOCATION, problem.main_key}):
        return None
    objective = replace(objective, anchor=CONCAVE_ANCHOR, straighten=False)
    if not problem.is_concave:
        anchor = replace(CONCAVE_ANCHOR, log_time=float(objective.lifetimes.log_time.max()))
        objective = replace(objective, anchor=anchor, straighten=True)
    point = maximise_concave(objective)
    return LocalMaximum.settle(objective, point, thorough=False) if point.converged[0] else None


class NestedSearch:
    """A family and, in turn, its sub-models. `searches` holds those begun so far.

    A `short` search takes in only the sub-models that need no search.
    """

    def __init__(
        self,
        samples: Subsamples,
        seed: int,
        effort: float,
        searches: "Searches",
        short: bool = False,
    ) -> None:
        self.samples, self._seed, self._effort = samples, seed, effort
        self._children: list[tuple[SubModel, NestedSearch]] = []
        self._has_begun = False
        self._finished: tuple[Search, Candidates] | None = None
        # On few rows, the slopes can line up the extremes under a wall at either end of a ridge.
        is_easy = samples.whole.problem.is_concave_given_shape and samples.thinned is not None
        self._short = short or (effort <= 1 and is_easy)
        subs = sub_models_of(samples.whole.coordinates)
        if self._short:
            subs = [sub for sub in subs if sub.problem.has_one_maximum]
            # Of a concave family and its restrictions, the first is the highest.
            most = max((sub.problem.n_free for sub in subs), default=0)
            subs = [sub for sub in subs if sub.problem.n_free == most]
        for sub in subs:
            if (identity := identity_of(sub.problem)) not in searches:
                own = (
                    samples.mapped(sub.restrict)
                    if sub.shares_subsamples
                    else Subsamples.of(Objective.of(sub.problem, CONCAVE_ANCHOR), effort)
                )
                searches[identity] = NestedSearch(own, seed, effort, searches)
            self._children.append((sub, searches[identity]))

    def _search(self) -> Search:
        return Search(self.samples, self._seed, self._effort, self._short)

    def _regular_fit_at(self, maximum: LocalMaximum) -> RegularFit:
        objective, x, own = maximum.objective, maximum.point.x, self.samples.whole.coordinates
        if objective.anchor != own.anchor or not objective.straighten:
            x = own.from_linear(objective.coordinates.to_linear(x))
        return RegularFit(x, maximum.value, maximum.llf)

    @cached_property
    def _concave(self) -> RegularFit | None:
        maximum = concave_maximum(self.samples.whole)
        return self._regular_fit_at(maximum) if maximum and maximum.is_regular else None

    @cached_property
    def _rough(self) -> Candidates:
        known = [sub.embed(child._rough_maxima()) for sub, child in self._children]
        size = len(self.samples.whole.coordinates.axes)
        return self._search().explore(np.vstack([np.empty((0, size)), *known]))

    def _rough_maxima(self) -> Array:
        if self._concave:
            return self._concave.x
        return self._rough.x[self._rough.distinct(self._rough.regular, _MAXIMA_HANDED_UP)]

    def _finish(self) -> None:
        search = self._search()
        self._finished = search, search.finish(self._rough)

    @cached_property
    def _depth(self) -> int:
        return 1 + max((child._depth for _, child in self._children), default=0)

    def _waiting(self) -> dict["NestedSearch", None]:
        """Its sub-models, and theirs, that need a search and have not begun one."""
        found: dict[NestedSearch, None] = {}
        for _, child in self._children:
            if not (child._has_begun or child._concave):
                found |= {child: None} | child._waiting()
        return found

    def _search_side_by_side(self) -> None:
        """Searches that do not need each other share the cores, the longest first."""
        waiting = sorted([self, *self._waiting()], key=lambda search: -search._depth)
        for depth in range(1, self._depth + 1):
            in_threads(attrgetter("_rough"), [own for own in waiting if own._depth == depth])
        # On more rows, a sub-model that trails far behind is never finished.
        is_small = len(self.samples.whole.lifetimes) <= MOST_ROWS_TO_JUMP
        in_threads(NestedSearch._finish, waiting if is_small else [self])
        for own in waiting:
            own._has_begun = True

    @cached_property
    def _regular_fit(self) -> RegularFit | None:
        return self._concave or next(
            (self._regular_fit_at(maximum) for maximum, is_fit in self.result.maxima() if is_fit),
            None,
        )

    @cached_property
    def result(self) -> SearchResult:
        return self.run()

    def run(self, start: Mapping[str, float] | None = None) -> SearchResult:
        """Finish the search, and climb on from any sub-model's fit that beats it."""
        if self._finished is None:
            self._search_side_by_side()
        assert self._finished is not None
        (search, candidates), self._finished = self._finished, None
        if start and np.isfinite(candidates.value).any():
            candidates = candidates + search.from_users_start(candidates, start)
        least = search.out_of_reach(candidates)
        fits = [
            (sub, top)
            for sub, child in self._children
            if (child._concave or child._rough.value.max() >= least) and (top := child._regular_fit)
        ]
        heights = np.array([top.value for _, top in fits])
        if len(above := np.flatnonzero(heights > candidates.best_regular() + _SLACK)):
            coordinates = search.objective.coordinates
            x = np.vstack([fits[i][0].embed(fits[i][1].x) for i in above])
            x = np.clip(x, coordinates.lower, coordinates.upper)
            # The family's own box may stop short of a sub-model's maximum.
            heights[above] = np.minimum(heights[above], search.objective.value(x))
            candidates = candidates + search.maximise_from(x)
        floor = heights.max(initial=-1e300)
        if candidates.best_regular() < floor - SAME_MAXIMUM:
            candidates = search.second_chance(candidates)
        return SearchResult(search.objective, candidates, floor - _SLACK, fits)


# The searches begun so far on one set of rows, by `identity_of`.
Searches = dict[Hashable, NestedSearch]
