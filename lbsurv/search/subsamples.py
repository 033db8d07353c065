"""The rows that each stage of the search works on.

The sketch is the smallest sample: a few weighted rows that stand for all the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from lbsurv.numerics.autodiff import Array
from lbsurv.search.initial_fit import InitialFit, initial_fit
from lbsurv.search.objective import Objective
from lbsurv.search.thinning import merge_ties, thin

SKETCH_ROWS = 24
_THINNED_ROWS = 160
# With more slopes, even few rows are explored with the slopes as an offset.
_MOST_SLOPES_TO_EXPLORE = 12


def thinned_at(objective: Objective, n_rows: int, coefficients: Array) -> Objective:
    """Return the objective on a systematic sample of about `n_rows`, in which the slopes among
    these coefficients of the location are an offset."""
    return thin(objective, n_rows, coefficients).with_slopes(coefficients[objective.slope_indices])


@dataclass(frozen=True)
class Subsamples:
    """One objective on three sets of rows, and the `initial` fit by which they were chosen.

    Starts are matched to the data on the `sketch`, run on the `thinned` sample if there is one, and
    are finished on the `full` data.
    """

    initial: InitialFit
    full: Objective
    sketch: Objective
    thinned: Objective | None

    @classmethod
    def of(cls, objective: Objective, effort: float) -> Self:
        """Make the initial fit and draw the samples. More `effort` makes the thinned one larger."""
        initial = initial_fit(objective)
        full = merge_ties(replace(objective, anchor=initial.anchor, straighten=True))
        sketch = thinned_at(full, SKETCH_ROWS, initial.coefficients)
        n_thinned = round(_THINNED_ROWS * effort**0.5)
        has_few_rows = len(full.lifetimes) <= 1.5 * n_thinned
        if has_few_rows and len(full.slope_indices) <= _MOST_SLOPES_TO_EXPLORE:
            return cls(initial, full, sketch, thinned=None)
        return cls(initial, full, sketch, thinned_at(full, n_thinned, initial.coefficients))

    def mapped(self, change: Callable[[Objective], Objective]) -> Self:
        """Return the same samples with `change` applied to each objective."""
        thinned = None if self.thinned is None else change(self.thinned)
        return type(self)(self.initial, change(self.full), change(self.sketch), thinned)
