"""How far into a tail a formula can be trusted, and what can be said of the rest of that tail.

The catalogue's formulas work in logs, and are exact however far out they go. A user's formula may
compute 1 - F, which is rounding error below 1e-16, or a density that underflows at 1e-308. Beyond
that it gives inf or NaN. So its tail is followed down a ladder of depths, where a depth is the
fall in the log of a probability or a density. The last rung at which the formula is still accurate
is its reach. What lies beyond is extrapolated from the last few rungs, with a bound on the error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lbsurv.errors import warn
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.logspace import log_exprel
from lbsurv.numerics.roots import invert_increasing

# The ladder's depths, from 0.25 to 1e8.
_DEPTHS = 0.25 * 1.25 ** np.arange(90)
# A formula that is accurate at these few needs no ladder. They lie near the rounding error of 1,
# beyond the least float, and beyond any power of that.
_TELLING_DEPTHS = np.array([30.0, 800.0, 1e5, 1e8])
# The rounding error that is allowed at a rung, as a share of its depth.
_NOISE = 1e-7
# Rounding cannot show at a lesser depth than this.
_SHALLOW = 10.0
# Noise is measured by the fourth differences of points that are so far apart in depth.
_PROBE_STEP = 0.002
# Three slopes, and so two changes of slope, show whether a tail is settling down.
_RUNGS_KEPT = 4
# Changes that shrink by at least this factor from rung to rung are summed as a geometric series.
_SHRINKING = 0.9
# A formula that stops this near to a threshold, in log time, has come to the end of its support.
_AT_THRESHOLD = 1e-6
# An integrand whose log falls by less than this from rung to rung is level.
_LEVEL = 1e-5
# A result with a greater relative error than the first comes with a warning. Beyond the second, it
# is withheld.
_NOTABLE_ERROR = 1e-6
_HOPELESS_ERROR = 1e-3

_REMEDY = (
    "A family of your own reaches further if it stays in logs: use np.logaddexp, np.log1p and "
    "np.expm1, and see lbsurv.families.check."
)


@dataclass(frozen=True)
class Tail:
    """The last rungs of the ladder at which a formula is accurate, for one or many rows.

    `points` (rows, 4) are their centred log times, with the outermost last, and `depths` are their
    depths. `is_cut` (rows, 1) says whether the formula fails beyond them. Otherwise the ladder has
    come to its end, or the law has. `direction` is 1 for the upper tail and -1 for the lower.
    """

    direction: float
    points: Array
    depths: Array
    is_cut: Array

    @property
    def reach(self) -> Array:
        """The point (rows, 1) up to which the formula can be trusted, which may be infinite."""
        return np.where(self.is_cut, self.points[:, -1:], self.direction * np.inf)

    @property
    def depth_reached(self) -> Array:
        """The depth (rows, 1) at the `reach`."""
        return np.where(self.is_cut, self.depths[:, -1:], np.inf)

    @property
    def distances(self) -> Array:
        """The `points` on an axis that runs outwards."""
        return self.direction * self.points

    def is_beyond(self, x: Array) -> Array:
        """Return which points lie beyond the reach of a single row's tail."""
        return self.direction * x > self.direction * self.reach.item()

    def noise_at(self, depth: Array) -> Array:
        """Return a generous bound on the formula's relative rounding error at some depths.

        It grows geometrically from that of a float, as the error of 1 - F does.
        """
        share = np.minimum(depth / self.depth_reached, 1.0)
        return np.where(self.is_cut, 1e-15 * 1e10**share, 0.0)


def whole_tail(direction: float) -> Tail:
    """Return the tail of a formula that is accurate all the way."""
    no_rungs = np.full((1, _RUNGS_KEPT), np.nan)
    return Tail(direction, no_rungs, no_rungs, np.zeros((1, 1), bool))


@dataclass(frozen=True)
class Ladder:
    """A function of centred log time that rises without end from `start`, in one `direction`.

    `rising(x, *columns)` takes the shapes that differ between rows. Those `columns` and `start` are
    (rows, 1), and the law's `kinks` are (rows or 1, any).
    """

    rising: Callable[..., Array]
    start: Array
    direction: float
    columns: list[Array]
    kinks: Array

    def _depth(self, distance: Array, start: Array, level: Array, *columns: Array) -> Array:
        """Return the function's rise over a distance from the start. NaN counts as too far."""
        x = start + self.direction * np.maximum(distance, 0.0)
        depth = self.rising(x, *columns) - level + np.minimum(distance, 0.0)
        return np.where(np.isnan(depth), np.inf, depth)

    def _rungs(self, depths: Array) -> tuple[Array, Array]:
        """Return the distances (rows, depths) to some depths, and whether each one is accurate."""
        arguments = (self.start, self.rising(self.start, *self.columns), *self.columns)
        distances = invert_increasing(self._depth, depths, *arguments)
        # A root is also found where the function jumps past a depth, but it is not the right one.
        error = np.abs(self._depth(distances, *arguments) - depths)
        # A function can also be noisy between its jumps.
        step = _PROBE_STEP * np.diff(distances, prepend=0.0) / np.diff(depths, prepend=0.0)
        # Across a hump two rungs lie far apart, so the slope on the spot limits the step too.
        nearby = self._depth(distances - _PROBE_STEP * step, *arguments)
        step = np.abs(step) * np.fmin(np.abs(4 * _PROBE_STEP**2 / (depths - nearby)), 1.0)
        probes = [self._depth(distances - i * step, *arguments) for i in range(6)]
        roughness = np.abs(np.diff(probes, 4, axis=0)).max(0) / 8
        # So near the bulk no digits are lost yet, and what looks rough is the law's own shape.
        roughness = np.where(depths < _SHALLOW, 0.0, roughness)
        return distances, np.maximum(error, roughness) < _NOISE * np.maximum(depths, 10.0)

    @np.errstate(all="ignore")
    def is_accurate(self) -> bool:
        """Return whether every row passes a quick test at a few telling depths."""
        return bool(self._rungs(_TELLING_DEPTHS)[1].all())

    @np.errstate(all="ignore")
    def tail(self) -> Tail:
        """Follow each row down the ladder until its formula fails."""
        distances, is_accurate = self._rungs(_DEPTHS)
        points = self.start + self.direction * distances
        n_accurate = np.cumprod(is_accurate, 1).sum(1, keepdims=True)
        # After the last rung, there is nothing to fail.
        padded = np.c_[points, np.full(len(points), np.inf)]
        first_failure = np.take_along_axis(padded, n_accurate, 1)
        is_at_threshold = (np.abs(first_failure - self.kinks) < _AT_THRESHOLD).any(1, keepdims=True)
        is_cut = ~np.isinf(first_failure) & ~is_at_threshold
        kept = np.maximum(n_accurate + np.arange(-_RUNGS_KEPT, 0), 0)
        return Tail(self.direction, np.take_along_axis(points, kept, 1), _DEPTHS[kept], is_cut)


