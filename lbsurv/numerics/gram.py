"""Linear dependence among the columns of a tall matrix, from its cross products."""

import numpy as np
from scipy.linalg import lapack

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.threads import over_blocks

# A column is dependent if the others leave less than this share of its sum of squares.
DEPENDENT = 1e-13
# It is clearly not if they leave more than this.
_CLEAR = 1e-6
_BLOCK = 8192


def cross_products(matrix: Array, centre: Array, weight: Array | None = None) -> Array:
    """The sum of weighted outer products of the rows less `centre`, without copying the matrix."""

    def of_block(start: int) -> Array:
        block = matrix[start : start + _BLOCK] - centre
        return block.T @ (block if weight is None else block * weight[start : start + _BLOCK, None])

    parts = over_blocks(of_block, range(0, len(matrix), _BLOCK), len(matrix))
    return sum(parts, np.zeros((matrix.shape[1],) * 2))


def _if_independent(gram: Array, usable: Array | None) -> Array | None:
    """The combinations by Cholesky, if all columns are usable and far from dependent."""
    if not len(gram) or (usable is not None and not usable.all()):
        return None
    factor, has_failed = lapack.dpotrf(gram)
    if has_failed:
        return None
    combinations = lapack.dtrtri(factor)[0]
    return combinations if (np.diag(gram) @ combinations**2 < 1 / _CLEAR).all() else None


def orthogonalise(gram: Array, usable: Array | None = None) -> tuple[Array, Array]:
    """Gram-Schmidt in column order: combinations of columns, and which of them are independent.

    Combination j is column j less its projection on the independent `usable` columns before it,
    scaled to unit length if it is independent, and otherwise a combination that vanishes.
    """
    size = len(gram)
    if (clear := _if_independent(gram, usable)) is not None:
        return clear, np.ones(size, bool)
    combinations, independent = np.eye(size), np.zeros(size, bool)
    spanning = np.zeros(size, bool)
    for j in range(size):
        column, earlier = combinations[:, j], combinations[:, spanning]
        column -= earlier @ (earlier.T @ gram[:, j])
        square = column @ gram @ column
        independent[j] = square > DEPENDENT * max(gram[j, j], (column**2) @ np.diag(gram))
        if independent[j]:
            column /= np.sqrt(square)
            spanning[j] = usable is None or usable[j]
    return combinations, independent


def involved(combinations: Array, sizes: Array) -> Array:
    """Which columns, of these sizes, take a real part in any of the combinations."""
    parts = np.abs(combinations) * np.where(sizes > 0, sizes, 1.0)[:, None]
    return (parts > 1e-6 * parts.max(0, initial=0.0)).any(1)
