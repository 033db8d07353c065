"""The numeric design: one matrix for the location, and one for each shape with covariates."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.numerics.autodiff import Array

# The key of the main predictor; no parameter can have this name.
LOCATION = "(location)"
INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Covariates:
    matrices: dict[str, Array]
    columns: dict[str, list[str]]
    offset: Array
    # The parameter to which the offset is added.
    offset_key: str = LOCATION

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def has_main_effects(self) -> bool:
        """Whether the main formula has a covariate or an offset."""
        return self.columns[LOCATION] != [INTERCEPT] or bool(self.offset.any())

    def take(self, rows: Array | slice) -> Self:
        matrices = {key: matrix[rows] for key, matrix in self.matrices.items()}
        return replace(self, matrices=matrices, offset=self.offset[rows])

    def stacked(self) -> Array:
        """All that sets one row's distribution apart from another's."""
        return np.column_stack([*self.matrices.values(), self.offset])
