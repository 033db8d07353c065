"""A system's failure modes, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lbsurv.arguments import flat_points, read_times
from lbsurv.diagnostics.groups import time_grid
from lbsurv.errors import InputError, listed, unknown
from lbsurv.inference.bands import Estimates
from lbsurv.inference.quantities import CDF_SCALE
from lbsurv.reliability.modes import aalen_johansen, fitted_incidence
from lbsurv.results.prediction import Prediction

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

    def _hazards(self, times: Any, newdata: Any, without: Any) -> tuple[Estimates, Any, Any]:
        """The cumulative hazard and its variance, of the causes that stay and of those removed."""
        removed = (
            []
            if without is None
            else list(without)
            if pd.api.types.is_list_like(without)
            else [without]
        )
        for cause in set(removed) - self.fits.keys():
            raise unknown("cause", cause, self.fits)
        if newdata is None and not self._first.design.covariate_names:
            newdata = pd.DataFrame(index=["system"])
        sums: list[Any] = [np.zeros((2, 1, 1))] * 2
        for cause, res in self.fits.items():
            found = res.get_prediction(newdata, "survival", times)._estimates
            total = np.exp(found.working)
            sums[cause in removed] = sums[cause in removed] + [
                total,
                np.where(total == 0, 0, total * found.error) ** 2,
            ]
        return replace(found, ends=None), *sums

    @np.errstate(all="ignore")
    def reliability(self, times: Any, newdata: Any = None, *, without: Any = None) -> Prediction:
        """The chance of surviving every cause, or all but those in `without`, with intervals."""
        found, (total, variance), _ = self._hazards(times, newdata, without)
        working = np.log(total) + np.zeros(found.working.shape)
        found = replace(
            found, working=working, error=np.sqrt(variance) / total, label="reliability"
        )
        return Prediction(found, self._first.design.time_name)

    @np.errstate(all="ignore")
    def gain(self, without: Any, times: Any, newdata: Any = None) -> Prediction:
        """How much reliability rises if a cause is removed and the others stay as they are."""
        found, (kept, kept_variance), (gone, gone_variance) = self._hazards(times, newdata, without)
        gain = -np.exp(-kept) * np.expm1(-gone)
        error = np.sqrt(gain**2 * kept_variance + np.exp(-2 * (kept + gone)) * gone_variance)
        working = np.log(-np.log1p(-gain))
        error, label = error / CDF_SCALE.slope(working), "gain in reliability"
        found = replace(found, working=working, error=error, scale=CDF_SCALE, label=label)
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
