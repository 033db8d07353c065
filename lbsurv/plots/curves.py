"""Plots of survival, hazard and density through time."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

Line = tuple[Array, Array]
SMOOTHED = "observed, smoothed"
# In points below the axis.
_FIRST_LINE, _LINE = 38, 13


class Labels(NamedTuple):
    title: str
    x: str
    y: str
    legend: str | None = None


def plot_curve(
    times: Array, values: Array, name: str, label: str, at_least: float, ax: Axes | None
) -> Axes:
    """One more curve of a distribution, on axes that may already have others."""
    ax = style.labelled_axes(ax, name, "Time", name)
    ax.plot(times, values, label=style.literal(label), **style.line_style(len(ax.lines)))
    style.limit_height(ax, [np.asarray(line.get_ydata()) for line in ax.lines], at_least)
    ax.set_xlim(0, None)
    return ax


def plot_ttt(failed: Array, total_time: Array, ax: Axes | None) -> Axes:
    ax = style.labelled_axes(ax, "Scaled total time on test", "Share of failures", "Scaled TTT")
    style.reference_line(ax)
    ax.plot(
        failed, total_time, marker="o" * (len(failed) < 100), markersize=3, **style.line_style(0)
    )
    return ax


def plot_density(
    edges: Array,
    heights: Array,
    times: Array,
    densities: Mapping[str, Array],
    time_name: str,
    ax: Axes | None,
) -> Axes:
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
    lines = [ax.plot(times, d, **style.line_style(i))[0] for i, d in enumerate(densities.values())]
    style.legend(ax, [(bars[0], "data"), *zip(lines, densities, strict=True)])
    style.limit_height(ax, list(densities.values()), at_least=1.3 * heights.max())
    return ax


def plot_groups(
    fitted: Mapping[str, Line],
    observed: Mapping[str, Line],
    estimator: str,
    labels: Labels,
    ax: Axes | None,
) -> Axes:
    """Each group's fitted curve, over its observed steps if it has any."""
    ax = style.labelled_axes(ax, *labels[:3])
    entries: list[tuple[Artist, object]] = []
    for number, (group, line) in enumerate(fitted.items()):
        look = style.line_style(number)
        if group in observed:
            ax.step(*observed[group], where="post", color=look["color"], linewidth=0.9, alpha=0.7)
        entries.append((ax.plot(*line, **look)[0], group))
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
    ax = plot_groups(fitted, observed, estimator, labels, ax)
    style.limit_survival(ax)
    ax.set_xlim(0, None)
    return ax


def add_numbers_at_risk(ax: Axes, groups: Mapping[str, Callable[[Array], Array]]) -> None:
    """A line of counts for each group, under the ticks of the time axis."""
    low, high = ax.get_xlim()
    times = np.array(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    ax.set_xticks(times := times[(times >= low) & (times <= high)])
    write = partial(ax.annotate, textcoords="offset points", va="top", fontsize="small")
    write("Number at risk", (0, 0), (0, -_FIRST_LINE), xycoords="axes fraction", weight="bold")
    for number, (group, count) in enumerate(groups.items()):
        depth, colour = -_FIRST_LINE - _LINE * (number + 1), style.line_style(number)["color"]
        texts = [f"{value:,.0f}" for value in count(times)]
        place = -12 - 3 * len(texts[0]), depth
        write(
            style.literal(group), (0, 0), place, xycoords="axes fraction", ha="right", color=colour
        )
        for time, text in zip(times, texts, strict=True):
            write(text, (time, 0), (0, depth), xycoords=("data", "axes fraction"), ha="center")
    if not ax.figure.get_layout_engine():
        # Nothing else will make room for them.
        box, share = (
            ax.get_position(),
            _LINE * (len(groups) + 2) / 72 * ax.figure.dpi / ax.bbox.height,
        )
        room = box.height * min(share, 0.6)
        ax.set_position((box.x0, box.y0 + room, box.width, box.height - room))


def plot_hazard(
    fitted: Mapping[str, Line], observed: Sequence[Line | None], labels: Labels, ax: Axes | None
) -> Axes:
    ax = plot_groups(fitted, {}, "", labels, ax)
    entries: list[tuple[Artist, object]] = list(zip(ax.lines[-len(fitted) :], fitted, strict=True))
    smoothed = [
        style.pale_line(ax, line, style.line_style(i)["color"])
        for i, line in enumerate(observed)
        if line
    ]
    if smoothed:
        style.legend(ax, [*entries, (smoothed[0], SMOOTHED)], labels.legend)
    style.limit_height(ax, [line[1] for line in (*fitted.values(), *observed) if line])
    ax.set_xlim(0, None)
    return ax
