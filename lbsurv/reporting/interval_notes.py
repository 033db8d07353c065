"""What a summary says of how its errors and intervals were found, and of what they rest on."""

import numpy as np

from lbsurv import policy
from lbsurv.errors import listed
from lbsurv.families.frailty import VARIANCE
from lbsurv.fitting.fit import Fit
from lbsurv.inference.few_failures import has_few_failures
from lbsurv.inference.fixed_sigma import fixed_sigma, sigma_test
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.likelihood_ratio import notable_bartlett_share
from lbsurv.notes import Note
from lbsurv.reporting.formats import p_in_words

_LEAST_WEIGHT_NAMED = 0.005
_FREE_SIGMA = "ancillary={'sigma': '1'}"


def rejected_sigma(fit: Fit) -> list[Note]:
    """Return a note if the data reject the sigma that the family fixes."""
    sigma = fixed_sigma(fit)
    if sigma is None:
        return []
    test = sigma_test(fit, sigma)
    if not test.pvalue < policy.CHECK_LEVEL:
        return []
    pvalue = p_in_words(test.pvalue)
    harm = "That can bias the coefficients, and even reverse their signs."
    if test.reversed_slopes:
        harm = f"With sigma free, the sign of {listed(test.reversed_slopes)} is reversed."
    problem = f"The data reject this model's sigma, which is fixed at {sigma:g} ({pvalue})."
    remedy = f"Do not quote these estimates; refit with {_FREE_SIGMA}."
    return [Note("rejected_sigma", problem, harm, remedy)]


def sigma_notes(fit: Fit) -> list[Note]:
    sigma = fixed_sigma(fit)
    if sigma is None:
        return []
    problem = f"This family has no free scale on log time, so sigma is fixed at {sigma:g}."
    return rejected_sigma(fit) or [Note("fixed_sigma", problem, remedy=f"{_FREE_SIGMA} frees it.")]


def _averaging_notes(intervals: Intervals) -> list[Note]:
    fit = intervals.covariance.fit
    average = intervals.covariance.average
    assert average is not None
    weights = [
        f"{component.name} {component.weight:.0%}"
        for component in sorted(average.components, key=lambda component: -component.weight)
        if component.weight >= _LEAST_WEIGHT_NAMED
    ]
    notes = [
        Note(
            "averaged_slopes",
            f"The slopes' errors, intervals and p-values do not take {fit.problem.family.name} as "
            f"true: they are averaged over models by their fit ({listed(weights)}).",
            "So an interval need not be centred on its estimate, and z agrees with the interval, "
            "not with coef / std err.",
            "cov_type='nonrobust' gives the plain observed information.",
        )
    ]
    names = np.array(fit.reported.names)
    is_opposed = intervals.z_values == 0
    if is_opposed.any():
        text = (
            f"For {listed(names[is_opposed])}, p is 1 because the estimate and the average lie on "
            "opposite sides of 0."
        )
        notes.append(Note("opposed_slopes", text))
    if intervals.profiled.any():
        profiled = listed(names[intervals.profiled])
        text = f"The interval for {profiled} also holds its profile-likelihood interval."
        notes.append(Note("profiled_slopes", text))
    return notes


def _plain_notes(intervals: Intervals) -> list[Note]:
    """Return the notes on coefficients whose errors are not averaged over models."""
    fit = intervals.covariance.fit
    if intervals.profiled.any():
        scaled = (
            ", scaled by the ratio of robust to model variance" if fit.has_robust_errors else ""
        )
        note = Note(
            "profiled_slopes",
            "To allow for the ridge, the coefficients' intervals are profile-likelihood "
            f"intervals, and z is the signed root of the likelihood ratio{scaled}; an infinite "
            "end never closes.",
            "Standard errors hold the parameters at a limit fixed.",
        )
        return [note]
    if intervals.is_on_ridge and not intervals.profiled_shapes.any():
        text = (
            "Errors and intervals hold the parameters at a limit fixed, so they may be too "
            "narrow; conf_int(method='profile') allows for the ridge."
        )
        return [Note("unprofiled_ridge", text, audience="analyst")]
    if fit.design.covariate_names and notable_bartlett_share(fit, fit.problem.n_free - 0.5):
        text = (
            "The sample is small for so many parameters, so the coefficients' intervals are too "
            "narrow and their p-values too small."
        )
        return [Note("small_sample", text, remedy="lr_test corrects for that.", audience="readers")]
    return []


def _unadjusted_notes(fit: Fit) -> list[Note]:
    """Say what errors lack under cov_type='nonrobust' or 'HC0', or in an older file."""
    remedy = "Refit with cov_type=None, the default, to allow for that."
    if fit.has_robust_errors:
        remedy = f"Refit with cov_type={fit.cov_type!r} to allow for that."
    if fit.has_flexible_slopes:
        text = (
            "These errors take the family as true, and can be far too small if it is not, or if "
            "the slopes rest on a few events."
        )
    elif has_few_failures(fit):
        text = "These intervals, and those of predictions, are too short for such data."
    else:
        return []
    return [Note("unadjusted_errors", text, remedy=remedy)]


def _shapes_notes(intervals: Intervals) -> list[Note]:
    """Return the notes on the intervals of the family's own parameters."""
    fit = intervals.covariance.fit
    if intervals.posterior:
        text = (
            "The intervals of the family's parameters and of predictions have a small-sample "
            "correction."
        )
        detail = ""
        if fit.design.covariate_names and not intervals.covariance.average:
            detail = "Those of the coefficients and their ratios have none."
        return [Note("small_sample_correction", text, detail)]
    notes = []
    has_unadjusted_note = not fit.is_adjusted and has_few_failures(fit)
    if fit.n_events <= policy.FEW_FAILURES and not has_unadjusted_note:
        text = "With so few failures, the intervals of quantiles and of survival may be too short."
        detail = "The small-sample correction does not cover this model and these data."
        notes.append(Note("few_failures", text, detail))
    if (intervals.profiled_shapes & intervals.is_variance).any():
        notes.append(Note("profiled_variance", f"{VARIANCE} has a profile-likelihood interval."))
    if (intervals.profiled_shapes & ~intervals.is_variance).any():
        text = "The family's parameters have profile-likelihood intervals."
        notes.append(Note("profiled_shapes", text))
    elif intervals.loose_shapes_are_wald:
        text = "On so many rows, the shapes' intervals are Wald's; use conf_int(method='profile')."
        notes.append(Note("unprofiled_shapes", text, audience="analyst"))
    return notes


def method_notes(intervals: Intervals) -> list[Note]:
    fit = intervals.covariance.fit
    if not fit.is_regular:
        text = "Without a proper maximum there are no tests and no intervals."
        return [Note("no_intervals", text)]
    if fit.draws is not None:
        text = f"Errors and percentile intervals are from {len(fit.draws)} bootstrap samples."
        return [Note("bootstrap_errors", text)]
    is_averaged = fit.is_adjusted and intervals.covariance.average
    notes = _averaging_notes(intervals) if is_averaged else _plain_notes(intervals)
    notes += _shapes_notes(intervals)
    if not fit.is_adjusted:
        notes += _unadjusted_notes(fit)
    return notes
