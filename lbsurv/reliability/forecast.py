"""How many of the units still running will fail, with an interval for the count itself.

The expected count has the uncertainty of any prediction. The count's law is the mixture, over that
uncertainty, of binomial or negative binomial laws with the mean and variance of the sum over units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.arguments import flat_points, read_times
from lbsurv.design.design import IN_SERVICE, WARRANTY
from lbsurv.design.frames import as_frame
from lbsurv.design.histories import NO_HISTORY, doubts_on_histories
from lbsurv.design.outcomes import counted_rows, outcomes_in, weights_in
from lbsurv.errors import DataWarning, InputError, advice, listed, warn
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.paths import column_or_values
from lbsurv.prediction.quantities import CDF_SCALE, LOG_SCALE, PLAIN_SCALE, Request
from lbsurv.prediction.rows import Rows, Scenario
from lbsurv.reliability.cluster_forecast import ClusteredFleet
from lbsurv.reliability.schedule import Schedule, planned_rows
from lbsurv.reliability.warranty import read_warranty_length
from lbsurv.row_errors import refuse

_LEVELS = special.ndtri((np.arange(200) + 0.5) / 200)
_NEARLY_POISSON, _MOST_EVENTS = 1e8, 2.0**40


def _running(fit: FittedModel, table: pd.DataFrame) -> tuple[Array, Array]:
    """Which rows of new data have not failed, and their ages."""
    design, parts = fit.design, fit.design.specification.response.parts
    needed = {
        role: set(design.scope.uses([part], design.frame.columns)) for role, part in parts.items()
    }
    names = set().union(*needed.values())
    if names <= set(table.columns) and len(parts) > 1:
        data = outcomes_in(design, table)
        if design.specification.recurrent:
            return np.ones(len(table), bool), np.exp(data.log_time)
        return data.right, np.exp(data.log_lower)
    has_outcome = needed.get("event", needed.get("upper", set())) & set(table.columns)
    age = parts.get("time", parts.get("lower"))
    if has_outcome or age is None or age.text not in table.columns:
        raise InputError(
            f"newdata needs each unit's age: give all of {listed(sorted(names))} as in the fit, "
            "or pass age= for rows that are all still running."
        )
    return np.ones(len(table), bool), column_or_values("age", age.text, table)


def _latest(units: Array, ages: Array) -> Array:
    """Which rows end their unit's follow-up."""
    order = np.lexsort((ages, units))
    return np.isin(np.arange(len(order)), order[np.diff(units[order], append=-1) != 0])


class _Units(NamedTuple):
    """Rows, of which some are `running`. With `steps`, they are histories: each row's unit and the
    log of its start."""

    frame: pd.DataFrame
    running: Array
    age: Array
    units: Array
    steps: tuple[Array, Array] | None


def _fitted_units(fit: FittedModel, has_failed: Array | bool) -> _Units:
    design, problem, data = fit.design, fit.problem, fit.problem.lifetimes
    if design.n_dropped:
        warn(
            f"The forecast leaves out the {design.n_dropped} rows that the fit dropped, such as "
            "units of age 0. To count them, pass the whole fleet as newdata.",
            DataWarning,
        )
    running = data.right & problem.is_last & np.logical_not(has_failed)
    running = (
        running
        if problem.repeating_unit is None
        else _latest(problem.repeating_unit, data.log_time)
    )
    steps = None if problem.subject is None else (problem.subject, data.log_entry)
    # A count of failures is a total, so it is for as many units as the weights stand for.
    counts = weights_in(design, design.fitted_frame)
    return _Units(design.fitted_frame, running, np.exp(data.log_time), counts, steps)


