"""What the rows' weights mean. This is decided once, when the design is built."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from lbsurv.design.subjects import Episodes
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quantiles import quantiles

# What the user's choice of errors says about the weights.
Declared = Literal["undeclared", "frequencies", "sampling"]


@dataclass(frozen=True)
class Weights:
    """The meaning of `Lifetimes.weight`, which holds the numbers.

    Counts say how many like units a row stands for. Under any other weights a row is one unit, and
    its weight only says how much it matters beside the others.
    """

    are_counts: bool = True
    are_whole: bool = True

    @classmethod
    def of(cls, weight: Array, episodes: Episodes | None, declared: Declared) -> Self:
        are_whole = bool((weight == np.round(weight)).all())
        # A weight that changes during follow-up cannot be a number of subjects.
        changes = episodes is not None and np.diff(weight)[np.diff(episodes.subject) == 0].any()
        return cls(are_whole and not changes and declared != "sampling", are_whole)

    def for_new_rows(self, weight: Array) -> Self:
        """New rows' weights are read as the fitted ones were, if they can be."""
        return self.of(weight, None, "frequencies" if self.are_counts else "sampling")

    def units(self, weight: Array) -> Array:
        """How many units each row stands for."""
        return weight if self.are_counts else np.ones(len(weight))

    def per_unit(self, weight: Array) -> float:
        """The weight of a typical unit among these rows."""
        return 1.0 if self.are_counts else float(weight.mean())

    def quantiles(self, values: Array, weight: Array, shares: ArrayLike) -> Array:
        return quantiles(values, weight, self.are_counts, shares)
