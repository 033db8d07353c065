"""The six diagnostic panels of a fit, alone or together."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from statsmodels.nonparametric.smoothers_lowess import lowess

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.diagnostics.groups import average_curves, group_rows, time_grid
from lbsurv.diagnostics.nonparametric import observed_survival
from lbsurv.diagnostics.residuals import cumulative_hazards, observed_residuals
from lbsurv.errors import InputError
from lbsurv.inference.sample import Sample
from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style
from lbsurv.verdict.fit import Fit

if TYPE_CHECKING:
    from collections.abc import Callable

    from lbsurv.diagnostics.envelope import Envelope

_MOST_POINTS_SMOOTHED = 20_000


def _name(kind: str) -> str:
    return f"{'Cox-Snell' if kind == 'cox_snell' else kind.capitalize()} residual"


def _scatter(ax: Axes, fit: Fit, x: Array, y: Array) -> list[tuple]:
    event = fit.problem.by_subject.event
    style.reference_line(ax, 0.0)
    ax.margins(y=0.16)
    kinds = ((event, False, "event"), (~event, True, "censored"))
    return [
        (style.dots(ax, x[rows], y[rows], hollow), label)
        for rows, hollow, label in kinds
        if rows.any()
    ]


def plot_residuals(fit: Fit, kind: str, ax: Axes | None) -> Axes:
    values = observed_residuals(fit, kind)
    unit = "subject" if fit.design.episodes else "row"
    ax = style.labelled_axes(
        ax, f"{_name(kind)}s by {unit}", f"{unit.capitalize()} number", _name(kind)
    )
    style.legend(ax, _scatter(ax, fit, np.arange(1, len(values) + 1), values), in_a_row=True)
    return ax


def plot_envelope(envelope: "Envelope", ax: Axes | None) -> Axes:
    table = envelope.table
    x, law = (
        table["theoretical"].to_numpy(),
        "Exponential" if envelope.kind == "cox_snell" else "Normal",
    )
    title = f"{law} plot with envelope (p = {envelope.pvalue:.3f})"
    ax = style.labelled_axes(ax, title, f"{law} quantile", _name(envelope.kind))
    band = ax.fill_between(
        x, table["lower"], table["upper"], color=style.GREY, alpha=0.25, linewidth=0
    )
    (median,) = ax.plot(x, table["median"], color=style.GREY, linewidth=1, linestyle="--")
    failed = f", {envelope.n_failed} failed" if envelope.n_failed else ""
    entries = [
        (style.dots(ax, x, table["observed"].to_numpy()), "observed"),
        (median, "simulated median"),
        (band, f"{envelope.level:.0%} band ({envelope.n_sim} samples{failed})"),
    ]
    style.legend(ax, entries)
    return ax


def _smooth(x: Array, y: Array, weight: Array) -> tuple[Array, Array]:
    distinct, group = np.unique(x, return_inverse=True)
    if len(distinct) < 10:
        return distinct, np.bincount(group, weight * y) / np.bincount(group, weight)
    if np.ptp(weight) > 0 or len(x) > _MOST_POINTS_SMOOTHED:
        # A systematic sample by weight, since lowess takes no weights.
        order = np.argsort(x)
        shares = (np.arange(_MOST_POINTS_SMOOTHED) + 0.5) / _MOST_POINTS_SMOOTHED
        rows = order[np.searchsorted(np.cumsum(weight[order]), shares * weight.sum())]
        x, y = x[rows], y[rows]
    # No robustness steps: martingale residuals are skewed, and it is their mean that should be 0.
    with np.errstate(all="ignore"):
        curve = lowess(y, x, it=0, delta=0.01 * np.ptp(x))
    return curve[:, 0], curve[:, 1]


def plot_martingale(fit: Fit, ax: Axes | None) -> Axes:
    # A subject's last covariates depend on its having lived to get them; its first do not.
    location = fit.problem.predictors(fit.estimate.theta)[0][fit.problem.is_first]
    values = observed_residuals(fit, "martingale")
    ax = style.labelled_axes(ax, "Martingale residuals", "Linear predictor", _name("martingale"))
    entries = _scatter(ax, fit, location, values)
    x, y = _smooth(location, values, fit.problem.by_subject.weight)
    (line,) = ax.plot(
        x, y, color="black", linewidth=1.6, marker="D" if len(x) < 10 else "", markersize=4
    )
    style.legend(ax, [*entries, (line, "mean" if len(x) < 10 else "smooth")], in_a_row=True)
    return ax


@np.errstate(all="ignore")
def plot_cox_snell(fit: Fit, ax: Axes | None) -> Axes:
    sample = Sample.observed(fit.problem)
    data = sample.lifetimes
    ends = (
        (data.log_time, np.where(data.event, data.log_time, np.inf))
        if data.has_times
        else (data.log_lower, data.log_upper)
    )
    lower, upper = cumulative_hazards(fit.problem, fit.estimate.theta, sample.rows, *ends)
    upper = np.where(ends[0] == ends[1], lower, np.maximum(lower, upper))
    # Counted from each row's entry, the residuals are a sample with no late entry.
    curve = observed_survival(
        Lifetimes(lower, upper, upper - lower, np.full(len(data), -np.inf), data.weight)
    )
    ax = style.labelled_axes(
        ax, "Cox-Snell plot", _name("cox_snell"), "Cumulative hazard of the residuals"
    )
    seen = curve.survival > 1e-6
    style.reference_line(ax)
    (steps,) = ax.step(
        curve.times[seen], -np.log(curve.survival[seen]), where="post", color=style.BLUE
    )
    style.legend(
        ax,
        [
            (steps, curve.name),
            (Line2D([], [], color=style.GREY, linestyle="--", linewidth=0.8), "perfect fit"),
        ],
    )
    return ax


def plot_survival(fit: Fit, by: str | None, ax: Axes | None) -> Axes:
    title, groups = group_rows(fit, by)
    observed = {
        label: observed_survival(fit.problem.lifetimes.take(rows)) for label, rows in groups.items()
    }
    name, grid = next(iter(observed.values())).name, time_grid(fit)
    late = any(curve.times[0] > 0 for curve in observed.values())
    ax = style.labelled_axes(
        ax,
        f"Fitted survival over {name.split(' (')[0]}",
        fit.design.time_name,
        "Survival from first entry" if late else "Survival",
    )
    entries = []
    for number, (label, curve) in enumerate(observed.items()):
        look, start = style.line_style(number), curve.times[0]
        times = np.r_[start, grid[grid > start]]
        ax.step(
            curve.times, curve.survival, where="post", color=look["color"], linewidth=0.9, alpha=0.7
        )
        entries.append(
            (ax.plot(times, average_curves(fit, groups[label], times, start)[0], **look)[0], label)
        )
    style.legend(ax, [*entries, (Line2D([], [], color=style.GREY, linewidth=0.9), name)], title)
    style.limit_survival(ax)
    ax.set_xlim(0, None)
    return ax


def plot_hazard(fit: Fit, by: str | None, ax: Axes | None) -> Axes:
    title, groups = group_rows(fit, by)
    # A mixed group's hazard falls as its frail members leave, whatever each member's does.
    mixed = any(
        np.ptp(fit.problem.covariates.take(rows).stacked(), axis=0).any()
        for rows in groups.values()
    )
    heading = "Fitted hazard" + " among those at risk" * mixed
    ax, times = style.labelled_axes(ax, heading, fit.design.time_name, "Hazard"), time_grid(fit)
    hazards = [average_curves(fit, rows, times)[1] for rows in groups.values()]
    lines = [
        ax.plot(times, hazard, **style.line_style(number))[0]
        for number, hazard in enumerate(hazards)
    ]
    if title is not None:
        style.legend(ax, list(zip(lines, groups, strict=True)), title)
    style.limit_height(ax, hazards)
    ax.set_xlim(0, None)
    return ax


def plot_diagnostics(fit: Fit, envelope: "Callable[[], Envelope]", by: str | None) -> Figure:
    """A panel that is not defined for these data says why."""
    group_rows(fit, by)
    figure, axes = style.panels(2, 3)
    drawings: list[Callable[[Axes], Axes]] = [
        lambda ax: plot_residuals(fit, "deviance", ax),
        lambda ax: plot_envelope(envelope(), ax),
        lambda ax: plot_martingale(fit, ax),
        lambda ax: plot_cox_snell(fit, ax),
        lambda ax: plot_survival(fit, by, ax),
        lambda ax: plot_hazard(fit, by, ax),
    ]
    for draw, ax in zip(drawings, axes, strict=True):
        try:
            draw(ax)
        except InputError as error:
            style.explain_absence(ax, str(error))
    figure.suptitle(
        style.literal(
            f"{fit.problem.family.name}: {fit.design.specification.formula}  "
            f"({fit.estimate.status})"
        )
    )
    return figure
