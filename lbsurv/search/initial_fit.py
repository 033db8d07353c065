"""Fits that need one start: the concave families, and the Weibull fit that scales the search."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from lbsurv.design.covariates import LOCATION
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.families.baselines import weibull
from lbsurv.families.family import SIGMA
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import SHARPNESS_LIMIT, Anchor
from lbsurv.search.objective import Objective

# Where a concave fit is the yardstick, its own sigma stops here: the model then fits exactly.
_LEAST_SIGMA = 1e-8
# The anchor of a box that lets sigma fall that far.
CONCAVE_ANCHOR = Anchor(log_time=0.0, log_shape=float(-np.log(_LEAST_SIGMA * SHARPNESS_LIMIT)))
# The cap on the size of the sample that gives a warm start.
_WARM_UP_ROWS = 20_000
_WRAPPED_FIT_STEPS = 40
# The logit of a cured share that is all but 0.
_LEAST_LOGIT_CURED = -4.0


@dataclass(frozen=True)
class InitialFit:
    """What the search takes from a Weibull fit.

    `coefficients` are the location's, in the objective's basis, and `slope_cov_factor` is a factor
    of the covariance of its slopes.
    """

    anchor: Anchor
    coefficients: Array
    slope_cov_factor: Array
    # Where the model has an effect on the hazard or odds, or a cure: their coefficients by key in
    # a Weibull fit that has them too, and the anchor around which to spread the starts.
    wrapper_coefficients: dict[str, Array] = field(default_factory=dict)
    start_anchor: Anchor | None = None


def _least_squares_start(objective: Objective) -> Array:
    """Return a start (1, k) from least squares on the log times, which ignores censoring."""
    data = objective.lifetimes
    coordinates = objective.coordinates
    basis = objective.bases[LOCATION]
    location = coordinates.slices[LOCATION]
    share = data.weight / data.weight.sum()
    log_time = data.log_time - objective.time_offset
    start = np.zeros(len(coordinates.axes))
    # The basis is orthonormal, so the coefficients are weighted inner products.
    start[location] = np.clip(
        (share * log_time) @ basis.matrix, coordinates.lower[location], coordinates.upper[location]
    )
    residual = log_time - basis.matrix @ start[location]
    spread = float(np.sqrt(share @ residual**2))
    least_spread = 1e-3 if data.exact.any() else 0.1
    # No row may start far up the steep side of the Weibull's log-likelihood.
    spread = max(spread, residual.max() / 4, least_spread)
    if SIGMA in coordinates.slices:
        start[coordinates.slices[SIGMA]] = np.log(spread) * coordinates.means(SIGMA)
    elif basis.has_level:
        start[0] += max(residual.max() - 2, 0)
    return coordinates.from_linear(start[None])


def warm_starts(objective: Objective, starts: Array, max_steps: int = 15) -> Array:
    """Return the distinct maxima to which the starts lead on a sample of many rows.

    The starts come back unchanged if the rows are few, or if a maximum is poorly determined.
    """
    n_rows = len(objective.lifetimes)
    if n_rows <= 3 * _WARM_UP_ROWS:
        return starts
    rows = np.linspace(0, n_rows - 1, min(_WARM_UP_ROWS, n_rows // 10)).astype(int)
    sample = objective.on_rows(rows, objective.lifetimes.weight[rows])
    maxima = sample.maximise(starts, tolerance=1e-3, max_steps=max_steps)
    if not (maxima.converged.all() and np.linalg.eigvalsh(-maxima.hessian).min() > 10):
        return starts
    order = np.argsort(-maxima.value)
    is_distinct = np.diff(maxima.value[order], prepend=np.inf) < -1e-2
    return maxima.x[order[is_distinct]]


def maximise_concave(objective: Objective, tolerance: float = 1e-13) -> Points:
    """Return the maximum of a likelihood that has only one."""
    start = warm_starts(objective, _least_squares_start(objective))
    return objective.maximise(start, tolerance=tolerance)


def _plain_weibull_objective(objective: Objective) -> Objective:
    """Return the objective of a Weibull with covariates only if they multiply time, and with no
    background or right truncation."""
    problem = objective.problem
    names = problem.names_by_key[LOCATION]
    plain = replace(
        problem,
        family=weibull,
        covariates=replace(problem.covariates, columns={LOCATION: names}, offset_key=LOCATION),
        bounds={name: problem.bounds[name] for name in names if name in problem.bounds},
        penalty=0.0,
        lifetimes=problem.lifetimes.plain(),
    )
    return replace(
        objective,
        problem=plain,
        bases={LOCATION: objective.bases[LOCATION]},
        lifetimes=objective.lifetimes.plain(),
        offset=objective.offset if problem.offsets_time else np.zeros_like(objective.offset),
        anchor=CONCAVE_ANCHOR,
        straighten=False,
    )


def _plain_fit(objective: Objective) -> InitialFit:
    """Fit the plain Weibull, and take the anchor of the box from it."""
    plain = _plain_weibull_objective(objective)
    maximum = maximise_concave(plain, tolerance=1e-9)
    coefficients = maximum.x[0, :-1]
    log_shape = -maximum.x[0, -1]

    slopes = objective.slope_indices
    information = -np.nan_to_num(maximum.hessian[0])[np.ix_(slopes, slopes)]
    curvature, axes = np.linalg.eigh(information)
    slope_cov_factor = axes / np.sqrt(np.maximum(curvature, 1.0))

    data = objective.lifetimes
    basis = objective.bases[LOCATION]
    last_log_times = np.where(data.right, data.log_lower, data.log_upper)
    at_mean_covariates = plain.residuals(last_log_times, coefficients) + basis.means @ coefficients

    if plain.problem.bounds and not basis.has_level:
        # A fixed intercept would distort the shape, which is meant to describe the data.
        covariates = plain.problem.covariates
        covariates = replace(covariates, matrices={LOCATION: covariates.matrices[LOCATION]})
        if not objective.problem.offsets_time:
            covariates = replace(covariates, offset=np.zeros_like(covariates.offset))
        unbounded = replace(plain.problem, bounds={}, covariates=covariates)
        log_shape = _plain_fit(Objective.of(unbounded, CONCAVE_ANCHOR)).anchor.log_shape
    anchor = Anchor(float(at_mean_covariates.max()), float(log_shape))
    return InitialFit(anchor, coefficients, slope_cov_factor)


def cure_starts(data: Lifetimes) -> list[float]:
    """Return the logits of three cured shares: one just under the last value of the Kaplan-Meier
    curve, and two smaller ones."""
    plateau = np.clip(RiskTable.of_lifetimes(data).survival[-1], 0.05, 1 - 1e-6)
    shares = (plateau - 0.02 * (1 - plateau), plateau**2, plateau / 8)
    return [float(special.logit(share)) for share in shares]


def _wrapped_weibull_objective(objective: Objective, anchor: Anchor) -> Objective:
    """Return the objective of a Weibull with the model's effect on the hazard or odds, and cure."""
    problem = objective.problem
    family = replace(weibull, effect=problem.family.effect, wrappers=problem.family.wrappers)
    keys = [key for key in objective.bases if key in (LOCATION, EFFECT, CURE)]
    covariates = replace(
        problem.covariates,
        matrices={key: problem.covariates.matrices[key] for key in keys},
        columns={key: problem.covariates.columns[key] for key in keys},
    )
    # Names are this family's own only for coefficients, and the starts need no other bounds.
    names = [name for key in keys for name in problem.names_by_key[key]]
    bounds = {name: ends for name, ends in problem.bounds.items() if name in (*names, CURE)}
    return replace(
        objective,
        problem=replace(problem, family=family, covariates=covariates, bounds=bounds, penalty=0.0),
        # Right truncation can let the fit drift so far that no other family follows it.
        lifetimes=replace(objective.lifetimes, log_right_truncation=None),
        bases={key: objective.bases[key] for key in keys},
        anchor=anchor,
        straighten=True,
    )


