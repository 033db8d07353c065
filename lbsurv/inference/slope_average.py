"""Model-averaged errors for the slopes of a flexible family. docs/inference.md has the method.

The observed information of such a family can mislead in two ways. Its slopes can line up a few
events under a steep stretch of the density, and the family can simply be wrong. So the slopes are
also estimated by standard models, and the uncertainty about them is a mixture of one normal law for
each model, with Akaike's weights. A family earns its own precision only by fitting better than the
others, and only if many events bear on its slopes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lbsurv import policy
from lbsurv.fitting.fit import Fit
from lbsurv.inference.reference_fits import reference_fits
from lbsurv.inference.slopes import (
    are_comparable,
    compared_keys,
    slope_projection,
    slopes_at_boundary,
)
from lbsurv.inference.tail_areas import mixture_limits, normal_quantile
from lbsurv.numerics.autodiff import Array

# A lighter model is left out.
_LEAST_WEIGHT = 1e-4
# At a leverage of 1 the corrections would be infinite.
_MOST_LEVERAGE = 0.999


class Component(NamedTuple):
    """One model's normal law for the slopes, as a theta of the fit's own family.

    `cov_factor` factors the covariance of theta, and `slope_factor` is the part of it that moves
    the slopes.
    """

    name: str
    weight: float
    theta: Array
    cov_factor: Array
    slope_factor: Array


@dataclass(frozen=True)
class SlopeAverage:
    """A mixture of normal laws for the slopes, with one component for each model.

    `plain_slope_factor` is the slopes' part of the fit's plain covariance factor. `is_slope` marks
    the coefficients whose errors this replaces entirely. `is_own` marks the component of the fit's
    own family, which is absent if it has no weight. No interval is shorter than `least_share` of
    the plain one.
    """

    components: list[Component]
    is_own: Array
    plain_slope_factor: Array
    is_slope: Array
    least_share: float

    @property
    def weights(self) -> Array:
        return np.array([component.weight for component in self.components])

    def factor_about(self, theta: Array) -> Array:
        """Return a factor of the estimate's mean squared error, Buckland's unconditional
        variance."""
        columns = [
            np.sqrt(each.weight) * np.column_stack([each.cov_factor, each.theta - theta])
            for each in self.components
        ]
        return np.transpose(np.linalg.qr(np.hstack(columns).T, mode="r"))

    @np.errstate(all="ignore")
    def limits(
        self, value: Array, plain_error: Array, values: Array, errors: Array, alpha: float
    ) -> Array:
        """Return model-averaged tail-area limits (2, ...) of a quantity.

        `values` and `errors` have a first axis for the components, and the other two are the fit's
        own.
        """
        level = normal_quantile(alpha)
        # Measured from the estimate in typical errors, the limits do not depend on any unit.
        unit = np.fmax.reduce([plain_error, *errors])
        unit = np.where((unit > 0) & (unit < np.inf), unit, 1.0)
        shifts = (values - value) / unit
        margins = np.where(np.isinf(shifts), 0.0, level * errors / unit)
        ends = np.array([shifts - margins, shifts + margins])
        lower, upper = unit * mixture_limits(self.weights, shifts, ends, alpha)
        least = self.least_share * level * plain_error
        limits = value + np.array([np.minimum(lower, -least), np.maximum(upper, least)])
        return np.where(np.isinf(value), value, limits)

    @np.errstate(all="ignore")
    def z_values(self, value: Array, plain_error: Array, values: Array, errors: Array) -> Array:
        """Return the normal quantiles at which those limits reach 0."""
        sign = np.sign(value)
        log_tails = special.log_ndtr(-sign * values / errors)
        log_tail = special.logsumexp(log_tails + np.log(self.weights)[:, None], axis=0)
        most = np.abs(value) / (self.least_share * plain_error)
        return sign * np.clip(-special.ndtri_exp(np.minimum(log_tail, 0.0)), 0.0, most) + 0.0

    def joint_pvalue(self, plain_statistic: float, statistics: Array, df: int) -> float:
        """Return the p-value of several slopes, from the fit's chi-square and each component's."""
        least = stats.chi2.sf(plain_statistic / self.least_share**2, df)
        return float(np.maximum(self.weights @ stats.chi2.sf(statistics, df), least))


def _directions(fit: Fit, projection: Array) -> Array:
    """Orthonormal combinations of the columns of the fit's factor, which span the slopes."""
    rows = projection @ fit.estimate.cov_factor
    sizes = np.linalg.norm(rows, axis=1)
    if not sizes.any():
        return np.zeros((rows.shape[1], 0))
    _, spread, axes = np.linalg.svd(rows[sizes > 0] / sizes[sizes > 0, None], full_matrices=False)
    return axes[spread > 1e-7].T


def _factor_and_units(fit: Fit, projection: Array) -> tuple[Array, float]:
    """Return a covariance factor that does not take a model as true, and its effective units.

    The covariance is a blend of the inverse information and the sandwich estimator, with more of
    the sandwich the more units lie behind the slopes.
    """
    maximum = fit.maximum
    if not np.isfinite(maximum.unit_scores).all():
        # A row lies so far up a wall that its score overflows.
        return fit.estimate.cov_factor * np.sqrt(fit.problem.weight_per_unit), 0.0
    units = maximum.effective_number(_directions(fit, projection))
    if fit.has_robust_errors:
        return maximum.sandwich_factor, units
    share = units / (units + policy.UNITS_FOR_INFORMATION)
    parts = np.sqrt(share) * maximum.sandwich_factor, np.sqrt(1 - share) * fit.estimate.cov_factor
    return np.hstack(parts), units


