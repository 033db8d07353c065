"""The search for a model with priors. It is global only once, for a problem without them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.search.candidates import SAME_MAXIMUM, Candidates
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.nested_search import SearchResult
from lbsurv.search.objective import Objective
from lbsurv.search.variances import maximise_with_variances

_SCORE = "(risk score)"
_MOST_MAXIMA, _WITHIN = 6, 10.0


@dataclass(frozen=True)
class Reduced:
    """`problem` is the `whole` without its penalised columns. If it may have several maxima, a risk
    score stands for the main formula's: their sum with the coefficients in `direction`. On the
    scale of time that is an offset, and on another it is a column."""

    whole: Problem
    problem: Problem
    direction: Array

    @classmethod
    def of(cls, whole: Problem, pilot: Callable[[], Array] | None = None) -> Self:
        given, main, direction = whole.covariates, whole.main_key, np.zeros(len(whole.names))
        changed, offset = {}, given.offset
        for key, matrix in given.matrices.items():
            plain = ~whole.is_penalised[whole.slices[key]]
            changed[key] = matrix[:, plain], list(compress(given.columns[key], plain))
        is_penalised = whole.is_penalised[whole.slices[main]]
        # With more columns than events, a fitted score would put a flexible family at a wall.
        is_modest = 0 < is_penalised.sum() < whole.units @ whole.lifetimes.event
        if pilot and is_modest and not (whole.has_one_maximum or whole.family.spline):
            direction[whole.slices[main]][is_penalised] = pilot()
            score = given.matrices[main] @ direction[whole.slices[main]]
            if whole.offsets_time:
                offset = offset + score
            else:
                changed[main] = np.c_[changed[main][0], score], [*changed[main][1], _SCORE]
        shifted = replace(whole, covariates=replace(given, offset=offset))
        return cls(whole, shifted.with_columns(changed), direction)

    def expanded(self, theta: Array) -> Array:
        place = self.problem.places.get((self.whole.main_key, _SCORE))
        slope = 1.0 if place is None else theta[:, [place]]
        return self.whole.theta_from(self.problem, theta) + slope * self.direction

    def continued(self, maxima: list[LocalMaximum]) -> SearchResult:
        """Where the reduced problem's maxima lead. The variances are those of the best."""
        first = maxima[0]
        near = [m for m in maxima if m.value > first.value - _WITHIN][:_MOST_MAXIMA]
        theta = self.expanded(np.vstack([m.objective.to_theta(m.point.x) for m in near]))
        objective = Objective.of(
            replace(self.whole, precisions={}), first.objective.anchor, first.objective.straighten
        )
        x = objective.from_theta(theta)
        for _ in range(2):
            objective, best = maximise_with_variances(objective, x[:1])
            found = objective.maximise(np.r_[best.x, x[1:]], tolerance=1e-7)
            candidates = Candidates.of(objective.coordinates, found)
            leader = candidates.leader()
            if (
                candidates.regular[leader] == candidates.regular[0]
                and not found.value[leader] > found.value[0] + SAME_MAXIMUM
            ):
                break
            x = np.roll(found.x, -leader, 0)
        return SearchResult(objective, candidates, -1e300, [])
