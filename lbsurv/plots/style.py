"""Colours, labels and axes that all the plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from lbsurv.errors import plain_number
from lbsurv.numerics.autodiff import Array

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#666666"
_DASHES = ("-", "--", "-.", ":")
# The ticks within each decade of a log axis that spans fewer than so many decades.
_STEPS_IN_A_DECADE: list[tuple[float, list[float]]] = [
    (0.7, [1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9]),
    (3, [1, 2, 5]),
    (4.5, [1, 3]),
    (np.inf, [1]),
]
# More points than this are drawn faintly, and as a bitmap.
_MANY_POINTS = 3000
# More than this are thinned to about `_MANY_POINTS`.
_MOST_POINTS = 10_000
# So many of the highest and of the lowest points survive the thinning.
_EXTREMES = 50

# A legend of more models than this would cover their curves.
_MOST_ENTRIES_INSIDE = 8

# The artist that stands for something in a legend, and its label.
LegendEntry = tuple[Artist, object]

# The properties of all our texts, whatever the user's settings. LaTeX would end a label at its "%"
# and stop at an "&" or at many a letter. Without parse_math, `literal`'s escapes would be shown.
_AS_TEXT: dict[str, Any] = {"usetex": False, "parse_math": True}


class _Figure(Figure):
    """A figure whose own title and labels stay text too. matplotlib makes them through `text`."""

    def text(self, *args: Any, **options: Any) -> Text:
        return super().text(*args, **(_AS_TEXT | options))


def literal(text: object) -> str:
    """Return the text escaped, so that matplotlib will not read it as mathematics."""
    return str(text).replace("$", r"\$")


def _keep_as_text(*parts: Axis | Legend) -> None:
    """Keep LaTeX from the texts of these parts. An axis's later ticks copy its first one."""
    for part in parts:
        texts = part.findobj(Text)
        if isinstance(part, Axis):
            # A search finds only the ticks in use, and a linear axis uses no minor ones.
            texts += [*part.majorTicks[0].findobj(Text), *part.minorTicks[0].findobj(Text)]
        for text in texts:
            text.set(**_AS_TEXT)


def ink() -> Any:
    """Return the colour of text: black, unless the user's style has a dark background."""
    return matplotlib.rcParams["text.color"]


def line_style(number: int) -> dict[str, Any]:
    """Return the colour, dashes and width of the curve with this number."""
    colours = (*COLOURS, ink())
    return {
        "color": colours[number % len(colours)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "linewidth": 1.8,
    }


def panels(
    rows: int, columns: int, width: float = 4.4, height: float = 3.6
) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its axes, row by row. Each panel's size is in inches."""
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows),
        layout="constrained",
        squeeze=False,
        FigureClass=_Figure,
    )
    for ax in axes.flat:
        _keep_as_text(ax.xaxis, ax.yaxis)
    return figure, list(axes.ravel())


def single_panel(width: float, height: float) -> Axes:
    """Return the axes of a new figure of this size, in inches."""
    _, (ax,) = panels(1, 1, width, height)
    return ax


def labelled_axes(ax: Axes | None, title: str, x: object, y: object, width: float = 6.0) -> Axes:
    """Give the axes a title and two labels. Without axes, a figure of this width is made."""
    if not ax:
        ax = single_panel(width, 4.2)
    ax.set_title(literal(title), fontsize="medium", **_AS_TEXT)
    _keep_as_text(ax.xaxis, ax.yaxis)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes,
    entries: Sequence[LegendEntry],
    title: object = None,
    in_a_row: bool = False,
    beside: bool = False,
) -> Legend:
    """Add a legend: `in_a_row` along the top, `beside` the axes, or else where there is room."""
    location: Literal["upper center", "upper left", "best"]
    if in_a_row:
        location = "upper center"
    elif beside:
        location = "upper left"
    else:
        location = "best"
    box = ax.legend(
        [artist for artist, _ in entries],
        ["x"] * len(entries),
        frameon=False,
        fontsize="small",
        title=literal(title) if title else title,
        title_fontsize="small",
        loc=location,
        bbox_to_anchor=(1, 1) if beside else None,
        ncols=len(entries) if in_a_row else 1,
        columnspacing=1.0,
        handletextpad=0.4,
    )
    # Set afterwards, since matplotlib hides labels that start with an underscore.
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(literal(label))
    _keep_as_text(box)
    if beside and not ax.figure.get_layout_engine():
        # Nothing else will make room for it.
        _narrow_for_legend(ax, box)
    return box


def legend_of_models(ax: Axes, entries: Sequence[LegendEntry]) -> None:
    """Add a legend where there is room, or beside the axes if it is long."""
    legend(ax, entries, beside=len(entries) > _MOST_ENTRIES_INSIDE)


def _narrow_for_legend(ax: Axes, box: Legend) -> None:
    position = ax.get_position()
    share = box.get_window_extent().width / ax.bbox.width
    width = position.width * max(1 - share, 0.4)
    ax.set_position((position.x0, position.y0, width, position.height))


