"""The likelihood of clusters that share a frailty, by quadrature.

A cluster's score is the posterior mean of its score given the frailty. Its Hessian is the posterior
mean of the Hessian plus the posterior covariance of the score.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from lbsurv.families.frailty import KNOWN_FRAILTY, NO_VARIANCE, VARIANCE, Frailty
from lbsurv.model.blocks import Block
from lbsurv.model.cluster_rows import ClusterRows, Integrals
from lbsurv.model.row_model import LEAST_WORTH_ABSORBING, MOST_HAZARD_AT_ENTRY, RowModel
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.threads import over_blocks
from lbsurv.numerics.trapezoid import Grid, PosteriorQuadrature

# The bound on each cluster's relative error; and how far out its frailty is sought, in standard
# deviations.
TOLERANCE, REACH = 1e-4, 300.0
_ROWS_AT_ONCE, _USUAL_NODES, _LEAST_SHARE = 5000, 30, 1e-13


@dataclass(frozen=True)
class _Piece:
    """Some neighbouring integrals, whose rows number them from 0."""

    frailty: Frailty
    place: int
    where: slice
    parts: list[ClusterRows]

    def __len__(self) -> int:
        return self.where.stop - self.where.start

    def _rows_of(self, some: Array) -> Iterator[ClusterRows]:
        if len(some) == len(self):
            yield from self.parts
            return
        position = np.full(len(self), -1)
        position[some] = np.arange(len(some))
        for part in self.parts:
            if len(rows := np.flatnonzero((integral := position[part.integral]) >= 0)):
                yield part.take(rows, integral[rows])

    @staticmethod
    def _scalars(part: ClusterRows, theta: Array, effect: Array) -> dict[str, Array]:
        """With the nodes as a batch."""
        return part.scalars(theta[None]) | {KNOWN_FRAILTY: effect.T.take(part.integral, 1)}

    def _log_given(self, theta: Array, some: Array, effect: Array) -> Array:
        totals = np.zeros(effect.shape[::-1])
        for part in self._rows_of(some):
            terms = part.terms.values(self._scalars(part, theta, effect))
            terms *= part.weight
            if part.weight.min() < 0:
                terms[terms > MOST_HAZARD_AT_ENTRY * np.abs(part.weight)] = np.nan
            part.add_sums(terms, totals)
        return totals.T

    @np.errstate(all="ignore")
    def integrated(self, theta: Array, power: float = 0.0) -> PosteriorQuadrature:
        """Of the likelihood given the frailty, times the multiplier to some power."""
        if theta[self.place] < NO_VARIANCE and not power:
            everyone, zeros = np.arange(len(self)), np.zeros((len(self), 1))
            values = self._log_given(theta, everyone, zeros)[:, 0]
            return PosteriorQuadrature(values, zeros[:, 0], [Grid(everyone, zeros, zeros + 1)])

        def log_given(some: Array, effect: Array) -> Array:
            return self._log_given(theta, some, effect) + power * effect

        variances = np.full(len(self), theta[self.place])
        return self.frailty.integrated(log_given, variances, TOLERANCE, REACH)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Each integral's log and score (k, integrals), and the weighted sum of their Hessians."""
        quadrature, k, log_variance = self.integrated(theta), len(theta), theta[[self.place]]
        scores, hessian = np.zeros((k, len(self))), np.zeros((1, k, k))
        is_hopeful = quadrature.log_integrals.sum() > LEAST_WORTH_ABSORBING
        for some, z, shares in quadrature.grids if is_hopeful else ():
            # A node of no weight may have overflowed, so the peak stands in for it.
            is_counted = shares > _LEAST_SHARE
            z = np.where(is_counted, z, np.take_along_axis(z, shares.argmax(1)[:, None], 1))
            effect, shares = self.frailty.effect(z, log_variance), (shares * is_counted).T
            given, weighted = np.zeros((len(shares), k, len(some))), shares * weight[some]
            given[:, self.place], second_derivative = self.frailty.variance_slopes(
                effect.T, log_variance
            )
            hessian[0, self.place, self.place] += (second_derivative * weighted).sum()
            for part in self._rows_of(some):
                found = part.terms.derivatives(self._scalars(part, theta, effect))
                part.add_scores(found, given)
                second_derivatives = np.einsum(
                    "qpr,qr->pr", part.second_derivatives_in(found), weighted[:, part.integral]
                )
                part.add_hessian((second_derivatives * part.weight)[None], hessian)
            scores[:, some] = mean = np.einsum("qkc,qc->kc", given, shares)
            given -= mean
            hessian += ((given * weighted[:, None]) @ given.transpose(0, 2, 1)).sum(0)
        return quadrature.log_integrals, scores, hessian[0] if is_hopeful else np.nan * hessian[0]


