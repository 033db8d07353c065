"""Families side by side: their AICs, and their survival curves over the data's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.diagnostics.groups import average_curves, time_grid
from lbsurv.diagnostics.nonparametric import observed_survival
from lbsurv.errors import InputError
from lbsurv.plots import style
from lbsurv.verdict.estimate import INTERIOR, REGULAR
from lbsurv.verdict.fit import Fit


def _ranking(table: pd.DataFrame, ax: Axes) -> None:
    regular = table["status"].isin(REGULAR).to_numpy()
    gaps, heights = table["delta_aic"].to_numpy(), -np.arange(len(table))
    style.labelled_axes(ax, "Ranking", "AIC above the best", "")
    ax.barh(heights[regular], gaps[regular], 0.6, color=style.BLUE)
    for height, gap, status, counts in zip(heights, gaps, table["status"], regular, strict=True):
        text = (
            status if not counts else f"{gap:.1f}" + ("" if status == INTERIOR else f" ({status})")
        )
        ax.annotate(
            text,
            (gap if counts else 0, height),
            xytext=(3, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    ax.set_yticks(heights, [style.literal(name) for name in table.index])
    ax.set(xlim=(0, 1.35 * max(gaps[regular].max(initial=0.0), 1.0)), ylim=(0.4 - len(table), 0.6))


def plot_comparison(table: pd.DataFrame, fits: Mapping[str, Fit]) -> Figure:
    figure, (left, middle, right) = style.panels(1, 3, height=max(3.8, 0.25 * len(table)))
    _ranking(table, left)
    if not fits:
        return figure
    first = next(iter(fits.values()))
    data, name = first.problem.lifetimes, first.design.time_name
    style.labelled_axes(middle, "Survival of all rows", name, "Survival")
    style.labelled_axes(right, "Hazard of all rows", name, "Hazard")
    entries: list[tuple[Artist, object]] = []
    try:
        curve = observed_survival(data)
        entries.append(
            (
                middle.step(
                    curve.times, curve.survival, where="post", color=style.GREY, linewidth=1
                )[0],
                curve.name,
            )
        )
    except InputError:
        middle.set_title(
            "Survival of all rows (no Turnbull curve under late entry)", fontsize="small"
        )
    times, hazards = time_grid(first), []
    for number, (label, fit) in enumerate(fits.items()):
        survival, hazard = average_curves(
            fit, np.ones(len(data), bool), times, float(np.exp(data.log_entry.min()))
        )
        entries.append((middle.plot(times, survival, **style.line_style(number))[0], label))
        right.plot(times, hazard, **style.line_style(number))
        hazards.append(hazard)
    style.legend(middle, entries)
    style.limit_height(right, hazards)
    style.limit_survival(middle)
    return figure
