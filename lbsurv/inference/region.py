"""A fit's confidence region as a few points on its edge, and the limits that they give anything."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Self

import numpy as np

from lbsurv.inference.axes import axes_of
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.independent import added_in_squares, hull_of
from lbsurv.inference.pulled_fits import highest_risks, typical_extremes
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import evaluate_in_batches

# Beyond this many rows times parameters, ridges are followed only on request, or from a boundary.
MOST_CELLS_TO_PROFILE = 250_000


@dataclass(frozen=True)
class Region:
    """`axes[i]` has theta at both ends of an axis, and `correlation` is that of the axes under
    robust errors. A band also holds the `others`, but does not add them up."""

    theta: Array
    axes: Array
    correlation: Array | None
    others: Array
    # On an open ridge, these take the place of all axes but those that `is_slope` marks.
    typical: Array
    is_slope: Array
    # Whether the data allow some fitted row's hazard to be 0, although its group has events.
    may_vanish: bool
    # Whether `others` bound the risk of every group without events.
    bounds_all_groups: bool
    # If given, the delta method's two limits of a function stand for all but the `axes`.
    by_delta: Callable[..., Array] | None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, covariance: Covariance, alpha: float) -> Self:
        """Return the region of level 1 - alpha. It takes the family as true, so the `covariance`
        is a plain one."""
        fit = covariance.fit
        estimate = fit.estimate
        problem = fit.problem
        level = normal_quantile(alpha)
        has_ridges = not (problem.family.concave or problem.family.spline)
        is_large = has_ridges and len(problem.lifetimes) * problem.n_free > MOST_CELLS_TO_PROFILE
        axes = axes_of(covariance, level, is_large)
        may_vanish = bool((axes.is_open & axes.is_main).any())
        others, bounds_all = highest_risks(fit, axes.level, may_vanish)
        others = np.vstack([others, *(mode.theta for mode in estimate.rivals(axes.level**2 / 2))])
        on_ridge = has_ridges and axes.is_open.any() and not (may_vanish or is_large)
        return cls(
            estimate.theta,
            axes.ends,
            axes.correlation,
            others,
            typical_extremes(fit, axes.level) if on_ridge else others[:0],
            axes.is_slope,
            may_vanish,
            bounds_all,
            partial(covariance.wald_limits, alpha) if is_large else None,
        )

    def extremes(self, function: Callable[[Array], Array], centre: Array) -> Array:
        """The least and the greatest value at its points, but for the ends of the slopes' axes."""
        points = np.vstack([*self.axes[~self.is_slope], self.others, self.typical])
        return hull_of([centre, *evaluate_in_batches(function, points, centre.size)])

    def limits(self, function: Callable[[Array], Array], centre: Array) -> Array:
        """Return limits (2, ...) for a function of a batch of thetas, which is `centre` at the
        estimate."""
        slopes = self.axes[self.is_slope] if len(self.typical) else self.axes[:0]
        points = np.vstack([*self.axes, self.others, self.typical, *slopes])
        values = evaluate_in_batches(function, points, centre.size)

        def pairs(axes: Array) -> Iterator[Iterable[Array]]:
            return ((next(values), next(values)) for _ in axes)

        linear = [self.by_delta(function, centre)] if self.by_delta else []
        candidates = list(
            added_in_squares(centre, chain(pairs(self.axes), linear), self.correlation)
        )
        candidates += islice(values, len(self.others))
        if len(self.typical):
            typical = hull_of(list(islice(values, len(self.typical))))
            candidates += list(added_in_squares(centre, chain([typical], pairs(slopes))))
        return hull_of(candidates)
