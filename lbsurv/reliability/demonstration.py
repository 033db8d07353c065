"""What few or no failures show, if the Weibull shape is taken as known."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from lbsurv.arguments import one_per_row, read_numbers, read_positive, read_times
from lbsurv.errors import InputError, check_count, check_fraction
from lbsurv.families.distribution import Distribution, distribution
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse


def _beside(index: pd.Index, name: str, given: Any, default: float) -> Array:
    values = read_numbers(name, default if given is None else one_per_row(f"{name}=", given, index))
    if values.shape not in ((), (len(index),)):
        raise InputError(f"{name} must have one value for each of the {len(index)} times.")
    return np.broadcast_to(values, len(index))


def weibayes(
    time: Any, event: Any = None, *, shape: float, level: float = 0.9, weights: Any = None
) -> Distribution:
    """The Weibull law of a known shape, at the lower confidence limit of its scale.

    Parameters
    ----------
    time : array
        How long each unit has run.
    event : array, optional
        1 for a failure and 0 for a unit still running. By default nothing has failed.
    shape : float
        The Weibull shape, from earlier data or from the physics of the failure.
    level : float
        The one-sided confidence, from the chi-square law with 2 r + 2 degrees for r failures.
    weights : array, optional
        The number of units in each row.

    Examples
    --------
    >>> round(weibayes([1000] * 20, shape=2).params["scale"])
    2947
    """
    shape = read_positive("shape", shape)
    check_fraction("level", level)
    times = np.atleast_1d(read_times("time", time))
    if times.ndim != 1:
        raise InputError("time must be a flat array of running times.")
    index = time.index if isinstance(time, pd.Series) else pd.RangeIndex(len(times))
    failed, counts = _beside(index, "event", event, 0), _beside(index, "weights", weights, 1)
    for name, values in (("time", times), ("weight", counts)):
        wrong = ~((values >= 0) & (values < np.inf))
        refuse(index, wrong, f"The {name} is missing, negative or infinite", "Correct it.")
    refuse(index, ~np.isin(failed, (0, 1)), "The event is neither 0 nor 1", "Use 1 for a failure.")
    if not counts @ times > 0:
        raise InputError("No unit has run yet, so nothing is shown.")
    exposure = counts @ (times / times.max()) ** shape
    scale = times.max() * (exposure / special.gammaincinv(counts @ failed + 1, level)) ** (
        1 / shape
    )
    return distribution("weibull", shape=shape, scale=float(scale))


@dataclass(frozen=True)
class Demonstration:
    """The test is passed if at most `failures` of the `units` fail within the `duration`."""

    units: int
    duration: float
    failures: int


def demonstration_test(
    reliability: float,
    mission: Any,
    *,
    shape: float,
    units: int | None = None,
    duration: Any = None,
    failures: int = 0,
    level: float = 0.9,
) -> Demonstration:
    """The units, or the time, that it takes to show a reliability over a mission.

    Parameters
    ----------
    reliability, mission : float
        The claim: this share survives this long.
    shape : float
        The Weibull shape.
    units, duration : optional
        Give one, and get the other. With neither, the test lasts as long as the mission.
    failures : int
        How many failures the test allows.
    level : float
        The confidence with which a pass shows the claim.

    Examples
    --------
    >>> demonstration_test(0.9, 1000, shape=2).units
    22
    """
    check_fraction("reliability", reliability)
    check_fraction("level", level)
    check_count("failures", failures, least=0)
    mission, shape = read_positive("mission", mission, is_time=True), read_positive("shape", shape)
    if units is not None:
        if duration is not None:
            raise InputError("Give units= or duration=, and the other is worked out.")
        check_count("units", units, least=failures + 1)
        alive = stats.beta.ppf(1 - level, units - failures, failures + 1)
        factor = (np.log(alive) / np.log(reliability)) ** (1 / shape)
        return Demonstration(units, float(mission * factor), failures)
    duration = mission if duration is None else read_positive("duration", duration, is_time=True)
    chance = -np.expm1(np.log(reliability) * (duration / mission) ** shape)

    def excess(log_survivors: float) -> float:
        return float(special.betainc(failures + 1, np.exp(log_survivors), chance) - level)

    survivors = 1.0 if excess(0.0) >= 0 else np.exp(optimize.brentq(excess, 0.0, 700.0))
    return Demonstration(failures + math.ceil(survivors - 1e-9), duration, failures)
