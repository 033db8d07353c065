"""Ties a fit's diagnostic values to their plots. Importing it loads matplotlib."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.diagnostics import points
from lbsurv.diagnostics.calibration import calibration, smoothed_hazard
from lbsurv.diagnostics.envelope import EnvelopeValues
from lbsurv.diagnostics.extrapolation import extrapolate
from lbsurv.diagnostics.groups import (
    average_curve,
    group_rows,
    risk_name,
    risk_order,
    time_grid,
    with_rates,
)
from lbsurv.diagnostics.nonparametric import observed_survival, require_plain_lifetimes, scaled_ttt
from lbsurv.diagnostics.residuals import observed_residuals
from lbsurv.errors import InputError
from lbsurv.fitting.estimate import INTERIOR, REGULAR
from lbsurv.fitting.fit import FittedModel
from lbsurv.plots import comparison, curves, residuals, style, validation
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.reporting.relative_plots import marked_if_relative


def plot_residuals(fit: FittedModel, kind: str, ax: Axes | None) -> Axes:
    values = observed_residuals(fit, kind)
    unit = "subject" if fit.design.episodes else "row"
    return residuals.plot_residuals(values, fit.problem.by_subject.event, kind, unit, ax)


def plot_envelope(envelope: EnvelopeValues, ax: Axes | None) -> Axes:
    failed = f", {envelope.n_failed} failed" if envelope.n_failed else ""
    band = f"{envelope.level:.0%} band ({envelope.n_sim} samples{failed})"
    if envelope._is_of_a_part:
        band += f"\nof {len(envelope.table)} random subjects"
    return residuals.plot_envelope(envelope.table, envelope.kind, envelope.pvalue, band, ax)


def plot_martingale(fit: FittedModel, ax: Axes | None) -> Axes:
    values = observed_residuals(fit, "martingale")
    subjects = fit.problem.by_subject
    # A subject's last covariates depend on its having lived to get them; its first do not.
    predictor = risk_order(fit)[fit.problem.is_first]
    trend = points.smooth(predictor, values, subjects.weight)
    return residuals.plot_martingale(predictor, values, subjects.event, trend, risk_name(fit), ax)


def plot_cox_snell(fit: FittedModel, ax: Axes | None) -> Axes:
    return residuals.plot_cox_snell(*points.cox_snell_curve(fit), ax)


def plot_probabilities(fit: FittedModel, quantiles: bool, ax: Axes | None) -> Axes:
    return residuals.plot_points(*points.probability_points(fit, quantiles), ax)


def plot_ttt(fit: FittedModel, ax: Axes | None) -> Axes:
    return curves.plot_ttt(*scaled_ttt(fit.first_events.problem.lifetimes), ax)


def plot_density(fits: Mapping[str, FittedModel], ax: Axes | None) -> Axes:
    time_name = next(iter(fits.values())).design.time_name
    return curves.plot_density(*points.histogram(fits), time_name, ax)


def plot_mcf(fit: FittedModel, by: str | None, ax: Axes | None) -> Axes:
    fit.require_repeated_events("The mean cumulative function")
    title, groups = group_rows(fit, by)
    observed, fitted = {}, {}
    for label, rows in groups.items():
        observed[label], fitted[label] = points.mean_counts(fit, rows)
    heading = "Expected count over the mean cumulative function"
    labels = curves.Labels(heading, fit.design.time_name, "Events for each unit", title)
    ax = curves.plot_groups(fitted, observed, "observed", labels, ax)
    ax.set(xlim=(0, None), ylim=(0, None))
    return ax


def plot_main_curve(fit: FittedModel, by: str | None, ax: Axes | None) -> Axes:
    if fit.problem.repeating_unit is None:
        return plot_survival(fit, by, ax)
    return plot_mcf(fit, by, ax)


def plot_survival(fit: FittedModel, by: str | None, ax: Axes | None, at_risk: bool = False) -> Axes:
    fit = fit.first_events
    title, groups = group_rows(fit, by)
    observed, fitted = {}, {}
    estimator = ""
    for label, rows in groups.items():
        steps, times, survival = points.survival_curves(fit, rows)
        fitted[label] = times, survival
        # Relative survival has no observed curve.
        if steps:
            observed[label] = steps.times, steps.survival
            estimator = estimator or steps.name

    name = "Survival" if observed else "Relative survival"
    if fit.problem.repeating_unit is not None:
        name += " to the first event"
    if any(times[0] > 0 for times, _ in fitted.values()):
        name += " from first entry"
    if fit.problem.lifetimes.log_right_truncation is not None:
        name += " of the rows on record"
    heading = "Fitted survival" if observed else "Fitted relative survival"
    if observed:
        heading += f" over {estimator.split(' (')[0]}"
    labels = curves.Labels(heading, fit.design.time_name, name, title)
    ax = curves.plot_survival(fitted, observed, estimator, labels, ax)
    if at_risk:
        counts = {
            label: partial(points.numbers_at_risk, fit, rows) for label, rows in groups.items()
        }
        curves.add_numbers_at_risk(ax, counts if title else {"all": counts.popitem()[1]})
    return ax


def plot_log_cumhazard(fit: FittedModel, by: str | None, ax: Axes | None) -> Axes:
    fit = fit.first_events
    title, groups = group_rows(fit, by)
    observed, fitted = {}, {}
    for label, rows in groups.items():
        observed[label], fitted[label] = points.log_cumhazard_curves(fit, rows)
    labels = curves.Labels(
        "Parallel steps mean proportional hazards",
        fit.design.time_name,
        "Log cumulative hazard",
        title,
    )
    ax = curves.plot_groups(fitted, observed, "observed", labels, ax)
    style.plain_log_axis(ax, "x")
    return ax


def plot_hazard(fit: FittedModel, by: str | None, ax: Axes | None) -> Axes:
    title, groups = group_rows(fit, by)
    # A mixed group's hazard falls as its frail members leave, whatever each member's does.
    mixed = any(
        np.ptp(fit.problem.covariates.take(rows).stacked(), axis=0).any()
        for rows in groups.values()
    )
    name = "excess hazard" if is_of_excess_hazard(fit) else "hazard"
    if fit.problem.repeating_unit is not None:
        name = "rate of events"
    fit = with_rates(fit)
    heading = f"Fitted {name}"
    if mixed or fit.problem.has_frailty:
        heading += " among those at risk"
    fitted = {label: points.hazard_curve(fit, rows) for label, rows in groups.items()}
    data = fit.problem.lifetimes
    observed = [smoothed_hazard(data.take(rows)) for rows in groups.values()]
    return curves.plot_hazard(
        fitted, observed, curves.Labels(heading, fit.design.time_name, name.capitalize(), title), ax
    )


def plot_diagnostics(
    fit: FittedModel, draw_envelope: Callable[[Axes], Axes], by: str | None
) -> Figure:
    """Draw six panels. One that is not defined for these data says why."""
    # A wrong by= is to raise its error here, and not to be explained inside a panel.
    group_rows(fit, by)
    figure, axes = style.panels(2, 3)
    drawings: list[Callable[[Axes], Axes]] = [
        lambda ax: plot_residuals(fit, "deviance", ax),
        draw_envelope,
        lambda ax: plot_martingale(fit, ax),
        lambda ax: plot_cox_snell(fit, ax),
        lambda ax: plot_main_curve(fit, by, ax),
        lambda ax: plot_hazard(fit, by, ax),
    ]
    for draw, ax in zip(drawings, axes, strict=True):
        try:
            draw(ax)
        except InputError as error:
            style.explain_absence(ax, str(error))
    title = f"{fit.problem.family.name}: {fit.design.specification.formula}"
    if fit.has_own_parameters:
        title += f"  ({fit.heaviest.estimate.status})"
    figure.suptitle(style.literal(title))
    return figure


def plot_comparison(table: pd.DataFrame, fits: Mapping[str, FittedModel]) -> Figure:
    figure, (left, middle, right) = style.panels(1, 3, height=max(3.8, 0.25 * len(table)))
    gaps = table["delta_aic"].where(table["status"].isin(REGULAR))
    comparison.plot_ranking(gaps, table["status"].replace(INTERIOR, ""), left)
    if not fits:
        return figure
    plot_distributions(fits, "survival", middle)
    plot_hazards(fits, right, names_models=False)
    return figure


def plot_distributions(fits: Mapping[str, FittedModel], which: str, ax: Axes | None) -> Axes:
    """Draw several models' "survival" or "cdf" of all rows, over the observed one."""
    fits = {name: fit.first_events for name, fit in fits.items()}
    first = next(iter(fits.values()))
    data = first.problem.lifetimes
    times = time_grid(first)
    try:
        require_plain_lifetimes(data, "An observed curve")
        curve = observed_survival(data)
        observed = curve.times, curve.survival, curve.name
    except InputError:
        observed = None
    start = float(np.exp(data.log_entry.min()))
    everyone = np.ones(len(data), bool)
    fitted = {
        name: average_curve(fit, "survival", everyone, times, start) for name, fit in fits.items()
    }
    is_cdf = which == "cdf"
    ax = comparison.plot_distributions(times, fitted, observed, first.design.time_name, is_cdf, ax)
    y_label = "One minus relative survival" if is_cdf else "Relative survival"
    return marked_if_relative(ax, first, y_label)


