"""What a proper maximum can still leave in doubt about a model.

`CHECKS` is the one list of these doubts. The warning of a fit, its summary, its row in a
comparison, the cautions of an average and the checks of a report all read it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lbsurv import policy
from lbsurv.errors import listed, warn
from lbsurv.families.checker import is_accurate
from lbsurv.families.curves import Curves
from lbsurv.families.family import is_built_in
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.parameters import LOG_ZERO, MixingShare
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.fitting.estimate import BOUNDARY, INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.model.cluster_sums import TOLERANCE
from lbsurv.model.family_likelihood import frailty_likelihood_of
from lbsurv.notes import Note, sentences
from lbsurv.search.initial_fit import maximise_concave
from lbsurv.search.pilot import Pilot

# A smaller error in the log-likelihood would change no conclusion.
_NOTABLE_ERROR = 1e-2
# A logit that makes a share 1, but does not overflow.
_CERTAIN_LOGIT = 700.0
# Beyond these log odds, a finite difference is too rough to judge a formula.
_FARTHEST_CHECKED = 1e6


@np.errstate(all="ignore")
def short_follow_up(fit: Fit) -> Note | None:
    """Whether the data end before the fitted survival has levelled off."""
    problem = fit.problem
    if not problem.family.cure_type or problem.is_fixed[problem.slices[CURE]].all():
        return None
    subjects = problem.by_subject
    counts = problem.units[problem.is_first]
    share = 1 - min(policy.LAST_UNITS / counts.sum(), policy.LAST_SHARE)
    log_end = np.quantile(subjects.log_time, share, weights=counts, method="inverted_cdf")
    location, shapes = problem.predictors(fit.theta, problem.covariates.take(problem.is_first))
    alive = np.average(
        np.exp(problem.family.law(log_end - location, shapes).log_sf), weights=subjects.weight
    )
    cured = np.average(special.expit(shapes[CURE]) * np.ones(len(counts)), weights=subjects.weight)
    if alive - cured < max(policy.UNCURED_SHARE * alive, policy.FEW_ALIVE):
        return None
    if cured < policy.NO_CURE:
        return Note(
            "no_cure",
            "The data show no cured share, though follow-up ends too early to rule one out.",
            f"Near its end, at {np.exp(log_end):.4g}, fitted survival is still {alive:.1%}.",
            "Use the model without cure.",
            audience="readers",
        )
    return Note(
        "short_follow_up",
        "Follow-up is too short to tell cure from a long tail.",
        f"Near its end, at {np.exp(log_end):.4g}, fitted survival is {alive:.1%} and still falling "
        f"towards a cured share of {cured:.1%}, which rests on the family's tail.",
        "Compare other families before you quote the cured share.",
        audience="readers",
    )


def lone_rows(fit: Fit) -> Note | None:
    """Whether a frailty's variance cannot rest on how alike the members of a cluster are."""
    problem = fit.problem
    data = problem.lifetimes
    if not problem.has_frailty or problem.repeating_unit is not None or VARIANCE in problem.bounds:
        return None
    assert data.cluster is not None
    sizes = np.bincount(data.cluster, problem.units * problem.is_first)
    if sizes[sizes > 1].sum() > policy.FEW_IN_COMPANY * sizes.sum():
        return None
    return Note(
        "lone_rows",
        f"{(sizes == 1).sum()} of the {len(sizes)} clusters have one row.",
        f"So {VARIANCE} rests on the family's shape, and not on how alike a cluster's members are.",
        "Compare several families before you quote the variance.",
        audience="readers",
    )


def _failures_in_smaller_part(fit: Fit, key: str) -> float:
    """Return how many failures the smaller part of a mixture holds, by posterior probability."""
    problem = fit.problem
    rows = np.flatnonzero(problem.lifetimes.event)
    location, shapes = problem.predictors(fit.theta, problem.covariates.take(rows))
    centred = problem.lifetimes.log_time[rows] - location
    mixture = replace(problem.family.without_cure(), wrappers=(), frailty=None)
    log_first = mixture.law(centred, shapes | {key: _CERTAIN_LOGIT}).log_density
    log_second = mixture.law(centred, shapes | {key: -_CERTAIN_LOGIT}).log_density
    in_first = problem.units[rows] @ special.expit(shapes[key] + log_first - log_second)
    return min(in_first, problem.units[rows].sum() - in_first)


