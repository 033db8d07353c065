"""Kolmogorov's forward equations, solved in steps within which the hazards are constant.

A step takes each hazard's exact integral, so one that is infinite at 0 does no harm. Steps are cut
until halving them changes little, and the two solutions are then extrapolated.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from lbsurv.numerics.autodiff import Array

# A state's hazards are scaled down to this total in a step, which nobody outlasts.
_MOST_HAZARD = 1e7
# A matrix is halved to this size, at which so many terms of its exponential's series are enough.
_TAYLOR_REACH = 0.125
_TAYLOR_TERMS = 7
# A grid is refined at most so many times, and no further once it has so many steps.
_MOST_ROUNDS = 14
_MOST_STEPS = 6000
# Each round cuts a step into at most this many pieces.
_MOST_PIECES = 8
# Steps are cut to the tolerance, but none is cut while all are within this many times that.
_SLACK = 4.0
# More cuts of the first step, as shares of it, since a hazard may be infinite at 0.
_TOWARDS_ZERO = 4.0 ** -np.arange(2, 22)


class Solution(NamedTuple):
    """Each state's probability at the edges (states, batch, steps + 1), and in each step its area
    under that curve and its total hazard. The last is 0 for a state that cannot be left."""

    chances: Array
    areas: Array
    hazards: Array


def one_stay(rises: Array, edges: Array, discount: float) -> Solution:
    """Solve a competing-risks model, given the hazards' increments (exits, batch, steps).

    The first state of the solution is the one stayed in. The others have each exit's cumulative
    incidence.
    """
    widths = np.diff(edges)
    total = rises.sum(0) + discount * widths
    hazards = np.zeros((1 + len(rises), *rises.shape[1:]))
    hazards[0] = total
    chances = np.zeros((*hazards.shape[:-1], len(edges)))
    chances[0, :, 0] = 1.0
    chances[0, :, 1:] = np.exp(-np.cumsum(total, -1))
    # This is the mean survival within a step, (1 - exp(-total)) / total.
    mean = exprel(-total)
    flows = chances[0, :, :-1] * rises
    chances[1:, :, 1:] = np.cumsum(flows * mean, -1)
    # The series avoids cancellation where the total is small.
    mean_gone = np.where(total > 1e-5, (1 - mean) / np.maximum(total, 1e-5), 0.5 - total / 6)
    means = [chances[:1, :, :-1] * mean, chances[1:, :, :-1] + flows * mean_gone]
    return Solution(chances, np.concatenate(means) * widths, hazards)


def _product(first: Array, second: Array) -> Array:
    return np.einsum("ij...,jk...->ik...", first, second)


def _exponentials(generators: Array) -> tuple[Array, Array]:
    """Return exp(A), and the mean of exp(u A) over u from 0 to 1, for A (states, states, any).

    The method is scaling and squaring. SciPy's expm takes its matrices one at a time, and does not
    keep small entries' digits.
    """
    identity = np.eye(len(generators))[..., None]
    size = -np.diagonal(generators).min(1)
    halvings = np.ceil(np.log2(np.fmax(size / _TAYLOR_REACH, 1.0))).astype(int)
    small = generators / 2.0**halvings
    mean = identity + small / _TAYLOR_TERMS
    for order in range(_TAYLOR_TERMS - 1, 1, -1):
        mean = identity + _product(small, mean) / order
    whole = identity + _product(small, mean)
    for done in range(halvings.max()):
        some = np.flatnonzero(halvings > done)
        half, half_mean = whole.take(some, -1), mean.take(some, -1)
        mean[..., some] = (half_mean + _product(half, half_mean)) / 2
        whole[..., some] = _product(half, half)
    return whole, mean


def markov_chain(
    rises: Array, edges: Array, discount: float, origins: Array, destinations: Array, start: int
) -> Solution:
    """Solve dP/dt = P Q(t), given the hazards' increments (transitions, batch, steps).

    Each step multiplies P by a matrix exponential. A discount is a hazard of vanishing from any
    state.
    """
    n_states = max(origins.max(), destinations.max()) + 1
    widths = np.diff(edges)
    generators = np.zeros((n_states, n_states, *rises.shape[:0:-1]))
    generators[origins, destinations] = rises.swapaxes(1, 2)
    generators /= np.fmax(generators.sum(1, keepdims=True) / _MOST_HAZARD, 1.0)
    hazards = generators.sum(1) + np.minimum(discount * widths, _MOST_HAZARD)[:, None]
    generators[np.diag_indices(n_states)] = -hazards
    flat = generators.reshape(n_states, n_states, -1)
    whole, mean = (matrices.reshape(generators.shape) for matrices in _exponentials(flat))
    chances = np.zeros((n_states, len(edges), rises.shape[1]))
    chances[start, 0] = 1.0
    for step in range(len(widths)):
        chances[:, step + 1] = np.einsum("ib,ijb->jb", chances[:, step], whole[:, :, step])
    areas = np.einsum("inb,ijnb->jnb", chances[:, :-1], mean) * widths[:, None]
    return Solution(*(table.swapaxes(1, 2) for table in (chances, areas, hazards)))


def extrapolated(coarse: Array, fine: Array) -> Array:
    """Return Richardson's extrapolation, for errors that fall with the square of the step.

    Where that would be negative, the fine solution is kept.
    """
    better = fine + (fine - coarse) / 3
    return np.where(better >= 0, better, fine)


def _halved(edges: Array) -> Array:
    return np.insert(edges, np.arange(1, len(edges)), edges[:-1] + np.diff(edges) / 2)


def _in_pairs(table: Array) -> Array:
    return table[..., ::2] + table[..., 1::2]


def _step_errors(coarse: Solution, fine: Solution, edges: Array) -> Array:
    """Return what each step adds to the error of a probability, or the relative one of a time."""
    gaps = fine.chances[..., ::2] - coarse.chances
    is_live = coarse.hazards.any((1, 2))
    added = np.abs(gaps[..., 1:] - gaps[..., :-1] * np.exp(-coarse.hazards))
    areas = _in_pairs(fine.areas)
    inherited = gaps[..., :-1] * exprel(-coarse.hazards) * np.diff(edges)
    in_area = np.abs(areas - coarse.areas - inherited)[is_live] / areas[is_live].sum(0).cumsum(-1)
    return np.fmax.reduce(np.concatenate([added, in_area]), (0, 1), initial=0.0)


def _cut(edges: Array, excess: Array) -> Array:
    """Cut each step into as many pieces as bring its error down by the factor `excess`."""
    pieces = np.where(excess > 1, np.minimum(np.ceil(np.cbrt(2 * excess)), _MOST_PIECES), 1)
    step = np.repeat(np.arange(len(pieces)), pieces.astype(int))
    shares = (np.arange(len(step)) - np.searchsorted(step, step)) / pieces[step]
    cuts = np.r_[edges[step] + shares * np.diff(edges)[step], edges[-1]]
    if excess[0] > 1:
        cuts = np.r_[cuts, edges[1] * _TOWARDS_ZERO]
    return np.unique(cuts)


def _first_edges(times: Array) -> Array:
    """Return the grid to start from: 0, the times, and a geometric sequence up to the last."""
    low, high = np.log2(times[times > 0].min()) - 8, np.log2(times.max())
    return np.unique(np.r_[0.0, times, 2 ** np.arange(low, high - 0.1, 0.5)])


Stepper = Callable[[Array], Solution]


@dataclass
class Steps:
    """An adaptive solver, which remembers its grids and the greatest `error` that it had to leave.

    If it is rough it never changes a grid once found, so that its answers are smooth in the
    parameters.
    """

    is_rough: bool = False
    grids: dict[object, Array] = field(default_factory=dict)
    error: float = 0.0

    @property
    def tolerance(self) -> float:
        return 2e-4 if self.is_rough else 1e-6

    def _refined(self, key: object, stepper: Stepper, times: Array) -> tuple[Solution, Solution]:
        edges = self.grids[key] if key in self.grids else _first_edges(times)
        for _ in range(_MOST_ROUNDS):
            coarse, fine = stepper(edges), stepper(_halved(edges))
            self.grids[key] = edges
            errors = _step_errors(coarse, fine, edges)
            if errors.max() <= _SLACK * self.tolerance or len(edges) > _MOST_STEPS + len(times):
                break
            edges = _cut(edges, errors / self.tolerance)
        self.error = max(self.error, errors.max())
        return coarse, fine

    @np.errstate(all="ignore")
    def solve(
        self, key: object, stepper: Stepper, times: Array, guide: Stepper | None = None
    ) -> tuple[Array, Array]:
        """The probabilities at some rising times, and the areas between each and the one before.

        The grid is fitted to the `guide`, if the `stepper` has too many cases for that.
        """
        if not (self.is_rough and key in self.grids):
            coarse, fine = self._refined(key, guide or stepper, times)
        edges = self.grids[key]
        if self.is_rough:
            chances, areas, _ = stepper(edges)
        else:
            if guide:
                coarse, fine = stepper(edges), stepper(_halved(edges))
            chances = extrapolated(coarse.chances, fine.chances[..., ::2])
            areas = extrapolated(coarse.areas, _in_pairs(fine.areas))
        places = np.searchsorted(edges, times)
        return chances[..., places], np.add.reduceat(areas, np.r_[0, places[:-1]], -1)
