"""The points and curves of a probability plot."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lbsurv.design.histories import history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.diagnostics.groups import group_rows
from lbsurv.diagnostics.nonparametric import observed_survival, require_plain_lifetimes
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
# With more tested conditions than this, a plot groups the rows as other plots do.
_MOST_CELLS = 12


def plotting_positions(data: Lifetimes, units: Array) -> tuple[Array, Array]:
    """Return failure times and the share failed, by Johnson's ranks and Bernard's median.

    Tied failures get one point, at their last rank. With late entry or sampling weights the share
    is the middle of the Kaplan-Meier's step, and for inspections it is Turnbull's at each visit.
    """
    require_plain_lifetimes(data, "A probability plot")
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
    """Return the times that would have worn each row as much, had its covariates always held.

    They differ from the data only under cumulative exposure, and are the heaviest member's. `shift`
    is added to their logs.
    """
    data = fit.problem.lifetimes
    member = fit.heaviest
    location, shapes = member.problem.predictors(member.theta)
    if CARRIED not in shapes:
        return data

    def converted(log_time: Array) -> Array:
        log_exposure = exposure_at(log_time - location, shapes[START], shapes[CARRIED])[0]
        return np.where(np.isinf(log_time), log_time, log_exposure) + location + shift

    lower, upper = converted(data.log_lower), converted(data.log_upper)
    ends = {"log_lower": lower, "log_upper": upper, "log_width": upper - lower}
    return replace(data, **ends, log_entry=np.full(len(data), -np.inf), resolution=None)


def at_one_stress(fit: FittedModel) -> FittedModel:
    """Restate a fit with histories, as if all had always had the covariates with most failures."""
    design = fit.design
    problem = fit.problem
    if not history_of(problem.covariates):
        return fit
    cell = group_equal_rows(replace(problem.covariates, extra_shapes=None).stacked())
    failures = np.bincount(cell, problem.lifetimes.weight * problem.lifetimes.event)
    row = np.argmax(failures[cell])
    location = fit.heaviest.problem.linear_predictor(fit.heaviest.theta)
    data = at_last_covariates(fit, location[row] - location).take(problem.is_last)
    rows = np.full(len(data), row)
    covariates = replace(design.covariates, extra_shapes=None).take(rows)
    arranged = replace(problem.covariates, extra_shapes=None).take(rows)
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
    """Return a title and the rows of each line. Each tested condition has a line, if few."""
    names = fit.design.covariate_names if by is None else [by]
    if not names or not set(names) <= set(fit.design.covariate_names):
        return group_rows(fit, by)
    cells = fit.design.fitted_frame.groupby(names, observed=True, dropna=False).indices
    if len(cells) > _MOST_CELLS:
        return group_rows(fit, by)
    all_rows = np.arange(len(fit.problem.lifetimes))
    groups = {}
    for key, rows in cells.items():
        levels = key if isinstance(key, tuple) else [key]
        groups[" / ".join(map(level_name, levels))] = np.isin(all_rows, rows)
    return " / ".join(names), groups


def level_name(level: object) -> str:
    return plain_number(level, 12) if isinstance(level, float) else str(level)


@np.errstate(all="ignore")
def _span(fit: FittedModel, rows: Array) -> Array:
    """Return the log times of a group's first failure, its last observation, and any near B10."""
    data = fit.problem.lifetimes.take(rows)
    covariates = fit.problem.covariates.take(rows)
    # About fifty rows show well enough where the group's B10 lives lie.
    some = covariates.take(slice(None, None, 1 + len(covariates) // 50))
    laws = RowLaws.fitted(fit.problem, some, fit.theta)
    first_entry = np.full((1, 1), np.exp(data.log_entry.min()))
    lives = working_values(laws, Request.checked("quantile", None, B10), first_entry)
    first = data.log_time[data.event].min() if data.event.any() else data.log_time.min()
    last = data.log_time.max()
    reach = np.log(_FARTHEST_B10)
    is_near = (lives > first - reach) & (lives < last + reach)
    return np.r_[first, last, lives[is_near]]


def times_to_draw(fit: FittedModel, groups: Sequence[Array]) -> list[Array]:
    """Return each group's times across the whole paper, as far as they follow its first entry."""
    spans = [_span(fit, rows) for rows in groups]
    ends = np.concatenate(spans)
    margin = 0.05 * np.ptp(ends) + 0.1
    low, high = np.exp([ends.min() - margin, ends.max() + margin])
    entries = np.exp([fit.problem.lifetimes.log_entry[rows].min() for rows in groups])
    earliest = np.exp([span.min() for span in spans])
    # At the first entry itself the share is 0, which is off the paper.
    starts = np.where(entries > 0, (entries + earliest) / 2, 0.0)
    return [np.geomspace(max(low, start), high, 80) for start in starts]


def share_failed(rows: Array, times: Array, fit: FittedModel) -> Estimand:
    """Return the cdf of a group as a whole, from its first entry."""
    data = fit.problem.lifetimes.take(rows)
    frame = fit.design.fitted_frame[rows]
    scenario = Scenario(given=np.exp(data.log_entry.min()))
    # Each episode is a row of its own here, so the subjects' column must not thin them.
    names = list(fit.design.covariate_names)
    if fit.design.specification.weights:
        names.append(fit.design.specification.weights)
    frame = frame[list(dict.fromkeys(names))]
    request = Request.checked("cdf", times, None)
    return replace(standardised(fit, request, frame, scenario), rows=None)


@np.errstate(all="ignore")
def fitted_share(fit: FittedModel, rows: Array, times: Array) -> Array:
    estimand = share_failed(rows, times, fit)
    return estimand.scale.back(estimand.function(fit.theta))[0]
