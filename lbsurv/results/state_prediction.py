"""Predictions for each of some states, with their intervals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates
from lbsurv.prediction.relative_survival import headed
from lbsurv.results.prediction import BAND_COLUMNS, Prediction


def by_state(
    values: Array, index: pd.Index, states: list[Any], times: Array, heading: str | None = None
) -> pd.DataFrame:
    """Return a frame with a row for each input row and time, and a column for each state.

    `values` has the shape (rows, states, times).
    """
    rows = index.repeat(len(times))
    levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
    labels = pd.MultiIndex.from_arrays([*levels, pd.Index(np.tile(times, len(index)), name="time")])
    flat = values.swapaxes(1, 2).reshape(len(labels), len(states))
    columns = pd.Index(states, name="state", tupleize_cols=False)
    return headed(pd.DataFrame(flat, labels, columns), heading)


class StatePrediction(Prediction):
    """A `Prediction` with a value for each state."""

    def __init__(
        self, estimates: Estimates, time_name: str, index: pd.Index, states: list[Any]
    ) -> None:
        if len(index) > 1:
            labels = [f"{row}: {state!s}" for row in index for state in states]
        else:
            labels = [str(state) for _ in index for state in states]
        super().__init__(
            replace(estimates, index=pd.Index(labels, name=index.name or "state")), time_name
        )
        self._index = index
        self._states = states

    def _table(self, values: Array) -> pd.DataFrame:
        """Return values of the shape (rows and states, times) as `predict` lays them out."""
        times = self._estimates.request.points
        shaped = values.reshape(len(self._index), len(self._states), len(times))
        return by_state(shaped, self._index, self._states, times, self._estimates.heading)

    @property
    def predicted(self) -> pd.DataFrame:
        """The values alone, shaped as `predict` returns them."""
        return self._table(self._estimates.scale.back(self._estimates.working))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with their errors and confidence limits.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each input row, `time` and `state`, with `predicted`, `se`, `ci_lower` and
            `ci_upper`.
        """
        times = self._estimates.request.points
        states = self._states
        n_rows = len(self._index)
        columns = {
            "time": np.tile(times.repeat(len(states)), n_rows),
            "state": states * (n_rows * len(times)),
        }
        for name, band in zip(BAND_COLUMNS, self._estimates.bands(alpha), strict=True):
            columns[name] = self._table(band).to_numpy().ravel()
        table = pd.DataFrame(columns, self._index.repeat(len(times) * len(states)))
        return headed(table, self._estimates.heading)
