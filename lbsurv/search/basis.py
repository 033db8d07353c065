"""A centred, orthonormal basis for the columns of a design, in which Newton's method works well."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import contributing_columns, cross_products, orthogonalise
from lbsurv.numerics.threads import over_blocks

_ROWS_PER_BLOCK = 8192


@dataclass(frozen=True)
class Basis:
    """A design in new columns: matrix @ v equals design @ (transform @ v) on the rows that count.

    With `has_level`, the first column is constant and the rest are centred, so v[0] is the
    predictor at the mean covariates. `means` are those of the columns of `matrix`. `kept` maps a
    coefficient that must stay a coordinate of its own, because it is bounded, fixed or penalised,
    to that coordinate.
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
    # The matrix from which these rows were taken, if they were, so that every sample of the rows
    # has the same box.
    source_matrix: Array | None = None

    @property
    def full_matrix(self) -> Array:
        """The matrix before any rows were taken from it."""
        return self.matrix if self.source_matrix is None else self.source_matrix

    @property
    def spans(self) -> Array:
        """How far each column ranges, counting from 0 too, over all the rows that were fitted."""
        highest = np.maximum(self.full_matrix.max(0), 0)
        lowest = np.minimum(self.full_matrix.min(0), 0)
        return np.maximum(highest - lowest, 1.0)

    def take(self, rows: Array) -> Self:
        return replace(self, matrix=self.matrix[rows], source_matrix=self.full_matrix)


def constant_basis(n_rows: int) -> Basis:
    """Return the basis of a design that has only an intercept."""
    return Basis(
        matrix=np.ones((n_rows, 1)),
        transform=np.ones((1, 1)),
        has_level=True,
        means=np.ones(1),
        kept={},
        undetermined=np.zeros(1, bool),
        null_space=np.zeros((1, 0)),
    )


def _constant_combination(design: Array, free: Array, share: Array) -> Array | None:
    """Return coefficients on the free columns that give a column of ones, if there are any."""
    combination = np.zeros(design.shape[1])
    if len(free) and free[0] and (design[:, 0] == 1).all():
        combination[0] = 1.0
        return combination
    columns = design[share > 0][:, free]
    sizes = np.abs(columns).max(0, initial=0.0)
    sizes[sizes == 0] = 1.0
    combination[free] = np.linalg.lstsq(columns / sizes, np.ones(len(columns)))[0] / sizes
    exceeds_rounding = np.abs(combination[free]) * sizes > 1e-12
    combination[free] *= exceeds_rounding
    largest_error = np.abs(columns @ combination[free] - 1).max()
    return combination if largest_error < 1e-10 else None


def _basis_matrix(design: Array, centre: Array, columns: Array, used: Array, first: int) -> Array:
    """Return `first` columns of ones, and then (design - centre) @ columns[:, used]."""
    matrix = np.empty((first + used.sum(), len(design))).T
    matrix[:, :first] = 1.0

    def fill(start: int) -> None:
        rows = slice(start, start + _ROWS_PER_BLOCK)
        matrix.T[first:, rows] = columns[:, used].T @ (design[rows] - centre).T

    over_blocks(fill, range(0, len(design), _ROWS_PER_BLOCK), len(design))
    return matrix


def basis_for(design: Array, bounded: Array, weight: Array) -> Basis:
    """Centre the columns of a design, if they span a constant, and make them orthonormal.

    `bounded` marks the coefficients to keep as coordinates. Rows of weight 0 do not count.
    """
    n_columns = design.shape[1]
    share = weight / weight.sum()
    constant = _constant_combination(design, ~bounded, share)
    means = share @ design
    order = np.argsort(bounded, kind="stable")
    centre = np.zeros(n_columns)
    if constant is not None:
        # The constant takes the place of the column that contributes most to it.
        order = order[order != np.argmax(np.abs(constant * means))]
        # Measured from a counted row, a column that is constant there is centred exactly.
        counted_row = design[np.argmax(share)]
        is_at_mean = np.abs(means - counted_row) < 1e-13 * np.abs(counted_row)
        centre = np.where(is_at_mean, counted_row, means)

    gram = cross_products(design, centre, share)
    combinations, independent = orthogonalise(gram[np.ix_(order, order)], ~bounded[order])
    columns = np.zeros((n_columns, len(order)))
    columns[order] = combinations
    used = independent | bounded[order]
    first_slope = 0 if constant is None else 1
    matrix = _basis_matrix(design, centre, columns, used, first_slope)

    if constant is None:
        transform = columns[:, used]
        basis_means = means @ transform
    else:
        columns = columns - np.outer(constant, centre @ columns)
        transform = np.column_stack([constant, columns[:, used]])
        basis_means = np.eye(transform.shape[1])[0]
    undetermined = contributing_columns(columns[:, ~used], np.sqrt(np.diag(gram) + centre**2))
    return Basis(
        matrix,
        transform,
        has_level=constant is not None,
        means=basis_means,
        kept={int(j): first_slope + i for i, j in enumerate(order[used]) if bounded[j]},
        undetermined=undetermined,
        null_space=columns[:, ~used] * undetermined[:, None],
    )
