"""What few or no failures show, if the Weibull shape is taken as known."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from lbsurv.argument_types import Numbers, Time, Times
from lbsurv.arguments import one_per_row, read_numbers, read_positive, read_times
from lbsurv.errors import InputError, check_count, check_fraction
from lbsurv.families.distribution import Distribution, distribution
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse


def _for_each_time(index: pd.Index, name: str, given: Numbers | None, default: float) -> Array:
    """Read an argument that has one value for each time, or one for all."""
    values = read_numbers(name, default if given is None else one_per_row(f"{name}=", given, index))
    if values.shape not in ((), (len(index),)):
        raise InputError(f"{name} must have one value for each of the {len(index)} times.")
    return np.broadcast_to(values, len(index))


def weibayes(
    time: Times,
    event: Numbers | None = None,
    *,
    shape: float,
    level: float = 0.9,
    weights: Numbers | None = None,
) -> Distribution:
    """Return the Weibull law of a known shape, at the lower confidence limit of its scale.

    With shape b and r failures, that limit is (2 sum(t^b) / c)^(1 / b), where c is the `level`
    quantile of the chi-square law with 2 r + 2 degrees of freedom. It holds with no failures too.

    Parameters
    ----------
    time : array
        How long each unit has run.
    event : array, optional
        1 for a failure and 0 for a unit still running. By default nothing has failed.
    shape : float
        The Weibull shape, from earlier data or from the physics of the failure.
    level : float
        The one-sided confidence.
    weights : array, optional
        The number of units in each row.

    Returns
    -------
    Distribution
        Its quantiles and reliabilities are lower confidence limits too.

    References
    ----------
    Nelson, W. (1985). Weibull analysis of reliability data with few or no failures. Journal of
    Quality Technology 17, 140-146.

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
    failed = _for_each_time(index, "event", event, 0)
    counts = _for_each_time(index, "weights", weights, 1)
    for name, values in (("time", times), ("weight", counts)):
        wrong = ~((values >= 0) & (values < np.inf))
        refuse(index, wrong, f"The {name} is missing, negative or infinite", "Correct it.")
    refuse(index, ~np.isin(failed, (0, 1)), "The event is neither 0 nor 1", "Use 1 for a failure.")
    if not counts @ times > 0:
        raise InputError("No unit has run yet, so nothing is shown.")
    # Times count in units of the longest, so that their powers cannot overflow.
    exposure = counts @ (times / times.max()) ** shape
    half_chi_square = special.gammaincinv(counts @ failed + 1, level)
    scale = times.max() * (exposure / half_chi_square) ** (1 / shape)
    return distribution("weibull", shape=shape, scale=float(scale))


@dataclass(frozen=True)
class Demonstration:
    """The plan of a demonstration test.

    Attributes
    ----------
    units : int
        How many units are tested.
    duration : float
        How long each is run.
    failures : int
        The test is passed if at most so many of them fail.
    """

    units: int
    duration: float
    failures: int


def demonstration_test(
    reliability: float,
    mission: Time,
    *,
    shape: float,
    units: int | None = None,
    duration: Time | None = None,
    failures: int = 0,
    level: float = 0.9,
) -> Demonstration:
    """Find the units, or the time, that it takes to show a reliability over a mission.

    If the reliability over the mission m were just R, a unit would survive a test of length d with
    the chance R^((d / m)^shape). The plan is the smallest that such units would pass with a
    binomial chance of at most 1 - `level`.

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

    Returns
    -------
    Demonstration

    References
    ----------
    Meeker, W. Q. and Escobar, L. A. (1998). Statistical Methods for Reliability Data, chapter 10.
    Wiley.

    Examples
    --------
    >>> demonstration_test(0.9, 1000, shape=2).units
    22
    """
    check_fraction("reliability", reliability)
    check_fraction("level", level)
    check_count("failures", failures, least=0)
    length = read_positive("mission", mission, is_time=True)
    shape = read_positive("shape", shape)
    if units is not None:
        if duration is not None:
            raise InputError("Give units= or duration=, and the other is worked out.")
        check_count("units", units, least=failures + 1)
        # This is Clopper and Pearson's lower limit for the share that survives the test.
        alive = stats.beta.ppf(1 - level, units - failures, failures + 1)
        factor = (np.log(alive) / np.log(reliability)) ** (1 / shape)
        return Demonstration(units, float(length * factor), failures)
    tested = length if duration is None else read_positive("duration", duration, is_time=True)
    chance = -np.expm1(np.log(reliability) * (tested / length) ** shape)

    def excess(log_survivors: float) -> float:
        """Return the chance of failing the test, less the level."""
        return float(special.betainc(failures + 1, np.exp(log_survivors), chance) - level)

    survivors = 1.0 if excess(0.0) >= 0 else np.exp(optimize.brentq(excess, 0.0, 700.0))
    return Demonstration(failures + math.ceil(survivors - 1e-9), tested, failures)
