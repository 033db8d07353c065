"""The covariance of a fit's parameters, and the errors and Wald limits that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.fitting.fit import Fit
from lbsurv.inference.slope_average import SlopeAverage, as_saved, slope_average
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import evaluate_in_batches

# Central differences move no row's location or shape by more than this.
_STEP = 1e-4
# An error that is this share of another is only that of the differences.
_NEGLIGIBLE = 1e-4
# What rounding can leave of a central difference.
_ROUNDING = 1e-10
_SIDES = np.array([[-1.0], [1.0]])

OfThetas = Callable[[Array], Array]


@dataclass(frozen=True)
class Covariance:
    """The covariance of theta, and the delta method for functions of it.

    If it `is_plain`, it is the inverse observed information or the sandwich estimator. Otherwise
    the slopes' part may be averaged over models.
    """

    fit: Fit
    is_plain: bool = False

    @cached_property
    def plain(self) -> "Covariance":
        return self if self.is_plain else Covariance(self.fit, is_plain=True)

    @cached_property
    def average(self) -> SlopeAverage | None:
        """The models over which the slopes' errors are averaged, if they are."""
        fit = self.fit
        if self.is_plain or not fit.is_regular:
            return None
        if fit.saved_variance_inflation is not None:
            return as_saved(fit, self.plain.cov_factor, fit.saved_variance_inflation)
        if not (fit.is_adjusted and fit.has_flexible_slopes):
            return None
        return fit.computed_once("slope average", lambda: slope_average(fit, self.plain.cov_factor))

    @cached_property
    def cov_factor(self) -> Array:
        """A factor of the covariance of theta."""
        fit = self.fit
        cov_factor = fit.estimate.cov_factor
        if self.is_plain:
            is_sandwich = fit.has_robust_errors and not np.isnan(cov_factor).any()
            return fit.maximum.sandwich_factor if is_sandwich else cov_factor
        if fit.is_adjusted and not fit.is_regular:
            # The curvature of a spike says nothing about the parameters.
            return np.full(cov_factor.shape, np.nan)
        return self.average.factor_about(fit.theta) if self.average else self.plain.cov_factor

    def without_error(self, reported: Reported) -> Array:
        """Return which reported parameters are fixed, at a boundary, or not determined."""
        problem = self.fit.problem
        estimate = self.fit.estimate
        at_boundary = np.isin(problem.names, estimate.at_boundary)
        if not reported.published:
            return at_boundary | problem.is_fixed

        # A term that stays keeps its published weight, whatever becomes of the location.
        sources = reported.source_places
        jacobian = reported.linked(estimate.theta)[1]
        undetermined = estimate.undetermined_directions
        scale = np.abs(jacobian) @ np.abs(undetermined) + np.abs(undetermined).max(0)
        drifts = (np.abs(jacobian @ undetermined) > 1e-6 * scale).any(1)
        is_after_location = np.arange(len(at_boundary)) > 0
        is_held = (at_boundary & ~undetermined.any(1)) | (problem.is_fixed & is_after_location)
        has_no_variance = ~(jacobian @ np.nan_to_num(estimate.cov_factor, nan=1.0)).any(1)
        is_zero = estimate.theta[sources] <= LOG_ZERO / 2
        return drifts | is_held[sources] | has_no_variance | is_zero

    def linked_errors(self, reported: Reported) -> Array:
        """Standard errors on the link scales."""
        factor = reported.linked(self.fit.theta)[1] @ self.cov_factor
        return np.where(self.without_error(reported), np.nan, np.sqrt((factor**2).sum(1)))

    @np.errstate(all="ignore")
    def matrix(self, reported: Reported) -> Array:
        """Return the covariance on the natural scale, with NaN for a parameter without an error."""
        if self.fit.draws is not None:
            matrix = np.atleast_2d(np.cov(reported.params(self.fit.draws).T))
        else:
            linked, jacobian = reported.linked(self.fit.theta)
            factor = reported.link_slopes(linked)[0][:, None] * (jacobian @ self.cov_factor)
            matrix = factor @ factor.T
        missing = self.without_error(reported)
        return np.where(missing[:, None] | missing, np.nan, matrix)

    @np.errstate(all="ignore")
    def errors(self, reported: Reported) -> Array:
        """Return the standard errors on the natural scale.

        They are not taken from the variances, which would underflow for an error of 1e-200.
        """
        if self.fit.draws is not None:
            return np.sqrt(np.diag(self.matrix(reported)))
        linked = reported.linked(self.fit.theta)[0]
        return reported.link_slopes(linked)[0] * self.linked_errors(reported)

    def wald_intervals(self, alpha: float) -> Array:
        """Return Wald limits (parameters, 2), which are symmetric on the link scales."""
        reported = self.fit.reported
        linked = reported.linked(self.fit.theta)[0]
        errors = self.linked_errors(reported)
        if self.fit.draws is not None:
            errors = np.where(
                np.isnan(errors), np.nan, reported.linked(self.fit.draws)[0].std(0, ddof=1)
            )
        margin = normal_quantile(alpha) * (errors if self.fit.is_regular else np.nan)
        return reported.natural(np.array([linked - margin, linked + margin])).T

    def _by_component(
        self, matrix: Array, average: SlopeAverage
    ) -> tuple[Array, Array, Array, Array]:
        """Return `matrix @ theta` and its plain error, and then the same for every component."""
        return (
            matrix @ self.fit.theta,
            np.linalg.norm(matrix @ self.plain.cov_factor, axis=1),
            np.array([matrix @ each.theta for each in average.components]),
            np.array(
                [np.linalg.norm(matrix @ each.cov_factor, axis=1) for each in average.components]
            ),
        )

    def _linear_errors(self, matrix: Array) -> Array:
        if not self.fit.is_regular:
            return np.full(len(matrix), np.nan)
        return np.linalg.norm(matrix @ self.cov_factor, axis=1)

    def linear_limits(self, matrix: Array, alpha: float) -> Array:
        """The limits (2, rows) of `matrix @ theta`."""
        if self.average:
            return self.average.limits(*self._by_component(matrix, self.average), alpha)
        margin = normal_quantile(alpha) * self._linear_errors(matrix)
        return matrix @ self.fit.theta + margin * _SIDES

    @np.errstate(all="ignore")
    def linear_z(self, matrix: Array, null: Array | float = 0.0) -> Array:
        """Return the z statistic of each row of `matrix @ theta = null`, in step with the
        limits."""
        if self.average:
            value, plain_error, values, errors = self._by_component(matrix, self.average)
            return self.average.z_values(value - null, plain_error, values - null, errors)
        return (matrix @ self.fit.theta - null) / self._linear_errors(matrix)

    def _steps(self, cov_factor: Array) -> Array:
        """How far to go along each column of a covariance factor, for a central difference."""
        problem = self.fit.problem
        unshifted = replace(
            problem.covariates, offset=0 * problem.covariates.offset, extra_shapes=None
        )

        def largest_moves(directions: Array) -> Array:
            location, shapes = problem.predictors(directions, unshifted)
            return np.max([np.abs(v).max(1) for v in (location, *shapes.values())], 0)

        def steps() -> Array:
            moves = list(evaluate_in_batches(largest_moves, cov_factor.T, len(unshifted)))
            return _STEP / np.maximum(moves, 1.0)

        return self.fit.computed_once(("steps", cov_factor.tobytes()), steps)

    @np.errstate(all="ignore")
    def _delta_error(
        self, function: OfThetas, size: tuple[int, ...], at: Array, cov_factor: Array
    ) -> Array:
        """The delta method at a theta, for the covariance that `cov_factor` factors."""
        if np.isnan(cov_factor).any() or not cov_factor.size:
            return np.full(size, np.nan if cov_factor.size else 0.0)
        steps = self._steps(cov_factor)
        moves = (cov_factor * steps).T[:, None] * np.array([[1.0], [-1.0]])
        ends = evaluate_in_batches(
            function, (at + moves).reshape(-1, len(cov_factor)), int(np.prod(size))
        )
        return np.sqrt(
            sum(((next(ends) - next(ends)) / (2 * step)) ** 2 for step in steps.tolist())
        )

    def error_of(self, function: OfThetas, value: Array) -> Array:
        """Return the delta method's standard errors for a smooth function of a batch of thetas,
        whose `value` at the estimate is given."""
        return self._delta_error(function, value.shape, self.fit.theta, self.cov_factor)

    @np.errstate(all="ignore")
    def _averaged_ends(
        self,
        alpha: float,
        function: OfThetas,
        value: Array,
        plain_error: Array,
        cov_factors: list[Array],
    ) -> Array:
        """Return model-averaged limits. `cov_factors` has a covariance factor for each
        component."""
        assert self.average is not None
        thetas = np.array([each.theta for each in self.average.components])
        values = np.array(list(evaluate_in_batches(function, thetas, value.size)))
        errors = [
            self._delta_error(function, value.shape, theta, cov_factor)
            for theta, cov_factor in zip(thetas, cov_factors, strict=True)
        ]
        ends = self.average.limits(value, plain_error, values, np.array(errors), alpha)
        # A value that no parameter moves, such as a row's ratio to itself, is certain.
        return np.where(np.abs(ends - value) < _ROUNDING, value, ends)

    def wald_limits(self, alpha: float, function: OfThetas, value: Array) -> Array:
        """Limits (2, rows, points) by the delta method. A `value` (points,) is one row."""
        if self.average:
            cov_factors = [each.cov_factor for each in self.average.components]
            plain_error = self.plain.error_of(function, value)
            ends = self._averaged_ends(alpha, function, value, plain_error, cov_factors)
            return ends.reshape(2, *np.atleast_2d(value).shape)
        margin = normal_quantile(alpha) * self.error_of(function, value)
        return value + np.where(np.isinf(value), 0.0, margin) * _SIDES[:, None]

    @np.errstate(all="ignore")
    def with_model_uncertainty(
        self, alpha: float, function: OfThetas, value: Array, ends: Array
    ) -> Array:
        """Widen limits (2, rows, points) that took the family as true.

        What averaging over models adds to the slopes' part in them is added in squares, on each
        side.
        """
        if not self.average:
            return ends
        theta = self.fit.theta
        average = self.average
        plain_error = self._delta_error(function, value.shape, theta, average.plain_slope_factor)
        cov_factors = [each.slope_factor for each in average.components]
        averaged = self._averaged_ends(alpha, function, value, plain_error, cov_factors)
        excess = (averaged - value) ** 2 - (normal_quantile(alpha) * plain_error) ** 2
        sides = _SIDES.reshape(2, *[1] * value.ndim)
        wider = value + sides * np.sqrt((ends - value) ** 2 + excess)
        return np.where((excess > 0) & np.isfinite(ends), wider, ends)

    def depends_on_slopes_only(self, function: OfThetas, value: Array) -> Array:
        """Which of a function's values have their whole error from the averaged slopes."""
        assert self.average is not None
        theta = self.fit.theta
        slopes = self.average.plain_slope_factor
        others = self._delta_error(function, value.shape, theta, self.plain.cov_factor - slopes)
        return others <= _NEGLIGIBLE * self._delta_error(function, value.shape, theta, slopes)