def _units_in(fit: FittedModel, frame: pd.DataFrame, age: Any, count: Any) -> _Units:
    design, specification, steps = fit.design, fit.design.specification, None
    if count is None and (age is None or np.size(age) == 1):
        frame = counted_rows(design, frame)
    name, is_recurrent = specification.subject, specification.recurrent
    has_histories = bool(specification.exposure) and name in frame and age is None
    if not (is_recurrent or has_histories) and name in frame and frame[name].duplicated().any():
        raise InputError("newdata must have one row for each unit: its latest.")
    everyone = np.ones(len(frame), bool)
    running, ages = (
        _running(fit, frame) if age is None else (everyone, column_or_values("age", age, frame))
    )
    units = pd.factorize(frame[name], use_na_sentinel=False)[0] if name in frame else 0 * everyone
    # Without a column for them, histories are one system's, and ages are each a unit's.
    if is_recurrent and (name in frame or (name is None and age is None)):
        running = _latest(units, ages)
    if has_histories:
        data = outcomes_in(design, frame)
        for doubt in doubts_on_histories(units, data, frame.index):
            warn(doubt, DataWarning)
        running, steps = running & _latest(units, data.log_entry), (units, data.log_entry)
    counts = weights_in(design, frame) if count is None else column_or_values("count", count, frame)
    for what, values in (("age", ages), ("count", counts)):
        wrong = running & ~((values >= 0) & (values < np.inf))
        refuse(frame.index, wrong, f"The {what} is missing, negative or infinite", "Correct it.")
    return _Units(frame, running, ages, counts, steps)


def _service(frame: pd.DataFrame, name: str, otherwise: Array) -> Array:
    """A column that `read_warranty` may have added."""
    own = read_times(name, frame[name]) if name in frame else np.nan
    return np.where(np.isnan(own), otherwise, own)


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
        """With several causes, `has_failed` marks the fitted rows that any has taken, and
        `covariates` are those of all."""
        if fit.problem.lifetimes.background is not None:
            raise InputError("With background= the fit is of excess deaths only; refit without it.")
        horizons, design = flat_points("horizon", read_times("horizon", horizon)), fit.design
        if by_period and (np.diff(horizons) <= 0).any():
            raise InputError("With by_period=True the horizons end the periods, so they must rise.")
        if newdata is not None:
            found = _units_in(fit, as_frame(newdata, "newdata"), age, count)
        elif age is None and count is None:
            found = _fitted_units(fit, has_failed)
        else:
            raise InputError("age= and count= describe the rows of newdata; pass that too.")
        places = np.flatnonzero(found.running & (found.units > 0))
        frame, ages, counts = found.frame.iloc[places], found.age[places], found.units[places]
        now = _service(frame, IN_SERVICE, ages) if age is None else ages
        ends = _service(frame, WARRANTY, np.full(len(ages), np.inf))
        if shipments is not None:
            planned, delays, units = planned_rows(
                shipments, frame, covariates or design.covariate_names
            )
            if len(set(ends)) > 1 and warranty is None:
                raise InputError("The fleet's warranties differ; give the shipments' as warranty=.")
            frame, counts = pd.concat([frame, planned]), np.r_[counts, units]
            places = np.r_[places, np.full(len(delays), NO_HISTORY)]
            ages, now = np.r_[ages, 0 * delays], np.r_[now, -delays]
            ends = np.r_[ends, np.full(len(delays), ends.min(initial=np.inf))]
        if not counts.any():
            remedy = advice("age", "Pass the fleet as newdata, with age=.") or " Check the counts."
            raise InputError(f"No unit is still running.{remedy}")
        ends = ends if warranty is None else np.full(len(ages), read_warranty_length(warranty))
        known = Scenario(given=ages, past=found.steps and (found.frame, *found.steps, places))
        return cls(frame, Schedule(ages, now, ends, by_period), counts, horizons, known)

    def _rows(self, fit: FittedModel) -> Rows:
        rows = Rows.of(fit, self.frame, self.scenario)
        refuse(rows.index, rows.place < 0, "A covariate is missing", "Drop or fill those rows.")
        return rows

    def expected_share(self, fit: FittedModel) -> Estimand:
        return Estimand.made_by(self._share_of, self._rows(fit))

    def _moments(self, rows: Rows, horizons: Array) -> Callable[[Array], Array]:
        """From theta (..., k) to (..., 2, horizons): the mean, and the variance less that."""
        if rows.fit.problem.has_frailty or rows.fit.problem.repeating_unit is not None:
            units = self.frame, rows.covariates.take(rows.place), self.schedule, self.count
            return ClusteredFleet.of(rows.fit, *units, horizons).moments
        place, schedule, count = self.schedule.merged(rows.place, self.count)

        def of_independent_units(theta: Array) -> Array:
            def log_cumhazard(ages: Array) -> Array:
                return rows.computed(Request("cumhazard", ages, "time"), theta, place)

            chances = schedule.chances(horizons, lambda ages: np.exp(log_cumhazard(ages)))
            return np.stack([count @ chances, -count @ chances**2], -2)

        return of_independent_units

    def _share_of(self, rows: Rows) -> Estimand:
        undetermined, index = np.array([rows.undetermined.any()]), pd.Index(["fleet"])
        is_repeated = rows.fit.problem.repeating_unit is not None
        scale, label = (LOG_SCALE, "events") if is_repeated else (CDF_SCALE, "failures")

        def within(horizons: Array) -> Estimand:
            moments = self._moments(rows, horizons)

            def working(theta: Array) -> Array:
                share = moments(theta)[..., :1, :] / self.count.sum()
                return np.log(share if is_repeated else -np.log1p(-np.minimum(share, 1.0)))

            request = Request("cdf", horizons, "time")
            return Estimand(working, undetermined, scale, request, index, label)

        return replace(within(self.horizons), curve=None if self.schedule.by_period else within)

    @np.errstate(all="ignore")
    def moments(self, fit: FittedModel) -> Array:
        return self._moments(self._rows(fit), self.horizons)(fit.theta)

    @np.errstate(all="ignore")
    def counts(self, share: Estimates, moments: Array) -> Estimates:
        """From the estimates of `expected_share`, and the count's `moments`."""
        total, centre, back = self.count.sum(), share.working[0], share.scale.back
        mean, excess = moments
        lower, upper = share.ends(0.05)[:, 0]
        reach = np.where(_LEVELS[:, None] < 0, centre - lower, upper - centre)
        errors = reach / special.ndtri(0.975)
        means = total * back(np.where(np.isinf(centre), centre, centre + _LEVELS[:, None] * errors))
        is_overdispersed = excess >= 0
        size = np.fmin(mean**2 / np.abs(excess), _NEARLY_POISSON * (1 + mean))
        size = np.where(is_overdispersed, size, np.fmax(size, np.maximum(means, 1e-300)))
        most = np.ceil(total) if share.scale is CDF_SCALE else _MOST_EVENTS
        law = _PredictiveCount(means, size, is_overdispersed, most)
        return replace(
            share,
            working=total * back(share.working),
            error=law.standard_deviation[None],
            scale=PLAIN_SCALE,
            ends=law.ends,
        )


