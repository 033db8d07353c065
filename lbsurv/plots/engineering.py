"""Probability paper, and life against stress."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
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
# In the order in which they get a place.
_PERCENTS = np.r_[10, 1, 50, 90, 99, 0.1, 99.9, 0.1 ** np.arange(2, 13), 5, 20, 2, 30, 70, 0.5, 0.2]
_PERCENTS = np.r_[_PERCENTS, 0.05, 0.02, 80, 95, 3]
_MARKERS, _WIDTH = "os^vPX<>", 8.2


class Band(NamedTuple):
    times: Array
    value: Array
    lower: Array | None = None
    upper: Array | None = None


def _rule_paper(ax: Axes, paper: str, low: float, high: float) -> None:
    """The data stay in percent failed, on the paper's scale."""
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
    room = (forward(np.array(high)) - forward(np.array(low))) / 18
    for share in _PERCENTS[(100 * low <= _PERCENTS) & (100 * high >= _PERCENTS)] / 100:
        if (np.abs(forward(np.array(ticks)) - forward(share)) > room).all():
            ticks.append(share)
    ax.set_yticks(100 * np.sort(ticks), [plain_number(100 * share) for share in np.sort(ticks)])
    ax.grid(color=style.GREY, alpha=0.2, linewidth=0.6)


def _notes(texts: Sequence[str]) -> list[tuple[Artist, object]]:
    return [(Line2D([], [], linestyle=""), text) for text in texts]


def _shade(ax: Axes, band: Band, factor: float, colour: str, alpha: float) -> None:
    if band.lower is not None and band.upper is not None:
        ends = factor * band.lower, factor * band.upper
        ax.fill_between(band.times, *ends, color=colour, alpha=alpha, linewidth=0)


def _time_at(band: Band, share: float) -> float:
    height = PAPERS["weibull"][0]
    heights = np.maximum(height(band.value), -1e3)
    return float(
        np.exp(np.interp(height(np.array(share)), heights, np.log(band.times), np.nan, np.nan))
    )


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
    """Points take the colour of the curve of their name. Each curve's time at `marked` is shown."""
    title = f"{paper.capitalize()} probability plot"
    ax = style.labelled_axes(ax, title, labels[0], "Percent failed", _WIDTH)
    (forward, back), looks = PAPERS[paper], {}
    entries: list[tuple[Artist, object]] = []
    for number, (name, band) in enumerate(curves.items()):
        look = style.line_style(number)
        looks[name] = look["color"], _MARKERS[number % len(_MARKERS)]
        ax.plot(band.times, 100 * band.value, **look)
        _shade(ax, band, 100, look["color"], 0.15 if len(curves) < 4 else 0.4 / len(curves))
        life = _time_at(band, marked)
        ax.plot(life, 100 * marked, "D", color=look["color"], markeredgecolor="white", zorder=4)
        key = Line2D([], [], marker=looks[name][1] * (name in points), markersize=4, **look)
        entries.append((key, name + f": B{100 * marked:g} = {plain_number(life, 4)}" * (life > 0)))
    for name, (times, shares) in points.items():
        colour, marker = looks.get(name, ("black", "o"))
        style.dots(ax, times, 100 * shares).set(color=colour, markerfacecolor=colour, marker=marker)
    # Every curve has some of its length in view.
    tops = np.array([np.nanmax(band.value, initial=0) / 2 for band in curves.values()])
    shares = np.concatenate([[marked], tops[tops > 1e-14], *(own for _, own in points.values())])
    low, high = forward(np.array([shares.min(), shares.max()]))
    low, high = back(np.array([low, high]) + np.array([-1, 1]) * (0.1 * (high - low) + 0.05))
    ax.axhline(100 * marked, color=style.GREY, linewidth=0.8, linestyle="--")
    _rule_paper(ax, paper, max(low, 0.0), high)
    ax.set_xlim(min(b.times[0] for b in curves.values()), max(b.times[-1] for b in curves.values()))
    if paper == "exponential":
        style.plain_numbers(ax.xaxis)
    else:
        style.plain_log_axis(ax, "x")
    style.legend(ax, entries + _notes(notes), labels[1], beside=True)
    return ax


def _scale_stress(ax: Axes, scale: tuple[Transform, Transform] | str) -> None:
    if scale == "log":
        style.plain_log_axis(ax, "x")
        return
    if isinstance(scale, tuple):
        limits = ax.get_xlim()
        ax.set_xscale("function", functions=scale)
        ax.set_xlim(limits)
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
    """A band's `times` are stresses here. `units` are each one's stress, time and event. `scale`
    is "linear", "log", or a transform of the stress and its inverse."""
    ax = style.labelled_axes(ax, "Life against stress", *names, _WIDTH)
    entries: list[tuple[Artist, object]] = []
    for number, (name, band) in enumerate(lines.items()):
        entries.append((ax.plot(band.times, band.value, **style.line_style(number))[0], name))
    first = next(iter(lines.values()))
    _shade(ax, first, 1, style.BLUE, 0.15)
    stress, time, failed = units
    for rows, hollow, name in ((failed, False, "failed"), (~failed, True, "still running")):
        if rows.any():
            dots = style.dots(ax, stress[rows], time[rows], hollow)
            dots.set(color="black", markerfacecolor="none" if hollow else "black")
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
