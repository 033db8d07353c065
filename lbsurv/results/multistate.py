"""A multi-state model, as users hold it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import pandas as pd

from lbsurv.argument_types import Data, Time
from lbsurv.reporting import states as reporting
from lbsurv.results.average import Average
from lbsurv.results.fitted import Results
from lbsurv.results.state_methods import StateMethods
from lbsurv.results.unavailable import for_each

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MultiState(StateMethods):
    """What `multistate` and `fit_multistate` return: a fit for each transition between states."""

    _called = "A multi-state model"
    _instead = "Each transition has its own, so ask one of its .fits."
    _reasons = for_each(
        "reliability gain b_life incidence", "Use predict() for the chance of each state."
    )

    def __repr__(self) -> str:
        names = ", ".join(self._model.graph.names)
        return f"<lbsurv multi-state model on a {self.clock} clock: {names}>"

    @property
    def fits(self) -> dict[tuple[Any, Any], Results | Average]:
        """Each transition's own result, by (from, to)."""
        return dict(zip(self._model.graph.pairs, self._results, strict=True))

    @property
    def states(self) -> list[Any]:
        """The states, in the order in which predictions list them."""
        return list(self._model.graph.states)

    @property
    def clock(self) -> str:
        """The time that hazards depend on: "forward" from the start, or "reset" in each state."""
        return self._model.graph.clock

    @property
    def transitions(self) -> pd.DataFrame:
        """The counts of the moves that were fitted.

        The frame has a row for each state that can be left, and a column for each that can be
        entered. The last column, "no move", counts the censored stays.
        """
        return reporting.transitions_table(self._model)

    def plot(
        self,
        newdata: Data | None = None,
        *,
        start: Hashable | None = None,
        horizon: Time | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the states' probabilities through time, stacked.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            One row of covariates, or several to average over. The default is the fitted subjects.
        start : label, optional
            The state at time 0. By default it is the first state, but the fitted subjects begin
            where they did.
        horizon : float or duration, optional
            The last time to draw. The default is the end of follow-up.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        return reporting.plot_stacked(self._model, newdata, start, horizon, ax)

    def plot_states(self, by: str | None = None) -> Figure:
        """Plot each state's fitted probability over its Aalen-Johansen estimate.

        Parameters
        ----------
        by : str, optional
            The covariate whose values form the groups. The default is the first with few values.

        Returns
        -------
        matplotlib Figure
        """
        return reporting.plot_states(self._model, by)
