"""A centred, orthonormal basis for the columns of a design, in which Newton's method works well."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import contributing_columns, cross_products, orthogonalise
from lbsurv.numerics.threads import over_blocks

_BLOCK = 8192


@dataclass(frozen=True)
class Basis:
    """matrix @ v equals design @ (transform @ v) on the rows that count.

    With `has_level`, the first column is constant and the rest are centred, so v[0] is the
    predictor at the mean covariates. `kept` maps a coefficient that must stay a coordinate of
    its own, because it is bounded, fixed or penalised, to that coordinate.
    """

    matrix: Array
    transform: Array
    has_level: bool
    means: Array
    kept: dict[int, int]
    # Coefficients that the counted rows cannot tell apart.
    undetermined: Array
    # The combinations of coefficients that they cannot see, as columns.
    null_space: Array
    # The matrix before any rows were taken from it, so that every sample has the same box.
    whole: Array | None = None

    @property
    def spans(self) -> Array:
        """How far each column ranges, counting from 0 too, over all the rows that were fitted."""
        whole = self.matrix if self.whole is None else self.whole
        return np.maximum(np.maximum(whole.max(0), 0) - np.minimum(whole.min(0), 0), 1.0)

    def take(self, rows: Array) -> Self:
        whole = self.matrix if self.whole is None else self.whole
        return replace(self, matrix=self.matrix[rows], whole=whole)


def constant_basis(n_rows: int) -> Basis:
    return Basis(
        np.ones((n_rows, 1)),
        np.ones((1, 1)),
        True,
        np.ones(1),
        {},
        np.zeros(1, bool),
        np.zeros((1, 0)),
    )


def _constant_combination(design: Array, free: Array, share: Array) -> Array | None:
    """Coefficients on the free columns that give a column of ones, if there are any."""
    combination = np.zeros(design.shape[1])
    if len(free) and free[0] and (design[:, 0] == 1).all():
        combination[0] = 1.0
        return combination
    columns = design[share > 0][:, free]
    sizes = np.abs(columns).max(0, initial=0.0)
    sizes[sizes == 0] = 1.0
    combination[free] = np.linalg.lstsq(columns / sizes, np.ones(len(columns)))[0] / sizes
    combination[free] *= np.abs(combination[free]) * sizes > 1e-12
    return combination if np.abs(columns @ combination[free] - 1).max() < 1e-10 else None


def basis_for(design: Array, bounded: Array, weight: Array) -> Basis:
    """`bounded` marks the coefficients to keep as coordinates; rows of weight 0 do not count."""
    size = design.shape[1]
    share = weight / weight.sum()
    constant = _constant_combination(design, ~bounded, share)
    means = share @ design
    order = np.argsort(bounded, kind="stable")
    centre = np.zeros(size)
    if constant is not None:
        order = order[order != np.argmax(np.abs(constant * means))]
        # Measured from a counted row, a column that is constant there is centred exactly.
        anchor = design[np.argmax(share)]
        centre = np.where(np.abs(means - anchor) < 1e-13 * np.abs(anchor), anchor, means)
    gram = cross_products(design, centre, share)
    combinations, independent = orthogonalise(gram[np.ix_(order, order)], ~bounded[order])
    columns = np.zeros((size, len(order)))
    columns[order] = combinations
    used = independent | bounded[order]
    first = int(constant is not None)

    matrix = np.empty((first + used.sum(), len(design))).T
    matrix[:, :first] = 1.0

    def fill(start: int) -> None:
        rows = slice(start, start + _BLOCK)
        matrix.T[first:, rows] = columns[:, used].T @ (design[rows] - centre).T

    over_blocks(fill, range(0, len(design), _BLOCK), len(design))
    if constant is not None:
        columns = columns - np.outer(constant, centre @ columns)
    transform = (
        columns[:, used] if constant is None else np.column_stack([constant, columns[:, used]])
    )
    undetermined = contributing_columns(columns[:, ~used], np.sqrt(np.diag(gram) + centre**2))
    return Basis(
        matrix,
        transform,
        has_level=constant is not None,
        means=means @ transform if constant is None else np.eye(transform.shape[1])[0],
        kept={int(j): first + i for i, j in enumerate(order[used]) if bounded[j]},
        undetermined=undetermined,
        null_space=columns[:, ~used] * undetermined[:, None],
    )
