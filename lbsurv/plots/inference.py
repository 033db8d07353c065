"""Plots of uncertainty: prediction bands, ratios, profiles and influence."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

# The caps on the rows that one plot shows as curves, and as labelled intervals.
_MOST_CURVES = 12
_MOST_POINTS = 60
# With the likelihood displacement, so many parameters fill twelve panels.
_MOST_DFBETAS = 11


def _range_of_intervals(
    value: Array, lower: Array, upper: Array, are_ratios: bool
) -> tuple[float, float]:
    """Return a range that holds every finite confidence limit, with a margin.

    Ratios are meant for a log axis, so their range is positive, and it also holds 1.
    """
    if are_ratios:
        is_closed = (upper < np.inf) & (lower > 0)
        ends = np.r_[value[is_closed], lower, upper, 1.0]
        ends = ends[np.isfinite(ends) & (ends > 0)]
        return ends.min() / 1.3, ends.max() * 1.3

    ends = np.r_[value[upper < np.inf], lower, upper]
    ends = ends[np.isfinite(ends)]
    low, high = (ends.min(), ends.max()) if len(ends) else (0.0, 1.0)
    if high > low:
        width = high - low
    elif high != 0:
        width = abs(high)
    else:
        width = 1.0
    margin = 0.3 * width
    return low - margin, high + margin


def _intervals(
    ax: Axes, labels: pd.Index, value: Array, lower: Array, upper: Array, are_ratios: bool = False
) -> None:
    """Draw a point and a bar for each label. An open end runs to the edge, as an arrow."""
    low, high = _range_of_intervals(value, lower, upper, are_ratios)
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


def _quantity_name(label: str) -> str:
    """Return a predicted quantity's label in words."""
    name = label.replace("rmst", "restricted mean")
    name = name.replace("_", " ")
    name = name.replace("cumhazard", "cumulative hazard")
    return name.capitalize()


def _curves_with_bands(ax: Axes, points: Array, bands: tuple[Array, Array, Array]) -> list[Line2D]:
    """Draw each row's curve within its pointwise confidence band, and return the curves."""
    order = np.argsort(points)
    # An open band fills the plot to the highest finite value, as matplotlib would leave it out.
    top = np.max(bands, where=np.isfinite(bands), initial=-np.inf)
    marker = "o" if len(points) < 8 else ""
    curves = []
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
        (curve,) = ax.plot(points[order], value[order], marker=marker, **look)
        curves.append(curve)
    return curves


def plot_prediction(
    index: pd.Index,
    points: Array,
    axis: str | None,
    bands: tuple[Array, Array, Array],
    label: str,
    ax: Axes | None,
) -> Axes:
    """Draw the predicted quantity `label` for each row in the index, with confidence limits.

    `bands` holds the values and their lower and upper limits, each (rows, points). `axis` names the
    `points`. If it is None, each row has one value, which is drawn as an interval.
    """
    most_rows = _MOST_CURVES if axis else _MOST_POINTS
    if len(index) > most_rows:
        raise InputError(
            f"{len(index)} rows are too many to draw; pass newdata with at most {most_rows}."
        )
    name = _quantity_name(label)
    value, lower, upper = bands
    if axis is None:
        ax = style.labelled_axes(ax, f"{name} with confidence intervals", name, index.name or "")
        _intervals(ax, index, value[:, 0], lower[:, 0], upper[:, 0])
        return ax

    ax = style.labelled_axes(ax, f"{name} with pointwise bands", axis, name)
    curves = _curves_with_bands(ax, points, bands)
    if len(index) > 1 or index.name:
        style.legend(ax, list(zip(curves, index, strict=True)), index.name)
    if label.endswith("hazard ratio"):
        style.reference_line(ax, 1.0)
        style.plain_log_axis(ax, "y")
    elif label.startswith("difference"):
        style.reference_line(ax, 0.0)
    elif label in ("hazard", "pdf", "excess hazard", "density of excess deaths"):
        style.cap_height(ax, list(upper))
    return ax


