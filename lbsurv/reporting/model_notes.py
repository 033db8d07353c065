"""What a summary says about the data, and about how its model is to be read."""

import numpy as np

from lbsurv import policy
from lbsurv.design.covariates import LOCATION
from lbsurv.errors import listed
from lbsurv.families.wrappers import MIXTURE, NORMAL, TIME
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.model.problem import Origin
from lbsurv.notes import Note
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.reliability.accelerated import stress_constants
from lbsurv.reporting.clusters import cluster_notes
from lbsurv.reporting.tables import time_varying_columns

ON_PRIORS = Note(
    "edf",
    "edf are the effective degrees of freedom, which the criteria count; a straight line has 1.",
    remedy="To draw the effects, call plot_terms().",
)


def data_notes(fit: FittedModel) -> list[Note]:
    """Return the notes from reading the data, and those on the kinds of rows and of weights."""
    problem = fit.problem
    data = problem.by_subject
    rows_are = "subjects" if fit.design.episodes else "rows"
    notes = list(fit.design.notes)
    if data.resolution:
        text = f"Event times are read as rounded to multiples of {data.resolution:g}."
        notes.append(Note("rounded_times", text))
    if not data.has_times:
        kinds = {
            "exact": data.exact,
            "right-censored": data.right,
            "left-censored": data.left,
            "interval-censored": data.interval,
        }
        counts = ", ".join(f"{rows.sum()} {name}" for name, rows in kinds.items() if rows.any())
        notes.append(Note("censoring", f"{rows_are.capitalize()}: {counts}."))
    if data.late.any() and problem.repeating_unit is None:
        notes.append(Note("late_entry", f"{data.late.sum()} {rows_are} enter late."))
    if problem.subject is not None:
        changing = int((problem.is_first & ~problem.is_last).sum())
        text = f"{changing} subjects change covariates, or have a gap in their follow-up."
        notes.append(Note("episodes", text))
    if fit.design.weights.divisor is not None:
        text = "The weights are read as sampling weights, and scaled to a mean of 1."
        notes.append(Note("sampling_weights", text))
    elif not fit.heaviest.has_robust_errors and (data.weight != 1).any():
        text = "The errors treat the weights as frequencies."
        remedy = "For sampling weights pass cov_type='robust'."
        notes.append(Note("frequency_weights", text, remedy=remedy))
    if fit.design.groups is not None and fit.design.groups.max() + 1 < policy.FEW_GROUPS:
        text = f"With fewer than {policy.FEW_GROUPS} clusters, cluster errors tend to be too small."
        notes.append(Note("few_groups", text))
    return notes


def penalty_notes(fit: Fit) -> list[Note]:
    """Return notes on all that pulls the estimates away from the likelihood's maximum."""
    problem = fit.problem
    notes = []
    if pseudo := fit.pseudo:
        weight = pseudo.lifetimes.weight[pseudo.origin == Origin.SHRINKING].sum()
        text = (
            "The fit is shrunk: pseudo-failures with a total weight of "
            f"{weight:.3g} joined the data, at the quantiles of a "
            "log-logistic regression."
        )
        detail = "The log-likelihood and criteria are those of the real rows."
        if pseudo.has_half_events:
            detail = f"Each group without events got half of one. {detail}"
        notes.append(Note("shrunk", text, detail))
        if problem.family.thresholds:
            text = (
                "The threshold and its interval lie before the first pseudo-failure, whatever the "
                "data say."
            )
            remedy = "To estimate it, leave out shrink=."
            notes.append(Note("shrunk_threshold", text, remedy=remedy))
    if problem.priors:
        notes.append(ON_PRIORS)
    if problem.penalty:
        text = "The log-likelihood and criteria are unpenalised; the errors include the penalty."
        notes.append(Note("penalty", text))
    return notes


def model_notes(fit: FittedModel) -> list[Note]:
    """Return notes on how one fit's parameters are to be read."""
    family = fit.problem.family
    notes = []
    if spline := family.spline:
        times = ", ".join(f"{time:.4g}" for time in np.exp(spline.knots))
        text = f"The knots, with the two boundary knots, are at {times}."
        notes.append(Note("knots", text, spline.note))
    if family.effect == NORMAL and fit.design.covariate_names:
        text = "A coefficient shifts the probit of the chance of failure; it is no ratio."
        notes.append(Note("probit", text))
    if family.effect == TIME:
        notes += stress_notes(fit)
    if varying := time_varying_columns(fit):
        text = f"The effect of {listed(varying)} varies with time; see hazard_ratio()."
        notes.append(Note("varying_effect", text, audience="analyst"))
    if family.cure_type:
        notes.append(Note("cure", f"This is a {family.cure_type} cure model."))
        if fit.design.encoders[LOCATION].terms.expressions:
            text = "Its ratios describe F in S = cure^F, not survival as a whole."
            if family.cure_type == MIXTURE:
                text = "Its ratios describe the time to failure of the uncured."
            notes.append(Note("cure_ratios", text))
    return [*notes, *cluster_notes(fit), *observation_notes(fit)]


def stress_notes(fit: FittedModel) -> list[Note]:
    """Return the physical meaning of each life-stress term's coefficient."""
    return [
        Note("stress_constant", f"The coefficient of {name} is the {constant}.")
        for name, constant in stress_constants(fit.design).items()
    ]


def excess_hazard_notes(fit: FittedModel) -> list[Note]:
    """Return a note if the model leaves out the expected deaths."""
    if not is_of_excess_hazard(fit):
        return []
    text = (
        "The model is of the excess hazard, so predictions are of relative survival unless "
        "they are given a life table."
    )
    return [Note("excess_hazard", text, "The log-likelihood leaves out the expected survival.")]


def observation_notes(fit: FittedModel) -> list[Note]:
    """Return notes on a background hazard, cumulative exposure and right truncation."""
    problem = fit.problem
    notes = excess_hazard_notes(fit)
    if fit.design.specification.exposure:
        text = "Exposure is cumulative: a subject keeps the wear from its earlier covariates."
        notes.append(Note("cumulative_exposure", text))
    if count := int(problem.lifetimes.right_truncated.sum()):
        notes.append(Note("right_truncation", f"{count} rows are right-truncated."))
    return notes