def _wrapped_starts(objective: Objective, plain: InitialFit, data: Lifetimes) -> Array:
    """Return starts for the wrapped Weibull, as coefficients of the bases: the plain fit, with
    each of the `cure_starts` if there is a cure."""
    coordinates = objective.coordinates
    linear = np.zeros((1, len(coordinates.axes)))
    linear[0, coordinates.slices[LOCATION]] = plain.coefficients
    linear[0, coordinates.slices[SIGMA]] = -plain.anchor.log_shape
    if not objective.problem.family.cure_type:
        return linear
    logits = cure_starts(data)
    linear = np.repeat(linear, len(logits), 0)
    linear[:, coordinates.slices[CURE]] = np.outer(logits, coordinates.means(CURE))
    if objective.bases[LOCATION].has_level:
        # The first start takes the failures for all that there will be, and the last does not.
        failure_times = (data.log_time - objective.time_offset)[data.event]
        mean_failure_time = np.average(failure_times, weights=data.weight[data.event])
        sigma = np.exp(-plain.anchor.log_shape)
        linear[:2, 0] = mean_failure_time + np.array([0.3, 0.8]) * sigma
        linear[:2, 1 : len(plain.coefficients)] *= [[0.0], [0.5]]
    return linear


def _wrapped_fit(objective: Objective, plain: InitialFit) -> InitialFit:
    """Fit the Weibull with the model's effect and cure, which tells the starts where to gather."""
    wrapped = _wrapped_weibull_objective(objective, plain.anchor)
    coordinates = wrapped.coordinates
    family = wrapped.problem.family
    starts = _wrapped_starts(wrapped, plain, objective.lifetimes)
    ends = wrapped.maximise(
        coordinates.from_linear(starts), tolerance=1e-3, max_steps=_WRAPPED_FIT_STEPS
    )
    best = coordinates.to_linear(ends.x[[np.argmax(ends.value)]])[0]
    if not (np.isfinite(ends.value).any() and np.isfinite(best).all()):
        best = starts[0]

    coefficients = best[coordinates.slices[LOCATION]]
    wrapper_coefficients = {
        key: best[coordinates.slices[key]] for key in (EFFECT, CURE) if key in family.shapes
    }
    log_shape = -best[coordinates.slices[SIGMA]][0]
    log_time = plain.anchor.log_time
    if family.cure_type:
        cure = wrapper_coefficients[CURE]
        if coordinates.means(CURE) @ cure < _LEAST_LOGIT_CURED:
            # The slopes of a share that is all but 0 mean nothing.
            cure = _LEAST_LOGIT_CURED * coordinates.means(CURE)
        wrapper_coefficients[CURE] = np.clip(cure, _LEAST_LOGIT_CURED, -_LEAST_LOGIT_CURED)
        mean_location = wrapped.bases[LOCATION].means @ coefficients
        log_time = min(log_time, mean_location + np.exp(-log_shape))
    log_shape = np.clip(log_shape, plain.anchor.log_shape - 1, plain.anchor.log_shape + 2)
    return replace(
        plain,
        coefficients=coefficients,
        wrapper_coefficients=wrapper_coefficients,
        start_anchor=Anchor(float(log_time), float(log_shape)),
    )


def initial_fit(objective: Objective) -> InitialFit:
    """Return the Weibull fit that scales the search's box and gives its first slopes."""
    plain = _plain_fit(objective)
    return _wrapped_fit(objective, plain) if objective.problem.family.wrappers else plain
