"""The log-likelihood of Nelson's cumulative exposure model, in which earlier rows matter.

Each row is differentiated by its scalars, among which is the log exposure that it carries. The
gradient of that is minus the mean of the earlier steps' covariates, and its Hessian their
covariance, both weighted by each step's share of the exposure.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.design.histories import History
from lbsurv.families.exposure import CARRIED, START
from lbsurv.model.blocks import Block
from lbsurv.model.row_model import RowModel, weighted_total
from lbsurv.model.row_terms import BACKGROUND, DETAIL, RowTerms
from lbsurv.numerics.autodiff import Array

# Among a block's designs, the column of its rows' steps in the history.
STEP = "(step)"


class _BlockDerivatives(NamedTuple):
    """What the chain rule needs of one block."""

    block: Block
    # Each row's step in the history, and its unweighted contribution. Both are (batch, rows).
    steps: Array
    terms: Array
    # The weighted derivatives (batch, outputs, rows) by the scalars: first ones, then second ones.
    by_scalars: Array
    # For each scalar, the part of theta that acts on it, and its gradient (batch, columns, rows).
    gradients: list[tuple[slice, Array]]


class ExposureSums:
    """The log-likelihood under cumulative exposure and its derivatives, as in `BlockSums`.

    The history's columns are those of the blocks' design for the location.
    """

    def __init__(self, model: RowModel, blocks: list[Block], history: History) -> None:
        self._model = model
        self._blocks = blocks
        self._history = history
        self._tracked = [*model.slices, START, CARRIED]
        self._terms = {b.kind: RowTerms(model.family, b.kind, self._tracked) for b in blocks}

    def _scalars(
        self, theta: Array, samples: Array | None, shapes: dict[str, Array]
    ) -> Iterator[tuple[Block, Array, dict[str, Array]]]:
        """Yield each block with its steps and scalars, which are (batch, rows) or (batch, 1)."""
        if not len(theta):
            return
        for block in self._blocks:
            if samples is not None:
                block = block.of_samples(samples)
            steps = np.broadcast_to(block.designs[STEP][:, 0], (len(theta), block.log_t.shape[1]))
            scalars = {}
            for key, where in self._model.slices.items():
                if key in block.designs:
                    scalars[key] = (theta[:, None, where] @ block.designs[key])[:, 0]
                else:
                    scalars[key] = theta[:, where]
            for key, by_step in shapes.items():
                scalars[key] = np.take_along_axis(by_step, steps, 1)
            scalars[LOCATION] = block.log_t - scalars[LOCATION]
            scalars[DETAIL] = block.detail
            if block.log_background is not None:
                scalars[BACKGROUND] = block.log_background
            yield block, steps, scalars

    def _shapes(self, theta: Array) -> dict[str, Array]:
        """Return each step's start and carried exposure (batch, steps + 1)."""
        return self._history.shapes(theta[:, self._model.slices[LOCATION]])

    def terms(self, theta: Array, samples: Array | None) -> Iterator[tuple[Block, Array]]:
        """Yield each block with its rows' unweighted contributions (batch, rows)."""
        for block, _, scalars in self._scalars(theta, samples, self._shapes(theta)):
            yield block, self._terms[block.kind].values(scalars)

    @np.errstate(all="ignore")
    def value(self, theta: Array, samples: Array | None = None) -> Array:
        total = np.zeros(len(theta))
        for block, terms in self.terms(theta, samples):
            total += weighted_total(block, terms)[:, 0]
        return np.where(total < np.inf, total, -np.inf)

    def _earlier_means(self, carried: Array) -> tuple[Array, Array]:
        """Return two summaries of the log exposure that each step carries.

        The first is the share of the exposure that is older than the step before (batch, steps).
        The second is the exposure-weighted mean of the earlier covariates (batch, steps, columns).
        """
        matrix = self._history.matrix
        older = np.zeros(carried.shape)
        means = np.zeros((*carried.shape, matrix.shape[1]))
        for steps, earlier, _ in self._history.turns:
            share = np.exp(carried[:, earlier] - carried[:, steps])
            older[:, steps] = share
            latest = matrix[earlier]
            means[:, steps] = latest + share[..., None] * (means[:, earlier] - latest)
        return older, means

    def _block_derivatives(
        self, theta: Array, samples: Array | None, shapes: dict[str, Array], means: Array
    ) -> Iterator[_BlockDerivatives]:
        """Yield each block's derivatives by its scalars, and the scalars' gradients by theta."""
        location = self._model.slices[LOCATION]
        for block, steps, scalars in self._scalars(theta, samples, shapes):
            derivatives = self._terms[block.kind].derivatives(scalars)
            weight = block.weight[:, None]
            weighted = np.where(weight != 0, derivatives[:, 1:] * weight, 0.0)

            ones = np.ones((1, 1, steps.shape[1]))
            # The log time and the start both have the location subtracted from them.
            of_centred_time = -block.designs[LOCATION]
            of_carried = -np.take_along_axis(means, steps[..., None], 1).swapaxes(1, 2)
            gradients = [
                (where, of_centred_time if key == LOCATION else block.designs.get(key, ones))
                for key, where in self._model.slices.items()
            ]
            gradients += [(location, of_centred_time), (location, of_carried)]
            yield _BlockDerivatives(block, steps, derivatives[:, 0], weighted, gradients)

    def _add_carried_curvature(
        self, hessian: Array, by_carried: Array, older: Array, means: Array
    ) -> None:
        """Add the Hessians of the steps' carried log exposures, which are covariances.

        Each counts `by_carried` (batch, steps) times. That array is used up.
        """
        location = self._model.slices[LOCATION]
        matrix = self._history.matrix
        hessian[:, location, location] -= (means * by_carried[..., None]).swapaxes(1, 2) @ means
        # Each step's square counts once for every later step that carries a share of it.
        squares = np.zeros((len(hessian), len(matrix)))
        for steps, earlier, _ in reversed(self._history.turns):
            squares[:, earlier] = by_carried[:, steps] * (1 - older[:, steps])
            by_carried[:, earlier] += by_carried[:, steps] * older[:, steps]
        hessian[:, location, location] += (matrix.T * squares[:, None]) @ matrix

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        batch, k = theta.shape
        n_scalars = len(self._tracked)
        shapes = self._shapes(theta)
        older, means = self._earlier_means(shapes[CARRIED])
        value = np.zeros(batch)
        score = np.zeros((batch, k))
        hessian = np.zeros((batch, k, k))
        by_carried = np.zeros(older.shape)
        blocks = self._block_derivatives(theta, samples, shapes, means)
        for block, steps, terms, by_scalars, gradients in blocks:
            value += weighted_total(block, terms)[:, 0]
            for i, (where, gradient) in enumerate(gradients):
                score[:, where] += (gradient * by_scalars[:, i, None]).sum(2)
            pairs = combinations_with_replacement(range(n_scalars), 2)
            for output, (i, j) in enumerate(pairs, start=n_scalars):
                where_i, gradient_i = gradients[i]
                where_j, gradient_j = gradients[j]
                cell = (gradient_i * by_scalars[:, output, None]) @ gradient_j.swapaxes(1, 2)
                hessian[:, where_i, where_j] += cell
                if i != j:
                    hessian[:, where_j, where_i] += cell.swapaxes(1, 2)

            # The carried exposure is the last of the scalars.
            np.add.at(by_carried, (np.arange(batch)[:, None], steps), by_scalars[:, n_scalars - 1])
        self._add_carried_curvature(hessian, by_carried, older, means)
        return value, score, hessian

    def scores(self, theta: Array) -> Iterator[tuple[Block, slice, Array]]:
        """Yield parts (columns, rows) that add up to the rows' weighted scores, for theta (1, k).

        Each comes with its block, and with the place of its columns in theta.
        """
        shapes = self._shapes(theta)
        _, means = self._earlier_means(shapes[CARRIED])
        for derivatives in self._block_derivatives(theta, None, shapes, means):
            for i, (where, gradient) in enumerate(derivatives.gradients):
                yield derivatives.block, where, gradient[0] * derivatives.by_scalars[0, i]
