"""Testing a sigma that a family fixes, as mofwe, brmw and the exponential do."""

from typing import NamedTuple

import numpy as np

from lbsurv.design.covariates import INTERCEPT
from lbsurv.families.family import SIGMA
from lbsurv.fitting.fit import Fit
from lbsurv.inference.likelihood_ratio import chi_square_test
from lbsurv.inference.time_varying import extension_test

# A clear gain shows within a few steps, and the summary should not wait for the end of a ridge.
_STEPS = 30


class SigmaTest(NamedTuple):
    """The p-value of a fixed sigma, and the slopes that change sign when it is freed."""

    pvalue: float
    reversed_slopes: list[str]


def fixed_sigma(fit: Fit) -> float | None:
    """The value at which the family of a regression fixes sigma, if it does."""
    family = fit.problem.family
    if not fit.has_flexible_slopes or SIGMA in family.shapes:
        return None
    return float(np.exp(family.log_sigma({})))


def sigma_test(fit: Fit, sigma: float) -> SigmaTest:
    """Test the fixed sigma against the nearest maximum with a free one.

    The p-value is NaN if there is no test.
    """
    null_problem = fit.problem
    if fit.pseudo or not fit.is_regular:
        return SigmaTest(np.nan, [])
    problem = null_problem.with_columns({}, null_problem.family.with_free_sigma())
    theta = problem.theta_from(null_problem, fit.theta)
    place = problem.slices[SIGMA].start
    theta[place] = np.log(sigma)
    statistic, maximum = extension_test(fit, problem, theta, np.array([place]), _STEPS)
    if np.isnan(statistic):
        # What an unfinished search has gained is the least that the maximum gains.
        gain = (maximum.llf - fit.estimate.llf_log_time) / null_problem.weight_per_unit
        statistic = max(2 * gain, 0.0)
    freed = maximum.objective.to_theta(maximum.point.x)[0]
    reversed_slopes = [
        problem.names[i]
        for (key, column), i in problem.places.items()
        if key == problem.main_key and column != INTERCEPT and freed[i] * theta[i] < 0
    ]
    return SigmaTest(chi_square_test(fit, statistic, 1).pvalue, reversed_slopes)
