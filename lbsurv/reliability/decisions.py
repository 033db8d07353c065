"""The best time for burn-in, and for preventive replacement."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from lbsurv.arguments import read_positive
from lbsurv.errors import InputError, check_choice, check_count, check_fraction, listed
from lbsurv.families.distribution import Distribution
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.bootstrap import percentiles
from lbsurv.inference.draws import theta_draws
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.estimands import fitted_distribution

# A gain smaller than this share is rounding error.
_NO_GAIN = 1e-9
_DRAWS = 199


@dataclass(frozen=True)
class Optimum:
    """The best `time`, the criterion's `value` there, and an `explanation` in words.

    Unless it is `finite`, the time is inf and the value is a limit. For a fit, `interval` has
    confidence limits for the time.
    """

    time: float
    value: float
    explanation: str
    interval: tuple[float, float] | None = None

    @property
    def finite(self) -> bool:
        """Whether a finite optimum exists."""
        return bool(np.isfinite(self.time))


def _decided(
    decide: Callable[[Distribution, bool], Optimum], result: Any, row: Any, alpha: float, seed: int
) -> Optimum:
    """The optimum of a law. For a fit, percentiles of those of random parameters come with it."""
    if isinstance(result, Distribution):
        return decide(result, False)
    fit = getattr(result, "_fit", None)
    if not isinstance(fit, FittedModel):
        raise InputError("Pass a fit, or a distribution from lbsurv.distribution(...).")
    if row is None and fit.design.covariate_names:
        raise InputError(f"Give the unit's {listed(fit.design.covariate_names)} as row=.")
    check_fraction("alpha", alpha)
    check_count("seed", seed, least=0)
    best, (weights, members) = (
        decide(fitted_distribution(fit, row), False),
        zip(*fit.members, strict=True),
    )
    if not fit.is_regular:
        sentence = (
            f" But the fit is {fit.heaviest.estimate.status}, so do not trust that; it has no "
            "interval."
        )
        return replace(best, explanation=best.explanation + sentence, interval=(np.nan, np.nan))
    counts = np.random.default_rng(seed).multinomial(_DRAWS, weights)
    times = [
        decide(fitted_distribution(member.at(theta), row), True).time
        for i, (member, count) in enumerate(zip(members, counts, strict=True))
        if count
        for theta in theta_draws(member, int(count), seed + i)
    ]
    low, high = percentiles(np.array(times), alpha).tolist()
    sentence = f" The {1 - alpha:.0%} interval for the best time is {low:.4g} to {high:.4g}."
    return replace(best, explanation=best.explanation + sentence, interval=(low, high))


@np.errstate(all="ignore")
def _least(
    distribution: Distribution,
    loss: Callable[[Array], Array],
    at_zero: float,
    at_infinity: float,
    rough: bool,
) -> tuple[float, float]:
    """The time of least loss, which is never negative, and that loss. Ties go to 0, then to inf.

    A `rough` time comes from a parabola through the grid.
    """
    grid = distribution._grid[::8]
    grid = grid[np.abs(grid) < 700]
    losses = loss(np.exp(grid))
    i = int(np.nanargmin(losses))
    time, least = 0.0, at_zero
    if at_infinity < least * (1 - _NO_GAIN):
        time, least = np.inf, at_infinity
    if losses[i] < least * (1 - _NO_GAIN) and rough:
        near = slice(max(i - 1, 0), i + 2)
        slopes = np.diff(losses[near]) / np.diff(grid[near])
        middles = (grid[near][1:] + grid[near][:-1]) / 2
        time, least = np.exp(np.interp(0, slopes, middles)), losses[i]
    elif losses[i] < least * (1 - _NO_GAIN):
        # Beyond the grid all but 1e-10 of units have failed, but the optimum may still lie there.
        low = grid[i - 1] if i else grid[0] - 30
        high = grid[i + 1] if i + 1 < len(grid) else float(distribution._log_quantile(1e6))
        found = optimize.minimize_scalar(
            lambda y: loss(np.exp([y]))[0],
            bounds=(low, high),
            method="bounded",
            options={"xatol": 1e-10},
        )
        time, least = (
            (np.exp(found.x), found.fun) if found.fun < losses[i] else (np.exp(grid[i]), losses[i])
        )
    return float(time), float(least)


def burn_in(
    distribution: Any,
    criterion: str = "hazard",
    *,
    mission: float | None = None,
    row: Any = None,
    alpha: float = 0.05,
    seed: int = 0,
) -> Optimum:
    """How long to run units before use.

    Parameters
    ----------
    distribution : Distribution, Results or Average
        The lifetime's law. A fit gives the best time an `interval` too, from 199 draws.
    criterion : {"hazard", "mean_residual_life", "mission"}
        Aim for the least hazard, the longest remaining life, or the best chance of surviving a
        further `mission` units of time.
    row, alpha, seed : optional
        For a fit: the unit's covariates, one less the interval's level, and the draws' seed.

    Returns
    -------
    Optimum
    """
    return _decided(partial(_burn_in, criterion, mission), distribution, row, alpha, seed)


@np.errstate(all="ignore")
def _burn_in(criterion: str, mission: Any, distribution: Distribution, rough: bool) -> Optimum:
    check_choice("criterion", criterion, ("hazard", "mean_residual_life", "mission"))
    last_hazard = float(distribution.hazard(np.inf))
    if criterion == "mission":
        length = read_positive("mission", mission, is_time=True)
        time, loss = _least(
            distribution,
            lambda t: distribution.logsf(t) - distribution.logsf(t + length),
            distribution.cumhazard(length),
            last_hazard * length,
            rough,
        )
        value, aim = np.exp(-loss), "the reliability over the mission"
    elif mission is not None:
        raise InputError("mission= applies only with criterion='mission'.")
    elif criterion == "hazard":
        time, value = _least(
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
        time, loss = _least(
            distribution,
            lambda t: 1 / distribution.mean_residual_life(t),
            1 / distribution.mean(),
            last_hazard,
            rough,
        )
        value, aim = np.divide(1.0, loss), "the mean residual life"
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
    distribution: Any,
    *,
    preventive_cost: float,
    failure_cost: float,
    row: Any = None,
    alpha: float = 0.05,
    seed: int = 0,
) -> Optimum:
    """The age at which to replace a working unit for the least long-run cost per unit of time.

    Parameters
    ----------
    distribution : Distribution, Results or Average
        The lifetime's law. A fit gives the best time an `interval` too, from 199 draws.
    preventive_cost, failure_cost : float
        The cost of a planned replacement, and the whole cost of a failure.
    row, alpha, seed : optional
        For a fit: the unit's covariates, one less the interval's level, and the draws' seed.

    Returns
    -------
    Optimum
    """
    costs = (
        read_positive("preventive_cost", preventive_cost),
        read_positive("failure_cost", failure_cost),
    )
    return _decided(partial(_replacement_age, *costs), distribution, row, alpha, seed)


@np.errstate(all="ignore")
def _replacement_age(
    preventive_cost: float, failure_cost: float, distribution: Distribution, rough: bool
) -> Optimum:
    def cost_rate(age: Array) -> Array:
        ends = np.log(age)[None] - distribution._location
        life = np.exp(
            distribution._curves.log_survival_integral(np.full((1, 1), -np.inf), ends)[0]
            + distribution._location
        )
        return (preventive_cost + (failure_cost - preventive_cost) * distribution.cdf(age)) / life

    run_to_failure = failure_cost / distribution.mean()
    time, rate = _least(distribution, cost_rate, np.inf, run_to_failure, rough)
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
