"""Finds linear dependence among the columns of a tall matrix, from its Gram matrix X'X."""

import numpy as np
from scipy.linalg import lapack

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.threads import over_blocks

# A column is dependent if the others leave less than this share of its sum of squares.
DEPENDENT = 1e-13
# It is clearly not if they leave more than this.
_CLEAR = 1e-6
_BLOCK_ROWS = 8192


def cross_products(matrix: Array, centre: Array, weight: Array | None = None) -> Array:
    """Return the Gram matrix (X - centre)' W (X - centre), without copying the whole of X."""

    def of_block(start: int) -> Array:
        rows = slice(start, start + _BLOCK_ROWS)
        block = matrix[rows] - centre
        weighted = block if weight is None else block * weight[rows, None]
        return block.T @ weighted

    n_rows, n_columns = matrix.shape
    parts = over_blocks(of_block, range(0, n_rows, _BLOCK_ROWS), n_rows)
    return sum(parts, np.zeros((n_columns, n_columns)))


def _by_cholesky(gram: Array, usable: Array | None) -> Array | None:
    """Return the combinations of `orthogonalise` quickly, as the inverse of a Cholesky factor.

    The result is None unless all columns are usable and far from dependent.
    """
    if not len(gram) or (usable is not None and not usable.all()):
        return None
    factor, has_failed = lapack.dpotrf(gram)
    if has_failed:
        return None
    combinations, _ = lapack.dtrtri(factor)
    is_clear = np.diag(gram) @ combinations**2 < 1 / _CLEAR
    return combinations if is_clear.all() else None


def orthogonalise(gram: Array, usable: Array | None = None) -> tuple[Array, Array]:
    """Apply Gram-Schmidt to the columns in order, given only their Gram matrix.

    Return a square matrix of combinations of the columns, and which columns are independent.
    Combination j is column j less its projection on the independent `usable` columns before it,
    scaled to unit length if it is independent, and otherwise a combination that vanishes.
    """
    size = len(gram)
    shortcut = _by_cholesky(gram, usable)
    if shortcut is not None:
        return shortcut, np.ones(size, bool)
    combinations = np.eye(size)
    independent = np.zeros(size, bool)
    in_basis = np.zeros(size, bool)
    for j in range(size):
        column = combinations[:, j]  # a view, which is changed in place
        basis = combinations[:, in_basis]
        column -= basis @ (basis.T @ gram[:, j])
        sum_of_squares = column @ gram @ column
        independent[j] = sum_of_squares > DEPENDENT * max(gram[j, j], (column**2) @ np.diag(gram))
        if independent[j]:
            column /= np.sqrt(sum_of_squares)
            in_basis[j] = usable is None or usable[j]
    return combinations, independent


def contributing_columns(combinations: Array, sizes: Array) -> Array:
    """Return which columns contribute more than rounding error to any of the combinations.

    `combinations` is (columns, combinations), and `sizes` holds each column's magnitude.
    """
    parts = np.abs(combinations) * np.where(sizes > 0, sizes, 1.0)[:, None]
    return (parts > 1e-6 * parts.max(0, initial=0.0)).any(1)
