"""Plots of uncertainty: prediction bands, ratios, profiles and influence."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

_MOST_CURVES = 12
_MOST_POINTS = 60


def _intervals(
    ax: Axes, labels: pd.Index, value: Array, lower: Array, upper: Array, also: float | None = None
) -> None:
    """A point and a bar for each label; a bar with an open end runs to the edge as an arrow."""
    is_closed = (upper < np.inf) & ((lower > 0) | (also is None))
    ends = np.r_[value[is_closed], lower, upper, also or np.nan]
    ends = ends[np.isfinite(ends) & ((ends > 0) | (also is None))]
    low, high = (ends.min(), ends.max()) if len(ends) else (0.0, 1.0)
    margin = 0.3 * (high - low or abs(high) or 1.0)
    low, high = (low / 1.3, high * 1.3) if also else (low - margin, high + margin)
    heights = -np.arange(len(labels))
    ax.hlines(
        heights, np.maximum(lower, low), np.minimum(upper, high), color=style.BLUE, linewidth=1.8
    )
    shown = (value >= low) & (value <= high)
    ax.plot(value[shown], heights[shown], "s", color=style.BLUE)
    for edge, beyond, marker in ((low, lower < low, "<"), (high, upper > high, ">")):
        ax.plot(np.full(beyond.sum(), edge), heights[beyond], marker, color=style.BLUE)
    ax.set_yticks(heights, [style.literal(label) for label in labels])
    ax.set_ylim(0.4 - len(labels), 0.6)


def plot_prediction(
    index: pd.Index,
    points: Array,
    axis: str | None,
    bands: tuple[Array, Array, Array],
    label: str,
    ax: Axes | None,
) -> Axes:
    most = _MOST_CURVES if axis else _MOST_POINTS
    if len(index) > most:
        raise InputError(
            f"{len(index)} rows are too many to draw; pass newdata with at most {most}."
        )
    name = (
        label.replace("rmst", "restricted mean")
        .replace("_", " ")
        .replace("cumhazard", "cumulative hazard")
        .capitalize()
    )
    if axis is None:
        ax = style.labelled_axes(ax, f"{name} with confidence intervals", name, index.name or "")
        _intervals(ax, index, bands[0][:, 0], bands[1][:, 0], bands[2][:, 0])
        return ax
    ax, order, lines = (
        style.labelled_axes(ax, f"{name} with pointwise bands", axis, name),
        np.argsort(points),
        [],
    )
    # An open band fills the plot to the highest finite value, as matplotlib would leave it out.
    top = np.max(bands, where=np.isfinite(bands), initial=-np.inf)
    for number, (value, lower, upper) in enumerate(zip(*bands, strict=True)):
        look = style.line_style(number)
        if len(points) == 1:
            ax.vlines(points, lower, upper, color=look["color"], alpha=0.5)
        ax.fill_between(
            points[order],
            lower[order],
            np.minimum(upper, top)[order],
            color=look["color"],
            alpha=0.18,
            linewidth=0,
        )
        lines += ax.plot(points[order], value[order], marker="o" if len(points) < 8 else "", **look)
    if len(index) > 1 or index.name:
        style.legend(ax, list(zip(lines, index, strict=True)), index.name)
    if label == "hazard ratio":
        style.reference_line(ax, 1.0)
        style.plain_log_axis(ax, "y")
    elif label.startswith("difference"):
        style.reference_line(ax, 0.0)
    elif label in ("hazard", "pdf"):
        style.limit_height(ax, list(bands[2]))
    return ax


def plot_forest(
    table: pd.DataFrame, effect: str, alpha: float, ax: Axes | None, within_cluster: bool
) -> Axes:
    """`table` has the ratio and its two limits as columns."""
    if table.empty:
        raise InputError("A forest plot needs covariates; this model has only an intercept.")
    where = " within a cluster" * within_cluster
    life = "longer" if effect == "time" else "shorter"
    ax = ax or style.panels(1, 1, 6.5, 1.3 + 0.4 * len(table))[1][0]
    style.labelled_axes(
        ax,
        f"{effect.capitalize()} ratios{where} with {100 * (1 - alpha):g}% intervals",
        f"{effect.capitalize()} ratio (above 1: {life} life)",
        "",
    )
    ratio, lower, upper = table.to_numpy().T
    _intervals(ax, table.index, ratio, lower, upper, also=1.0)
    ax.axvline(1, color=style.GREY, linewidth=0.8, linestyle="--")
    style.plain_log_axis(ax, "x")
    return ax


def plot_frailties(
    table: pd.DataFrame, scale: str, alpha: float, ax: Axes | None, labelled: bool = True
) -> Axes:
    """`table` has each cluster's multiplier and its two limits as its first columns."""
    table, name = table.sort_values("mean", ascending=False, kind="stable"), table.index.name
    is_named = labelled and len(table) <= _MOST_POINTS
    what = {"time": "multiplier of time", "normal": "e to the shift of the probit"}.get(
        scale, f"multiplier of the {scale}"
    )
    ax = ax or style.panels(1, 1, 6.5, max(1.3 + 0.17 * len(table), 3) if is_named else 5)[1][0]
    title = f"Clusters by frailty, with {100 * (1 - alpha):g}% intervals"
    label = f"{what.capitalize()} (above 1: {'later' if scale == 'time' else 'earlier'} events)"
    style.labelled_axes(ax, title, label, name if is_named else f"Rank of {name}")
    mean, lower, upper = table.to_numpy(float).T[:3]
    if is_named:
        _intervals(ax, table.index, mean, lower, upper, also=1.0)
        ax.tick_params(axis="y", labelsize="small")
    else:
        ranks = np.arange(1, len(table) + 1)
        ax.fill_betweenx(ranks, lower, upper, step="mid", color=style.BLUE, alpha=0.25, linewidth=0)
        ax.plot(mean, ranks, **style.line_style(0))
        ax.set_ylim(len(table) + 0.5, 0.5)
    ax.axvline(1, color=style.GREY, linewidth=0.8, linestyle="--")
    style.plain_log_axis(ax, "x")
    return ax


