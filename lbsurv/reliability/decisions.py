"""The best time for burn-in, and for preventive replacement."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy import optimize

from lbsurv.argument_types import Data, Time
from lbsurv.arguments import read_positive
from lbsurv.errors import InputError, check_choice, check_count, check_fraction, listed
from lbsurv.families.distribution import Distribution
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.bootstrap import percentiles
from lbsurv.inference.draws import theta_draws
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.estimands import fitted_distribution
from lbsurv.prediction.relative_survival import is_of_excess_hazard

# A gain smaller than this share is rounding error.
_NO_GAIN = 1e-9
# The interval of a best time comes from so many random parameters.
_DRAWS = 199
# Beyond this log time, exp overflows.
_GREATEST_LOG_TIME = 700


class FittedResult(Protocol):
    """What `fit` or `average` returns."""

    @property
    def _fit(self) -> FittedModel: ...


@dataclass(frozen=True)
class Optimum:
    """The best time for burn-in or for replacement.

    Attributes
    ----------
    time : float
        The best time. It is inf if the criterion keeps improving with age.
    value : float
        The criterion at that time, or the value that it tends to.
    explanation : str
        The result in words.
    interval : tuple of float or None
        For a fit, the confidence limits of the time.
    """

    time: float
    value: float
    explanation: str
    interval: tuple[float, float] | None = None

    @property
    def finite(self) -> bool:
        """Whether a finite optimum exists."""
        return bool(np.isfinite(self.time))


# Finds the optimum of a law. If its second argument is true, a rough time will do.
_Optimiser = Callable[[Distribution, bool], Optimum]


def _times_under_draws(
    optimise: _Optimiser, fit: FittedModel, row: Data | None, seed: int
) -> Array:
    """Return the best times under random parameters. Each member gives its share of the draws."""
    weights = [weight for weight, _ in fit.members]
    counts = np.random.default_rng(seed).multinomial(_DRAWS, weights)
    times = []
    for number, ((_, member), count) in enumerate(zip(fit.members, counts, strict=True)):
        if count == 0:
            continue
        for theta in theta_draws(member, int(count), seed + number):
            times.append(optimise(fitted_distribution(member.at(theta), row), True).time)
    return np.array(times)


def _optimum_with_interval(
    optimise: _Optimiser,
    result: Distribution | FittedResult,
    row: Data | None,
    alpha: float,
    seed: int,
) -> Optimum:
    """Return the optimum of a law. That of a fit also gets a percentile interval."""
    if isinstance(result, Distribution):
        return optimise(result, False)
    fit = getattr(result, "_fit", None)
    if not isinstance(fit, FittedModel):
        raise InputError("Pass a fit, or a distribution from lbsurv.distribution(...).")
    if is_of_excess_hazard(fit):
        raise InputError("With background= the fit is of excess failures only; refit without it.")
    if row is None and fit.design.covariate_names:
        raise InputError(f"Give the unit's {listed(fit.design.covariate_names)} as row=.")
    check_fraction("alpha", alpha)
    check_count("seed", seed, least=0)
    best = optimise(fitted_distribution(fit, row), False)
    if not fit.is_regular:
        sentence = (
            f" But the fit is {fit.heaviest.estimate.status}, so do not trust that; it has no "
            "interval."
        )
        return replace(best, explanation=best.explanation + sentence, interval=(np.nan, np.nan))
    low, high = percentiles(_times_under_draws(optimise, fit, row, seed), alpha).tolist()
    sentence = f" The {1 - alpha:.0%} interval for the best time is {low:.4g} to {high:.4g}."
    return replace(best, explanation=best.explanation + sentence, interval=(low, high))


def _vertex_of_parabola(log_times: Array, losses: Array, place: int) -> float:
    """Return the log time at which the slope is 0, from the losses around a place in the grid."""
    near = slice(max(place - 1, 0), place + 2)
    slopes = np.diff(losses[near]) / np.diff(log_times[near])
    middles = (log_times[near][1:] + log_times[near][:-1]) / 2
    return float(np.interp(0, slopes, middles))


@np.errstate(all="ignore")
def _minimise(
    distribution: Distribution,
    loss: Callable[[Array], Array],
    at_zero: float,
    at_infinity: float,
    rough: bool,
) -> tuple[float, float]:
    """Return the time of least loss, and that loss, which is never negative.

    Ties go to time 0, and then to infinity. The loss is searched on a grid of the law's quantiles,
    and then by Brent's method. A `rough` time comes from a parabola through the grid instead.
    """
    grid = distribution._grid[::8]
    grid = grid[np.abs(grid) < _GREATEST_LOG_TIME]
    losses = loss(np.exp(grid))
    best = int(np.nanargmin(losses))
    end, loss_at_end = 0.0, at_zero
    if at_infinity < at_zero * (1 - _NO_GAIN):
        end, loss_at_end = np.inf, at_infinity
    if not losses[best] < loss_at_end * (1 - _NO_GAIN):
        return end, float(loss_at_end)
    if rough:
        return float(np.exp(_vertex_of_parabola(grid, losses, best))), float(losses[best])

    # Beyond the grid all but 1e-10 of units have failed, but the optimum may still lie there.
    low = grid[best - 1] if best > 0 else grid[0] - 30
    high = grid[best + 1] if best + 1 < len(grid) else float(distribution._log_quantile(1e6))
    refined = optimize.minimize_scalar(
        lambda log_time: loss(np.exp([log_time]))[0],
        bounds=(low, high),
        method="bounded",
        options={"xatol": 1e-10},
    )
    if refined.fun < losses[best]:
        return float(np.exp(refined.x)), float(refined.fun)
    return float(np.exp(grid[best])), float(losses[best])


def burn_in(
    distribution: Distribution | FittedResult,
    criterion: str = "hazard",
    *,
    mission: Time | None = None,
    row: Data | None = None,
    alpha: float = 0.05,
    seed: int = 0,
) -> Optimum:
    """Find how long to run units before use, to weed out the early failures.

    The burn-in b minimises the hazard h(b), or maximises the mean residual life E(T - b | T > b) or
    the reliability S(b + m) / S(b) over a mission of length m.

    Parameters
    ----------
    distribution : Distribution, Results or Average
        The lifetime's law. A fit gives the best time an `interval` too, from 199 draws.
    criterion : {"hazard", "mean_residual_life", "mission"}
        Aim for the least hazard, the longest remaining life, or the best chance of surviving a
        further `mission` units of time.
    mission : float, optional
        The length of the mission, which only that criterion takes.
    row : dict, Series or DataFrame, optional
        The unit's covariates, if the fit has any.
    alpha : float
        One less the level of the interval.
    seed : int
        The seed of the draws.

    Returns
    -------
    Optimum
        Its `value` is the hazard, the mean residual life or the reliability after the burn-in.

    See Also
    --------
    replacement_age : The like decision for units that wear out.

    References
    ----------
    Block, H. W. and Savits, T. H. (1997). Burn-in. Statistical Science 12, 1-19.

    Examples
    --------
    >>> import lbsurv
    >>> burn_in(lbsurv.distribution("weibull", shape=2, scale=100)).explanation
    'Burn-in does not help: the hazard is best in a new unit.'
    """
    return _optimum_with_interval(
        partial(_burn_in, criterion, mission), distribution, row, alpha, seed
    )


@np.errstate(all="ignore")
def _burn_in(
    criterion: str, mission: Time | None, distribution: Distribution, rough: bool
) -> Optimum:
    check_choice("criterion", criterion, ("hazard", "mean_residual_life", "mission"))
    last_hazard = float(distribution.hazard(np.inf))
    if criterion == "mission":
        length = read_positive("mission", mission, is_time=True)
        time, loss = _minimise(
            distribution,
            lambda t: distribution.logsf(t) - distribution.logsf(t + length),
            distribution.cumhazard(length),
            last_hazard * length,
            rough,
        )
        value = np.exp(-loss)
        aim = "the reliability over the mission"
    elif mission is not None:
        raise InputError("mission= applies only with criterion='mission'.")
    elif criterion == "hazard":
        time, value = _minimise(
            distribution, distribution.hazard, distribution.hazard(0), last_hazard, rough
        )
        aim = "the hazard"
    elif distribution.mean() == np.inf:
        return Optimum(
            np.inf,
            np.inf,
            "No finite optimum exists: the mean residual life is infinite at every age.",
        )
    else:
        time, loss = _minimise(
            distribution,
            lambda t: 1 / distribution.mean_residual_life(t),
            1 / distribution.mean(),
            last_hazard,
            rough,
        )
        value = np.divide(1.0, loss)
        aim = "the mean residual life"
    if time == 0:
        return Optimum(time, float(value), f"Burn-in does not help: {aim} is best in a new unit.")
    if time == np.inf:
        return Optimum(
            time,
            float(value),
            f"No finite optimum exists: {aim} is best in the limit of great age.",
        )
    lost = distribution.cdf(time)
    return Optimum(
        time,
        float(value),
        f"Burn-in for {time:.6g} optimises {aim}; {lost:.1%} of units fail during it.",
    )


def replacement_age(
    distribution: Distribution | FittedResult,
    *,
    preventive_cost: float,
    failure_cost: float,
    row: Data | None = None,
    alpha: float = 0.05,
    seed: int = 0,
) -> Optimum:
    """Find the age at which to replace a working unit, for the least cost in the long run.

    A unit is replaced when it fails or reaches the age a. The cost for each unit of time is then
    (c_p S(a) + c_f F(a)) divided by the integral of S from 0 to a, where c_p is the preventive cost
    and c_f that of a failure.

    Parameters
    ----------
    distribution : Distribution, Results or Average
        The lifetime's law. A fit gives the best time an `interval` too, from 199 draws.
    preventive_cost, failure_cost : float
        The cost of a planned replacement, and the whole cost of a failure.
    row : dict, Series or DataFrame, optional
        The unit's covariates, if the fit has any.
    alpha : float
        One less the level of the interval.
    seed : int
        The seed of the draws.

    Returns
    -------
    Optimum
        Its `value` is the cost for each unit of time.

    See Also
    --------
    burn_in : The like decision for units that fail early.

    References
    ----------
    Barlow, R. E. and Proschan, F. (1965). Mathematical Theory of Reliability, chapter 4. Wiley.

    Examples
    --------
    >>> import lbsurv
    >>> law = lbsurv.distribution("weibull", shape=3, scale=100)
    >>> round(replacement_age(law, preventive_cost=1, failure_cost=5).time, 1)
    50.3
    """
    costs = (
        read_positive("preventive_cost", preventive_cost),
        read_positive("failure_cost", failure_cost),
    )
    return _optimum_with_interval(partial(_replacement_age, *costs), distribution, row, alpha, seed)


@np.errstate(all="ignore")
def _replacement_age(
    preventive_cost: float, failure_cost: float, distribution: Distribution, rough: bool
) -> Optimum:
    def cost_rate(age: Array) -> Array:
        """Return the mean cost of a cycle over its mean length, which is a restricted mean."""
        start = np.full((1, 1), -np.inf)
        ends = np.log(age)[None] - distribution._location
        log_area = distribution._curves.log_survival_integral(start, ends)[0]
        length = np.exp(log_area + distribution._location)
        cost = preventive_cost + (failure_cost - preventive_cost) * distribution.cdf(age)
        return cost / length

    run_to_failure = failure_cost / distribution.mean()
    time, rate = _minimise(distribution, cost_rate, np.inf, run_to_failure, rough)
    if time == np.inf:
        return Optimum(
            time, rate, "No finite optimum exists: replacing only on failure costs least."
        )
    saving = 1 - rate / run_to_failure
    return Optimum(
        time,
        rate,
        f"Replacing at age {time:.6g} costs {saving:.1%} less than replacing only on failure.",
    )
