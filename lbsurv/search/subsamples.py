"""The rows that each stage of the search works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from lbsurv.numerics.autodiff import Array
from lbsurv.search.initial_fit import Pilot, run_pilot
from lbsurv.search.objective import Surface
from lbsurv.search.thinning import merge_ties, thin

SKETCH_ROWS, _EXPLORED_ROWS = 24, 160
_MOST_SLOPES_TO_EXPLORE = 12


def thinned_at(surface: Surface, n_rows: int, coefficients: Array) -> Surface:
    """A systematic sample, in which the slopes among these coefficients are an offset."""
    return thin(surface, n_rows, coefficients).with_slopes(coefficients[surface.slope_indices])


@dataclass(frozen=True)
class Samples:
    """Starts are matched to the data on the `sketch`, climb on the `thinned` sample if there is
    one, and finish on the `whole`."""

    pilot: Pilot
    whole: Surface
    sketch: Surface
    thinned: Surface | None

    @classmethod
    def of(cls, surface: Surface, effort: float) -> Self:
        pilot = run_pilot(surface)
        whole = merge_ties(replace(surface, anchor=pilot.anchor, straighten=True))
        n_rows, n_slopes = len(whole.lifetimes), len(whole.slope_indices)
        most_rows = round(_EXPLORED_ROWS * effort**0.5)
        small = n_rows <= 1.5 * most_rows and n_slopes <= _MOST_SLOPES_TO_EXPLORE
        return cls(
            pilot,
            whole,
            thinned_at(whole, SKETCH_ROWS, pilot.coefficients),
            None if small else thinned_at(whole, most_rows, pilot.coefficients),
        )

    def mapped(self, change: Callable[[Surface], Surface]) -> Self:
        thinned = self.thinned and change(self.thinned)
        return type(self)(self.pilot, change(self.whole), change(self.sketch), thinned)
