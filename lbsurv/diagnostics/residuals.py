"""Residuals for every kind of censoring, for one fit or a batch of refits."""

from dataclasses import replace

import numpy as np
from scipy import special

from lbsurv.errors import InputError, check_choice
from lbsurv.families.frailty import KNOWN_FRAILTY
from lbsurv.families.wrappers import TIME
from lbsurv.fitting.fit import FittedModel
from lbsurv.model.posterior import in_clusters
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.simulation.sample import Sample

KINDS = ("martingale", "deviance", "cox_snell", "quantile", "standardized")
# A failure at its truncation time would have an infinite residual, so it is put this much earlier
# in log time.
_BEFORE_TRUNCATION = 1e-3


def check_kind(kind: str, fit: FittedModel) -> None:
    check_choice("kind of residual", kind, KINDS)
    fit.require_all_causes("A residual")
    family = fit.problem.family
    lifetimes = fit.problem.lifetimes
    departs = bool(family.wrappers or family.spline) or not fit.has_own_parameters
    departs |= family.frailty is not None and family.frailty.scale != TIME
    if kind == "standardized" and (departs or not lifetimes.is_plain):
        raise InputError(
            "Standardized residuals belong to log T = x'coef + sigma Z, which a spline, a cured "
            "share, another effect, a gamma frailty, an average or right truncation departs from. "
            "Use kind='quantile'."
        )
    if kind == "standardized" and not lifetimes.has_times:
        raise InputError(
            "Standardized residuals need a time for each row, which left- and interval-censored "
            "rows lack. Use kind='deviance' or 'quantile'."
        )


def prepared(
    problem: Problem, sample: Sample | None, generator: np.random.Generator | None
) -> tuple[Problem, Sample]:
    """Return what the residuals of a simulated sample, or else of the data, are computed from.

    They are given each cluster's posterior mean frailty. With a `generator` it is drawn from the
    posterior instead, which gives them the very law that they have without a frailty.
    """
    if sample and problem.repeating_unit is not None:
        problem, sample = sample.as_problem(problem), None
    data, rows = (sample.lifetimes, sample.rows) if sample else (problem.lifetimes, slice(None))
    if problem.has_frailty and (cluster := problem.lifetimes.cluster) is not None:
        scores = generator.normal(size=cluster.max() + 1) if generator else None
        extra_shapes = in_clusters(cluster, data, rows, scores)
        problem = replace(
            problem, covariates=replace(problem.covariates, extra_shapes=extra_shapes)
        )
    return problem, sample.final_episodes(problem) if sample else Sample.observed(problem)


def _log_cumhazards_since_entry(
    problem: Problem, theta: Array, rows: Array | slice, *ends: Array
) -> list[Array]:
    """Return the log cumulative hazard from each row's own entry to each of its log times."""
    location, curves = problem.truncated_curves(theta, rows)
    if problem.lifetimes.log_right_truncation is not None:
        truncation = problem.lifetimes.log_right_truncation[rows]
        first = np.where(ends[0] < truncation, ends[0], truncation - _BEFORE_TRUNCATION)
        ends = (first, *ends[1:])

    def log_cumhazard(log_t: Array) -> Array:
        finite = np.isfinite(log_t)
        if not finite.any():
            # The zeros give the result the shape of a batch.
            return log_t + 0 * location
        return np.where(
            finite, curves.read("log_cumhazard", np.where(finite, log_t - location, 0.0)), log_t
        )

    totals = [log_cumhazard(end) for end in ends]
    late = problem.lifetimes.late[rows]
    if not late.any():
        return totals
    before = log_cumhazard(problem.lifetimes.log_entry[rows])
    return [np.where(late, t + np.log(-np.expm1(np.fmin(before - t, 0.0))), t) for t in totals]


