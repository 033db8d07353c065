"""The function that the search maximises: a log-likelihood on some rows, in its coordinates."""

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
# The error of one integral over a frailty, in log-likelihood. Gains below the sum of these errors
# are lost in them.
_ERROR_OF_AN_INTEGRAL = 1e-9


# Under cumulative exposure: the subjects' histories, and each row's step in them.
RowHistory = tuple[History, Array]


def _history_of_rows(row_history: RowHistory | None, rows: Array) -> RowHistory | None:
    if row_history is None:
        return None
    history, steps = row_history
    return history, steps[rows]


@np.errstate(all="ignore")
def _residuals(
    log_t: Array, basis: Basis, row_history: RowHistory | None, coefficients: Array
) -> Array:
    """Return log times less the location's predictor or, with a history, the log exposure."""
    centred = log_t - coefficients @ basis.matrix.T
    if row_history is None:
        return centred
    history, steps = row_history
    shapes = history.shapes(coefficients)
    return exposure_at(centred, shapes[START][..., steps], shapes[CARRIED][..., steps])[0]


def _bases_of(problem: Problem, weight: Array) -> dict[str, Basis]:
    """Return a basis for each of the problem's design matrices, by key."""
    bounded = np.array([name in problem.bounds for name in problem.names], bool)
    bounded |= problem.is_penalised
    return {
        key: basis_for(matrix, bounded[problem.slices[key]], weight)
        for key, matrix in problem.covariates.matrices.items()
    }


def _separation_of(
    problem: Problem, main: Basis, row_history: RowHistory | None
) -> Separation | None:
    """Return any separation by the main formula, with its direction in that one's coefficients."""
    lifetimes = problem.lifetimes
    if row_history:
        # A step without failures still bears on the later ones, as if it had some.
        history, steps = row_history
        goes_on = np.isin(steps, history.before) & (steps != NO_HISTORY)
        lifetimes = replace(
            lifetimes,
            log_upper=np.where(goes_on, lifetimes.log_lower, lifetimes.log_upper),
            log_width=np.where(goes_on, 0.0, lifetimes.log_width),
        )
    n_free = main.matrix.shape[1] - len(main.kept)
    # A larger location lengthens life, and a larger hazard or odds shortens it.
    sign = 1.0 if problem.offsets_time else -1.0
    separation = find_separation(
        sign * main.matrix[:, :n_free], lifetimes, has_cure=bool(problem.family.cure_type)
    )
    if separation is None:
        return None
    return replace(separation, direction=main.transform[:, :n_free] @ separation.direction)


