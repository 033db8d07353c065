"""The objective that the search climbs: a likelihood on some rows, in its coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.design.histories import NO_HISTORY, History, history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.exposure import CARRIED, START, exposure_at
from lbsurv.model.family_likelihood import (
    FamilyLikelihood,
    build_likelihood,
    likelihood_of,
)
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points, maximise
from lbsurv.search.basis import Basis, basis_for, constant_basis
from lbsurv.search.coordinates import Anchor, Coordinates
from lbsurv.search.rising import RisingPenalty
from lbsurv.search.separation import Separation, find_separation

# Separated rows are moved out until they cost less log-likelihood than this.
_SEPARATED_COST = 1e-10
# Over a frailty, in log-likelihood. Gains below the sum of these errors are lost in them.
_ERROR_OF_AN_INTEGRAL = 1e-9


@np.errstate(all="ignore")
def _residuals(
    log_t: Array, basis: Basis, history: tuple[History, Array] | None, coefficients: Array
) -> Array:
    centred = log_t - coefficients @ basis.matrix.T
    if history is None:
        return centred
    shapes = history[0].shapes(coefficients)
    return exposure_at(centred, *(shapes[key][..., history[1]] for key in (START, CARRIED)))[0]


@dataclass(frozen=True)
class Objective:
    """Values are penalised log-likelihoods of log time, divided by the mean weight of a failed row.

    Separated rows are left out: at the supremum they contribute nothing.
    """

    problem: Problem
    lifetimes: Lifetimes
    bases: dict[str, Basis]
    offset: Array
    value_scale: float
    anchor: Anchor
    straighten: bool
    separation: Separation | None
    published: str | None = None
    # Shapes that a climb will hold, so that their derivatives can be skipped.
    constant: tuple[str, ...] = ()
    # Under cumulative exposure: the history in the location's basis, and each row's step in it.
    history: tuple[History, Array] | None = None
    # Multiplies the penalty that keeps a spline from falling.
    stiffness: float = 1.0

    @classmethod
    def of(cls, problem: Problem, anchor: Anchor, straighten: bool = True) -> Self:
        lifetimes, matrices = problem.lifetimes, problem.covariates.matrices
        bounded = np.array([name in problem.bounds for name in problem.names], bool)
        bounded |= problem.is_penalised

        def bases_for(weight: Array) -> dict[str, Basis]:
            return {
                k: basis_for(m, bounded[problem.slices[k]], weight) for k, m in matrices.items()
            }

        bases, offset = bases_for(lifetimes.weight), problem.covariates.offset
        main = bases[problem.main_key]
        n_free = main.matrix.shape[1] - len(main.kept)
        # A larger location lengthens life, and a larger hazard or odds shortens it.
        sign = 1.0 if problem.offsets_time else -1.0
        seen, history = lifetimes, history_of(problem.covariates)
        if history:
            # A step without failures still bears on the later ones, as if it had some.
            goes_on = np.isin(history[1], history[0].before) & (history[1] != NO_HISTORY)
            ends = np.where(
                goes_on, [seen.log_lower, 0 * seen.weight], [seen.log_upper, seen.log_width]
            )
            seen = replace(seen, log_upper=ends[0], log_width=ends[1])
        separation = find_separation(
            sign * main.matrix[:, :n_free], seen, bool(problem.family.cure_type)
        )
        if separation is not None:
            direction = main.transform[:, :n_free] @ separation.direction
            separation, rest = replace(separation, direction=direction), ~separation.rows
            bases = {k: b.take(rest) for k, b in bases_for(lifetimes.weight * rest).items()}
            lifetimes, offset = lifetimes.take(rest), offset[rest]
            history = history and (history[0], history[1][rest])
        if history:
            past = history[0].matrix @ bases[LOCATION].transform, history[0].covariates.offset
            history = history[0].with_matrix(*past), history[1]
        # A row of a million survivors must not set the scale on which failures are told apart.
        counted = lifetimes.event if lifetimes.event.any() else slice(None)
        value_scale = float(lifetimes.weight[counted].mean())
        return cls(
            problem,
            lifetimes,
            bases,
            offset,
            value_scale,
            anchor,
            straighten,
            separation,
            history=history,
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        ends, failures = self.lifetimes.log_upper, None
        if self.problem.family.thresholds and ends.ndim == 1:
            failures = partial(
                _residuals, ends - self.time_offset, self.bases[LOCATION], self.history
            )
        own = self.anchor, self.straighten, self.published, failures
        return Coordinates(self.problem, self.bases, *own)

    @cached_property
    def likelihood(self) -> FamilyLikelihood:
        designs = {key: basis.matrix for key, basis in self.bases.items()}
        return build_likelihood(
            self.problem.family,
            self.lifetimes,
            designs,
            self.offset,
            self.problem.main_key,
            self.constant,
            self.history,
        )

    @cached_property
    def _penalty_matrix(self) -> Array:
        """The user's penalty acts on each generator shape at the mean covariates. A coefficient
        with a prior is a multiple of a coordinate, which straightening leaves as it is."""
        matrix = np.zeros((len(self.coordinates.axes),) * 2)
        if self.problem.precisions:
            matrix += np.diag(self.problem.precision @ self.transform**2)
        for key in self.problem.family.generator_shapes:
            means = self.bases[key].means if key in self.bases else np.ones(1)
            where = self.coordinates.slices[key]
            matrix[where, where] += self.problem.penalty * np.outer(means, means)
        return matrix

    @property
    def weight_per_event(self) -> float:
        """The weight that counts as one event. Sampling weights have no scale of their own."""
        return 1.0 if self.problem.weights.are_counts else self.value_scale

    def tolerance(self, llf: float) -> float:
        """A gain in log-likelihood as one in value."""
        return llf * self.weight_per_event / self.value_scale

    @property
    def time_offset(self) -> Array | float:
        return self.offset if self.problem.offsets_time else 0.0

    @cached_property
    def rising(self) -> RisingPenalty | None:
        if not self.problem.family.spline:
            return None
        penalty = RisingPenalty.of(self.problem, self.transform)
        return replace(penalty, stiffness=self.stiffness * penalty.stiffness)

    def _quadratic_penalty(self, points: Array) -> Array:
        return ((points @ self._penalty_matrix) * points).sum(1) / 2

    def penalty_for_falling(self, points: Array) -> Array:
        return (
            self.rising.value(self.coordinates.to_linear(points))
            if self.rising
            else np.zeros(len(points))
        )

    def penalty(self, points: Array) -> Array:
        """What the penalties take from the log-likelihood."""
        return self._quadratic_penalty(points) + self.penalty_for_falling(points)

    def value(self, points: Array, samples: Array | None = None) -> Array:
        value = self.likelihood.value(self.coordinates.to_linear(points), samples)
        return (value - self.penalty(points)) / self.value_scale

    def _by_coefficients(self, linear: Array, samples: Array | None) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.likelihood.derivatives(linear, samples)
        if self.rising and (cost := self.rising.derivatives(linear)):
            return value - cost[0], gradient - cost[1], hessian - cost[2]
        return value, gradient, hessian

    def derivatives(
        self, points: Array, samples: Array | None = None
    ) -> tuple[Array, Array, Array]:
        if (mapping := self.coordinates.map).is_identity:
            value, gradient, hessian = self._by_coefficients(points, samples)
        else:
            linear, jacobian, second_derivatives = mapping.expand(points)
            value, gradient, hessian = self._by_coefficients(linear, samples)
            gradient, hessian = mapping.pull_back(gradient, hessian, jacobian, second_derivatives)
        if self.problem.penalty or self.problem.precisions:
            value = value - self._quadratic_penalty(points)
            gradient, hessian = (
                gradient - points @ self._penalty_matrix,
                hessian - self._penalty_matrix,
            )
        if self.value_scale == 1:
            return value, gradient, hessian
        return value / self.value_scale, gradient / self.value_scale, hessian / self.value_scale

    def maximise(
        self,
        starts: Array | Points,
        held: Array | None = None,
        tolerance: float = 1e-13,
        max_steps: int = 300,
        samples: Array | None = None,
        abandon: Callable[[int, Points, Array], Array] | None = None,
    ) -> Points:
        """Ascend inside the box; coordinates marked in `held` stay where they start."""
        lower, upper = self.coordinates.lower, self.coordinates.upper
        if held is not None:
            x = starts.x if isinstance(starts, Points) else np.clip(starts, lower, upper)
            lower, upper = np.where(held, x, lower), np.where(held, x, upper)

        def evaluate(points: Array, members: Array) -> tuple[Array, Array, Array]:
            return self.derivatives(points, None if samples is None else samples[members])

        if self.problem.has_frailty:
            tolerance = max(tolerance, _ERROR_OF_AN_INTEGRAL * self.likelihood.n_integrals)
        return maximise(evaluate, starts, lower, upper, tolerance, max_steps, abandon)

    def polish(self, points: Points, held: Array) -> Points:
        """Go on from evaluated points, to the limit of rounding."""
        return self.maximise(points, held, max_steps=60)

    def with_precisions(
        self, precisions: Mapping[str, float], points: Points
    ) -> tuple[Self, Points]:
        """The objective and evaluated points under other priors, with no pass over the rows."""
        other = replace(self, problem=replace(self.problem, precisions=precisions))
        for name in ("coordinates", "likelihood", "transform", "rising"):
            vars(other)[name] = getattr(self, name)
        change = (other._penalty_matrix - self._penalty_matrix) / self.value_scale
        x, slope = points.x, points.x @ change
        value, unsettled = points.value - (slope * x).sum(1) / 2, np.zeros(len(x), bool)
        return other, Points(x, value, points.gradient - slope, points.hessian - change, unsettled)

    def on_rows(self, rows: Array, weight: Array) -> Self:
        bases = {key: basis.take(rows) for key, basis in self.bases.items()}
        lifetimes = self.lifetimes.take(rows, weight)
        history = self.history and (self.history[0], self.history[1][rows])
        return replace(
            self, lifetimes=lifetimes, bases=bases, offset=self.offset[rows], history=history
        )

    @property
    def slope_indices(self) -> Array:
        """The location's coordinates that `with_slopes` removes."""
        basis = self.bases[LOCATION]
        return np.arange(1, basis.matrix.shape[1] if basis.has_level else 1)

    def with_slopes(self, slopes: Array) -> Self:
        """The smaller objective in which the location's slopes are an offset."""
        if not len(self.slope_indices):
            return self
        offset = self.offset + self.bases[LOCATION].matrix[:, 1:] @ slopes
        bases, history = self.bases | {LOCATION: constant_basis(len(offset))}, self.history
        if history:
            past, matrix = history[0], history[0].matrix
            history = (
                past.with_matrix(matrix[:, :1], past.covariates.offset + matrix[:, 1:] @ slopes),
                history[1],
            )
        return replace(self, bases=bases, offset=offset, history=history)

    def residuals(self, log_t: Array, coefficients: Array) -> Array:
        """Log times less the location's predictor, (..., rows) for coefficients (..., columns)."""
        return _residuals(
            log_t - self.time_offset, self.bases[LOCATION], self.history, coefficients
        )

    @cached_property
    def transform(self) -> Array:
        """The matrix from the bases' coefficients to the problem's theta."""
        rows, columns = self.problem.slices, self.coordinates.slices
        matrix = np.zeros((len(self.problem.names), len(self.coordinates.axes)))
        for key in rows:
            matrix[rows[key], columns[key]] = (
                self.bases[key].transform if key in self.bases else 1.0
            )
        return matrix

    def to_theta(self, points: Array) -> Array:
        theta = self.coordinates.to_linear(points) @ self.transform.T
        for i in np.flatnonzero(self.problem.is_fixed):
            theta[:, i] = self.problem.bounds[self.problem.names[i]][0]
        if self.separation is None:
            return theta
        separated = likelihood_of(self.problem.take(self.separation.rows))
        outwards = np.zeros(theta.shape[1])
        outwards[self.problem.slices[self.problem.main_key]] = self.separation.direction
        distance = np.ones((len(theta), 1))
        for _ in range(40):
            near = (
                separated.value(theta + distance * outwards) < -_SEPARATED_COST * self.value_scale
            )
            if not near.any():
                break
            distance[near] *= 1.5
        return theta + distance * outwards

    def from_theta(self, theta: Array) -> Array:
        parts = []
        for key, where in self.problem.slices.items():
            basis = self.bases.get(key)
            if basis is None:
                parts.append(theta[:, where])
            elif not basis.undetermined.any():
                parts.append(np.linalg.solve(basis.transform, theta[:, where].T).T)
            else:
                design = self.problem.covariates.matrices[key]
                # The basis may since have lost rows, or have had like ones merged.
                matrix = basis.matrix if basis.whole is None else basis.whole
                if self.separation is not None:
                    design, matrix = (each[~self.separation.rows] for each in (design, matrix))
                # The rows need not tell penalised coefficients apart, so those are matched too.
                own = self.problem.is_penalised[where]
                rows = np.vstack([matrix, basis.transform[own]])
                wanted = np.vstack([design @ theta[:, where].T, theta[:, where].T[own]])
                parts.append(np.linalg.lstsq(rows, wanted)[0].T)
        return self.coordinates.from_linear(np.hstack(parts))
