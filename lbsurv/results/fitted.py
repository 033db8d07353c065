"""The result of a fit: a thin front on the functions in inference, diagnostics and plots."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar, Never

import pandas as pd

from lbsurv import storage
from lbsurv.argument_types import FilePath, Numbers
from lbsurv.arguments import SETTINGS, size_of
from lbsurv.design.covariates import INTERCEPT
from lbsurv.diagnostics.influence import influence
from lbsurv.errors import InputError, check_fraction, gives_advice, listed
from lbsurv.families.wrappers import TIME
from lbsurv.fitting.fit import Fit
from lbsurv.inference.likelihood_ratio import LRTest
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.inference.time_varying import effect_tests
from lbsurv.inference.wald import fitted_terms
from lbsurv.prediction.predictors import FitPredictor
from lbsurv.prediction.relative_survival import effects_headed
from lbsurv.reliability.accelerated import common_shape, stress_constants
from lbsurv.reliability.repairable import power_law
from lbsurv.reporting import tables
from lbsurv.reporting.calls import call_of_fit
from lbsurv.reporting.checks import Verdict, check_of_fit
from lbsurv.reporting.formats import FitSummary
from lbsurv.reporting.relative_plots import marked_if_relative
from lbsurv.reporting.summary import summarise
from lbsurv.results.cluster_methods import ClusterMethods
from lbsurv.results.comparison import Comparison
from lbsurv.results.diagnostic_methods import DiagnosticMethods
from lbsurv.results.diagnostics import Influence
from lbsurv.results.plot_methods import PlotMethods
from lbsurv.results.reliability_methods import ReliabilityMethods
from lbsurv.results.report_method import ReportMethod
from lbsurv.results.statsmodels_front import SWITCHED_OFF_PROPERTIES, StatsmodelsFront
from lbsurv.results.unavailable import REASONS_OF_ONE_LAW, ExplainsAbsence, for_each
from lbsurv.selection.ranking import beside_lifelines

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(
    ExplainsAbsence,
    ReliabilityMethods,
    ClusterMethods,
    DiagnosticMethods,
    PlotMethods,
    ReportMethod,
    StatsmodelsFront,
):
    """What `fit`, `fit_distribution` and `load` return."""

    _called = "A single fit"
    _instead = "That belongs to several fits together, as from compare() or average()."
    _reasons: ClassVar[dict[str, str]] = {
        **REASONS_OF_ONE_LAW,
        "lifelines": "Use compare_lifelines().",
        **for_each("table coefficients", "Use summary_frame()."),
    }

    _fit: Fit
    _predictor: FitPredictor

    def __repr__(self) -> str:
        return (
            f"<lbsurv {self.family} fit of {self._fit.design.specification.formula!r}: "
            f"{self.status}, llf {self.llf:.3f}>"
        )

    def _unreadable(self) -> Iterable[str]:
        if self._fit.problem.has_frailty:
            return SWITCHED_OFF_PROPERTIES
        return [*SWITCHED_OFF_PROPERTIES, "frailties"]

    @property
    def family(self) -> str:
        """The name of the family that was fitted."""
        return self._fit.problem.family.name

    @property
    def status(self) -> str:
        """What the search found: "interior", "boundary", "degenerate" or "failed".

        - "interior": a proper maximum, where ordinary inference applies.
        - "boundary": the likelihood still rises, or is flat, at an edge of the parameter space. The
          fit is usable, with the intervals that the summary shows.
        - "degenerate": the density builds a spike or a wall on observed times. Do not trust the
          estimates or the AIC. There are no tests or intervals.
        - "failed": no stationary point was reached. Do not use the fit.
        """
        return self._fit.estimate.status

    @property
    def at_limit(self) -> list[str]:
        """The names of the parameters that are on a boundary, or that the data do not determine."""
        return tables.reported_at_boundary(self._fit, self._fit.estimate.modes[0])

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct maxima found, with the fit first and the others from the highest down.

        The frame has `status`, `llf`, `at_limit`, `fragile` and a column for each parameter. A
        maximum is fragile if some feature of its hazard rests on very few events.
        """
        return tables.modes_table(self._fit)

    @property
    def llf_log_time(self) -> float:
        """The log-likelihood of log T, which is `llf` plus the log of each exact failure time.

        Unlike `llf`, it does not change with the unit of time.
        """
        return self._fit.estimate.llf_log_time

    @property
    def published_params(self) -> pd.DataFrame:
        """The parameters as the family's paper has them, at covariates 0.

        The frame has a row for each, such as a Weibull's shape and scale, with `estimate` and `se`.
        """
        return tables.published_table(self._covariance)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each parameter with its error, test and interval, and each covariate's ratio.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each of `params`, with `coef`, `se`, `z`, `p`, `ci_lower`, `ci_upper`,
            `time_ratio`, `time_ratio_lower` and `time_ratio_upper`. The last three are exp(coef)
            and its limits, or NaN where that is not one constant ratio. They start with `hazard_`
            or `odds_` under those effects, and are absent on a spline's normal scale.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.summary_frame().loc["drug", ["coef", "se", "time_ratio"]].round(2).to_dict()
        {'coef': 0.31, 'se': 0.1, 'time_ratio': 1.36}
        """
        table = tables.parameter_table(
            self._fit, self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)
        )
        return effects_headed(table, self._fit)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
    ) -> FitSummary:
        """Summarise the fit: its criteria, its estimates, and notes on how far to trust them.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.
        yname : str, optional
            As in statsmodels, a heading to use if there is no `title`.
        xname : list of str, optional
            A name to show for each parameter.
        title : str, optional
            The heading. The default is the formula.

        Returns
        -------
        FitSummary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.

        Notes
        -----
        The LaTeX needs no package, and shows a character that the standard fonts lack by its code
        point. In the CSV, a label that a spreadsheet would take for a formula starts with an
        apostrophe.
        """
        frame = self.summary_frame(alpha)
        if xname is not None:
            if len(xname) != len(frame):
                raise InputError(f"xname needs one name for each of {listed(frame.index, 30)}.")
            frame = frame.set_axis(list(xname))
        return summarise(self._fit, frame, self._intervals, alpha, title or yname)

    def _parameters(self, alpha: float, with_shapes: bool) -> pd.DataFrame:
        """Return the life-stress constants, after any published parameters that all rows share."""
        fit = self._fit
        if with_shapes and not fit.problem.family.spline:
            shown = tables.published_limits(self._intervals, alpha)
            shown = shown.drop(tables.varying_parameters(fit))
        else:
            shown = pd.DataFrame(columns=range(3), dtype=float)
        if fit.problem.family.effect == TIME:
            for name in stress_constants(fit.design):
                place = fit.problem.names.index(name)
                lower, upper = self._intervals.default([place], alpha)[place]
                shown.loc[name] = fit.theta[place], lower, upper
        return shown

    def _to_pool(self) -> pd.DataFrame:
        """Return `coef` and `se` for plain terms only, as a basis differs between imputations."""
        fit = self._fit
        terms = [
            term
            for term in fitted_terms(fit, by_covariate=True)
            if not term.part and not term.name.endswith(INTERCEPT)
        ]
        # Of a coefficient that the data do not determine, the fit has only an arbitrary value.
        is_arbitrary = fit.estimate.undetermined_directions.any(axis=1) & self.params.index.isin(
            self.at_limit
        )
        table = pd.DataFrame({"coef": self.params.mask(is_arbitrary), "se": self.bse})
        return table.iloc[[place for term in terms for place in term.places]]

    @property
    def _ratio_columns(self) -> list[str]:
        return tables.ratio_columns(self._fit)

    def _call(self) -> str:
        return call_of_fit(self._fit)

    def _check_of_maximum(self) -> Verdict:
        return check_of_fit(self._fit)

    def profile(self, name: str, values: Numbers | None = None) -> pd.DataFrame:
        """Return a parameter's profile log-likelihood: the maximum over all other parameters.

        Parameters
        ----------
        name : str
            The parameter, as it is named in `params`.
        values : float or list, optional
            The values at which to hold it. By default 41 are spread over its 95% interval and a
            little beyond.

        Returns
        -------
        DataFrame
            The columns `value` and `llf`.

        See Also
        --------
        plot_profile : Draw it.
        conf_int : With `method="profile"`, the interval that it gives.
        """
        SETTINGS.check({"values": size_of(values)})
        return tables.profile_table(self._intervals, name, values, alpha=0.05)

    def influence(self) -> Influence:
        """Estimate how much the fit would change without each row.

        The changes are one-step approximations, so nothing is refitted. With `id=` they are for
        whole subjects, and with a frailty for whole clusters.

        Returns
        -------
        Influence
            It has the frames `dfbeta` and `dfbetas`, the likelihood `displacement`, and `plot()`.
        """
        return Influence(**vars(influence(self._covariance)))

    def test_effect(self) -> pd.DataFrame:
        """Test each term's constant ratio against one that varies with time.

        The alternative lets the term also change the steepness of the curve. With `effect="hazard"`
        this is a test of proportional hazards. It is a likelihood-ratio test, or a Wald test under
        robust errors and sampling weights.

        Returns
        -------
        DataFrame
            A row for each term, with the chi-square `statistic`, `df` and `pvalue`. If there are
            several terms, the row "(all terms)" tests them together.

        Raises
        ------
        InputError
            If there are no covariates, or the fit is shrunk, degenerate or failed.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.test_effect().round(2).loc["drug"].to_dict()
        {'statistic': 0.02, 'df': 1.0, 'pvalue': 0.89}
        """
        return effect_tests(self._fit)

    @gives_advice
    def test_common_shape(self, by: str | None = None) -> LRTest:
        """Test one shape for all levels of stress against a shape for each.

        The fitted life-stress law is taken as given. Shapes that differ suggest that the stress
        changes the mechanism of failure.

        Parameters
        ----------
        by : str, optional
            The covariate whose values are the levels. By default each combination of all the
            covariates is one.

        Returns
        -------
        LRTest
            With `statistic`, `df`, `pvalue` and `method`.

        Raises
        ------
        InputError
            If there are over 30 levels, or fewer than two that have at least two failures.
        """
        return common_shape(self._fit, by)

    def power_law(self, alpha: float = 0.05) -> pd.DataFrame:
        """Express a Weibull fit of repeated events as the power-law (Crow-AMSAA) process.

        At covariates 0, the expected count of events by the time t is lambda t^beta.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        DataFrame
            The columns `estimate`, `ci_lower` and `ci_upper`, for `beta`, `lambda` and
            `growth_rate`, which is 1 - beta. Without covariates there are also the mean times
            between failures at the last age seen, `cumulative_mtbf` and `instantaneous_mtbf`.

        Raises
        ------
        InputError
            Unless the fit has `recurrent=True` and is a Weibull with one shape, no cure, and an
            effect on time or on the hazard.
        """
        return power_law(self._covariance, alpha)

    def compare_lifelines(self) -> Comparison[Results, Never]:
        """Set this fit beside lifelines' WeibullAFTFitter, on the same rows and design.

        Returns
        -------
        Comparison
            Its `table` ranks the two, and its `lifelines` is the fitter.
        """
        return Comparison(beside_lifelines(self._fit), {self.family: self}, as_average=None)

    def save(self, path: FilePath, remove_data: bool = False) -> None:
        """Write the fit as JSON, for `lbsurv.load`.

        The file holds the rows and columns that were fitted, so treat it as you treat the data.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.
        remove_data : bool, default False
            statsmodels' argument. True raises `NotImplementedError`, since intervals and
            diagnostics need the data.
        """
        if remove_data:
            self.remove_data()
        storage.save(self._fit, path)

    def plot_forest(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot the time, hazard or odds ratios with their intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes

        Raises
        ------
        InputError
            If no covariate has one constant ratio. Plot a `hazard_ratio` then.
        """
        from lbsurv.plots.inference import plot_forest

        columns = tables.ratio_columns(self._fit)
        ratios = self.summary_frame(alpha)[columns].dropna(how="all")
        if ratios.empty and self._fit.design.covariate_names:
            raise InputError(
                "No covariate of this model has one constant ratio. Use hazard_ratio(...).plot()."
            )
        problem = self._fit.problem
        ax = plot_forest(ratios, problem.family.effect, alpha, ax, problem.has_frailty)
        return marked_if_relative(ax, self._fit)

    def plot_profile(self, name: str, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot a parameter's profile log-likelihood, with the level that bounds its interval.

        Parameters
        ----------
        name : str
            The parameter, as it is named in `params`.
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.plots.inference import plot_profile

        check_fraction("alpha", alpha)
        curve = tables.profile_table(self._intervals, name, values=None, alpha=alpha)
        profile = self._intervals.profile(name)
        maximum = self.params[name], profile.llf(0.0)
        llf_at_limits = profile.llf(normal_quantile(alpha) ** 2)
        reported = self._fit.reported
        is_positive = reported.links[reported.names.index(name)].low == 0
        return plot_profile(curve, name, is_positive, maximum, llf_at_limits, alpha, ax)
