"""An average of models, as users hold it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

import numpy as np
import pandas as pd

from lbsurv import storage
from lbsurv.argument_types import FilePath
from lbsurv.families.wrappers import TIME
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.prediction.predictors import AveragePredictor
from lbsurv.prediction.relative_survival import effects_headed
from lbsurv.prediction.shared_effects import average_coefficients, average_hazard_ratios
from lbsurv.reliability.accelerated import has_stress_terms, stress_constants
from lbsurv.reporting.calls import call_of_average
from lbsurv.reporting.checks import Verdict, check_of_members
from lbsurv.reporting.formats import FitSummary
from lbsurv.reporting.summary import summarise_average
from lbsurv.results.cluster_methods import ClusterMethods
from lbsurv.results.diagnostic_methods import DiagnosticMethods
from lbsurv.results.fitted import Results
from lbsurv.results.plot_methods import PlotMethods
from lbsurv.results.reliability_methods import ReliabilityMethods
from lbsurv.results.report_method import ReportMethod
from lbsurv.results.unavailable import REASONS_OF_ONE_LAW, ExplainsAbsence, for_each


class Average(
    ExplainsAbsence,
    ReliabilityMethods,
    ClusterMethods,
    DiagnosticMethods,
    PlotMethods,
    ReportMethod,
):
    """What `average` returns: a mixture of fits that predicts, and is checked, as one fit is."""

    _called = "An average"
    _instead = "Its members differ in their parameters, so ask one of its .fits."
    _reasons: ClassVar[dict[str, str]] = {
        **REASONS_OF_ONE_LAW,
        **for_each("aic aicc bic hqic", "It maximises no one likelihood. Judge it by score()."),
        **for_each("table coefficients", "Use summary_frame() and .weights."),
        "average": "It is one already.",
    }

    _fit: AveragedFit
    _predictor: AveragePredictor

    def __init__(self, fit: AveragedFit) -> None:
        self._fit = fit
        self._predictor = AveragePredictor(fit)
        self._members = {name: Results(member) for name, member in self._predictor.members.items()}

    def __reduce__(self) -> tuple[type, tuple[AveragedFit]]:
        return type(self), (self._fit,)

    def __repr__(self) -> str:
        formula = self._fit.design.specification.formula
        return f"<lbsurv average of {len(self._members)} fits of {formula!r}>"

    def _unreadable(self) -> Iterable[str]:
        return [] if self._fit.problem.has_frailty else ["frailties"]

    @property
    def weights(self) -> pd.Series:
        """Each member's weight, by name and from the heaviest down. The weights sum to 1."""
        weights = pd.Series(dict(self._fit.weights), name="weight")
        return weights.sort_values(ascending=False, kind="stable")

    @property
    def fits(self) -> dict[str, Results]:
        """Each member's own result, by name and from the heaviest down."""
        return {name: self._members[name] for name in self.weights.index}

    @property
    def llf(self) -> float:
        """The mixture's log-likelihood for the fitted rows."""
        return self._fit.llf

    @property
    def nobs(self) -> int:
        """The number of subjects used, or of units if the weights are counts."""
        return self._fit.nobs

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each covariate's hazard ratio, averaged over follow-up.

        The members' coefficients are on different scales, so this is one that all share: the ratio
        of cumulative hazards for one unit of a column, with the others at their means.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each plain column of the formula, with `hazard_ratio`, `hazard_ratio_lower`,
            `hazard_ratio_upper` and `p`. With a life-stress term there are also `coef`, `ci_lower`
            and `ci_upper`: the coefficients of log life, such as an activation energy.
        """
        table = average_hazard_ratios(self._fit, alpha)
        if self._has_stress_law:
            coefficients = average_coefficients(self._fit, list(table.index), alpha)
            table = pd.concat([table, coefficients], axis=1)
        return effects_headed(table, self._fit)

    @property
    def _has_stress_law(self) -> bool:
        """Whether there is a life-stress term whose coefficient means the same in every member."""
        effects = {member.problem.family.effect for member in self._fit.fits.values()}
        return has_stress_terms(self._fit.design) and effects == {TIME}

    def _parameters(self, alpha: float, with_shapes: bool) -> pd.DataFrame:
        """Return the life-stress constants with their limits. The members share no shapes."""
        columns = list(stress_constants(self._fit.design))
        if not columns or not self._has_stress_law:
            return pd.DataFrame()
        return average_coefficients(self._fit, columns, alpha)

    def _to_pool(self) -> pd.DataFrame:
        """Return each log hazard ratio as `coef`, with the `se` that its interval implies."""
        table = self.summary_frame()
        coef, lower, upper = np.log(table[self._ratio_columns].T.to_numpy())
        error = (upper - lower) / (2 * normal_quantile(alpha=0.05))
        return pd.DataFrame({"coef": coef, "se": error}, table.index)

    @property
    def _ratio_columns(self) -> list[str]:
        return ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]

    def _call(self) -> str:
        return call_of_average(self._fit)

    def _check_of_maximum(self) -> Verdict:
        return check_of_members(self._fit)

    def summary(self, alpha: float = 0.05) -> FitSummary:
        """Summarise the covariates' effects, and the members with their weights.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        FitSummary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.
        """
        return summarise_average(self._fit, self.summary_frame(alpha), alpha)

    def save(self, path: FilePath) -> None:
        """Write the average as JSON, for `lbsurv.load`.

        The file holds the rows and columns that were fitted, so treat it as you treat the data.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.
        """
        storage.save(self._fit, path)
