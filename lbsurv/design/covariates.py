"""The numeric design: one matrix for the location, and one for each shape with covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from lbsurv.numerics.autodiff import Array

# The key of the main predictor; no parameter can have this name.
LOCATION = "(location)"
INTERCEPT = "Intercept"


class Prior(NamedTuple):
    """A coefficient's normal prior has mean 0, and `scale` squared times its `block`'s variance.

    If it has an `owner`, the coefficients of that covariate may depart from the block's variance
    together. In units of what the data can just detect, that variance is at least `least`, and each
    unit of its root costs `doubt` in log-likelihood.
    """

    scale: float
    block: str
    owner: str | None = None
    least: float = 1e-4
    doubt: float = 0.0


class ExtraShapes(NamedTuple):
    """What is known of the rows' frailties or histories.

    `values` has one entry for each row. `shapes(problem, theta, values)` turns them into more
    shapes of the rows' laws.
    """

    values: Array
    shapes: Callable[[Any, Array, Array], dict[str, Array]]


@dataclass(frozen=True)
class Covariates:
    """The design matrices (rows, columns), their columns' names, and the offset (rows,).

    `matrices` and `columns` are keyed by the parameter that they act on.
    """

    matrices: dict[str, Array]
    columns: dict[str, list[str]]
    offset: Array
    # The parameter to which the offset is added.
    offset_key: str = LOCATION
    extra_shapes: ExtraShapes | None = None

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def has_main_effects(self) -> bool:
        """Whether the main formula has a covariate or an offset."""
        return self.columns[LOCATION] != [INTERCEPT] or bool(self.offset.any())

    def take(self, rows: Array | slice) -> Self:
        """Return the covariates of these rows."""
        matrices = {key: matrix[rows] for key, matrix in self.matrices.items()}
        extra_shapes = self.extra_shapes
        if extra_shapes is not None:
            extra_shapes = extra_shapes._replace(values=extra_shapes.values[rows])
        return replace(self, matrices=matrices, offset=self.offset[rows], extra_shapes=extra_shapes)

    def stacked(self) -> Array:
        """Return, side by side, all columns that set one row's law apart from another's."""
        arrays = [*self.matrices.values(), self.offset]
        if self.extra_shapes is not None:
            arrays.append(self.extra_shapes.values)
        return np.column_stack(arrays)
