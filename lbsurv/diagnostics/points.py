"""The numbers behind the diagnostic plots."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.diagnostics.groups import (
    among_those_at_risk,
    average_curve,
    survival_on_record,
    time_grid,
    times_with_units,
    with_rates,
)
from lbsurv.diagnostics.nonparametric import (
    StepCurve,
    kaplan_meier,
    observed_survival,
    require_plain_lifetimes,
    require_times,
)
from lbsurv.diagnostics.residuals import cumulative_hazards, prepared
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.estimands import fitted_distribution

# Lowess is slow on more points than the first number, and says little on fewer than the second.
_MOST_POINTS_SMOOTHED = 20_000
_FEWEST_POINTS_SMOOTHED = 10


class Histogram(NamedTuple):
    edges: Array
    heights: Array
    times: Array
    densities: dict[str, Array]


def smooth(x: Array, y: Array, weight: Array) -> tuple[Array, Array, bool]:
    """Return a lowess curve and False, or the mean at each of a few distinct x and True."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    distinct, group = np.unique(x, return_inverse=True)
    if len(distinct) < _FEWEST_POINTS_SMOOTHED:
        return distinct, np.bincount(group, weight * y) / np.bincount(group, weight), True
    if np.ptp(weight) > 0 or len(x) > _MOST_POINTS_SMOOTHED:
        # A systematic sample by weight, since lowess takes no weights.
        order = np.argsort(x)
        shares = (np.arange(_MOST_POINTS_SMOOTHED) + 0.5) / _MOST_POINTS_SMOOTHED
        rows = order[np.searchsorted(np.cumsum(weight[order]), shares * weight.sum())]
        x, y = x[rows], y[rows]
    # No robustness steps: martingale residuals are skewed, and it is their mean that should be 0.
    with np.errstate(all="ignore"):
        curve = lowess(y, x, it=0, delta=0.01 * np.ptp(x))
    return curve[:, 0], curve[:, 1], False


@np.errstate(all="ignore")
def cox_snell_curve(fit: FittedModel) -> tuple[Array, Array, str]:
    """Return the Cox-Snell residuals, their cumulative hazard, and its estimator's name."""
    fit.require_all_causes("A residual")
    problem, sample = prepared(fit.problem, None, np.random.default_rng(0))
    data = sample.lifetimes
    if data.has_times:
        ends = data.log_time, np.where(data.event, data.log_time, np.inf)
    else:
        ends = data.log_lower, data.log_upper
    lower, upper = cumulative_hazards(problem, fit.theta, sample.rows, *ends)
    upper = np.where(ends[0] == ends[1], lower, np.maximum(lower, upper))
    # Counted from each row's entry, the residuals are a sample with no late entry.
    curve = observed_survival(
        Lifetimes(lower, upper, upper - lower, np.full(len(data), -np.inf), data.weight)
    )
    seen = curve.survival > 1e-6
    return curve.times[seen], -np.log(curve.survival[seen]), curve.name


def survival_curves(fit: FittedModel, rows: Array) -> tuple[StepCurve | None, Array, Array]:
    """Return a group's observed curve, if there is one, and times with the fitted survival."""
    data = fit.problem.lifetimes.take(rows)
    grid = time_grid(fit)
    observed = None if data.background is not None else observed_survival(data)
    start = observed.times[0] if observed else float(np.exp(data.log_entry.min()))
    times = np.r_[start, grid[grid > start]]
    if data.log_right_truncation is not None:
        return observed, times, survival_on_record(fit, rows, times)
    return observed, times, average_curve(fit, "survival", rows, times, start)


def hazard_curve(fit: FittedModel, rows: Array, given: float = 0.0) -> tuple[Array, Array, Array]:
    """Return times that cover the data, a group's fitted hazard, and when the group has units."""
    with_units = times_with_units(fit, rows)
    grid = time_grid(fit)
    # The margin keeps rounding from adding a second copy of an end.
    before = grid[grid < with_units[0] * (1 - 1e-9)]
    after = grid[grid > with_units[-1] * (1 + 1e-9)]
    times = np.r_[before, with_units, after]
    return times, average_curve(fit, "hazard", rows, times, given), np.isin(times, with_units)


def numbers_at_risk(fit: FittedModel, rows: Array, times: Array) -> Array:
    """Count the units of a group that had entered, and were known not to have failed or left."""
    data = fit.problem.lifetimes.take(rows)
    units = fit.problem.units[rows]
    at = times[:, None]
    entry, until = np.exp([data.log_entry, data.log_time if data.has_times else data.log_lower])
    # A row holds from just after its entry, except at time 0.
    has_entered = (entry < at * (1 - 1e-12)) | ((entry == 0) & (at == 0))
    return (has_entered & (until >= at * (1 - 1e-12))) @ units


