"""Models ranked on the same rows, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lbsurv.errors import InputError
from lbsurv.selection.ranking import LIFELINES, Ranking
from lbsurv.verdict.estimate import FAILED
from lbsurv.verdict.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 4


class Comparison:
    """`table` ranks by AIC, with degenerate and failed fits last. `fits` holds lbsurv's results,
    `coefficients` their estimates side by side, and `lifelines` the fitted WeibullAFTFitter."""

    def __init__(self, ranking: Ranking, results: Mapping[str, Any]) -> None:
        self.table, self.coefficients = ranking.table, ranking.coefficients
        self.fits = {name: results[name] for name in ranking.table.index if name in results}
        self.lifelines, self._drawable = ranking.lifelines, ranking.fits

    def __repr__(self) -> str:
        columns = ["llf", "k", "aic", "delta_aic", "bic", "status", "effect"]
        shown = self.table.filter(columns).to_string(float_format="{:.3f}".format)
        notes = "\n".join(f"{name}: {note}" for name, note in self.table["note"].items() if note)
        coefficients = (
            self.coefficients.stack(0, future_stack=True)
            .dropna(how="all")
            .to_string(float_format="{:.4g}".format)
            if len(self.coefficients)
            else ""
        )
        return "\n\n".join(filter(None, [shown, coefficients, notes]))

    def _best(self) -> dict[str, Fit]:
        usable = [name for name, status in self.table["status"].items() if status != FAILED]
        return {
            str(name): self._drawable[str(name)]
            for name in usable
            if name in usable[:_MOST_CURVES] or name == LIFELINES
        }

    def plot(self) -> Figure:
        """The ranking, and the survival and hazard of the best four fits and of lifelines'."""
        from lbsurv.results.figures import plot_comparison

        return plot_comparison(self.table, self._best())

    def plot_density(self, ax: Axes | None = None) -> Axes:
        """A histogram of the times with the densities of the same fits."""
        from lbsurv.results.figures import plot_density

        if not self._best():
            raise InputError(
                "No family could be fitted, so there is no density to draw; see table['note']."
            )
        return plot_density(self._best(), ax)
