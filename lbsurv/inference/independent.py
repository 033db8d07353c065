"""Limits for a quantity that has several independent sources of error.

This is the one rule for adding them, whether the sources are the axes of a confidence region, the
fits of several transitions, or a fit and a cluster's own frailty. It is the method of variance
estimates recovery (MOVER) of Zou and Donner (2008), on the working scale.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from lbsurv.numerics.autodiff import Array

# Far in a tail, each of several sources can undo the tail alone, and their changes do not add up.
# So changes beyond this, on the working scale, are added more and more as their maximum.
_ADDITIVE = 5.0


def hull_of(values: Sequence[Array]) -> Array:
    """Return the least and the greatest (2, ...) of some values, ignoring NaN."""
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])


@np.errstate(all="ignore")
def added_in_squares(
    centre: Array,
    pairs: Iterable[Iterable[Array]],
    correlation: Array | None = None,
    is_linear: bool = False,
) -> Array:
    """Return limits (2, ...) from the quantity's values at the two limits of each source.

    Each pair of values has the other sources at their estimates, and a value of NaN adds nothing.
    The losses are added in squares, and so are the gains, so a linear function gets the delta
    method's limits. If the quantity `is_linear`, that also holds for changes of any size.
    """
    hull = np.array([centre, centre])
    squares = np.zeros(hull.shape)
    signed_changes = []
    for first, second in pairs:
        reach = hull_of([centre, first, second])
        hull = np.array([np.fmin(hull[0], reach[0]), np.fmax(hull[1], reach[1])])
        change = reach - centre if is_linear else np.sinh((reach - centre) / _ADDITIVE)
        if correlation is None:
            squares += change**2
        else:
            signed_changes.append(np.where(second < first, -change, change))
    if correlation is not None:
        squares = np.einsum(
            "i...,ij,j...->...", signed_changes, correlation, signed_changes, optimize=True
        )
    lengths = np.sqrt(np.abs(squares))
    down, up = lengths if is_linear else _ADDITIVE * np.arcsinh(lengths)
    added = np.array([centre - down, centre + up])
    # From an infinite value, or over such a distance, the farthest end is the limit.
    return np.where(np.isfinite(added), added, hull)


def add_limits(centre: Array, limits: Array, is_linear: bool = False) -> Array:
    """Add limits (sources, 2, ...) in squares. The result is NaN where any of them is."""
    added = added_in_squares(centre, limits, is_linear=is_linear)
    return np.where(np.isnan(limits).any((0, 1)), np.nan, added)
