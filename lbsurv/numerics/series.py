"""The table of powers that the incomplete beta and gamma functions use for their series."""

import numpy as np

from lbsurv.numerics.autodiff import Array


def powers_of(x: Array, count: int) -> Array:
    """Return x^0, x^1, ..., x^(count - 1) on a new first axis, by repeated squaring."""
    powers = np.empty((count, *x.shape))
    powers[0] = 1
    n_filled = 1
    multiplier = x  # always x^n_filled
    while n_filled < count:
        n_new = min(n_filled, count - n_filled)
        np.multiply(powers[:n_new], multiplier, out=powers[n_filled : n_filled + n_new])
        multiplier = multiplier * multiplier
        n_filled *= 2
    return powers