@np.errstate(all="ignore")
def small_subpopulation(fit: Fit) -> Note | None:
    """Whether one part of a mixture accounts for only a handful of the failures."""
    problem = fit.problem
    for key, parameter in problem.family.without_cure().shapes.items():
        if not isinstance(parameter, MixingShare) or problem.is_fixed[problem.slices[key]].all():
            continue
        n_failures = _failures_in_smaller_part(fit, key)
        if 0.5 < n_failures < policy.SMALL_SUBPOPULATION:
            return Note(
                "small_subpopulation",
                f"One subpopulation holds only about {n_failures:.0f} of the failures.",
                "So few often lie close together by chance.",
                "Trust it only if those units have a cause in common.",
                audience="readers",
            )
    return None


def irregular_threshold(fit: Fit) -> Note | None:
    """Whether the density rises so abruptly after a threshold that no estimate is normal.

    This is Smith's (1985) non-regular case, in which the CDF starts as a power below 2.
    """
    if fit.estimate.status != INTERIOR:
        return None
    problem = fit.problem
    for key in problem.family.thresholds:
        first_row = replace(problem.covariates.take(slice(1)), extra_shapes=None)
        shapes = problem.predictors(fit.theta, first_row)[1]
        start = np.ravel(shapes[key])[0]
        if start > LOG_ZERO / 2 and problem.lifetimes.exact.any():
            # The power shows in the rise of the log CDF over a tenfold distance.
            log_times = start + np.array([1e-8, 1e-7])
            with np.errstate(all="ignore"):
                near, far = problem.family.without_frailty().law(log_times, shapes).log_cdf
            if far - near < 2 * np.log(10):
                return Note(
                    "irregular_threshold",
                    "With a shape below 2, the threshold's estimate is far from normal.",
                    remedy="Use its profile interval, and not its standard error.",
                    audience="readers",
                )
    return None


def rough_integrals(fit: Fit) -> Note | None:
    """Whether even the finest grids over the frailties leave a notable error."""
    problem = fit.problem
    if not problem.has_frailty:
        return None
    likelihood = frailty_likelihood_of(problem)
    if not likelihood.is_by_quadrature:
        return None
    errors = likelihood.posteriors(fit.theta).errors
    error = float(np.abs(likelihood.integrals.weight[0]) @ np.where(errors > TOLERANCE, errors, 0))
    if not error > _NOTABLE_ERROR * problem.weight_per_unit:
        return None
    return Note(
        "rough_integrals",
        "The law within a cluster is too sharp for the integral over its frailty, so the "
        f"log-likelihood may be off by up to {error:.1g}.",
        remedy="Choose a smoother family.",
        audience="readers",
    )


@np.errstate(all="ignore")
def inaccurate_formula(fit: Fit) -> Note | None:
    """Whether a user's formula has lost its accuracy at the estimate, where the data lie."""
    problem = fit.problem
    family = replace(problem.family, wrappers=(), frailty=None)
    if all(map(is_built_in, family.formula.functions)) or family.thresholds:
        return None
    data = problem.lifetimes
    location, shapes = problem.predictors(fit.theta)
    curves = Curves(family.law, shapes)
    x = data.log_time - location
    logit = curves.read("logit", x)
    # Early in life, a survivor's term is 0 however rough the cdf is.
    matters = ~(data.right & (logit < 0)) & ~(np.abs(logit) > _FARTHEST_CHECKED)
    matters |= data.exact & np.isinf(logit)
    count = int((matters & ~is_accurate(curves, x)).sum())
    if not count:
        return None
    return Note(
        "inaccurate_formula",
        f"At this estimate the family's formula is not accurate for {count} of the rows, so the "
        "likelihood may be wrong.",
        remedy="Write it without a difference of nearly equal numbers, or keep the parameters "
        "moderate with bounds=.",
    )


