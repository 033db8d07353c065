"""A system's failure modes, as users hold them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lbsurv.arguments import flat_points, read_times
from lbsurv.diagnostics.groups import time_grid
from lbsurv.errors import InputError, listed, unknown
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates, of_independent
from lbsurv.prediction.default_limits import tightened
from lbsurv.prediction.quantities import CDF_SCALE
from lbsurv.results.prediction import Prediction
from lbsurv.states.causes import aalen_johansen, fitted_incidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FailureModes:
    """What `fit_modes` returns. `fits` has a result for each cause; the system is their series."""

    def __init__(self, fits: Mapping[Any, Any]) -> None:
        self.fits = dict(fits)
        self._first = next(iter(self.fits.values()))._fit

    def __repr__(self) -> str:
        counts = (f"{cause} ({res.n_events} failures)" for cause, res in self.fits.items())
        return f"<lbsurv failure modes: {listed(counts)}>"

    def _combined(
        self, combine: Callable[[Array, Array], Array], times: Any, newdata: Any, without: Any
    ) -> Estimates:
        """A function of the cumulative hazards of the causes that stay and of those removed."""
        removed = [] if without is None else without
        removed = list(removed) if pd.api.types.is_list_like(removed) else [removed]
        for cause in set(removed) - self.fits.keys():
            raise unknown("cause", cause, self.fits)
        if newdata is None and not self._first.design.covariate_names:
            newdata = pd.DataFrame(index=["system"])
        parts = [
            r.get_prediction(newdata, "survival", times)._estimates for r in self.fits.values()
        ]
        is_removed = np.array([cause in removed for cause in self.fits])

        def function(log_totals: Array) -> Array:
            totals = np.exp(log_totals)
            return combine(totals[~is_removed].sum(0), totals[is_removed].sum(0))

        return of_independent(parts, function)

    def reliability(self, times: Any, newdata: Any = None, *, without: Any = None) -> Prediction:
        """The chance of surviving every cause, or all but those in `without`, with intervals."""
        found = self._combined(lambda kept, _: np.log(kept), times, newdata, without)

        def ends(alpha: float) -> Array:
            return tightened(found.request.points, found.ends(alpha))

        return Prediction(
            replace(found, label="reliability", ends=ends), self._first.design.time_name
        )

    def gain(self, without: Any, times: Any, newdata: Any = None) -> Prediction:
        """How much reliability rises if a cause is removed and the others stay as they are."""

        def log_cumhazard(kept: Array, gone: Array) -> Array:
            return np.log(-np.log1p(np.exp(-kept) * np.expm1(-gone)))

        found = self._combined(log_cumhazard, times, newdata, without)
        found = replace(found, scale=CDF_SCALE, label="gain in reliability")
        return Prediction(found, self._first.design.time_name)

    def incidence(self, times: Any) -> pd.DataFrame:
        """The share of all units that each cause has taken by each time: `fitted`, and by the
        `aalen_johansen` estimate."""
        points, fits = (
            flat_points("times", read_times("times", times)),
            [r._fit for r in self.fits.values()],
        )
        if np.isinf(points).any():
            raise InputError("times must be finite.")
        observed = aalen_johansen([fit.problem.lifetimes for fit in fits], points)
        index = pd.MultiIndex.from_product([list(self.fits), points], names=["cause", "time"])
        columns = {
            "fitted": fitted_incidence(fits, points).ravel(),
            "aalen_johansen": observed.ravel(),
        }
        return pd.DataFrame(columns, index)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each cause's fitted cumulative incidence over its Aalen-Johansen steps."""
        from lbsurv.plots.curves import Labels, plot_groups

        times = time_grid(self._first)
        table = self.incidence(times)
        fitted, observed = (
            {c: (times, table.loc[c][name].to_numpy()) for c in self.fits} for name in table
        )
        labels = Labels(
            "Cumulative incidence", self._first.design.time_name, "Share failed", "cause"
        )
        return plot_groups(fitted, observed, "Aalen-Johansen", labels, ax)
