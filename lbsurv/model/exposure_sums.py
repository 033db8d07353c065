"""The log-likelihood under cumulative exposure, whose rows depend on their subjects' earlier ones.

Each row is differentiated by its scalars, among which is the log exposure that it carries. The
slope of that is minus the mean of the earlier steps' covariates, and its second derivative their
covariance, both weighted by each step's share of the exposure.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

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


class ExposureSums:
    """The history's columns are those of the blocks' design for the location."""

    def __init__(self, model: RowModel, blocks: list[Block], history: History) -> None:
        self._model, self._blocks, self._history = model, blocks, history
        self._tracked = [*model.slices, START, CARRIED]
        self._terms = {b.kind: RowTerms(model.family, b.kind, self._tracked) for b in blocks}

    def _scalars(
        self, theta: Array, samples: Array | None, shapes: dict[str, Array]
    ) -> Iterator[tuple[Block, Array, dict[str, Array]]]:
        """Each block, with its steps and its scalars, which are (batch, rows) or (batch, 1)."""
        for block in self._blocks if len(theta) else ():
            block = block if samples is None else block.of_samples(samples)
            steps = np.broadcast_to(block.designs[STEP][:, 0], (len(theta), block.log_t.shape[1]))
            scalars = {
                key: (theta[:, None, where] @ block.designs[key])[:, 0]
                if key in block.designs
                else theta[:, where]
                for key, where in self._model.slices.items()
            }
            scalars |= {key: np.take_along_axis(own, steps, 1) for key, own in shapes.items()}
            scalars |= {LOCATION: block.log_t - scalars[LOCATION], DETAIL: block.detail}
            if block.log_background is not None:
                scalars[BACKGROUND] = block.log_background
            yield block, steps, scalars

    def _shapes(self, theta: Array) -> dict[str, Array]:
        return self._history.shapes(theta[:, self._model.slices[LOCATION]])

    def terms(self, theta: Array, samples: Array | None) -> Iterator[tuple[Block, Array]]:
        for block, _, scalars in self._scalars(theta, samples, self._shapes(theta)):
            yield block, self._terms[block.kind].values(scalars)

    @np.errstate(all="ignore")
    def value(self, theta: Array, samples: Array | None = None) -> Array:
        parts = (weighted_total(*pair)[:, 0] for pair in self.terms(theta, samples))
        total = sum(parts, np.zeros(len(theta)))
        return np.where(total < np.inf, total, -np.inf)

    def _means(self, carried: Array) -> tuple[Array, Array]:
        """For each step: the share of its carried exposure that is older than the step before it
        (batch, steps), and the mean of the earlier covariates (batch, steps, columns)."""
        matrix = self._history.matrix
        older, means = np.zeros(carried.shape), np.zeros((*carried.shape, matrix.shape[1]))
        for steps, earlier, _ in self._history.turns:
            older[:, steps] = share = np.exp(carried[:, earlier] - carried[:, steps])
            means[:, steps] = matrix[earlier] + share[..., None] * (
                means[:, earlier] - matrix[earlier]
            )
        return older, means

    def _slopes(
        self, theta: Array, samples: Array | None, shapes: dict[str, Array], means: Array
    ) -> Iterator[tuple[Block, Array, Array, Array, list[tuple[slice, Array]]]]:
        """Each block, its steps, its terms, their weighted derivatives by the scalars, and each
        scalar's slopes (batch, columns, rows) by a part of theta."""
        where = self._model.slices[LOCATION]
        for block, steps, scalars in self._scalars(theta, samples, shapes):
            found, weight = self._terms[block.kind].derivatives(scalars), block.weight[:, None]
            ones, own = np.ones((1, 1, steps.shape[1])), -block.designs[LOCATION]
            slopes = [
                (place, own if key == LOCATION else block.designs.get(key, ones))
                for key, place in self._model.slices.items()
            ]
            earlier = -np.take_along_axis(means, steps[..., None], 1).swapaxes(1, 2)
            weighted = np.where(weight != 0, found[:, 1:] * weight, 0.0)
            yield block, steps, found[:, 0], weighted, [*slopes, (where, own), (where, earlier)]

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        (batch, k), shapes, size = theta.shape, self._shapes(theta), len(self._tracked)
        older, means = self._means(shapes[CARRIED])
        value, score, hessian = np.zeros(batch), np.zeros((batch, k)), np.zeros((batch, k, k))
        by_carried = np.zeros(older.shape)
        for block, steps, terms, found, slopes in self._slopes(theta, samples, shapes, means):
            value += weighted_total(block, terms)[:, 0]
            for i, (where, slope) in enumerate(slopes):
                score[:, where] += (slope * found[:, i, None]).sum(2)
            for n, (i, j) in enumerate(combinations_with_replacement(range(size), 2), size):
                cell = (slopes[i][1] * found[:, n, None]) @ slopes[j][1].swapaxes(1, 2)
                hessian[:, slopes[i][0], slopes[j][0]] += cell
                hessian[:, slopes[j][0], slopes[i][0]] += cell.swapaxes(1, 2) * (i != j)
            np.add.at(by_carried, (np.arange(batch)[:, None], steps), found[:, size - 1])
        where, matrix = self._model.slices[LOCATION], self._history.matrix
        hessian[:, where, where] -= (means * by_carried[..., None]).swapaxes(1, 2) @ means
        # Each step's square counts once for every later step that carries a share of it.
        squares = np.zeros((batch, len(matrix)))
        for steps, earlier, _ in reversed(self._history.turns):
            squares[:, earlier] = by_carried[:, steps] * (1 - older[:, steps])
            by_carried[:, earlier] += by_carried[:, steps] * older[:, steps]
        hessian[:, where, where] += (matrix.T * squares[:, None]) @ matrix
        return value, score, hessian

    def scores(self, theta: Array) -> Iterator[tuple[Block, slice, Array]]:
        """For one theta (1, k): parts (columns, rows) that add up to the rows' weighted scores."""
        shapes = self._shapes(theta)
        for block, _, _, found, slopes in self._slopes(
            theta, None, shapes, self._means(shapes[CARRIED])[1]
        ):
            yield from (
                (block, where, own[0] * found[0, i]) for i, (where, own) in enumerate(slopes)
            )
