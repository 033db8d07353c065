"""What can be predicted, each on a scale where an interval cannot leave its range."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lbsurv.arguments import flat_points, read_numbers, read_times
from lbsurv.errors import InputError, check_choice
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.row_laws import RowLaws

AT_TIMES = ("survival", "cdf", "pdf", "hazard", "cumhazard", "rmst")
PER_ROW = ("median", "mean", "linear", "cure")
QUANTILES = ("median", "quantile")
# Those that are read off the survival curve.
OF_THE_CURVE = ("survival", "cdf", "cumhazard", "cure", *QUANTILES)
# Log times that stand for 0 and for infinity where only a limit is defined.
_FAR = 1e5


@dataclass(frozen=True)
class Scale:
    """From the working scale back to the quantity, and the size of that map's slope."""

    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _cloglog_slope(x: Array) -> Array:
    return np.exp(x - np.exp(x))


def _survival(x: Array) -> Array:
    return np.exp(-np.exp(x))


def _cdf(x: Array) -> Array:
    return -np.expm1(-np.exp(x))


LOG_SCALE = Scale(np.exp, np.exp)
SURVIVAL_SCALE = Scale(_survival, _cloglog_slope)
CDF_SCALE = Scale(_cdf, _cloglog_slope)


@dataclass(frozen=True)
class Request:
    """`points` are the times or probabilities asked for, as `axis` says."""

    which: str
    points: Array
    axis: str | None

    @classmethod
    def checked(cls, which: str, times: Any, q: Any) -> "Request":
        check_choice("value for which", which, (*AT_TIMES, "quantile", *PER_ROW))
        needed = "times" if which in AT_TIMES else "q" if which == "quantile" else None
        for name, given in (("times", times), ("q", q)):
            if (given is None) == (name == needed):
                uses = "needs" if given is None else "does not take"
                others = "'quantile'" if name == "q" else ", ".join(map(repr, AT_TIMES))
                raise InputError(f"which={which!r} {uses} {name}=, which goes with {others}.")
        if needed == "times":
            return cls(which, flat_points("times", read_times("times", times)), "time")
        if needed is None:
            return cls(which, np.array([0.5 if which == "median" else np.inf]), None)
        points = flat_points("q", read_numbers("q", q))
        if (points > 1).any():
            raise InputError(f"q must lie in [0, 1], unlike {points[points > 1][0]:g}.")
        return cls(which, points, "q")

    @property
    def scale(self) -> Scale:
        if self.which == "linear":
            return Scale(np.positive, np.ones_like)
        if self.which == "rmst" and np.isfinite(self.points).all():
            return Scale(
                lambda x: self.points * special.expit(x),
                lambda x: self.points * special.expit(x) * special.expit(-x),
            )
        scales = {"survival": SURVIVAL_SCALE, "cdf": CDF_SCALE, "cure": SURVIVAL_SCALE}
        return scales.get(self.which, LOG_SCALE)


@np.errstate(all="ignore")
def working_values(laws: RowLaws, request: Request, given: Array) -> Array:
    """(rows, points) on the request's scale, conditional on survival to `given` (rows or 1, 1)."""
    location, curves, which = laws.location, laws.curves, request.which
    # Without a condition all rows start together, and can share their roots and integrals.
    start = log_before = np.full((1, 1), -np.inf)
    if given.any():
        start = np.log(given) - location
        log_before = np.where(
            start == -np.inf, -np.inf, curves.read("log_cumhazard", np.maximum(start, -_FAR))
        )
    if which in QUANTILES:
        target = np.logaddexp(log_before, np.log(-np.log1p(-request.points)))
        return curves.solve("log_cumhazard", target) + location

    times = request.points
    if which in ("mean", "rmst"):
        log_life = curves.log_survival_integral(start, np.log(times) - location) + location
        log_total = np.logaddexp(np.log(np.minimum(given, times)), log_life)
        if request.scale is LOG_SCALE:
            return log_total
        log_share = np.where(times > 0, np.minimum(log_total - np.log(times), 0.0), 0.0)
        return log_share - np.log(-np.expm1(log_share))

    log_t = np.clip(np.log(times), -_FAR, _FAR)
    log_cumhazard = curves.read("log_cumhazard", log_t - location)
    if (times == np.inf).any():
        log_cumhazard = np.where(times == np.inf, curves.log_total_hazard(), log_cumhazard)
    log_since = log_cumhazard
    if given.any():
        log_since = log_since + np.log(-np.expm1(np.fmin(log_before - log_cumhazard, 0.0)))
    log_since = np.where((times <= given) | (log_cumhazard == -np.inf), -np.inf, log_since)
    if which in OF_THE_CURVE:
        return log_since
    log_hazard = np.where(times < given, -np.inf, curves.log_hazard(log_t - location) - log_t)
    return (
        log_hazard
        if which == "hazard"
        else np.where(log_since > 700, -np.inf, log_hazard - np.exp(log_since))
    )
