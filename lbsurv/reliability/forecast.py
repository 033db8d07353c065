"""How many of the units still running will fail, with an interval for the count itself.

The expected count has the uncertainty of any prediction, to which `predictive_count` adds the
chance of which units fail.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.arguments import INTERVAL_CELLS, read_points, read_times
from lbsurv.design.design import IN_SERVICE, WARRANTY
from lbsurv.design.frames import as_frame
from lbsurv.design.histories import NO_HISTORY
from lbsurv.errors import InputError, advice
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.quantities import CDF_SCALE, LOG_SCALE, Request
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.prediction.rows import Rows, Scenario
from lbsurv.reliability.cluster_forecast import ClusteredFleet
from lbsurv.reliability.predictive_count import predicted_count
from lbsurv.reliability.running_units import fitted_fleet, new_fleet
from lbsurv.reliability.schedule import Schedule, planned_rows
from lbsurv.reliability.warranty import read_warranty_length
from lbsurv.row_errors import refuse


def _service_column(frame: pd.DataFrame, name: str, otherwise: Array) -> Array:
    """Return a column that `read_warranty` may have added, with its gaps filled in."""
    if name not in frame:
        return otherwise
    times = read_times(name, frame[name])
    return np.where(np.isnan(times), otherwise, times)


@dataclass(frozen=True)
class Fleet:
    """The units still running: their covariates, ages and counts."""

    frame: pd.DataFrame
    schedule: Schedule
    count: Array
    horizons: Array
    # What the predictions for its rows are to know of them.
    scenario: Scenario

    @classmethod
    def of(
        cls,
        fit: FittedModel,
        horizon: Any,
        newdata: Any,
        age: Any,
        count: Any,
        shipments: Any,
        warranty: Any,
        by_period: bool,
        has_failed: Array | bool = False,
        covariates: list[str] | None = None,
    ) -> Self:
        """Read the arguments of `forecast`.

        With several causes, `has_failed` marks the fitted rows that any has taken, and `covariates`
        are those of all.
        """
        if is_of_excess_hazard(fit):
            raise InputError("With background= the fit is of excess deaths only; refit without it.")
        horizons = read_points("horizon", horizon)
        if by_period and (np.diff(horizons) <= 0).any():
            raise InputError("With by_period=True the horizons end the periods, so they must rise.")
        if newdata is not None:
            rows = new_fleet(fit, as_frame(newdata, "newdata"), age, count)
        elif age is None and count is None:
            rows = fitted_fleet(fit, has_failed)
        else:
            raise InputError("age= and count= describe the rows of newdata; pass that too.")

        places = np.flatnonzero(rows.is_running & (rows.n_units > 0))
        frame = rows.frame.iloc[places]
        ages = rows.age[places]
        counts = rows.n_units[places]
        now = _service_column(frame, IN_SERVICE, ages) if age is None else ages
        warranty_ends = _service_column(frame, WARRANTY, np.full(len(ages), np.inf))

        if shipments is not None:
            covariates = covariates or fit.design.covariate_names
            planned, delays, units = planned_rows(shipments, frame, covariates)
            if len(set(warranty_ends)) > 1 and warranty is None:
                raise InputError("The fleet's warranties differ; give the shipments' as warranty=.")
            frame = pd.concat([frame, planned])
            counts = np.r_[counts, units]
            places = np.r_[places, np.full(len(delays), NO_HISTORY)]
            ages = np.r_[ages, np.zeros(len(delays))]
            now = np.r_[now, -delays]
            shared_end = warranty_ends.min(initial=np.inf)
            warranty_ends = np.r_[warranty_ends, np.full(len(delays), shared_end)]

        if not counts.any():
            remedy = advice("age", "Pass the fleet as newdata, with age=.") or " Check the counts."
            raise InputError(f"No unit is still running.{remedy}")
        if warranty is not None:
            warranty_ends = np.full(len(ages), read_warranty_length(warranty))
        past = None if rows.steps is None else (rows.frame, *rows.steps, places)
        schedule = Schedule(ages, now, warranty_ends, by_period)
        return cls(frame, schedule, counts, horizons, Scenario(given=ages, past=past))

    def _rows(self, fit: FittedModel) -> Rows:
        rows = Rows.of(fit, self.frame, self.scenario)
        refuse(rows.index, rows.place < 0, "A covariate is missing", "Drop or fill those rows.")
        return rows

    def expected_share(self, fit: FittedModel) -> Estimand:
        """Return the expected count over the number of units, as a function of theta."""
        return Estimand.made_by(self._share_of, self._rows(fit))

    def _moments(self, rows: Rows, horizons: Array) -> Callable[[Array], Array]:
        """Return the function from theta (..., k) to the count's moments (..., 2, horizons).

        They are its mean, and its variance less that mean.
        """
        if rows.fit.problem.has_frailty or rows.fit.problem.repeating_unit is not None:
            INTERVAL_CELLS.check({"rows": len(rows.place), "horizons": len(horizons)})
            covariates = rows.covariates.take(rows.place)
            return ClusteredFleet.of(
                rows.fit, self.frame, covariates, self.schedule, self.count, horizons
            ).moments
        place, schedule, count = self.schedule.merged(rows.place, self.count)
        INTERVAL_CELLS.check({"distinct rows": len(place), "horizons": len(horizons)})

        def of_independent_units(theta: Array) -> Array:
            def log_cumhazard(ages: Array) -> Array:
                return rows.computed(Request("cumhazard", ages, "time"), theta, place)

            chances = schedule.chances(horizons, lambda ages: np.exp(log_cumhazard(ages)))
            return np.stack([count @ chances, -count @ chances**2], -2)

        return of_independent_units

    def _share_of(self, rows: Rows) -> Estimand:
        undetermined = np.array([rows.undetermined.any()])
        index = pd.Index(["fleet"])
        is_repeated = rows.fit.problem.repeating_unit is not None
        scale = LOG_SCALE if is_repeated else CDF_SCALE
        label = "events" if is_repeated else "failures"

        def within(horizons: Array) -> Estimand:
            moments = self._moments(rows, horizons)

            def working(theta: Array) -> Array:
                share = moments(theta)[..., :1, :] / self.count.sum()
                if is_repeated:
                    return np.log(share)
                return np.log(-np.log1p(-np.minimum(share, 1.0)))

            request = Request("cdf", horizons, "time")
            return Estimand(working, undetermined, scale, request, index, label)

        return replace(within(self.horizons), curve=None if self.schedule.by_period else within)

    @np.errstate(all="ignore")
    def moments(self, fit: FittedModel) -> Array:
        return self._moments(self._rows(fit), self.horizons)(fit.theta)

    def counts(self, share: Estimates, moments: Array) -> Estimates:
        """Return the forecast, from the estimates of `expected_share` and the count's `moments`."""
        return predicted_count(self.count.sum(), share, moments)
