"""The adaptive trapezoid rule, for many integrals over the whole real line at once.

Each integrand has a single peak, and is given by its log. It gets a grid, which moves and shrinks
until it just covers the integrand and is then made finer until it resolves it. The trapezoid rule's
error is the integrand's Fourier transform at the grid's own frequency, which is checked at a lower
one. Gauss-Hermite rules have no such check, and fail on an integrand with one steep side. Such a
side is where a grid ends, so the finer grids crowd their ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from lbsurv.numerics.autodiff import Array

# From the numbers of some integrals and their points (integrals, nodes) to the log integrands.
LogIntegrands = Callable[[Array, Array], Array]

# A grid aims to end this far below the peak on the log scale.
_DEPTH = 23.0
# It must end at least this far below.
_LEAST_DEPTH = 19.0
# The first grid runs this far to each side of 0, and so covers a standard normal density.
_FIRST_REACH = 7.0
# An integral is given up once its grid has been moved more often than this.
_MOST_PASSES = 80
# In grid widths: the cap on how far an end moves out towards the integrand's tail.
_MOST_GROWTH = 3.0
# In grid widths: how far both ends move out if the integrand is 0 at every node.
_BLIND_GROWTH = 20.0
# The log of a drop between nodes that is too steep to interpolate.
_LOG_STEEP = 7.0
# In nodes. The transform at this period bounds the error, which is mostly below its square.
_PERIOD = 2.4
# The differences between logs beyond this are mostly rounding error.
_NOISY = 1e9


class Grid(NamedTuple):
    """The final nodes of the `integrals` with these numbers.

    `points` is (integrals, nodes). `shares` gives each node's share of its integral, so each of its
    rows adds up to 1.
    """

    integrals: Array
    points: Array
    shares: Array


class _Rule(NamedTuple):
    """A trapezoid rule whose nodes lie at `places` from 0 to 1.

    `waves` is (nodes, 3): the weights, and the weights times a cosine and times a sine. One product
    with it thus gives the integral and the Fourier transform that checks it.
    """

    places: Array
    waves: Array

    @classmethod
    def of(cls, size: int, crowding: float) -> Self:
        """Space the nodes as the normal distribution function of even scores up to `crowding`.

        A small `crowding` makes them even, and a large one crowds them at both ends.
        """
        scores = np.linspace(-crowding, crowding, size)
        span = special.ndtr(crowding) - special.ndtr(-crowding)
        places = (special.ndtr(scores) - special.ndtr(-crowding)) / span
        weights = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) * (scores[1] - scores[0]) / span
        angles = 2 * np.pi / _PERIOD * np.arange(size)
        waves = weights[:, None] * np.c_[np.ones(size), np.cos(angles), np.sin(angles)]
        return cls(places, waves)

    def next_start(self, drops: Array) -> tuple[Array, Array]:
        """Return the place at which each next grid should start, and the nodes that it leaves out.

        `drops` (integrals, nodes) are the falls of the log from its peak, in units of the depth.
        A negative place means that the grid must grow.
        """
        places = self.places
        is_inside = drops < 1
        first_inside = is_inside.argmax(1)
        # The share of the gap before the first node inside that the next grid keeps.
        kept_gap = np.ones(len(drops))
        if self is _RULES[0]:
            rows = np.arange(len(drops))
            inner = np.log1p(_DEPTH * drops[rows, first_inside])
            outer = np.log1p(_DEPTH * drops[rows, first_inside - 1])
            # Between fewer nodes the peak itself may lie anywhere.
            is_smooth = (outer < _LOG_STEEP) & (is_inside.sum(1) > 2)
            kept_gap[is_smooth] = ((np.log1p(_DEPTH) - inner) / (outer - inner))[is_smooth]
        start = places[first_inside] - kept_gap * (places[first_inside] - places[first_inside - 1])
        # If the very first node is inside, the fall from the peak is extended as a straight line.
        growth = (places[drops.argmin(1)] + 1 / len(places)) * (1 / drops[:, 0] - 1)
        return np.where(first_inside > 0, start, -np.fmin(growth, _MOST_GROWTH)), first_inside


# From coarse to fine. An integral's level is its place in this list.
_RULES = [_Rule.of(size, 1e-3) for size in (15, 31, 61)]
_RULES += [_Rule.of(size, 4.0) for size in (121, 241, 481, 961)]
# The level of an integral that needs no more work.
_DONE = len(_RULES)


class _Refinement:
    """The adaptive rule at work: each integral's current grid, and the results so far."""

    def __init__(
        self, log_integrands: LogIntegrands, count: int, tolerance: float, reach: float
    ) -> None:
        self._log_integrands = log_integrands
        self._tolerance = tolerance
        self._reach = reach
        self._low = np.full(count, -_FIRST_REACH)
        self._width = np.full(count, 2 * _FIRST_REACH)
        self._levels = np.zeros(count, int)
        self._passes = np.zeros(count, int)
        self.log_integrals = np.full(count, np.nan)
        self.errors = np.zeros(count)
        self.grids: list[Grid] = []

    def run(self) -> None:
        """Work on the integrals at the coarsest level, until all are done."""
        while True:
            level = self._levels.min(initial=_DONE)
            if level == _DONE:
                return
            self._apply_rule(level)

    def _apply_rule(self, level: int) -> None:
        """Integrate at this level. Keep the results that are good enough, and move the others."""
        integrals = np.flatnonzero(self._levels == level)
        rule = _RULES[level]
        points = self._low[integrals, None] + self._width[integrals, None] * rule.places
        logs = np.fmax(self._log_integrands(integrals, points), -np.inf)
        peak = logs.max(1)
        drops = peak[:, None] - logs
        heights = np.exp(-drops)
        total, cosine, sine = (heights @ rule.waves).T
        error = np.hypot(cosine, sine) / total

        drops /= (_DEPTH + np.abs(peak) / _NOISY)[:, None]
        is_covered = np.minimum(drops[:, 0], drops[:, -1]) > _LEAST_DEPTH / _DEPTH
        # Where rounding swamps the check of the error, a few nodes inside must do.
        is_down_to_noise = (np.abs(peak) > _NOISY) & ((drops < 1).sum(1) > 4)
        is_resolved = (error < self._tolerance) | is_down_to_noise
        is_finished = is_covered & (is_resolved | (level == _DONE - 1))

        if is_finished.any():
            # A slice copies nothing.
            rows = slice(None) if is_finished.all() else is_finished
            finished = integrals[rows]
            self.log_integrals[finished] = peak[rows] + np.log(total[rows] * self._width[finished])
            self.errors[finished] = error[rows]
            self._levels[finished] = _DONE
            shares = heights[rows] * rule.waves[:, 0] / total[rows, None]
            self.grids.append(Grid(finished, points[rows], shares))
            if is_finished.all():
                return
            rest = ~is_finished
            self._move_grids(level, integrals[rest], peak[rest], drops[rest], is_covered[rest])
        else:
            self._move_grids(level, integrals, peak, drops, is_covered)

    def _move_grids(
        self, level: int, integrals: Array, peak: Array, drops: Array, is_covered: Array
    ) -> None:
        """Fit each grid to its integrand, and refine it if it fitted already. Give up if lost."""
        rule = _RULES[level]
        low_cut, unused_below = rule.next_start(drops)
        high_cut, unused_above = rule.next_start(drops[:, ::-1])
        low_cut, high_cut = np.where(peak == -np.inf, -_BLIND_GROWTH, (low_cut, high_cut))
        self._low[integrals] += low_cut * self._width[integrals]
        self._width[integrals] *= 1 - low_cut - high_cut
        is_tight = is_covered & (unused_below + unused_above < len(rule.places) / 4)
        # The coarsest rule is used only once.
        self._levels[integrals] = np.maximum(level + is_tight, 1)
        self._passes[integrals] += 1

        is_lost = (
            (peak == np.inf)
            | (self._width[integrals] > 2 * self._reach)
            | (self._passes[integrals] > _MOST_PASSES)
        )
        self._levels[integrals[is_lost]] = _DONE
        self.log_integrals[integrals[is_lost]] = np.where(np.isinf(peak), peak, np.nan)[is_lost]


