"""Trust-region Newton ascent in a box, for a batch of starts that step together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from lbsurv.numerics.autodiff import Array

# (points, their places in the batch) -> values, gradients, Hessians
Objective = Callable[[Array, Array], tuple[Array, Array, Array]]

_LEAST_CURVATURE = 1e-10
_SADDLE_CURVATURE = -1e-5
_LEAST_RADIUS = 1e-9
_CORRECTIONS = 2
# Below this, rounding error exceeds any tolerance, and every point would pass for a maximum.
HOPELESS = -1e12
_identity = cache(np.eye)


@dataclass
class Points:
    """A batch of points, with the objective and its derivatives there."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    converged: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | list[int]) -> Self:
        return type(self)(*[array[rows] for array in vars(self).values()])

    def __setitem__(self, rows: Array, other: Self) -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(other, name)

    def __add__(self, other: Self) -> Self:
        return type(self)(*[np.concatenate([a, getattr(other, n)]) for n, a in vars(self).items()])


def _evaluate(objective: Objective, x: Array, members: Array) -> Points:
    value, gradient, hessian = objective(x, members)
    usable = np.isfinite(value + gradient.sum(1) + (hessian * hessian).sum((1, 2)))
    usable &= value > HOPELESS
    return Points(x, np.where(usable, value, -np.inf), gradient, hessian, np.zeros(len(x), bool))


def _free_step(
    gradient: Array, hessian: Array, held: Array | None, radius: Array
) -> tuple[Array, Array]:
    """The step with `held` coordinates still, and the gain left for a step of unit radius.

    The radius applies to each eigendirection apart: across a ridge the step is Newton's, however
    far it goes along it.
    """
    information, radius = -hessian, radius[:, None]
    if held is not None:
        still = held[:, :, None] | held[:, None, :]
        information = np.where(still, _identity(held.shape[1]), information)
        gradient = np.where(held, 0.0, gradient)
    curvature, axes = np.linalg.eigh(information)
    slope = (gradient[:, None, :] @ axes)[:, 0]
    noise = 1e-14 * np.maximum(-curvature[:, :1], curvature[:, -1:])
    size, floor = np.abs(slope), np.maximum(curvature, _LEAST_CURVATURE + noise)
    along = slope / np.maximum(floor, size / radius)
    gains = slope * slope / np.maximum(floor, size)
    if np.count_nonzero(saddle := curvature < _SADDLE_CURVATURE - 100 * noise):
        along = np.where(saddle, np.copysign(radius, slope), along)
        gains -= curvature * saddle
    step = (axes @ along[:, :, None])[:, :, 0]
    return step if held is None else np.where(held, 0.0, step), gains.sum(1) / 2


def _box_step(at: Points, lower: Array, upper: Array, radius: Array) -> tuple[Array, Array]:
    """The next point inside the box, and the gain that remains."""
    low, high = at.x <= lower, at.x >= upper
    if not np.count_nonzero(low | high):
        step, remaining = _free_step(at.gradient, at.hessian, None, radius)
    else:
        held = (low & (at.gradient <= 0)) | (high & (at.gradient >= 0))
        step, remaining = _free_step(at.gradient, at.hessian, held, radius)
        while np.count_nonzero(blocked := (low & (step < 0)) | (high & (step > 0))):
            rows = np.flatnonzero(blocked.any(1))
            held |= blocked
            step[rows], remaining[rows] = _free_step(
                at.gradient[rows], at.hessian[rows], held[rows], radius[rows]
            )
    edge = np.where(step > 0, upper, lower)
    room = np.where(step != 0, (edge - at.x) / step, np.inf)
    fraction = room.min(1, keepdims=True, initial=1.0)
    return np.where(room <= fraction, edge, at.x + fraction * step), remaining


