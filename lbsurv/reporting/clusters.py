"""What a summary says of frailties and repeated events."""

import numpy as np

from lbsurv.families.frailty import GAMMA, VARIANCE
from lbsurv.families.wrappers import NORMAL, TIME
from lbsurv.fitting.fit import Fit
from lbsurv.inference.covariance import Covariance
from lbsurv.model.repeated_events import entering_rows
from lbsurv.reliability.repairable import is_power_law, power_law
from lbsurv.reporting.formats import Table, limit_headings

WITHIN = ", within a cluster"
_FEW_CLUSTERS = 10


def count_units(fit: Fit) -> int:
    return round(float(fit.problem.units @ entering_rows(fit.problem)))


def _meaning(fit: Fit) -> str:
    if not (frailty := fit.problem.family.frailty):
        return "Each member has its own kind."
    what = "time" if frailty.scale == TIME else f"the {frailty.scale}"
    what += " of the uncured" * (fit.problem.family.cure_type == "mixture")
    if frailty.kind == GAMMA:
        return f"It is gamma with mean 1 and variance {VARIANCE}, and multiplies {what}."
    if frailty.scale == NORMAL:
        return f"It shifts the probit by a normal amount with variance {VARIANCE}."
    return f"It is lognormal with median 1 and multiplies {what}; its log has variance {VARIANCE}."


def cluster_notes(fit: Fit) -> list[str]:
    problem, data, notes = fit.problem, fit.problem.lifetimes, []
    if problem.unit is not None:
        count = count_units(fit)
        notes.append(f"The rows are the repeated events of {count} unit{'s' * (count > 1)}.")
        if count > 1 and not problem.has_frailty and fit.cov_type == "nonrobust":
            notes.append(
                "The errors hold only if like units have like rates; frailty= lets them differ."
            )
    if not problem.has_frailty or data.cluster is None or data.continues is None:
        return notes
    sizes, name = (
        np.bincount(data.cluster, problem.is_first).astype(int),
        fit.design.specification.frailty,
    )
    span = f"{sizes.min()} to " * int(sizes.min() < sizes.max()) + str(sizes.max())
    notes.append(
        f"{len(sizes)} clusters of {name}, with {span} rows, each share a frailty. {_meaning(fit)}"
    )
    if problem.family.frailty and problem.family.effect == TIME and fit.design.covariate_names:
        notes.append("The time ratios hold within a cluster, and for the population as well.")
    elif fit.design.covariate_names:
        notes.append(
            "The ratios compare rows within a cluster. For the population's, call hazard_ratio()."
        )
    notes.append("Predictions are for the population, unless they are given cluster= or frailty=.")
    if (data.late & ~data.continues).any():
        notes.append(
            "A cluster is taken to be on record because all its members lived to their entry."
        )
    if not problem.counts_units and np.ptp(data.weight):
        notes.append(
            "As sampling weights, a cluster's are scaled to mean 1, and their mean weighs it."
        )
    if len(sizes) < _FEW_CLUSTERS:
        notes.append("With so few clusters the variance tends to be too small, as do the errors.")
    return notes


def power_law_tables(fit: Fit, alpha: float) -> list[Table]:
    if not is_power_law(fit):
        return []
    found = power_law(Covariance(fit), alpha)
    rows = [[str(name), *(f"{value:.4g}" for value in row)] for name, row in found.iterrows()]
    title = "Power-law process: lambda t^beta events"
    title += ", at covariates 0" * fit.design.covariates.has_main_effects
    return [Table(rows, ["", "estimate", *limit_headings(alpha)], title, "lrrr")]
