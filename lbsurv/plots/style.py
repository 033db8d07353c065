"""Colours, labels and axes that all the plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from lbsurv.errors import plain_number
from lbsurv.numerics.autodiff import Array

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, *_ = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
GREY = "#666666"
_DASHES = ("-", "--", "-.", ":")
_STEPS_IN_A_DECADE: list[tuple[float, list[float]]] = [
    (0.7, [1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9]),
    (3, [1, 2, 5]),
    (4.5, [1, 3]),
    (np.inf, [1]),
]
_MANY_POINTS, _MOST_POINTS, _EXTREMES = 3000, 10_000, 50


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def line_style(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "linewidth": 1.8,
    }


def panels(
    rows: int, columns: int, width: float = 4.4, height: float = 3.6
) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False
    )
    return figure, list(axes.ravel())


def labelled_axes(ax: Axes | None, title: str, x: object, y: object, width: float = 6.0) -> Axes:
    ax = ax or panels(1, 1, width, 4.2)[1][0]
    ax.set_title(literal(title), fontsize="medium")
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes,
    entries: Sequence[tuple[Artist, object]],
    title: object = None,
    in_a_row: bool = False,
    beside: bool = False,
) -> None:
    box = ax.legend(
        [h for h, _ in entries],
        ["x"] * len(entries),
        frameon=False,
        fontsize="small",
        title=title and literal(title),
        title_fontsize="small",
        loc="upper center" if in_a_row else "upper left" if beside else "best",
        bbox_to_anchor=(1, 1) if beside else None,
        ncols=len(entries) if in_a_row else 1,
        columnspacing=1.0,
        handletextpad=0.4,
    )
    # Set afterwards, since matplotlib hides labels that start with an underscore.
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(literal(label))
    if beside and not ax.figure.get_layout_engine():
        # Nothing else will make room for it.
        place, share = ax.get_position(), box.get_window_extent().width / ax.bbox.width
        ax.set_position((place.x0, place.y0, place.width * max(1 - share, 0.4), place.height))


def dots(ax: Axes, x: Array, y: Array, hollow: bool = False) -> Artist:
    """Of very many points, an even selection is drawn, with the highest and the lowest."""
    many = len(x) > _MANY_POINTS
    if len(x) > _MOST_POINTS:
        order = np.argsort(y)
        shown = np.r_[order[:_EXTREMES], order[-_EXTREMES:], 0 : len(x) : len(x) // _MANY_POINTS]
        x, y = x[np.unique(shown)], y[np.unique(shown)]
    colour = VERMILION if hollow else BLUE
    size = float(np.clip(40 / max(len(x), 1) ** 0.45, 1.5, 4.5))
    return ax.plot(
        x,
        y,
        "^" if hollow else "o",
        color=colour,
        markersize=size,
        markeredgewidth=0.7,
        markerfacecolor="none" if hollow else colour,
        alpha=0.35 if many else 0.8,
        rasterized=many,
    )[0]


def reference_line(ax: Axes, height: float | None = None) -> None:
    """Level at `height`, or else the diagonal."""
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1}
    if height is None:
        ax.axline((0, 0), slope=1, **style)
    else:
        ax.axhline(height, **style)


def _height_worth_showing(values: Array) -> float:
    usual, inner = np.quantile(values, 0.9), values[1:-1]
    peak = inner[(inner > values[:-2]) & (inner > values[2:])].max(initial=0.0)
    return float(min(values.max(), max(3 * usual, min(peak, 12 * usual))))


def limit_height(ax: Axes, curves: Sequence[Array], at_least: float = 0.0) -> None:
    """Keep a curve that soars at one end from flattening the rest; a peak stays in view."""
    heights = [_height_worth_showing(c[np.isfinite(c)]) for c in curves if np.isfinite(c).any()]
    ax.set_ylim(0, 1.08 * max([*heights, at_least]) or None)


def limit_survival(ax: Axes) -> None:
    """From 0 to 1, unless failures are so rare that the curves would lie along the top."""
    lowest = min(float(np.nanmin(np.asarray(line.get_ydata()))) for line in ax.lines)
    bottom = 1 - 1.2 * (1 - lowest) if 0.8 < lowest < 1 else 0.0
    ax.set_ylim(bottom, 1 + 0.03 * (1 - bottom))
    ax.ticklabel_format(axis="y", useOffset=False)


def explain_absence(ax: Axes, reason: str) -> None:
    ax.set_axis_off()
    ax.text(
        0.5,
        0.5,
        literal(textwrap.fill(reason, 45)),
        ha="center",
        va="center",
        color=GREY,
        transform=ax.transAxes,
    )


def plain_numbers(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value, 6)))


def plain_log_axis(ax: Axes, which: str) -> None:
    axis = getattr(ax, f"{which}axis")
    getattr(ax, f"set_{which}scale")("log")
    decades = np.ptp(np.log10(getattr(ax, f"get_{which}lim")()))
    most = max(len(plain_number(end, 1)) for end in getattr(ax, f"get_{which}lim")())
    # Labels side by side need more room than labels above each other.
    room = decades * (max(most / 4, 1) if which == "x" else 1)
    steps = next(steps for most_room, steps in _STEPS_IN_A_DECADE if room < most_room)
    stride = int(room // 13) + 1
    axis.set_major_locator(LogLocator(base=10.0**stride, subs=steps, numticks=99))
    plain_numbers(axis)
    axis.set_minor_formatter(NullFormatter())


def pale_line(ax: Axes, line: tuple[Array, Array], colour: str) -> Artist:
    """A broad, faint curve under the others, which leaves the axes' limits alone."""
    # Unlike a collection of lines, one of polygons keeps the legend off itself.
    points = np.column_stack(line)[np.isfinite(line[1])]
    curve = PolyCollection([points], closed=False, facecolors="none", edgecolors=colour)
    curve.set(linewidth=4, alpha=0.25, zorder=1)
    ax.add_collection(curve, autolim=False)
    return Line2D([], [], color=GREY, linewidth=4, alpha=0.25)