@dataclass
class _Runs:
    """The starts that still climb. Each stands `at` its best point, unless its last steps were
    `misses` that it is correcting. `stride` is the length of the first of those."""

    places: Array
    at: Points
    lower: Array
    upper: Array
    radius: Array
    stride: Array
    misses: Array

    def only(self, going: Array) -> Self:
        rows = going.nonzero()[0]
        if len(rows) == len(going):
            return self
        return type(self)(*[values[rows] for values in vars(self).values()])

    def judge(self, trial: Points, best: Points) -> None:
        """Accept each trial, correct it or go back, and adapt the radius."""
        at, fresh, may_retry = self.at, self.misses == 0, self.misses < _CORRECTIONS
        height, self.at = best.value[self.places], trial
        step, gain, noise = trial.x - at.x, trial.value - height, _noise(at.value)
        expected = ((at.gradient + (at.hessian @ step[:, :, None])[:, :, 0] / 2) * step).sum(1)
        # Near the top the gain is lost in rounding, but the step still sharpens the estimate.
        lost = 25 * noise
        better = (gain > 0) | (fresh & (expected < lost) & (gain > -lost))
        length = np.sqrt((step * step).sum(1))
        self.stride = np.where(fresh, np.minimum(length, self.radius), self.stride)
        scale = np.where(fresh & (gain > 0.5 * expected), 2.0, 1.2) * (better & may_retry)
        self.radius = np.maximum(self.radius, scale * self.stride)
        self.radius[better & (gain < 10 * noise) & (expected > lost)] /= 4
        if np.count_nonzero(better) == len(better):
            best[self.places] = trial
            self.misses[:] = 0
            return
        retry = ~better & may_retry & (fresh | (trial.value > at.value))
        retry &= gain > -np.abs(height) - 100
        self.misses, rows = (self.misses + 1) * retry, better.nonzero()[0]
        best[self.places[rows]] = trial[rows]
        if len(back := (~(better | retry)).nonzero()[0]):
            self.at[back], self.radius[back] = best[self.places[back]], self.stride[back] / 4


def _noise(value: Array) -> Array:
    return 4e-15 * (np.abs(value) + 100)


@np.errstate(all="ignore")
def maximise(
    objective: Objective,
    starts: Array | Points,
    lower: Array,
    upper: Array,
    tolerance: float,
    max_steps: int,
    abandon: Callable[[int, Points, Array], Array] | None = None,
) -> Points:
    """Climb from each start until less than `tolerance` remains to be gained.

    Bounds may differ by start; equal bounds pin a coordinate. A step that falls off a curved
    ridge gets short corrective steps before it is rejected. `abandon(step, best, climbing)`
    says which of the climbing starts are not worth going on with.
    """
    everyone = np.arange(len(starts))
    if isinstance(starts, Points):
        best = Points(starts.x, starts.value, starts.gradient, starts.hessian, starts.converged)
        best = best[everyone]
    else:
        best = _evaluate(objective, np.clip(starts, lower, upper), everyone)
    if best.x.shape[1] == 0:
        best.converged[np.isfinite(best.value)] = True
        return best
    zeros, (radius, stride) = np.zeros(best.x.shape), np.ones((2, len(best)))
    box, misses = (lower + zeros, upper + zeros), np.zeros(len(best), int)
    runs = _Runs(everyone, best[everyone], *box, radius, stride, misses)
    runs = runs.only(np.isfinite(best.value))

    for count in range(max_steps + 1):
        if abandon is not None and len(runs.places):
            runs = runs.only(~abandon(count, best, runs.places))
        if not len(runs.places):
            break
        fresh = runs.misses == 0
        reach = np.where(fresh, runs.radius, runs.stride / 4)
        target, remaining = _box_step(runs.at, runs.lower, runs.upper, reach)
        stalled = fresh & (reach < _LEAST_RADIUS)
        enough = np.where(stalled, max(tolerance, 1e-5), tolerance) + _noise(runs.at.value) / 4
        best.converged[runs.places] = finished = fresh & (remaining < enough)
        going = ~(finished | stalled)
        if count == max_steps or not np.count_nonzero(going):
            break
        runs = runs.only(going)
        runs.judge(_evaluate(objective, target[going], runs.places), best)
    return best
