"""The ends of many climbs, and the rules that stop a climb early."""

from dataclasses import dataclass

import numpy as np

from lbsurv.estimation.chart import Chart
from lbsurv.estimation.limits import is_degenerate
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points

# Heights closer than this belong to one maximum.
SAME_MAXIMUM = 2e-3
_SAME_PLACE = 0.1
# After this many steps a climb is given up if, at its recent pace, it would take more than
# _HORIZON steps to come within _GRACE of the best maximum.
_PATIENCE, _HORIZON, _GRACE = 12, 60, 1.0


@dataclass
class Peaks(Points):
    """Points where climbs ended, each in the full model (0) or in a sub-model."""

    model: Array
    wall: Array

    @property
    def regular(self) -> Array:
        return self.converged & ~self.wall

    def distinct(self, among: Array, most: int) -> Array:
        """The best few of the chosen rows that differ in height."""
        rows = np.flatnonzero(among & np.isfinite(self.value))
        rows = rows[np.argsort(-self.value[rows], kind="stable")]
        return rows[np.diff(self.value[rows], prepend=np.inf) < -SAME_MAXIMUM][:most]

    def best_regular(self, model: int = 0) -> float:
        return float(self.value[self.regular & (self.model == model)].max(initial=-np.inf))


class Referee:
    """Stops climbs that follow in another's steps, or trail the best maximum and barely rise."""

    def __init__(
        self, chart: Chart, model: Array, known: Peaks | None, columns: Array, leniency: float
    ) -> None:
        self._chart, self._model, self._leniency = chart, model, leniency
        self._history: list[Array] = []
        self.followers = np.zeros(len(model), bool)
        self._known = (
            None
            if known is None
            else (known.x[:, columns], known.value, known.model, known.regular)
        )

    def __call__(self, step: int, best: Points, active: Array) -> Array:
        self._history.append(best.value.copy())
        stop = np.zeros(len(active), bool)
        if step < 2 or step % 2:
            return stop
        field = (
            best.x,
            best.value,
            self._model,
            best.converged & ~is_degenerate(self._chart, best),
        )
        if self._known is not None:
            field = tuple(map(np.concatenate, zip(field, self._known, strict=True)))  # type: ignore[assignment]
        x, value, model, regular = field
        same, lead = model == self._model[active, None], value - value[active, None]
        follower, leader = np.nonzero(same & (lead > 0) & (lead < 0.5))
        # Terms as faint as e^-30 are all alike.
        distance = np.abs(np.maximum(x[active[follower]], -30) - np.maximum(x[leader], -30)).max(1)
        stop[follower[distance < _SAME_PLACE]] = True
        self.followers[active[stop]] = True
        if step >= _PATIENCE * self._leniency:
            pace = (value[active] - self._history[-7][active]) / 6
            stop |= (
                np.where(same & regular, lead, 0.0).max(1)
                > _GRACE * self._leniency + _HORIZON * pace
            )
        return stop
