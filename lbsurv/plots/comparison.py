"""Models side by side: their AICs, and their survival curves over the data's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style


def plot_ranking(gaps: pd.Series, remarks: pd.Series, ax: Axes) -> None:
    """A model whose gap is NaN gets only its remark."""
    ranked, heights = gaps.notna().to_numpy(), -np.arange(len(gaps))
    style.labelled_axes(ax, "Ranking", "AIC above the best", "")
    ax.barh(heights[ranked], gaps[ranked], 0.6, color=style.BLUE)
    for height, gap, remark in zip(heights, gaps, remarks, strict=True):
        text = remark if np.isnan(gap) else f"{gap:.1f}" + (f" ({remark})" if remark else "")
        place = (np.nan_to_num(gap), height)
        ax.annotate(
            text, place, xytext=(3, 0), textcoords="offset points", va="center", fontsize="small"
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
    """Each model's survival on the left, over the observed steps, and its hazard on the right."""
    title = "Survival of all rows" + ("" if observed else " (no observed curve)")
    style.labelled_axes(left, title, time_name, "Survival")
    style.labelled_axes(right, "Hazard of all rows", time_name, "Hazard")
    entries: list[tuple[Artist, object]] = []
    if observed:
        (steps,) = left.step(*observed[:2], where="post", color=style.GREY, linewidth=1)
        entries.append((steps, observed[2]))
    for number, (label, (survival, hazard)) in enumerate(fitted.items()):
        entries.append((left.plot(times, survival, **style.line_style(number))[0], label))
        right.plot(times, hazard, **style.line_style(number))
    style.legend(left, entries)
    style.limit_height(right, [hazard for _, hazard in fitted.values()])
    style.limit_survival(left)
