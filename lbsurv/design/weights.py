"""What the rows' weights mean. This is decided once, when the design is built."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from lbsurv.design.subjects import Episodes
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quantiles import quantiles

# What the user's choice of errors says about the weights.
# Files up to format version 8 hold sampling weights that were not divided.
Declared = Literal["undeclared", "frequencies", "sampling", "undivided sampling"]
# Divided weights keep so many binary digits, so that the last ones do not depend on the scale.
_BITS = 40


@dataclass(frozen=True)
class Weights:
    """The meaning of `Lifetimes.weight`, which holds the numbers.

    Counts say how many like units a row stands for. Under any other weights a row is one unit, and
    its weight only says how much it matters beside the others. Such sampling weights have no scale
    of their own, so they are divided by their mean, and nothing later can depend on it. A user can
    keep their scale by declaring them to be frequencies.
    """

    are_counts: bool = True
    are_whole: bool = True
    # What the user's column was divided by, if it was.
    divisor: float | None = None
    # Whether the user said to take them at their face value, even if they are not counts.
    are_frequencies: bool = False

    @classmethod
    def of(cls, weight: Array, episodes: Episodes | None, declared: Declared) -> Self:
        are_whole = bool((weight == np.round(weight)).all())
        # A weight that changes during follow-up cannot be a number of subjects.
        changes = episodes is not None and np.diff(weight)[np.diff(episodes.subject) == 0].any()
        may_be_counts = declared in ("undeclared", "frequencies")
        are_counts = may_be_counts and are_whole and not changes
        is_divided = (
            not are_counts and declared in ("undeclared", "sampling") and (weight != 1).any()
        )
        divisor = float(weight.mean()) if is_divided else None
        return cls(are_counts, are_whole, divisor, declared == "frequencies" and not are_counts)

    def divided(self, weight: Array) -> Array:
        """The user's numbers as the likelihood takes them."""
        if self.divisor is None:
            return weight
        mantissa, exponent = np.frexp(weight / self.divisor)
        return np.ldexp(np.round(np.ldexp(mantissa, _BITS)), exponent - _BITS)

    def for_new_rows(self, weight: Array) -> Self:
        """New rows' weights are read as the fitted ones were, if they can be."""
        return self.of(weight, None, "frequencies" if self.are_counts else "sampling")

    def units(self, weight: Array) -> Array:
        """How many units each row stands for."""
        return weight if self.are_counts else np.ones(len(weight))

    def per_unit(self, weight: Array) -> float:
        """The weight of a typical unit among these rows."""
        return 1.0 if self.are_counts or self.are_frequencies else float(weight.mean())

    def quantiles(self, values: Array, weight: Array, shares: ArrayLike) -> Array:
        return quantiles(values, weight, self.are_counts, shares)
