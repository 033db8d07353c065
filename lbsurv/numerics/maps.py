"""Values, Jacobians and Hessians of a map between a few numbers, at a batch of points."""

from collections.abc import Callable, Hashable, Sequence
from itertools import product

import numpy as np

from lbsurv.kernel.program import Program, ProgramStore, program_for
from lbsurv.kernel.tracing import Trace
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, combine, value_of


def differentiate_map(
    function: Callable[[list[Value]], Sequence[Value]], points: Array, n_outputs: int
) -> tuple[Array, Array, Array]:
    """Values (batch, m), Jacobians (batch, m, k) and Hessians (batch, m, k, k) of a small map."""
    batch, k = points.shape
    # Column j of every array follows output j, so one sweep serves them all.
    inputs = [Variable(np.repeat(points[:, i, None], n_outputs, 1)) for i in range(k)]
    outputs = function(list(inputs))
    values = np.empty((batch, n_outputs))
    for j, output in enumerate(outputs):
        values[:, j] = np.broadcast_to(value_of(output), values.shape)[:, j]
    picked = combine(outputs, values, lambda: (list(np.eye(n_outputs)), ()))
    found = Derivatives(picked, np.ones_like(values))
    jacobian, hessian = np.zeros((batch, n_outputs, k)), np.zeros((batch, n_outputs, k, k))
    for i, x in enumerate(inputs):
        if (slope := found.first(x)) is not None:
            jacobian[:, :, i] = slope
        for j in range(i + 1):
            if (curvature := found.second(x, inputs[j])) is not None:
                hessian[:, :, i, j] = hessian[:, :, j, i] = curvature
    return values, jacobian, hessian


class TracedMap:
    """`function(inputs, constant)`, by the kernel. `key` holds all else that it depends on."""

    def __init__(
        self,
        function: Callable[[list[Value], Value], Sequence[Value]],
        n_inputs: int,
        n_outputs: int,
        constant: float,
        key: Hashable,
    ) -> None:
        self._function, self._constant, self._key = function, constant, key
        self._n_inputs, self._n_outputs, self._programs = n_inputs, n_outputs, ProgramStore()

    def _formula(self, trace: Trace) -> list[Value]:
        inputs = [Variable(trace.parameter()) for _ in range(self._n_inputs)]  # type: ignore[arg-type]
        outputs = self._function(list(inputs), trace.parameter())
        sweeps = [Derivatives(output, trace.symbol(1.0)) for output in outputs]  # type: ignore[arg-type]
        derivatives = [found.first(x) for found in sweeps for x in inputs]
        derivatives += [found.second(x, y) for found, x, y in product(sweeps, inputs, inputs)]
        return [*map(value_of, outputs), *(0.0 if d is None else d for d in derivatives)]

    def _program(self) -> Program | None:
        if not self._programs:
            self._programs["map"] = program_for(self._key, self._formula)
        return self._programs["map"]

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """As `differentiate_map`."""
        (batch, k), m = points.shape, self._n_outputs
        if (program := self._program()) is None:
            return differentiate_map(lambda x: self._function(x, self._constant), points, m)
        parameters = np.empty((batch, k + 1))
        parameters[:, :k], parameters[:, k] = points, self._constant
        found = program(parameters)
        slopes, second_derivatives = found[:, m : m + m * k], found[:, m + m * k :]
        return found[:, :m], slopes.reshape(batch, m, k), second_derivatives.reshape(batch, m, k, k)
