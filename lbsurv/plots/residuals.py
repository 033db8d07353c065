"""Plots of residuals."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style


def _name(kind: str) -> str:
    return f"{'Cox-Snell' if kind == 'cox_snell' else kind.capitalize()} residual"


def _scatter(ax: Axes, x: Array, y: Array, event: Array) -> list[tuple[Artist, object]]:
    style.reference_line(ax, 0.0)
    ax.margins(y=0.16)
    kinds = ((event, False, "event"), (~event, True, "censored"))
    return [
        (style.dots(ax, x[rows], y[rows], hollow), label)
        for rows, hollow, label in kinds
        if rows.any()
    ]


def plot_residuals(values: Array, event: Array, kind: str, unit: str, ax: Axes | None) -> Axes:
    ax = style.labelled_axes(
        ax, f"{_name(kind)}s by {unit}", f"{unit.capitalize()} number", _name(kind)
    )
    style.legend(ax, _scatter(ax, np.arange(1, len(values) + 1), values, event), in_a_row=True)
    return ax


def plot_envelope(
    table: pd.DataFrame, kind: str, pvalue: float, band_label: str, ax: Axes | None
) -> Axes:
    x, law = table["theoretical"].to_numpy(), "Exponential" if kind == "cox_snell" else "Normal"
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
    """`trend` is a smooth, or with True the means at a few values of the predictor."""
    ax = style.labelled_axes(ax, "Martingale residuals", name.capitalize(), _name("martingale"))
    entries, (x, y, are_means) = _scatter(ax, predictor, values, event), trend
    (line,) = ax.plot(x, y, color="black", linewidth=1.6, marker="D" * are_means, markersize=4)
    style.legend(ax, [*entries, (line, "mean" if are_means else "smooth")], in_a_row=True)
    return ax


def plot_cox_snell(residuals: Array, cumhazard: Array, estimator: str, ax: Axes | None) -> Axes:
    ax = style.labelled_axes(
        ax, "Cox-Snell plot", _name("cox_snell"), "Cumulative hazard of the residuals"
    )
    style.reference_line(ax)
    (steps,) = ax.step(residuals, cumhazard, where="post", color=style.BLUE)
    diagonal = Line2D([], [], color=style.GREY, linestyle="--", linewidth=0.8)
    style.legend(ax, [(steps, estimator), (diagonal, "perfect fit")])
    return ax


def plot_points(x: Array, y: Array, labels: tuple[str, str, str], ax: Axes | None) -> Axes:
    """Points that should follow the diagonal, under a title and two axis labels."""
    ax = style.labelled_axes(ax, *labels)
    style.reference_line(ax)
    style.dots(ax, x, y)
    return ax
