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

# The cap on the regular maxima that are reported.
_MOST_MODES = 12
# How many of a sub-model's maxima are starts for a family that nests it.
_MAXIMA_HANDED_UP = 2
# Finished runs to one maximum differ in value by less than this.
_SLACK = 1e-5
# The floor of a search in which every point counts, unless its value is -inf.
NO_FLOOR = -1e300


@dataclass(frozen=True)
class RegularFit:
    """A regular fit: its point (1, k), the objective there, and the log-likelihood."""

    x: Array
    value: float
    llf: float


@dataclass(frozen=True)
class SearchResult:
    """What a search found. A maximum below `floor` does not count as the fit.

    `sub_models` pairs each sub-model that has a regular fit with that fit.
    """

    objective: Objective
    candidates: Candidates
    floor: float
    sub_models: list[tuple[SubModel, RegularFit]]

    def maxima(self) -> Iterator[tuple[LocalMaximum, bool]]:
        """Yield the candidates for the fit, regular maxima first, and whether each is the fit."""
        candidates = self.candidates
        counts = candidates.value >= self.floor
        rows = [
            *candidates.distinct(counts & candidates.regular, most=_MOST_MODES),
            *candidates.distinct(candidates.converged & candidates.wall, most=2),
            *candidates.distinct(counts & ~candidates.converged & ~candidates.wall, most=1),
        ]
        if not rows:
            rows = list(candidates.distinct(np.ones(len(candidates), bool), most=1))
        has_fit = False
        for row in rows:
            maximum = LocalMaximum.from_run(self.objective, candidates[[row]], thorough=not has_fit)
            is_fit = not has_fit and counts[row] and maximum.is_regular
            has_fit |= is_fit
            yield maximum, is_fit

    def not_below(self, theta: Array) -> "SearchResult":
        """Return a result whose fit is not below the point `theta` (1, parameters).

        If every regular maximum is, a run from that point is added and the floor is raised to it.
        """
        objective = self.objective
        x = objective.from_theta(theta)
        floor = float(objective.value(x)[0]) - _SLACK
        if not self.candidates.best_regular() < floor:
            return self
        maximised = Candidates.of(objective.coordinates, objective.maximise(x, tolerance=1e-7))
        return replace(self, candidates=self.candidates + maximised, floor=max(self.floor, floor))


def concave_maximum(objective: Objective) -> LocalMaximum | None:
    """Return the maximum of a likelihood that has only one, or None if a search is needed."""
    problem = objective.problem
    if not (problem.has_one_maximum and objective.bases.keys() == {LOCATION, problem.main_key}):
        return None
    if problem.is_concave:
        objective = replace(objective, anchor=CONCAVE_ANCHOR, straighten=False)
    else:
        anchor = replace(CONCAVE_ANCHOR, log_time=float(objective.lifetimes.log_time.max()))
        objective = replace(objective, anchor=anchor, straighten=True)
    point = maximise_concave(objective)
    if not point.converged[0]:
        return None
    return LocalMaximum.from_run(objective, point, thorough=False)


def _sub_models_to_search(objective: Objective, short: bool) -> list[SubModel]:
    """Return all the sub-models or, if `short`, the largest of those with only one maximum."""
    sub_models = sub_models_of(objective.coordinates)
    if not short:
        return sub_models
    sub_models = [sub for sub in sub_models if sub.problem.has_one_maximum]
    # Of a concave family and its restrictions, the first is the highest.
    most_free = max((sub.problem.n_free for sub in sub_models), default=0)
    return [sub for sub in sub_models if sub.problem.n_free == most_free]


