"""What a summary says of how its errors and intervals were found, and of what they rest on."""

from lbsurv.errors import listed
from lbsurv.families.frailty import VARIANCE
from lbsurv.fitting.fit import Fit
from lbsurv.inference.few_failures import has_few_failures
from lbsurv.inference.fixed_sigma import fixed_sigma, sigma_test
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.likelihood_ratio import excess_share

_LEVEL = 0.05
_FEW_FAILURES = 20
_LEAST_WEIGHT_NAMED = 0.005
_FREE_SIGMA = "ancillary={'sigma': '1'}"


def rejected_sigma(fit: Fit) -> str:
    """A sentence if the data reject the sigma that the family fixes."""
    if (sigma := fixed_sigma(fit)) is None:
        return ""
    test = sigma_test(fit, sigma)
    if not test.pvalue < _LEVEL:
        return ""
    pvalue = "p < 0.001" if test.pvalue < 1e-3 else f"p = {test.pvalue:.2g}"
    harm = "That can bias the coefficients, and even reverse their signs."
    if test.reversed_slopes:
        harm = f"With sigma free, the sign of {listed(test.reversed_slopes)} is reversed."
    return (
        f"The data reject this model's sigma, which is fixed at {sigma:g} ({pvalue}). {harm} Do "
        f"not quote these estimates; refit with {_FREE_SIGMA}."
    )


def sigma_note(fit: Fit) -> str:
    if (sigma := fixed_sigma(fit)) is None:
        return ""
    return rejected_sigma(fit) or (
        f"This family has no free scale on log time, so sigma is fixed at {sigma:g}. "
        f"{_FREE_SIGMA} frees it."
    )


def _averaging_note(intervals: Intervals) -> str:
    average, family = intervals.covariance.average, intervals.covariance.fit.problem.family
    assert average is not None
    weights = [
        f"{each.name} {each.weight:.0%}"
        for each in sorted(average.components, key=lambda each: -each.weight)
        if each.weight >= _LEAST_WEIGHT_NAMED
    ]
    note = (
        f"The slopes' errors, intervals and p-values do not take {family.name} as true: they are "
        f"averaged over models by their fit ({listed(weights)}). So an interval need not be "
        "centred on its estimate, and z agrees with the interval, not with coef / std err. "
        "cov_type='nonrobust' gives the plain observed information."
    )
    names = intervals.covariance.fit.reported.names
    if opposed := [name for name, z in zip(names, intervals.z_values, strict=True) if z == 0]:
        note += (
            f" For {listed(opposed)}, p is 1 because the estimate and the average lie on opposite "
            "sides of 0."
        )
    if intervals.profiled.any():
        profiled = [name for name, yes in zip(names, intervals.profiled, strict=True) if yes]
        note += f" The interval for {listed(profiled)} also holds its profile-likelihood interval."
    return note


def _plain_note(intervals: Intervals) -> str:
    fit = intervals.covariance.fit
    if intervals.profiled.any():
        scaled = ", scaled by the ratio of robust to model variance" * fit.has_robust_errors
        return (
            "To allow for the ridge, the coefficients' intervals are profile-likelihood "
            f"intervals, and z is the signed root of the likelihood ratio{scaled}; an infinite "
            "end never closes. Standard errors hold the parameters at a limit fixed."
        )
    if intervals.is_on_ridge and not intervals.profiled_shapes.any():
        return (
            "Errors and intervals hold the parameters at a limit fixed, so they may be too "
            "narrow; conf_int(method='profile') allows for the ridge."
        )
    if fit.design.covariate_names and excess_share(fit, fit.problem.n_free - 0.5):
        return (
            "The sample is small for so many parameters, so the coefficients' intervals are too "
            "narrow and their p-values too small. lr_test corrects for that."
        )
    return ""


def _unadjusted_note(fit: Fit) -> str:
    """For cov_type='nonrobust' or 'HC0', and for a fit that an earlier release saved."""
    remedy = "Refit with cov_type=None, the default, to allow for that."
    if fit.has_robust_errors:
        remedy = f"Refit with cov_type={fit.cov_type!r} to allow for that."
    if fit.has_flexible_slopes:
        return (
            "These errors take the family as true, and can be far too small if it is not, or if "
            f"the slopes rest on a few events. {remedy}"
        )
    if has_few_failures(fit):
        return f"These intervals, and those of predictions, are too short for such data. {remedy}"
    return ""


def _shapes_note(intervals: Intervals) -> str:
    fit, sentences = intervals.covariance.fit, []
    if intervals.posterior:
        note = (
            "The intervals of the family's parameters and of predictions have a small-sample "
            "correction."
        )
        if fit.design.covariate_names and not intervals.covariance.average:
            note += " Those of the coefficients and their ratios have none."
        return note
    is_told = not fit.is_adjusted and has_few_failures(fit)
    if fit.n_events <= _FEW_FAILURES and not is_told:
        sentences.append(
            "With so few failures, the intervals of quantiles and of survival may be too short. "
            "The small-sample correction does not cover this model and these data."
        )
    if (intervals.profiled_shapes & intervals.is_variance).any():
        sentences.append(f"{VARIANCE} has a profile-likelihood interval.")
    if (intervals.profiled_shapes & ~intervals.is_variance).any():
        sentences.append("The family's parameters have profile-likelihood intervals.")
    elif intervals.loose_shapes_are_wald:
        sentences.append(
            "On so many rows, the shapes' intervals are Wald's; use conf_int(method='profile')."
        )
    return " ".join(sentences)


def method_note(intervals: Intervals) -> str:
    fit = intervals.covariance.fit
    if not fit.is_regular:
        return "Without a proper maximum there are no tests and no intervals."
    if fit.draws is not None:
        return f"Errors and percentile intervals are from {len(fit.draws)} bootstrap samples."
    is_averaged = fit.is_adjusted and intervals.covariance.average
    sentences = [
        _averaging_note(intervals) if is_averaged else _plain_note(intervals),
        _shapes_note(intervals),
        "" if fit.is_adjusted else _unadjusted_note(fit),
    ]
    return " ".join(filter(None, sentences))