def _log_likelihood(fit: Fit) -> float:
    """Return the log-likelihood, per unit of weight if the weights have no scale of their own."""
    return fit.llf / fit.problem.weight_per_unit if fit.has_robust_errors else fit.llf


class _Model(NamedTuple):
    """A log weight, with the `shift` of the slopes from the fit's and a factor of their covariance,
    both in the fit's theta."""

    name: str
    log_weight: float
    shift: Array
    cov_factor: Array


def _own_model(fit: Fit, projection: Array) -> _Model:
    """Return the model of the fit's own family.

    Its weight follows Hurvich and Tsai's AICc, with the effective number of units for the size of
    the sample. A slope counts twice there, since it can also line a unit up under a steep stretch
    of the density.
    """
    cov_factor, units = _factor_and_units(fit, projection)
    n_slopes = float(np.diag(projection) @ fit.edf)
    leverage = min((fit.n_parameters + n_slopes) / max(units, 1.0), _MOST_LEVERAGE)
    penalty = fit.n_parameters / (1 - leverage)
    # The power is empirical: the errors are nearly right until the leverage is about a half.
    inflation = 1 / (1 - leverage**4)
    return _Model(
        fit.problem.family.name,
        _log_likelihood(fit) - penalty,
        np.zeros(len(projection)),
        projection @ cov_factor * np.sqrt(inflation),
    )


def _reference_model(
    fit: Fit, name: str, reference: Fit, projections: dict[str, Array], fitted_model: _Model
) -> _Model | None:
    """Return the model of a reference fit, or None if it estimates none of the slopes.

    For a formula that it lacks or cannot estimate, it takes the slopes of the fitted family.
    """
    problem = fit.problem
    other = reference.problem
    shared = np.zeros((len(problem.names), len(other.names)))
    shift = np.zeros(len(problem.names))
    cov_factors = []
    for key, projection in projections.items():
        reference_key = other.main_key if key == problem.main_key else key
        is_estimated = reference_key in other.covariates.columns and (
            slopes_at_boundary(reference, reference_key) <= slopes_at_boundary(fit, key)
        )
        if not is_estimated:
            cov_factors.append(projection @ fitted_model.cov_factor)
            continue
        places = [other.places[reference_key, column] for column in problem.covariates.columns[key]]
        selection = projection[:, problem.slices[key]] @ np.eye(len(other.names))[places]
        shift += selection @ reference.estimate.theta - projection @ fit.theta
        shared += selection
    if not shared.any():
        return None
    cov_factor = _factor_and_units(reference, shared)[0]
    inflation = 1 / (1 - reference.bartlett_share(reference.n_parameters))
    return _Model(
        name,
        _log_likelihood(reference) - reference.n_parameters,
        shift,
        np.hstack([shared @ cov_factor * np.sqrt(inflation), *cov_factors]),
    )


def _aligned(cov_factor: Array, plain: Array) -> Array:
    """Another factor of `cov_factor @ cov_factor.T`, whose columns are like those of `plain`. Put
    in place of that, it keeps the slopes' correlation with the other parameters."""
    sizes = np.maximum(np.linalg.norm(plain, axis=1, keepdims=True), 1e-300)
    whitened = np.linalg.lstsq(
        plain / sizes, np.where(sizes > 1e-300, cov_factor, 0) / sizes, 1e-7
    )[0]
    axes, spread, _ = np.linalg.svd(whitened, full_matrices=False)
    return plain @ (axes * spread) @ axes.T


def slope_average(fit: Fit, plain_factor: Array) -> SlopeAverage | None:
    """Average the slopes over models with Akaike weights, or return None if no slope is free.

    `plain_factor` factors the covariance that the fit would have had.
    """
    projections = {key: slope_projection(fit, key) for key in compared_keys(fit)}
    projection = sum(projections.values(), np.zeros((len(plain_factor),) * 2))
    plain_slopes = projection @ plain_factor
    if not (plain_slopes.any() and np.isfinite(plain_slopes).all()):
        return None
    fitted_model = _own_model(fit, projection)
    references = (
        _reference_model(fit, name, reference, projections, fitted_model)
        for name, reference in reference_fits(fit).items()
    )
    models = [fitted_model, *filter(None, references)]
    weights = special.softmax([model.log_weight for model in models])
    kept = np.flatnonzero(weights >= _LEAST_WEIGHT)
    components = []
    for i in kept:
        slope_factor = _aligned(models[i].cov_factor, plain_slopes)
        components.append(
            Component(
                models[i].name,
                float(weights[i] / weights[kept].sum()),
                fit.theta + models[i].shift,
                plain_factor - plain_slopes + slope_factor,
                slope_factor,
            )
        )
    is_comparable = are_comparable(fit)
    is_slope = np.isclose(np.diag(projection), 1.0, rtol=0) & is_comparable
    return SlopeAverage(
        components,
        kept == 0,
        plain_slopes,
        is_slope,
        policy.LEAST_SHARE_OF_INTERVAL if is_comparable else 1.0,
    )


def as_saved(fit: Fit, plain_factor: Array, variance_inflation: Array) -> SlopeAverage:
    """Return the errors of a file of version 7 or older, which adds a covariance to the slopes'."""
    cov_factor = np.hstack([plain_factor, variance_inflation])
    component = Component(fit.problem.family.name, 1.0, fit.theta, cov_factor, variance_inflation)
    return SlopeAverage(
        [component], np.ones(1, bool), 0 * plain_factor, fit.problem.is_coefficient, 1.0
    )
