"""Cuts a table into parts that are small enough to compute at once, and joins tables."""

from collections.abc import Callable, Iterator

import numpy as np

from lbsurv.numerics.autodiff import Array

_VALUES_AT_ONCE = 200_000


def slices(length: int, cap: int) -> Iterator[slice]:
    """Cut range(length) into slices of nearly equal lengths, none above `cap` or below 1."""
    n_parts = -(-length // max(cap, 1))  # rounded up
    return (slice(length * i // n_parts, length * (i + 1) // n_parts) for i in range(n_parts))


def tiles(shape: tuple[int, ...], cap: int) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of tiles of at most `cap` cells: whole rows, or parts of one."""
    n_rows, n_columns = shape
    for rows in slices(n_rows, cap // max(n_columns, 1)):
        for columns in slices(n_columns, cap):
            yield rows, columns


def evaluate_in_batches(
    function: Callable[[Array], Array], points: Array, size: int
) -> Iterator[Array]:
    """Yield the function's value at each of the points, evaluating it in batches.

    The function takes a batch of points and returns `size` numbers for each.
    """
    for part in slices(len(points), _VALUES_AT_ONCE // max(size, 1)):
        yield from function(points[part])


def side_by_side(*tables: Array) -> Array:
    """Join the tables' columns. A table with a single row is repeated for all rows."""
    (n_rows,) = np.broadcast_shapes(*(table.shape[:1] for table in tables))
    return np.hstack([np.broadcast_to(table, (n_rows, table.shape[1])) for table in tables])
