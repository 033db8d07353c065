"""Models side by side: their AICs, and their curves over the data's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style
from lbsurv.plots.curves import SMOOTHED, Hazard, Line


def plot_ranking(gaps: pd.Series, remarks: pd.Series, ax: Axes) -> None:
    """Draw a bar for each model's AIC above the best. One whose gap is NaN gets only its remark."""
    ranked = gaps.notna().to_numpy()
    heights = -np.arange(len(gaps))
    style.labelled_axes(ax, "Ranking", "AIC above the best", "")
    ax.barh(heights[ranked], gaps[ranked], 0.6, color=style.BLUE)
    for height, gap, remark in zip(heights, gaps, remarks, strict=True):
        if np.isnan(gap):
            text = remark
        elif remark:
            text = f"{gap:.1f} ({remark})"
        else:
            text = f"{gap:.1f}"
        place = (np.nan_to_num(gap), height)
        style.annotate(
            ax,
            text,
            place,
            xytext=(3, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    ax.set_yticks(heights, [style.literal(name) for name in gaps.index])
    ax.set(xlim=(0, 1.35 * max([1.0, *gaps[ranked]])), ylim=(0.4 - len(gaps), 0.6))


def plot_distributions(
    times: Array,
    fitted: Mapping[str, Array],
    observed: tuple[Array, Array, str] | None,
    time_name: str,
    is_cdf: bool,
    ax: Axes | None,
) -> Axes:
    """Draw each model's survival or cdf, over the observed steps.

    `fitted` holds each model's survival at the `times`. `observed` is the times, the survival and
    the name of a nonparametric estimate.
    """

    def shown(survival: Array) -> Array:
        return 1 - survival if is_cdf else survival

    name = "Cumulative probability" if is_cdf else "Survival"
    title = f"{name} of all rows" if observed else f"{name} of all rows (no observed curve)"
    ax = style.labelled_axes(ax, title, time_name, name)
    entries: list[style.LegendEntry] = []
    if observed:
        step_times, survival, estimator = observed
        (steps,) = ax.step(step_times, shown(survival), where="post", color=style.GREY, linewidth=1)
        entries.append((steps, estimator))
    for number, (label, survival) in enumerate(fitted.items()):
        (curve,) = ax.plot(times, shown(survival), **style.line_style(number))
        entries.append((curve, label))
    style.legend_of_models(ax, entries)
    if is_cdf:
        ax.set_ylim(0, None)
    else:
        style.set_survival_range(ax)
    return ax


def plot_hazards(
    fitted: Mapping[str, Hazard],
    smoothed: Line | None,
    time_name: str,
    names_models: bool,
    ax: Axes | None,
) -> Axes:
    """Draw each model's hazard, over the `smoothed` observed one if there is any."""
    ax = style.labelled_axes(ax, "Hazard of all rows", time_name, "Hazard")
    entries: list[style.LegendEntry] = []
    for number, (label, (times, hazard, _)) in enumerate(fitted.items()):
        (curve,) = ax.plot(times, hazard, **style.line_style(number))
        if names_models:
            entries.append((curve, label))
    if smoothed:
        entries.append((style.pale_line(ax, smoothed, style.GREY), SMOOTHED))
    if entries:
        style.legend_of_models(ax, entries)
    heights = [hazard[has_units] for _, hazard, has_units in fitted.values()]
    style.cap_height(ax, heights, are_rivals=True)
    return ax
