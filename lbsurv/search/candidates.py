"""The points at which many runs ended, and the rules that stop a run early."""

from dataclasses import dataclass

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.local_maximum import is_degenerate

# Values of the objective that are closer than this belong to one maximum.
SAME_MAXIMUM = 2e-3
# One run follows another if it is less than this far below it in value,
_FOLLOWING_GAP = 0.5
# and this close to it in each slope, in units of the initial sigma,
_SLOPE_DISTANCE = 0.05
# and this close in each other coordinate, outright plus relative to its size.
_ABSOLUTE_DISTANCE = 0.3
_RELATIVE_DISTANCE = 0.05
# Terms whose logs are below this are all alike.
_LOG_NEGLIGIBLE = -30
# After _PATIENCE steps a run is given up if, at its pace over the last _PACE_STEPS, it would take
# more than _HORIZON steps to come within _GRACE of the best maximum.
_PATIENCE = 12
_PACE_STEPS = 6
_HORIZON = 60
_GRACE = 1.0


@dataclass
class Candidates(Points):
    """The points at which runs ended.

    `wall` marks those at a wall of the density (see `local_maximum`), and `postponed` those that
    `StoppingRule` left to go on with the next batch.
    """

    wall: Array
    postponed: Array

    @classmethod
    def of(cls, coordinates: Coordinates, points: Points) -> "Candidates":
        """Classify the ends of runs.

        A wall can be sharpened without end, so a run that reaches one counts as converged.
        """
        wall = is_degenerate(coordinates, points) & np.isfinite(points.value)
        return cls(
            points.x,
            points.value,
            points.gradient,
            points.hessian,
            converged=points.converged | wall,
            wall=wall,
            postponed=np.zeros(len(wall), bool),
        )

    @property
    def regular(self) -> Array:
        """Which points are maxima that are not at a wall."""
        return self.converged & ~self.wall

    def distinct(self, among: Array, most: int) -> Array:
        """Return the rows of the best few points in the mask `among` that differ in value."""
        rows = np.flatnonzero(among & np.isfinite(self.value))
        rows = rows[np.argsort(-self.value[rows], kind="stable")]
        is_new = np.diff(self.value[rows], prepend=np.inf) < -SAME_MAXIMUM
        return rows[is_new][:most]

    def leader(self) -> int:
        """Return the row of the best regular maximum, or else of the highest point."""
        return int(np.lexsort((self.value, self.regular & np.isfinite(self.value)))[-1])

    def best_regular(self) -> float:
        """Return the value of the best regular maximum, or -inf if there is none."""
        return float(self.value[self.regular].max(initial=-np.inf))


class StoppingRule:
    """Stops runs that follow in another's steps, or trail the best maximum and barely rise.

    It is the `abandon` argument of `maximise`, and marks the first kind in `followers`. The runs
    are also compared with the `known` points. A larger `leniency` makes it slower to give up.

    Once a maximum is known and no more than `stragglers` runs are left, these are `postponed`: a
    step of a few runs takes nearly as long as a step of many, so they had better join the next
    batch.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        n_runs: int,
        known: Candidates | None = None,
        leniency: float = 1.0,
        stragglers: int = 0,
    ) -> None:
        self._coordinates = coordinates
        self._known = known
        self._leniency = leniency
        self._stragglers = stragglers
        self._past_values: list[Array] = []
        self._is_slope = np.array([axis.role is Role.SLOPE for axis in coordinates.axes])
        self._slope_distance = _SLOPE_DISTANCE * np.exp(-max(coordinates.anchor.log_shape, 0.0))
        self.followers = np.zeros(n_runs, bool)
        self.postponed = np.zeros(n_runs, bool)

    def __call__(self, step: int, best: Points, active: Array) -> Array:
        """Return which of the runs at the places `active` are to stop, at every second step."""
        self._past_values.append(best.value.copy())
        if step < 2 or step % 2:
            return np.zeros(len(active), bool)
        stop = self._is_follower(best, active)
        self.followers[active[stop]] = True
        if step >= _PATIENCE * self._leniency:
            value = best.value[active]
            pace = (value - self._past_values[-1 - _PACE_STEPS][active]) / _PACE_STEPS
            highest = self._best_regular(best)
            stop |= highest - value > _GRACE * self._leniency + _HORIZON * pace
            if highest > -np.inf and (~stop).sum() <= self._stragglers:
                self.postponed[active[~stop]] = True
                stop[:] = True
        return stop

    def _is_follower(self, best: Points, active: Array) -> Array:
        """Return which active runs lie close to a slightly higher run or known point."""
        x = best.x
        value = best.value
        if self._known is not None:
            x = np.concatenate([x, self._known.x])
            value = np.concatenate([value, self._known.value])
        lead = value - value[active, None]
        follower, leader = np.nonzero((lead > 0) & (lead < _FOLLOWING_GAP))
        behind = np.maximum(x[active[follower]], _LOG_NEGLIGIBLE)
        ahead = np.maximum(x[leader], _LOG_NEGLIGIBLE)
        other_distance = _ABSOLUTE_DISTANCE + _RELATIVE_DISTANCE * np.abs(ahead)
        distance = np.where(self._is_slope, self._slope_distance, other_distance)
        is_close = (np.abs(behind - ahead) < distance).all(1)
        is_follower = np.zeros(len(active), bool)
        is_follower[follower[is_close]] = True
        return is_follower

    def _best_regular(self, runs: Points) -> float:
        """Return the value of the best regular maximum among the runs and the known points."""
        regular = runs.converged & ~is_degenerate(self._coordinates, runs)
        best_known = -np.inf if self._known is None else self._known.best_regular()
        return float(runs.value[regular].max(initial=best_known))