@dataclass(frozen=True)
class Objective:
    """A problem's penalised log-likelihood of log time, on all its rows or on a sample of them.

    Its methods take points (batch, k) in the `coordinates`, which `anchor`, `straighten` and
    `published` define. Values are divided by `value_scale`, the mean weight of a failed row.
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
    # Shapes that a run will hold, so that their derivatives can be skipped.
    constant: tuple[str, ...] = ()
    # Its covariates are in the location's basis.
    history: RowHistory | None = None
    # Multiplies the penalty that keeps a spline from falling.
    stiffness: float = 1.0

    @classmethod
    def of(cls, problem: Problem, anchor: Anchor, straighten: bool = True) -> Self:
        """Return the objective on all the problem's rows that are not separated."""
        lifetimes = problem.lifetimes
        offset = problem.covariates.offset
        bases = _bases_of(problem, lifetimes.weight)
        row_history = history_of(problem.covariates)
        separation = _separation_of(problem, bases[problem.main_key], row_history)
        if separation is not None:
            remaining = ~separation.rows
            bases = _bases_of(problem, lifetimes.weight * remaining)
            bases = {key: basis.take(remaining) for key, basis in bases.items()}
            lifetimes = lifetimes.take(remaining)
            offset = offset[remaining]
            row_history = _history_of_rows(row_history, remaining)
        if row_history:
            history, steps = row_history
            matrix = history.matrix @ bases[LOCATION].transform
            row_history = history.with_matrix(matrix, history.covariates.offset), steps
        # A row of a million survivors must not set the scale on which failures are told apart.
        counted = lifetimes.event if lifetimes.event.any() else slice(None)
        return cls(
            problem,
            lifetimes,
            bases,
            offset,
            value_scale=float(lifetimes.weight[counted].mean()),
            anchor=anchor,
            straighten=straighten,
            separation=separation,
            history=row_history,
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        log_upper = self.lifetimes.log_upper
        failures = None
        if self.problem.family.thresholds and log_upper.ndim == 1:
            failures = partial(
                _residuals, log_upper - self.time_offset, self.bases[LOCATION], self.history
            )
        return Coordinates(
            self.problem,
            self.bases,
            self.anchor,
            straighten=self.straighten,
            published=self.published,
            failures=failures,
        )

    @cached_property
    def likelihood(self) -> FamilyLikelihood:
        """The unpenalised log-likelihood, as a function of the coefficients of the bases."""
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
        """The matrix P (k, k) of the quadratic penalty x @ P @ x / 2.

        The user's penalty acts on each generator shape at the mean covariates. A coefficient
        with a prior is a multiple of a coordinate, which straightening leaves as it is.
        """
        size = len(self.coordinates.axes)
        matrix = np.zeros((size, size))
        if self.problem.precisions:
            matrix += np.diag(self.problem.precision @ self.transform**2)
        for key in self.problem.family.generator_shapes:
            means = self.coordinates.means(key)
            where = self.coordinates.slices[key]
            matrix[where, where] += self.problem.penalty * np.outer(means, means)
        return matrix

    @property
    def weight_per_event(self) -> float:
        """The weight that counts as one event. Sampling weights have no scale of their own."""
        return 1.0 if self.problem.weights.are_counts else self.value_scale

    def tolerance(self, llf: float) -> float:
        """Convert a difference in log-likelihood to one in the objective's value."""
        return llf * self.weight_per_event / self.value_scale

    @property
    def time_offset(self) -> Array | float:
        """The offset of log time, which is 0 if the offset acts on the hazard or the odds."""
        return self.offset if self.problem.offsets_time else 0.0

    @cached_property
    def monotonicity_penalty(self) -> RisingPenalty | None:
        """The penalty that keeps a spline rising, if the family is a spline."""
        if not self.problem.family.spline:
            return None
        penalty = RisingPenalty.of(self.problem, self.transform)
        return replace(penalty, stiffness=self.stiffness * penalty.stiffness)

    def _quadratic_penalty(self, points: Array) -> Array:
        return ((points @ self._penalty_matrix) * points).sum(1) / 2

    def penalty_for_falling(self, points: Array) -> Array:
        """Return what the `rising` penalty takes from the log-likelihood at each point."""
        if self.monotonicity_penalty is None:
            return np.zeros(len(points))
        return self.monotonicity_penalty.value(self.coordinates.to_linear(points))

    def penalty(self, points: Array) -> Array:
        """Return what all the penalties take from the log-likelihood at each point."""
        return self._quadratic_penalty(points) + self.penalty_for_falling(points)

    def value(self, points: Array, samples: Array | None = None) -> Array:
        """Return the values (batch,).

        If the lifetimes are a batch of samples, `samples` says which one goes with each point.
        """
        value = self.likelihood.value(self.coordinates.to_linear(points), samples)
        return (value - self.penalty(points)) / self.value_scale

    def _derivatives_by_coefficients(
        self, linear: Array, samples: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return the log-likelihood less the `rising` penalty, with its gradient and Hessian."""
        value, gradient, hessian = self.likelihood.derivatives(linear, samples)
        penalty = (
            None
            if self.monotonicity_penalty is None
            else self.monotonicity_penalty.derivatives(linear)
        )
        if penalty is None:
            return value, gradient, hessian
        penalty_value, penalty_gradient, penalty_hessian = penalty
        return value - penalty_value, gradient - penalty_gradient, hessian - penalty_hessian

    def derivatives(
        self, points: Array, samples: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the values (batch,), gradients (batch, k) and Hessians (batch, k, k)."""
        mapping = self.coordinates.map
        if mapping.is_identity:
            value, gradient, hessian = self._derivatives_by_coefficients(points, samples)
        else:
            linear, jacobian, second_derivatives = mapping.with_derivatives(points)
            value, gradient, hessian = self._derivatives_by_coefficients(linear, samples)
            gradient, hessian = mapping.pull_back(gradient, hessian, jacobian, second_derivatives)
        if self.problem.penalty or self.problem.precisions:
            value = value - self._quadratic_penalty(points)
            gradient = gradient - points @ self._penalty_matrix
            hessian = hessian - self._penalty_matrix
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
        """Maximise within the box from each start, by trust-region Newton steps.

        Coordinates marked in `held` stay where they start. With `max_steps=0` the starts are only
        evaluated. `samples` is as in `value`, and the rest as in `numerics.newton.maximise`.
        """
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
        """Maximise further from evaluated points, until only rounding error is left."""
        return self.maximise(points, held, max_steps=60)

    def with_precisions(
        self, precisions: Mapping[str, float], points: Points
    ) -> tuple[Self, Points]:
        """Return the objective and the evaluated points under priors with other precisions.

        This takes no pass over the rows.
        """
        other = replace(self, problem=replace(self.problem, precisions=precisions))
        # These cached properties do not depend on the precisions.
        for name in ("coordinates", "likelihood", "transform", "monotonicity_penalty"):
            vars(other)[name] = getattr(self, name)
        hessian_change = (other._penalty_matrix - self._penalty_matrix) / self.value_scale
        gradient_change = points.x @ hessian_change
        return other, Points(
            points.x,
            value=points.value - (gradient_change * points.x).sum(1) / 2,
            gradient=points.gradient - gradient_change,
            hessian=points.hessian - hessian_change,
            converged=np.zeros(len(points), bool),
        )

    def on_rows(self, rows: Array, weight: Array) -> Self:
        """Return the objective on these rows with these weights, in the same coordinates."""
        return replace(
            self,
            lifetimes=self.lifetimes.take(rows, weight),
            bases={key: basis.take(rows) for key, basis in self.bases.items()},
            offset=self.offset[rows],
            history=_history_of_rows(self.history, rows),
        )

    @property
    def slope_indices(self) -> Array:
        """The location's coordinates that `with_slopes` removes."""
        basis = self.bases[LOCATION]
        if not basis.has_level:
            return np.zeros(0, int)
        return np.arange(1, basis.matrix.shape[1])

    @property
    def non_slope_indices(self) -> Array:
        """The coordinates that `with_slopes` keeps."""
        return np.setdiff1d(np.arange(len(self.coordinates.axes)), self.slope_indices)

    def with_slopes(self, slopes: Array) -> Self:
        """Return the smaller objective in which the location's slopes are an offset."""
        if not len(self.slope_indices):
            return self
        offset = self.offset + self.bases[LOCATION].matrix[:, 1:] @ slopes
        bases = self.bases | {LOCATION: constant_basis(len(offset))}
        row_history = self.history
        if row_history:
            history, steps = row_history
            history_offset = history.covariates.offset + history.matrix[:, 1:] @ slopes
            row_history = history.with_matrix(history.matrix[:, :1], history_offset), steps
        return replace(self, bases=bases, offset=offset, history=row_history)

    def residuals(self, log_t: Array, coefficients: Array) -> Array:
        """Return log times less the location's predictor, as (..., rows) for the location's
        coefficients (..., columns)."""
        return _residuals(
            log_t - self.time_offset, self.bases[LOCATION], self.history, coefficients
        )

    @cached_property
    def transform(self) -> Array:
        """The matrix from the bases' coefficients to the problem's theta."""
        matrix = np.zeros((len(self.problem.names), len(self.coordinates.axes)))
        for key, rows in self.problem.slices.items():
            columns = self.coordinates.slices[key]
            matrix[rows, columns] = self.bases[key].transform if key in self.bases else 1.0
        return matrix

    def to_theta(self, points: Array) -> Array:
        """Return the problem's parameters (batch, parameters) at these points."""
        theta = self.coordinates.to_linear(points) @ self.transform.T
        for i in np.flatnonzero(self.problem.is_fixed):
            theta[:, i] = self.problem.bounds[self.problem.names[i]][0]
        if self.separation is None:
            return theta
        return self._moved_outwards(theta, self.separation)

    def _moved_outwards(self, theta: Array, separation: Separation) -> Array:
        """Move theta in the direction of separation, until those rows cost next to nothing."""
        separated = likelihood_of(self.problem.take(separation.rows))
        outwards = np.zeros(theta.shape[1])
        outwards[self.problem.slices[self.problem.main_key]] = separation.direction
        distance = np.ones((len(theta), 1))
        for _ in range(40):
            value = separated.value(theta + distance * outwards)
            is_too_near = value < -_SEPARATED_COST * self.value_scale
            if not is_too_near.any():
                break
            distance[is_too_near] *= 1.5
        return theta + distance * outwards

    def from_theta(self, theta: Array) -> Array:
        """Return the points (batch, k) that have these parameters, or give the same predictors."""
        parts = [
            self._in_basis(key, theta[:, where]) if key in self.bases else theta[:, where]
            for key, where in self.problem.slices.items()
        ]
        return self.coordinates.from_linear(np.hstack(parts))

    def _in_basis(self, key: str, coefficients: Array) -> Array:
        """Restate coefficients (batch, columns) of this key's design as those of its basis."""
        basis = self.bases[key]
        if not basis.undetermined.any():
            return np.linalg.solve(basis.transform, coefficients.T).T
        # The transform has no inverse, so the rows' predictors are matched by least squares.
        design = self.problem.covariates.matrices[key]
        # The basis may since have lost rows, or have had like ones merged.
        matrix = basis.full_matrix
        if self.separation is not None:
            design = design[~self.separation.rows]
            matrix = matrix[~self.separation.rows]
        # The rows need not tell penalised coefficients apart, so those are matched too.
        is_penalised = self.problem.is_penalised[self.problem.slices[key]]
        equations = np.vstack([matrix, basis.transform[is_penalised]])
        targets = np.vstack([design @ coefficients.T, coefficients.T[is_penalised]])
        return np.linalg.lstsq(equations, targets)[0].T

    def with_values(self, point: Array, values: Mapping[str, float]) -> Array:
        """Return the point (1, k) with the named entries of its theta set to these values."""
        theta = self.to_theta(point)
        places = [self.problem.names.index(name) for name in values]
        theta[0, places] = list(values.values())
        return self.from_theta(theta)
