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
from lbsurv.search.nested_search import NO_FLOOR, SearchResult
from lbsurv.search.objective import Objective
from lbsurv.search.variances import maximise_with_variances

# The name of the column that stands for the penalised ones.
_RISK_SCORE = "(risk score)"
# How many of the reduced problem's maxima are taken further, and how far below the best they may
# lie.
_MOST_MAXIMA = 6
_GREATEST_SHORTFALL = 10.0


@dataclass(frozen=True)
class Reduced:
    """A problem with priors, the `original`, and the same `problem` without its penalised columns.

    If it may have several maxima, a risk score stands for the main formula's penalised columns:
    their sum with the coefficients in `direction`. On the scale of time that is an offset, and on
    another it is a column.
    """

    original: Problem
    problem: Problem
    direction: Array

    @classmethod
    def of(cls, original: Problem, pilot: Callable[[], Array] | None = None) -> Self:
        """Reduce a problem. `pilot` gives the coefficients of the risk score; without it there is
        no score."""
        covariates = original.covariates
        # The matrix and the names of its columns, by key.
        designs = {}
        for key, matrix in covariates.matrices.items():
            is_kept = ~original.is_penalised[original.slices[key]]
            designs[key] = matrix[:, is_kept], list(compress(covariates.columns[key], is_kept))

        main_key = original.main_key
        main = original.slices[main_key]
        is_penalised = original.is_penalised[main]
        # With more columns than events, a fitted score would put a flexible family at a wall.
        has_few_columns = 0 < is_penalised.sum() < original.units @ original.lifetimes.event
        direction = np.zeros(len(original.names))
        offset = covariates.offset
        if pilot and has_few_columns and not (original.has_one_maximum or original.family.spline):
            direction[main][is_penalised] = pilot()
            risk_score = covariates.matrices[main_key] @ direction[main]
            if original.offsets_time:
                offset = offset + risk_score
            else:
                matrix, names = designs[main_key]
                designs[main_key] = np.c_[matrix, risk_score], [*names, _RISK_SCORE]
        with_offset = replace(original, covariates=replace(covariates, offset=offset))
        return cls(original, with_offset.with_columns(designs), direction)

    def expanded(self, theta: Array) -> Array:
        """Restate a batch of the reduced problem's theta as the original's."""
        place = self.problem.places.get((self.original.main_key, _RISK_SCORE))
        slope = 1.0 if place is None else theta[:, [place]]
        return self.original.theta_from(self.problem, theta) + slope * self.direction

    def maximise_original(self, maxima: list[LocalMaximum]) -> SearchResult:
        """Maximise the original problem from the reduced one's maxima, of which the best is first.

        The variances of the priors are chosen at the best point.
        """
        best = maxima[0]
        origins = [m for m in maxima if m.value > best.value - _GREATEST_SHORTFALL][:_MOST_MAXIMA]
        theta = self.expanded(np.vstack([m.objective.to_theta(m.point.x) for m in origins]))
        objective = Objective.of(
            replace(self.original, precisions={}),
            best.objective.anchor,
            straighten=best.objective.straighten,
        )
        x = objective.from_theta(theta)
        for _ in range(2):
            objective, first = maximise_with_variances(objective, x[:1])
            ends = objective.maximise(np.r_[first.x, x[1:]], tolerance=1e-7)
            candidates = Candidates.of(objective.coordinates, ends)
            leader = candidates.leader()
            is_higher = ends.value[leader] > ends.value[0] + SAME_MAXIMUM
            if candidates.regular[leader] == candidates.regular[0] and not is_higher:
                break
            # Another point has overtaken the first, so the variances are chosen again there.
            x = np.roll(ends.x, -leader, axis=0)
        return SearchResult(objective, candidates, floor=NO_FLOOR, sub_models=[])
