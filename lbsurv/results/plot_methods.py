"""The plots that a fit and an average both offer. matplotlib loads with the first."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lbsurv.diagnostics.envelope import envelope
from lbsurv.errors import check_count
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
        """Six panels, with three plots of residuals, their envelope, survival and the hazard."""
        from lbsurv.reporting.figures import plot_diagnostics

        check_count("n_sim", n_sim, least=2)

        def draw_envelope(ax: Axes) -> Axes:
            values = envelope(
                self._fit, "deviance", n_sim, level=0.95, refit=True, seed=seed, n_jobs=n_jobs
            )
            return Envelope(**vars(values)).plot(ax)

        return plot_diagnostics(self._fit, draw_envelope, by)

    def plot_terms(self, terms: Any = None, *, alpha: float = 0.05) -> Figure:
        """Each covariate's effect with its band, against the average of the fitted rows.

        `terms` names those to draw; the default is the twelve with the largest effects. A fit shows
        its linear predictors, and an average the log of a hazard ratio averaged over follow-up.
        """
        from lbsurv.plots.terms import plot_terms

        return plot_terms(term_effects(self._fit, terms, alpha))

    def plot_residuals(self, kind: str = "deviance", ax: Axes | None = None) -> Axes:
        """Residuals by row."""
        from lbsurv.reporting.figures import plot_residuals

        return plot_residuals(self._fit, kind, ax)

    def plot_martingale(self, ax: Axes | None = None) -> Axes:
        """Martingale residuals against the linear predictor, with a smooth."""
        from lbsurv.reporting.figures import plot_martingale

        return plot_martingale(self._fit, ax)

    def plot_cox_snell(self, ax: Axes | None = None) -> Axes:
        """The cumulative hazard of the Cox-Snell residuals, which should follow the diagonal."""
        from lbsurv.reporting.figures import plot_cox_snell

        return plot_cox_snell(self._fit, ax)

    def plot_survival(
        self, by: str | None = None, ax: Axes | None = None, *, at_risk: bool = False
    ) -> Axes:
        """Fitted survival over Kaplan-Meier or Turnbull, in groups of the covariate `by`.

        With `at_risk`, each group's number at risk stands beneath the time axis.
        """
        from lbsurv.reporting.figures import plot_survival

        return plot_survival(self._fit, by, ax, at_risk)

    def plot_hazard(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """The fitted hazard of each group as a whole, over the smoothed observed one."""
        from lbsurv.reporting.figures import plot_hazard

        return plot_hazard(self._fit, by, ax)

    def plot_log_cumhazard(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """Observed and fitted log cumulative hazards by group, against log time."""
        from lbsurv.reporting.figures import plot_log_cumhazard

        return plot_log_cumhazard(self._fit, by, ax)

    def plot_ttt(self, ax: Axes | None = None) -> Axes:
        """The data's scaled total time on test: convex then concave suggests a bathtub hazard."""
        from lbsurv.reporting.figures import plot_ttt

        return plot_ttt(self._fit, ax)

    def plot_density(self, ax: Axes | None = None) -> Axes:
        """A histogram of the times with the fitted density."""
        from lbsurv.reporting.figures import plot_density

        return plot_density({self._fit.problem.family.name: self._fit}, ax)

    def plot_pp(self, ax: Axes | None = None) -> Axes:
        """Fitted against empirical probabilities."""
        from lbsurv.reporting.figures import plot_probabilities

        return plot_probabilities(self._fit, quantiles=False, ax=ax)

    def plot_qq(self, ax: Axes | None = None) -> Axes:
        """Observed against fitted quantiles; of Cox-Snell residuals if there are covariates."""
        from lbsurv.reporting.figures import plot_probabilities

        return plot_probabilities(self._fit, quantiles=True, ax=ax)

    def plot_calibration(
        self, time: Any = None, newdata: Any = None, *, groups: int = 5, ax: Axes | None = None
    ) -> Axes:
        """Observed against predicted risk of failure by `time`, in groups of predicted risk.

        The default time is the median failure's. Pass `newdata` with outcomes for an honest check.
        """
        from lbsurv.reporting.figures import plot_calibration

        return plot_calibration(self._fit, time, newdata, groups, ax)

    def plot_extrapolation(
        self, horizon: Any = None, newdata: Any = None, *, ax: Axes | None = None
    ) -> Axes:
        """Survival past the end of follow-up, with the restricted means of `extrapolation`."""
        from lbsurv.reporting.figures import plot_extrapolation

        return plot_extrapolation(self._fit.to_compare, horizon, newdata, ax)
