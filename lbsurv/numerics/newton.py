"""Trust-region Newton ascent in a box, for a batch of starts that step together."""

from collections.abc import Callable
from dataclasses import dataclass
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


def _free_step(gradient: Array, hessian: Array, held: Array, radius: Array) -> tuple[Array, Array]:
    """The step with `held` coordinates still, and the gain left for a step of unit radius.

    The radius applies to each eigendirection apart: across a ridge the step is Newton's, however
    far it goes along it.
    """
    information = np.where(held[:, :, None] | held[:, None, :], np.eye(held.shape[1]), -hessian)
    curvature, axes = np.linalg.eigh(information)
    slope = (np.where(held, 0.0, gradient)[:, None, :] @ axes)[:, 0]
    noise = 1e-14 * np.abs(curvature).max(1, keepdims=True)
    saddle = curvature < _SADDLE_CURVATURE - 100 * noise
    size, floor = np.abs(slope), np.maximum(curvature, _LEAST_CURVATURE + noise)
    along = slope / np.maximum(floor, size / radius[:, None])
    along = np.where(saddle, np.copysign(radius[:, None], slope), along)
    remaining = (slope**2 / np.maximum(floor, size) - curvature * saddle).sum(1) / 2
    return np.where(held, 0.0, (axes @ along[:, :, None])[:, :, 0]), remaining


def _box_step(at: Points, lower: Array, upper: Array, radius: Array) -> tuple[Array, Array]:
    """The next point inside the box, and the gain that remains."""
    low, high = at.x <= lower, at.x >= upper
    held = (low & (at.gradient <= 0)) | (high & (at.gradient >= 0))
    step, remaining = _free_step(at.gradient, at.hessian, held, radius)
    while (blocked := (low & (step < 0)) | (high & (step > 0))).any():
        rows = blocked.any(1)
        held |= blocked
        step[rows], remaining[rows] = _free_step(
            at.gradient[rows], at.hessian[rows], held[rows], radius[rows]
        )
    edge = np.where(step > 0, upper, lower)
    room = np.where(step != 0, (edge - at.x) / step, np.inf)
    fraction = np.minimum(room.min(1, keepdims=True), 1.0)
    return np.where(room <= fraction, edge, at.x + fraction * step), remaining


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
        best = Points(
            *(
                a.copy()
                for a in (starts.x, starts.value, starts.gradient, starts.hessian, starts.converged)
            )
        )
    else:
        best = _evaluate(objective, np.clip(starts, lower, upper), everyone)
    lower, upper = np.broadcast_to(lower, best.x.shape), np.broadcast_to(upper, best.x.shape)
    current = best[everyone]
    radius, stride = np.ones(len(starts)), np.ones(len(starts))
    misses = np.zeros(len(starts), int)
    active = everyone[np.isfinite(best.value)]
    if best.x.shape[1] == 0:
        best.converged[active] = True
        return best

    for count in range(max_steps + 1):
        if abandon is not None and len(active):
            active = active[~abandon(count, best, active)]
        if not len(active):
            break
        at, fresh = current[active], misses[active] == 0
        reach = np.where(fresh, radius[active], stride[active] / 4)
        target, remaining = _box_step(at, lower[active], upper[active], reach)
        noise = 4e-15 * (np.abs(at.value) + 100)
        stalled = reach < _LEAST_RADIUS
        enough = np.where(stalled, max(tolerance, 1e-5), tolerance) + noise / 4
        best.converged[active] = finished = fresh & (remaining < enough)
        going = ~(finished | (stalled & fresh))
        if count == max_steps or not going.any():
            break
        if not going.all():
            active, at, target = active[going], at[going], target[going]
            fresh, noise = fresh[going], noise[going]

        step = target - at.x
        trial = _evaluate(objective, target, active)
        expected = ((at.gradient + (at.hessian @ step[:, :, None])[:, :, 0] / 2) * step).sum(1)
        gain = trial.value - best.value[active]
        # Near the top the gain is lost in rounding, but the step still sharpens the estimate.
        better = (gain > 0) | (fresh & (expected < 25 * noise) & (gain > -25 * noise))
        length = np.sqrt((step * step).sum(1))
        stride[active] = np.where(fresh, np.minimum(length, radius[active]), stride[active])
        retry = ~better & np.isfinite(trial.value) & (misses[active] < _CORRECTIONS)
        retry &= (fresh | (trial.value > at.value)) & (gain > -np.abs(best.value[active]) - 100)
        good = better & fresh & (gain > 0.5 * expected)
        scale = np.where(good, 2.0, np.where(better & (misses[active] < _CORRECTIONS), 1.2, 0.0))
        radius[active] = np.where(
            better | retry, np.maximum(radius[active], scale * stride[active]), stride[active] / 4
        )
        radius[active] /= np.where(better & (gain < 10 * noise) & (expected > 25 * noise), 4, 1)
        misses[active] = np.where(retry, misses[active] + 1, 0)
        best[active[better]] = trial[better]
        current[active] = trial
        if len(back := active[~(better | retry)]):
            current[back] = best[back]
    return best
