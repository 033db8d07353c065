"""The compiled loop that runs programs. Each instruction acts on WIDTH rows, inside the cache.

It knows no family, so it is compiled once for each process, in a fraction of a second.
"""

import ctypes
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir

from lbsurv.kernel.beta import write_beta
from lbsurv.kernel.codegen import DOUBLE, INTEGER, WORD, Code, Operand, doubles, machine_code
from lbsurv.kernel.elementary import FUNCTIONS, write_elementary
from lbsurv.kernel.instructions import INSTRUCTION_WORDS, LANES, WIDTH, Operation, Section

_REGISTER, _PART = doubles(WIDTH), doubles(LANES)
_UFUNC_LOOP = ir.FunctionType(ir.IntType(32), [INTEGER] * 5)
_RUN_ARGUMENTS = 10


def _indicator(condition: Operand) -> Operand:
    return condition.choose(condition.code.constant(_REGISTER, 1.0), 0.0)


def _is_nan(x: Operand) -> Operand:
    return ~x.compare("==", x)


# A product is rounded before it is added, as in NumPy.
_ARITHMETIC: dict[Operation, Callable[..., Operand]] = {
    Operation.ADD: lambda a, b: a + b,
    Operation.SUBTRACT: lambda a, b: a - b,
    Operation.MULTIPLY: lambda a, b: a * b,
    Operation.DIVIDE: lambda a, b: a / b,
    Operation.MULTIPLY_ADD: lambda a, b, c: a * b + c,
    Operation.MULTIPLY_SUBTRACT: lambda a, b, c: a * b - c,
    Operation.SUBTRACT_PRODUCT: lambda a, b, c: c - a * b,
    Operation.NEGATE: lambda a: -a,
    Operation.ABSOLUTE: lambda a: abs(a),
    Operation.MAXIMUM: lambda a, b: _is_nan(a).choose(a, (a > b).choose(a, b)),
    Operation.MINIMUM: lambda a, b: _is_nan(a).choose(a, (a < b).choose(a, b)),
    Operation.FMIN: lambda a, b: _is_nan(b).choose(a, (a < b).choose(a, b)),
    Operation.LESS: lambda a, b: _indicator(a < b),
    Operation.LESS_EQUAL: lambda a, b: _indicator(a.compare("<=", b)),
    Operation.EQUAL: lambda a, b: _indicator(a.compare("==", b)),
    Operation.WHERE: lambda a, b, c: a.compare("==", 0.0).choose(c, b),
}


