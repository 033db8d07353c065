"""Walking out from a maximum until the deviance reaches a level, for a batch of walks at once."""

from dataclasses import dataclass

import numpy as np

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.inference.walks import Walks
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.local_maximum import is_degenerate
from lbsurv.search.objective import Objective

# A walk ends within this share of its level.
_SLACK = 4e-3
# Or else it ends this far out, in log units.
_FARTHEST = 300.0
# A walk tries at most so many points, and takes so many Newton steps to refit each.
_MOST_ROUNDS = 25
_MOST_STEPS = 25
# A straight line will do if the root deviance at each end is within this share of the level,
_SLACK_AT_EACH_END = 0.12
# and their mean is within this share.
_SLACK_OF_MEAN = 0.02


def along_ridge(
    objective: Objective, points: Points, drivers: Array, held: Array, change: Array
) -> Array:
    """Return starts in which each point's driver, the coordinate that is profiled, has changed.

    The other coordinates follow the tangent of the profile trace, if that gives the higher
    likelihood, and otherwise stay.
    """
    lower, upper = objective.coordinates.lower, objective.coordinates.upper
    rows = np.arange(len(points))
    straight = points.x.copy()
    straight[rows, drivers] += change
    free = (points.x > lower) & (points.x < upper) & ~held
    hessian = np.nan_to_num(points.hessian, posinf=0, neginf=0)
    information = np.where(free[:, :, None] & free[:, None, :], -hessian, 0.0)
    cross_derivatives = (hessian[rows, drivers] * free)[:, :, None]
    tangent = (np.linalg.pinv(information, 1e-10, hermitian=True) @ cross_derivatives)[:, :, 0]
    along = np.clip(straight + tangent * change[:, None], lower, upper)
    values = objective.value(np.vstack([straight, along])).reshape(2, -1)
    return np.where((values[1] > values[0])[:, None], along, straight)


@dataclass(frozen=True)
class Contour:
    """Finds the points at which the deviance from a maximum reaches given levels."""

    objective: Objective
    maximum_value: float

    def _root_deviance_of(self, value: Array) -> Array:
        return np.sqrt(2 * self.objective.value_scale * np.maximum(self.maximum_value - value, 0.0))

    def root_deviance(self, x: Array) -> Array:
        """Return the square root of the deviance at a batch of points."""
        return self._root_deviance_of(self.objective.value(x))

    @np.errstate(all="ignore")
    def straight_ends(self, x: Array, steps: Array, levels: Array) -> tuple[Array, Array]:
        """Return the ends (steps, 2, coordinates) of lines through x, and which lines will not do.

        A line will do if its step about reaches its level on both sides, inside the box.
        """
        box = self.objective.coordinates
        steps = steps[:, None] * [[-1], [1]]
        shares = self.root_deviance(x + steps.reshape(-1, len(x))).reshape(-1, 2) / levels[:, None]
        ends = x + steps / shares[:, :, None]
        ends_are_near = (np.abs(shares - 1) < _SLACK_AT_EACH_END).all(1)
        mean_is_near = np.abs(shares.mean(1) - 1) < _SLACK_OF_MEAN
        is_in_box = ((ends >= box.lower) & (ends <= box.upper)).all((1, 2))
        return ends, ~(ends_are_near & mean_is_near & is_in_box)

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
        """Return the points at which a batch of walks end.

        Each walk moves its driver to one side, and refits the coordinates that are not held. It
        ends at its level of root deviance, at the boundary, or before a spike or a wall.
        """
        objective = self.objective
        coordinates = objective.coordinates
        inner = objective.maximise(starts, max_steps=0)
        origin = inner.x[np.arange(len(starts)), drivers]
        edge = np.where(sides > 0, coordinates.upper[drivers], coordinates.lower[drivers])
        room = np.minimum(sides * (edge - origin), _FARTHEST)
        # A term that is 0 has nowhere to go.
        room = np.where(origin > LOG_ZERO / 2, room, 0.0)
        walks = Walks(strides, room, _SLACK)
        active = np.flatnonzero(room > 1e-6)
        for _ in range(_MOST_ROUNDS):
            if not len(active):
                break
            change = (sides * (walks.at - walks.inside))[active]
            trial = along_ridge(objective, inner[active], drivers[active], held[active], change)
            refits = objective.maximise(trial, held[active], objective.tolerance(1e-4), _MOST_STEPS)
            share = self._root_deviance_of(refits.value) / levels[active]
            share[is_degenerate(coordinates, refits)] = np.inf
            fall = -sides[active] * refits.gradient[np.arange(len(active)), drivers[active]]
            slope = fall * objective.value_scale / (share * levels[active] ** 2)
            is_inside, is_open = walks.advance(
                active, share, slope, 3 * walks.at[active] + strides[active]
            )
            inner[active[is_inside]] = refits[is_inside]
            # Where the deviance jumps past the level, only the bracket closes.
            low, high = walks.inside[active], walks.outside[active]
            active = active[is_open & (high - low > 1e-2 * np.minimum(low + 1e-3, 1.0))]
        return inner.x
