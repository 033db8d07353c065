"""Plots of residuals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style


def _name(kind: str) -> str:
    if kind == "cox_snell":
        return "Cox-Snell residual"
    return f"{kind.capitalize()} residual"


def _scatter(ax: Axes, x: Array, y: Array, event: Array) -> list[style.LegendEntry]:
    """Draw events as dots and censored rows as triangles, and return their legend entries."""
    style.reference_line(ax, 0.0)
    ax.margins(y=0.16)
    entries: list[style.LegendEntry] = []
    for rows, hollow, label in ((event, False, "event"), (~event, True, "censored")):
        if rows.any():
            entries.append((style.dots(ax, x[rows], y[rows], hollow), label))
    return entries


def plot_residuals(values: Array, event: Array, kind: str, unit: str, ax: Axes | None) -> Axes:
    """Draw an index plot of the residuals. `unit` is the word for what each one belongs to."""
    ax = style.labelled_axes(
        ax, f"{_name(kind)}s by {unit}", f"{unit.capitalize()} number", _name(kind)
    )
    entries = _scatter(ax, np.arange(1, len(values) + 1), values, event)
    style.legend(ax, entries, in_a_row=True)
    return ax


def plot_envelope(
    table: pd.DataFrame, kind: str, pvalue: float, band_label: str, ax: Axes | None
) -> Axes:
    """Draw a Q-Q plot of the residuals within their simulated envelope."""
    x = table["theoretical"].to_numpy()
    law = "Exponential" if kind == "cox_snell" else "Normal"
    title = f"{law} plot with envelope (p = {pvalue:.3f})"
    ax = style.labelled_axes(ax, title, f"{law} quantile", _name(kind))
    band = ax.fill_between(
        x, table["lower"], table["upper"], color=style.GREY, alpha=0.25, linewidth=0
    )
    (median,) = ax.plot(x, table["median"], color=style.GREY, linewidth=1, linestyle="--")
    observed = style.dots(ax, x, table["observed"].to_numpy())
    style.legend(ax, [(observed, "observed"), (median, "simulated median"), (band, band_label)])
    return ax


def plot_martingale(
    predictor: Array,
    values: Array,
    event: Array,
    trend: tuple[Array, Array, bool],
    name: str,
    ax: Axes | None,
) -> Axes:
    """Draw martingale residuals against a predictor, with their trend.

    `trend` holds x, y and whether those are the means at the predictor's few values, and not a
    smooth curve.
    """
    ax = style.labelled_axes(ax, "Martingale residuals", name.capitalize(), _name("martingale"))
    entries = _scatter(ax, predictor, values, event)
    x, y, are_means = trend
    marker = "D" if are_means else ""
    (line,) = ax.plot(x, y, color=style.ink(), linewidth=1.6, marker=marker, markersize=4)
    style.legend(ax, [*entries, (line, "mean" if are_means else "smooth")], in_a_row=True)
    return ax


def plot_cox_snell(residuals: Array, cumhazard: Array, estimator: str, ax: Axes | None) -> Axes:
    """Draw the cumulative hazard of the Cox-Snell residuals, which should follow the diagonal."""
    ax = style.labelled_axes(
        ax, "Cox-Snell plot", _name("cox_snell"), "Cumulative hazard of the residuals"
    )
    style.reference_line(ax)
    (steps,) = ax.step(residuals, cumhazard, where="post", color=style.BLUE)
    diagonal = Line2D([], [], color=style.GREY, linestyle="--", linewidth=0.8)
    style.legend(ax, [(steps, estimator), (diagonal, "perfect fit")])
    return ax


def plot_points(x: Array, y: Array, labels: tuple[str, str, str], ax: Axes | None) -> Axes:
    """Draw points that should follow the diagonal. `labels` are the title and the axes' names."""
    ax = style.labelled_axes(ax, *labels)
    style.reference_line(ax)
    style.dots(ax, x, y)
    return ax
