"""Predictions with their intervals, as a table or a plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lbsurv.prediction.bands import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The columns of a summary frame, in the order of `Estimates.bands`.
BAND_COLUMNS = ("predicted", "se", "ci_lower", "ci_upper")


class Prediction:
    """Predicted values with intervals. `predicted` is shaped as `predict` returns it."""

    def __init__(self, estimates: Estimates, time_name: str) -> None:
        self._estimates = estimates
        self._time_name = time_name

    @property
    def predicted(self) -> pd.DataFrame | pd.Series:
        """The values alone, shaped as `predict` returns them."""
        return self._estimates.predicted

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each input row and time (or q), with `predicted`, `se`, `ci_lower`,
        `ci_upper`."""
        request = self._estimates.request
        index = self._estimates.index
        columns = {}
        if request.axis:
            columns[request.axis] = np.tile(request.points, len(index))
        for name, band in zip(BAND_COLUMNS, self._estimates.bands(alpha), strict=True):
            columns[name] = band.ravel()
        return pd.DataFrame(columns, index=index.repeat(len(request.points)))

    def plot(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """A curve with its band for each row; for a median or mean, a point with its interval."""
        from lbsurv.plots.inference import plot_prediction

        estimates = self._estimates
        request = estimates.request
        value, _, lower, upper = estimates.bands(alpha)
        axis = self._time_name if request.axis == "time" else request.axis
        bands = value, lower, upper
        return plot_prediction(estimates.index, request.points, axis, bands, estimates.label, ax)
