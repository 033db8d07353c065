"""The rows that each stage of the search works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from lbsurv.numerics.autodiff import Array
from lbsurv.search.initial_fit import InitialFit, initial_fit
from lbsurv.search.objective import Objective
from lbsurv.search.thinning import merge_ties, thin

SKETCH_ROWS, _EXPLORED_ROWS = 24, 160
_MOST_SLOPES_TO_EXPLORE = 12


def thinned_at(objective: Objective, n_rows: int, coefficients: Array) -> Objective:
    """A systematic sample, in which the slopes among these coefficients are an offset."""
    return thin(objective, n_rows, coefficients).with_slopes(coefficients[objective.slope_indices])


@dataclass(frozen=True)
class Subsamples:
    """Starts are matched to the data on the `sketch`, climb on the `thinned` sample if there is
    one, and finish on the `whole`."""

    initial: InitialFit
    whole: Objective
    sketch: Objective
    thinned: Objective | None

    @classmethod
    def of(cls, objective: Objective, effort: float) -> Self:
        initial = initial_fit(objective)
        whole = merge_ties(replace(objective, anchor=initial.anchor, straighten=True))
        n_rows, n_slopes = len(whole.lifetimes), len(whole.slope_indices)
        most_rows = round(_EXPLORED_ROWS * effort**0.5)
        small = n_rows <= 1.5 * most_rows and n_slopes <= _MOST_SLOPES_TO_EXPLORE
        return cls(
            initial,
            whole,
            thinned_at(whole, SKETCH_ROWS, initial.coefficients),
            None if small else thinned_at(whole, most_rows, initial.coefficients),
        )

    def mapped(self, change: Callable[[Objective], Objective]) -> Self:
        thinned = self.thinned and change(self.thinned)
        return type(self)(self.initial, change(self.whole), change(self.sketch), thinned)
