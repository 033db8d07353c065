"""Limits for covariates' effects, in the report, the plots of terms and an average's summary.

An effect is an `Estimand` of each member of a model. It is close to a combination of coefficients,
so the delta method serves, and no confidence region is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lbsurv.fitting.averaged_fit import heavy_members
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.tail_areas import mixture_limits, normal_quantile, share_above
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.quantities import PLAIN_SCALE, Request


class EffectBands(NamedTuple):
    """Each has an entry for each effect. One fit's p-values are in its summary, and not here."""

    value: Array
    lower: Array
    upper: Array
    pvalue: Array | None = None

    @property
    def with_limits(self) -> Array:
        """Return (3, effects): the values, the lower limits and the upper limits."""
        return np.array([self.value, self.lower, self.upper])


def effects(function: Callable[[Array], Array], count: int) -> Estimand:
    """Make an estimand of a function that takes theta (..., k) to effects (..., count)."""
    return Estimand(
        lambda theta: function(theta)[..., None],
        np.zeros(count, bool),
        PLAIN_SCALE,
        Request.checked("linear", None, None),
        pd.RangeIndex(count),
        "effect",
        is_contrast=True,
    )


def linear_effects(matrix: Array) -> Estimand:
    """Make an estimand of the linear combinations `matrix @ theta`."""
    return effects(lambda theta: theta @ matrix.T, len(matrix))


def _of_one_fit(covariance: Covariance, estimand: Estimand, alpha: float) -> EffectBands:
    value = estimand.function(covariance.fit.theta)
    lower, upper = covariance.wald_limits(alpha, estimand.function, value)
    return EffectBands(value[:, 0], lower[:, 0], upper[:, 0])


def effect_bands(
    model: FittedModel, effect_of: Callable[[Fit], Estimand], alpha: float
) -> EffectBands:
    """Return effects with their Wald limits.

    An average has the weighted mean of its members' effects, and model-averaged tail-area limits.
    """
    if model.has_own_parameters:
        return _of_one_fit(Covariance(model.heaviest), effect_of(model.heaviest), alpha)
    weights, names = heavy_members(model)
    by_member = []
    for member in (model.fits[name] for name in names):
        function = effect_of(member).function
        value = function(member.theta)
        by_member.append((value[:, 0], Covariance(member).error_of(function, value)[:, 0]))
    values, errors = np.swapaxes(by_member, 0, 1)
    ends = values + normal_quantile(alpha) * np.array([-errors, errors])
    lower, upper = mixture_limits(weights, values, ends, alpha)
    tails = [share_above(weights, sign * values, errors, errors, 0.0) for sign in (1, -1)]
    return EffectBands(weights @ values, lower, upper, 2 * np.minimum(*tails))
