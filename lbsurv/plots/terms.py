"""A panel for each term's effect."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

_MOST_LABELS = 25
# A title, the axes' names, points, whether they are levels, and the values and their limits.
Effect = tuple[str, str, str, pd.Index, bool, Array]


def _levels(ax: Axes, points: pd.Index, band: Array) -> None:
    places = np.arange(len(points))
    ax.vlines(places, band[1], band[2], color=style.BLUE)
    ax.plot(places, band[0], "o", color=style.BLUE, markersize=4)
    labels = [style.literal(f"{p:g}" if isinstance(p, float) else p) for p in points]
    step, is_crowded = -(-len(points) // _MOST_LABELS), sum(map(len, labels)) > 30
    ax.set_xticks(places[::step], labels[::step], rotation=90 * is_crowded, fontsize="small")
    ax.set_xlim(-0.6, len(points) - 0.4)


def plot_term(effect: Effect, ax: Axes) -> None:
    title, covariate, scale, points, are_levels, band = effect
    style.labelled_axes(ax, title, covariate, scale)
    style.reference_line(ax, 0.0)
    band = np.where(np.isfinite(band), band, np.nan)
    if are_levels:
        _levels(ax, points, band)
        return
    x = points / pd.Timedelta(days=1) if points.dtype.kind == "m" else points
    ax.fill_between(x, band[1], band[2], color=style.BLUE, alpha=0.18, linewidth=0)
    ax.plot(x, band[0], **style.line_style(0))
    if points.dtype.kind == "M":
        ax.tick_params("x", labelrotation=30)


def plot_terms(effects: Sequence[Effect]) -> Figure:
    columns = min(len(effects), 3)
    figure, axes = style.panels(-(-len(effects) // columns), columns, 3.6, 2.8)
    first: dict[str, Axes] = {}
    for ax, effect in zip(axes, effects, strict=False):
        # One height for all shows which effects matter.
        if (earlier := first.setdefault(effect[2], ax)) is not ax:
            ax.sharey(earlier)
        plot_term(effect, ax)
    for ax in axes[len(effects) :]:
        ax.remove()
    return figure