class _SectionWriter:
    """Writes the function that runs one section, on the first `count` lanes of the registers.

    Its other arguments depend on the section. Around a group, `table` holds the parameters or the
    outputs, with `stride` words for each member. Around a member, `place` is its lane. For rows,
    `table` holds the columns' addresses, `stride` is the sample, and `place` the first row.
    """

    def __init__(self, module: ir.Module) -> None:
        self._betas = {
            Operation.BETA_REMAINDER: write_beta(module, derivatives=False),
            Operation.BETA_DERIVATIVES: write_beta(module, derivatives=True),
        }
        self._elementary = {case: write_elementary(module, case) for case in FUNCTIONS}
        self.code = code = Code(module, "section", 6)
        start, self._registers, self._count, self._table, self._stride, self._place = code.arguments
        # A NumPy loop is told three addresses, three strides and a length.
        self._scratch = code.emit("ptrtoint", code.builder.alloca(INTEGER, 7), INTEGER)
        for index in (3, 4, 5):
            self._scratch.store(start.like(WORD), index)
        self._scratch.store(self._count, 6)
        count = self._count.spread(LANES)
        self._live = [
            code.constant(_PART, list(range(first, first + LANES))) < count
            for first in range(0, WIDTH, LANES)
        ]
        self._dispatch(start)

    def _dispatch(self, start: Operand) -> None:
        code, builder = self.code, self.code.builder
        entry, head = builder.block, builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        at = Operand(code, builder.phi(INTEGER))
        at.value.add_incoming(start.value, entry)
        operation, *fields = (at.load(INTEGER, i) for i in range(INSTRUCTION_WORDS))
        following, invalid = at + INSTRUCTION_WORDS * WORD, builder.append_basic_block()
        switch = builder.switch(operation.value, invalid)
        builder.position_at_end(invalid)
        builder.unreachable()
        for case in Operation:
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(INTEGER(case.value), builder.block)
            if case is Operation.END:
                builder.ret_void()
                continue
            self._write(case, *fields)
            at.value.add_incoming(following.value, builder.block)
            builder.branch(head)

    def _write(self, case: Operation, *fields: Operand) -> None:
        target, a, b, c = (self._registers + field for field in fields)
        if formula := _ARITHMETIC.get(case):
            operands = (a, b, c)[: formula.__code__.co_argcount]
            target.store(formula(*(operand.load(_REGISTER) for operand in operands)))
            return
        match case:
            case _ if case in FUNCTIONS:
                self.code.call(self._elementary[case], target, a, self._count)
            case Operation.UFUNC:
                self._ufunc(fields[3], a, target)
            case Operation.UFUNC_OF_TWO:
                self._ufunc(fields[3], a, b, target)
            case Operation.BETA_REMAINDER | Operation.BETA_DERIVATIVES:
                self.code.call(self._betas[case], target, a, b, c, self._count)
            case Operation.CONSTANT:
                target.store(self.code.emit("bitcast", fields[1], DOUBLE).spread(WIDTH))
            case Operation.PARAMETER:
                self._copy(self._table + fields[1] * WORD, self._stride, target, 1)
            case Operation.OUTPUT:
                self._copy(a, 1, self._table + fields[0] * WORD, self._stride)
            case Operation.COLUMN:
                self._copy_rows(self._column(fields[1]), target)
            case Operation.STORE:
                self._copy_rows(a, self._column(fields[0]))
            case Operation.SPREAD:
                target.store(a.load(DOUBLE, self._place).spread(WIDTH))
            case Operation.CLEAR:
                target.store(self.code.constant(_PART, 0.0))
            case Operation.SUM:
                self._accumulate(target, a)
            case Operation.SUM_PRODUCT:
                self._accumulate(target, a, b)
            case Operation.TOTAL:
                parts = [a.load(DOUBLE, lane) for lane in range(LANES)]
                target.store(reduce(Operand.__add__, parts), self._place)

    def _ufunc(self, description: Operand, *addresses: Operand) -> None:
        loop, context, data = (description.load(INTEGER, i) for i in range(3))
        scratch = self._scratch
        for index, address in enumerate(addresses):
            scratch.store(address, index)
        function = self.code.emit("inttoptr", loop, _UFUNC_LOOP.as_pointer())
        self.code.call(function, context, scratch, scratch + 6 * WORD, scratch + 3 * WORD, data)

    def _copy(self, source: Operand, stride: Any, target: Operand, target_stride: Any) -> None:
        self.code.for_each(
            self._count,
            1,
            lambda lane: target.store(source.load(DOUBLE, lane * stride), lane * target_stride),
        )

    def _column(self, number: Operand) -> Operand:
        first, stride = (self._table.load(INTEGER, number * 2 + i) for i in range(2))
        return first + stride * self._stride + self._place * WORD

    def _copy_rows(self, source: Operand, target: Operand) -> None:
        with self.code.builder.if_else((self._count < WIDTH).value) as (few, full):
            with few:
                self._copy(source, 1, target, 1)
            with full:
                target.store(source.load(_REGISTER))

    def _accumulate(self, target: Operand, *factors: Operand) -> None:
        total = target.load(_PART)
        for first, live in zip(range(0, WIDTH, LANES), self._live, strict=True):
            term = reduce(Operand.__mul__, [factor.load(_PART, first) for factor in factors])
            total = total + live.choose(term, 0.0)
        target.store(total)


def _write_run(module: ir.Module, section_function: ir.Function) -> None:
    code = Code(module, "run", _RUN_ARGUMENTS)
    sections, registers, batch, parameters, n_parameters, outputs, n_outputs, *rest = code.arguments
    columns, n_rows, samples = rest

    def run(section: Section, count: Any, table: Any = 0, stride: Any = 0, place: Any = 0) -> None:
        start = sections.load(INTEGER, section.value)
        code.call(section_function, start, registers, count, table, stride, place)

    def group(first: Operand) -> None:
        def member(lane: Operand) -> None:
            sample = samples.load(INTEGER, first + lane)
            run(Section.BEFORE_MEMBER, WIDTH, place=lane)
            code.for_each(
                n_rows,
                WIDTH,
                lambda row: run(Section.ROWS, (n_rows - row).at_most(WIDTH), columns, sample, row),
            )
            run(Section.AFTER_MEMBER, WIDTH, place=lane)

        count = (batch - first).at_most(WIDTH)
        run(Section.BEFORE_GROUP, count, parameters + first * n_parameters * WORD, n_parameters)
        with code.builder.if_then((n_rows > 0).value):
            code.for_each(count, 1, member)
        run(Section.AFTER_GROUP, count, outputs + first * n_outputs * WORD, n_outputs)

    run(Section.ONCE, WIDTH)
    code.for_each(batch, WIDTH, group)
    code.builder.ret_void()


def interpreter_module() -> ir.Module:
    module = ir.Module("lbsurv")
    _write_run(module, _SectionWriter(module).code.function)
    return module


def compile_interpreter() -> Callable[..., None]:
    """`run(sections, registers, batch, parameters, n_parameters, outputs, n_outputs, columns,
    n_rows, samples)`, for addresses and counts. It lets other threads run meanwhile."""
    engine = machine_code(interpreter_module())
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * _RUN_ARGUMENTS)
    run: Any = signature(engine.get_function_address("run"))
    run.engine = engine
    return run
