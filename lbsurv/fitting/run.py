"""Running the search for a checked problem, and warning once if its status calls for it."""

from collections.abc import Mapping
from dataclasses import replace

from lbsurv.design.design import Design
from lbsurv.errors import check_count
from lbsurv.fitting.cautions import announce
from lbsurv.fitting.choice import find_maximum, find_penalised_maximum
from lbsurv.fitting.fit import Fit
from lbsurv.model.family_likelihood import (
    likelihood_of,
)
from lbsurv.model.options import AUTO, NONROBUST, PLAIN_SANDWICH, ROBUST
from lbsurv.model.problem import Problem
from lbsurv.search.nested_search import Searches
from lbsurv.search.pilot import Pilot
from lbsurv.search.shrinking import pseudo_rows


def run_fit(
    design: Design,
    problem: Problem,
    cov_type: str = AUTO,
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
        likelihood = likelihood_of(problem)
        modes = [
            replace(m, llf_log_time=float(likelihood.value(m.theta[None])[0]))
            for m in estimate.modes
        ]
        estimate = replace(estimate, modes=modes)
    sandwich = ROBUST if design.groups is None else "cluster"
    return Fit(
        design,
        problem,
        estimate,
        {AUTO: NONROBUST, PLAIN_SANDWICH: sandwich}.get(cov_type, cov_type),
        published,
        pseudo=pseudo,
        seed=seed,
        strength=strength,
        is_adjusted=cov_type not in (NONROBUST, PLAIN_SANDWICH),
    )


def refit_from(fit: Fit, start: Mapping[str, float] | None) -> Fit:
    fit.require_likelihood("model.fit")
    strength = fit.strength
    return announce(
        run_fit(fit.design, fit.problem, fit.requested_cov_type, fit.published, start, 0, strength)
    )
