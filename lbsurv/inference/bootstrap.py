"""Bootstrap draws of the parameters, by resampling cases or simulating from the fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from lbsurv.arguments import REFITS
from lbsurv.errors import InputError, check_choice, warn
from lbsurv.fitting.fit import Fit
from lbsurv.model.problem import Problem
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_seeded
from lbsurv.search.objective import Objective
from lbsurv.search.refits import Refits, Refitter
from lbsurv.simulation.clusters import AnySimulator, simulator_of
from lbsurv.simulation.simulator import samples_per_batch

# A design is singular if its eigenvalues are further apart than this ratio.
_SINGULAR = 1e-10
# Failed refits are always announced if a smaller share than this succeeded.
_LEAST_SHARE_REFITTED = 0.9


def _has_full_rank(objective: Objective, weight: Array) -> Array:
    """Return (resamples,): whether the unpenalised columns have full rank under each's weights."""
    if objective.separation is not None:
        weight = weight[:, ~objective.separation.rows]
    full_rank = np.ones(len(weight), bool)
    for key, basis in objective.bases.items():
        is_penalised = objective.problem.is_penalised[objective.problem.slices[key]]
        penalised_columns = [basis.kept[int(j)] for j in np.flatnonzero(is_penalised)]
        matrix = np.delete(basis.matrix, penalised_columns, 1)
        if matrix.size:
            eigenvalues = np.linalg.eigvalsh((matrix.T * weight[:, None, :]) @ matrix)
            full_rank &= eigenvalues[:, 0] > _SINGULAR * eigenvalues[:, -1]
    return full_rank


def _resample_cases(
    problem: Problem,
    refitter: Refitter,
    case_of_row: Array,
    units: Array,
    count: int,
    generator: np.random.Generator,
) -> Refits:
    """Refit `count` resamples, each of which is the original rows with multinomial weights."""
    data = problem.lifetimes
    times_drawn = generator.multinomial(round(units.sum()), units / units.sum(), count)
    weight = data.weight * (times_drawn / units)[:, case_of_row]
    refits = refitter(replace(data, weight=weight))
    if refitter.pseudo:
        weight = refitter.pseudo.after(replace(data, weight=weight)).weight
    # A resample that misses a whole level says nothing about its coefficient.
    return replace(refits, converged=refits.converged & _has_full_rank(refitter.objective, weight))


def _simulate(
    refitter: Refitter, simulator: AnySimulator, count: int, generator: np.random.Generator
) -> Refits:
    sample = simulator(count, generator)
    return refitter(sample.lifetimes, sample.rows)


def report_failures(failed: int, total: int, what: str, announce: bool = True) -> None:
    """Warn of failed refits, or raise an error if fewer than two are left."""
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
    """Return theta (draws, k) from the nonparametric or the parametric bootstrap.

    Cases are subjects, or whole clusters if the fit has any. Failed refits are left out.
    """
    check_choice("value for resample", resample, ("cases", "parametric"))
    REFITS.check_count("n_boot", n_boot, least=2)
    problem = fit.problem
    refitter = fit.refitter()
    if resample == "cases":
        case_of_row = fit.design.clusters
        if case_of_row is None:
            case_of_row = problem.subject_of_row
            units = problem.units[problem.is_first]
        else:
            units = problem.weights.units(fit.design.cluster_counts)
        task = partial(_resample_cases, problem, refitter, case_of_row, units)
    else:
        fit.require_all_causes("The parametric bootstrap")
        task = partial(_simulate, refitter, simulator_of(problem, fit.theta))
    batch_size = samples_per_batch(problem, resample == "parametric")
    batches = run_seeded(task, n_boot, batch_size, seed, "bootstrap", n_jobs)
    draws = np.concatenate([batch.theta[batch.converged] for batch in batches])
    many_failed = len(draws) < _LEAST_SHARE_REFITTED * n_boot
    report_failures(n_boot - len(draws), n_boot, "bootstrap", announce or many_failed)
    if problem.priors:
        # Resampling shows the variance of a shrunk estimate, but not the error from shrinking.
        cov_factor = fit.maximum.shrinking_factor
        normal = np.random.default_rng([seed, 1]).normal(size=(len(draws), cov_factor.shape[1]))
        draws += normal @ cov_factor.T
    return draws


def percentiles(values: Array, alpha: float) -> Array:
    """Return the percentile interval: the two order statistics along the first axis that hold at
    least 1 - alpha between them."""
    ranks = np.clip(
        np.array([alpha / 2, 1 - alpha / 2]) * (len(values) + 1) - 1, 0, len(values) - 1
    )
    return np.sort(values, 0)[[int(np.floor(ranks[0] + 1e-9)), int(np.ceil(ranks[1] - 1e-9))]]
