"""Rows' contributions with their derivatives by each scalar, kept apart and not summed."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import Family
from lbsurv.kernel.program import ProgramStore, program_for
from lbsurv.kernel.tracing import Trace
from lbsurv.model.contributions import log_contribution
from lbsurv.model.traced_likelihood import ABSORBING, DERIVATIVES, VALUE, arithmetic_of
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of

DETAIL, BACKGROUND = "(detail)", "(background)"


class RowTerms:
    """For rows of one kind. Scalars are (batch or 1, rows), or (batch or 1, 1) if the rows share
    them; that of the location is log t less it."""

    def __init__(self, family: Family, kind: str, tracked: Sequence[str]) -> None:
        self._family, self._kind, self._tracked = family, kind, tuple(tracked)
        self._programs = ProgramStore()

    def _formula(self, task: str, scalars: Mapping[str, Value], ones: Value) -> list[Value]:
        tracked = {key: Variable(scalars[key]) for key in self._tracked if task != VALUE}
        inputs = {**scalars, **tracked}
        law_at = partial(self._family.law, shapes=inputs)
        terms = log_contribution(
            self._kind, law_at, inputs[LOCATION], scalars.get(DETAIL, ones), inputs.get(BACKGROUND)
        )
        found = Derivatives(terms, ones, absorb=task == ABSORBING, by_row=True)
        slopes = [found.first(x) for x in tracked.values()]
        slopes += [
            found.second(*pair) for pair in combinations_with_replacement(tracked.values(), 2)
        ]
        return [value_of(terms), *(0.0 if slope is None else slope for slope in slopes)]

    def _traced(self, task: str, layout: tuple[tuple[str, bool], ...], trace: Trace) -> list[Value]:
        scalars = {key: trace.column() if by_row else trace.parameter() for key, by_row in layout}
        return self._formula(task, scalars, trace.symbol(1.0))

    def _run(self, task: str, scalars: Mapping[str, Array]) -> Array:
        layout = tuple((key, key == LOCATION or v.shape[1] > 1) for key, v in scalars.items())
        if (task, layout) not in self._programs:
            arithmetic = arithmetic_of(self._family)
            key = arithmetic, self._family.declarations, self._kind, self._tracked, task, layout
            formula = partial(self._traced, task, layout)
            self._programs[task, layout] = arithmetic and program_for(key, formula, by_row=True)
        shape = max(map(len, scalars.values())), scalars[LOCATION].shape[1]
        if program := self._programs[task, layout]:
            shared = [scalars[key] for key, by_row in layout if not by_row]
            parameters = np.empty((shape[0], len(shared)))
            for place, values in enumerate(shared):
                parameters[:, place] = values[:, 0]
            return program.for_each_row(
                parameters, [scalars[k][:, None] for k, row in layout if row]
            )
        whole = {key: np.broadcast_to(v, (shape[0], v.shape[1])) for key, v in scalars.items()}
        found = self._formula(task, whole, np.ones(shape))
        return np.stack([np.broadcast_to(values, shape) for values in found], 1)

    def values(self, scalars: Mapping[str, Array]) -> Array:
        """(batch, rows)."""
        return self._run(VALUE, scalars)[:, 0]

    def derivatives(self, scalars: Mapping[str, Array]) -> Array:
        """(batch, outputs, rows): the value, the first derivatives by the tracked scalars, and the
        upper triangle of the second ones."""
        found = self._run(DERIVATIVES, scalars)
        return found if np.isfinite(found.sum()) else self._run(ABSORBING, scalars)
