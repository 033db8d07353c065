"""Groups of rows, and the fitted curves averaged over each, to set beside the observed ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lbsurv.design.columns import kind_of
from lbsurv.design.covariates import LOCATION
from lbsurv.design.weights import Weights
from lbsurv.errors import InputError, unknown
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.prediction.frailties import with_mean_hazard
from lbsurv.prediction.population_laws import Population
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.rows import Rows

# More curves than this are hard to tell apart in one plot.
MOST_GROUPS = 6
# For speed, a group's curve is averaged over at most so many rows or covariate patterns.
_MOST_ROWS_AVERAGED = 200
_MOST_PATTERNS = 1000


def _thirds(values: Array, weight: Array, weights: Weights) -> dict[str, Array]:
    known = ~np.isnan(values)
    low, high = weights.quantiles(values[known], weight[known], [1 / 3, 2 / 3])
    groups = {
        f"up to {low:.3g}": values <= low,
        f"{low:.3g} to {high:.3g}": (values > low) & (values <= high),
        f"above {high:.3g}": values > high,
    }
    return {label: rows for label, rows in groups.items() if rows.any()}


def groups_by_value(
    column: pd.Series, by: str, weight: Array, weights: Weights
) -> dict[str, Array]:
    """Mark the rows of each level, or of each third of a column of many numbers."""
    codes, labels = pd.factorize(column, sort=True)
    if len(labels) > MOST_GROUPS and kind_of(column) in "if":
        groups = _thirds(column.to_numpy(float, na_value=np.nan), weight, weights)
    elif len(labels) > 2 * MOST_GROUPS:
        raise InputError(
            f"{by!r} has {len(labels)} levels, too many to draw; use get_prediction(...).plot()."
        )
    else:
        names = [f"{label:g}" if isinstance(label, float) else str(label) for label in labels]
        groups = {name: codes == i for i, name in enumerate(names)}
    if (codes < 0).any():
        groups["(missing)"] = codes < 0
    return groups


def group_rows(fit: FittedModel, by: str | None) -> tuple[str | None, dict[str, Array]]:
    """Return a title and the rows of each group.

    The groups are by the column `by`, else by the first covariate with few values, else by thirds
    of the linear predictor.
    """
    frame = fit.design.fitted_frame
    names = fit.design.covariate_names
    weights = fit.problem.lifetimes.weight, fit.problem.weights
    if by is None:
        by = next((name for name in names if frame[name].nunique() <= MOST_GROUPS), None)
    if by is None:
        if not names:
            return None, {"fitted": np.ones(len(frame), bool)}
        if len(names) > 1 or kind_of(frame[names[0]]) not in "if":
            return risk_name(fit), _thirds(risk_order(fit), *weights)
        by = names[0]
    if by not in names:
        raise unknown("covariate", by, names)
    return by, groups_by_value(frame[by], by, *weights)


def _curves_of(fit: FittedModel, members: Array, times: Array, given: float) -> list[Array]:
    """Return the cumulative hazard since `given`, and the hazard, each (members, times)."""
    laws = RowLaws.fitted(fit.problem, fit.problem.covariates.take(members), fit.theta)
    since = np.full((1, 1), given)
    return [
        np.exp(working_values(laws, Request(which, times, "time"), since))
        for which in ("cumhazard", "hazard")
    ]


def _one_predictor(fit: FittedModel) -> bool:
    """Whether the main formula alone sets rows apart, or the model is the papers' own."""
    problem = fit.problem
    if not fit.has_own_parameters:
        return False
    others = problem.covariates.matrices.keys() - {LOCATION, problem.main_key}
    return not (others and (problem.family.cure_type or not problem.offsets_time))


def risk_name(fit: FittedModel) -> str:
    return "linear predictor" if _one_predictor(fit) else "log cumulative hazard, late in follow-up"


@np.errstate(all="ignore")
def risk_order(fit: FittedModel) -> Array:
    """Return a number for each row that tells high risks from low, as `risk_name` says."""
    problem = fit.problem
    if _one_predictor(fit):
        return problem.linear_predictor(fit.theta)
    location, shapes = problem.predictors(fit.theta)
    return problem.family.law(problem.event_quantiles(0.9) - location, shapes).log_cumhazard


def _evenly_by_risk(fit: FittedModel, members: Array) -> tuple[Array, Array]:
    """Return at most a few hundred rows that stand for the members, and their weights."""
    data = fit.problem.lifetimes
    ends = [] if data.log_right_truncation is None else [data.log_entry, data.log_right_truncation]
    pattern = group_equal_rows(np.column_stack([fit.problem.covariates.stacked(), *ends])[members])
    weight = np.bincount(pattern, data.weight[members])
    members = members[np.unique(pattern, return_index=True)[1]]
    if len(members) <= _MOST_ROWS_AVERAGED:
        return members, weight
    order = np.argsort(risk_order(fit)[members])
    shares = (np.arange(_MOST_ROWS_AVERAGED) + 0.5) / _MOST_ROWS_AVERAGED
    chosen = members[order][np.searchsorted(np.cumsum(weight[order]), shares * weight.sum())]
    return chosen, np.ones(len(chosen))


