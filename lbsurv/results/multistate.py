"""A multi-state model, as users hold it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from lbsurv.reporting import states as reporting
from lbsurv.results.state_methods import StateMethods
from lbsurv.results.unavailable import for_each

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MultiState(StateMethods):
    """What `multistate` and `fit_multistate` return."""

    _called = "A multi-state model"
    _instead = "Each transition has its own, so ask one of its .fits."
    _reasons = for_each(
        "reliability gain b_life incidence", "Use predict() for the chance of each state."
    )

    def __repr__(self) -> str:
        names = ", ".join(self._model.graph.names)
        return f"<lbsurv multi-state model on a {self.clock} clock: {names}>"

    @property
    def fits(self) -> dict[tuple[Any, Any], Any]:
        """Each transition's own result, by (from, to)."""
        return dict(zip(self._model.graph.pairs, self._results, strict=True))

    @property
    def states(self) -> list[Any]:
        """In the order of the predictions."""
        return list(self._model.graph.states)

    @property
    def clock(self) -> str:
        """ "forward" or "reset"."""
        return self._model.graph.clock

    @property
    def transitions(self) -> pd.DataFrame:
        """The moves that were fitted, from each state to each, and the rows that end in none."""
        return reporting.transitions_table(self._model)

    def plot(
        self, newdata: Any = None, *, start: Any = None, horizon: Any = None, ax: Axes | None = None
    ) -> Axes:
        """The states' probabilities, stacked, for one row or as the mean of many.

        By default they are for the fitted subjects, and end with their follow-up.
        """
        return reporting.plot_stacked(self._model, newdata, start, horizon, ax)

    def plot_states(self, by: str | None = None) -> Figure:
        """Each state's fitted probability over its Aalen-Johansen estimate, in groups of the
        covariate `by`. The default is the first covariate with few values."""
        return reporting.plot_states(self._model, by)
