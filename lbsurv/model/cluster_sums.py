"""The marginal likelihood of clusters that share a frailty, by quadrature.

A cluster's score is the posterior mean of its score given the frailty (Fisher's identity). Its
Hessian is the posterior mean of the Hessian plus the posterior covariance of the score (Louis's
identity).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from lbsurv.families.frailty import KNOWN_FRAILTY, NO_VARIANCE, VARIANCE, Frailty
from lbsurv.model.blocks import Block
from lbsurv.model.cluster_rows import ClusterRows, Integrals
from lbsurv.model.row_model import LEAST_WORTH_ABSORBING, MOST_HAZARD_AT_ENTRY, RowModel
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.threads import over_blocks
from lbsurv.numerics.trapezoid import Grid, PosteriorQuadrature

# The relative error that is allowed in each cluster's integral.
TOLERANCE = 1e-4
# How far out a cluster's frailty is sought, in standard deviations.
REACH = 300.0
# About this many rows are integrated together.
_ROWS_AT_ONCE = 5000
# A typical number of nodes in an integral, for judging whether threads are worth starting.
_USUAL_NODES = 30
# A node with a smaller share of its integral is left out of the derivatives.
_LEAST_SHARE = 1e-13

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class _Piece:
    """A run of consecutive integrals that are computed together.

    `where` is their place among all integrals. `parts` has their rows, by kind, and numbers the
    integrals from 0. `variance_place` is the place in theta of the frailty's log variance.
    """

    frailty: Frailty
    variance_place: int
    where: slice
    parts: list[ClusterRows]

    def __len__(self) -> int:
        return self.where.stop - self.where.start

    def _rows_of(self, integrals: Array) -> Iterator[ClusterRows]:
        """Yield the rows of these integrals, which are numbered afresh from 0."""
        if len(integrals) == len(self):
            yield from self.parts
            return
        position = np.full(len(self), -1)
        position[integrals] = np.arange(len(integrals))
        for part in self.parts:
            renumbered = position[part.integral]
            rows = np.flatnonzero(renumbered >= 0)
            if len(rows):
                yield part.take(rows, renumbered[rows])

    @staticmethod
    def _scalars(part: ClusterRows, theta: Array, effect: Array) -> dict[str, Array]:
        """Return the rows' scalars at the effects (integrals, nodes), with the nodes as a batch."""
        return part.scalars(theta[None]) | {KNOWN_FRAILTY: effect.T.take(part.integral, 1)}

    def _log_conditional(self, theta: Array, integrals: Array, effect: Array) -> Array:
        """Return the log-likelihoods (integrals, nodes) given frailties with these effects."""
        totals = np.zeros(effect.shape[::-1])
        for part in self._rows_of(integrals):
            terms = part.terms.values(self._scalars(part, theta, effect))
            terms *= part.weight
            if part.weight.min() < 0:
                terms[terms > MOST_HAZARD_AT_ENTRY * np.abs(part.weight)] = np.nan
            part.add_sums(terms, totals)
        return totals.T

    @np.errstate(all="ignore")
    def integrated(self, theta: Array, power: float = 0.0) -> PosteriorQuadrature:
        """Integrate the likelihood given the frailty, times the frailty to a power, over it."""
        log_variance = theta[self.variance_place]
        if log_variance < NO_VARIANCE and not power:
            # Every effect is then 0, so one node is exact.
            all_integrals = np.arange(len(self))
            zeros = np.zeros((len(self), 1))
            values = self._log_conditional(theta, all_integrals, zeros)[:, 0]
            grid = Grid(all_integrals, points=zeros, shares=zeros + 1)
            return PosteriorQuadrature(values, zeros[:, 0], [grid])

        def log_integrand(integrals: Array, effect: Array) -> Array:
            return self._log_conditional(theta, integrals, effect) + power * effect

        log_variances = np.full(len(self), log_variance)
        return self.frailty.integrated(log_integrand, log_variances, TOLERANCE, REACH)

    def _scores_on(self, grid: Grid, theta: Array, weight: Array, hessian: Array) -> Array:
        """Return the scores (k, integrals) of one grid's integrals.

        Their weighted Hessians are added to `hessian` (1, k, k).
        """
        integrals, z, shares = grid
        place = self.variance_place
        log_variance = theta[[place]]
        # A node of no weight may have overflowed, so the peak stands in for it.
        is_counted = shares > _LEAST_SHARE
        peak = np.take_along_axis(z, shares.argmax(1)[:, None], 1)
        effect = self.frailty.effect(np.where(is_counted, z, peak), log_variance)
        # From here on, the nodes are the first axis.
        shares = (shares * is_counted).T
        weighted_shares = shares * weight[integrals]

        # The scores given the frailty, and the posterior mean of the Hessian given it.
        node_scores = np.zeros((len(shares), len(theta), len(integrals)))
        slope, curvature = self.frailty.variance_slopes(effect.T, log_variance)
        node_scores[:, place] = slope
        hessian[0, place, place] += (curvature * weighted_shares).sum()
        for part in self._rows_of(integrals):
            derivatives = part.terms.derivatives(self._scalars(part, theta, effect))
            part.add_scores(derivatives, node_scores)
            at_nodes = part.second_derivatives_in(derivatives)
            averaged = np.einsum("qpr,qr->pr", at_nodes, weighted_shares[:, part.integral])
            part.add_hessian((averaged * part.weight)[None], hessian)

        # The posterior mean and covariance of those scores.
        scores = np.einsum("qkc,qc->kc", node_scores, shares)
        node_scores -= scores
        hessian += ((node_scores * weighted_shares[:, None]) @ node_scores.transpose(0, 2, 1)).sum(
            0
        )
        return scores

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Return the integrals' logs, their scores (k, integrals) and their weighted Hessian.

        The Hessian is NaN where the likelihood is too low to be worth differentiating.
        """
        quadrature = self.integrated(theta)
        k = len(theta)
        scores = np.zeros((k, len(self)))
        is_hopeful = quadrature.log_integrals.sum() > LEAST_WORTH_ABSORBING
        if not is_hopeful:
            return quadrature.log_integrals, scores, np.full((k, k), np.nan)
        hessian = np.zeros((1, k, k))
        for grid in quadrature.grids:
            scores[:, grid.integrals] = self._scores_on(grid, theta, weight, hessian)
        return quadrature.log_integrals, scores, hessian[0]


class ClusterSums:
    """The marginal log-likelihood and its derivatives, for any frailty and any kinds of rows.

    `value` and `derivatives` are as in `BlockSums`. The blocks carry the weights within clusters.
    """

    def __init__(self, model: RowModel, blocks: list[Block], integrals: Integrals) -> None:
        frailty = model.family.frailty
        assert frailty is not None
        self._integrals = integrals
        self._n_rows = len(integrals.of_row)
        parts = [
            ClusterRows.of(model, kind, [b for b in blocks if b.kind == kind], integrals)
            for kind in dict.fromkeys(block.kind for block in blocks)
        ]
        sizes = np.zeros(len(integrals), int)
        for part in parts:
            sizes += np.bincount(part.integral, minlength=len(sizes))
        rows_before = np.cumsum(sizes) - sizes
        cuts = np.flatnonzero(np.diff(rows_before // _ROWS_AT_ONCE)) + 1

        variance_place = model.slices[VARIANCE].start
        self._pieces = []
        for start, stop in pairwise([0, *cuts.tolist(), len(sizes)]):
            piece_parts = []
            for part in parts:
                rows = slice(*np.searchsorted(part.integral, [start, stop]))
                if rows.stop > rows.start:
                    piece_parts.append(part.take(rows, part.integral[rows] - start))
            self._pieces.append(_Piece(frailty, variance_place, slice(start, stop), piece_parts))

    def _in_threads(
        self, task: Callable[[int, _Piece], _Result], batch: int
    ) -> list[list[_Result]]:
        """Return `task(member, piece)`, by member of the batch and then by piece."""
        count = len(self._pieces)
        pairs = [(member, piece) for member in range(batch) for piece in self._pieces]
        results = over_blocks(lambda pair: task(*pair), pairs, self._n_rows * _USUAL_NODES * 2)
        return [results[start : start + count] for start in range(0, len(results), count)]

    def integrated(self, theta: Array, power: float = 0.0) -> PosteriorQuadrature:
        """Return the quadrature of all integrals for one theta, as `_Piece.integrated` has it."""
        (quadratures,) = self._in_threads(lambda _, piece: piece.integrated(theta, power), batch=1)
        grids = [
            grid._replace(integrals=grid.integrals + piece.where.start)
            for piece, quadrature in zip(self._pieces, quadratures, strict=True)
            for grid in quadrature.grids
        ]
        log_integrals = np.hstack([quadrature.log_integrals for quadrature in quadratures])
        errors = np.hstack([quadrature.errors for quadrature in quadratures])
        return PosteriorQuadrature(log_integrals, errors, grids)

    def value(self, theta: Array, samples: Array | None = None) -> Array:
        def task(member: int, piece: _Piece) -> Array:
            return piece.integrated(theta[member]).log_integrals

        logs = [np.hstack(by_piece) for by_piece in self._in_threads(task, len(theta))]
        return self._integrals.total(np.reshape(logs, (len(theta), len(self._integrals))), samples)

    def by_integral(self, theta: Array, samples: Array | None) -> tuple[Array, Array, Array]:
        """Return the integrals' logs and scores, and the Hessian of their weighted sum.

        These are (batch, integrals), (batch, k, integrals) and (batch, k, k).
        """
        batch, k = theta.shape
        weights = self._integrals.weights(samples, batch)
        logs = np.empty((batch, len(self._integrals)))
        scores = np.empty((batch, k, len(self._integrals)))

        def task(member: int, piece: _Piece) -> Array:
            weight = weights[member, piece.where]
            piece_logs, piece_scores, hessian = piece.derivatives(theta[member], weight)
            logs[member, piece.where] = piece_logs
            scores[member, :, piece.where] = piece_scores
            return hessian

        zeros = np.zeros((k, k))
        hessians = [sum(by_piece, zeros) for by_piece in self._in_threads(task, batch)]
        return logs, scores, np.reshape(hessians, (batch, k, k))

    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        logs, scores, hessian = self.by_integral(theta, samples)
        weights = self._integrals.weights(samples, len(theta))
        score = (scores @ weights[..., None])[..., 0]
        return self._integrals.total(logs, samples), score, hessian
