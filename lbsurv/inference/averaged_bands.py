"""Intervals for an average: quantiles of the mixture of its members' normal laws.

These are Fletcher and Turek's (2012) model-averaged tail areas. They widen both with each member's
error and with the disagreement between members.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from lbsurv.errors import InputError, check_choice
from lbsurv.inference.bands import Estimates, Method, by_delta
from lbsurv.inference.covariance import Covariance, normal_quantile
from lbsurv.inference.prediction import Estimand
from lbsurv.numerics.autodiff import Array
from lbsurv.verdict.fit import Fit

# A member lighter than this cannot move a limit by much, and is not worth its derivatives.
_LEAST_WEIGHT = 1e-3
_HALVINGS, _FARTHEST = 52, 30.0


@np.errstate(all="ignore")
def share_below(weights: Array, values: Array, errors: Array, x: Array | float) -> Array:
    """`values` and `errors` have a first axis for the members. An infinite value is certain."""
    z = np.where(
        np.isinf(values) | (errors == 0), np.where(x >= values, 1e3, -1e3), (x - values) / errors
    )
    known = np.tensordot(weights, ~np.isnan(z), 1)
    return np.where(
        known > 0.9, np.tensordot(weights, np.nan_to_num(special.ndtr(z)), 1) / known, np.nan
    )


def mixture_ends(weights: Array, values: Array, errors: Array, alpha: float) -> Array:
    ends = []
    for tail in (alpha / 2, 1 - alpha / 2):
        # Bisection on the arcsinh scale reaches far values and keeps the digits of near ones.
        low, high = np.multiply.outer([-_FARTHEST, _FARTHEST], np.ones(values.shape[1:]))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            share = share_below(weights, values, errors, np.sinh(middle))
            low, high = np.where(share < tail, middle, low), np.where(share < tail, high, middle)
        end = np.where(np.abs(middle) > _FARTHEST - 1, np.copysign(np.inf, middle), np.sinh(middle))
        ends.append(np.where(np.isnan(share), np.nan, end))
    return np.array(ends)


def heavy_members(fit: Fit) -> tuple[Array, list[Fit]]:
    weights, fits = zip(*(pair for pair in fit.members if pair[0] >= _LEAST_WEIGHT), strict=True)
    return np.array(weights) / sum(weights), list(fits)


def check_method(method: Method) -> None:
    check_choice("method", method.name, ("delta", "profile", "bootstrap"))
    if method.name != "delta":
        raise InputError(
            "An average has no one likelihood to profile or resample, and its intervals allow for "
            "the choice of model already. Use method= on one of its fits."
        )


@np.errstate(all="ignore")
def averaged_bands(
    fit: Fit, estimand: Estimand, estimand_of: Callable[[Fit], Estimand]
) -> Estimates:
    """`estimand` is the average's own, and `estimand_of` gives each member's."""
    weights, members = heavy_members(fit)
    working = estimand.function(fit.estimate.theta)
    parts = [by_delta(Covariance(member), estimand_of(member)) for member in members]
    values, errors = np.array([p.working for p in parts]), np.array([p.error for p in parts])
    limits = partial(mixture_ends, weights, values, errors)

    def ends(alpha: float) -> Array:
        lower, upper = limits(alpha)
        return np.array([np.minimum(lower, working), np.maximum(upper, working)])

    error = np.diff(ends(0.05), axis=0)[0] / (2 * normal_quantile(0.05))
    found = Estimates(
        working, error, estimand.scale, estimand.request, estimand.index, estimand.label
    )
    return replace(found, ends=ends)