def plot_profile(
    curve: pd.DataFrame,
    name: str,
    positive: bool,
    estimate: tuple[float, float],
    cut: float,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    ax = style.labelled_axes(ax, f"Profile log-likelihood of {name}", name, "Log-likelihood")
    ax.plot(curve["value"], curve["llf"], **style.line_style(0))
    level = ax.axhline(cut, color=style.GREY, linewidth=0.8, linestyle="--")
    entries = [(level, f"{100 * (1 - alpha):g}% interval")]
    if (
        curve["value"].min() <= estimate[0] * (1 + 1e-9 * np.sign(estimate[0]))
        and estimate[0] * (1 - 1e-9 * np.sign(estimate[0])) <= curve["value"].max()
    ):
        entries.append((ax.plot(*estimate, "o", color=style.VERMILION)[0], "estimate"))
    style.legend(ax, entries)
    ax.ticklabel_format(axis="y", useOffset=False)
    if positive and curve["value"].max() > 10 * curve["value"].min() > 0:
        style.plain_log_axis(ax, "x")
    return ax


def plot_influence(dfbetas: pd.DataFrame, displacement: pd.Series) -> Figure:
    dfbetas = dfbetas.dropna(axis=1, how="all")
    dfbetas = dfbetas.loc[:, dfbetas.abs().max().rank(ascending=False, method="first") <= 11]
    series = [("Likelihood displacement", "Displacement", displacement)]
    series += [(str(name), "Change in standard errors", dfbetas[name]) for name in dfbetas]
    columns = min(len(series), 3)
    figure, axes = style.panels(-(-len(series) // columns), columns, height=2.8)
    for ax, (title, label, values) in zip(axes, series, strict=False):
        style.labelled_axes(ax, title, "Row number", label)
        heights = values.to_numpy()
        ax.vlines(
            np.arange(1, len(heights) + 1),
            0,
            heights,
            color=style.BLUE,
            linewidth=0.9,
            rasterized=len(heights) > 3000,
        )
        ax.margins(y=0.12)
        for row in np.argsort(-np.abs(heights))[:2]:
            side = "bottom" if heights[row] > 0 else "top"
            ax.annotate(
                style.literal(values.index[row]),
                (row + 1, heights[row]),
                ha="center",
                va=side,
                fontsize="x-small",
            )
    for ax in axes[len(series) :]:
        ax.remove()
    return figure
