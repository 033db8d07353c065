"""What the power series share."""

import numpy as np

from lbsurv.numerics.autodiff import Array


def powers_of(x: Array, count: int) -> Array:
    """x^0, x^1, ... on a new first axis, by doubling."""
    powers, filled = np.empty((count, *x.shape)), 1
    powers[0] = 1
    while filled < count:
        more = min(filled, count - filled)
        np.multiply(powers[:more], x, out=powers[filled : filled + more])
        x, filled = x * x, 2 * filled
    return powers
