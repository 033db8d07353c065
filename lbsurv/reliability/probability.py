"""The points and curves of a probability plot."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lbsurv.design.histories import history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.diagnostics.groups import group_rows
from lbsurv.diagnostics.nonparametric import observed_survival, require_whole_law
from lbsurv.errors import plain_number
from lbsurv.families.exposure import CARRIED, START, exposure_at
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.populations import standardised
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.rows import Scenario

B10 = 0.1
# B10 is drawn if it lies within this factor of the observed times.
_FARTHEST_B10 = 30.0
_MOST_CELLS = 12


def plotting_positions(data: Lifetimes, units: Array) -> tuple[Array, Array]:
    """Failure times and the share failed: Johnson's adjusted ranks with Bernard's median.

    Tied failures get one point, at their last rank. With late entry or sampling weights the share
    is the middle of the Kaplan-Meier's step, and for inspections it is Turnbull's at each visit.
    """
    require_whole_law(data, "A probability plot")
    if not data.event.any():
        return np.zeros(0), np.zeros(0)
    if data.has_times and not data.late.any() and np.array_equal(units, data.weight):
        # One more unit that outlives all the others turns Kaplan-Meier's steps into Johnson's.
        table = RiskTable.of(
            np.r_[data.log_time, np.inf], np.r_[data.event, False], np.r_[units, 1]
        )
        rank = (units.sum() + 1) * (1 - table.survival[1:])
        return np.exp(table.times), (rank - 0.3) / (units.sum() + 0.4)
    curve = observed_survival(data)
    failed = 1 - curve.survival
    share = (failed[1:] + failed[:-1]) / 2 if data.has_times else failed[1:]
    shown = (np.diff(failed) > 1e-6 * failed[1:]) & (share < 1 - 1e-6)
    return curve.times[1:][shown], share[shown]


@np.errstate(all="ignore")
def at_last_covariates(fit: FittedModel, shift: Array | float = 0.0) -> Lifetimes:
    """Under cumulative exposure, the times that would have worn each row as much had its covariates
    always held, with `shift` added to their logs. They are the heaviest member's."""
    data, own = fit.problem.lifetimes, fit.heaviest
    location, shapes = own.problem.predictors(own.theta)
    if CARRIED not in shapes:
        return data
    lower, upper = (
        np.where(np.isinf(end), end, exposure_at(end - location, shapes[START], shapes[CARRIED])[0])
        + location
        + shift
        for end in (data.log_lower, data.log_upper)
    )
    ends = {"log_lower": lower, "log_upper": upper, "log_width": upper - lower}
    return replace(data, **ends, log_entry=np.full(len(data), -np.inf), resolution=None)


def at_one_stress(fit: FittedModel) -> FittedModel:
    """A fit with histories as if every subject had always had the covariates with most failures."""
    design, problem, own = fit.design, fit.problem, fit.heaviest
    if not history_of(problem.covariates):
        return fit
    cell = group_equal_rows(replace(problem.covariates, extra_shapes=None).stacked())
    row = np.argmax(np.bincount(cell, problem.lifetimes.weight * problem.lifetimes.event)[cell])
    location = own.problem.linear_predictor(own.theta)
    data = at_last_covariates(fit, location[row] - location).take(problem.is_last)
    rows = np.full(len(data), row)
    covariates, arranged = (
        replace(c, extra_shapes=None).take(rows) for c in (design.covariates, problem.covariates)
    )
    frame = design.fitted_frame.iloc[rows].reset_index(drop=True)
    name = "equivalent time"
    design = replace(
        design, frame=frame, episodes=None, lifetimes=data, covariates=covariates, time_name=name
    )
    return replace(
        fit,
        design=design,
        problem=replace(problem, lifetimes=data, covariates=arranged, subject=None),
    )


def levels_of(fit: FittedModel, by: str | None) -> tuple[str | None, dict[str, Array]]:
    """A title and the rows of each line: by default one for each tested condition, if few."""
    names = fit.design.covariate_names if by is None else [by]
    if not names or not set(names) <= set(fit.design.covariate_names):
        return group_rows(fit, by)
    cells = fit.design.fitted_frame.groupby(names, observed=True, dropna=False).indices
    if len(cells) > _MOST_CELLS:
        return group_rows(fit, by)
    every = np.arange(len(fit.problem.lifetimes))
    return " / ".join(names), {
        " / ".join(map(level_name, key if isinstance(key, tuple) else [key])): np.isin(every, rows)
        for key, rows in cells.items()
    }


def level_name(level: object) -> str:
    return plain_number(level, 12) if isinstance(level, float) else str(level)


@np.errstate(all="ignore")
def _span(fit: FittedModel, rows: Array) -> Array:
    """The log times of a group's first failure, its last observation, and its B10 if near."""
    data, covariates = fit.problem.lifetimes.take(rows), fit.problem.covariates.take(rows)
    some = covariates.take(slice(None, None, 1 + len(covariates) // 50))
    laws, start = (
        RowLaws.fitted(fit.problem, some, fit.theta),
        np.exp(data.log_entry.min()),
    )
    lives = working_values(laws, Request.checked("quantile", None, B10), np.full((1, 1), start))
    seen, reach = (
        data.log_time[data.event] if data.event.any() else data.log_time,
        np.log(_FARTHEST_B10),
    )
    lives = lives[(lives > seen.min() - reach) & (lives < data.log_time.max() + reach)]
    return np.r_[seen.min(), data.log_time.max(), lives]


def times_to_draw(fit: FittedModel, groups: Sequence[Array]) -> list[Array]:
    """For each group, times across the whole paper, as far as they follow its first entry."""
    spans, entries = [_span(fit, rows) for rows in groups], fit.problem.lifetimes.log_entry
    ends = np.concatenate(spans)
    low, high = np.exp([ends.min(), ends.max()] + np.array([-1, 1]) * (0.05 * np.ptp(ends) + 0.1))
    starts = np.exp([entries[rows].min() for rows in groups])
    firsts = np.where(starts > 0, (starts + np.exp([own.min() for own in spans])) / 2, 0.0)
    return [np.geomspace(max(low, first), high, 80) for first in firsts]


def share_failed(rows: Array, times: Array, fit: FittedModel) -> Estimand:
    """Of a group as a whole, from its first entry."""
    data, frame = fit.problem.lifetimes.take(rows), fit.design.fitted_frame[rows]
    scenario = Scenario(given=np.exp(data.log_entry.min()))
    # Each episode is a row of its own here, so the subjects' column must not thin them.
    names = [*fit.design.covariate_names, *filter(None, [fit.design.specification.weights])]
    frame = frame[list(dict.fromkeys(names))]
    request = Request.checked("cdf", times, None)
    return replace(standardised(fit, request, frame, scenario), rows=None)


@np.errstate(all="ignore")
def fitted_share(fit: FittedModel, rows: Array, times: Array) -> Array:
    estimand = share_failed(rows, times, fit)
    return estimand.scale.back(estimand.function(fit.theta))[0]
