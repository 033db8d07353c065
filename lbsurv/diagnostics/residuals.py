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
_BEFORE_LIMIT = 1e-3


def check_kind(kind: str, fit: FittedModel) -> None:
    check_choice("kind of residual", kind, KINDS)
    fit.require_all_causes("A residual")
    family, lifetimes = fit.problem.family, fit.problem.lifetimes
    departs = bool(family.wrappers or family.spline) or not fit.has_own_parameters
    departs |= family.frailty is not None and family.frailty.scale != TIME
    if kind == "standardized" and (departs or not lifetimes.is_plain):
        raise InputError(
            "Standardized residuals belong to log T = x'coef + sigma Z, which a spline, a cured "
            "share, another effect, a gamma frailty, an average or right truncation departs from. "
            "Use "
            "kind='quantile'."
        )
    if kind == "standardized" and not lifetimes.has_times:
        raise InputError(
            "Standardized residuals need a time for each row, which left- and interval-censored "
            "rows lack. Use kind='deviance' or 'quantile'."
        )


def prepared(
    problem: Problem, sample: Sample | None, generator: np.random.Generator | None
) -> tuple[Problem, Sample]:
    """What the residuals of a simulated sample, or else of the data, are computed from.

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


def _log_hazards_since_entry(
    problem: Problem, theta: Array, rows: Array | slice, *ends: Array
) -> list[Array]:
    location, curves = problem.truncated_curves(theta, rows)
    if (limit := problem.lifetimes.log_right_truncation) is not None:
        ends = (np.where(ends[0] < limit[rows], ends[0], limit[rows] - _BEFORE_LIMIT), *ends[1:])

    def log_total(log_t: Array) -> Array:
        finite = np.isfinite(log_t)
        if not finite.any():
            return log_t + 0 * location
        return np.where(
            finite, curves.read("log_cumhazard", np.where(finite, log_t - location, 0.0)), log_t
        )

    totals, late = [log_total(end) for end in ends], problem.lifetimes.late[rows]
    if not late.any():
        return totals
    before = log_total(problem.lifetimes.log_entry[rows])
    return [np.where(late, t + np.log(-np.expm1(np.fmin(before - t, 0.0))), t) for t in totals]


@np.errstate(all="ignore")
def cumulative_hazards(problem: Problem, theta: Array, rows: Array, *ends: Array) -> list[Array]:
    """The log cumulative hazard from the subject's entry to log times on these rows."""
    totals = _log_hazards_since_entry(problem, theta, rows, *ends)
    if problem.subject is None:
        return totals
    (whole,) = _log_hazards_since_entry(problem, theta, slice(None), problem.lifetimes.log_lower)
    earlier = np.full(whole.shape, -np.inf)
    episodes = np.flatnonzero(problem.is_first & ~problem.is_last)
    while len(episodes):
        earlier[..., episodes + 1] = np.logaddexp(earlier[..., episodes], whole[..., episodes])
        episodes = (episodes + 1)[~problem.is_last[episodes + 1]]
    return [np.logaddexp(total, earlier[..., rows]) for total in totals]


@np.errstate(all="ignore")
def residuals(
    problem: Problem, theta: Array, sample: Sample, kind: str, generator: np.random.Generator
) -> Array:
    data = sample.lifetimes
    if kind == "standardized":
        location, shapes = problem.predictors(theta, problem.covariates.take(sample.rows))
        return (data.log_time - location - shapes.get(KNOWN_FRAILTY, 0.0)) * np.exp(
            -problem.family.log_sigma(shapes)
        )
    spans = data.left | data.interval
    log_lower, log_upper = cumulative_hazards(
        problem, theta, sample.rows, data.log_lower, np.where(spans, data.log_upper, np.inf)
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


def observed_residuals(fit: FittedModel, kind: str, seed: int = 0) -> Array:
    """One for each subject."""
    check_kind(kind, fit)
    generator = np.random.default_rng(seed)
    problem, sample = prepared(fit.problem, None, generator if kind == "quantile" else None)
    return residuals(problem, fit.theta, sample, kind, generator)
