"""Maximises by trust-region Newton steps within box bounds, from a batch of starts at once.

A run is the Newton iteration from one start. All runs take each step together, so that the
objective is called once for the whole batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from lbsurv.numerics.autodiff import Array

# (points, their places in the batch) -> values, gradients, Hessians
Objective = Callable[[Array, Array], tuple[Array, Array, Array]]

# A curvature is an eigenvalue of minus the Hessian. Newton's step divides by no less than this.
_LEAST_CURVATURE = 1e-10
# Below this the objective curves upwards, and the step goes the full radius in that direction.
_SADDLE_CURVATURE = -1e-5
# A run whose trust radius falls below this has stalled.
_LEAST_RADIUS = 1e-9
# How many corrective steps may follow a step that gained nothing, before the run goes back.
_CORRECTIONS = 2
# Below this, rounding error exceeds any tolerance, and every point would pass for a maximum.
LOWEST_USABLE_VALUE = -1e12
_identity = cache(np.eye)


@dataclass
class Points:
    """A batch of points, with the objective and its derivatives there.

    `x` and `gradient` are (batch, k), `hessian` is (batch, k, k), and the others are (batch,).
    Indexing picks points, and `+` joins two batches. Both keep the fields that a subclass adds.
    """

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
        fields = vars(self).items()
        return type(self)(
            *[np.concatenate([array, getattr(other, name)]) for name, array in fields]
        )


def _evaluate(objective: Objective, x: Array, members: Array) -> Points:
    """Evaluate the objective. A point that is hopeless or not finite gets the value -inf."""
    value, gradient, hessian = objective(x, members)
    usable = np.isfinite(value + gradient.sum(1) + (hessian * hessian).sum((1, 2)))
    usable &= value > LOWEST_USABLE_VALUE
    return Points(x, np.where(usable, value, -np.inf), gradient, hessian, np.zeros(len(x), bool))


def _free_step(
    gradient: Array, hessian: Array, held: Array | None, radius: Array
) -> tuple[Array, Array]:
    """Return the trust-region step without regard to the bounds, and the gain that remains.

    The `held` coordinates do not move. The radius applies to each eigendirection apart: across a
    ridge the step is Newton's, however far it goes along it. The remaining gain is estimated for
    a unit radius; near a maximum it is half the squared Newton decrement.
    """
    information = -hessian
    radius = radius[:, None]
    if held is not None:
        either_held = held[:, :, None] | held[:, None, :]
        information = np.where(either_held, _identity(held.shape[1]), information)
        gradient = np.where(held, 0.0, gradient)
    curvature, axes = np.linalg.eigh(information)
    slope = (gradient[:, None, :] @ axes)[:, 0]
    steepness = np.abs(slope)
    # The eigenvalues' rounding error is in proportion to the largest of them.
    noise = 1e-14 * np.maximum(-curvature[:, :1], curvature[:, -1:])
    safe_curvature = np.maximum(curvature, _LEAST_CURVATURE + noise)
    along_axes = slope / np.maximum(safe_curvature, steepness / radius)
    gains = slope * slope / np.maximum(safe_curvature, steepness)
    is_saddle = curvature < _SADDLE_CURVATURE - 100 * noise
    if np.count_nonzero(is_saddle):
        along_axes = np.where(is_saddle, np.copysign(radius, slope), along_axes)
        gains -= curvature * is_saddle
    step = (axes @ along_axes[:, :, None])[:, :, 0]
    if held is not None:
        step = np.where(held, 0.0, step)
    return step, gains.sum(1) / 2


def _box_step(current: Points, lower: Array, upper: Array, radius: Array) -> tuple[Array, Array]:
    """Return the next points inside the box, and the gain that remains at the current ones.

    This is an active-set step: a coordinate on a bound is held there if the gradient or the step
    points out of the box. The step is then cut short at the first bound that it meets.
    """
    on_lower = current.x <= lower
    on_upper = current.x >= upper
    if not np.count_nonzero(on_lower | on_upper):
        step, remaining = _free_step(current.gradient, current.hessian, None, radius)
    else:
        held = (on_lower & (current.gradient <= 0)) | (on_upper & (current.gradient >= 0))
        step, remaining = _free_step(current.gradient, current.hessian, held, radius)
        while True:
            blocked = (on_lower & (step < 0)) | (on_upper & (step > 0))
            if not np.count_nonzero(blocked):
                break
            rows = np.flatnonzero(blocked.any(1))
            held |= blocked
            step[rows], remaining[rows] = _free_step(
                current.gradient[rows], current.hessian[rows], held[rows], radius[rows]
            )
    bound_ahead = np.where(step > 0, upper, lower)
    room = np.where(step != 0, (bound_ahead - current.x) / step, np.inf)
    fraction = room.min(1, keepdims=True, initial=1.0)
    # A coordinate that reaches its bound is put exactly on it.
    return np.where(room <= fraction, bound_ahead, current.x + fraction * step), remaining


@dataclass
class _Runs:
    """The runs that are still going, with their `places` in the batch.

    A run's `current` point is its best so far, unless it is correcting a step that gained nothing.
    `misses` counts such steps in a row, and `step_length` is the length of the last step that was
    taken from the best point.
    """

    places: Array
    current: Points
    lower: Array
    upper: Array
    radius: Array
    step_length: Array
    misses: Array

    def only(self, is_kept: Array) -> Self:
        rows = is_kept.nonzero()[0]
        if len(rows) == len(is_kept):
            return self
        return type(self)(*[values[rows] for values in vars(self).values()])

    def advance(self, trial: Points, best: Points) -> None:
        """Accept each trial into `best`, correct it or go back, and adapt the trust radius."""
        previous = self.current
        self.current = trial
        from_best = self.misses == 0
        may_correct = self.misses < _CORRECTIONS
        best_value = best.value[self.places]

        # Compare the gain with what the quadratic model expected.
        step = trial.x - previous.x
        gain = trial.value - best_value
        mean_gradient = previous.gradient + (previous.hessian @ step[:, :, None])[:, :, 0] / 2
        expected = (mean_gradient * step).sum(1)
        noise = _rounding_error(previous.value)
        # Near the maximum the gain is lost in rounding, but the step still sharpens the estimate.
        negligible = 25 * noise
        accepted = (gain > 0) | (from_best & (expected < negligible) & (gain > -negligible))

        # The radius grows after a good step, and shrinks if a promised gain did not come.
        length = np.sqrt((step * step).sum(1))
        self.step_length = np.where(from_best, np.minimum(length, self.radius), self.step_length)
        growth = np.where(from_best & (gain > 0.5 * expected), 2.0, 1.2) * (accepted & may_correct)
        self.radius = np.maximum(self.radius, growth * self.step_length)
        self.radius[accepted & (gain < 10 * noise) & (expected > negligible)] /= 4

        if np.count_nonzero(accepted) == len(accepted):
            best[self.places] = trial
            self.misses[:] = 0
            return
        rows = accepted.nonzero()[0]
        best[self.places[rows]] = trial[rows]
        # A miss is corrected while the corrections help, unless it fell very far.
        to_correct = ~accepted & may_correct & (from_best | (trial.value > previous.value))
        to_correct &= gain > -np.abs(best_value) - 100
        self.misses = (self.misses + 1) * to_correct
        rejected = (~(accepted | to_correct)).nonzero()[0]
        if len(rejected):
            self.current[rejected] = best[self.places[rejected]]
            self.radius[rejected] = self.step_length[rejected] / 4


def _rounding_error(value: Array) -> Array:
    """Return the size of the rounding error to expect in this value of the objective."""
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
    """Maximise from each start until less than `tolerance` remains to be gained.

    `starts` is (batch, k), or points that are already evaluated. The best point of each run is
    returned. Bounds may differ by start; equal bounds pin a coordinate. A step that falls off a
    curved ridge gets short corrective steps before it is rejected. `abandon(step, best, places)`
    says which of the runs still going, at those places in the batch, are not worth going on with.
    """
    places = np.arange(len(starts))
    if isinstance(starts, Points):
        # This leaves out the fields of a subclass, and indexing then makes a copy.
        best = Points(starts.x, starts.value, starts.gradient, starts.hessian, starts.converged)
        best = best[places]
    else:
        best = _evaluate(objective, np.clip(starts, lower, upper), places)
    if best.x.shape[1] == 0:
        best.converged[np.isfinite(best.value)] = True
        return best
    zeros = np.zeros(best.x.shape)
    runs = _Runs(
        places=places,
        current=best[places],
        lower=lower + zeros,
        upper=upper + zeros,
        radius=np.ones(len(best)),
        step_length=np.ones(len(best)),
        misses=np.zeros(len(best), int),
    )
    runs = runs.only(np.isfinite(best.value))

    for n_steps in range(max_steps + 1):
        if abandon is not None and len(runs.places):
            runs = runs.only(~abandon(n_steps, best, runs.places))
        if not len(runs.places):
            break
        at_best = runs.misses == 0
        radius = np.where(at_best, runs.radius, runs.step_length / 4)
        target, remaining = _box_step(runs.current, runs.lower, runs.upper, radius)
        # A run that has stalled can do no better, and is held to a looser tolerance.
        stalled = at_best & (radius < _LEAST_RADIUS)
        threshold = np.where(stalled, max(tolerance, 1e-5), tolerance)
        threshold = threshold + _rounding_error(runs.current.value) / 4
        converged = at_best & (remaining < threshold)
        best.converged[runs.places] = converged
        going_on = ~(converged | stalled)
        if n_steps == max_steps or not np.count_nonzero(going_on):
            break
        runs = runs.only(going_on)
        runs.advance(_evaluate(objective, target[going_on], runs.places), best)
    return best