def distant_baseline(fit: Fit) -> Note | None:
    """Whether the family is imposed at covariates that no row comes near."""
    problem = fit.problem
    family = problem.family
    if EFFECT not in family.shapes or family.equivalent_effect == family.effect:
        return None
    matrix = problem.covariates.matrices[EFFECT]
    names = problem.covariates.columns[EFFECT]
    low, high = matrix.min(0, initial=np.inf), matrix.max(0, initial=-np.inf)
    # A covariate is far from 0 if the gap is more than a quarter of its range.
    far = np.maximum(low, -high) > (high - low) / 4
    distant = [name for name, is_far in zip(names, far, strict=True) if is_far]
    if not distant:
        return None
    return Note(
        "distant_baseline",
        "The family describes a unit whose covariates are 0, which is outside the range of "
        f"{listed(distant)}.",
        remedy="The fit can depend on that origin, so consider center().",
    )


def harmful_shrinking(fit: Fit) -> Note | None:
    """Whether the family's tails are so thin that the pseudo-rows have spoilt its fit."""
    problem = fit.problem
    if (
        not fit.pseudo
        or problem.family.concave
        or problem.bounds
        or problem.priors
        or not problem.lifetimes.is_plain
    ):
        return None
    objective = Pilot(problem, fit.design.covariates).objective
    pilot_llf = maximise_concave(objective, 1e-3).value[0] * objective.value_scale
    gap = (pilot_llf - fit.estimate.llf_log_time) / objective.weight_per_event
    if not gap > policy.HARMFUL_SHRINKING:
        return None
    return Note(
        "harmful_shrinking",
        f"The shrunk fit is worse than a log-logistic one, by {gap:.0f} in log-likelihood.",
        "The family may be unable to follow the pseudo-rows into the tails.",
        "Use another family.",
        audience="readers",
    )


def fragile_feature(fit: Fit) -> Note | None:
    if not fit.estimate.modes[0].n_events_behind_feature:
        return None
    return Note("fragile_feature", "A steep feature of the hazard rests on very few events.")


@dataclass(frozen=True)
class Check:
    """A function that gives a note or None, and where that note appears."""

    find: Callable[[Fit], Note | None]
    # A grave doubt shows in a comparison, counts against an average, and fails a report's check.
    is_grave: bool = True
    warns: bool = True
    in_summary: bool = True

    def __call__(self, fit: Fit) -> Note | None:
        return fit.computed_once(self.find.__name__, lambda: self.find(fit))


# The gravest come first, since a warning gives only the first one's remedy.
CHECKS = (
    Check(harmful_shrinking),
    Check(inaccurate_formula),
    Check(rough_integrals),
    # The summary has a fuller note on it, and a prediction warns if it reaches the feature.
    Check(fragile_feature, warns=False, in_summary=False),
    Check(short_follow_up),
    Check(lone_rows),
    Check(small_subpopulation),
    Check(distant_baseline, is_grave=False, warns=False),
    Check(irregular_threshold, is_grave=False, warns=False),
)
GRAVE_CHECKS = tuple(check for check in CHECKS if check.is_grave)


def cautions_of(fit: Fit, checks: Iterable[Check]) -> list[Note]:
    return [note for check in checks if (note := check(fit))]


def summary_notes(fit: Fit) -> list[Note]:
    """The notes on the maxima, and the cautions. A fit from a file has both among its notes."""
    notes = list(fit.estimate.notes)
    known = set(map(str, notes))
    cautions = cautions_of(fit, (check for check in CHECKS if check.in_summary))
    return notes + [note for note in cautions if str(note) not in known]


def announce(fit: Fit) -> Fit:
    """Give one warning, with all that is amiss and the remedy for the gravest of it."""
    notes = cautions_of(fit, (check for check in CHECKS if check.warns))
    if status := fit.estimate.warning:
        if notes and fit.estimate.status == BOUNDARY and status.code != "lower_maximum":
            status = replace(status, remedy=notes[0].remedy)
        notes.insert(0, status)
    if notes:
        headlines = [note.headline for note in notes]
        warn(sentences(*headlines, notes[0].remedy, "The summary says more."))
    return fit
