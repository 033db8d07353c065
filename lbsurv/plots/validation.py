"""Plots of how predictions hold up: against what happened, and beyond the data."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style


def plot_calibration(table: pd.DataFrame, when: str, ax: Axes | None) -> Axes:
    """Draw a calibration plot: each group's observed risk and interval, by its predicted risk."""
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
    """Draw the models' survival curves, with the time after the `end` of follow-up shaded.

    The first curve is drawn boldly, and the legend is the table of restricted `means`. `observed`
    is the times, the survival and the name of a nonparametric estimate.
    """
    if not ax:
        ax = style.single_panel(8.5, 4.8)
    style.labelled_axes(ax, "Survival beyond follow-up (shaded)", time_name, "Survival")
    ax.axvspan(min(end, times[-1]), times[-1], color=style.GREY, alpha=0.08, linewidth=0)
    entries: list[style.LegendEntry] = []
    for number, (name, survival) in enumerate(curves.items()):
        look = style.line_style(number)
        if number == 0:
            look.update(linewidth=2.8, zorder=3)
        else:
            look.update(linewidth=1.1, zorder=2)
        (curve,) = ax.plot(times, survival, **look)
        entries.append((curve, f"{means[name]:.4g}   {name}"))
    if observed:
        step_times, step_survival, estimator = observed
        (steps,) = ax.step(step_times, step_survival, where="post", color=style.GREY, linewidth=1)
        entries.append((steps, estimator))
    style.legend(ax, entries, f"Restricted mean to {times[-1]:.4g}", beside=True)
    style.set_survival_range(ax)
    ax.set_xlim(0, times[-1])
    return ax
