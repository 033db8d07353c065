"""Which models an average mixes, and with what weights. docs/evidence.md gives the evidence."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.errors import DataWarning, InputError, listed, warn
from lbsurv.families.splines import spline
from lbsurv.families.wrappers import HAZARD, NORMAL, ODDS, TIME
from lbsurv.model.problem import Problem
from lbsurv.model.ties import MATERIAL_GAIN, gain_from_ties, likely_resolution
from lbsurv.parallel import run_all
from lbsurv.search.shrinking import has_group_without_events
from lbsurv.selection.candidates import Candidate
from lbsurv.verdict.estimate import REGULAR
from lbsurv.verdict.fit import Fit
from lbsurv.verdict.mixed_fit import MUCH_WEIGHT, AveragedFit, members_cautions

# Akaike's weights have 2 here, which bets nearly everything on the best AIC.
_AIC_SCALE = 10.0
_LEAST_WEIGHT = 1e-12
_MOST_LEFT_OUT = 0.25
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


def usual_members(shared: Mapping[str, Any], is_truncated: bool) -> dict[str, dict[str, Any]]:
    """Options that the user gave for all members replace their own."""
    return {
        name: {key: value for key, value in own.items() if not shared.get(key)}
        for name, own in _USUAL_MEMBERS.items()
        if not ("cure" in own and (is_truncated or shared["cure"]))
    }


def without_repeats(design: Design, candidates: Mapping[str, Candidate]) -> dict[str, Candidate]:
    """Members that differ only in their effect are one model if there are no covariates. With
    penalised terms, fewer members do as well."""
    acts = design.covariates.has_main_effects
    first: dict[Any, str] = {}
    for name, each in candidates.items():
        if design.has_penalised_terms and name in _SPARED:
            continue
        family, effect = each.variant.family, each.variant.effect or each.variant.family.effect
        first.setdefault(
            (
                family.name,
                (acts or bool(each.variant.frailty_type)) and effect,
                each.variant.cure_type,
                each.strength,
            ),
            name,
        )
    return {name: candidates[name] for name in first.values()}


def _note_on_ties(problem: Problem) -> str:
    rounded = f"If they were rounded, refit with resolution={likely_resolution(problem):.6g}."
    return (
        "Many event times are tied, which favours a spike on them. So the members are weighted by "
        f"their chances around those times, not by their densities. {rounded}"
    )


def averaged(design: Design, fits: Mapping[str, Fit], left_out: Mapping[str, str]) -> AveragedFit:
    statuses = {name: fit.estimate.status for name, fit in fits.items()}
    left_out = {**left_out, **{n: f"It is {s}." for n, s in statuses.items() if s not in REGULAR}}
    fits = {name: fit for name, fit in fits.items() if name not in left_out}
    if not fits:
        reasons = listed([f"{name}: {reason}" for name, reason in left_out.items()], 3)
        raise InputError(f"No model could be fitted, so there is nothing to average. {reasons}")
    problem = next(iter(fits.values())).problem
    unit = problem.mean_weight
    criteria = np.array([2 * (fit.n_parameters - fit.llf / unit) for fit in fits.values()])
    gains = np.array([gain_from_ties(f.problem, f.estimate.theta) for f in fits.values()]) / unit
    if np.ptp(np.r_[gains, 0.0]) > MATERIAL_GAIN:
        criteria += 2 * gains
        warn(note := _note_on_ties(problem), DataWarning)
        design = replace(design, notes=[*design.notes, note])
    # A member with next to no weight still keeps an outcome from being ruled out.
    weights = np.maximum(special.softmax(-criteria / _AIC_SCALE), _LEAST_WEIGHT)
    by_name = dict(zip(fits, (weights / weights.sum()).tolist(), strict=True))
    found = AveragedFit.of(design, fits, by_name, left_out)
    if cautions := members_cautions(found, MUCH_WEIGHT):
        warn(" ".join(cautions))
    return found


def _attempt(design: Design, cov_type: str, seed: int, candidate: Candidate) -> Fit | str:
    try:
        return candidate.fit(design, cov_type, seed)
    except InputError as error:
        return str(error)


def fit_average(
    design: Design,
    candidates: Mapping[str, Candidate],
    cov_type: str,
    seed: int,
    n_jobs: int | None,
) -> AveragedFit:
    matrix = design.covariates.matrices[LOCATION][:, ~design.encoders[LOCATION].is_penalised]
    least = 1.0 * has_group_without_events(design.lifetimes, matrix)
    tasks = [(replace(c, strength=max(c.strength, least)),) for c in candidates.values()]
    found = run_all(partial(_attempt, design, cov_type, seed), tasks, "average", n_jobs)
    outcomes = list(zip(candidates, found, strict=True))
    fit = averaged(
        design,
        {name: each for name, each in outcomes if isinstance(each, Fit)},
        {name: each for name, each in outcomes if isinstance(each, str)},
    )
    if len(fit.left_out) > _MOST_LEFT_OUT * len(candidates):
        warn(f"The average leaves out {listed(fit.left_out)}; its summary says why.")
    return fit
