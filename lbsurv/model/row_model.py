"""What each row of a block adds to the log-likelihood, given its location and shapes."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import Family
from lbsurv.model.blocks import Block
from lbsurv.model.contributions import TRUNCATIONS, log_contribution
from lbsurv.numerics.autodiff import Value, Variable

# Beyond this cumulative hazard at entry, log f - log S(entry) is mostly rounding error.
MOST_HAZARD_AT_ENTRY = 1e7
# Below this log-likelihood, derivatives that overflowed are not worth a second, absorbing sweep,
# in which zero times infinity counts as zero.
LEAST_WORTH_ABSORBING = -1e9


def row_sum(terms: Value) -> Value:
    """Return the sum over the last axis, which is kept with length 1."""
    return np.add.reduce(terms, -1, keepdims=True)


def weighted_total(block: Block, terms: Value) -> Value:
    """Return the weighted sum (batch, 1) of a block's terms (batch, rows).

    A row of no weight adds nothing, even if its term is not finite.
    """
    counted = block.weight != 0
    total = row_sum(np.where(counted, terms * block.weight, 0.0))
    if block.kind not in TRUNCATIONS:
        return total
    has_lost_digits = row_sum((terms < -MOST_HAZARD_AT_ENTRY) & counted)
    return np.where(has_lost_digits, -np.inf, total)


@dataclass(frozen=True)
class RowModel:
    """A family with the layout of theta, which is all that a row's contribution needs.

    `slices` says where the coefficients of the location and of each shape stand in theta.
    """

    family: Family
    slices: dict[str, slice]
    offset_key: str

    @property
    def size(self) -> int:
        """The length of theta."""
        return max(where.stop for where in self.slices.values())

    def terms(
        self, block: Block, predictor: Callable[[str], Value], tracked: Collection[str]
    ) -> tuple[Value, list[Value]]:
        """Return each row's contribution, and its scalars: log t less the location, the shapes.

        `predictor` gives a key's linear predictor. The contributions can be differentiated by the
        scalars whose keys are `tracked`.
        """
        inputs: dict[str, Value] = {}
        for key, where in self.slices.items():
            is_empty = where.start == where.stop
            value = np.zeros((1, 1)) if is_empty else predictor(key)
            if key == LOCATION:
                value = block.log_t - value
            elif key == self.offset_key:
                value = value + block.offset
            inputs[key] = Variable(value) if key in tracked and not is_empty else value

        terms = log_contribution(
            block.kind,
            lambda at: self.family.law(at, inputs),
            inputs[LOCATION],
            block.detail,
            block.log_background,
        )
        return terms, list(inputs.values())
