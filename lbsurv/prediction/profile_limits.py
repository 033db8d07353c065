"""Likelihood-ratio limits for predictions: the extremes of each over the likelihood's region.

Each limit maximises its value less a steep function of the deviance, as Neale and Miller (1997)
proposed. The weight between the two is then corrected until the deviance is the one wanted.
"""

from dataclasses import replace

import numpy as np

from lbsurv.errors import InputError
from lbsurv.fitting.options import NONROBUST
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import maximise
from lbsurv.numerics.tiles import evaluate_in_batches
from lbsurv.prediction.estimands import Estimand

# Each value takes several maximisations of its own.
_MOST_VALUES = 400
# The step of forward differences.
_STEP = 1e-6
# The penalty is this power of the deviance, and its weight is corrected at most so many times.
_POWER = 3
_ROUNDS = 5
# The root deviance should be this close to the one wanted, as a share of it.
_ROOT_TOLERANCE = 2e-3
# The step to the starting point is halved at most this many times.
_MOST_HALVINGS = 8
# A limit that has not reached this share of the root deviance by the last round is infinite.
_OPEN = 0.9


@np.errstate(all="ignore")
def profile_ends(
    covariance: Covariance, estimand: Estimand, working: Array, error: Array, alpha: float
) -> Array:
    """Return the limits (2, rows, points), with NaN for one that was not found.

    There is a run of the maximiser for each side of each value, from each maximum of the
    likelihood.
    """
    is_regular = np.isfinite(working) & (error > 0) & ~estimand.undetermined[:, None]
    fit = covariance.fit
    cells = np.flatnonzero(is_regular)
    if len(cells) > _MOST_VALUES:
        raise InputError(
            f"A profile takes at most {_MOST_VALUES} values at once, not {len(cells)}. Ask for "
            "fewer rows or times, or use method='bootstrap'."
        )
    ends = np.full((2, working.size), np.nan)
    if not len(cells):
        return ends.reshape(2, *working.shape)
    objective = fit.objective
    z = normal_quantile(alpha)
    origins = fit.refitter().starts
    box = objective.coordinates.lower, objective.coordinates.upper
    size = origins.shape[1]
    model_error = Covariance(replace(fit, cov_type=NONROBUST)).plain.error_of(
        estimand.function, working
    )
    side, cell, origin = (
        a.ravel() for a in np.meshgrid([-1, 1], cells, range(len(origins)), indexing="ij")
    )
    # Under robust errors the deviance is scaled by their ratio to the model's.
    scale = 2 * objective.value_scale * (model_error / error).ravel()[cell] ** 2 / z**2
    best_llf = objective.value(origins[:1])[0]
    # The value is measured in this unit, which sets its weight against the penalty.
    unit = error.ravel()[cell] * z

    def value_and_slope(x: Array, runs: Array) -> tuple[Array, Array]:
        moved = x[:, None] + _STEP * np.eye(size + 1, size, -1)
        thetas = objective.to_theta(moved.reshape(-1, size))
        places = np.repeat(cell[runs], size + 1)
        at_thetas = evaluate_in_batches(estimand.function, thetas, working.size)
        values = [each.flat[i] for each, i in zip(at_thetas, places, strict=True)]
        table = np.reshape(values, (len(x), -1))
        return table[:, 0], (table[:, 1:] - table[:, :1]) / _STEP

    def deviance_share(x: Array, runs: Array) -> Array:
        """The deviance as a share of the one wanted."""
        return np.maximum(best_llf - objective.value(x), 0.0) * scale[runs]

    def derivatives(x: Array, runs: Array) -> tuple[Array, Array, Array]:
        """Return the penalised value, its gradient, and its Hessian were the estimand linear."""
        value, slope = value_and_slope(x, runs)
        llf, score, hessian = objective.derivatives(x)
        share = np.maximum(best_llf - llf, 0.0) * scale[runs]
        factor = side[runs] / unit[runs]
        first = (share ** (_POWER - 1) * scale[runs] / 2)[:, None]
        second = ((_POWER - 1) * share ** (_POWER - 2) * scale[runs] ** 2 / 2)[:, None, None]
        return (
            factor * (value - working.flat[cell[runs]]) - share**_POWER / (2 * _POWER),
            factor[:, None] * slope + first * score,
            first[:, :, None] * hessian - second * score[:, :, None] * score[:, None, :],
        )

    # Each run starts at its Wald limit, or nearer if the deviance there is far too great.
    all_runs = np.arange(len(cell))
    x = origins[origin]
    slope = value_and_slope(x, all_runs)[1] * ((x > box[0]) & (x < box[1]))
    step = (np.linalg.pinv(-objective.derivatives(x)[2], 1e-9, True) @ slope[:, :, None])[:, :, 0]
    step = np.nan_to_num(step * (side * np.sqrt(2 / scale / (step * slope).sum(1)))[:, None])
    for _ in range(_MOST_HALVINGS):
        step[~(deviance_share(np.clip(x + step, *box), all_runs) < 2)] /= 2
    x = np.clip(x + step, *box)
    for _ in range(_ROUNDS):
        x = maximise(derivatives, x, *box, 1e-6, 40).x
        root_deviance = np.sqrt(deviance_share(x, all_runs))
        rate = unit * root_deviance ** (2 * _POWER - 1)
        if not (np.abs(root_deviance - 1) > _ROOT_TOLERANCE).any():
            break
        unit = np.nan_to_num(np.clip(rate, unit / 100, unit * 100), nan=1.0)

    # What is left of the distance to the wanted deviance is extrapolated linearly.
    reached = side * value_and_slope(x, all_runs)[0] + rate * (1 - root_deviance)
    reached = np.where(root_deviance < _OPEN, np.where(origin == 0, np.inf, np.nan), reached)
    reached = np.where(root_deviance < 2 - _OPEN, reached, np.nan).reshape(2, len(cells), -1)
    ends[:, cells] = np.fmax.reduce(reached, 2) * [[-1], [1]]
    return ends.reshape(2, *working.shape)
