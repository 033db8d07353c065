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
        """The sorted residuals in their simulated band."""
        from lbsurv.plots.residuals import plot_envelope

        failed = f", {self.n_failed} failed" if self.n_failed else ""
        band = f"{self.level:.0%} band ({self.n_sim} samples{failed})"
        if self._is_of_a_part:
            band += f"\nof {len(self.table)} random subjects"
        return plot_envelope(self.table, self.kind, self.pvalue, band, ax)


class Influence(InfluenceValues):
    __doc__ = InfluenceValues.__doc__

    def plot(self) -> Figure:
        """Each row's displacement and dfbetas, with the largest labelled."""
        from lbsurv.plots.inference import plot_influence

        return plot_influence(self.dfbetas, self.displacement)
