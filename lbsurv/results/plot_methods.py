"""The plots that a fit and an average both offer. matplotlib loads with the first."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lbsurv.argument_types import Data, Labels, Time
from lbsurv.arguments import REFITS
from lbsurv.diagnostics.envelope import envelope
from lbsurv.fitting.fit import FittedModel
from lbsurv.prediction.term_effects import term_effects
from lbsurv.results.diagnostics import Envelope

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlotMethods:
    """The plots of curves, residuals and calibration that a fit and an average share."""

    _fit: FittedModel

    def plot_diagnostics(
        self, *, by: str | None = None, n_sim: int = 199, seed: int = 0, n_jobs: int | None = None
    ) -> Figure:
        """Draw six panels: three plots of residuals, their envelope, survival and the hazard.

        Parameters
        ----------
        by : str, optional
            The covariate whose values, or ranges of values, form the groups. The default is the
            first covariate with few values, and otherwise thirds of the predicted risk.
        n_sim : int, default 199
            The number of samples that are simulated and refitted for the envelope.
        seed : int, default 0
            The seed of the random numbers.
        n_jobs : int, optional
            The number of workers, as in joblib. The result does not depend on it.

        Returns
        -------
        matplotlib Figure
        """
        from lbsurv.reporting.figures import plot_diagnostics

        REFITS.check_count("n_sim", n_sim, least=2)

        def draw_envelope(ax: Axes) -> Axes:
            values = envelope(
                self._fit, "deviance", n_sim, level=0.95, refit=True, seed=seed, n_jobs=n_jobs
            )
            return Envelope(**vars(values)).plot(ax)

        return plot_diagnostics(self._fit, draw_envelope, by)

    def plot_terms(self, terms: Labels | None = None, *, alpha: float = 0.05) -> Figure:
        """Plot each covariate's effect with its band, against the average of the fitted rows.

        A fit shows its linear predictors, and an average the log of a hazard ratio averaged over
        follow-up.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to draw. The default is the twelve with the largest effects.
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        matplotlib Figure
        """
        from lbsurv.plots.terms import plot_terms

        return plot_terms(term_effects(self._fit, terms, alpha))

    def plot_residuals(self, kind: str = "deviance", ax: Axes | None = None) -> Axes:
        """Plot the residuals by row, or by subject if there is an `id`.

        Parameters
        ----------
        kind : str, default "deviance"
            The kind of residual, as in `residuals`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_residuals

        return plot_residuals(self._fit, kind, ax)

    def plot_martingale(self, ax: Axes | None = None) -> Axes:
        """Plot martingale residuals against the linear predictor, with a smooth.

        The smooth should stay near 0. A bend suggests that some effect is not straight.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_martingale

        return plot_martingale(self._fit, ax)

    def plot_cox_snell(self, ax: Axes | None = None) -> Axes:
        """Plot the cumulative hazard of the Cox-Snell residuals, which should follow the diagonal.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_cox_snell

        return plot_cox_snell(self._fit, ax)

    def plot_survival(
        self, by: str | None = None, ax: Axes | None = None, *, at_risk: bool = False
    ) -> Axes:
        """Plot each group's mean fitted survival over its Kaplan-Meier or Turnbull estimate.

        Parameters
        ----------
        by : str, optional
            The covariate whose values, or ranges of values, form the groups. The default is the
            first covariate with few values, and otherwise thirds of the predicted risk.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        at_risk : bool, default False
            Whether to print each group's number at risk beneath the time axis.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_survival

        return plot_survival(self._fit, by, ax, at_risk)

    def plot_hazard(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot the fitted hazard of each group as a whole, over the smoothed observed one.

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
        from lbsurv.reporting.figures import plot_hazard

        return plot_hazard(self._fit, by, ax)

    def plot_log_cumhazard(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot observed and fitted log cumulative hazards by group, against log time.

        Under proportional hazards the groups' curves are parallel. A Weibull's are straight.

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
        from lbsurv.reporting.figures import plot_log_cumhazard

        return plot_log_cumhazard(self._fit, by, ax)

    def plot_ttt(self, ax: Axes | None = None) -> Axes:
        """Plot the data's scaled total time on test against the share failed.

        A concave curve suggests a rising hazard, and a convex one a falling hazard. One that is
        convex and then concave suggests a bathtub.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_ttt

        return plot_ttt(self._fit, ax)

    def plot_density(self, ax: Axes | None = None) -> Axes:
        """Plot a histogram of the times with the fitted density.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_density

        return plot_density({self._fit.problem.family.name: self._fit}, ax)

    def plot_pp(self, ax: Axes | None = None) -> Axes:
        """Plot fitted against empirical probabilities, which should follow the diagonal.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_probabilities

        return plot_probabilities(self._fit, quantiles=False, ax=ax)

    def plot_qq(self, ax: Axes | None = None) -> Axes:
        """Plot observed against fitted quantiles; of Cox-Snell residuals if there are covariates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_probabilities

        return plot_probabilities(self._fit, quantiles=True, ax=ax)

    def plot_calibration(
        self,
        time: Time | None = None,
        newdata: Data | None = None,
        *,
        groups: int = 5,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot observed against predicted risk of failure by a time, in groups of predicted risk.

        Parameters
        ----------
        time : float or duration, optional
            The time. The default is the median of the failure times.
        newdata : DataFrame or dict, optional
            Rows with their outcomes. The default is the fitted rows, but only new ones give an
            honest check.
        groups : int, default 5
            The number of groups.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_calibration

        return plot_calibration(self._fit, time, newdata, groups, ax)

    def plot_extrapolation(
        self, horizon: Time | None = None, newdata: Data | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Plot survival past the end of follow-up, with the restricted means of `extrapolation`.

        Parameters
        ----------
        horizon : float or duration, optional
            The time to extrapolate to. The default is three times the follow-up.
        newdata : DataFrame or dict, optional
            The population to average over. By default it is the fitted subjects.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_extrapolation

        return plot_extrapolation(self._fit.to_compare, horizon, newdata, ax)
