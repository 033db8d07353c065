"""Predictions with their intervals, as a table or a plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lbsurv.prediction.bands import Estimates
from lbsurv.prediction.relative_survival import headed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The columns of a summary frame, in the order of `Estimates.bands`.
BAND_COLUMNS = ("predicted", "se", "ci_lower", "ci_upper")


class Prediction:
    """Predicted values with their standard errors and pointwise intervals."""

    def __init__(self, estimates: Estimates, time_name: str) -> None:
        self._estimates = estimates
        self._time_name = time_name

    @property
    def predicted(self) -> pd.DataFrame | pd.Series:
        """The values alone, shaped as `predict` returns them."""
        return self._estimates.predicted

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with their errors and confidence limits.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each input row and each `time` or `q`, with `predicted`, `se`, `ci_lower` and
            `ci_upper`. A model of several states also has a row for each `state`.
        """
        request = self._estimates.request
        index = self._estimates.index
        columns = {}
        if request.axis:
            columns[request.axis] = np.tile(request.points, len(index))
        for name, band in zip(BAND_COLUMNS, self._estimates.bands(alpha), strict=True):
            columns[name] = band.ravel()
        table = pd.DataFrame(columns, index=index.repeat(len(request.points)))
        return headed(table, self._estimates.heading)

    def plot(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot a curve with its band for each row; for a median or mean, a point and its interval.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.plots.inference import plot_prediction

        estimates = self._estimates
        request = estimates.request
        value, _, lower, upper = estimates.bands(alpha)
        axis = self._time_name if request.axis == "time" else request.axis
        bands = value, lower, upper
        label = estimates.heading or estimates.label
        return plot_prediction(estimates.index, request.points, axis, bands, label, ax)
