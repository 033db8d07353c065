"""The curves of known distributions, several of which may share one Axes."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from lbsurv.errors import warnings_opening_with
from lbsurv.numerics.autodiff import Array
from lbsurv.plots import style

# A longer label in the legend is wrapped.
_LABEL_WIDTH = 48
# A curve is continued to the end of the axis through so many more points.
_FURTHER_POINTS = 400


class LawCurve(NamedTuple):
    """One function of a distribution, and the `times` over which it must be in view.

    The axis goes up to `least_height` at least, and need not show the values before `high_until`.
    If the curve `runs_on`, it is continued to the end of any longer one beside it.
    """

    function: Callable[[Array], Array]
    times: Array
    label: str
    least_height: float
    high_until: float
    runs_on: bool


# What each of our lines shows, with its values at its own times. It is forgotten with the line.
_DRAWN: WeakKeyDictionary[Artist, tuple[LawCurve, Array]] = WeakKeyDictionary()


def _continue_curves(ax: Axes, end: float) -> None:
    for line in ax.lines:
        if line not in _DRAWN:
            continue
        curve, values = _DRAWN[line]
        if curve.runs_on and curve.times[-1] < end:
            further = np.geomspace(curve.times[-1], end, _FURTHER_POINTS)[1:]
            # Where a formula fails, far beyond the law's own times, its line just stops.
            with warnings_opening_with(None):
                line.set_data(np.r_[curve.times, further], np.r_[values, curve.function(further)])


def _add_legend(ax: Axes) -> None:
    """Name our curves, and whatever else the user has labelled on these axes."""
    ours: list[style.LegendEntry] = [
        (line, textwrap.fill(_DRAWN[line][0].label, _LABEL_WIDTH, subsequent_indent="    "))
        for line in ax.lines
        if line in _DRAWN
    ]
    handles, labels = ax.get_legend_handles_labels()
    others = [entry for entry in zip(handles, labels, strict=True) if entry[0] not in _DRAWN]
    box = style.legend(ax, [*ours, *others])
    # The user's own labels may be meant as mathematics.
    for text, (_, label) in zip(box.get_texts()[len(ours) :], others, strict=True):
        text.set_text(label)


def plot_law(curve: LawCurve, name: str, is_labelled: bool, ax: Axes | None) -> Axes:
    """Draw one more curve, and keep in view all that the axes have already.

    There is a legend if the curve `is_labelled` by the user, or is not the first.
    """
    ax = style.labelled_axes(ax, name, "Time", name)
    values = curve.function(curve.times)
    look = style.line_style(len(ax.lines))
    (line,) = ax.plot(curve.times, values, label=style.literal(curve.label), **look)
    _DRAWN[line] = curve, values
    drawn = [_DRAWN[each] for each in ax.lines if each in _DRAWN]

    end = max(ax.dataLim.x1, *(each.times[-1] for each, _ in drawn))
    _continue_curves(ax, end)
    ax.set_xlim(0, end)
    # A hazard may soar long after its law's last failures, so only its own times set the height.
    heights = [its_values[each.times >= each.high_until] for each, its_values in drawn]
    heights += [np.asarray(each.get_ydata(), float) for each in ax.lines if each not in _DRAWN]
    bars = [patch.get_height() for patch in ax.patches if hasattr(patch, "get_height")]
    style.cap_height(ax, heights, max([*bars, *(each.least_height for each, _ in drawn)]))
    if is_labelled or len(drawn) > 1:
        _add_legend(ax)
    return ax
