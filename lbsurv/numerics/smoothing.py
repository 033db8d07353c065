"""Bases for curves, scaled so that independent coefficients of one variance make a smooth prior."""

import numpy as np
from scipy import interpolate, linalg

from lbsurv.numerics.autodiff import Array


def natural_spline_basis(knots: Array) -> interpolate.CubicSpline:
    """Return a basis of the natural cubic splines that are 0 at both ends, one per inner knot.

    Its roughness penalty is the identity: the integral of a combination's squared second derivative
    is the sum of its squared coefficients.
    """
    widths = np.diff(knots)
    # The second derivatives at the inner knots solve: overlap @ second = differences @ values.
    off_diagonal = np.diag(widths[1:-1] / 6, 1)
    overlap = np.diag((widths[:-1] + widths[1:]) / 3) + off_diagonal + off_diagonal.T
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / widths[:, None], axis=0)
    inner_values = linalg.solve(differences[:, 1:-1], linalg.cholesky(overlap, lower=True))
    return interpolate.CubicSpline(knots, np.pad(inner_values, ((1, 1), (0, 0))), bc_type="natural")


def cosine_basis(shares: Array, count: int, decay: float) -> Array:
    """Return a cosine basis (rows, count) at `shares` in [0, 1].

    The k-th cosine has a root mean square of k ** -decay.
    """
    orders = np.arange(1, count + 1)
    return np.sqrt(2) * np.cos(np.pi * shares[:, None] * orders) / orders**decay
