"""Searching a family together with its sub-models, so that its fit cannot lie below theirs.

Each sub-model gets the very search that a fit of it alone would run, once, however many families
nest it. Its maxima are starts for those families, and the least that their fits may reach.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.search.candidates import SAME_MAXIMUM, Peaks
from lbsurv.search.global_search import Search
from lbsurv.search.initial_fit import CONCAVE_ANCHOR, climb_concave
from lbsurv.search.local_maximum import Summit
from lbsurv.search.objective import Surface
from lbsurv.search.sub_models import SubModel, sub_models_of
from lbsurv.search.subsamples import Samples

_MOST_MODES = 12
_MAXIMA_HANDED_UP = 2
# Finished climbs to one maximum differ in height by less than this.
_SLACK = 1e-5


@dataclass(frozen=True)
class Top:
    """A regular fit: its point (1, k), the objective there, and the log-likelihood."""

    x: Array
    value: float
    llf: float


@dataclass(frozen=True)
class Outcome:
    """A maximum below `floor` does not count. `sub_models` pairs each with its regular fit."""

    surface: Surface
    peaks: Peaks
    floor: float
    sub_models: list[tuple[SubModel, Top]]

    def summits(self) -> Iterator[tuple[Summit, bool]]:
        """The candidates for the fit, regular maxima first, and whether each one is the fit."""
        peaks, counted, found = self.peaks, self.peaks.value >= self.floor, False
        for row in [
            *peaks.distinct(counted & peaks.regular, _MOST_MODES),
            *peaks.distinct(peaks.converged & peaks.wall, 2),
            *peaks.distinct(counted & ~peaks.converged & ~peaks.wall, 1),
        ] or peaks.distinct(np.ones(len(peaks), bool), 1):
            summit = Summit.settle(self.surface, peaks[[row]], thorough=not found)
            is_fit = not found and counted[row] and summit.is_regular
            found |= is_fit
            yield summit, is_fit


def concave_summit(surface: Surface) -> Summit | None:
    """The maximum of a likelihood that needs no search, if this is one."""
    if not (surface.problem.family.concave and len(surface.bases) == 1):
        return None
    surface = replace(surface, anchor=CONCAVE_ANCHOR, straighten=False)
    point = climb_concave(surface)
    return Summit.settle(surface, point, thorough=False) if point.converged[0] else None


class Lineage:
    """A family and, in turn, its sub-models. `relatives` holds those met so far."""

    def __init__(
        self, samples: Samples, seed: int, effort: float, relatives: dict[Hashable, "Lineage"]
    ) -> None:
        self._samples, self._seed, self._effort = samples, seed, effort
        self._children: list[tuple[SubModel, Lineage]] = []
        for sub in sub_models_of(samples.whole.chart):
            if (identity := sub.identity) not in relatives:
                own = (
                    samples.mapped(sub.restrict)
                    if sub.keeps_location
                    else Samples.of(Surface.of(sub.problem, CONCAVE_ANCHOR), effort)
                )
                relatives[identity] = Lineage(own, seed, effort, relatives)
            self._children.append((sub, relatives[identity]))

    def _search(self) -> Search:
        return Search(self._samples, self._seed, self._effort)

    def _top_at(self, summit: Summit) -> Top:
        surface, x = summit.surface, summit.point.x
        x = x if surface.straighten else self._samples.whole.chart.from_linear(x)
        return Top(x, summit.value, summit.llf)

    @cached_property
    def _concave(self) -> Top | None:
        summit = concave_summit(self._samples.whole)
        return self._top_at(summit) if summit and summit.is_regular else None

    @cached_property
    def _rough(self) -> Peaks:
        known = [sub.embed(child._rough_maxima()) for sub, child in self._children]
        size = len(self._samples.whole.chart.axes)
        return self._search().explore(np.vstack([np.empty((0, size)), *known]))

    def _rough_maxima(self) -> Array:
        if self._concave:
            return self._concave.x
        return self._rough.x[self._rough.distinct(self._rough.regular, _MAXIMA_HANDED_UP)]

    @cached_property
    def _top(self) -> Top | None:
        return self._concave or next(
            (self._top_at(summit) for summit, is_fit in self.run().summits() if is_fit), None
        )

    def run(self, start: Mapping[str, float] | None = None) -> Outcome:
        """Finish the search, and climb on from any sub-model's fit that beats it."""
        search = self._search()
        peaks = search.finish(self._rough)
        if start and np.isfinite(peaks.value).any():
            peaks = peaks + search.from_users_start(peaks, start)
        least = search.out_of_reach(peaks)
        tops = [
            (sub, top)
            for sub, child in self._children
            if (child._concave or child._rough.value.max() >= least) and (top := child._top)
        ]
        heights = np.array([top.value for _, top in tops])
        if len(above := np.flatnonzero(heights > peaks.best_regular() + _SLACK)):
            chart = search.surface.chart
            x = np.vstack([tops[i][0].embed(tops[i][1].x) for i in above])
            x = np.clip(x, chart.lower, chart.upper)
            # The family's own box may stop short of a sub-model's maximum.
            heights[above] = np.minimum(heights[above], search.surface.value(x))
            peaks = peaks + search.climb_from(x)
        floor = heights.max(initial=-1e300)
        if peaks.best_regular() < floor - SAME_MAXIMUM:
            peaks = search.second_chance(peaks)
        return Outcome(search.surface, peaks, floor - _SLACK, tops)
