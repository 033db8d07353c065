"""The sum over blocks of rows of a log-likelihood, its score and its Hessian.

Each row is differentiated by its few scalars (location and shapes), and the design is brought in
afterwards. The kernel does that for each block of rows that it can take, and NumPy for the others.
"""

import math
from collections.abc import Callable, Collection

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.model.blocks import BLOCK_ELEMENTS, Block
from lbsurv.model.row_model import LEAST_WORTH_ABSORBING, RowModel, weighted_total
from lbsurv.model.traced_likelihood import TracedLikelihood
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of
from lbsurv.numerics.threads import over_blocks


def _project(terms: Array, design: Array | None) -> Array:
    """Sum (batch, rows) against each column of a design, giving (batch, columns).

    A design of None stands for one column of ones.
    """
    if design is None:
        return terms if terms.shape[1] == 1 else terms.sum(1, keepdims=True)
    if len(design) == 1:
        return terms @ design[0].T
    return (design @ terms[:, :, None])[:, :, 0]


class BlockSums:
    """The log-likelihood of independent rows and its derivatives, for a batch of thetas.

    Derivatives by the `constant` shapes are not wanted, and may be given as 0.
    """

    def __init__(
        self, model: RowModel, blocks: list[Block], n_rows: int, constant: Collection[str] = ()
    ) -> None:
        self._model = model
        self._blocks = blocks
        self._n_rows = n_rows
        self._slices = model.slices
        self._tracked = model.slices.keys() - set(constant)
        self._traced = TracedLikelihood(model, blocks)

    def terms(self, block: Block, theta: Array, tracked: bool) -> tuple[Value, list[Value]]:
        """Return the block's unweighted contributions (batch, rows), and their scalar inputs.

        If they are `tracked`, the contributions can be differentiated by those inputs.
        """

        def predictor(key: str) -> Array:
            coefficients = theta[:, self._slices[key]]
            design = block.designs.get(key)
            if design is None:
                return coefficients
            if len(design) == 1:
                return coefficients @ design[0]
            return (coefficients[:, None] @ design)[:, 0]

        return self._model.terms(block, predictor, self._tracked if tracked else ())

    def _summed(
        self,
        by_kernel: Callable[[int, Array, Array | None], Array | None],
        by_numpy: Callable[[Block, Array], Array],
        theta: Array,
        samples: Array | None,
        total: Array,
    ) -> Array:
        """Return `total` plus each block's result: the kernel's if it has one, or else NumPy's."""
        batch = len(theta)

        def of_block(number: int) -> Array:
            from_kernel = by_kernel(number, theta, samples)
            if from_kernel is not None:
                return from_kernel
            block = self._blocks[number]
            # NumPy takes the batch in equal chunks whose arrays fit the cache.
            n_chunks = math.ceil(batch * block.log_t.shape[1] / BLOCK_ELEMENTS)
            chunk_size = math.ceil(batch / n_chunks)
            results = []
            for start in range(0, batch, chunk_size):
                chunk = slice(start, start + chunk_size)
                rows = block if samples is None else block.of_samples(samples[chunk])
                results.append(by_numpy(rows, theta[chunk]))
            return np.concatenate(results)

        numbers = range(len(self._blocks) if batch else 0)
        return sum(over_blocks(of_block, numbers, self._n_rows), total)

    def _block_value(self, block: Block, theta: Array) -> Array:
        """Return one block's log-likelihood (batch,), computed by NumPy."""
        terms, _ = self.terms(block, theta, tracked=False)
        total = weighted_total(block, terms)
        return np.broadcast_to(total[:, 0], len(theta))

    def _block_derivatives(self, block: Block, theta: Array) -> Array:
        """Return one block's value, score and flattened Hessian (batch, 1 + k + k k), by NumPy."""
        terms, inputs = self.terms(block, theta, tracked=True)
        batch, k = theta.shape
        value = np.broadcast_to(weighted_total(block, value_of(terms))[:, 0], batch)
        weights = np.broadcast_to(block.weight, (batch, block.log_t.shape[1]))
        score, hessian = self._assemble(Derivatives(terms, weights), inputs, block, batch)
        has_overflowed = ~np.isfinite(hessian.sum((1, 2)))
        if (has_overflowed & (value > LEAST_WORTH_ABSORBING)).any():
            derivatives = Derivatives(terms, weights, absorb=True)
            score, hessian = self._assemble(derivatives, inputs, block, batch)
        # The input was log t - location, so the location's derivatives have the opposite sign.
        sign = np.where(np.arange(k) < self._slices[LOCATION].stop, -1.0, 1.0)
        flat = (hessian * np.outer(sign, sign)).reshape(batch, k * k)
        return np.concatenate([value[:, None], score * sign, flat], 1)

    @np.errstate(all="ignore")
    def value(self, theta: Array, samples: Array | None = None) -> Array:
        """Return the log-likelihood (batch,) for theta (batch, k), or -inf where it is undefined.

        `samples` says which sample of a batch each theta belongs to.
        """
        total = self._summed(
            self._traced.value, self._block_value, theta, samples, np.zeros(len(theta))
        )
        return np.where(total < np.inf, total, -np.inf)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the value (batch,), the score (batch, k) and the Hessian (batch, k, k)."""
        batch, k = theta.shape
        zeros = np.zeros((batch, 1 + k + k * k))
        total = self._summed(
            self._traced.derivatives, self._block_derivatives, theta, samples, zeros
        )
        return total[:, 0], total[:, 1 : k + 1], total[:, k + 1 :].reshape(batch, k, k)

    def _assemble(
        self, derivatives: Derivatives, inputs: list[Value], block: Block, batch: int
    ) -> tuple[Array, Array]:
        """Return the score and the Hessian by theta, from the derivatives by the rows' scalars."""
        places = list(self._slices.values())
        designs = [block.designs.get(key) for key in self._slices]
        k = places[-1].stop
        score, hessian = np.zeros((batch, k)), np.zeros((batch, k, k))
        tracked = [i for i, x in enumerate(inputs) if isinstance(x, Variable)]
        for count, i in enumerate(tracked, 1):
            x = inputs[i]
            design = designs[i]
            slope = derivatives.first(x)
            if slope is not None:
                score[:, places[i]] = _project(slope, design)
            for j in tracked[:count]:
                second_derivative = derivatives.second(x, inputs[j])
                if second_derivative is None:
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