@dataclass(frozen=True)
class _PredictiveCount:
    """The law of a future count at each horizon: an even mixture over some plausible `means`
    (means, horizons). Given its mean, a count is negative binomial if it varies more than
    Poisson's, and else binomial, with this `size`. It is never above `most`."""

    means: Array
    size: Array
    is_overdispersed: Array
    most: float

    @property
    def standard_deviation(self) -> Array:
        signed_means = np.where(self.is_overdispersed, self.means, -self.means)
        variances = self.means * (1 + signed_means / self.size)
        return np.sqrt(self.means.var(0) + variances.mean(0))

    def _cdf(self, count: Array) -> Array:
        means, size = self.means, self.size
        binomial = np.where(
            count >= size, 1.0, special.betaincc(count + 1, size - count, means / size)
        )
        negative_binomial = special.betaincc(count + 1, size, 1 / (1 + size / means))
        return np.where(self.is_overdispersed, negative_binomial, binomial).mean(0)

    @np.errstate(all="ignore")
    def _quantile(self, level: float) -> Array:
        """By bisection."""
        low = np.full(self.means.shape[1], -1.0)
        high = np.full(self.means.shape[1], self.most)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            reached = self._cdf(middle) >= level
            low = np.where(reached | (middle == high), low, middle)
            high = np.where(reached, middle, high)
        high = np.where(high == _MOST_EVENTS, np.inf, high)
        return np.where(np.isnan(self.means[0]), np.nan, high)

    def ends(self, alpha: float) -> Array:
        return np.array([[self._quantile(alpha / 2)], [self._quantile(1 - alpha / 2)]])
