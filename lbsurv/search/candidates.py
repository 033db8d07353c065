"""The ends of many climbs, and the rules that stop a climb early."""

from dataclasses import dataclass

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.local_maximum import is_degenerate

# Heights closer than this belong to one maximum.
SAME_MAXIMUM = 2e-3
# One climb follows another if they are this close in each slope, in units of the initial sigma,
# and in the other coordinates, outright and relative to their size.
_SAME_SLOPE, _SAME_PLACE, _SAME_SHARE = 0.05, 0.3, 0.05
# After this many steps a climb is given up if, at its recent pace, it would take more than
# _HORIZON steps to come within _GRACE of the best maximum.
_PATIENCE, _HORIZON, _GRACE = 12, 60, 1.0


@dataclass
class Candidates(Points):
    """Points where climbs ended."""

    wall: Array
    postponed: Array

    @classmethod
    def of(cls, coordinates: Coordinates, found: Points) -> "Candidates":
        """A wall can be sharpened without end, so a climb that reaches one has ended."""
        wall = is_degenerate(coordinates, found) & np.isfinite(found.value)
        ended, postponed = found.converged | wall, np.zeros(len(wall), bool)
        return cls(found.x, found.value, found.gradient, found.hessian, ended, wall, postponed)

    @property
    def regular(self) -> Array:
        return self.converged & ~self.wall

    def distinct(self, among: Array, most: int) -> Array:
        """The best few of the chosen rows that differ in height."""
        rows = np.flatnonzero(among & np.isfinite(self.value))
        rows = rows[np.argsort(-self.value[rows], kind="stable")]
        return rows[np.diff(self.value[rows], prepend=np.inf) < -SAME_MAXIMUM][:most]

    def leader(self) -> int:
        """The row of the best regular maximum, or else of the highest point."""
        return int(np.lexsort((self.value, self.regular & np.isfinite(self.value)))[-1])

    def best_regular(self) -> float:
        return float(self.value[self.regular].max(initial=-np.inf))


class StoppingRule:
    """Stops climbs that follow in another's steps, or trail the best maximum and barely rise.

    Once a maximum is known and no more than `stragglers` are left, these are `postponed`: a step
    of a few climbs takes nearly as long as a step of many, so they had better join the next batch.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        n_runs: int,
        known: Candidates | None = None,
        leniency: float = 1.0,
        stragglers: int = 0,
    ) -> None:
        self._coordinates, self._known, self._leniency = coordinates, known, leniency
        self._history: list[Array] = []
        self._stragglers = stragglers
        self._is_slope = np.array([axis.role is Role.SLOPE for axis in coordinates.axes])
        self._near = _SAME_SLOPE * np.exp(-max(coordinates.anchor.log_shape, 0.0))
        self.followers, self.postponed = np.zeros((2, n_runs), bool)

    def __call__(self, step: int, best: Points, active: Array) -> Array:
        self._history.append(best.value.copy())
        stop = np.zeros(len(active), bool)
        if step < 2 or step % 2:
            return stop
        x, value = best.x, best.value
        if self._known is not None:
            x, value = (
                np.concatenate([x, self._known.x]),
                np.concatenate([value, self._known.value]),
            )
        lead = value - value[active, None]
        follower, leader = np.nonzero((lead > 0) & (lead < 0.5))
        # Terms as faint as e^-30 are all alike.
        behind, ahead = np.maximum(x[active[follower]], -30), np.maximum(x[leader], -30)
        near = np.where(self._is_slope, self._near, _SAME_PLACE + _SAME_SHARE * np.abs(ahead))
        stop[follower[(np.abs(behind - ahead) < near).all(1)]] = True
        self.followers[active[stop]] = True
        if step >= _PATIENCE * self._leniency:
            pace = (value[active] - self._history[-7][active]) / 6
            top = self._best_regular(best)
            stop |= top - value[active] > _GRACE * self._leniency + _HORIZON * pace
            if top > -np.inf and (~stop).sum() <= self._stragglers:
                self.postponed[active[~stop]] = True
                stop[:] = True
        return stop

    def _best_regular(self, runs: Points) -> float:
        regular = runs.converged & ~is_degenerate(self._coordinates, runs)
        known = -np.inf if self._known is None else self._known.best_regular()
        return float(runs.value[regular].max(initial=known))
