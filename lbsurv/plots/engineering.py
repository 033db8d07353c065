"""The reliability engineer's plots: probability paper, and life against stress."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import special

from lbsurv.errors import plain_number
from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

Transform = Callable[[Array], Array]
# From the share failed to the height at which the paper's own law is straight, and back.
PAPERS: dict[str, tuple[Transform, Transform]] = {
    "weibull": (lambda p: np.log(-np.log1p(-p)), lambda y: -np.expm1(-np.exp(y))),
    "lognormal": (special.ndtri, special.ndtr),
    "loglogistic": (special.logit, special.expit),
    "exponential": (lambda p: -np.log1p(-p), lambda y: -np.expm1(-y)),
}
# The candidates for ticks on the probability axis, in the order in which they get a place.
_PERCENTS = np.r_[10, 1, 50, 90, 99, 0.1, 99.9, 0.1 ** np.arange(2, 13), 5, 20, 2, 30, 70, 0.5, 0.2]
_PERCENTS = np.r_[_PERCENTS, 0.05, 0.02, 80, 95, 3]
_MARKERS = "os^vPX<>"
# In inches, with room for a legend beside the axes.
_WIDTH = 8.2


class Band(NamedTuple):
    """A curve, with its pointwise confidence limits if it has any."""

    times: Array
    value: Array
    lower: Array | None = None
    upper: Array | None = None


def _rule_paper(ax: Axes, paper: str, low: float, high: float) -> None:
    """Give the y axis the paper's scale, ticks and grid, from the share `low` to `high`.

    The data stay in percent failed.
    """
    forward, back = PAPERS[paper]
    ax.set_ylim(100 * low, 100 * high)
    ax.set_yscale(
        "function",
        functions=(
            lambda percent: forward(np.clip(percent / 100, 1e-300, 1 - 1e-16)),
            lambda height: 100 * back(np.minimum(height, 700)),
        ),
    )
    ticks: list[float] = []
    least_spacing = (forward(np.array(high)) - forward(np.array(low))) / 18
    for share in _PERCENTS[(100 * low <= _PERCENTS) & (100 * high >= _PERCENTS)] / 100:
        if (np.abs(forward(np.array(ticks)) - forward(share)) > least_spacing).all():
            ticks.append(share)
    ax.set_yticks(100 * np.sort(ticks), [plain_number(100 * share) for share in np.sort(ticks)])
    ax.grid(color=style.GREY, alpha=0.2, linewidth=0.6)


def _notes(texts: Sequence[str]) -> list[style.LegendEntry]:
    """Return legend entries that are only text."""
    return [(Line2D([], [], linestyle=""), text) for text in texts]


def _shade(ax: Axes, band: Band, factor: float, colour: str, alpha: float) -> None:
    """Fill between the band's confidence limits times `factor`, if it has any."""
    if band.lower is not None and band.upper is not None:
        lower, upper = factor * band.lower, factor * band.upper
        ax.fill_between(band.times, lower, upper, color=colour, alpha=alpha, linewidth=0)


def _time_at(band: Band, share: float) -> float:
    """Return the time at which the curve reaches this share failed, or NaN if it does not.

    It is interpolated on Weibull paper.
    """
    to_height, _ = PAPERS["weibull"]
    heights = np.maximum(to_height(band.value), -1e3)
    wanted = to_height(np.array(share))
    log_time = np.interp(wanted, heights, np.log(band.times), left=np.nan, right=np.nan)
    return float(np.exp(log_time))


def _shares_in_view(
    paper: str, points: Mapping[str, tuple[Array, Array]], curves: Mapping[str, Band], marked: float
) -> tuple[float, float]:
    """Return the range of the probability axis, which holds all points and part of every curve."""
    forward, back = PAPERS[paper]
    half_tops = np.array([np.nanmax(band.value, initial=0) / 2 for band in curves.values()])
    observed = [shares for _, shares in points.values()]
    to_show = np.concatenate([[marked], half_tops[half_tops > 1e-14], *observed])
    bottom, top = forward(np.array([to_show.min(), to_show.max()]))
    margin = 0.1 * (top - bottom) + 0.05
    low, high = back(np.array([bottom - margin, top + margin]))
    return max(low, 0.0), high


