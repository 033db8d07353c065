"""The plot of a multi-state model's state occupation probabilities."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style


def plot_stacked(
    times: Array, shares: Array, states: Sequence[object], time_name: str, ax: Axes | None
) -> Axes:
    """Draw the probabilities `shares` (states, times) as stacked areas, the first state lowest."""
    ax = style.labelled_axes(ax, "Probability of each state", time_name, "Probability")
    colours = [style.line_style(number)["color"] for number in range(len(states))]
    areas = ax.stackplot(
        times, shares, colors=colours, alpha=0.75, edgecolor="white", linewidth=0.8
    )
    ax.set(xlim=(times[0], times[-1]), ylim=(0, 1))
    # The legend reads from the top down, as the areas lie.
    entries = list(zip(areas, states, strict=True))[::-1]
    style.legend(ax, entries, beside=True)
    return ax
