"""Adaptive Gauss-Lobatto quadrature of positive functions that are given by their logs.

This is the one rule for integrals over log time. Each piece gets the Legendre series through
Lobatto's nodes, and is halved until that series' last coefficients are small. The nodes include a
piece's ends, so a monotone function hides no step between them. Rows that share their edges are
halved together, so that what else they share, such as a spline's basis, is computed once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from lbsurv.errors import warn
from lbsurv.numerics.autodiff import Array

# It bounds the error at any end. At the end of a smooth piece, the error is nearer to its square.
TOLERANCE = 1e-8
_N_NODES = 16
# Halving stops beyond this many pieces.
_MOST_PIECES = 8000
# A relative error that then remains is worth a warning if it exceeds this.
_NOTABLE_ERROR = 1e-6
_NODES = np.r_[-1.0, special.roots_jacobi(_N_NODES - 2, 1, 1)[0], 1.0]
# These matrices take the values at the nodes to Legendre coefficients. The first coefficient is the
# mean over the piece, and the last two measure the error.
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _N_NODES - 1)).T
_TO_MEAN_AND_ERRORS = np.ascontiguousarray(_TO_SERIES[:, [0, -2, -1]])
# Unlike its integral, a polynomial's mean since the piece's start keeps its digits near there.
_TO_RUNNING_MEAN = np.array(
    [legendre.legdiv(legendre.legint(series, lbnd=-1), [1, 1])[0] for series in _TO_SERIES]
)


class _Pieces(NamedTuple):
    """What is known of the integrand on each piece. The arrays are (rows, pieces).

    `shares` has a further axis, for the values at the nodes as shares of the highest. `log_least`
    is the log of what the integral would be at the lowest of those values.
    """

    log_peaks: Array
    shares: Array
    log_integrals: Array
    log_errors: Array
    log_least: Array


def _sample_pieces(log_integrand: Callable[[Array], Array], lower: Array, upper: Array) -> _Pieces:
    """Apply the rule to the pieces from `lower` to `upper`, which are (rows or 1, pieces)."""
    x = lower[..., None] + (upper - lower)[..., None] * ((_NODES + 1) / 2)
    logs = np.fmax(log_integrand(x.reshape(len(x), -1)), -np.inf)
    # With the nodes first, the extremes over them are taken between whole arrays.
    logs = np.moveaxis(logs.reshape(len(logs), -1, _N_NODES), -1, 0).copy()
    log_peaks = logs.max(0)
    shares = np.exp(np.fmin(logs - log_peaks, 0.0))
    mean, *last_coefficients = np.einsum("nk,n...->k...", _TO_MEAN_AND_ERRORS, shares)
    log_heights = np.log([mean, np.abs(last_coefficients).sum(0), shares.min(0)])
    log_areas = log_heights + (log_peaks + np.log(upper - lower))
    log_integrals, log_errors, log_least = np.fmax(log_areas, -np.inf)
    return _Pieces(log_peaks, np.moveaxis(shares, 0, -1), log_integrals, log_errors, log_least)


def _log_relative_errors(
    pieces: _Pieces, log_totals: Array, is_up_to_first: Array, log_floor: float
) -> Array:
    """Return each piece's error, relative to the smallest integral of interest that includes it.

    `is_up_to_first` marks the edges up to the first one at which the integral is wanted.
    """
    at_first = np.where(is_up_to_first, log_totals, log_floor).max(1, keepdims=True)
    at_piece = np.maximum(log_totals[:, :-1], pieces.log_least)
    return pieces.log_errors - np.maximum(at_piece, np.fmax(at_first, log_floor))


def _halve(
    log_integrand: Callable[[Array], Array], edges: Array, pieces: _Pieces, is_unsettled: Array
) -> tuple[Array, _Pieces]:
    """Split the pieces that are unsettled in any row, and return the new edges and pieces."""
    is_halved = np.asarray(is_unsettled.any(0))
    middles = (edges[:, :-1] + edges[:, 1:]) / 2
    if len(edges) > 1:
        # With edges of its own, a row's digits need not depend on the other rows. So a row that
        # is settled there gets an empty piece in place of two halves.
        middles = np.where(is_unsettled, middles, edges[:, :-1])
    edges = np.insert(edges, np.flatnonzero(is_halved) + 1, middles[:, is_halved], 1)
    parent = np.repeat(np.arange(len(is_halved)), 1 + is_halved)
    is_new = is_halved[parent]
    pieces = _Pieces(*[values[:, parent] for values in pieces])
    halves = _sample_pieces(log_integrand, edges[:, :-1][:, is_new], edges[:, 1:][:, is_new])
    for values, new_values in zip(pieces, halves, strict=True):
        values[:, is_new] = new_values
    return edges, pieces


@dataclass(frozen=True)
class Integrals:
    """Each row's integral from its first edge to anywhere up to its last.

    `edges` is (rows, pieces + 1), or has one row if all rows share it. `log_totals` holds the logs
    of the integrals up to each edge. `log_peaks` (rows, pieces) and `shares` (rows, pieces, nodes)
    give the integrand at the nodes, as the highest value in each piece and shares of that.
    """

    edges: Array
    log_totals: Array
    log_peaks: Array
    shares: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls,
        log_integrand: Callable[[Array], Array],
        edges: Array,
        first: Array,
        tolerance: Array | float = TOLERANCE,
        log_floor: float = -np.inf,
    ) -> Self:
        """Integrate each row, halving pieces until the relative error is within `tolerance`.

        The integrand takes (rows or 1, points) to (rows, points), and should be smooth between the
        finite `edges`. The error is relative at all ends from the edge `first` on, as long as the
        integral exceeds exp(log_floor).
        """
        edges = np.sort(edges, 1)
        is_distinct = np.r_[True, (np.diff(edges) > 0).any(0)]
        # If all the edges coincide, one empty piece is kept.
        edges = edges[:, is_distinct] if is_distinct.sum() > 1 else edges[:, [0, 0]]
        pieces = _sample_pieces(log_integrand, edges[:, :-1], edges[:, 1:])
        while True:
            log_zero = np.full(len(pieces.log_integrals), -np.inf)
            log_totals = np.logaddexp.accumulate(np.c_[log_zero, pieces.log_integrals], 1)
            log_errors = _log_relative_errors(pieces, log_totals, edges <= first, log_floor)
            can_be_halved = np.diff(edges) > 1e-14 * (np.abs(edges[:, 1:]) + 1e-10)
            is_unsettled = (log_errors > np.log(tolerance)) & can_be_halved
            is_settled = not is_unsettled.any()
            if is_settled or is_unsettled.shape[1] > _MOST_PIECES:
                break
            edges, pieces = _halve(log_integrand, edges, pieces, is_unsettled)
        error = 0.0 if is_settled else np.exp(np.nanmax(log_errors))
        if error > _NOTABLE_ERROR:
            warn(f"An integral did not settle, and may be off by a share of {min(error, 1):.0e}.")
        return cls(edges, log_totals, pieces.log_peaks, pieces.shares)

    @property
    def log_first_values(self) -> Array:
        """The log of the integrand at the first edge, as (rows, 1)."""
        return self.log_peaks[:, :1] + np.log(self.shares[:, :1, 0])

    @np.errstate(all="ignore")
    def log_up_to(self, ends: Array, rows: Array | None = None) -> Array:
        """Return the logs of the integrals up to the `ends`, which are (rows or 1, points).

        `rows` picks some of the rows, by a column of their numbers.
        """
        if rows is None:
            rows = np.arange(len(self.log_totals))[:, None]
        if len(self.edges) == 1:
            edge_rows = np.zeros((1, 1), int)
            piece = np.searchsorted(self.edges[0, 1:-1], ends)
        else:
            edge_rows = rows
            piece = (self.edges[rows, 1:-1] < ends[..., None]).sum(-1)
        lower, upper = self.edges[edge_rows, piece], self.edges[edge_rows, piece + 1]
        covers_piece = ends >= upper
        if covers_piece.all():
            return self.log_totals[rows, piece + 1]

        # The part of the last piece is its length times the polynomial's mean over it.
        length = np.clip(ends, lower, upper) - lower
        position = np.fmin(2 * length / (upper - lower) - 1, 1.0)
        weights = legendre.legvander(position, _N_NODES - 1) @ _TO_RUNNING_MEAN.T
        mean = np.einsum("...k,...k->...", weights, self.shares[rows, piece])
        log_part = np.fmax(self.log_peaks[rows, piece] + np.log(mean * length), -np.inf)
        log_total = np.logaddexp(self.log_totals[rows, piece], log_part)
        return np.where(covers_piece, self.log_totals[rows, piece + 1], log_total)


def log_integral(
    log_integrand: Callable[[Array], Array], edges: Array, tolerance: float = TOLERANCE / 1e3
) -> float:
    """Return the log of one function's integral over the span of the edges.

    The default tolerance gives about 12 digits.
    """
    integrals = Integrals.of(log_integrand, edges[None], edges.max(), tolerance)
    return float(integrals.log_totals[0, -1])
