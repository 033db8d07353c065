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
    """Differentiate a map from k numbers to m, at `points` (batch, k).

    Return its values (batch, m), Jacobians (batch, m, k) and Hessians (batch, m, k, k).
    """
    batch, k = points.shape
    # Column j of every array follows output j, so one sweep serves them all.
    inputs = [Variable(np.repeat(points[:, i, None], n_outputs, 1)) for i in range(k)]
    outputs = function(list(inputs))
    values = np.empty((batch, n_outputs))
    for j, output in enumerate(outputs):
        values[:, j] = np.broadcast_to(value_of(output), values.shape)[:, j]
    picked = combine(outputs, values, lambda: (list(np.eye(n_outputs)), ()))
    sweep = Derivatives(picked, np.ones_like(values))
    jacobian = np.zeros((batch, n_outputs, k))
    hessian = np.zeros((batch, n_outputs, k, k))
    for i, x in enumerate(inputs):
        slope = sweep.first(x)
        if slope is not None:
            jacobian[:, :, i] = slope
        for j in range(i + 1):
            curvature = sweep.second(x, inputs[j])
            if curvature is not None:
                hessian[:, :, i, j] = curvature
                hessian[:, :, j, i] = curvature
    return values, jacobian, hessian


class TracedMap:
    """Differentiates `function(inputs, constant)` by the inputs, in the kernel if there is one.

    The program is cached under `key`, which must hold all else that the function depends on.
    """

    def __init__(
        self,
        function: Callable[[list[Value], Value], Sequence[Value]],
        n_inputs: int,
        n_outputs: int,
        constant: float,
        key: Hashable,
    ) -> None:
        self._function = function
        self._n_inputs = n_inputs
        self._n_outputs = n_outputs
        self._constant = constant
        self._key = key
        self._programs = ProgramStore()

    def _formula(self, trace: Trace) -> list[Value]:
        """Trace the values, the Jacobian and the Hessians, flattened in that order."""
        inputs = [Variable(trace.parameter()) for _ in range(self._n_inputs)]  # type: ignore[arg-type]
        outputs = self._function(list(inputs), trace.parameter())
        sweeps = [Derivatives(output, trace.symbol(1.0)) for output in outputs]  # type: ignore[arg-type]
        firsts = [sweep.first(x) for sweep, x in product(sweeps, inputs)]
        seconds = [sweep.second(x, y) for sweep, x, y in product(sweeps, inputs, inputs)]
        derivatives = [0.0 if part is None else part for part in firsts + seconds]
        return [*map(value_of, outputs), *derivatives]

    def _program(self) -> Program | None:
        if not self._programs:
            self._programs["map"] = program_for(self._key, self._formula)
        return self._programs["map"]

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the values, Jacobians and Hessians at the points, as `differentiate_map` does."""
        batch, k = points.shape
        m = self._n_outputs
        program = self._program()
        if program is None:
            return differentiate_map(lambda x: self._function(x, self._constant), points, m)
        parameters = np.empty((batch, k + 1))
        parameters[:, :k] = points
        parameters[:, k] = self._constant
        outputs = program(parameters)
        values = outputs[:, :m]
        jacobian = outputs[:, m : m + m * k].reshape(batch, m, k)
        hessian = outputs[:, m + m * k :].reshape(batch, m, k, k)
        return values, jacobian, hessian
