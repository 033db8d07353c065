"""What can be predicted, each on a scale where an interval cannot leave its range."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lbsurv.argument_types import Numbers, Times
from lbsurv.arguments import read_points
from lbsurv.errors import InputError, check_choice
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import TOLERANCE
from lbsurv.prediction.discounting import (
    discounted,
    discounted_length,
    read_discount,
)
from lbsurv.prediction.row_laws import RowLaws

COUNT = "expected_count"
AT_TIMES = ("survival", "cdf", "pdf", "hazard", "cumhazard", "rmst", COUNT)
PER_ROW = ("median", "mean", "linear", "cure")
QUANTILES = ("median", "quantile")
# Those that are read off the survival curve.
OF_THE_CURVE = ("survival", "cdf", "cumhazard", COUNT, "cure", *QUANTILES)
# Log times that stand for 0 and for infinity, where a law cannot be evaluated.
_FAR = 1e5
# A smaller share of the time lost is the integral's rounding error.
_ROUNDING = 1e-13
# An integral takes about this many values of a law.
COST_OF_INTEGRAL = 100


@dataclass(frozen=True)
class WorkingScale:
    """A working scale: `back` maps it to the quantity, and `slope` is |d back / dx|.

    The slope carries a standard error back by the delta method.
    """

    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]

    def times(self, factor: Array) -> "WorkingScale":
        return WorkingScale(
            partial(_scaled, factor, self.back), partial(_scaled, factor, self.slope)
        )


def _scaled(factor: Array, function: Callable[[Array], Array], x: Array) -> Array:
    return factor * function(x)


def _expit_slope(x: Array) -> Array:
    return special.expit(x) * special.expit(-x)


def _tanh_slope(x: Array) -> Array:
    return np.cosh(x) ** -2


def _cloglog_slope(x: Array) -> Array:
    return np.exp(x - np.exp(x))


def _survival(x: Array) -> Array:
    return np.exp(-np.exp(x))


def _cdf(x: Array) -> Array:
    return -np.expm1(-np.exp(x))


PLAIN_SCALE = WorkingScale(np.positive, np.ones_like)
EXPIT_SCALE = WorkingScale(special.expit, _expit_slope)
TANH_SCALE = WorkingScale(np.tanh, _tanh_slope)
LOG_SCALE = WorkingScale(np.exp, np.exp)
SURVIVAL_SCALE = WorkingScale(_survival, _cloglog_slope)
CDF_SCALE = WorkingScale(_cdf, _cloglog_slope)


class Quantity(NamedTuple):
    """The arguments of `predict` that say what to predict, as they were given."""

    which: str
    times: Times | None = None
    q: Numbers | None = None
    discount: float = 0.0


@dataclass(frozen=True)
class Request:
    """What to predict, once the arguments have been checked.

    `points` are the times or probabilities asked for, as `axis` says. A restricted mean counts the
    time alive from `since` on, with a `discount` from time 0, and its integral has the `tolerance`.
    """

    which: str
    points: Array
    axis: str | None
    since: float = 0.0
    tolerance: float = TOLERANCE
    discount: float = 0.0

    @classmethod
    def checked(
        cls, which: str, times: Times | None, q: Numbers | None, discount: float = 0.0
    ) -> "Request":
        request = cls._with_points(which, times, q)
        rate = read_discount(discount)
        if rate and which not in ("rmst", "mean"):
            raise InputError("discount= goes with which='rmst' or which='mean'.")
        return replace(request, discount=rate)

    @classmethod
    def _with_points(cls, which: str, times: Times | None, q: Numbers | None) -> "Request":
        check_choice("value for which", which, (*AT_TIMES, "quantile", *PER_ROW))
        needed = None
        if which in AT_TIMES:
            needed = "times"
        elif which == "quantile":
            needed = "q"
        for name, given in (("times", times), ("q", q)):
            if (given is None) == (name == needed):
                uses = "needs" if given is None else "does not take"
                others = "'quantile'" if name == "q" else ", ".join(map(repr, AT_TIMES))
                raise InputError(f"which={which!r} {uses} {name}=, which goes with {others}.")
        if needed == "times":
            return cls(which, read_points("times", times), "time")
        if needed is None:
            return cls(which, np.array([0.5 if which == "median" else np.inf]), None)
        points = read_points("q", q, is_time=False)
        if (points > 1).any():
            raise InputError(f"q must lie in [0, 1], unlike {points[points > 1][0]:g}.")
        return cls(which, points, "q")

    def time_until(self, ends: Array) -> Array:
        """Return the restricted mean of one who lives to these times."""
        return np.exp(-self.discount * self.since) * discounted_length(
            ends - self.since, self.discount
        )

    @property
    def scale(self) -> WorkingScale:
        if self.which == "linear":
            return PLAIN_SCALE
        if self.which == "rmst" and np.isfinite(self.points).all():
            return EXPIT_SCALE.times(self.time_until(self.points))
        scales = {"survival": SURVIVAL_SCALE, "cdf": CDF_SCALE, "cure": SURVIVAL_SCALE}
        return scales.get(self.which, LOG_SCALE)

    def sizes(self, n_rows: int) -> dict[str, int]:
        """Return the sizes of the answer for so many rows, by the names that an error uses."""
        name = "values of q" if self.axis == "q" else "times"
        return {"rows": n_rows, name: self.points.shape[-1]}

    @property
    def cost(self) -> int:
        """About how many values of a row's law it takes at once."""
        n_points = self.points.shape[-1]
        if self.which in ("rmst", "mean"):
            return n_points + COST_OF_INTEGRAL
        return n_points