@np.errstate(all="ignore")
def log_cumhazard_curves(fit: FittedModel, rows: Array) -> list[tuple[Array, Array]]:
    """Return times and log H for a group, as observed and as fitted."""
    data = fit.problem.lifetimes.take(rows)
    require_plain_lifetimes(data, "The observed cumulative hazard")
    observed = observed_survival(data)
    seen = (observed.survival > 1e-9) & (observed.survival < 1 - 1e-9)
    span = observed.times[seen] if seen.any() else time_grid(fit)
    times = np.geomspace(span[0], span[-1], 200)
    fitted = average_curve(fit, "survival", rows, times, observed.times[0])
    return [
        (observed.times[seen], np.log(-np.log(observed.survival[seen]))),
        (times, np.log(-np.log(fitted))),
    ]


def mean_counts(fit: FittedModel, rows: Array) -> list[tuple[Array, Array]]:
    """Return times and a group's mean cumulative function, by Nelson-Aalen and as fitted."""
    data = fit.problem.lifetimes.take(rows)
    grid = time_grid(fit)
    require_times(data, "The mean cumulative function")
    table = RiskTable.of_lifetimes(data)
    observed = np.r_[table.cumulative_hazard, table.cumulative_hazard[-1]]
    times = np.exp(np.r_[data.log_entry.min(), table.times, data.log_time.max()])
    grid = np.r_[grid[(grid > times[0]) & (grid < times[-1])], times[-1]]
    fitted = among_those_at_risk(with_rates(fit), np.flatnonzero(rows), grid, times[0])[0]
    return [(times, observed), (np.r_[times[0], grid], np.r_[0.0, fitted])]


def histogram(fits: Mapping[str, FittedModel]) -> Histogram:
    """The bars hold the Kaplan-Meier's probabilities, so they stay right under censoring."""
    fits = {name: fit.first_events for name, fit in fits.items()}
    first = next(iter(fits.values()))
    data = first.problem.lifetimes
    require_times(data, "A histogram")
    require_plain_lifetimes(data, "A histogram")
    curve = kaplan_meier(data)
    times = time_grid(first)
    n_bars = int(np.clip(1.5 * np.sqrt(first.n_events), 5, 40))
    edges = np.linspace(curve.times[0], curve.times[-1], n_bars + 1)
    masses = np.histogram(curve.times[1:], edges, weights=-np.diff(curve.survival))[0]
    densities = {
        name: average_curve(fit, "pdf", np.ones(len(data), bool), times, curve.times[0])
        for name, fit in fits.items()
    }
    return Histogram(edges, masses / np.diff(edges), times, densities)


@np.errstate(all="ignore")
def probability_points(
    fit: FittedModel, quantiles: bool
) -> tuple[Array, Array, tuple[str, str, str]]:
    """Return the points and labels of a P-P plot or, with `quantiles`, of a Q-Q plot.

    The Q-Q plot is of the times for one sample, and otherwise of the Cox-Snell residuals.
    """
    problem, sample = prepared(fit.problem, None, np.random.default_rng(0))
    data = sample.lifetimes
    what = "A Q-Q plot" if quantiles else "A P-P plot"
    fit.require_all_causes(what)
    require_times(data, what)
    (log_cumhazard,) = cumulative_hazards(problem, fit.theta, sample.rows, data.log_time)
    table = RiskTable.of(log_cumhazard, data.event, data.weight)
    cumhazard = np.exp(table.times)
    empirical = 1 - (table.survival[1:] + table.survival[:-1]) / 2
    if not quantiles:
        labels = ("P-P plot", "Empirical probability", "Fitted probability")
        return empirical, -np.expm1(-cumhazard), labels
    is_truncated = data.late.any() or data.right_truncated.any()
    if fit.design.covariate_names or problem.has_frailty or is_truncated:
        labels = ("Q-Q plot", "Exponential quantile", "Cox-Snell residual")
        return -np.log1p(-empirical), cumhazard, labels
    fitted = fitted_distribution(fit, {})
    labels = ("Q-Q plot", "Fitted quantile", f"Observed {fit.design.time_name}")
    return fitted.ppf(empirical), fitted.isf(np.exp(-cumhazard)), labels