def plot_forest(
    table: pd.DataFrame, effect: str, alpha: float, ax: Axes | None, within_cluster: bool
) -> Axes:
    """Draw a forest plot of a table whose columns are a ratio and its two confidence limits."""
    if table.empty:
        raise InputError("A forest plot needs covariates; this model has only an intercept.")
    where = " within a cluster" if within_cluster else ""
    life = "longer" if effect == "time" else "shorter"
    if not ax:
        ax = style.single_panel(6.5, 1.3 + 0.4 * len(table))
    style.labelled_axes(
        ax,
        f"{effect.capitalize()} ratios{where} with {100 * (1 - alpha):g}% intervals",
        f"{effect.capitalize()} ratio (above 1: {life} life)",
        "",
    )
    ratio, lower, upper = table.to_numpy().T
    _intervals(ax, table.index, ratio, lower, upper, are_ratios=True)
    ax.axvline(1, color=style.GREY, linewidth=0.8, linestyle="--")
    style.plain_log_axis(ax, "x")
    return ax


def plot_frailties(
    table: pd.DataFrame, scale: str, alpha: float, ax: Axes | None, labelled: bool = True
) -> Axes:
    """Draw a caterpillar plot of the clusters' frailties, from the highest to the lowest.

    The table's first columns are each cluster's multiplier and its two confidence limits. Many
    clusters are drawn as a band by rank, without their names.
    """
    name = table.index.name
    table = table.sort_values("mean", ascending=False, kind="stable")
    is_named = labelled and len(table) <= _MOST_POINTS
    if scale == "time":
        meaning = "multiplier of time"
    elif scale == "normal":
        meaning = "e to the shift of the probit"
    else:
        meaning = f"multiplier of the {scale}"
    timing = "later" if scale == "time" else "earlier"
    if not ax:
        height = max(1.3 + 0.17 * len(table), 3) if is_named else 5
        ax = style.single_panel(6.5, height)
    title = f"Clusters by frailty, with {100 * (1 - alpha):g}% intervals"
    label = f"{meaning.capitalize()} (above 1: {timing} events)"
    style.labelled_axes(ax, title, label, name if is_named else f"Rank of {name}")
    mean, lower, upper = table.to_numpy(float).T[:3]
    if is_named:
        _intervals(ax, table.index, mean, lower, upper, are_ratios=True)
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
    """Draw a parameter's profile log-likelihood, with the level `cut` that gives its interval.

    `curve` has the columns "value" and "llf", and `estimate` is the same pair at the maximum. A
    `positive` parameter gets a log axis if its values span more than a factor of 10.
    """
    ax = style.labelled_axes(ax, f"Profile log-likelihood of {name}", name, "Log-likelihood")
    ax.plot(curve["value"], curve["llf"], **style.line_style(0))
    level = ax.axhline(cut, color=style.GREY, linewidth=0.8, linestyle="--")
    entries: list[style.LegendEntry] = [(level, f"{100 * (1 - alpha):g}% interval")]
    lowest, highest = curve["value"].min(), curve["value"].max()
    value, llf = estimate
    # An estimate at an end of the curve may lie just outside it, by rounding.
    slack = 1e-9 * np.sign(value)
    if lowest <= value * (1 + slack) and value * (1 - slack) <= highest:
        (dot,) = ax.plot(value, llf, "o", color=style.VERMILION)
        entries.append((dot, "estimate"))
    style.legend(ax, entries)
    ax.ticklabel_format(axis="y", useOffset=False)
    if positive and highest > 10 * lowest > 0:
        style.plain_log_axis(ax, "x")
    return ax


def _index_plot(ax: Axes, values: pd.Series) -> None:
    """Draw a spike for each row, and label the two that are largest in size."""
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
        style.annotate(
            ax,
            values.index[row],
            (row + 1, heights[row]),
            ha="center",
            va=side,
            fontsize="x-small",
        )


def plot_influence(dfbetas: pd.DataFrame, displacement: pd.Series) -> Figure:
    """Draw index plots of the likelihood displacement and of the most affected DFBETAS."""
    dfbetas = dfbetas.dropna(axis=1, how="all")
    ranks = dfbetas.abs().max().rank(ascending=False, method="first")
    dfbetas = dfbetas.loc[:, ranks <= _MOST_DFBETAS]
    series = [("Likelihood displacement", "Displacement", displacement)]
    series += [(str(name), "Change in standard errors", dfbetas[name]) for name in dfbetas]
    n_columns = min(len(series), 3)
    n_rows = math.ceil(len(series) / n_columns)
    figure, axes = style.panels(n_rows, n_columns, height=2.8)
    for ax, (title, label, values) in zip(axes, series, strict=False):
        style.labelled_axes(ax, title, "Row number", label)
        _index_plot(ax, values)
    for ax in axes[len(series) :]:
        ax.remove()
    return figure
