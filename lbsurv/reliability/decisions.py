"""The best time for burn-in, and for preventive replacement."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lbsurv.arguments import read_positive
from lbsurv.errors import InputError, check_choice
from lbsurv.families.distribution import Distribution
from lbsurv.numerics.autodiff import Array

# A gain smaller than this share is rounding error.
_NO_GAIN = 1e-9


@dataclass(frozen=True)
class Optimum:
    """`time` is inf when no finite optimum exists; `value` is then the criterion's limit."""

    time: float
    value: float
    explanation: str

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.time))


def _check_distribution(distribution: Distribution) -> None:
    if not isinstance(distribution, Distribution):
        raise InputError(
            "Pass a distribution from lbsurv.distribution(...) or a fit's .distribution()."
        )


@np.errstate(all="ignore")
def _least(
    distribution: Distribution, loss: Callable[[Array], Array], at_zero: float, at_infinity: float
) -> tuple[float, float]:
    """The time of least loss, which is never negative, and that loss. Ties go to 0, then to inf."""
    grid = distribution._grid[::8]
    grid = grid[np.abs(grid) < 700]
    losses = loss(np.exp(grid))
    i = int(np.nanargmin(losses))
    time, least = 0.0, at_zero
    if at_infinity < least * (1 - _NO_GAIN):
        time, least = np.inf, at_infinity
    if losses[i] < least * (1 - _NO_GAIN):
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


@np.errstate(all="ignore")
def burn_in(
    distribution: Distribution, criterion: str = "hazard", *, mission: float | None = None
) -> Optimum:
    """How long to run units before use.

    `criterion` is "hazard" (least hazard), "mean_residual_life" (greatest), or "mission"
    (greatest probability of surviving a further `mission` units of time).
    """
    _check_distribution(distribution)
    check_choice("criterion", criterion, ("hazard", "mean_residual_life", "mission"))
    last_hazard = float(distribution.hazard(np.inf))
    if criterion == "mission":
        length = read_positive("mission", mission, is_time=True)
        time, loss = _least(
            distribution,
            lambda t: distribution.logsf(t) - distribution.logsf(t + length),
            distribution.cumhazard(length),
            last_hazard * length,
        )
        value, aim = np.exp(-loss), "the reliability over the mission"
    elif mission is not None:
        raise InputError("mission= applies only with criterion='mission'.")
    elif criterion == "hazard":
        time, value = _least(distribution, distribution.hazard, distribution.hazard(0), last_hazard)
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


@np.errstate(all="ignore")
def replacement_age(
    distribution: Distribution, *, preventive_cost: float, failure_cost: float
) -> Optimum:
    """The age at which to replace a working unit for the least long-run cost per unit of time."""
    _check_distribution(distribution)
    preventive_cost = read_positive("preventive_cost", preventive_cost)
    failure_cost = read_positive("failure_cost", failure_cost)

    def cost_rate(age: Array) -> Array:
        ends = np.log(age)[None] - distribution._location
        life = np.exp(
            distribution._curves.log_survival_integral(np.array(-np.inf), ends)[0]
            + distribution._location
        )
        return (preventive_cost + (failure_cost - preventive_cost) * distribution.cdf(age)) / life

    run_to_failure = failure_cost / distribution.mean()
    time, rate = _least(distribution, cost_rate, np.inf, run_to_failure)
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
