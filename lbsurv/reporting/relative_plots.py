"""Saying on a plot that its model is of the excess hazard."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lbsurv.fitting.fit import FittedModel
from lbsurv.prediction.relative_survival import is_of_excess_hazard

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def marked_if_relative(ax: Axes, fit: FittedModel, y_label: str | None = None) -> Axes:
    """If the fit leaves out the expected deaths, say so below the title, and name the y axis."""
    if is_of_excess_hazard(fit):
        ax.title.set_text(f"{ax.get_title()}\nRelative survival, without the expected deaths")
        if y_label:
            ax.set_ylabel(y_label)
    return ax
