"""The driver of a fit: from a design and its options to a `Fit`."""

from collections.abc import Mapping
from dataclasses import replace

from lbsurv import policy
from lbsurv.design.build import with_formulas
from lbsurv.design.design import Design
from lbsurv.families.checker import vet
from lbsurv.fitting.cautions import announce
from lbsurv.fitting.choice import find_maximum, find_penalised_maximum
from lbsurv.fitting.estimate import Estimate
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import (
    AUTO,
    CLUSTER,
    NONROBUST,
    PLAIN_SANDWICH,
    ROBUST,
    Options,
    check_cov_type,
)
from lbsurv.model.build import build_problem, linked_start
from lbsurv.model.family_likelihood import likelihood_of
from lbsurv.model.problem import Problem
from lbsurv.search.nested_search import Searches
from lbsurv.search.pilot import Pilot
from lbsurv.search.shrinking import pseudo_rows


def fit_model(design: Design, options: Options, searches: Searches | None = None) -> Fit:
    """Fit the model that the options describe. The design may have other models' formulas too.

    Fits to the same rows with the same seed can share the `searches` of their sub-models.
    """
    vet(options.variant.family)
    design = with_formulas(design, options.formulas)
    problem = build_problem(design, options.variant, options.fixed, options.bounds, options.penalty)
    start = linked_start(problem, options.start)
    return solve(design, problem, options, start=start, searches=searches)


def needs_sandwich(design: Design, problem: Problem) -> bool:
    """Whether the likelihood treats as independent units what the data say are not."""
    if not design.weights.are_counts:
        return True
    if problem.repeating_unit is None or problem.has_frailty or design.clusters is None:
        return False
    # A sandwich over a few units would be far smaller than the error that it estimates.
    return bool(design.cluster_counts.sum() >= policy.FEWEST_UNITS_FOR_SANDWICH)


def _plain_cov_type(design: Design, problem: Problem, requested: str) -> str:
    """The covariance that any adjustments start from."""
    if requested == AUTO:
        return ROBUST if needs_sandwich(design, problem) else NONROBUST
    if requested == PLAIN_SANDWICH:
        return ROBUST if design.groups is None else CLUSTER
    return requested


def with_real_likelihood(estimate: Estimate, problem: Problem) -> Estimate:
    """Return the estimate with the likelihood of the real rows, if something else was maximised."""
    likelihood = likelihood_of(problem)
    modes = [
        replace(mode, llf_log_time=float(likelihood.value(mode.theta[None])[0]))
        for mode in estimate.modes
    ]
    return replace(estimate, modes=modes)


def solve(
    design: Design,
    problem: Problem,
    options: Options,
    *,
    start: Mapping[str, float] | None = None,
    searches: Searches | None = None,
) -> Fit:
    """Maximise a problem that is built already, so the options that describe a model are not read.
    `start` is on the link scales."""
    seed = options.seed
    is_short = options.short_search
    pilot = Pilot(problem, design.covariates)
    pseudo = pseudo_rows(pilot, options.strength) if options.strength else None
    maximised = pseudo.added_to(problem) if pseudo else problem
    if problem.priors:
        estimate, precisions = find_penalised_maximum(
            maximised, pilot.penalised, start, seed, is_short
        )
        problem = replace(problem, precisions=precisions)
    else:
        estimate = find_maximum(
            maximised, start, seed, published=options.published, short=is_short, searches=searches
        )
    if pseudo or problem.lifetimes.position is not None:
        estimate = with_real_likelihood(estimate, problem)
    requested = check_cov_type(options.cov_type, design.groups is not None)
    return Fit(
        design,
        problem,
        estimate,
        _plain_cov_type(design, problem, requested),
        options.published,
        pseudo=pseudo,
        seed=seed,
        strength=options.strength,
        is_adjusted=requested not in (NONROBUST, PLAIN_SANDWICH),
    )


def refit_from(fit: Fit, start: Mapping[str, float] | None) -> Fit:
    """Fit the same problem again with an added start, as statsmodels' `model.fit` asks."""
    fit.require_likelihood("model.fit")
    return announce(solve(fit.design, fit.problem, replace(fit.options, seed=0), start=start))
