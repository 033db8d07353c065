"""An average of models, as users hold it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from lbsurv import storage
from lbsurv.caching import cached_property
from lbsurv.errors import InputError, check_count, gives_advice
from lbsurv.families.wrappers import TIME
from lbsurv.fitting.averaged_fit import AveragedFit, heavy_members
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates, Method, averaged_bands, check_method
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.shared_effects import (
    average_coefficients,
    average_hazard_ratios,
    averaged_frailties,
)
from lbsurv.prediction.under_draws import Draws, read_draws
from lbsurv.reliability.accelerated import has_stress_terms, stress_constants
from lbsurv.reporting.summary import summarise_average
from lbsurv.results.cluster_methods import ClusterMethods
from lbsurv.results.diagnostic_methods import DiagnosticMethods
from lbsurv.results.fitted import Results
from lbsurv.results.plot_methods import PlotMethods
from lbsurv.results.reliability_methods import ReliabilityMethods
from lbsurv.results.report_method import ReportMethod
from lbsurv.row_errors import refuse

_MEMBER = "(member)"


class Average(ReliabilityMethods, ClusterMethods, DiagnosticMethods, PlotMethods, ReportMethod):
    """What `average` returns: a mixture of fits that predicts, and is checked, as one fit is."""

    _fit: AveragedFit

    def __init__(self, fit: AveragedFit) -> None:
        self._fit, self._members = fit, {name: Results(own) for name, own in fit.fits.items()}

    def __reduce__(self) -> tuple[type, tuple[AveragedFit]]:
        return type(self), (self._fit,)

    def __repr__(self) -> str:
        formula = self._fit.design.specification.formula
        return f"<lbsurv average of {len(self._members)} fits of {formula!r}>"

    @property
    def weights(self) -> pd.Series:
        """Each member's weight, from the heaviest down."""
        weights = pd.Series(dict(self._fit.weights), name="weight")
        return weights.sort_values(ascending=False, kind="stable")

    @property
    def fits(self) -> dict[str, Results]:
        """Each member's own result, by name."""
        return {name: self._members[name] for name in self.weights.index}

    @property
    def llf(self) -> float:
        """The mixture's log-likelihood for the fitted rows."""
        return self._fit.llf

    @property
    def nobs(self) -> int:
        """Subjects used, or units under frequency weights."""
        return self._fit.nobs

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each covariate's hazard ratio, averaged over follow-up, with its limits and p-value.

        The columns are `hazard_ratio`, `hazard_ratio_lower`, `hazard_ratio_upper` and `p`.
        With a life-stress term there are also `coef`, `ci_lower` and `ci_upper`: the coefficients
        of log life, such as an activation energy.
        """
        ratios = average_hazard_ratios(self._fit, alpha)
        if not self._has_stress_law:
            return ratios
        coefficients = average_coefficients(self._fit, list(ratios.index), alpha)
        return pd.concat([ratios, coefficients.drop(columns="p")], axis=1)

    @property
    def _has_stress_law(self) -> bool:
        effects = {own.problem.family.effect for own in self._fit.fits.values()}
        return has_stress_terms(self._fit.design) and effects == {TIME}

    def _parameters(self, alpha: float, with_shapes: bool) -> pd.DataFrame:
        if not (columns := list(stress_constants(self._fit.design)) * self._has_stress_law):
            return pd.DataFrame()
        return average_coefficients(self._fit, columns, alpha).drop(columns="p")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects and the weights. Print it, or call its `as_html`, `as_latex` or `as_csv`."""
        return summarise_average(self._fit, self.summary_frame(alpha), alpha)

    @cached_property
    def _for_limits(self) -> Average:
        return Average(self._fit.for_limits) if self._fit.steadied else self

    def _estimates(self, estimand: Estimand, method: Method) -> Estimates:
        check_method(method)
        weights, names = heavy_members(self._fit.for_limits)
        if len(self._members) == 1:
            return self._members[names[0]]._estimates(estimand.for_member(names[0]), method)
        members = [
            (self._for_limits._members[name]._intervals, estimand.for_member(name))
            for name in names
        ]
        return averaged_bands(self._checked(estimand), self._fit, weights, members)

    def _log_frailties(self, alpha: float) -> Array:
        return averaged_frailties(
            self._fit, lambda name: self._members[name]._log_frailties(alpha), alpha
        )

    def _draws(self, params: Any) -> list[Draws]:
        remedy = "params must be this average's sample_params(), or one row of it."
        if not isinstance(params, Mapping | pd.Series | pd.DataFrame) or _MEMBER not in params:
            raise InputError(remedy)
        table = params if isinstance(params, pd.DataFrame) else pd.DataFrame([dict(params)])
        is_known = table[_MEMBER].isin(list(self._members)).to_numpy()
        refuse(table.index, ~is_known, "The member is unknown", remedy)
        found = []
        for name, places in table.groupby(_MEMBER, observed=True).indices.items():
            fit = self._fit.fits[name]
            own = table.loc[:, table.columns.isin(fit.reported.names)].iloc[places]
            found.append(Draws(fit, read_draws(own, fit.reported), places))
        return found

    @gives_advice
    def sample_params(self, n: int = 1000, seed: int = 0, *, method: str = "auto") -> pd.DataFrame:
        """Draws for `predict(params=)`: a `(member)` picked by weight, then its parameters."""
        if self._fit.steadied:
            return self._for_limits.sample_params(n, seed, method=method)
        check_count("n", n)
        check_count("seed", seed, least=0)
        picked = np.random.default_rng(seed).choice(self.weights.index, n, p=self.weights)
        parts = [
            member.sample_params(len(rows), seed + i + 1, method=method).set_axis(rows)
            for i, (name, member) in enumerate(self.fits.items())
            if len(rows := np.flatnonzero(picked == name))
        ]
        return pd.concat([pd.Series(picked, name=_MEMBER), pd.concat(parts).sort_index()], axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the members, and once the rows that they used, as JSON for `lbsurv.load`."""
        storage.save(self._fit, path)