@np.errstate(all="ignore")
def cumulative_hazards(problem: Problem, theta: Array, rows: Array, *ends: Array) -> list[Array]:
    """Return the log cumulative hazard from the subject's entry to log times on these rows."""
    totals = _log_cumhazards_since_entry(problem, theta, rows, *ends)
    if problem.subject is None:
        return totals
    (whole,) = _log_cumhazards_since_entry(problem, theta, slice(None), problem.lifetimes.log_lower)
    earlier = np.full(whole.shape, -np.inf)
    episodes = np.flatnonzero(problem.is_first & ~problem.is_last)
    while len(episodes):
        earlier[..., episodes + 1] = np.logaddexp(earlier[..., episodes], whole[..., episodes])
        episodes = (episodes + 1)[~problem.is_last[episodes + 1]]
    return [np.logaddexp(total, earlier[..., rows]) for total in totals]


def _standardized(problem: Problem, theta: Array, sample: Sample) -> Array:
    """Return (log t - location) / sigma, less any known frailty."""
    location, shapes = problem.predictors(theta, problem.covariates.take(sample.rows))
    centred = sample.lifetimes.log_time - location - shapes.get(KNOWN_FRAILTY, 0.0)
    return centred * np.exp(-problem.family.log_sigma(shapes))


def _randomised_quantile(log_lower: Array, width: Array, generator: np.random.Generator) -> Array:
    """Return Dunn and Smyth's residuals, for cumulative hazards in intervals of this width."""
    # A censored row gets a draw from the fitted law within its interval.
    extra = -np.log1p(generator.random(log_lower.shape) * np.expm1(-width))
    log_cumhazard = np.logaddexp(log_lower, np.log(extra))
    # Far in the lower tail the cdf equals the cumulative hazard, which keeps its digits.
    return np.where(
        log_cumhazard < -30,
        special.ndtri_exp(log_cumhazard),
        -special.ndtri_exp(-np.exp(log_cumhazard)),
    )


def _truncated_exponential_mean(width: Array) -> Array:
    """Return the mean of a unit exponential, given that it is below `width`."""
    # The series avoids cancellation at small widths, and the last term would overflow at large.
    return np.where(
        width < 1e-4,
        width / 2 - width**2 / 12,
        1 - np.where(width < 700, width / np.expm1(width), 0.0),
    )


@np.errstate(all="ignore")
def residuals(
    problem: Problem, theta: Array, sample: Sample, kind: str, generator: np.random.Generator
) -> Array:
    """Return the residuals of one of the `KINDS`.

    With d the event indicator, the Cox-Snell residual is the cumulative hazard H, the martingale
    residual is m = d - H, and the deviance residual is sign(m) sqrt(-2 (m + d log H)).
    """
    if kind == "standardized":
        return _standardized(problem, theta, sample)
    data = sample.lifetimes
    in_interval = data.left | data.interval
    log_lower, log_upper = cumulative_hazards(
        problem, theta, sample.rows, data.log_lower, np.where(in_interval, data.log_upper, np.inf)
    )
    width = np.where(data.exact, 0.0, np.fmax(np.exp(log_upper) - np.exp(log_lower), 0.0))
    if kind == "quantile":
        return _randomised_quantile(log_lower, width, generator)

    # For a failure within an interval, the cumulative hazard is its expectation there.
    log_expected = np.logaddexp(log_lower, np.log(_truncated_exponential_mean(width)))
    log_cumhazard = np.where(in_interval, log_expected, log_lower)
    cox_snell = np.exp(log_cumhazard)
    if kind == "cox_snell":
        return cox_snell
    martingale = data.event - cox_snell
    if kind == "martingale":
        return martingale
    deviance = -2 * (martingale + np.where(data.event, log_cumhazard, 0.0))
    return np.sign(martingale) * np.sqrt(np.maximum(deviance, 0.0))


def observed_residuals(fit: FittedModel, kind: str, seed: int = 0) -> Array:
    """Return a residual for each fitted subject."""
    check_kind(kind, fit)
    generator = np.random.default_rng(seed)
    problem, sample = prepared(fit.problem, None, generator if kind == "quantile" else None)
    return residuals(problem, fit.theta, sample, kind, generator)
