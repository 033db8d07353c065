"""What a summary says of frailties and repeated events."""

import numpy as np

from lbsurv import policy
from lbsurv.families.frailty import GAMMA, VARIANCE
from lbsurv.families.wrappers import MIXTURE, NORMAL, TIME
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.inference.covariance import Covariance
from lbsurv.model.repeated_events import entering_rows
from lbsurv.notes import Note
from lbsurv.reliability.repairable import is_power_law, power_law
from lbsurv.reporting.formats import Table, limit_headings


def within_a_cluster(heading: str, fit: FittedModel) -> str:
    """Under a frailty the effects are conditional on it, and their table's heading says so."""
    return f"{heading}, within a cluster" if fit.problem.has_frailty else heading


def count_units(fit: FittedModel) -> int:
    return round(float(fit.problem.units @ entering_rows(fit.problem)))


def _meaning(fit: FittedModel) -> str:
    """Say what the frailty's law is, and what it multiplies."""
    frailty = fit.problem.family.frailty
    if not frailty:
        return "Each member has its own kind."
    what = "time" if frailty.scale == TIME else f"the {frailty.scale}"
    if fit.problem.family.cure_type == MIXTURE:
        what += " of the uncured"
    if frailty.kind == GAMMA:
        return f"It is gamma with mean 1 and variance {VARIANCE}, and multiplies {what}."
    if frailty.scale == NORMAL:
        return f"It shifts the probit by a normal amount with variance {VARIANCE}."
    return f"It is lognormal with median 1 and multiplies {what}; its log has variance {VARIANCE}."


def _notes_on_repeated_events(fit: FittedModel) -> list[Note]:
    count = count_units(fit)
    units = "units" if count > 1 else "unit"
    notes = [Note("repeated_events", f"The rows are the repeated events of {count} {units}.")]
    if count == 1 or fit.problem.has_frailty or fit.design.groups is not None:
        return notes
    if fit.heaviest.has_robust_errors:
        text = "The errors are robust, so they hold even if like units differ in their rates."
        detail = ""
        if count < policy.FEW_GROUPS:
            detail = f"With fewer than {policy.FEW_GROUPS} units they tend to be too small."
        notes.append(Note("robust_by_unit", text, detail))
    else:
        text = "The errors hold only if like units have like rates; frailty= lets them differ."
        notes.append(Note("like_rates", text, audience="analyst"))
    return notes


def _notes_on_frailty(fit: FittedModel) -> list[Note]:
    problem = fit.problem
    data = problem.lifetimes
    assert data.cluster is not None and data.continues is not None
    sizes = np.bincount(data.cluster, problem.is_first).astype(int)
    span = f"{sizes.min()} to {sizes.max()}" if sizes.min() < sizes.max() else str(sizes.max())
    clusters = f"{len(sizes)} clusters of {fit.design.specification.frailty}, with {span} rows"
    notes = [Note("frailty", f"{clusters}, each share a frailty.", _meaning(fit))]
    if problem.family.frailty and problem.family.effect == TIME and fit.design.covariate_names:
        text = "The time ratios hold within a cluster, and for the population as well."
        notes.append(Note("conditional_ratios", text))
    elif fit.design.covariate_names:
        text = "The ratios compare rows within a cluster."
        remedy = "For the population's, call hazard_ratio()."
        notes.append(Note("conditional_ratios", text, remedy=remedy))
    text = "Predictions are for the population, unless they are given cluster= or frailty=."
    notes.append(Note("marginal_predictions", text, audience="analyst"))
    if (data.late & ~data.continues).any():
        text = "A cluster is taken to be on record because all its members lived to their entry."
        notes.append(Note("truncated_clusters", text))
    if not problem.weights.are_counts and np.ptp(data.weight):
        text = "As sampling weights, a cluster's are scaled to mean 1, and their mean weighs it."
        notes.append(Note("cluster_weights", text))
    if len(sizes) < policy.FEW_CLUSTERS:
        text = "With so few clusters the variance tends to be too small, as do the errors."
        notes.append(Note("few_clusters", text))
    return notes


def cluster_notes(fit: FittedModel) -> list[Note]:
    notes = []
    if fit.problem.repeating_unit is not None:
        notes += _notes_on_repeated_events(fit)
    if fit.problem.has_frailty:
        notes += _notes_on_frailty(fit)
    return notes


def power_law_tables(fit: Fit, alpha: float) -> list[Table]:
    if not is_power_law(fit):
        return []
    table = power_law(Covariance(fit), alpha)
    rows = [[str(name), *(f"{value:.4g}" for value in row)] for name, row in table.iterrows()]
    title = "Power-law process: lambda t^beta events"
    if fit.design.covariates.has_main_effects:
        title += ", at covariates 0"
    return [Table(rows, ["", "estimate", *limit_headings(alpha)], title, "lrrr")]
