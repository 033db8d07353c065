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
        """Each cluster's estimated frailty, for a model that was fitted with `frailty=`.

        The frame has the posterior `mean` of the multiplier, its 95% limits `ci_lower` and
        `ci_upper`, and the cluster's `n_events`. If the frailty multiplies time, a value above 1 is
        a longer life. An average gives hazard ratios.
        """
        return self._predictor.frailty_table(alpha=0.05)

    def plot_frailties(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot the clusters in order of their frailties, with intervals.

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
        from lbsurv.plots.inference import plot_frailties

        table = self._predictor.frailty_table(alpha)
        frailty = self._fit.problem.family.frailty
        return plot_frailties(table, frailty.scale if frailty else "hazard", alpha, ax)

    def plot_mcf(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot the expected count of repeated events over their mean cumulative function.

        The model must have been fitted with `recurrent=True`.

        Parameters
        ----------
        by : str, optional
            The covariate whose values, or ranges of values, form the groups. The default is the
            first covariate with few values, and otherwise thirds of the predicted risk.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_mcf

        return plot_mcf(self._fit, by, ax)

    def test_trend(self) -> pd.DataFrame:
        """Test whether each unit's repeated events come at a constant rate.

        Laplace's test and that of MIL-HDBK-189 compare the events' places in each unit's follow-up
        with an even spread. They use no family, and hold however the units' rates differ.

        Returns
        -------
        DataFrame
            The rows "laplace" and "mil_hdbk_189", with `statistic`, `df`, the two-sided `pvalue`,
            and `rate`, which is "rising" or "falling".

        Raises
        ------
        InputError
            If the model was not fitted with `recurrent=True`.
        """
        return trend_tests(self._fit)