@dataclass(frozen=True)
class PosteriorQuadrature:
    """Some integrals, with the nodes that give each normalised integrand's means and quantiles.

    `log_integrals` is NaN for an integrand that runs out of reach. `errors` are bounds on the
    relative errors, which only an integrand with a jump attains.
    """

    log_integrals: Array
    errors: Array
    grids: list[Grid]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, log_integrands: LogIntegrands, count: int, tolerance: float, reach: float) -> Self:
        """Compute `count` integrals, seeking their peaks from 0 out to at most `reach`."""
        refinement = _Refinement(log_integrands, count, tolerance, reach)
        refinement.run()
        return cls(refinement.log_integrals, refinement.errors, refinement.grids)

    def mean(self, values: Callable[[Array, Array], Array], shape: tuple[int, ...] = ()) -> Array:
        """Return the posterior means (*shape, integrals) of a function.

        `values(integrals, points)` evaluates it on one grid, as (*shape, integrals, nodes).
        """
        means = np.full((*shape, len(self.log_integrals)), np.nan)
        for integrals, points, shares in self.grids:
            terms = np.where(shares > 0, values(integrals, points) * shares, 0.0)
            means[..., integrals] = terms.sum(-1)
        return means

    @np.errstate(all="ignore")
    def quantiles(self, normal_scores: Array) -> Array:
        """Return each posterior's quantile at the probability whose probit is its normal score."""
        quantiles = np.full(len(self.log_integrals), np.nan)
        for integrals, points, shares in self.grids:
            # The trapezoid rule up to each node, with the Euler-Maclaurin correction.
            cdf = np.cumsum(shares, 1) - shares / 2 - np.gradient(shares, axis=1) / 12
            # As normal scores these lie near a line, and so interpolate well.
            scores = special.ndtri(np.maximum.accumulate(np.clip(cdf, 1e-15, 1 - 1e-15), 1))
            wanted = np.broadcast_to(normal_scores, quantiles.shape)[integrals]
            rows = np.arange(len(integrals))
            after = np.clip((scores < wanted[:, None]).sum(1), 1, points.shape[1] - 1)
            lower, upper = scores[rows, after - 1], scores[rows, after]
            share_back = np.clip((upper - wanted) / (upper - lower), 0, 1)
            spacing = np.diff(points)[rows, after - 1]
            quantiles[integrals] = points[rows, after] - share_back * spacing
        return quantiles
