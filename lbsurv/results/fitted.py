"""The result of a fit: a thin front on the functions in inference, diagnostics and plots."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from lbsurv import storage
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
from lbsurv.reliability.accelerated import common_shape, stress_constants
from lbsurv.reliability.repairable import power_law
from lbsurv.reporting import tables
from lbsurv.reporting.calls import call_of_fit
from lbsurv.reporting.checks import Verdict, check_of_fit
from lbsurv.reporting.formats import FitSummary
from lbsurv.reporting.summary import summarise
from lbsurv.results.cluster_methods import ClusterMethods
from lbsurv.results.comparison import Comparison
from lbsurv.results.diagnostic_methods import DiagnosticMethods
from lbsurv.results.diagnostics import Influence
from lbsurv.results.plot_methods import PlotMethods
from lbsurv.results.reliability_methods import ReliabilityMethods
from lbsurv.results.report_method import ReportMethod
from lbsurv.results.statsmodels_front import SWITCHED_OFF_PROPERTIES, StatsmodelsFront
from lbsurv.results.unavailable import ExplainsAbsence, for_each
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
        **for_each(
            "clock states transitions plot_states",
            "It has one kind of event; see fit_multistate().",
        ),
        **for_each("gain incidence", "It has one kind of event; see fit_modes()."),
        "reliability": "Use get_prediction(newdata, 'survival', times).",
        "b_life": "Use get_prediction(newdata, 'quantile', q=0.1).",
        "plot": "Use plot_diagnostics(), plot_survival() or another of its plots.",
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
        """The family's name."""
        return self._fit.problem.family.name

    @property
    def status(self) -> str:
        """ "interior", "boundary", "degenerate" or "failed"."""
        return self._fit.estimate.status

    @property
    def at_limit(self) -> list[str]:
        """The parameters that are at a limit of the search, or that the data do not determine."""
        return tables.reported_at_boundary(self._fit, self._fit.estimate.modes[0])

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct maxima found, with the fit first and the others from the highest down."""
        return tables.modes_table(self._fit)

    @property
    def llf_log_time(self) -> float:
        """The log-likelihood of log T."""
        return self._fit.estimate.llf_log_time

    @property
    def published_params(self) -> pd.DataFrame:
        """The paper's parameters at covariates 0, as `estimate` and `se`."""
        return tables.published_table(self._covariance)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter with its error, test and interval, and each covariate's ratio.

        The columns are `coef`, `se`, `z`, `p`, `ci_lower`, `ci_upper`, `time_ratio`,
        `time_ratio_lower` and `time_ratio_upper`. The last three start with `hazard_` or `odds_`
        under those effects.
        """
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
    ) -> FitSummary:
        """Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.

        As in statsmodels, `xname` renames the parameters and `title` or `yname` heads the table.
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
        is_arbitrary = fit.estimate.unsettled.any(axis=1) & self.params.index.isin(self.at_limit)
        table = pd.DataFrame({"coef": self.params.mask(is_arbitrary), "se": self.bse})
        return table.iloc[[place for term in terms for place in term.places]]

    @property
    def _ratio_columns(self) -> list[str]:
        return tables.ratio_columns(self._fit)

    def _call(self) -> str:
        return call_of_fit(self._fit)

    def _check_of_maximum(self) -> Verdict:
        return check_of_fit(self._fit)

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """The profile log-likelihood `llf` of a parameter at each `value`, by default around
        its interval."""
        return tables.profile_table(self._intervals, name, values, alpha=0.05)

    def influence(self) -> Influence:
        """Each row's dfbetas and likelihood displacement; with a frailty, each cluster's."""
        return Influence(**vars(influence(self._covariance)))

    def test_effect(self) -> pd.DataFrame:
        """For each term, a chi-square test of its constant ratio against one that varies with
        time. With `effect="hazard"` this is a test of proportional hazards."""
        return effect_tests(self._fit)

    @gives_advice
    def test_common_shape(self, by: str | None = None) -> LRTest:
        """Test one shape for all levels of stress against a shape for each, under the fitted
        life-stress law. The levels are those of the covariate `by`, or of all covariates."""
        return common_shape(self._fit, by)

    def power_law(self, alpha: float = 0.05) -> pd.DataFrame:
        """A Weibull fit of repeated events as the Crow-AMSAA model, with intervals.

        At covariates 0 the expected count is `lambda` times t to the power `beta`, and
        `growth_rate` is 1 - `beta`. Without covariates there are also the mean times between
        failures at the last age seen.
        """
        return power_law(self._covariance, alpha)

    def compare_lifelines(self) -> Comparison:
        """This fit beside lifelines' WeibullAFTFitter on the same rows and design."""
        return Comparison(beside_lifelines(self._fit), {self.family: self}, as_average=None)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the fit, with the rows and columns that it used, as JSON for `lbsurv.load`."""
        if remove_data:
            self.remove_data()
        storage.save(self._fit, path)

    def plot_forest(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """The time, hazard or odds ratios with their intervals."""
        from lbsurv.plots.inference import plot_forest

        columns = tables.ratio_columns(self._fit)
        ratios = self.summary_frame(alpha)[columns].dropna(how="all")
        if ratios.empty and self._fit.design.covariate_names:
            raise InputError(
                "No covariate of this model has one constant ratio. Use hazard_ratio(...).plot()."
            )
        return plot_forest(
            ratios, self._fit.problem.family.effect, alpha, ax, self._fit.problem.has_frailty
        )

    def plot_profile(self, name: str, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """A parameter's profile log-likelihood, with the level that bounds its interval."""
        from lbsurv.plots.inference import plot_profile

        check_fraction("alpha", alpha)
        curve = tables.profile_table(self._intervals, name, values=None, alpha=alpha)
        profile = self._intervals.profile(name)
        maximum = self.params[name], profile.llf(0.0)
        llf_at_limits = profile.llf(normal_quantile(alpha) ** 2)
        reported = self._fit.reported
        is_positive = reported.links[reported.names.index(name)].low == 0
        return plot_profile(curve, name, is_positive, maximum, llf_at_limits, alpha, ax)
