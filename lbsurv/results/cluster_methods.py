"""What a fit and an average both offer for clusters and repeated events."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lbsurv.fitting.fit import FittedModel
from lbsurv.prediction.predictors import ModelPredictor
from lbsurv.reliability.repairable import trend_tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ClusterMethods:
    """The methods of a fit or an average that concern frailties and repeated events."""

    _fit: FittedModel
    _predictor: ModelPredictor

    @property
    def frailties(self) -> pd.DataFrame:
        """By cluster, the posterior `mean` of the multiplier, its 95% limits, and `n_events`.

        If it multiplies time, a value above 1 is a longer life. An average gives hazard ratios.
        """
        return self._predictor.frailty_table(alpha=0.05)

    def plot_frailties(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """The clusters in order of their frailties, with intervals."""
        from lbsurv.plots.inference import plot_frailties

        table = self._predictor.frailty_table(alpha)
        frailty = self._fit.problem.family.frailty
        return plot_frailties(table, frailty.scale if frailty else "hazard", alpha, ax)

    def plot_mcf(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """The expected count of repeated events over their observed mean cumulative function, in
        groups of the covariate `by`."""
        from lbsurv.reporting.figures import plot_mcf

        return plot_mcf(self._fit, by, ax)

    def test_trend(self) -> pd.DataFrame:
        """Laplace's and MIL-HDBK-189's tests that each unit's events come at a constant rate.

        They use no family, and hold however the units' rates differ. `rate` is the direction.
        """
        return trend_tests(self._fit)
