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

_MOST_VALUES = 400
_STEP, _POWER, _ROUNDS = 1e-6, 3, 5
# A limit that has not reached this share of the root deviance by the last round is open.
_OPEN = 0.9


@np.errstate(all="ignore")
def profile_ends(
    covariance: Covariance, estimand: Estimand, working: Array, error: Array, alpha: float
) -> Array:
    """NaN for a limit that was not found."""
    is_regular = np.isfinite(working) & (error > 0) & ~estimand.undetermined[:, None]
    fit, cells = covariance.fit, np.flatnonzero(is_regular)
    if len(cells) > _MOST_VALUES:
        raise InputError(
            f"A profile takes at most {_MOST_VALUES} values at once, not {len(cells)}. Ask for "
            "fewer rows or times, or use method='bootstrap'."
        )
    ends = np.full((2, working.size), np.nan)
    if not len(cells):
        return ends.reshape(2, *working.shape)
    objective, level, origins = fit.objective, normal_quantile(alpha), fit.refitter().starts
    box, size = (objective.coordinates.lower, objective.coordinates.upper), origins.shape[1]
    model = Covariance(replace(fit, cov_type=NONROBUST)).plain.error_of(estimand.function, working)
    side, cell, origin = (
        a.ravel() for a in np.meshgrid([-1, 1], cells, range(len(origins)), indexing="ij")
    )
    # Under robust errors the deviance is scaled by their ratio to the model's.
    scale = 2 * objective.value_scale * (model / error).ravel()[cell] ** 2 / level**2
    top, unit = objective.value(origins[:1])[0], error.ravel()[cell] * level

    def value_and_slope(x: Array, runs: Array) -> tuple[Array, Array]:
        moved = x[:, None] + _STEP * np.eye(size + 1, size, -1)
        thetas = objective.to_theta(moved.reshape(-1, size))
        places = np.repeat(cell[runs], size + 1)
        found = evaluate_in_batches(estimand.function, thetas, working.size)
        values = [each.flat[i] for each, i in zip(found, places, strict=True)]
        table = np.reshape(values, (len(x), -1))
        return table[:, 0], (table[:, 1:] - table[:, :1]) / _STEP

    def depth(x: Array, runs: Array) -> Array:
        """The deviance as a share of the one wanted."""
        return np.maximum(top - objective.value(x), 0.0) * scale[runs]

    def derivatives(x: Array, runs: Array) -> tuple[Array, Array, Array]:
        (value, slope), (llf, score, hessian) = value_and_slope(x, runs), objective.derivatives(x)
        share, factor = np.maximum(top - llf, 0.0) * scale[runs], side[runs] / unit[runs]
        first = (share ** (_POWER - 1) * scale[runs] / 2)[:, None]
        second = ((_POWER - 1) * share ** (_POWER - 2) * scale[runs] ** 2 / 2)[:, None, None]
        return (
            factor * (value - working.flat[cell[runs]]) - share**_POWER / (2 * _POWER),
            factor[:, None] * slope + first * score,
            first[:, :, None] * hessian - second * score[:, :, None] * score[:, None, :],
        )

    everyone, x = np.arange(len(cell)), origins[origin]
    slope = value_and_slope(x, everyone)[1] * ((x > box[0]) & (x < box[1]))
    step = (np.linalg.pinv(-objective.derivatives(x)[2], 1e-9, True) @ slope[:, :, None])[:, :, 0]
    step = np.nan_to_num(step * (side * np.sqrt(2 / scale / (step * slope).sum(1)))[:, None])
    for _ in range(8):
        step[~(depth(np.clip(x + step, *box), everyone) < 2)] /= 2
    x = np.clip(x + step, *box)
    for _ in range(_ROUNDS):
        x = maximise(derivatives, x, *box, 1e-6, 40).x
        root = np.sqrt(depth(x, everyone))
        rate = unit * root ** (2 * _POWER - 1)
        if not (np.abs(root - 1) > 2e-3).any():
            break
        unit = np.nan_to_num(np.clip(rate, unit / 100, unit * 100), nan=1.0)
    reached = side * value_and_slope(x, everyone)[0] + rate * (1 - root)
    reached = np.where(root < _OPEN, np.where(origin == 0, np.inf, np.nan), reached)
    reached = np.where(root < 2 - _OPEN, reached, np.nan).reshape(2, len(cells), -1)
    ends[:, cells] = np.fmax.reduce(reached, 2) * [[-1], [1]]
    return ends.reshape(2, *working.shape)
