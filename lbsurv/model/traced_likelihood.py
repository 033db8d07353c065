"""A block's log-likelihood, score and Hessian as programs of the kernel."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from inspect import isfunction
from itertools import combinations_with_replacement

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.errors import pass_on_interruption
from lbsurv.families.family import Family
from lbsurv.families.frailty import KNOWN_FRAILTY
from lbsurv.kernel.program import Columns, Program, ProgramStore, program_for
from lbsurv.kernel.tracing import Trace
from lbsurv.model.blocks import Block
from lbsurv.model.row_model import LEAST_WORTH_ABSORBING, RowModel, row_sum, weighted_total
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of
from lbsurv.numerics.threads import in_threads, thread_count

VALUE, DERIVATIVES, ABSORBING = "value", "derivatives", "absorbing"
# A program grows with the square of this number. Beyond it, tracing costs more than it saves.
_MOST_COEFFICIENTS = 40
# Instructions times rows that are worth waking a thread for: about a tenth of a millisecond.
_STEPS_FOR_A_THREAD = 400_000


def _is_built_in(function: object) -> bool:
    if not isfunction(function) or function.__closure__:
        return False
    return str(function.__globals__.get("__name__")).startswith("lbsurv.")


def arithmetic_of(family: Family) -> Hashable:
    """The same for two families only if their laws are computed alike. None if that is unknown."""
    functions = [*family.formula.functions, *(wrapper.function for wrapper in family.wrappers)]
    if all(map(_is_built_in, functions)):
        return family.formula, family.wrappers, family.frailty
    # A user's function may read a global that has changed since it was last traced.
    trace = Trace()
    try:
        with np.errstate(all="ignore"):
            law = family.law(
                trace.column(), {k: trace.parameter() for k in (*family.shapes, KNOWN_FRAILTY)}
            )
            return trace.place(law.logit), trace.place(law.log_density), tuple(trace.nodes)
    except Exception as error:
        pass_on_interruption(error)
        return None


def _arrays_of(block: Block, model: RowModel) -> list[Array]:
    """In the order in which `_symbolic` asks for them."""
    arrays = [block.log_t, block.detail, block.weight]
    arrays += [block.offset] * (model.offset_key != LOCATION)
    arrays += [] if block.log_background is None else [block.log_background]
    return [*(array[:, None] for array in arrays), *block.designs.values()]


def _symbolic(block: Block, model: RowModel, trace: Trace) -> Block:
    def column() -> Value:
        return trace.column()

    def columns(design: Array) -> Value:
        return [column() for _ in range(design.shape[1])]

    return replace(
        block,
        log_t=column(),
        detail=column(),
        weight=column(),
        offset=column() if model.offset_key != LOCATION else block.offset,
        log_background=None if block.log_background is None else column(),
        designs={key: columns(design) for key, design in block.designs.items()},
    )


def _formula(block: Block, model: RowModel, task: str, trace: Trace) -> list[Value]:
    """The value and, unless that is the whole task, the score and the flattened Hessian."""
    theta, block = [trace.parameter() for _ in range(model.size)], _symbolic(block, model, trace)
    designs = {key: block.designs.get(key, [1.0]) for key in model.slices}

    def predictor(key: str) -> Value:
        return sum(c * x for c, x in zip(theta[model.slices[key]], designs[key], strict=True))

    terms, inputs = model.terms(block, predictor, () if task == VALUE else model.slices)
    total = weighted_total(block, value_of(terms))
    if task == VALUE:
        return [total]

    found = Derivatives(terms, block.weight, absorb=task == ABSORBING)
    # The input was log t - location, so the location's columns have the opposite sign.
    columns = [
        (x, -column if key == LOCATION else column)
        for key, x in zip(model.slices, inputs, strict=True)
        if isinstance(x, Variable)
        for column in designs[key]
    ]
    score = [0.0 if (d := found.first(x)) is None else row_sum(d * c) for x, c in columns]
    hessian: list[Value] = [0.0] * model.size**2
    for (i, (x, left)), (j, (y, right)) in combinations_with_replacement(enumerate(columns), 2):
        if (second_derivative := found.second(x, y)) is not None:
            hessian[i * model.size + j] = hessian[j * model.size + i] = row_sum(
                second_derivative * left * right
            )
    return [total, *score, *hessian]


def _run(program: Program, theta: Array, columns: Columns, samples: Array | None) -> Array:
    """The members of a batch do not affect each other, so threads can share them out."""
    batch = len(theta)
    count = min(batch, batch * columns.n_rows * program.steps_per_row // _STEPS_FOR_A_THREAD)
    if count < 2 or (count := min(count, thread_count())) < 2:
        return program(theta, columns, samples)
    own = np.arange(batch) if samples is None else samples
    parts = [slice(batch * i // count, batch * (i + 1) // count) for i in range(count)]
    return np.concatenate(in_threads(lambda part: program(theta[part], columns, own[part]), parts))


class TracedLikelihood:
    """Its methods return None for a block that the kernel cannot take."""

    def __init__(self, model: RowModel, blocks: list[Block]) -> None:
        self._model, self._blocks, self._programs = model, blocks, ProgramStore()

    @cached_property
    def _columns(self) -> list[Columns]:
        return [Columns(_arrays_of(block, self._model)) for block in self._blocks]

    def _program(self, block: Block, task: str) -> Program | None:
        model, programs = self._model, self._programs
        if (block.kind, task) not in programs:
            arithmetic = arithmetic_of(model.family)
            key = (
                (arithmetic, model.family.declarations, model.offset_key),
                tuple((key, design.shape[1]) for key, design in block.designs.items()),
                (block.kind, block.log_background is None, task),
            )
            is_suited = model.size <= _MOST_COEFFICIENTS and arithmetic is not None
            programs[block.kind, task] = (
                program_for(key, partial(_formula, block, model, task)) if is_suited else None
            )
        return programs[block.kind, task]

    def value(self, number: int, theta: Array, samples: Array | None) -> Array | None:
        program = self._program(self._blocks[number], VALUE)
        return _run(program, theta, self._columns[number], samples)[:, 0] if program else None

    def derivatives(self, number: int, theta: Array, samples: Array | None) -> Array | None:
        """(batch, 1 + k + k k), as `_formula` lays them out."""
        block = self._blocks[number]
        if (program := self._program(block, DERIVATIVES)) is None:
            return None
        found = _run(program, theta, self._columns[number], samples)
        if not np.isfinite(found.sum()):
            again = np.flatnonzero(
                ~np.isfinite(found.sum(1)) & (found[:, 0] > LEAST_WORTH_ABSORBING)
            )
            if len(again):
                if (program := self._program(block, ABSORBING)) is None:
                    return None
                own = again if samples is None else samples[again]
                found[again] = program(theta[again], self._columns[number], own)
        return found
