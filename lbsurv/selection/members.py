"""Which models an average mixes, and with what weights. docs/evidence.md gives the evidence."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lbsurv import policy
from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.errors import DataWarning, InputError, listed, note_of, warn
from lbsurv.families.splines import spline
from lbsurv.families.wrappers import HAZARD, NORMAL, ODDS, TIME
from lbsurv.fitting.averaged_fit import AveragedFit, member_weights, members_cautions
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import Options
from lbsurv.fitting.run import fit_model
from lbsurv.model.problem import Problem
from lbsurv.model.ties import likely_resolution
from lbsurv.notes import Note
from lbsurv.parallel import run_all
from lbsurv.search.shrinking import has_group_without_events

_USUAL_MEMBERS: dict[str, dict[str, Any]] = {
    **{name: {"family": name} for name in ("weibull", "lognormal", "loglogistic", "gengamma")},
    "gompertz": {"family": "gompertz", "effect": HAZARD},
    **{
        f"spline_{s}_k{k}": {"family": spline(s, k)}
        for s in (HAZARD, ODDS, NORMAL)
        for k in (1, 2, 3)
    },
    "spline_hazard_k5": {"family": spline(HAZARD, 5)},
    **{f"spline_{s}_shrunk": {"family": spline(s), "shrink": 4} for s in (HAZARD, ODDS)},
    # Without these, no flexible member would let covariates stretch time.
    "spline_hazard_time": {"family": spline(HAZARD, 3), "effect": TIME},
    "spline_odds_time": {"family": spline(ODDS, 2), "effect": TIME},
    "weibull_cure": {"family": "weibull", "cure": True},
    **{f"{name}_shrunk": {"family": name, "shrink": True} for name in ("bpm", "brmw")},
}
# With penalised terms each member costs more, and these lie between others. With many columns, a
# gengamma would line its failures up against an edge, and win the weight that way.
_SPARED = {
    "gengamma",
    *("gompertz", "spline_hazard_time", "spline_odds_time", "spline_hazard_shrunk", "brmw_shrunk"),
    *("spline_hazard_k2", "spline_odds_k2", "spline_normal_k1", "spline_normal_k3"),
}


# Where many units outlive the last failure, these multiply a member's weight,
_PRIOR_OF_STANDARD_FAMILY = 2.0
_PRIOR_OF_EXPONENTIAL_GROWTH = 0.05
# and a flexible member is shrunk by so many events, according to its tail.
_SHRINKING_OF_HEAVY_TAIL = 4.0
_SHRINKING_OF_THIN_TAIL = 2.0


def usual_members(shared: Options) -> dict[str, dict[str, Any]]:
    """Return the default members' arguments, less those that the user gave for all members."""
    skips_cure = shared.right_truncation is not None or shared.cure
    given = {"effect": shared.effect, "cure": shared.cure, "shrink": shared.strength}
    return {
        name: {key: value for key, value in arguments.items() if not given.get(key)}
        for name, arguments in _USUAL_MEMBERS.items()
        if not ("cure" in arguments and skips_cure)
    }


def is_cut_short(design: Design) -> bool:
    """Whether many units are still running at the last failure, where the data end for a curve."""
    data = design.lifetimes
    episodes = design.episodes
    if design.specification.recurrent:
        return False
    is_last = np.diff(episodes.subject, append=-1) != 0 if episodes else np.ones(len(data), bool)
    outlives = data.right & (data.log_time >= data.log_time[data.event].max())
    return bool(data.weight @ (is_last & outlives) > policy.MANY_OUTLIVE * (data.weight @ is_last))


