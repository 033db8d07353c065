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
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_seeded
from lbsurv.simulation.clusters import AnySimulator, simulator_of

_DEFAULT_SAMPLES = 199
# Statistics this close are the same.
_SAME = 1e-4
# A statistic may fall this far below 0 through the search's tolerance alone.
_SEARCH_ERROR = 1e-3
# Each sample takes two full searches, so the batches are small.
_SAMPLES_PER_BATCH = 5


@dataclass(frozen=True)
class LRTest:
    """The result of a likelihood-ratio test between two nested fits.

    Attributes
    ----------
    statistic : float
        Twice the larger model's gain in log-likelihood. A test that allows robust errors or
        sampling weights has Wald's statistic here instead.
    df : int
        The number of parameters that the larger model adds.
    pvalue : float
        The chance of a statistic at least this large if the smaller model is true.
    method : str
        Where the p-value comes from:

        - "chi-square": Wilks's chi-square law with `df` degrees of freedom.
        - "corrected chi-square": the same after a Bartlett correction, for few events.
        - "chi-square mixture": Self and Liang's equal mixture of chi-squares with `df` and
          `df - 1` degrees of freedom, for a frailty variance of 0.
        - "model-averaged": tail areas averaged over models, for a flexible family's slopes.
        - "bootstrap": the parametric bootstrap under the smaller model.
    n_boot : int
        The number of bootstrap samples, or 0 for any other method.
    n_failed : int
        How many of those samples could not be refitted.

    References
    ----------
    Wilks, S. S. (1938). The large-sample distribution of the likelihood ratio for testing
    composite hypotheses. *Annals of Mathematical Statistics* 9, 60-62.

    Bartlett, M. S. (1937). Properties of sufficiency and statistical tests. *Proceedings of the
    Royal Society A* 160, 268-282.

    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. *Journal of the American Statistical
    Association* 82, 605-610.
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    n_boot: int = 0
    n_failed: int = 0


def notable_bartlett_share(fit: Fit, n_parameters: float) -> float:
    """Return Bartlett's share by which a chi-square statistic is too large, or 0 if it is
    slight."""
    share = fit.bartlett_share(n_parameters)
    return share if share > policy.LEAST_BARTLETT_SHARE else 0.0


def chi_square_test(null: Fit, statistic: float, df: int) -> LRTest:
    """Refer a statistic to the chi-square law, with Bartlett's correction if that matters."""
    share = notable_bartlett_share(null, null.problem.n_free + df / 2)
    pvalue = float(stats.chi2.sf(statistic * (1 - share), df))
    return LRTest(statistic, df, pvalue, "corrected chi-square" if share else "chi-square")


def _averaged_test(null: Problem, large: Fit, statistic: float, df: int) -> LRTest | None:
    """Return a model-averaged test, if the fits differ only in slopes whose errors are averaged."""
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
    """Return the statistics of samples from the null model, with NaN where a refit fails."""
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


def _require_plain_likelihood(fit: Fit) -> None:
    """Refuse a fit that is not a regular maximum of a true likelihood."""
    fit.require_likelihood("A likelihood-ratio test")
    if not fit.is_regular:
        raise InputError(
            f"The {fit.problem.family.name} fit is {fit.estimate.status}, so its likelihood "
            "cannot be tested."
        )
    is_penalised = fit.problem.penalty or fit.pseudo or fit.problem.priors
    if is_penalised or not fit.problem.weights.are_counts:
        raise InputError(
            "A likelihood-ratio test is not valid with a penalty, shrinking, sampling weights "
            "or robust errors. Use wald_test or wald_test_terms."
        )


def _nested_null(small: Fit, large: Fit) -> Problem:
    """Return the smaller problem on the larger one's rows, if the two can be tested."""
    null_problem = on_episodes_of(large, small)
    _require_plain_likelihood(small)
    _require_plain_likelihood(large)
    exposures = {fit.design.specification.exposure for fit in (small, large)}
    if (
        small.problem.n_free == large.problem.n_free
        or null_problem is None
        or (small.problem.subject is not None and len(exposures) > 1)
        or not is_nested(null_problem, large.problem, small.estimate.theta)
    ):
        raise InputError(
            "The fits are not nested: the smaller must be the larger with terms removed or "
            "parameters fixed (list_families() shows which family nests which). Use compare() "
            "instead."
        )
    return null_problem


def _is_irregular(small: Fit, large: Fit) -> bool:
    """Return whether a boundary, other than a variance of 0, spoils the chi-square law."""
    if null_is_on_boundary(small.problem.without_frailty, large.problem.without_frailty):
        return True
    same_family = small.problem.family.name == large.problem.family.name
    return small.estimate.status != INTERIOR and not same_family


def _mixture_test(statistic: float, df: int) -> LRTest:
    """Test a variance of 0 by Self and Liang's mixture, (chi2(df) + chi2(df - 1)) / 2."""
    # Under the null, half of all samples put the variance at 0.
    if df > 1:
        tails = stats.chi2.sf(statistic, [df, df - 1])
    else:
        tails = [stats.chi2.sf(statistic, 1), statistic < _SAME]
    return LRTest(statistic, df, float(np.mean(tails)), "chi-square mixture")


def _simulate_null(
    null_problem: Problem, theta: Array, large: Problem, n_boot: int, seed: int, n_jobs: int | None
) -> Array:
    """Return the statistics (n_boot,) of the parametric bootstrap under the null at theta."""
    # The samples have the larger model's clusters and units, even if the null ignores them.
    null_problem = replace(
        null_problem, lifetimes=large.lifetimes, repeating_unit=large.repeating_unit
    )
    simulator = simulator_of(null_problem, theta, also=large.covariates)
    task = partial(_null_statistics, simulator, large)
    batches = run_seeded(task, n_boot, _SAMPLES_PER_BATCH, seed, "likelihood ratio", n_jobs)
    return np.concatenate(batches)


def likelihood_ratio(
    first: Fit, second: Fit, n_boot: int | None, seed: int, n_jobs: int | None
) -> LRTest:
    """Test the smaller of two nested fits. With `n_boot` None, choose a method that is valid."""
    small, large = sorted((first, second), key=lambda fit: fit.problem.n_free)
    null_problem = _nested_null(small, large)
    df = large.problem.n_free - small.problem.n_free
    statistic = 2 * (large.llf - small.llf)
    if statistic < -_SEARCH_ERROR:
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

    if n_boot is None:
        if averaged := _averaged_test(null_problem, large, statistic, df):
            return averaged
        if _is_irregular(small, large):
            n_boot = _DEFAULT_SAMPLES
        elif tests_variance(small.problem, large.problem):
            return _mixture_test(statistic, df)
        else:
            return chi_square_test(small, statistic, df)
    check_count("n_boot", n_boot, least=0)
    if n_boot == 0:
        return LRTest(statistic, df, float(stats.chi2.sf(statistic, df)), "chi-square")

    small.require_all_causes("A bootstrap test (n_boot=0 gives a conservative one)")
    simulated = _simulate_null(null_problem, small.theta, large.problem, n_boot, seed, n_jobs)
    n_failed = int(np.isnan(simulated).sum())
    report_failures(n_failed, n_boot, "bootstrap p-value")
    pvalue = (1 + np.sum(simulated >= statistic - _SAME)) / (1 + n_boot - n_failed)
    return LRTest(statistic, df, float(pvalue), "bootstrap", n_boot, n_failed)