@np.errstate(all="ignore")
def survival_on_record(fit: FittedModel, rows: Array, times: Array) -> Array:
    """Return what the Kaplan-Meier curve of these rows estimates under right truncation."""
    members, weight = _evenly_by_risk(fit, np.flatnonzero(rows))
    location, curves = fit.problem.truncated_curves(fit.theta, members)
    entry = fit.problem.lifetimes.log_entry[members]
    log_sf = curves.read("log_sf", np.log(times)[:, None] - location)
    at_entry = np.where(entry > -np.inf, curves.read("log_sf", entry - location), 0.0)
    return np.average(np.exp(np.fmin(log_sf - at_entry, 0.0)), 1, weight)


def _representatives(fit: FittedModel, members: Array) -> tuple[Array, Array]:
    """Return rows that stand for the members, and which one stands for each."""
    covariates = fit.problem.covariates.take(members)
    _, first, group = np.unique(
        covariates.stacked(), return_index=True, return_inverse=True, axis=0
    )
    if len(first) <= _MOST_PATTERNS:
        return members[first], group.ravel()
    order = np.argsort(risk_order(fit)[members])
    middles = ((np.arange(_MOST_PATTERNS) + 0.5) * len(members) / _MOST_PATTERNS).astype(int)
    return members[order[middles]], np.argsort(order) * _MOST_PATTERNS // len(members)


def with_rates(fit: FittedModel) -> FittedModel:
    """For repeated events, the hazard becomes the rate of all events and not only of first ones."""
    if fit.problem.repeating_unit is None:
        return fit
    problem = replace(fit.problem, covariates=with_mean_hazard(fit.problem.covariates))
    return replace(fit, problem=problem)


@np.errstate(all="ignore")
def among_those_at_risk(
    fit: FittedModel, members: Array, times: Array, given: float
) -> tuple[Array, Array]:
    """Return the integral of the mean hazard of the rows at risk, and that hazard.

    This is what the Kaplan-Meier curve estimates under late entry.
    """
    data = fit.problem.lifetimes.take(members)
    patterns, group = _representatives(fit, members)
    # Past the end of follow-up, the last rows at risk carry the curve on.
    exits = np.exp(np.where(data.log_time == data.log_time.max(), np.inf, data.log_time))
    middles = (np.r_[given, times[:-1]] + times) / 2
    changes = np.zeros((len(patterns), len(times) + 1))
    np.add.at(changes, (group, np.searchsorted(middles, np.exp(data.log_entry))), data.weight)
    np.add.at(changes, (group, np.searchsorted(middles, exits)), -data.weight)
    at_risk = np.cumsum(changes, 1)[:, :-1]
    present = at_risk > 1e-12 * data.weight.sum()
    shares = at_risk / (at_risk * present).sum(0)
    cumhazard, hazard = _curves_of(fit, patterns, times, given)
    steps = np.where(present, shares * np.diff(cumhazard, prepend=0.0), 0.0).sum(0)
    mean_hazard = np.where(present, shares * hazard, 0.0).sum(0)
    # With nobody at risk there is no mean, unless all rows have the same hazard.
    alone = hazard[0] if len(patterns) == 1 else np.nan
    return np.cumsum(steps), np.where(present.any(0), mean_hazard, alone)


@np.errstate(all="ignore")
def average_curve(
    fit: FittedModel, which: str, rows: Array, times: Array, given: float = 0.0
) -> Array:
    """Return the marginal "survival", "hazard" or "pdf" of a group, given survival to `given`."""
    data = fit.problem.lifetimes
    members = np.flatnonzero(rows)
    needs_risk_sets = data.late.any() or fit.problem.covariates.extra_shapes
    if needs_risk_sets and data.log_right_truncation is None:
        cumhazard, hazard = among_those_at_risk(fit, members, times, given)
        survival = np.exp(-cumhazard)
        return {"survival": survival, "hazard": hazard, "pdf": survival * hazard}[which]
    covariates = fit.problem.covariates.take(members)
    place = group_equal_rows(covariates.stacked())
    first = np.unique(place, return_index=True)[1]
    distinct = Rows(
        fit, covariates.take(first), np.full((len(first), 1), given), place, pd.Index(members)
    )
    population = Population.of(distinct, np.bincount(place, data.weight[members])).rough
    request = Request(which, times, "time")
    return request.scale.back(population.values(request, fit.theta))


def times_between(first: float, last: float, count: int = 151) -> Array:
    """Return a grid of times that are closer together near the start."""
    return first + (last - first) * np.linspace(0, 1, count) ** 1.5


def time_grid(fit: FittedModel) -> Array:
    """Times that cover the data."""
    data = fit.problem.lifetimes
    ends = np.r_[data.log_lower, data.log_upper]
    start, last = np.exp(data.log_entry.min()), np.exp(ends[np.isfinite(ends)].max())
    return times_between(start, last, 301)[1:]


def times_with_units(fit: FittedModel, rows: Array) -> Array:
    """Times from a group's first entry to the last at which one of its units is known to be alive.

    A fitted hazard may soar at any other time without the data having a say in it.
    """
    data = fit.problem.lifetimes.take(rows)
    start = data.log_entry.min()
    last = data.log_lower.max()
    if last <= start:
        # All that is known of these units is that they failed by some time.
        last = data.log_upper.min()
    return times_between(np.exp(start), np.exp(last), 301)[1:]
