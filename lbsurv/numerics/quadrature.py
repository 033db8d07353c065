"""The one rule for integrals over log time, of positive functions that are given by their logs.

Each piece gets the polynomial through Lobatto's nodes, and is halved until that polynomial's last
coefficients are small. The nodes include a piece's ends, so a monotone function hides no step
between them. Rows that share their edges are halved together, so that what else they share, such as
a spline's basis, is computed once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from lbsurv.errors import warn
from lbsurv.numerics.autodiff import Array

# It bounds the error at any end. At the end of a smooth piece, the error is nearer to its square.
TOLERANCE = 1e-8
_SIZE, _MOST_PIECES, _NOTABLE_ERROR = 16, 8000, 1e-6
_NODES = np.r_[-1.0, special.roots_jacobi(_SIZE - 2, 1, 1)[0], 1.0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _SIZE - 1)).T
_TO_MEAN_AND_ERRORS = np.ascontiguousarray(_TO_SERIES[:, [0, -2, -1]])
# Unlike its integral, a polynomial's mean since the piece's start keeps its digits near there.
_TO_RUNNING_MEAN = np.array(
    [legendre.legdiv(legendre.legint(series, lbnd=-1), [1, 1])[0] for series in _TO_SERIES]
)


def _sampled(log_integrand: Callable[[Array], Array], lower: Array, upper: Array) -> list[Array]:
    """For each row and piece: the log of the highest value, the values as shares of that, and the
    logs of the integral, of its error and of the lowest value's integral."""
    x = lower[..., None] + (upper - lower)[..., None] * ((_NODES + 1) / 2)
    logs = np.fmax(log_integrand(x.reshape(len(x), -1)), -np.inf)
    # With the nodes first, the extremes over them are taken between whole arrays.
    logs = np.moveaxis(logs.reshape(len(logs), -1, _SIZE), -1, 0).copy()
    peak = logs.max(0)
    shares = np.exp(np.fmin(logs - peak, 0.0))
    mean, *last = np.einsum("nk,n...->k...", _TO_MEAN_AND_ERRORS, shares)
    sizes = np.log([mean, np.abs(last).sum(0), shares.min(0)]) + (peak + np.log(upper - lower))
    return [peak, np.moveaxis(shares, 0, -1), *np.fmax(sizes, -np.inf)]


@dataclass(frozen=True)
class Integrals:
    """Each row's integral from its first edge to anywhere up to its last. Rows that share their
    `edges` have one row of them. `log_totals` are the integrals up to each edge."""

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
        """The integrand takes (rows or 1, points) to (rows, points), and should be smooth between
        the finite `edges`. The error is relative at all ends from the edge `first` on, as long as
        the integral exceeds exp(log_floor)."""
        edges = np.sort(edges, 1)
        is_new = np.r_[True, (np.diff(edges) > 0).any(0)]
        edges = edges[:, is_new] if is_new.sum() > 1 else edges[:, [0, 0]]
        pieces = _sampled(log_integrand, edges[:, :-1], edges[:, 1:])
        while True:
            peaks, shares, parts, errors, least = pieces
            totals = np.logaddexp.accumulate(np.c_[np.full(len(parts), -np.inf), parts], 1)
            needed = np.where(edges <= first, totals, log_floor).max(1, keepdims=True)
            errors = errors - np.maximum(
                np.maximum(totals[:, :-1], least), np.fmax(needed, log_floor)
            )
            has_room = np.diff(edges) > 1e-14 * (np.abs(edges[:, 1:]) + 1e-10)
            is_unsettled = (errors > np.log(tolerance)) & has_room
            halved = is_unsettled.any(0)
            if not halved.any() or len(halved) > _MOST_PIECES:
                break
            middles = (edges[:, :-1] + edges[:, 1:]) / 2
            if len(edges) > 1:
                # With edges of its own, a row's digits need not depend on the other rows.
                middles = np.where(is_unsettled, middles, edges[:, :-1])
            edges = np.insert(edges, np.flatnonzero(halved) + 1, middles[:, halved], 1)
            source = np.repeat(np.arange(len(halved)), 1 + halved)
            fresh, pieces = halved[source], [values[:, source] for values in pieces]
            found = _sampled(log_integrand, edges[:, :-1][:, fresh], edges[:, 1:][:, fresh])
            for values, new in zip(pieces, found, strict=True):
                values[:, fresh] = new
        if halved.any() and (error := np.exp(np.nanmax(errors))) > _NOTABLE_ERROR:
            warn(f"An integral did not settle, and may be off by a share of {min(error, 1):.0e}.")
        return cls(edges, totals, peaks, shares)

    @property
    def log_first_values(self) -> Array:
        """The integrand at the first edge, (rows, 1)."""
        return self.log_peaks[:, :1] + np.log(self.shares[:, :1, 0])

    @np.errstate(all="ignore")
    def log_up_to(self, ends: Array, rows: Array | None = None) -> Array:
        """For ends (rows or 1, points), of all rows or of some (rows, 1)."""
        rows = np.arange(len(self.log_totals))[:, None] if rows is None else rows
        if len(self.edges) == 1:
            own, piece = np.zeros((1, 1), int), np.searchsorted(self.edges[0, 1:-1], ends)
        else:
            own, piece = rows, (self.edges[rows, 1:-1] < ends[..., None]).sum(-1)
        lower, upper = self.edges[own, piece], self.edges[own, piece + 1]
        if (is_whole := ends >= upper).all():
            return self.log_totals[rows, piece + 1]
        length = np.clip(ends, lower, upper) - lower
        place = np.fmin(2 * length / (upper - lower) - 1, 1.0)
        weights = legendre.legvander(place, _SIZE - 1) @ _TO_RUNNING_MEAN.T
        mean = np.einsum("...k,...k->...", weights, self.shares[rows, piece])
        rest = np.fmax(self.log_peaks[rows, piece] + np.log(mean * length), -np.inf)
        total = np.logaddexp(self.log_totals[rows, piece], rest)
        return np.where(is_whole, self.log_totals[rows, piece + 1], total)


def log_integral(log_integrand: Callable[[Array], Array], edges: Array) -> float:
    """Of one function, from the least of the edges to the greatest, to about 12 digits."""
    found = Integrals.of(log_integrand, edges[None], edges.max(), TOLERANCE / 1e3)
    return float(found.log_totals[0, -1])
