"""Likelihood-ratio tests between nested fits."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from lbsurv.design.covariates import LOCATION
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError, check_count
from lbsurv.families import catalogue
from lbsurv.families.family import SIGMA
from lbsurv.families.parameters import LOG_ZERO, Timed
from lbsurv.inference.bootstrap import report_failures
from lbsurv.inference.simulation import Simulator
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_seeded
from lbsurv.verdict.choice import find_maximum
from lbsurv.verdict.estimate import FAILED, INTERIOR, REGULAR
from lbsurv.verdict.fit import Fit

_DEFAULT_SAMPLES = 199


@dataclass(frozen=True)
class LRTest:
    """`method` is "chi-square" or "bootstrap", and says where `pvalue` comes from."""

    statistic: float
    df: int
    pvalue: float
    method: str
    n_boot: int = 0
    n_failed: int = 0


def _check_same_rows(small: Lifetimes, large: Lifetimes) -> None:
    columns = ("log_lower", "log_upper", "log_entry", "weight")
    if not all(np.array_equal(getattr(small, name), getattr(large, name)) for name in columns):
        raise InputError(
            f"The fits are on different rows ({len(small)} and {len(large)}), or their times, "
            "events, weights or order differ. Drop rows with missing values first, and fit both "
            "to one frame."
        )


def _on_episodes_of(large: Fit, small: Fit) -> Problem | None:
    """The small problem on the large one's episodes, which may be shorter; None if they are not."""
    own, other = small.design.episodes, large.design.episodes
    if own is None or other is None or len(own.of_row) != len(other.of_row):
        _check_same_rows(small.problem.lifetimes, large.problem.lifetimes)
        return small.problem
    _check_same_rows(small.problem.by_subject, large.problem.by_subject)
    episode = own.of_row[other.first]
    if not np.array_equal(episode[other.of_row], own.of_row):
        return None
    starts = np.unique(episode, return_index=True)[1]
    if not np.array_equal(
        large.problem.lifetimes.log_entry[starts], small.problem.lifetimes.log_entry
    ):
        return None
    return replace(
        small.problem.take(episode),
        lifetimes=large.problem.lifetimes,
        subject=large.problem.subject,
    )


def _predictor_space(problem: Problem, key: str) -> tuple[Array, Array]:
    """The free columns of a predictor, and its fixed part."""
    where, rows = problem.slices[key], len(problem.lifetimes)
    matrix, fixed = (
        problem.covariates.matrices.get(key, np.ones((rows, 1))),
        problem.is_fixed[where],
    )
    values = [problem.bounds[name][0] for name in np.array(problem.names[where])[fixed]]
    return matrix[:, ~fixed], matrix[:, fixed] @ values + (
        problem.covariates.offset if key == LOCATION else 0.0
    )


def _spans(columns: Array, targets: Array) -> bool:
    basis = np.linalg.qr(columns)[0]
    left = targets - basis @ (basis.T @ targets)
    return bool(
        (
            np.abs(left).max(0)
            <= 1e-7 * np.ptp(targets, axis=0) + 1e-10 * np.abs(targets).max(0) + 1e-12
        ).all()
    )


def _is_nested(small: Problem, large: Problem) -> bool:
    if not catalogue.is_nested(small.family, large.family):
        return False
    if (
        SIGMA in small.slices and SIGMA not in large.slices
    ) or small.family.outer_sigma > large.family.outer_sigma:
        return False
    if any(key not in large.slices for key in small.covariates.matrices):
        return False
    nesting = catalogue.sub_models(large.family).get(small.family.name)
    restriction = nesting.values if nesting else {}

    # Where the two families place the location differently, an intercept must take up the shift.
    entry, ones = catalogue.entry_of(large.family), np.ones((len(large.lifetimes), 1))
    if (
        entry
        and small.family.name in entry.ties
        and not _spans(_predictor_space(large, LOCATION)[0], ones)
    ):
        return False

    for key in large.slices:
        columns, base = _predictor_space(large, key)
        if key in small.slices:
            own_columns, own_base = _predictor_space(small, key)
            if not _spans(columns, np.column_stack([own_columns, own_base - base])):
                return False
        elif not columns.size:
            parameter = large.family.shapes[key]
            held = restriction.get(parameter.name, small.family.fixed.get(parameter.name))
            if held is None or not np.allclose(
                base, large.family.shape_link(parameter.name, parameter.checked_link(held))
            ):
                return False
    return True


