"""Rows' contributions with their derivatives by each scalar, kept apart and not summed."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import Family
from lbsurv.kernel.program import Program, ProgramStore, program_for
from lbsurv.kernel.tracing import Trace
from lbsurv.model.contributions import log_contribution
from lbsurv.model.traced_likelihood import ABSORBING, DERIVATIVES, VALUE, arithmetic_of
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of

# The keys under which a block's `detail` and `log_background` go among the scalars.
DETAIL = "(detail)"
BACKGROUND = "(background)"
# Each scalar's key, and whether it varies by row.
_Layout = tuple[tuple[str, bool], ...]


class RowTerms:
    """The contributions of rows of one kind, and their derivatives by the `tracked` scalars.

    Scalars are (batch or 1, rows), or (batch or 1, 1) if the rows share them. That of the location
    is log t less the location.
    """

    def __init__(self, family: Family, kind: str, tracked: Sequence[str]) -> None:
        self._family = family
        self._kind = kind
        self._tracked = tuple(tracked)
        self._programs = ProgramStore()

    def _formula(self, task: str, scalars: Mapping[str, Value], ones: Value) -> list[Value]:
        """Return the value and, unless that is the whole task, first and second derivatives."""
        tracked = {}
        if task != VALUE:
            tracked = {key: Variable(scalars[key]) for key in self._tracked}
        inputs = {**scalars, **tracked}
        law_at = partial(self._family.law, shapes=inputs)
        terms = log_contribution(
            self._kind, law_at, inputs[LOCATION], scalars.get(DETAIL, ones), inputs.get(BACKGROUND)
        )
        derivatives = Derivatives(terms, ones, absorb=task == ABSORBING, by_row=True)
        pairs = combinations_with_replacement(tracked.values(), 2)
        outputs = [derivatives.first(x) for x in tracked.values()]
        outputs += [derivatives.second(x, y) for x, y in pairs]
        return [value_of(terms), *(0.0 if output is None else output for output in outputs)]

    def _traced(self, task: str, layout: _Layout, trace: Trace) -> list[Value]:
        """Run the formula on symbols, for the kernel."""
        scalars = {key: trace.column() if by_row else trace.parameter() for key, by_row in layout}
        return self._formula(task, scalars, trace.symbol(1.0))

    def _program(self, task: str, layout: _Layout) -> Program | None:
        """Return the kernel's program for this task, or None if it is left to NumPy."""
        if (task, layout) not in self._programs:
            arithmetic = arithmetic_of(self._family)
            program = None
            if arithmetic is not None:
                key = arithmetic, self._family.declarations, self._kind, self._tracked, task, layout
                program = program_for(key, partial(self._traced, task, layout), by_row=True)
            self._programs[task, layout] = program
        return self._programs[task, layout]

    def _run(self, task: str, scalars: Mapping[str, Array]) -> Array:
        """Return the formula's outputs (batch, outputs, rows), by the kernel or else by NumPy."""
        layout = tuple((key, key == LOCATION or v.shape[1] > 1) for key, v in scalars.items())
        batch = max(map(len, scalars.values()))
        if program := self._program(task, layout):
            shared = [scalars[key] for key, by_row in layout if not by_row]
            parameters = np.empty((batch, len(shared)))
            for place, values in enumerate(shared):
                parameters[:, place] = values[:, 0]
            columns = [scalars[key][:, None] for key, by_row in layout if by_row]
            return program.for_each_row(parameters, columns)
        shape = (batch, scalars[LOCATION].shape[1])
        batched = {key: np.broadcast_to(v, (batch, v.shape[1])) for key, v in scalars.items()}
        outputs = self._formula(task, batched, np.ones(shape))
        return np.stack([np.broadcast_to(values, shape) for values in outputs], 1)

    def values(self, scalars: Mapping[str, Array]) -> Array:
        """Return the rows' unweighted contributions (batch, rows)."""
        return self._run(VALUE, scalars)[:, 0]

    def derivatives(self, scalars: Mapping[str, Array]) -> Array:
        """Return the contributions with their derivatives, as (batch, outputs, rows).

        The outputs are the value, the first derivatives by the tracked scalars, and the upper
        triangle of the second ones.
        """
        outputs = self._run(DERIVATIVES, scalars)
        if np.isfinite(outputs.sum()):
            return outputs
        return self._run(ABSORBING, scalars)