class NestedSearch:
    """The search of a family and, in turn, of its sub-models.

    `searches` holds those that are set up so far, and gains those of the sub-models. A `short`
    search takes in only the sub-models that need no search.
    """

    def __init__(
        self,
        samples: Subsamples,
        seed: int,
        effort: float,
        searches: "Searches",
        short: bool = False,
    ) -> None:
        self.samples = samples
        self._seed = seed
        self._effort = effort
        self._has_begun = False
        self._finished: tuple[Search, Candidates] | None = None
        # On few rows, the slopes can line up the extremes under a wall at either end of a ridge.
        is_easy = samples.full.problem.is_concave_given_shape and samples.thinned is not None
        self._short = short or (effort <= 1 and is_easy)
        self._children: list[tuple[SubModel, NestedSearch]] = []
        for sub in _sub_models_to_search(samples.full, self._short):
            identity = identity_of(sub.problem)
            if identity not in searches:
                if sub.shares_subsamples:
                    sub_samples = samples.mapped(sub.restrict)
                else:
                    sub_samples = Subsamples.of(Objective.of(sub.problem, CONCAVE_ANCHOR), effort)
                searches[identity] = NestedSearch(sub_samples, seed, effort, searches)
            self._children.append((sub, searches[identity]))

    def _new_search(self) -> Search:
        return Search(self.samples, self._seed, self._effort, short=self._short)

    def _regular_fit_at(self, maximum: LocalMaximum) -> RegularFit:
        """Restate a maximum in this search's coordinates, which a concave fit does not use."""
        objective = maximum.objective
        coordinates = self.samples.full.coordinates
        x = maximum.point.x
        if objective.anchor != coordinates.anchor or not objective.straighten:
            x = coordinates.from_linear(objective.coordinates.to_linear(x))
        return RegularFit(x, maximum.value, maximum.llf)

    @cached_property
    def _concave_fit(self) -> RegularFit | None:
        """The family's fit, if it is regular and needs no search."""
        maximum = concave_maximum(self.samples.full)
        if maximum is None or not maximum.is_regular:
            return None
        return self._regular_fit_at(maximum)

    @cached_property
    def _rough(self) -> Candidates:
        """The family's rough maxima, from its own starts and from its sub-models' maxima."""
        known = [sub.embed(child._best_rough_points()) for sub, child in self._children]
        no_points = np.empty((0, len(self.samples.full.coordinates.axes)))
        return self._new_search().explore(np.vstack([no_points, *known]))

    def _best_rough_points(self) -> Array:
        """Return the points that are starts for the families that nest this one."""
        if self._concave_fit:
            return self._concave_fit.x
        return self._rough.x[self._rough.distinct(self._rough.regular, most=_MAXIMA_HANDED_UP)]

    def _finish(self) -> None:
        search = self._new_search()
        self._finished = search, search.finish(self._rough)

    @cached_property
    def _depth(self) -> int:
        """The number of families in the longest chain of sub-models, this one included."""
        return 1 + max((child._depth for _, child in self._children), default=0)

    def _waiting(self) -> list["NestedSearch"]:
        """Return its sub-models, and theirs, that need a search and have not begun one."""
        waiting = []
        for _, child in self._children:
            if not (child._has_begun or child._concave_fit):
                waiting += [child, *child._waiting()]
        return list(dict.fromkeys(waiting))

    def _search_side_by_side(self) -> None:
        """Explore and finish this family and its sub-models, in threads.

        Searches that do not need each other share the cores, the longest first.
        """
        waiting = sorted([self, *self._waiting()], key=lambda search: -search._depth)
        for depth in range(1, self._depth + 1):
            at_depth = [search for search in waiting if search._depth == depth]
            in_threads(attrgetter("_rough"), at_depth)
        # On more rows, a sub-model that trails far behind is never finished.
        is_small = len(self.samples.full.lifetimes) <= MOST_ROWS_TO_JUMP
        in_threads(NestedSearch._finish, waiting if is_small else [self])
        for search in waiting:
            search._has_begun = True

    @cached_property
    def _regular_fit(self) -> RegularFit | None:
        """The family's fit, if it is regular."""
        if self._concave_fit:
            return self._concave_fit
        for maximum, is_fit in self.result.maxima():
            if is_fit:
                return self._regular_fit_at(maximum)
        return None

    def _sub_model_fits(self, least_rough_value: float) -> list[tuple[SubModel, RegularFit]]:
        """Return the sub-models' regular fits, but for those whose rough maxima trail too far."""
        fits = []
        for sub, child in self._children:
            is_in_reach = child._concave_fit or child._rough.value.max() >= least_rough_value
            if is_in_reach and child._regular_fit:
                fits.append((sub, child._regular_fit))
        return fits

    @cached_property
    def result(self) -> SearchResult:
        """The result without any start from the user, which other families can share."""
        return self.run()

    def run(self, start: Mapping[str, float] | None = None) -> SearchResult:
        """Finish the search, and maximise further from any sub-model's fit that beats it."""
        if self._finished is None:
            self._search_side_by_side()
        assert self._finished is not None
        search, candidates = self._finished
        self._finished = None
        if start and np.isfinite(candidates.value).any():
            candidates = candidates + search.from_users_start(candidates, start)

        fits = self._sub_model_fits(search.least_rough_value(candidates))
        values = np.array([fit.value for _, fit in fits])
        above = np.flatnonzero(values > candidates.best_regular() + _SLACK)
        if len(above):
            coordinates = search.objective.coordinates
            higher_fits = [fits[i] for i in above]
            x = np.vstack([sub.embed(fit.x) for sub, fit in higher_fits])
            x = np.clip(x, coordinates.lower, coordinates.upper)
            # The family's own box may stop short of a sub-model's maximum.
            values[above] = np.minimum(values[above], search.objective.value(x))
            candidates = candidates + search.maximise_from(x)

        floor = values.max(initial=NO_FLOOR)
        if candidates.best_regular() < floor - SAME_MAXIMUM:
            candidates = search.second_chance(candidates)
        return SearchResult(search.objective, candidates, floor=floor - _SLACK, sub_models=fits)


# The searches begun so far on one set of rows, by `identity_of`.
Searches = dict[Hashable, NestedSearch]
