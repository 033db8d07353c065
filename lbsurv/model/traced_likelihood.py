"""A block's log-likelihood, score and Hessian as programs of the kernel."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.errors import pass_on_interruption
from lbsurv.families.family import Family, is_built_in
from lbsurv.families.frailty import KNOWN_FRAILTY
from lbsurv.kernel.program import Columns, Program, ProgramStore, program_for
from lbsurv.kernel.tracing import Trace
from lbsurv.model.blocks import Block
from lbsurv.model.row_model import LEAST_WORTH_ABSORBING, RowModel, row_sum, weighted_total
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of
from lbsurv.numerics.threads import in_threads, thread_count

# The tasks of a program.
VALUE = "value"
DERIVATIVES = "derivatives"
# The derivatives with zero times infinity taken as zero, for a second try after an overflow.
ABSORBING = "absorbing"
# A program grows with the square of this number. Beyond it, tracing costs more than it saves.
_MOST_COEFFICIENTS = 40
# Instructions times rows that are worth waking a thread for: about a tenth of a millisecond.
_STEPS_FOR_A_THREAD = 400_000


def arithmetic_of(family: Family) -> Hashable:
    """Return a key that two families share only if their laws are computed alike.

    It is None if that cannot be told, because the law cannot be traced.
    """
    functions = [*family.formula.functions, *(wrapper.function for wrapper in family.wrappers)]
    if all(map(is_built_in, functions)):
        return family.formula, family.wrappers, family.frailty
    # A user's function may read a global that has changed since it was last traced.
    trace = Trace()
    try:
        with np.errstate(all="ignore"):
            log_t = trace.column()
            shapes = {key: trace.parameter() for key in (*family.shapes, KNOWN_FRAILTY)}
            law = family.law(log_t, shapes)
            return trace.place(law.logit), trace.place(law.log_density), tuple(trace.nodes)
    except Exception as error:
        pass_on_interruption(error)
        return None


def _arrays_of(block: Block, model: RowModel) -> list[Array]:
    """Return the block's arrays as a program's columns, in the order that `_symbolic` has."""
    arrays = [block.log_t, block.detail, block.weight]
    if model.offset_key != LOCATION:
        arrays.append(block.offset)
    if block.log_background is not None:
        arrays.append(block.log_background)
    return [*(array[:, None] for array in arrays), *block.designs.values()]


def _symbolic(block: Block, model: RowModel, trace: Trace) -> Block:
    """Return the block with a symbol in place of each of its columns."""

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
    """Trace the value and, unless that is the whole task, the score and the flattened Hessian."""
    theta = [trace.parameter() for _ in range(model.size)]
    block = _symbolic(block, model, trace)
    designs = {key: block.designs.get(key, [1.0]) for key in model.slices}

    def predictor(key: str) -> Value:
        return sum(c * x for c, x in zip(theta[model.slices[key]], designs[key], strict=True))

    terms, inputs = model.terms(block, predictor, () if task == VALUE else model.slices)
    total = weighted_total(block, value_of(terms))
    if task == VALUE:
        return [total]

    derivatives = Derivatives(terms, block.weight, absorb=task == ABSORBING)
    # The input was log t - location, so the location's columns have the opposite sign.
    columns = [
        (x, -column if key == LOCATION else column)
        for key, x in zip(model.slices, inputs, strict=True)
        if isinstance(x, Variable)
        for column in designs[key]
    ]
    score = []
    for x, column in columns:
        slope = derivatives.first(x)
        score.append(0.0 if slope is None else row_sum(slope * column))
    hessian: list[Value] = [0.0] * model.size**2
    for (i, (x, left)), (j, (y, right)) in combinations_with_replacement(enumerate(columns), 2):
        second_derivative = derivatives.second(x, y)
        if second_derivative is not None:
            cell = row_sum(second_derivative * left * right)
            hessian[i * model.size + j] = cell
            hessian[j * model.size + i] = cell
    return [total, *score, *hessian]


def _run(program: Program, theta: Array, columns: Columns, samples: Array | None) -> Array:
    """Run the program for each theta, in threads if there is enough work.

    The members of a batch do not affect each other, so threads can share them out.
    """
    batch = len(theta)
    n_steps = batch * columns.n_rows * program.steps_per_row
    n_threads = min(batch, n_steps // _STEPS_FOR_A_THREAD)
    if n_threads > 1:
        n_threads = min(n_threads, thread_count())
    if n_threads < 2:
        return program(theta, columns, samples)
    sample_of = np.arange(batch) if samples is None else samples
    parts = [slice(batch * i // n_threads, batch * (i + 1) // n_threads) for i in range(n_threads)]
    results = in_threads(lambda part: program(theta[part], columns, sample_of[part]), parts)
    return np.concatenate(results)


class TracedLikelihood:
    """The kernel's programs for a list of blocks, each of which is asked for by its number.

    The methods return None for a block that the kernel cannot take.
    """

    def __init__(self, model: RowModel, blocks: list[Block]) -> None:
        self._model = model
        self._blocks = blocks
        self._programs = ProgramStore()

    @cached_property
    def _columns(self) -> list[Columns]:
        return [Columns(_arrays_of(block, self._model)) for block in self._blocks]

    def _program(self, block: Block, task: str) -> Program | None:
        """Return the program of this task for blocks of this kind, tracing it on first use."""
        model = self._model
        programs = self._programs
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
        """Return one block's log-likelihood (batch,)."""
        program = self._program(self._blocks[number], VALUE)
        if program is None:
            return None
        return _run(program, theta, self._columns[number], samples)[:, 0]

    def derivatives(self, number: int, theta: Array, samples: Array | None) -> Array | None:
        """Return one block's value, score and flattened Hessian (batch, 1 + k + k k)."""
        block = self._blocks[number]
        program = self._program(block, DERIVATIVES)
        if program is None:
            return None
        outputs = _run(program, theta, self._columns[number], samples)
        if np.isfinite(outputs.sum()):
            return outputs
        has_overflowed = ~np.isfinite(outputs.sum(1))
        again = np.flatnonzero(has_overflowed & (outputs[:, 0] > LEAST_WORTH_ABSORBING))
        if len(again):
            program = self._program(block, ABSORBING)
            if program is None:
                return None
            their_samples = again if samples is None else samples[again]
            outputs[again] = program(theta[again], self._columns[number], their_samples)
        return outputs