def _null_is_on_boundary(small: Problem, large: Problem) -> bool:
    """Whether the null removes a term of the hazard, or sits on a bound of the larger model."""

    def n_terms(problem: Problem) -> int:
        absent = sum(low <= LOG_ZERO and low == high for low, high in problem.bounds.values())
        return sum(isinstance(p, Timed) for p in problem.family.free) - absent

    on_bound = any(
        low < high
        and small.bounds.get(name, (0.0, 0.0) if name not in small.names else (np.nan,))[0]
        in (low, high)
        for name, ends in large.bounds.items()
        for low, high in [np.where(np.isnan(ends), (-np.inf, np.inf), ends)]
    )
    return n_terms(small) < n_terms(large) or on_bound


def _null_statistics(
    simulator: Simulator, large: Problem, count: int, generator: np.random.Generator
) -> list[float]:
    statistics = []
    for _ in range(count):
        sample = simulator(1, generator)
        try:
            null, full = (find_maximum(sample.as_problem(p)) for p in (simulator.problem, large))
            failed = FAILED in (null.status, full.status)
            statistics.append(np.nan if failed else 2 * (full.llf_log_time - null.llf_log_time))
        except InputError:
            statistics.append(np.nan)
    return statistics


def likelihood_ratio(
    first: Fit, second: Fit, n_boot: int | None, seed: int, n_jobs: int | None
) -> LRTest:
    small, large = sorted((first, second), key=lambda fit: fit.problem.n_free)
    null_problem = _on_episodes_of(large, small)
    for fit in (small, large):
        fit.require_likelihood("A likelihood-ratio test")
        if fit.estimate.status not in REGULAR:
            raise InputError(
                f"The {fit.problem.family.name} fit is {fit.estimate.status}, so its likelihood "
                "cannot be tested."
            )
        if fit.problem.penalty or fit.cov_type != "nonrobust" or not fit.problem.counts_units:
            raise InputError(
                "A likelihood-ratio test is not valid with a penalty, sampling weights or robust "
                "errors. Use wald_test or wald_test_terms."
            )
    df = large.problem.n_free - small.problem.n_free
    if df == 0 or null_problem is None or not _is_nested(null_problem, large.problem):
        raise InputError(
            "The fits are not nested: the smaller must be the larger with terms removed or "
            "parameters fixed (list_families() shows which family nests which). Use compare() "
            "instead."
        )
    statistic = 2 * (large.llf - small.llf)
    if statistic < -1e-3:
        raise InputError(
            f"The larger model has the lower likelihood (-2 log L higher by {-statistic:.3g}): "
            "it has no regular maximum near the smaller one's. Refit it with start= the smaller "
            "fit's params."
        )
    statistic = max(statistic, 0.0)
    if n_boot is None:
        same_family = small.problem.family.name == large.problem.family.name
        irregular = _null_is_on_boundary(small.problem, large.problem) or (
            small.estimate.status != INTERIOR and not same_family
        )
        n_boot = _DEFAULT_SAMPLES * irregular
    check_count("n_boot", n_boot, least=0)
    if n_boot == 0:
        return LRTest(statistic, df, float(stats.chi2.sf(statistic, df)), "chi-square")
    simulator = Simulator.of(null_problem, small.estimate.theta, also=large.problem.covariates)
    task = partial(_null_statistics, simulator, large.problem)
    null = np.concatenate(run_seeded(task, n_boot, 5, seed, "likelihood ratio", n_jobs))
    failed = int(np.isnan(null).sum())
    report_failures(failed, n_boot, "bootstrap p-value")
    pvalue = (1 + np.sum(null >= statistic - 1e-4)) / (1 + n_boot - failed)
    return LRTest(statistic, df, float(pvalue), "bootstrap", n_boot, failed)
