"""The results of diagnostics that can be plotted."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lbsurv.diagnostics.envelope import EnvelopeValues
from lbsurv.diagnostics.influence import InfluenceValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Envelope(EnvelopeValues):
    __doc__ = EnvelopeValues.__doc__

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the sorted residuals in their simulated band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_envelope

        return plot_envelope(self, ax)


class Influence(InfluenceValues):
    __doc__ = InfluenceValues.__doc__

    def plot(self) -> Figure:
        """Plot each row's displacement and dfbetas, with the largest labelled.

        Returns
        -------
        matplotlib Figure
        """
        from lbsurv.plots.inference import plot_influence

        return plot_influence(self.dfbetas, self.displacement)