class ClusterSums:
    """As `BlockSums`, for any frailty and any rows. The blocks carry the inner weights."""

    def __init__(self, model: RowModel, blocks: list[Block], integrals: Integrals) -> None:
        assert model.family.frailty is not None
        self._integrals, self._n_rows = integrals, len(integrals.of_row)
        parts = [
            ClusterRows.of(model, kind, [b for b in blocks if b.kind == kind], integrals)
            for kind in dict.fromkeys(block.kind for block in blocks)
        ]
        sizes = np.zeros(len(integrals), int)
        for part in parts:
            sizes += np.bincount(part.integral, minlength=len(sizes))
        cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // _ROWS_AT_ONCE)) + 1
        self._pieces, place = [], model.slices[VARIANCE].start
        for start, stop in pairwise([0, *cuts.tolist(), len(sizes)]):
            spans = [slice(*np.searchsorted(part.integral, [start, stop])) for part in parts]
            own = [p.take(at, p.integral[at] - start) for p, at in zip(parts, spans, strict=True)]
            self._pieces.append(
                _Piece(model.family.frailty, place, slice(start, stop), list(filter(len, own)))
            )

    def _shared_out(self, task: Callable[[int, _Piece], Any], batch: int) -> list[list[Any]]:
        """`task(member, piece)`, by member and then by piece."""
        count = len(self._pieces)
        pairs = [(member, piece) for member in range(batch) for piece in self._pieces]
        found = over_blocks(lambda pair: task(*pair), pairs, self._n_rows * _USUAL_NODES * 2)
        return [found[start : start + count] for start in range(0, len(found), count)]

    def integrated(self, theta: Array, power: float = 0.0) -> PosteriorQuadrature:
        """All the integrals, for one theta."""
        (found,) = self._shared_out(lambda _, piece: piece.integrated(theta, power), 1)
        grids = [
            grid._replace(integrals=grid.integrals + piece.where.start)
            for piece, own in zip(self._pieces, found, strict=True)
            for grid in own.grids
        ]
        log_integrals, errors = np.hstack([[own.log_integrals, own.errors] for own in found])
        return PosteriorQuadrature(log_integrals, errors, grids)

    def value(self, theta: Array, samples: Array | None = None) -> Array:
        found = self._shared_out(
            lambda i, piece: piece.integrated(theta[i]).log_integrals, len(theta)
        )
        logs = np.reshape([np.hstack(own) for own in found], (len(theta), len(self._integrals)))
        return self._integrals.total(logs, samples)

    def by_integral(self, theta: Array, samples: Array | None) -> tuple[Array, Array, Array]:
        """The logs (batch, integrals), their scores (batch, k, integrals), and the Hessian."""
        (batch, k), count = theta.shape, len(self._integrals)
        weights = self._integrals.weights(samples, batch)
        logs, scores = np.empty((batch, count)), np.empty((batch, k, count))

        def task(member: int, piece: _Piece) -> Array:
            logs[member, piece.where], scores[member, :, piece.where], hessian = piece.derivatives(
                theta[member], weights[member, piece.where]
            )
            return hessian

        hessians = [sum(own) for own in self._shared_out(task, batch)]
        return logs, scores, np.reshape(hessians, (batch, k, k))

    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        logs, scores, hessian = self.by_integral(theta, samples)
        weights = self._integrals.weights(samples, len(theta))
        return self._integrals.total(logs, samples), (scores @ weights[..., None])[..., 0], hessian