def annotate(ax: Axes, text: object, *args: Any, **options: Any) -> None:
    """Write the text as it is. The other arguments are those of `Axes.annotate`."""
    ax.annotate(literal(text), *args, **(_AS_TEXT | options))


def dots(ax: Axes, x: Array, y: Array, hollow: bool = False) -> Artist:
    """Draw a scatter of blue dots, or of `hollow` vermilion triangles, and return its artist.

    Of very many points, an even selection is drawn, with the highest and the lowest.
    """
    many = len(x) > _MANY_POINTS
    if len(x) > _MOST_POINTS:
        order = np.argsort(y)
        evenly_spaced = np.arange(0, len(x), len(x) // _MANY_POINTS)
        shown = np.unique(np.r_[order[:_EXTREMES], order[-_EXTREMES:], evenly_spaced])
        x, y = x[shown], y[shown]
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
    """Draw a dashed grey line: horizontal at `height`, or else the diagonal."""
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1}
    if height is None:
        ax.axline((0, 0), slope=1, **style)
    else:
        ax.axhline(height, **style)


def _height_worth_showing(values: Array) -> float:
    """Return how far up to show a curve: to 3 times its 90th percentile, or up to 12 for a peak."""
    usual = np.quantile(values, 0.9)
    inner = values[1:-1]
    is_local_maximum = (inner > values[:-2]) & (inner > values[2:])
    peak = inner[is_local_maximum].max(initial=0.0)
    cap = max(3 * usual, min(peak, 12 * usual))
    return float(min(values.max(), cap))


def cap_height(
    ax: Axes, curves: Sequence[Array], at_least: float = 0.0, are_rivals: bool = False
) -> None:
    """Set the y range so that a curve that soars at one end does not flatten the rest.

    An interior peak stays in view. But among curves that `are_rivals` for the same data, with the
    favourite first, the peak of one poor fit does not flatten the others.
    """
    finite_parts = [curve[np.isfinite(curve)] for curve in curves]
    heights = [_height_worth_showing(values) for values in finite_parts if len(values)]
    top = max([*heights, at_least])
    if are_rivals and heights:
        top = min(top, 2 * max(heights[0], float(np.median(heights)), at_least))
    ax.set_ylim(0, None if top == 0 else 1.08 * top)


def set_survival_range(ax: Axes) -> None:
    """Show 0 to 1, unless failures are so rare that the curves would then lie along the top."""
    lowest = min(float(np.nanmin(np.asarray(line.get_ydata()))) for line in ax.lines)
    bottom = 1 - 1.2 * (1 - lowest) if 0.8 < lowest < 1 else 0.0
    ax.set_ylim(bottom, 1 + 0.03 * (1 - bottom))
    ax.ticklabel_format(axis="y", useOffset=False)


def explain_absence(ax: Axes, reason: str) -> None:
    """Replace a panel by the reason why it could not be drawn."""
    ax.set_axis_off()
    ax.text(
        0.5,
        0.5,
        literal(textwrap.fill(reason, 45)),
        ha="center",
        va="center",
        color=GREY,
        transform=ax.transAxes,
        **_AS_TEXT,
    )


def plain_numbers(axis: Axis) -> None:
    """Label the ticks as people write numbers, with no powers of ten."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value, 6)))


def plain_log_axis(ax: Axes, which: str) -> None:
    """Put the "x" or the "y" axis on a log scale, with as many plain labels as have room."""
    axis: Axis
    if which == "x":
        ax.set_xscale("log")
        axis = ax.xaxis
        ends = ax.get_xlim()
    else:
        ax.set_yscale("log")
        axis = ax.yaxis
        ends = ax.get_ylim()
    crowding = np.ptp(np.log10(ends))
    if which == "x":
        # Labels side by side need more room than labels above each other.
        longest_label = max(len(plain_number(end, 1)) for end in ends)
        crowding = crowding * max(longest_label / 4, 1)
    steps = next(steps for cap, steps in _STEPS_IN_A_DECADE if crowding < cap)
    decades_per_tick = int(crowding // 13) + 1
    axis.set_major_locator(LogLocator(base=10.0**decades_per_tick, subs=steps, numticks=99))
    plain_numbers(axis)
    axis.set_minor_formatter(NullFormatter())


def pale_line(ax: Axes, line: tuple[Array, Array], colour: str) -> Artist:
    """Draw a broad, faint curve under the others, and return a grey sample of it for a legend.

    The curve leaves the axes' ranges alone.
    """
    # Unlike a collection of lines, one of polygons keeps the legend off itself.
    points = np.column_stack(line)[np.isfinite(line[1])]
    curve = PolyCollection([points], closed=False, facecolors="none", edgecolors=colour)
    curve.set(linewidth=4, alpha=0.25, zorder=1)
    ax.add_collection(curve, autolim=False)
    return Line2D([], [], color=GREY, linewidth=4, alpha=0.25)
