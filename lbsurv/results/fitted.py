"""The result of a fit: a thin front on the functions in inference, diagnostics and plots."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from statsmodels.iolib.summary import Summary

from lbsurv import storage
from lbsurv.diagnostics.concordance import concordance, longevity
from lbsurv.diagnostics.envelope import envelope
from lbsurv.diagnostics.goodness import GoodnessOfFit, goodness_of_fit
from lbsurv.diagnostics.influence import influence
from lbsurv.diagnostics.residuals import observed_residuals
from lbsurv.errors import InputError, check_count, check_fraction, listed
from lbsurv.families.distribution import Distribution
from lbsurv.inference import prediction
from lbsurv.inference.covariance import normal_quantile
from lbsurv.inference.rows import Conditions
from lbsurv.inference.time_varying import effect_tests
from lbsurv.results import tables
from lbsurv.results.checks import Envelope, Influence
from lbsurv.results.comparison import Comparison
from lbsurv.results.prediction import Prediction
from lbsurv.results.statsmodels_front import StatsmodelsFront, newdata_from_options
from lbsurv.results.summary import summarise
from lbsurv.selection.ranking import beside_lifelines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(StatsmodelsFront):
    """What `fit`, `fit_distribution` and `load` return."""

    def __repr__(self) -> str:
        return (
            f"<lbsurv {self.family} fit of {self._fit.design.specification.formula!r}: "
            f"{self.status}, llf {self.llf:.3f}>"
        )

    @property
    def family(self) -> str:
        return self._fit.problem.family.name

    @property
    def status(self) -> str:
        """ "interior", "boundary", "degenerate" or "failed"."""
        return self._fit.estimate.status

    @property
    def at_limit(self) -> list[str]:
        """The parameters that are at a limit of the search, or that the data do not determine."""
        return tables.reported_limits(self._fit, self._fit.estimate.modes[0])

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct maxima found: the fit first, then the others from the highest down."""
        return tables.modes_table(self._fit)

    @property
    def llf_log_time(self) -> float:
        """The log-likelihood of log T."""
        return self._fit.estimate.llf_log_time

    @property
    def n_events(self) -> int:
        return self._fit.n_events

    @property
    def n_dropped(self) -> int:
        """Rows left out for missing values or a weight of 0."""
        return self._fit.design.n_dropped

    @property
    def published_params(self) -> pd.DataFrame:
        """The paper's parameters at covariates 0, as `estimate` and `se`."""
        return tables.published_table(self._covariance)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter with its error, test and interval, and each covariate's ratio."""
        return tables.parameter_table(
            self._fit, self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
    ) -> Summary:
        """Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.

        As in statsmodels, `xname` renames the parameters and `title` or `yname` heads the table.
        """
        intervals, frame = self._intervals, self.summary_frame(alpha)
        if xname is not None and len(xname) != len(frame):
            raise InputError(f"xname needs one name for each of {listed(frame.index, 30)}.")
        return summarise(
            self._fit,
            frame if xname is None else frame.set_axis(list(xname)),
            list(intervals.is_fixed),
            intervals.method_note(),
            alpha,
            title or yname,
        )

    def distribution(self, row: Any = None) -> Distribution:
        """The fitted distribution for one row (a dict, Series or one-row frame), or at
        covariates 0."""
        return prediction.fitted_distribution(self._fit, row)

    def _prediction(self, estimates: prediction.Estimates) -> Prediction:
        return Prediction(estimates, self._fit.design.time_name)

    def predict(
        self,
        newdata: Any = None,
        which: str = "median",
        times: Any = None,
        q: Any = None,
        *,
        given: Any = None,
        path: Any = None,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        **options: Any,
    ) -> pd.DataFrame | pd.Series:
        """One row of predictions for each row of `newdata`, or for each row that was fitted.

        `which` is "survival", "cdf", "pdf", "hazard", "cumhazard" or "rmst" at `times`, or
        "quantile" at `q` (a frame); or "median", "mean", "cure" or "linear" (a Series). `given`
        conditions on survival to that time; times and lifetimes still count from 0. A row with a
        missing covariate gives NaN.

        With `path`, the column of the time from which each row's covariates hold, the rows are one
        subject's history, or several subjects' if they have the fit's id column. For a fit with
        `background=`, `life_table` (hazards by age) and `age` (at time 0, in ages of `age_unit`
        time units) give survival from all causes.
        """
        newdata = newdata_from_options(newdata, options)
        conditions = Conditions(given, path, life_table, age, age_unit)
        return prediction.predict(self._fit, newdata, which, times, q, conditions)

    def get_prediction(
        self,
        newdata: Any = None,
        which: str = "median",
        times: Any = None,
        q: Any = None,
        *,
        given: Any = None,
        path: Any = None,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        **options: Any,
    ) -> Prediction:
        """As `predict`, with errors and intervals: see its `summary_frame` and `plot`."""
        newdata = newdata_from_options(newdata, options)
        conditions = Conditions(given, path, life_table, age, age_unit)
        return self._prediction(
            prediction.get_prediction(self._intervals, newdata, which, times, q, conditions)
        )

    def standardize(
        self,
        variable: str | None = None,
        values: Sequence[Any] | None = None,
        *,
        times: Any,
        which: str = "survival",
        newdata: Any = None,
        difference: bool = False,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
    ) -> Prediction:
        """ "survival", "cdf" or "rmst" averaged over the fitted rows, or over `newdata`, with
        `variable` set for all to each of `values`; with `difference`, each less the first."""
        conditions = Conditions(life_table=life_table, age=age, age_unit=age_unit)
        return self._prediction(
            prediction.standardize(
                self._covariance, variable, values, which, times, newdata, difference, conditions
            )
        )

    def hazard_ratio(self, newdata: Any, reference: Any, *, times: Any) -> Prediction:
        """The hazard of each row of `newdata` over that of `reference`, through time."""
        return self._prediction(
            prediction.hazard_ratio(self._covariance, newdata, reference, times)
        )

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """The profile log-likelihood `llf` of a parameter at each `value`, by default around
        its interval."""
        return tables.profile_table(self._intervals, name, values, 0.05)

    def residuals(self, kind: str = "deviance", *, seed: int = 0) -> pd.Series:
        """ "martingale", "deviance", "cox_snell", "quantile" or "standardized", for the rows used.

        With `id=` there is one for each subject, under its id. Quantile residuals of censored rows
        are drawn at random, from `seed`.
        """
        values = observed_residuals(self._fit, kind, seed)
        return pd.Series(values, self._fit.design.subject_index, name=kind)

    def envelope(
        self,
        kind: str = "deviance",
        n_sim: int = 199,
        level: float = 0.95,
        refit: bool = True,
        seed: int = 0,
        *,
        n_jobs: int | None = None,
    ) -> Envelope:
        """Sorted residuals against those of `n_sim` samples simulated from the fit and refitted."""
        return Envelope(**vars(envelope(self._fit, kind, n_sim, level, refit, seed, n_jobs)))

    def goodness_of_fit(
        self, n_boot: int = 199, *, seed: int = 0, n_jobs: int | None = None
    ) -> GoodnessOfFit:
        """Information criteria and distances between cdfs; `n_boot=0` skips the bootstrap."""
        return goodness_of_fit(self._fit, n_boot, seed, n_jobs)

    def influence(self) -> Influence:
        """Each row's dfbetas and likelihood displacement."""
        return Influence(**vars(influence(self._covariance)))

    def concordance(self) -> float:
        """Harrell's C for the predicted order of the rows that were fitted."""
        return concordance(self._fit.problem.lifetimes, longevity(self._fit))

    def test_effect(self) -> pd.DataFrame:
        """For each term, a chi-square test of its constant ratio against one that varies with
        time. With `effect="hazard"` this is a test of proportional hazards."""
        return effect_tests(self._fit)

    def compare_lifelines(self) -> Comparison:
        """This fit beside lifelines' WeibullAFTFitter on the same rows and design."""
        return Comparison(beside_lifelines(self._fit), {self.family: self})

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the fit, with the rows and columns that it used, as JSON for `lbsurv.load`."""
        if remove_data:
            self.remove_data()
        storage.save(self._fit, path)

    def plot_diagnostics(
        self, *, by: str | None = None, n_sim: int = 199, seed: int = 0, n_jobs: int | None = None
    ) -> Figure:
        """Six panels: the next five plots, and `envelope().plot()`."""
        from lbsurv.results.figures import plot_diagnostics

        check_count("n_sim", n_sim, least=2)
        return plot_diagnostics(
            self._fit, lambda ax: self.envelope(n_sim=n_sim, seed=seed, n_jobs=n_jobs).plot(ax), by
        )

    def plot_residuals(self, kind: str = "deviance", ax: Axes | None = None) -> Axes:
        """Residuals by row."""
        from lbsurv.results.figures import plot_residuals

        return plot_residuals(self._fit, kind, ax)

    def plot_martingale(self, ax: Axes | None = None) -> Axes:
        """Martingale residuals against the linear predictor, with a smooth."""
        from lbsurv.results.figures import plot_martingale

        return plot_martingale(self._fit, ax)

    def plot_cox_snell(self, ax: Axes | None = None) -> Axes:
        """The cumulative hazard of the Cox-Snell residuals, which should follow the diagonal."""
        from lbsurv.results.figures import plot_cox_snell

        return plot_cox_snell(self._fit, ax)

    def plot_survival(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """Fitted survival over Kaplan-Meier or Turnbull, in groups of the covariate `by`."""
        from lbsurv.results.figures import plot_survival

        return plot_survival(self._fit, by, ax)

    def plot_hazard(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """The fitted hazard of each group as a whole."""
        from lbsurv.results.figures import plot_hazard

        return plot_hazard(self._fit, by, ax)

    def plot_log_cumhazard(self, by: str | None = None, ax: Axes | None = None) -> Axes:
        """Observed and fitted log cumulative hazards by group, against log time."""
        from lbsurv.results.figures import plot_log_cumhazard

        return plot_log_cumhazard(self._fit, by, ax)

    def plot_ttt(self, ax: Axes | None = None) -> Axes:
        """The data's scaled total time on test: convex then concave suggests a bathtub hazard."""
        from lbsurv.results.figures import plot_ttt

        return plot_ttt(self._fit, ax)

    def plot_density(self, ax: Axes | None = None) -> Axes:
        """A histogram of the times with the fitted density."""
        from lbsurv.results.figures import plot_density

        return plot_density({self.family: self._fit}, ax)

    def plot_pp(self, ax: Axes | None = None) -> Axes:
        """Fitted against empirical probabilities."""
        from lbsurv.results.figures import plot_probabilities

        return plot_probabilities(self._fit, False, ax)

    def plot_qq(self, ax: Axes | None = None) -> Axes:
        """Observed against fitted quantiles; of Cox-Snell residuals if there are covariates."""
        from lbsurv.results.figures import plot_probabilities

        return plot_probabilities(self._fit, True, ax)

    def plot_forest(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """The time, hazard or odds ratios with their intervals."""
        from lbsurv.plots.inference import plot_forest

        columns = tables.ratio_columns(self._fit)
        ratios = self.summary_frame(alpha)[columns].dropna(how="all")
        if ratios.empty and self._fit.design.covariate_names:
            raise InputError(
                "No covariate of this model has one constant ratio. Use hazard_ratio(...).plot()."
            )
        return plot_forest(ratios, self._fit.problem.family.effect, alpha, ax)

    def plot_profile(self, name: str, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """A parameter's profile log-likelihood, with the level that bounds its interval."""
        from lbsurv.plots.inference import plot_profile

        check_fraction("alpha", alpha)
        curve = tables.profile_table(self._intervals, name, None, alpha)
        profile = self._intervals.profile(name)
        top, cut = (profile.llf(deviance) for deviance in (0.0, normal_quantile(alpha) ** 2))
        is_positive = self._fit.reported.links[self._fit.reported.names.index(name)].low == 0
        return plot_profile(curve, name, is_positive, (self.params[name], top), cut, alpha, ax)
