"""Repairable systems: tests for a trend in the rate of events, and the power-law process."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from lbsurv.design.covariates import INTERCEPT
from lbsurv.errors import InputError, check_fraction
from lbsurv.families.family import SIGMA
from lbsurv.families.wrappers import HAZARD, TIME
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.covariance import Covariance
from lbsurv.model.repeated_events import windows_of
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.frailties import with_mean_hazard


def trend_tests(fit: FittedModel) -> pd.DataFrame:
    """Return Laplace's test and that of MIL-HDBK-189, of a constant rate of events.

    At a constant rate a window's events are spread evenly over it, whatever that rate is. Of their
    places u in [0, 1], Laplace's test takes the mean, and the other takes -2 sum(log u).
    """
    fit.require_repeated_events("A test for a trend")
    problem = fit.problem
    data = problem.lifetimes
    window, first, last = windows_of(problem)
    time = np.exp(data.log_time)
    start = np.exp(data.log_entry)[first][window]
    # An event that ends its window could not have come at any other place in it.
    counted = data.event & (last[window] != np.arange(len(data)))
    if not counted.any():
        raise InputError("Every event ends its unit's follow-up, so none says anything of a trend.")
    shares = ((time - start) / (time[last][window] - start))[counted]
    weight = data.weight[counted]
    if not problem.weights.are_counts:
        # Sampling weights are scaled to add up to Kish's effective number of events.
        weight = weight * weight.sum() / (weight @ weight)
    z = weight @ (shares - 0.5) / np.sqrt(weight.sum() / 12)
    chi_square = -2 * weight @ np.log(shares)
    law = stats.chi2(2 * weight.sum())
    return pd.DataFrame(
        {
            "statistic": [z, chi_square],
            "df": [np.nan, 2 * weight.sum()],
            "pvalue": [2 * stats.norm.sf(abs(z)), 2 * min(law.cdf(chi_square), law.sf(chi_square))],
            "rate": np.where([z > 0, chi_square < law.median()], "rising", "falling"),
        },
        ["laplace", "mil_hdbk_189"],
    )


def is_power_law(fit: FittedModel) -> bool:
    """Return whether the model is Crow's (AMSAA) power-law process."""
    problem = fit.problem
    family = problem.family
    is_weibull = family.equivalent_effect == HAZARD and family.effect in (TIME, HAZARD)
    has_one_shape = not family.cure_type and SIGMA not in problem.covariates.matrices
    return problem.repeating_unit is not None and is_weibull and has_one_shape


@np.errstate(all="ignore")
def power_law(covariance: Covariance, alpha: float) -> pd.DataFrame:
    """Return the parameters of the expected count lambda t^beta, at covariates 0.

    Without covariates, the mean times between failures at the end of follow-up come too. All have
    Wald intervals on the log scale.
    """
    check_fraction("alpha", alpha)
    fit = covariance.fit
    fit.require_repeated_events("The power-law process")
    if not is_power_law(fit):
        raise InputError(
            "The power-law process is a Weibull with one shape, no cure, and an effect on time or "
            "on the hazard. For this model use predict(which='expected_count')."
        )
    problem = fit.problem
    covariates = fit.design.covariates
    only_intercepts = {
        key: np.where(np.array([names]) == INTERCEPT, 1.0, 0.0)
        for key, names in covariates.columns.items()
    }
    at_zero = replace(covariates, matrices=only_intercepts, offset=np.zeros(1))
    origin = with_mean_hazard(problem.arranged(at_zero))
    log_end = problem.lifetimes.log_time.max()

    def logs(theta: Array) -> Array:
        location, shapes = problem.predictors(theta, origin)
        log_beta = -problem.family.log_sigma(shapes) + np.zeros_like(location)
        log_count = problem.family.law(log_end - location, shapes).log_cumhazard
        log_lambda = log_count - np.exp(log_beta) * log_end
        log_mtbf = log_end - log_count
        return np.stack([log_beta, log_lambda, log_mtbf, log_mtbf - log_beta], -2)

    centre = logs(fit.theta)
    bands = np.exp(np.hstack([centre, *covariance.wald_limits(alpha, logs, centre)]))
    beta, rate, cumulative_mtbf, instantaneous_mtbf = bands
    # The growth rate falls as beta rises, so its limits change places.
    rows = {"beta": beta, "lambda": rate, "growth_rate": 1 - beta[[0, 2, 1]]}
    if not covariates.has_main_effects:
        rows |= {"cumulative_mtbf": cumulative_mtbf, "instantaneous_mtbf": instantaneous_mtbf}
    return pd.DataFrame(rows, ["estimate", "ci_lower", "ci_upper"]).T
