"""What a fit and an average both offer reliability engineers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lbsurv.argument_types import Column, Data, Numbers, Time, Times
from lbsurv.errors import check_choice, gives_advice, plain_number
from lbsurv.families.distribution import Distribution
from lbsurv.fitting.fit import FittedModel
from lbsurv.prediction.estimands import fitted_distribution
from lbsurv.prediction.predictors import ModelPredictor
from lbsurv.reliability import probability
from lbsurv.reliability.accelerated import acceleration, stress_constants, stress_grid, tested_units
from lbsurv.reliability.forecast import Fleet
from lbsurv.reporting.relative_plots import marked_if_relative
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

    def distribution(self, row: Data | None = None) -> Distribution:
        """Return the fitted distribution of the lifetime for one row of covariates.

        Parameters
        ----------
        row : dict, Series or DataFrame, optional
            One row, with no covariate missing. By default all columns of the design but the
            intercept are 0.

        Returns
        -------
        Distribution
            It has `pdf`, `sf`, `ppf`, `rvs`, `mean` and others, as SciPy's distributions do.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> round(float(res.distribution({"drug": 1}).sf(1000)), 2)
        0.76
        """
        return fitted_distribution(self._fit, row)

    @gives_advice
    def forecast(
        self,
        horizon: Times,
        newdata: Data | None = None,
        *,
        age: Column | None = None,
        count: Column | None = None,
        shipments: Data | None = None,
        warranty: Time | None = None,
        by_period: bool = False,
    ) -> Prediction:
        """Forecast how many of the units still running will fail within each further `horizon`.

        A unit of age a fails within a further time h with the chance 1 - S(a + h) / S(a), and the
        forecast is the sum of those chances. It is a total for as many units as the weights stand
        for as they were given, also if they are sampling weights.

        For repeated events it is the number of further events, from the end of each unit's rows. A
        unit in a fitted cluster has that cluster's frailty, as far as the fit knows it.

        Parameters
        ----------
        horizon : float or list
            Lengths of time from now.
        newdata : DataFrame or dict, optional
            The fleet; by default the fitted rows that were censored. If it has the fit's outcome
            columns, they give the ages, and rows that failed are left out.
        age : str, array or float, optional
            The age of each row of `newdata`, if the fit's outcome columns do not give it.
        count : str, array or float, optional
            The number of units in each row of `newdata`. The default is the fit's column of
            weights, or else 1.
        shipments : dict, Series or DataFrame, optional
            Units that enter service later, by the time from now, as in `{1: 3000, 2: 3500}`. A
            frame has those times as its index, and the columns `count` and any covariates.
        warranty : float, optional
            The age after which failures do not count. Rows from `read_warranty` bring their own
            warranty and planned shipments.
        by_period : bool, default False
            Whether to count from each horizon to the next, instead of from now.

        Returns
        -------
        Prediction
            Its interval is for the count itself: it holds both chance and the fit's uncertainty.

        Raises
        ------
        InputError
            If the fit has `background=`, and so is of excess deaths only.

        Examples
        --------
        >>> import lbsurv
        >>> res = lbsurv.fit("Surv(time, cens) ~ 1", lbsurv.datasets.load("meeker"), "weibull")
        >>> res.forecast(100).summary_frame().round(1)
                time  predicted   se  ci_lower  ci_upper
        fleet  100.0        2.5  1.5       0.0       6.0
        """
        fleet = Fleet.of(self._fit, horizon, newdata, age, count, shipments, warranty, by_period)
        share = self._predictor.bands(fleet.expected_share(self._fit))
        counts = fleet.counts(share, fleet.moments(self._fit))
        return Prediction(counts, f"further {self._fit.design.time_name}")

    def acceleration_factor(self, test: Data, use: Data, *, q: float = 0.1) -> Prediction:
        """Predict the life at the condition of use over that at each test condition.

        That is the time in use for which one unit of time on test stands.

        Parameters
        ----------
        test : DataFrame or dict
            The covariates of each test condition, such as `{"celsius": [125, 150]}`.
        use : DataFrame or dict
            Those in use: one row, or one for each row of `test`.
        q : float, default 0.1
            The quantile that stands for life. It matters only if the stress does more than scale
            time.

        Returns
        -------
        Prediction
            The factor for each row of `test`, with intervals.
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
        """Plot the data and the fit on probability paper, with bands, B10 life and parameters.

        Exact failures are plotted at Johnson's adjusted ranks with Bernard's median, and
        inspections at Turnbull's estimate. A step-stress test is drawn in equivalent time at the
        stress that had most failures.

        Parameters
        ----------
        paper : {"weibull", "lognormal", "loglogistic", "exponential"}, default "weibull"
            The family whose distributions are straight lines on the plot.
        by : str, optional
            The covariate whose values form the groups. By default each tested condition is one, if
            there are few.
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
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
        use: float | Mapping[str, Any] | pd.Series | None = None,
        *,
        q: Numbers = (0.1, 0.5, 0.9),
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot quantiles of life against a stress, out to its level in use.

        Parameters
        ----------
        stress : str, optional
            The covariate. The default is the first numeric one.
        use : float or dict, optional
            The stress in use, or a dict of it and other covariates. Those are held at its values,
            or else at the commonest tested ones, and the units' times are converted to them by the
            fit.
        q : list of float, default (0.1, 0.5, 0.9)
            The shares failed, each of which gets a line. The first also gets a band.
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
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
        ax = plot_life_stress(lines, units, grid.use, grid.scale, names, notes, ax)
        return marked_if_relative(ax, fit)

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
