"""Term plots: a panel for each term's partial effect."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

# The cap on the labelled levels along one axis.
_MOST_LABELS = 25
# A title, the names of the x and y axes, the covariate's points, whether they are a factor's
# levels, and an array (3, points) of the effect and its lower and upper confidence limits.
Effect = tuple[str, str, str, pd.Index, bool, Array]


def _plot_levels(ax: Axes, levels: pd.Index, value: Array, lower: Array, upper: Array) -> None:
    """Draw a point and a confidence interval for each level."""
    places = np.arange(len(levels))
    ax.vlines(places, lower, upper, color=style.BLUE)
    ax.plot(places, value, "o", color=style.BLUE, markersize=4)
    labels = [
        style.literal(f"{level:g}" if isinstance(level, float) else level) for level in levels
    ]
    step = math.ceil(len(levels) / _MOST_LABELS)
    is_crowded = sum(map(len, labels)) > 30
    rotation = 90 if is_crowded else 0
    ax.set_xticks(places[::step], labels[::step], rotation=rotation, fontsize="small")
    ax.set_xlim(-0.6, len(levels) - 0.4)


def plot_term(effect: Effect, ax: Axes) -> None:
    """Draw one term's effect, as intervals by level or as a curve in a confidence band."""
    title, covariate, scale, points, are_levels, band = effect
    style.labelled_axes(ax, title, covariate, scale)
    style.reference_line(ax, 0.0)
    value, lower, upper = np.where(np.isfinite(band), band, np.nan)
    if are_levels:
        _plot_levels(ax, points, value, lower, upper)
        return
    are_durations = points.dtype.kind == "m"
    are_dates = points.dtype.kind == "M"
    x = points / pd.Timedelta(days=1) if are_durations else points
    ax.fill_between(x, lower, upper, color=style.BLUE, alpha=0.18, linewidth=0)
    ax.plot(x, value, **style.line_style(0))
    if are_dates:
        ax.tick_params("x", labelrotation=30)


def plot_terms(effects: Sequence[Effect]) -> Figure:
    """Draw a panel for each effect, three to a row."""
    n_columns = min(len(effects), 3)
    n_rows = math.ceil(len(effects) / n_columns)
    figure, axes = style.panels(n_rows, n_columns, 3.6, 2.8)
    first_by_scale: dict[str, Axes] = {}
    for ax, effect in zip(axes, effects, strict=False):
        # One range for all the effects on a scale shows which of them matter.
        _, _, scale, *_ = effect
        if scale in first_by_scale:
            ax.sharey(first_by_scale[scale])
        else:
            first_by_scale[scale] = ax
        plot_term(effect, ax)
    for ax in axes[len(effects) :]:
        ax.remove()
    return figure
