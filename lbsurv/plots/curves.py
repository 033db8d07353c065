"""Plots of survival, hazard and density through time."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

# The x and the y values of a curve.
Line = tuple[Array, Array]
# Times, a fitted hazard at them, and at which of them there are units at risk.
Hazard = tuple[Array, Array, Array]
SMOOTHED = "observed, smoothed"
# In points: how far the table of numbers at risk starts below the axis, and its lines' spacing.
_TABLE_OFFSET = 38
_LINE_SPACING = 13


class Labels(NamedTuple):
    """The texts of a plot: its title, the names of its axes, and its legend's title."""

    title: str
    x: str
    y: str
    legend: str | None = None


def plot_ttt(failed: Array, total_time: Array, ax: Axes | None) -> Axes:
    """Draw the scaled total time on test against the share of failures, with the diagonal."""
    ax = style.labelled_axes(ax, "Scaled total time on test", "Share of failures", "Scaled TTT")
    style.reference_line(ax)
    marker = "o" if len(failed) < 100 else ""
    ax.plot(failed, total_time, marker=marker, markersize=3, **style.line_style(0))
    return ax


def plot_density(
    edges: Array,
    heights: Array,
    times: Array,
    densities: Mapping[str, Array],
    time_name: str,
    ax: Axes | None,
) -> Axes:
    """Draw the fitted `densities` at the `times`, over a histogram with these edges and heights."""
    ax = style.labelled_axes(ax, "Histogram and fitted density", time_name, "Density")
    bars = ax.bar(
        edges[:-1],
        heights,
        np.diff(edges),
        align="edge",
        color=style.GREY,
        alpha=0.25,
        edgecolor="white",
    )
    entries: list[style.LegendEntry] = [(bars[0], "data")]
    for number, (name, density) in enumerate(densities.items()):
        (curve,) = ax.plot(times, density, **style.line_style(number))
        entries.append((curve, name))
    style.legend_of_models(ax, entries)
    style.cap_height(ax, list(densities.values()), 1.3 * heights.max(), are_rivals=True)
    return ax


def plot_groups(
    fitted: Mapping[str, Line],
    observed: Mapping[str, Line],
    estimator: str,
    labels: Labels,
    ax: Axes | None,
) -> Axes:
    """Draw each group's fitted curve, over the steps of the named `estimator` if it has any."""
    ax = style.labelled_axes(ax, labels.title, labels.x, labels.y)
    entries: list[style.LegendEntry] = []
    for number, (group, line) in enumerate(fitted.items()):
        look = style.line_style(number)
        if group in observed:
            ax.step(*observed[group], where="post", color=look["color"], linewidth=0.9, alpha=0.7)
        (curve,) = ax.plot(*line, **look)
        entries.append((curve, group))
    if observed:
        entries.append((Line2D([], [], color=style.GREY, linewidth=0.9), estimator))
    if observed or labels.legend is not None:
        style.legend(ax, entries, labels.legend)
    return ax


def plot_survival(
    fitted: Mapping[str, Line],
    observed: Mapping[str, Line],
    estimator: str,
    labels: Labels,
    ax: Axes | None,
) -> Axes:
    """Act as `plot_groups`, with the axes' ranges that suit survival curves."""
    ax = plot_groups(fitted, observed, estimator, labels, ax)
    style.set_survival_range(ax)
    ax.set_xlim(0, None)
    return ax


def add_numbers_at_risk(ax: Axes, groups: Mapping[str, Callable[[Array], Array]]) -> None:
    """Write a line of counts for each group, under the ticks of the time axis.

    `groups` holds each group's function from times to the numbers at risk.
    """
    low, high = ax.get_xlim()
    ticks = np.array(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    times = ticks[(ticks >= low) & (ticks <= high)]
    ax.set_xticks(times)
    write = partial(style.annotate, ax, textcoords="offset points", va="top", fontsize="small")
    write("Number at risk", (0, 0), (0, -_TABLE_OFFSET), xycoords="axes fraction", weight="bold")
    for number, (group, count_at_risk) in enumerate(groups.items()):
        y_offset = -_TABLE_OFFSET - _LINE_SPACING * (number + 1)
        colour = style.line_style(number)["color"]
        texts = [f"{count:,.0f}" for count in count_at_risk(times)]
        # The group's name keeps clear of the first count, which is centred on its tick.
        name_offset = (-12 - 3 * len(texts[0]), y_offset)
        write(group, (0, 0), name_offset, xycoords="axes fraction", ha="right", color=colour)
        for time, text in zip(times, texts, strict=True):
            write(text, (time, 0), (0, y_offset), xycoords=("data", "axes fraction"), ha="center")
    if not ax.figure.get_layout_engine():
        # Nothing else will make room for them.
        _make_room_below(ax, _LINE_SPACING * (len(groups) + 2))


def _make_room_below(ax: Axes, points: float) -> None:
    """Raise the bottom of the axes by so many points, but by at most 60% of their height."""
    position = ax.get_position()
    share = points / 72 * ax.figure.dpi / ax.bbox.height
    room = position.height * min(share, 0.6)
    ax.set_position((position.x0, position.y0 + room, position.width, position.height - room))


def plot_hazard(
    fitted: Mapping[str, Hazard], observed: Sequence[Line | None], labels: Labels, ax: Axes | None
) -> Axes:
    """Draw each group's fitted hazard, over its smoothed `observed` hazard if it has one.

    The axis is as high as the hazards are while their groups have units.
    """
    lines = {group: (times, hazard) for group, (times, hazard, _) in fitted.items()}
    ax = plot_groups(lines, {}, "", labels, ax)
    fitted_curves = ax.lines[-len(fitted) :]
    entries: list[style.LegendEntry] = list(zip(fitted_curves, fitted, strict=True))
    smoothed = [
        style.pale_line(ax, line, style.line_style(number)["color"])
        for number, line in enumerate(observed)
        if line
    ]
    if smoothed:
        style.legend(ax, [*entries, (smoothed[0], SMOOTHED)], labels.legend)
    heights = [hazard[has_units] for _, hazard, has_units in fitted.values()]
    style.cap_height(ax, [*heights, *(line[1] for line in observed if line)])
    ax.set_xlim(0, None)
    return ax
