"""Cutting a table into parts that are small enough to compute at once, and joining tables."""

from collections.abc import Callable, Iterator

import numpy as np

from lbsurv.numerics.autodiff import Array

_VALUES_AT_ONCE = 200_000


def slices(length: int, most: int) -> Iterator[slice]:
    """Of nearly equal lengths, none above `most` or below 1."""
    count = -(-length // max(most, 1))
    return (slice(length * i // count, length * (i + 1) // count) for i in range(count))


def tiles(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of at most so many cells: whole rows, or else parts of one."""
    n_rows, n_columns = shape
    for rows in slices(n_rows, most // max(n_columns, 1)):
        yield from ((rows, columns) for columns in slices(n_columns, most))


def at_each(function: Callable[[Array], Array], points: Array, size: int) -> Iterator[Array]:
    """The value at each of the points, of a function that takes a batch of them and gives `size`
    numbers for each."""
    for part in slices(len(points), _VALUES_AT_ONCE // max(size, 1)):
        yield from function(points[part])


def side_by_side(*tables: Array) -> Array:
    """Each has all rows, or one for them all."""
    (count,) = np.broadcast_shapes(*(table.shape[:1] for table in tables))
    return np.hstack([np.broadcast_to(table, (count, table.shape[1])) for table in tables])
