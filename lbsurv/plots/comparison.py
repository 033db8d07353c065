"""Models side by side: their AICs, and their survival curves over the data's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style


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


def plot_candidates(
    times: Array,
    fitted: Mapping[str, tuple[Array, Array]],
    observed: tuple[Array, Array, str] | None,
    time_name: str,
    left: Axes,
    right: Axes,
) -> None:
    """Draw each model's survival on the left, over the observed steps, and hazard on the right.

    `fitted` holds each model's survival and hazard at the `times`. `observed` is the times, the
    survival and the name of a nonparametric estimate.
    """
    title = "Survival of all rows" if observed else "Survival of all rows (no observed curve)"
    style.labelled_axes(left, title, time_name, "Survival")
    style.labelled_axes(right, "Hazard of all rows", time_name, "Hazard")
    entries: list[style.LegendEntry] = []
    if observed:
        step_times, step_survival, estimator = observed
        (steps,) = left.step(step_times, step_survival, where="post", color=style.GREY, linewidth=1)
        entries.append((steps, estimator))
    for number, (label, (survival, hazard)) in enumerate(fitted.items()):
        (curve,) = left.plot(times, survival, **style.line_style(number))
        entries.append((curve, label))
        right.plot(times, hazard, **style.line_style(number))
    style.legend(left, entries)
    style.cap_height(right, [hazard for _, hazard in fitted.values()])
    style.set_survival_range(left)