def plot_hazards(
    fits: Mapping[str, FittedModel], ax: Axes | None, names_models: bool = True
) -> Axes:
    """Draw several models' hazard of all rows, over the smoothed observed one."""
    fits = {name: fit.first_events for name, fit in fits.items()}
    first = next(iter(fits.values()))
    data = first.problem.lifetimes
    start = float(np.exp(data.log_entry.min()))
    everyone = np.ones(len(data), bool)
    fitted = {name: points.hazard_curve(fit, everyone, start) for name, fit in fits.items()}
    time_name = first.design.time_name
    ax = comparison.plot_hazards(fitted, smoothed_hazard(data), time_name, names_models, ax)
    return marked_if_relative(ax, first, "Excess hazard")


def plot_calibration(
    fit: FittedModel, time: Any, newdata: Any, groups: int, ax: Axes | None
) -> Axes:
    table, time = calibration(fit, time, newdata, groups)
    rows = "fitted" if newdata is None else "new"
    return validation.plot_calibration(table, f"{fit.design.time_name} {time:.4g}, {rows} rows", ax)


def plot_extrapolation(
    fits: Mapping[str, FittedModel], horizon: Any, newdata: Any, ax: Axes | None
) -> Axes:
    beyond = extrapolate(fits, horizon, newdata)
    first = next(iter(fits.values()))
    data = first.first_events.problem.lifetimes
    observed = None
    if newdata is None and data.is_plain and not data.late.any():
        curve = observed_survival(data)
        observed = curve.times, curve.survival, curve.name
    means = beyond.table["rmst"]
    ax = validation.plot_extrapolation(
        beyond.times, beyond.curves, means, observed, beyond.end, first.design.time_name, ax
    )
    return marked_if_relative(ax, first, "Relative survival")
