"""Running the search for a checked problem, and warning once if its status calls for it."""

from collections.abc import Mapping
from dataclasses import replace

from lbsurv.design.design import Design
from lbsurv.errors import check_count, warn
from lbsurv.model.likelihood import Likelihood
from lbsurv.model.problem import Problem
from lbsurv.search.nested_search import Searches
from lbsurv.search.pilot import Pilot
from lbsurv.search.shrinking import pseudo_rows
from lbsurv.verdict.cautions import (
    distant_baseline,
    doubts_to_warn_of,
    harmful_shrinking,
    irregular_threshold,
    rough_integrals,
)
from lbsurv.verdict.choice import find_maximum, find_penalised_maximum
from lbsurv.verdict.estimate import INTERIOR
from lbsurv.verdict.fit import Fit


def run_fit(
    design: Design,
    problem: Problem,
    cov_type: str = "nonrobust",
    published: bool = False,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
    strength: float = 0.0,
    short: bool = False,
    searches: Searches | None = None,
) -> Fit:
    check_count("seed", seed, least=0)
    pilot = Pilot(problem, design.covariates)
    pseudo = pseudo_rows(pilot, strength) if strength else None
    maximised = pseudo.added_to(problem) if pseudo else problem
    if problem.priors:
        estimate, precisions = find_penalised_maximum(
            maximised, pilot.penalised, start, seed, short
        )
        problem = replace(problem, precisions=precisions)
    else:
        estimate = find_maximum(
            maximised, start, seed, published=published, short=short, searches=searches
        )
    if pseudo or problem.lifetimes.position is not None:
        likelihood = Likelihood.of(problem)
        modes = [
            replace(m, llf_log_time=float(likelihood.value(m.theta[None])[0]))
            for m in estimate.modes
        ]
        estimate = replace(estimate, modes=modes)
    if sentence := rough_integrals(problem, estimate.theta):
        warn(sentence)
        estimate = replace(estimate, notes=[*estimate.notes, sentence])
    cautions = filter(
        None,
        [
            *doubts_to_warn_of(problem, estimate.theta),
            distant_baseline(problem),
            irregular_threshold(problem, estimate.theta) * (estimate.status == INTERIOR),
        ],
    )
    estimate = replace(estimate, notes=[*estimate.notes, *cautions])
    return Fit(design, problem, estimate, cov_type, published, pseudo=pseudo, seed=seed)


def announce(fit: Fit) -> Fit:
    estimate = fit.estimate
    story = (
        f"The {fit.problem.family.name} fit has status {estimate.status!r}. {estimate.explanation}"
    )
    sentences = [
        story * (estimate.status != INTERIOR),
        *doubts_to_warn_of(fit.problem, estimate.theta),
        harmful_shrinking(fit),
    ]
    if any(sentences):
        warn(" ".join(filter(None, sentences)))
    return fit


def refit_from(fit: Fit, start: Mapping[str, float] | None) -> Fit:
    fit.require_likelihood("model.fit")
    strength = fit.pseudo.strength if fit.pseudo else 0.0
    return announce(
        run_fit(fit.design, fit.problem, fit.cov_type, fit.published, start, 0, strength)
    )
