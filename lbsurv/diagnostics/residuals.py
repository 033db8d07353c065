"""Residuals for every kind of censoring, for one fit or a batch of refits."""

import numpy as np
from scipy import special

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError, check_choice
from lbsurv.estimation.problem import Problem
from lbsurv.families.curves import Curves
from lbsurv.numerics.autodiff import Array

KINDS = ("martingale", "deviance", "cox_snell", "quantile", "standardized")


def check_kind(kind: str, lifetimes: Lifetimes) -> None:
    check_choice("kind of residual", kind, KINDS)
    if kind == "standardized" and not lifetimes.has_times:
        raise InputError(
            "Standardized residuals need a time for each row, which left- and interval-censored "
            "rows lack. Use kind='deviance' or 'quantile'."
        )


@np.errstate(all="ignore")
def cumulative_hazards(
    problem: Problem, theta: Array, data: Lifetimes, *ends: Array
) -> list[Array]:
    """The log of the fitted cumulative hazard from each row's entry to these log times."""
    location, shapes = problem.predictors(theta)
    curves = Curves(problem.family.law, shapes)

    def log_total(log_t: Array) -> Array:
        finite = np.isfinite(log_t)
        if not finite.any():
            return log_t + 0 * location
        return np.where(
            finite, curves.read("log_cumhazard", np.where(finite, log_t - location, 0.0)), log_t
        )

    totals = [log_total(end) for end in ends]
    if not data.late.any():
        return totals
    before = log_total(data.log_entry)
    return [np.where(data.late, t + np.log(-np.expm1(np.fmin(before - t, 0.0))), t) for t in totals]


@np.errstate(all="ignore")
def residuals(
    problem: Problem, theta: Array, data: Lifetimes, kind: str, generator: np.random.Generator
) -> Array:
    if kind == "standardized":
        location, shapes = problem.predictors(theta)
        return (data.log_time - location) * np.exp(-problem.family.log_sigma(shapes))
    spans = data.left | data.interval
    log_lower, log_upper = cumulative_hazards(
        problem, theta, data, data.log_lower, np.where(spans, data.log_upper, np.inf)
    )
    lower = np.exp(log_lower)
    width = np.where(data.exact, 0.0, np.fmax(np.exp(log_upper) - lower, 0.0))
    if kind == "quantile":
        # A censored row gets a draw from the fitted law within its interval.
        extra = -np.log1p(generator.random(lower.shape) * np.expm1(-width))
        log_hazard = np.logaddexp(log_lower, np.log(extra))
        return np.where(
            log_hazard < -30, special.ndtri_exp(log_hazard), -special.ndtri_exp(-np.exp(log_hazard))
        )

    # For a failure within an interval, the cumulative hazard is its expectation there.
    extra = np.where(
        width < 1e-4,
        width / 2 - width**2 / 12,
        1 - np.where(width < 700, width / np.expm1(width), 0.0),
    )
    log_hazard = np.where(spans, np.logaddexp(log_lower, np.log(extra)), log_lower)
    hazard = np.exp(log_hazard)
    if kind == "cox_snell":
        return hazard
    martingale = data.event - hazard
    if kind == "martingale":
        return martingale
    return np.sign(martingale) * np.sqrt(
        np.maximum(-2 * (martingale + np.where(data.event, log_hazard, 0.0)), 0.0)
    )