@np.errstate(all="ignore")
def bounds_of_limit(values: Array, noise: Array | float) -> tuple[Array, Array]:
    """Return the least and the greatest limit (rows, 1) of sequences (rows, 3) that go on as begun.

    A change below `noise` is rounding error.
    """
    earlier, later = np.hsplit(np.diff(values), 2)
    last = values[:, -1:]
    ratio = later / earlier
    # Twice the rest of a geometric series leaves room for one that is only nearly so.
    to_come = np.where(np.abs(ratio) < _SHRINKING, 2 * np.abs(ratio) / (1 - np.abs(ratio)), np.inf)
    change = np.where(np.abs(later) <= noise, 0.0, later * to_come)
    return last + np.minimum(change, 0.0), last + np.maximum(change, 0.0)


@np.errstate(all="ignore")
def rates_of_fall(distances: Array, log_values: Array) -> tuple[Array, Array, Array]:
    """Return how fast a log falls between rungs (rows, 3), and the bounds of that rate's limit."""
    spans = np.diff(distances)
    rates = -np.diff(log_values) / spans
    size = np.maximum(np.abs(log_values[:, -1:]), 10.0)
    noise = _NOISE * np.minimum(size, 100.0) / spans[:, -1:]
    return rates, *bounds_of_limit(rates, noise)


@np.errstate(all="ignore")
def log_remainder(
    distances: Array, log_values: Array, length: Array | float = np.inf
) -> tuple[Array, Array]:
    """Extrapolate an integral for some `length` beyond the last rung, from the integrand's logs.

    Return the logs of that remainder and of a bound on its error. An integral that is sure to
    diverge has a remainder of inf, with no error.
    """
    rates, least_rate, greatest_rate = rates_of_fall(distances, log_values)
    span = np.diff(distances)[:, -1:]
    rate = rates[:, -1:]
    change = rate - rates[:, -2:-1]

    def log_area(at_rate: Array) -> Array:
        endless = -np.log(np.maximum(at_rate, 0.0))
        bounded = np.log(length) + log_exprel(-at_rate * length)
        is_endless = (length == np.inf) | (at_rate == -np.inf)
        return log_values[:, -1:] + np.where(is_endless, endless, bounded)

    # The rates are means between rungs, so that at the last rung is half a change further on.
    log_estimate = log_area(rate + change / 2)
    # It is largest at the least rate. A rising rate is taken to go on rising as it did.
    rate_ahead = rate + np.abs(change) * (1 + 2 / np.abs(rate * span))
    log_largest = log_area(least_rate - np.abs(change))
    log_smallest = log_area(np.fmin(greatest_rate + np.abs(change), rate_ahead))
    log_error = log_largest + np.log(-np.expm1(np.fmin(log_smallest - log_largest, 0.0)))
    log_error = np.where(log_largest < np.inf, log_error, np.inf)

    has_rungs = (np.diff(distances) > 0).all(1, keepdims=True)
    diverges = (length == np.inf) & has_rungs & (greatest_rate * span < _LEVEL)
    is_nothing = (length <= 0) | (log_values[:, -1:] == -np.inf)
    # Without an estimate, the error says that the result is unknown.
    log_estimate = np.where(log_estimate < np.inf, log_estimate, log_values[:, -1:])
    log_estimate = np.select([is_nothing, diverges], [-np.inf, np.inf], log_estimate)
    return log_estimate, np.where(is_nothing | diverges, -np.inf, log_error)


def warn_of_reach(what: str) -> None:
    """Say why something is NaN."""
    warn(
        f"{what} cannot be computed, so it is NaN. It depends on a part of the distribution at "
        f"which the family's formula has lost its digits, or gives inf or NaN. {_REMEDY}"
    )


@np.errstate(all="ignore")
def checked(values: Array, relative_errors: Array, what: str) -> Array:
    """Return the values, with NaN for those that extrapolation leaves unknown. Warn of errors."""
    is_unknown = relative_errors > _HOPELESS_ERROR
    if np.any(is_unknown):
        warn_of_reach(what)
    is_rough = (relative_errors > _NOTABLE_ERROR) & ~is_unknown
    if np.any(is_rough):
        error = np.max(relative_errors, where=is_rough, initial=0.0)
        warn(
            f"{what} may be off by a share of {error:.0e}. A part of it lies where the family's "
            f"formula has lost its digits, and was extrapolated. {_REMEDY}"
        )
    return np.where(is_unknown, np.nan, values)
