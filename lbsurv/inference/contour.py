"""Walking out from a maximum until the deviance reaches a level, for a batch of walks at once."""

from dataclasses import dataclass

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.inference.walks import Walks
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Objective

# A walk ends within this share of its level, or else this far out in log units.
_SLACK, _FARTHEST = 4e-3, 300.0
_MOST_ROUNDS, _MOST_STEPS = 25, 25
# A straight line will do if the depths at its ends, and their mean, are within these shares.
_EACH_END, _BOTH_ENDS = 0.12, 0.02


def along_ridge(
    objective: Objective, points: Points, drivers: Array, held: Array, change: Array
) -> Array:
    """Starts with each driver changed: along the ridge's tangent where that is the better guess."""
    lower, upper = objective.coordinates.lower, objective.coordinates.upper
    rows, plain = np.arange(len(points)), points.x.copy()
    plain[rows, drivers] += change
    free = (points.x > lower) & (points.x < upper) & ~held
    hessian = np.nan_to_num(points.hessian, posinf=0, neginf=0)
    information = np.where(free[:, :, None] & free[:, None, :], -hessian, 0.0)
    pull = (hessian[rows, drivers] * free)[:, :, None]
    tangent = (np.linalg.pinv(information, 1e-10, hermitian=True) @ pull)[:, :, 0]
    along = np.clip(plain + tangent * change[:, None], lower, upper)
    values = objective.value(np.vstack([plain, along])).reshape(2, -1)
    return np.where((values[1] > values[0])[:, None], along, plain)


@dataclass(frozen=True)
class Contour:
    """`top` is the objective's value at the fit."""

    objective: Objective
    top: float

    def _depth(self, value: Array) -> Array:
        return np.sqrt(2 * self.objective.value_scale * np.maximum(self.top - value, 0.0))

    def depth(self, x: Array) -> Array:
        """The square root of the deviance."""
        return self._depth(self.objective.value(x))

    @np.errstate(all="ignore")
    def straight_ends(self, x: Array, steps: Array, levels: Array) -> tuple[Array, Array]:
        """The points (steps, 2, coordinates) on either side of x, if each step about reaches its
        level of depth; and which steps do not."""
        box, steps = self.objective.coordinates, steps[:, None] * [[-1], [1]]
        shares = self.depth(x + steps.reshape(-1, len(x))).reshape(-1, 2) / levels[:, None]
        ends = x + steps / shares[:, :, None]
        is_near = (np.abs(shares - 1) < _EACH_END).all(1) & (
            np.abs(shares.mean(1) - 1) < _BOTH_ENDS
        )
        return ends, ~(is_near & ((ends >= box.lower) & (ends <= box.upper)).all((1, 2)))

    @np.errstate(all="ignore")
    def reached(
        self,
        starts: Array,
        drivers: Array,
        sides: Array,
        held: Array,
        levels: Array,
        strides: Array,
    ) -> Array:
        """Each walk moves its driver to one side, and refits the coordinates that are not held.
        It ends at its level of depth, at the box, or before a spike or a wall."""
        objective, coordinates = self.objective, self.objective.coordinates
        inner = objective.maximise(starts, max_steps=0)
        origin = inner.x[np.arange(len(starts)), drivers]
        edge = np.where(sides > 0, coordinates.upper[drivers], coordinates.lower[drivers])
        room = np.minimum(sides * (edge - origin), _FARTHEST) * (origin > LOG_ZERO / 2)
        walks, going = Walks(strides, room, _SLACK), np.flatnonzero(room > 1e-6)
        for _ in range(_MOST_ROUNDS):
            if not len(going):
                break
            change = (sides * (walks.at - walks.inside))[going]
            trial = along_ridge(objective, inner[going], drivers[going], held[going], change)
            tops = objective.maximise(trial, held[going], objective.tolerance(1e-4), _MOST_STEPS)
            share = self._depth(tops.value) / levels[going]
            share[is_degenerate(coordinates, tops)] = np.inf
            fall = -sides[going] * tops.gradient[np.arange(len(going)), drivers[going]]
            slope = fall * objective.value_scale / (share * levels[going] ** 2)
            is_inside, is_open = walks.advance(
                going, share, slope, 3 * walks.at[going] + strides[going]
            )
            inner[going[is_inside]] = tops[is_inside]
            # Where the deviance jumps past the level, only the bracket closes.
            low, high = walks.inside[going], walks.outside[going]
            going = going[is_open & (high - low > 1e-2 * np.minimum(low + 1e-3, 1.0))]
        return inner.x
