"""Plots of survival, hazard and density through time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

Line = tuple[Array, Array]
SMOOTHED = "observed, smoothed"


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
