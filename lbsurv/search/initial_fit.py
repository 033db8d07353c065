"""Fits that need one start: the concave families, and the Weibull fit that scales the search."""

from dataclasses import dataclass, replace

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.baselines import weibull
from lbsurv.families.family import SIGMA
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import SHARPNESS_LIMIT, Anchor
from lbsurv.search.objective import Objective

# Where a concave fit is the yardstick, its own sigma stops here: the model then fits exactly.
_LEAST_SIGMA = 1e-8
CONCAVE_ANCHOR = Anchor(0.0, float(-np.log(_LEAST_SIGMA * SHARPNESS_LIMIT)))
_WARM_UP_ROWS = 20_000


@dataclass(frozen=True)
class InitialFit:
    """`coefficients` are the location's, in the objective's basis; `slope_root` is a factor of the
    covariance of its slopes."""

    anchor: Anchor
    coefficients: Array
    slope_root: Array


def _least_squares_start(objective: Objective) -> Array:
    data, coordinates, basis = objective.lifetimes, objective.coordinates, objective.bases[LOCATION]
    share = data.weight / data.weight.sum()
    start, where = np.zeros(len(coordinates.axes)), coordinates.slices[LOCATION]
    residual = data.log_time - objective.offset
    start[where] = np.clip(
        (share * residual) @ basis.matrix, coordinates.lower[where], coordinates.upper[where]
    )
    residual = residual - basis.matrix @ start[where]
    spread = float(np.sqrt(share @ residual**2))
    # No row may start far up the steep side of the Weibull's log-likelihood.
    spread = max(spread, residual.max() / 4, 1e-3 if data.exact.any() else 0.1)
    if SIGMA in coordinates.slices:
        where = coordinates.slices[SIGMA]
        start[where] = np.log(spread) * (
            objective.bases[SIGMA].means if SIGMA in objective.bases else 1
        )
    elif basis.has_level:
        start[0] += max(residual.max() - 2, 0)
    return start[None]


def climb_concave(objective: Objective, tolerance: float = 1e-13) -> Points:
    """The maximum, on an objective whose coordinates are not straightened."""
    start, n_rows = _least_squares_start(objective), len(objective.lifetimes)
    if n_rows > 3 * _WARM_UP_ROWS:
        rows = np.linspace(0, n_rows - 1, _WARM_UP_ROWS).astype(int)
        sample = objective.on_rows(rows, objective.lifetimes.weight[rows])
        warm = sample.climb(start, tolerance=1e-2, max_steps=15)
        if warm.converged[0] and np.linalg.eigvalsh(-warm.hessian[0])[0] > 10:
            start = warm.x
    return objective.climb(start, tolerance=tolerance)


def initial_fit(objective: Objective) -> InitialFit:
    problem, basis = objective.problem, objective.bases[LOCATION]
    covariates = replace(problem.covariates, columns={LOCATION: problem.names_by_key[LOCATION]})
    bounds = {
        name: problem.bounds[name]
        for name in covariates.columns[LOCATION]
        if name in problem.bounds
    }
    plain = replace(problem, family=weibull, covariates=covariates, bounds=bounds, penalty=0.0)
    initial = replace(
        objective, problem=plain, bases={LOCATION: basis}, anchor=CONCAVE_ANCHOR, straighten=False
    )
    found, slopes = climb_concave(initial, tolerance=1e-9), objective.slope_indices
    coefficients, log_shape = found.x[0, :-1], -found.x[0, -1]
    curvature, axes = np.linalg.eigh(-np.nan_to_num(found.hessian[0])[np.ix_(slopes, slopes)])
    data = objective.lifetimes
    centred = basis.matrix @ coefficients - basis.means @ coefficients
    adjusted = np.where(data.right, data.log_lower, data.log_upper) - objective.offset - centred
    if bounds and not basis.has_level:
        # A fixed intercept would distort the shape, which is meant to describe the data.
        log_shape = initial_fit(
            Objective.of(replace(plain, bounds={}), CONCAVE_ANCHOR)
        ).anchor.log_shape
    return InitialFit(
        Anchor(float(adjusted.max()), float(log_shape)),
        coefficients,
        axes / np.sqrt(np.maximum(curvature, 1.0)),
    )
