"""Probability paper, and life against stress."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import special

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
_PERCENTS = np.array(
    [
        10,
        1,
        50,
        90,
        99,
        0.1,
        99.9,
        0.01,
        1e-3,
        1e-4,
        1e-5,
        5,
        20,
        2,
        30,
        70,
        0.5,
        0.2,
        0.05,
        0.02,
        80,
        95,
        3,
    ]
)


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
    ax.set_yticks(100 * np.sort(ticks), [f"{100 * share:g}" for share in np.sort(ticks)])
    ax.grid(color=style.GREY, alpha=0.2, linewidth=0.6)


@np.errstate(all="ignore")
def plot_probability(
    paper: str,
    points: Mapping[str, tuple[Array, Array]],
    curves: Mapping[str, Band],
    marked: float,
    labels: tuple[str, str | None],
    ax: Axes | None,
) -> Axes:
    """Points take the colour of the curve of their name. Each curve's time at `marked` is shown."""
    ax = style.labelled_axes(
        ax, f"{paper.capitalize()} probability plot", labels[0], "Percent failed"
    )
    forward, back = PAPERS[paper]
    colours = {name: style.line_style(i)["color"] for i, name in enumerate(curves)}
    entries: list[tuple[Artist, object]] = []
    for number, (name, band) in enumerate(curves.items()):
        (line,) = ax.plot(band.times, 100 * band.value, **style.line_style(number))
        if band.lower is not None and band.upper is not None:
            ax.fill_between(
                band.times,
                100 * band.lower,
                100 * band.upper,
                color=colours[name],
                alpha=0.15,
                linewidth=0,
            )
        heights = PAPERS["weibull"][0]
        life = np.exp(
            np.interp(
                heights(np.array(marked)), heights(band.value), np.log(band.times), np.nan, np.nan
            )
        )
        ax.plot(life, 100 * marked, "D", color=colours[name], markeredgecolor="white", zorder=4)
        entries.append(
            (line, name if np.isnan(life) else f"{name}: B{100 * marked:g} = {life:.4g}")
        )
    for name, (times, shares) in points.items():
        style.dots(ax, times, 100 * shares).set(
            color=colours.get(name, "black"), markerfacecolor=colours.get(name, "black")
        )
    shares = np.concatenate([[marked], *(shares for _, shares in points.values())])
    low, high = forward(np.array([shares.min(), shares.max()]))
    low, high = back(np.array([low, high]) + np.array([-1, 1]) * (0.1 * (high - low) + 0.05))
    ax.axhline(100 * marked, color=style.GREY, linewidth=0.8, linestyle="--")
    _rule_paper(ax, paper, max(low, 0.0), high)
    ax.set_xlim(min(b.times[0] for b in curves.values()), max(b.times[-1] for b in curves.values()))
    if paper != "exponential":
        style.plain_log_axis(ax, "x")
    style.legend(ax, entries, labels[1])
    return ax


def plot_life_stress(
    lines: Mapping[str, Band],
    units: tuple[Array, Array, Array],
    use: float | None,
    names: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """A band's `times` are stresses here. `units` are each one's stress, time and event."""
    ax = style.labelled_axes(ax, "Life against stress", *names)
    entries: list[tuple[Artist, object]] = []
    for number, (name, band) in enumerate(lines.items()):
        look = style.line_style(number)
        entries.append((ax.plot(band.times, band.value, **look)[0], name))
        if band.lower is not None and band.upper is not None and not number:
            ax.fill_between(
                band.times, band.lower, band.upper, color=look["color"], alpha=0.15, linewidth=0
            )
    stress, time, failed = units
    for rows, hollow, name in ((failed, False, "failed"), (~failed, True, "still running")):
        if rows.any():
            dots = style.dots(ax, stress[rows], time[rows], hollow)
            dots.set(color="black", markerfacecolor="none" if hollow else "black")
            entries.append((dots, name))
    if use is not None:
        ax.axvline(use, color=style.GREY, linewidth=0.8, linestyle="--")
        entries.append((Line2D([], [], color=style.GREY, linewidth=0.8, linestyle="--"), "use"))
    style.plain_log_axis(ax, "y")
    style.legend(ax, entries)
    return ax
