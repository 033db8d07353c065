"""What a fit and an average both offer reliability engineers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lbsurv.errors import check_choice, gives_advice, plain_number
from lbsurv.families.distribution import Distribution
from lbsurv.fitting.fit import FittedModel
from lbsurv.prediction.estimands import fitted_distribution
from lbsurv.prediction.predictors import ModelPredictor
from lbsurv.reliability import probability
from lbsurv.reliability.accelerated import acceleration, stress_constants, stress_grid, tested_units
from lbsurv.reliability.forecast import Fleet
from lbsurv.results.prediction import Prediction
from lbsurv.results.prediction_methods import PredictionMethods

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_fits_on_paper(fits: Mapping[str, FittedModel], paper: str, ax: Axes | None) -> Axes:
    """Draw the rows that several fits share on probability paper, with each fit's curve."""
    from lbsurv.plots.engineering import PAPERS, Band, plot_probability

    check_choice("paper", paper, PAPERS)
    fits = {name: probability.at_one_stress(fit.first_events) for name, fit in fits.items()}
    first = next(iter(fits.values()))
    rows = np.ones(len(first.problem.lifetimes), bool)
    points = {"": probability.plotting_positions(first.problem.lifetimes, first.problem.units)}
    (times,) = probability.times_to_draw(first, [rows])
    curves = {}
    for name, fit in fits.items():
        curves[name] = Band(times, probability.fitted_share(fit, rows, times))
    return plot_probability(
        paper, points, curves, probability.B10, (first.design.time_name, None), ax
    )


class ReliabilityMethods(PredictionMethods):
    """The forecasts, acceleration factors and engineering plots of a fit or an average."""

    _fit: FittedModel
    _predictor: ModelPredictor

    def distribution(self, row: Any = None) -> Distribution:
        """The fitted distribution for one row (a dict, Series or one-row frame), or at
        covariates 0."""
        return fitted_distribution(self._fit, row)

    @gives_advice
    def forecast(
        self,
        horizon: Any,
        newdata: Any = None,
        *,
        age: Any = None,
        count: Any = None,
        shipments: Any = None,
        warranty: Any = None,
        by_period: bool = False,
    ) -> Prediction:
        """How many of the units still running will fail within each further `horizon`.

        For repeated events it is the number of further events, from the end of each unit's rows.
        A unit in a fitted cluster has that cluster's frailty, as far as the fit knows it.

        Parameters
        ----------
        horizon : float or list
            Lengths of time from now.
        newdata : DataFrame, optional
            The fleet; by default the fitted rows that were censored. If it has the fit's outcome
            columns, they give the ages, and rows that failed are left out.
        age, count : str or array, optional
            Each row's age and number of units, if the fit's columns do not give them.
        shipments : dict, Series or DataFrame, optional
            Units that enter service later, by the time from now, as in `{1: 3000, 2: 3500}`. A
            frame has those times as its index, and the columns `count` and any covariates.
        warranty : float, optional
            The age after which failures do not count. Rows from `read_warranty` bring their own
            warranty and planned shipments.
        by_period : bool
            Whether to count from each horizon to the next, instead of from now.

        Returns
        -------
        Prediction
            Its interval is for the count itself: it holds both chance and the fit's uncertainty.
        """
        fleet = Fleet.of(self._fit, horizon, newdata, age, count, shipments, warranty, by_period)
        share = self._predictor.bands(fleet.expected_share(self._fit))
        counts = fleet.counts(share, fleet.moments(self._fit))
        return Prediction(counts, f"further {self._fit.design.time_name}")

    def acceleration_factor(self, test: Any, use: Any, *, q: float = 0.1) -> Prediction:
        """The life at the `use` condition over that at each row of `test`, with intervals.

        Life is the quantile `q`, which matters only if the stress does more than scale time.
        """
        factor = self._predictor.bands(acceleration(self._fit, test, use, q))
        return Prediction(factor, self._predictor.time_name)

    def plot_probability(
        self,
        paper: str = "weibull",
        by: str | None = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """The data and the fit on "weibull", "lognormal", "loglogistic" or "exponential" paper,
        in groups of the covariate `by`, with pointwise bands, the B10 life and the parameters.

        A step-stress test is drawn in equivalent time at the stress that had most failures.
        """
        from lbsurv.plots.engineering import PAPERS, Band, plot_probability

        check_choice("paper", paper, PAPERS)
        fit = probability.at_one_stress(self._fit.first_events)
        title, groups = probability.levels_of(fit, by)
        grids = probability.times_to_draw(fit, list(groups.values()))
        points = {}
        curves = {}
        for (label, rows), times in zip(groups.items(), grids, strict=True):
            data = fit.problem.lifetimes.take(rows)
            points[label] = probability.plotting_positions(data, fit.problem.units[rows])
            share_failed = self._predictor.bands(probability.share_failed(rows, times, fit))
            value, _, lower, upper = share_failed.bands(alpha)
            curves[label] = Band(times, value[0], lower[0], upper[0])
        return plot_probability(
            paper,
            points,
            curves,
            probability.B10,
            (fit.design.time_name, title),
            ax,
            self._constants(alpha),
        )

    def plot_life_stress(
        self,
        stress: str | None = None,
        use: Any = None,
        *,
        q: Sequence[float] = (0.1, 0.5, 0.9),
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Quantiles of life against a stress, out to its `use` level; the first has a band.

        With other covariates, `use` is a dict. They are held at its values, or else at the
        commonest tested ones, and the units' times are converted to those by the fit.
        """
        from lbsurv.plots.engineering import Band, plot_life_stress

        fit = self._fit.first_events
        grid = stress_grid(fit, stress, use)
        quantiles = self.get_prediction(grid.rows, "quantile", q=q)._estimates
        shares = quantiles.request.points
        value, _, lower, upper = quantiles.bands(alpha)
        levels = grid.rows[grid.stress].to_numpy()
        lines = {
            f"B{100 * share:g}": Band(levels, value[:, j], lower[:, j], upper[:, j])
            for j, share in enumerate(shares)
        }
        units, is_converted = tested_units(fit, grid, shares[0])
        notes = [f"{name} held at {probability.level_name(at)}" for name, at in grid.held.items()]
        if is_converted:
            notes.append("times converted by the fit")
        notes += self._constants(alpha, with_shapes=False)
        names = grid.stress, self._fit.design.time_name
        return plot_life_stress(lines, units, grid.use, grid.scale, names, notes, ax)

    def _parameters(self, alpha: float, with_shapes: bool) -> pd.DataFrame:
        """Return the parameters to print on a plot, each as a row of its value and two limits."""
        raise NotImplementedError

    def _constants(self, alpha: float, with_shapes: bool = True) -> list[str]:
        """Return the text that a plot prints for each of `_parameters`."""
        usual_names = stress_constants(self._fit.design)
        if len(set(usual_names.values())) < len(usual_names):
            # Two terms of one kind could not be told apart by the name of their constant.
            usual_names = {}
        texts = []
        for name, value, lower, upper in self._parameters(alpha, with_shapes).itertuples():
            text = f"{usual_names.get(name, name)} = {plain_number(value, digits=4)}"
            if lower < upper:
                level = f"{100 * (1 - alpha):g}%"
                text += f"\n  {level} interval {plain_number(lower)} to {plain_number(upper)}"
            texts.append(text)
        return texts