def for_short_follow_up(model: Options) -> Options:
    """Adapt a member to data in which many units outlive the last failure.

    A flexible member bends on the last few failures, and carries that bend on to all who are left.
    So it is shrunk, and less if its tail is thin, since pseudo-rows then pull harder. The families
    with two parameters get more weight.
    """
    family = model.variant.family
    if model.strength or model.variant.cure_type:
        return model
    if family.concave:
        return replace(model, prior=_PRIOR_OF_STANDARD_FAMILY)
    if family.proper:
        # A hazard that grows exponentially cannot follow the pseudo-rows.
        return replace(model, prior=_PRIOR_OF_EXPONENTIAL_GROWTH)
    if family.effect in (ODDS, NORMAL):
        return replace(model, shrink=_SHRINKING_OF_HEAVY_TAIL)
    return replace(model, shrink=_SHRINKING_OF_THIN_TAIL)


def without_repeats(design: Design, models: Mapping[str, Options]) -> dict[str, Options]:
    """Keep the first of any members that are the same model on this design.

    Members that differ only in their effect are one model if there are no covariates and no
    frailty. With penalised terms, fewer members do as well.
    """
    has_covariates = design.covariates.has_main_effects
    first_names: dict[tuple[str, str | None, str | None, float], str] = {}
    for name, model in models.items():
        if design.has_penalised_terms and name in _SPARED:
            continue
        variant = model.variant
        effect = None
        if has_covariates or variant.frailty_type:
            effect = variant.effect or variant.family.effect
        identity = (variant.family.name, effect, variant.cure_type, model.strength)
        first_names.setdefault(identity, name)
    return {name: models[name] for name in first_names.values()}


def _note_on_ties(problem: Problem) -> Note:
    return Note(
        "tied_times",
        "Many event times are tied.",
        "That favours a spike on them, so the members are weighted by their chances around those "
        "times, not by their densities.",
        f"If they were rounded, refit with resolution={likely_resolution(problem):.6g}.",
    )


def averaged(
    design: Design,
    fits: Mapping[str, Fit],
    left_out: Mapping[str, Note],
    priors: Mapping[str, float] | None = None,
) -> AveragedFit:
    """Return the average of the fits that have a regular maximum, and warn of its doubts."""
    left_out = dict(left_out)
    for name, fit in fits.items():
        if not fit.is_regular:
            left_out[name] = Note("status", f"It is {fit.estimate.status}.")
    fits = {name: fit for name, fit in fits.items() if name not in left_out}
    if not fits:
        reasons = listed([f"{name}: {reason}" for name, reason in left_out.items()], 3)
        raise InputError(f"No model could be fitted, so there is nothing to average. {reasons}")
    weights, has_ties = member_weights(fits, priors or {})
    if has_ties:
        note = _note_on_ties(next(iter(fits.values())).problem)
        warn(note.brief, DataWarning)
        design = replace(design, notes=[*design.notes, note])
    average = AveragedFit.of(design, fits, weights, left_out)
    if cautions := members_cautions(average, policy.MUCH_WEIGHT):
        warn(f"{cautions[0].headline} The summary says more.")
    return average


def _attempt(design: Design, model: Options) -> Fit | Note:
    try:
        return fit_model(design, model)
    except InputError as error:
        return note_of(error)


def fit_average(
    design: Design,
    models: Mapping[str, Options],
    n_jobs: int | None,
) -> AveragedFit:
    """Fit every model that can be fitted, and average them."""
    matrix = design.covariates.matrices[LOCATION][:, ~design.encoders[LOCATION].is_penalised]
    # A group without events has no finite estimate unless every member is shrunk.
    least_strength = 1.0 if has_group_without_events(design.lifetimes, matrix) else 0.0
    tasks = [
        (replace(model, shrink=max(model.strength, least_strength)),) for model in models.values()
    ]
    attempts = run_all(partial(_attempt, design), tasks, "average", n_jobs)
    outcomes = list(zip(models, attempts, strict=True))
    fit = averaged(
        design,
        {name: each for name, each in outcomes if isinstance(each, Fit)},
        {name: each for name, each in outcomes if isinstance(each, Note)},
        {name: each.prior for name, each in models.items()},
    )
    if len(fit.left_out) > policy.MOST_LEFT_OUT * len(models):
        warn(f"The average leaves out {listed(fit.left_out)}; its summary says why.")
    return fit
