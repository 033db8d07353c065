"""Plots of how predictions hold up: against what happened, and beyond the data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style


def plot_calibration(table: pd.DataFrame, when: str, ax: Axes | None) -> Axes:
    ax = style.labelled_axes(
        ax, f"Calibration at {when}", "Predicted risk", "Observed risk (95% interval)"
    )
    style.reference_line(ax)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=style.BLUE, alpha=0.5)
    ax.plot(table["predicted"], table["observed"], "o", color=style.BLUE)
    top = 1.1 * table.max(axis=None)
    ax.set(xlim=(0, top), ylim=(0, top))
    return ax


def plot_extrapolation(
    times: Array,
    curves: Mapping[str, Array],
    means: pd.Series,
    observed: tuple[Array, Array, str] | None,
    end: float,
    time_name: str,
    ax: Axes | None,
) -> Axes:
    """The first curve is drawn boldly. The legend is the table of restricted means."""
    ax = ax or style.panels(1, 1, 8.5, 4.8)[1][0]
    style.labelled_axes(ax, "Survival beyond follow-up (shaded)", time_name, "Survival")
    ax.axvspan(min(end, times[-1]), times[-1], color=style.GREY, alpha=0.08, linewidth=0)
    entries: list[tuple[Artist, object]] = []
    for number, (name, survival) in enumerate(curves.items()):
        look: dict[str, Any] = style.line_style(number) | {
            "linewidth": 1.1 if number else 2.8,
            "zorder": 2 + (not number),
        }
        entries.append((ax.plot(times, survival, **look)[0], f"{means[name]:.4g}   {name}"))
    if observed:
        (steps,) = ax.step(*observed[:2], where="post", color=style.GREY, linewidth=1)
        entries.append((steps, observed[2]))
    style.legend(ax, entries, f"Restricted mean to {times[-1]:.4g}", beside=True)
    style.limit_survival(ax)
    ax.set_xlim(0, times[-1])
    return ax