@np.errstate(all="ignore")
def plot_probability(
    paper: str,
    points: Mapping[str, tuple[Array, Array]],
    curves: Mapping[str, Band],
    marked: float,
    labels: tuple[str, str | None],
    ax: Axes | None,
    notes: Sequence[str] = (),
) -> Axes:
    """Draw a probability plot on one of the `PAPERS`.

    `points` holds times and shares failed, which take the colour of the curve of the same name.
    Each curve's B-life, the time by which the share `marked` has failed, is shown. `labels` are
    the name of time and the legend's title.
    """
    time_name, legend_title = labels
    title = f"{paper.capitalize()} probability plot"
    ax = style.labelled_axes(ax, title, time_name, "Percent failed", _WIDTH)
    colours_and_markers = {}
    entries: list[style.LegendEntry] = []
    for number, (name, band) in enumerate(curves.items()):
        look = style.line_style(number)
        colour = look["color"]
        marker = _MARKERS[number % len(_MARKERS)]
        colours_and_markers[name] = (colour, marker)
        ax.plot(band.times, 100 * band.value, **look)
        opacity = 0.15 if len(curves) < 4 else 0.4 / len(curves)
        _shade(ax, band, 100, colour, opacity)
        life = _time_at(band, marked)
        ax.plot(life, 100 * marked, "D", color=colour, markeredgecolor="white", zorder=4)
        key = Line2D([], [], marker=marker if name in points else "", markersize=4, **look)
        label = name
        if life > 0:
            label += f": B{100 * marked:g} = {plain_number(life, 4)}"
        entries.append((key, label))
    for name, (times, shares) in points.items():
        colour, marker = colours_and_markers.get(name, (style.ink(), "o"))
        style.dots(ax, times, 100 * shares).set(color=colour, markerfacecolor=colour, marker=marker)

    low, high = _shares_in_view(paper, points, curves, marked)
    ax.axhline(100 * marked, color=style.GREY, linewidth=0.8, linestyle="--")
    _rule_paper(ax, paper, low, high)
    earliest = min(band.times[0] for band in curves.values())
    latest = max(band.times[-1] for band in curves.values())
    ax.set_xlim(earliest, latest)
    if paper == "exponential":
        style.plain_numbers(ax.xaxis)
    else:
        style.plain_log_axis(ax, "x")
    style.legend(ax, entries + _notes(notes), legend_title, beside=True)
    return ax


def _scale_stress(ax: Axes, scale: tuple[Transform, Transform] | str) -> None:
    """Put the stress axis on the `scale` of `plot_life_stress`, and keep its range."""
    if scale == "log":
        style.plain_log_axis(ax, "x")
        return
    if isinstance(scale, tuple):
        stress_range = ax.get_xlim()
        ax.set_xscale("function", functions=scale)
        ax.set_xlim(stress_range)
    style.plain_numbers(ax.xaxis)


def plot_life_stress(
    lines: Mapping[str, Band],
    units: tuple[Array, Array, Array],
    use: float | None,
    scale: tuple[Transform, Transform] | str,
    names: tuple[str, str],
    notes: Sequence[str],
    ax: Axes | None,
) -> Axes:
    """Draw lines of life against stress, over the units of an accelerated life test.

    A band's `times` are stresses here, and only the first band is shaded. `units` holds each unit's
    stress, time and event, and `use` is the stress in normal use. `scale` is "linear", "log", or a
    transform of the stress and its inverse. `names` label the two axes.
    """
    ax = style.labelled_axes(ax, "Life against stress", *names, _WIDTH)
    entries: list[style.LegendEntry] = []
    for number, (name, band) in enumerate(lines.items()):
        (curve,) = ax.plot(band.times, band.value, **style.line_style(number))
        entries.append((curve, name))
    first = next(iter(lines.values()))
    _shade(ax, first, 1, style.BLUE, 0.15)
    stress, time, failed = units
    for rows, hollow, name in ((failed, False, "failed"), (~failed, True, "still running")):
        if rows.any():
            dots = style.dots(ax, stress[rows], time[rows], hollow)
            dots.set(color=style.ink(), markerfacecolor="none" if hollow else style.ink())
            entries.append((dots, name))
    if use is not None:
        line = ax.axvline(use, color=style.GREY, linewidth=0.8, linestyle="--")
        entries.append((line, f"use, {plain_number(use, 6)}"))
    step = np.diff(first.times)
    ax.set_xlim(first.times[0] - step[0], first.times[-1] + step[-1])
    _scale_stress(ax, scale)
    ax.set_yscale("log")
    style.plain_log_axis(ax, "y")
    style.legend(ax, entries + _notes(notes), beside=True)
    return ax
