"""Many integrals over the whole real line, each of a bump that is given by its log.

Each bump gets a grid, which moves and shrinks until it just holds the bump and is then made finer
until it resolves it. The trapezoid rule's error is the bump's Fourier transform at the grid's own
frequency, which is checked at a lower one. Gauss-Hermite rules have no such check, and fail on a
bump with one steep side. Such a side is where a grid ends, so the finer grids crowd their ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from lbsurv.numerics.autodiff import Array

# From some bumps and points (bumps, nodes) to the logs of their heights there.
LogIntegrands = Callable[[Array, Array], Array]

# A grid aims to end this far below the peak on the log scale, and must end beyond the second.
_DEPTH, _LEAST_DEPTH = 23.0, 19.0
# The first grid holds a standard normal bump.
_FIRST_REACH, _MOST_PASSES = 7.0, 80
# In widths: how far a grid moves towards a bump's tail, and in search of any height at all.
_MOST_GROWTH, _BLIND_GROWTH = 3.0, 20.0
# The log of a drop between nodes that is too steep to interpolate.
_LOG_STEEP = 7.0
# In nodes. The transform at this period bounds the error, which is mostly below its square.
_PERIOD = 2.4
# The differences between logs beyond this are mostly rounding error.
_NOISY = 1e9


class Grid(NamedTuple):
    """Each of the `integrals` has a row of `points`, with `shares` that add up to 1."""

    integrals: Array
    points: Array
    shares: Array


class _Rule(NamedTuple):
    """`places` run from 0 to 1. `waves` has the weights, times a cosine and times a sine."""

    places: Array
    waves: Array

    @classmethod
    def of(cls, size: int, crowding: float) -> Self:
        scores, angles = (
            np.linspace(-crowding, crowding, size),
            2 * np.pi / _PERIOD * np.arange(size),
        )
        span = special.ndtr(crowding) - special.ndtr(-crowding)
        weights = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) * (scores[1] - scores[0]) / span
        waves = weights[:, None] * np.c_[np.ones(size), np.cos(angles), np.sin(angles)]
        return cls((special.ndtr(scores) - special.ndtr(-crowding)) / span, waves)

    def edge(self, drops: Array) -> tuple[Array, Array]:
        """The place at which the next grid should start, and how many nodes that leaves out.
        `drops` are from the peak, in units of the depth."""
        rows, inside, places = np.arange(len(drops)), drops < 1, self.places
        first, back = inside.argmax(1), np.ones(len(drops))
        if self is _RULES[0]:
            inner, outer = (np.log1p(_DEPTH * drops[rows, place]) for place in (first, first - 1))
            # Between fewer nodes the peak itself may lie anywhere.
            is_smooth = (outer < _LOG_STEEP) & (inside.sum(1) > 2)
            back[is_smooth] = ((np.log1p(_DEPTH) - inner) / (outer - inner))[is_smooth]
        place = places[first] - back * (places[first] - places[first - 1])
        further = (places[drops.argmin(1)] + 1 / len(places)) * (1 / drops[:, 0] - 1)
        return np.where(first > 0, place, -np.fmin(further, _MOST_GROWTH)), first


_RULES = [_Rule.of(size, 1e-3) for size in (15, 31, 61)]
_RULES += [_Rule.of(size, 4.0) for size in (121, 241, 481, 961)]


@dataclass(frozen=True)
class PosteriorQuadrature:
    """`log_areas` is NaN for a bump that runs out of reach. `errors` are relative, and reached
    only by a bump with a jump."""

    log_integrals: Array
    errors: Array
    grids: list[Grid]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, log_integrands: LogIntegrands, count: int, tolerance: float, reach: float) -> Self:
        """They are sought near 0 first, and no further out than `reach`."""
        log_integrals, errors, grids = np.full(count, np.nan), np.zeros(count), []
        low, width = np.full(count, -_FIRST_REACH), np.full(count, 2 * _FIRST_REACH)
        level, passes, done = np.zeros(count, int), np.zeros(count, int), len(_RULES)
        while (least := level.min(initial=done)) < done:
            integrals, rule = np.flatnonzero(level == least), _RULES[least]
            points = low[integrals, None] + width[integrals, None] * rule.places
            logs = np.fmax(log_integrands(integrals, points), -np.inf)
            peak = logs.max(1)
            drops = peak[:, None] - logs
            heights = np.exp(-drops)
            total, cosine, sine = (heights @ rule.waves).T
            error = np.hypot(cosine, sine) / total
            drops /= (_DEPTH + np.abs(peak) / _NOISY)[:, None]
            is_held = np.minimum(drops[:, 0], drops[:, -1]) > _LEAST_DEPTH / _DEPTH
            is_fine = (error < tolerance) | (np.abs(peak) > _NOISY) & ((drops < 1).sum(1) > 4)
            is_found = is_held & (is_fine | (least == done - 1))
            if is_found.any():
                own = slice(None) if is_found.all() else is_found
                log_integrals[integrals[own]] = peak[own] + np.log(
                    total[own] * width[integrals[own]]
                )
                errors[integrals[own]], level[integrals[own]] = error[own], done
                shares = heights[own] * rule.waves[:, 0] / total[own, None]
                grids.append(Grid(integrals[own], points[own], shares))
                if is_found.all():
                    continue
                integrals, peak, drops, is_held = (
                    v[~is_found] for v in (integrals, peak, drops, is_held)
                )
            edges, unused = zip(rule.edge(drops), rule.edge(drops[:, ::-1]), strict=True)
            first, last = np.where(peak == -np.inf, -_BLIND_GROWTH, edges)
            low[integrals] += first * width[integrals]
            width[integrals] *= 1 - first - last
            is_tight = is_held & (sum(unused) < len(rule.places) / 4)
            level[integrals] = np.maximum(least + is_tight, 1)
            passes[integrals] += 1
            is_lost = (
                (peak == np.inf)
                | (width[integrals] > 2 * reach)
                | (passes[integrals] > _MOST_PASSES)
            )
            level[integrals[is_lost]] = done
            log_integrals[integrals[is_lost]] = np.where(np.isinf(peak), peak, np.nan)[is_lost]
        return cls(log_integrals, errors, grids)

    def mean(self, values: Callable[[Array, Array], Array], shape: tuple[int, ...] = ()) -> Array:
        """(*shape, bumps), of values (*shape, some bumps, nodes) at their points."""
        means = np.full((*shape, len(self.log_integrals)), np.nan)
        for integrals, points, shares in self.grids:
            means[..., integrals] = np.where(
                shares > 0, values(integrals, points) * shares, 0.0
            ).sum(-1)
        return means

    @np.errstate(all="ignore")
    def quantiles(self, normal_scores: Array) -> Array:
        """For each bump, the point below which it has the normal law's share below its score."""
        found = np.full(len(self.log_integrals), np.nan)
        for integrals, points, shares in self.grids:
            # With Euler and Maclaurin's correction. As normal scores the shares lie near a line.
            below = np.cumsum(shares, 1) - shares / 2 - np.gradient(shares, axis=1) / 12
            scores = special.ndtri(np.maximum.accumulate(np.clip(below, 1e-15, 1 - 1e-15), 1))
            wanted, rows = (
                np.broadcast_to(normal_scores, found.shape)[integrals],
                np.arange(len(integrals)),
            )
            after = np.clip((scores < wanted[:, None]).sum(1), 1, points.shape[1] - 1)
            lower, upper = scores[rows, after - 1], scores[rows, after]
            back = np.clip((upper - wanted) / (upper - lower), 0, 1)
            found[integrals] = points[rows, after] - back * np.diff(points)[rows, after - 1]
        return found