def working_values(laws: RowLaws, request: Request, given: Array) -> Array:
    """Return (rows, points) on the request's scale, given survival to `given` (rows or 1, 1)."""
    if (given == given[:1]).all():
        given = given[:1]
    values = _values(laws, request, given)
    shape = (len(laws), request.points.shape[-1])
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()


def _restricted_means(laws: RowLaws, request: Request, given: Array) -> Array:
    """Return restricted mean survival times, the integrals of S(t), on the working scale.

    That is the logit of their share of the most that they could be, or the log if that is infinite.
    """
    if request.discount:
        laws = discounted(laws, request.discount)
    location = laws.location
    times = request.points
    # Up to here one is known to be alive, or no time counts.
    begin = np.maximum(given, np.full((1, 1), request.since))
    start = np.log(begin) - (location if begin.any() else 0.0)
    log_life = laws.curves.log_survival_integral(start, np.log(times) - location, request.tolerance)
    if request.since:
        log_reaching = laws.cumhazard(np.log(given)) - laws.cumhazard(np.log(begin))
        log_life = log_life + np.fmin(log_reaching, 0)
    log_life = log_life + location - request.discount * given
    log_total = np.logaddexp(np.log(request.time_until(np.minimum(begin, times))), log_life)
    if request.scale is LOG_SCALE:
        return log_total
    log_share = log_total - np.log(request.time_until(times))
    log_share = np.where((times <= request.since) | (log_share > -_ROUNDING), 0.0, log_share)
    return log_share - np.log(-np.expm1(log_share))


@np.errstate(all="ignore")
def _values(laws: RowLaws, request: Request, given: Array) -> Array:
    location, curves = laws.location, laws.curves
    which = request.which
    if which in ("mean", "rmst"):
        return _restricted_means(laws, request, given)
    # Without a condition all rows start together, and can share their roots.
    log_before = np.full((1, 1), -np.inf)
    if given.any():
        start = np.maximum(np.log(given) - location, -_FAR)
        log_before = np.where(given == 0, -np.inf, curves.read("log_cumhazard", start))
    if which in QUANTILES:
        target = np.logaddexp(log_before, np.log(-np.log1p(-request.points)))
        # Before a threshold the cumulative hazard is 0 throughout, and has no one root.
        return np.maximum(curves.solve("log_cumhazard", target) + location, np.log(given))

    times = request.points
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
    if which == "hazard":
        return log_hazard
    # The density is h exp(-H), which is 0 where H overflows.
    return np.where(log_since > 700, -np.inf, log_hazard - np.exp(log_since))
