"""The sum over blocks of rows of a log-likelihood, its score and its Hessian.

Each row is differentiated by its few scalars (location and shapes), and the design is brought in
afterwards. The kernel does that for each block of rows that it can take, and NumPy for the others.
"""

from collections.abc import Callable, Collection

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.model.blocks import BLOCK_ELEMENTS, Block
from lbsurv.model.row_model import LEAST_WORTH_ABSORBING, RowModel, weighted_total
from lbsurv.model.traced_likelihood import TracedLikelihood
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of
from lbsurv.numerics.threads import over_blocks


def _project(terms: Array, design: Array | None) -> Array:
    """Sum (batch, rows) against each column of a design, giving (batch, columns)."""
    if design is None:
        return terms if terms.shape[1] == 1 else terms.sum(1, keepdims=True)
    return terms @ design[0].T if len(design) == 1 else (design @ terms[:, :, None])[:, :, 0]


class BlockSums:
    """Derivatives by the `constant` shapes are not wanted, and may be given as 0."""

    def __init__(
        self, model: RowModel, blocks: list[Block], n_rows: int, constant: Collection[str] = ()
    ) -> None:
        self._model, self._blocks, self._n_rows, self._slices = model, blocks, n_rows, model.slices
        self._tracked = model.slices.keys() - set(constant)
        self._traced = TracedLikelihood(model, blocks)

    def terms(self, block: Block, theta: Array, tracked: bool) -> tuple[Value, list[Value]]:
        def predictor(key: str) -> Array:
            value, design = theta[:, self._slices[key]], block.designs.get(key)
            if design is None:
                return value
            return value @ design[0] if len(design) == 1 else (value[:, None] @ design)[:, 0]

        return self._model.terms(block, predictor, self._tracked if tracked else ())

    def _summed(
        self,
        by_kernel: Callable[[int, Array, Array | None], Array | None],
        by_numpy: Callable[[Block, Array], Array],
        theta: Array,
        samples: Array | None,
        total: Array,
    ) -> Array:
        def of_block(number: int) -> Array:
            if (found := by_kernel(number, theta, samples)) is not None:
                return found
            block, batch = self._blocks[number], len(theta)
            step = -(-batch // -(-batch * block.log_t.shape[1] // BLOCK_ELEMENTS))
            return np.concatenate(
                [
                    by_numpy(
                        block if samples is None else block.of_samples(samples[i : i + step]),
                        theta[i : i + step],
                    )
                    for i in range(0, batch, step)
                ]
            )

        numbers = range(len(self._blocks) if len(theta) else 0)
        return sum(over_blocks(of_block, numbers, self._n_rows), total)

    def _block_value(self, block: Block, theta: Array) -> Array:
        total = weighted_total(block, self.terms(block, theta, False)[0])
        return np.broadcast_to(total[:, 0], len(theta))

    def _block_derivatives(self, block: Block, theta: Array) -> Array:
        terms, inputs = self.terms(block, theta, True)
        batch, k = theta.shape
        value = np.broadcast_to(weighted_total(block, value_of(terms))[:, 0], batch)
        weights = np.broadcast_to(block.weight, (batch, block.log_t.shape[1]))
        score, hessian = self._assemble(Derivatives(terms, weights), inputs, block, batch)
        if (~np.isfinite(hessian.sum((1, 2))) & (value > LEAST_WORTH_ABSORBING)).any():
            found = Derivatives(terms, weights, absorb=True)
            score, hessian = self._assemble(found, inputs, block, batch)
        # The input was log t - location, so the location's derivatives have the opposite sign.
        sign = np.where(np.arange(k) < self._slices[LOCATION].stop, -1.0, 1.0)
        flat = (hessian * np.outer(sign, sign)).reshape(batch, k * k)
        return np.concatenate([value[:, None], score * sign, flat], 1)

    @np.errstate(all="ignore")
    def value(self, theta: Array, samples: Array | None = None) -> Array:
        """For theta (batch, k). `samples` says which sample of a batch each vector belongs to."""
        total = self._summed(
            self._traced.value, self._block_value, theta, samples, np.zeros(len(theta))
        )
        return np.where(total < np.inf, total, -np.inf)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        """The value (batch,), the score (batch, k) and the Hessian (batch, k, k)."""
        batch, k = theta.shape
        zeros = np.zeros((batch, 1 + k + k * k))
        total = self._summed(
            self._traced.derivatives, self._block_derivatives, theta, samples, zeros
        )
        return total[:, 0], total[:, 1 : k + 1], total[:, k + 1 :].reshape(batch, k, k)

    def _assemble(
        self, found: Derivatives, inputs: list[Value], block: Block, batch: int
    ) -> tuple[Array, Array]:
        places = list(self._slices.values())
        designs = [block.designs.get(key) for key in self._slices]
        k = places[-1].stop
        score, hessian = np.zeros((batch, k)), np.zeros((batch, k, k))
        tracked = [i for i, x in enumerate(inputs) if isinstance(x, Variable)]
        for count, i in enumerate(tracked, 1):
            x, design = inputs[i], designs[i]
            if (slope := found.first(x)) is not None:
                score[:, places[i]] = _project(slope, design)
            for j in tracked[:count]:
                if (second_derivative := found.second(x, inputs[j])) is None:
                    continue
                other = designs[j]
                if design is None:
                    cell = _project(second_derivative, other)[:, None, :]
                elif other is None:
                    cell = _project(second_derivative, design)[:, :, None]
                else:
                    cell = (design * second_derivative[:, None, :]) @ other.transpose(0, 2, 1)
                hessian[:, places[j], places[i]] = cell.transpose(0, 2, 1)
                hessian[:, places[i], places[j]] = cell
        return score, hessian
