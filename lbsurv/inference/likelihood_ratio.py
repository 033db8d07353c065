"""Likelihood-ratio tests between nested fits."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from lbsurv import policy
from lbsurv.errors import InputError, check_count, warn
from lbsurv.fitting.choice import find_maximum
from lbsurv.fitting.estimate import FAILED, INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.inference.bootstrap import report_failures
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.nesting import (
    is_nested,
    null_is_on_boundary,
    on_episodes_of,
    slope_hypothesis,
    tests_variance,
)
from lbsurv.inference.wald import averaged_pvalue
from lbsurv.model.problem import Problem
from lbsurv.parallel import run_seeded
from lbsurv.simulation.clusters import AnySimulator, simulator_of

_DEFAULT_SAMPLES = 199
# Statistics this close are the same.
_SAME = 1e-4


@dataclass(frozen=True)
class LRTest:
    """A test's `statistic`, `df` and `pvalue`.

    `method` says where that comes from: "chi-square", "corrected chi-square", "chi-square mixture",
    "model-averaged" or "bootstrap". For the last, `n_failed` of the `n_boot` samples could not be
    refitted.
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    n_boot: int = 0
    n_failed: int = 0


def excess_share(fit: Fit, n_parameters: float) -> float:
    """By what share a chi-square statistic is too large, if that matters, and otherwise 0."""
    share = fit.bartlett_share(n_parameters)
    return share if share > policy.LEAST_BARTLETT_SHARE else 0.0


def chi_square_test(null: Fit, statistic: float, df: int) -> LRTest:
    share = excess_share(null, null.problem.n_free + df / 2)
    pvalue = float(stats.chi2.sf(statistic * (1 - share), df))
    return LRTest(statistic, df, pvalue, "corrected chi-square" if share else "chi-square")


def _averaged_test(null: Problem, large: Fit, statistic: float, df: int) -> LRTest | None:
    """If the two differ only in slopes whose errors are averaged over models, so is the p-value."""
    covariance = Covariance(large)
    if not large.is_adjusted or not large.has_flexible_slopes:
        return None
    hypothesis = slope_hypothesis(null, large.problem)
    if hypothesis is None or len(hypothesis[0]) != df or not covariance.average:
        return None
    pvalue = averaged_pvalue(covariance, *hypothesis, statistic)
    # A group without events has no error, and so no Wald statistic.
    return None if np.isnan(pvalue) else LRTest(statistic, df, pvalue, "model-averaged")


def _null_statistics(
    simulator: AnySimulator, large: Problem, count: int, generator: np.random.Generator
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
    null_problem = on_episodes_of(large, small)
    for fit in (small, large):
        fit.require_likelihood("A likelihood-ratio test")
        if not fit.is_regular:
            raise InputError(
                f"The {fit.problem.family.name} fit is {fit.estimate.status}, so its likelihood "
                "cannot be tested."
            )
        is_pulled = fit.problem.penalty or fit.pseudo or fit.problem.priors
        if is_pulled or not fit.problem.weights.are_counts:
            raise InputError(
                "A likelihood-ratio test is not valid with a penalty, shrinking, sampling weights "
                "or robust errors. Use wald_test or wald_test_terms."
            )
    df = large.problem.n_free - small.problem.n_free
    exposures = {fit.design.specification.exposure for fit in (small, large)}
    if (
        df == 0
        or null_problem is None
        or (small.problem.subject is not None and len(exposures) > 1)
        or not is_nested(null_problem, large.problem, small.estimate.theta)
    ):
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
    if large.has_robust_errors:
        warn(
            "This test takes a unit's repeated events as independent, so its p-value is too small "
            "if the units' rates differ. Use wald_test or wald_test_terms, or fit with frailty=."
        )
    if n_boot is None and (averaged := _averaged_test(null_problem, large, statistic, df)):
        return averaged
    if n_boot is None:
        same_family = small.problem.family.name == large.problem.family.name
        irregular = null_is_on_boundary(
            small.problem.without_frailty, large.problem.without_frailty
        ) or (small.estimate.status != INTERIOR and not same_family)
        if not irregular and tests_variance(small.problem, large.problem):
            # Under the null, half of all samples put the variance at 0.
            tails = (
                stats.chi2.sf(statistic, [df, df - 1])
                if df > 1
                else [stats.chi2.sf(statistic, 1), statistic < _SAME]
            )
            return LRTest(statistic, df, float(np.mean(tails)), "chi-square mixture")
        if not irregular:
            return chi_square_test(small, statistic, df)
        n_boot = _DEFAULT_SAMPLES
    check_count("n_boot", n_boot, least=0)
    if n_boot == 0:
        return LRTest(statistic, df, float(stats.chi2.sf(statistic, df)), "chi-square")
    small.require_all_causes("A bootstrap test (n_boot=0 gives a conservative one)")
    # The samples have the larger model's clusters and units, even if the null ignores them.
    null_problem = replace(
        null_problem, lifetimes=large.problem.lifetimes, repeating_unit=large.problem.repeating_unit
    )
    simulator = simulator_of(null_problem, small.estimate.theta, also=large.problem.covariates)
    task = partial(_null_statistics, simulator, large.problem)
    null = np.concatenate(run_seeded(task, n_boot, 5, seed, "likelihood ratio", n_jobs))
    failed = int(np.isnan(null).sum())
    report_failures(failed, n_boot, "bootstrap p-value")
    pvalue = (1 + np.sum(null >= statistic - _SAME)) / (1 + n_boot - failed)
    return LRTest(statistic, df, float(pvalue), "bootstrap", n_boot, failed)
