"""Bootstrap draws of the parameters, by resampling cases or simulating from the fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from lbsurv.errors import InputError, check_choice, check_count, warn
from lbsurv.fitting.fit import Fit
from lbsurv.model.problem import Problem
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_seeded
from lbsurv.search.refits import Refits, Refitter
from lbsurv.simulation.clusters import AnySimulator, simulator_of
from lbsurv.simulation.simulator import samples_per_batch


def _resample_cases(
    problem: Problem,
    refitter: Refitter,
    groups: Array,
    units: Array,
    count: int,
    generator: np.random.Generator,
) -> Refits:
    objective, data = refitter.objective, problem.lifetimes
    times_drawn = generator.multinomial(round(units.sum()), units / units.sum(), count)
    weight = data.weight * (times_drawn / units)[:, groups]
    refits = refitter(replace(data, weight=weight))
    if refitter.pseudo:
        weight = refitter.pseudo.after(replace(data, weight=weight)).weight
    # A resample that misses a whole level says nothing about its coefficient.
    counted = weight if objective.separation is None else weight[:, ~objective.separation.rows]
    full_rank = np.ones(count, bool)
    for key, basis in objective.bases.items():
        is_penalised = objective.problem.is_penalised[objective.problem.slices[key]]
        matrix = np.delete(
            basis.matrix, [basis.kept[int(j)] for j in np.flatnonzero(is_penalised)], 1
        )
        if not matrix.size:
            continue
        spread = np.linalg.eigvalsh((matrix.T * counted[:, None, :]) @ matrix)
        full_rank &= spread[:, 0] > 1e-10 * spread[:, -1]
    return replace(refits, converged=refits.converged & full_rank)


def _simulate(
    refitter: Refitter, simulator: AnySimulator, count: int, generator: np.random.Generator
) -> Refits:
    sample = simulator(count, generator)
    return refitter(sample.lifetimes, sample.rows)


def report_failures(failed: int, total: int, what: str, announce: bool = True) -> None:
    if failed > total - 2:
        raise InputError(
            Note(
                "failed_refits",
                f"{failed} of {total} refits failed, so there is no {what}.",
                remedy="Choose a simpler family.",
                audience="readers",
            )
        )
    if failed and announce:
        warn(f"{failed} of {total} refits failed and are left out of the {what}.")


def bootstrap_draws(
    fit: Fit, resample: str, n_boot: int, seed: int, n_jobs: int | None, announce: bool = True
) -> Array:
    """Theta (draws, k). Cases are subjects, or whole clusters if the fit has any."""
    check_choice("value for resample", resample, ("cases", "parametric"))
    check_count("n_boot", n_boot, least=2)
    problem, refitter = fit.problem, fit.refitter()
    if resample == "cases":
        groups, units = problem.subject_of_row, problem.units[problem.is_first]
        if (clusters := fit.design.clusters) is not None:
            groups, units = clusters, problem.weights.units(fit.design.cluster_counts)
        task = partial(_resample_cases, problem, refitter, groups, units)
    else:
        fit.require_all_causes("The parametric bootstrap")
        task = partial(_simulate, refitter, simulator_of(problem, fit.theta))
    pieces = run_seeded(
        task,
        n_boot,
        samples_per_batch(problem, resample == "parametric"),
        seed,
        "bootstrap",
        n_jobs,
    )
    draws = np.concatenate([piece.theta[piece.converged] for piece in pieces])
    report_failures(n_boot - len(draws), n_boot, "bootstrap", announce or len(draws) < 0.9 * n_boot)
    if problem.priors:
        cov_factor = fit.maximum.shrinking_factor
        draws += (
            np.random.default_rng([seed, 1]).normal(size=(len(draws), cov_factor.shape[1]))
            @ cov_factor.T
        )
    return draws


def percentiles(values: Array, alpha: float) -> Array:
    """The two order statistics along the first axis that hold at least 1 - alpha between them."""
    ranks = np.clip(
        np.array([alpha / 2, 1 - alpha / 2]) * (len(values) + 1) - 1, 0, len(values) - 1
    )
    return np.sort(values, 0)[[int(np.floor(ranks[0] + 1e-9)), int(np.ceil(ranks[1] - 1e-9))]]
