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

_REGISTER = doubles(WIDTH)
_VECTOR = doubles(LANES)
_UFUNC_LOOP = ir.FunctionType(ir.IntType(32), [INTEGER] * 5)
# A NumPy loop is told three addresses, three strides and a length, in this many words.
_SCRATCH_WORDS = 7
_STRIDES_AT = 3
_LENGTH_AT = 6
_N_RUN_ARGUMENTS = 10


def _indicator(condition: Operand) -> Operand:
    """Return a register that is 1 where the condition holds and 0 elsewhere."""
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
        self._elementary = {
            operation: write_elementary(module, operation) for operation in FUNCTIONS
        }
        code = Code(module, "section", 6)
        self.code = code
        start, self._registers, self._count, self._table, self._stride, self._place = code.arguments
        # The arguments of a NumPy loop, of which only the addresses change between calls.
        self._scratch = code.emit("ptrtoint", code.builder.alloca(INTEGER, _SCRATCH_WORDS), INTEGER)
        for index in range(_STRIDES_AT, _LENGTH_AT):
            self._scratch.store(start.like(WORD), index)
        self._scratch.store(self._count, _LENGTH_AT)
        count = self._count.spread(LANES)
        self._lanes_in_use = [
            code.constant(_VECTOR, list(range(first, first + LANES))) < count
            for first in range(0, WIDTH, LANES)
        ]
        self._write_dispatch_loop(start)

    def _write_dispatch_loop(self, start: Operand) -> None:
        """Write the loop that reads an instruction and jumps to its operation, until END."""
        code = self.code
        builder = code.builder
        entry = builder.block
        loop_head = builder.append_basic_block()
        builder.branch(loop_head)
        builder.position_at_end(loop_head)
        instruction = Operand(code, builder.phi(INTEGER))
        instruction.value.add_incoming(start.value, entry)
        opcode, *fields = (instruction.load(INTEGER, i) for i in range(INSTRUCTION_WORDS))
        next_instruction = instruction + INSTRUCTION_WORDS * WORD
        invalid = builder.append_basic_block()
        switch = builder.switch(opcode.value, invalid)
        builder.position_at_end(invalid)
        builder.unreachable()
        for operation in Operation:
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(INTEGER(operation.value), builder.block)
            if operation is Operation.END:
                builder.ret_void()
                continue
            self._write_operation(operation, *fields)
            instruction.value.add_incoming(next_instruction.value, builder.block)
            builder.branch(loop_head)

    def _write_operation(self, operation: Operation, *fields: Operand) -> None:
        """Write one operation. Its `fields` are the target and three operands."""
        target, a, b, c = (self._registers + field for field in fields)
        if operation in _ARITHMETIC:
            formula = _ARITHMETIC[operation]
            operands = (a, b, c)[: formula.__code__.co_argcount]
            target.store(formula(*(operand.load(_REGISTER) for operand in operands)))
            return
        if operation in FUNCTIONS:
            self.code.call(self._elementary[operation], target, a, self._count)
            return
        match operation:
            case Operation.UFUNC:
                self._call_ufunc(fields[3], a, target)
            case Operation.UFUNC_OF_TWO:
                self._call_ufunc(fields[3], a, b, target)
            case Operation.BETA_REMAINDER | Operation.BETA_DERIVATIVES:
                self.code.call(self._betas[operation], target, a, b, c, self._count)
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
                target.store(self.code.constant(_VECTOR, 0.0))
            case Operation.SUM:
                self._accumulate(target, a)
            case Operation.SUM_PRODUCT:
                self._accumulate(target, a, b)
            case Operation.TOTAL:
                parts = [a.load(DOUBLE, lane) for lane in range(LANES)]
                target.store(reduce(Operand.__add__, parts), self._place)

    def _call_ufunc(self, description: Operand, *addresses: Operand) -> None:
        """Call a NumPy loop on the registers at these addresses. The last is the target."""
        loop, context, data = (description.load(INTEGER, i) for i in range(3))
        scratch = self._scratch
        for index, address in enumerate(addresses):
            scratch.store(address, index)
        function = self.code.emit("inttoptr", loop, _UFUNC_LOOP.as_pointer())
        length = scratch + _LENGTH_AT * WORD
        strides = scratch + _STRIDES_AT * WORD
        self.code.call(function, context, scratch, length, strides, data)

    def _copy(
        self, source: Operand, stride: Operand | int, target: Operand, target_stride: Operand | int
    ) -> None:
        """Copy the lanes in use one at a time. The strides are in words."""

        def copy_lane(lane: Operand) -> None:
            target.store(source.load(DOUBLE, lane * stride), lane * target_stride)

        self.code.for_each(self._count, 1, copy_lane)

    def _column(self, number: Operand) -> Operand:
        """Return the address of the current rows of the current sample, in this column."""
        first = self._table.load(INTEGER, number * 2 + 0)
        bytes_per_sample = self._table.load(INTEGER, number * 2 + 1)
        return first + bytes_per_sample * self._stride + self._place * WORD

    def _copy_rows(self, source: Operand, target: Operand) -> None:
        """Copy a full register at once, but the last few rows singly, so as not to pass the end."""
        with self.code.builder.if_else((self._count < WIDTH).value) as (few, full):
            with few:
                self._copy(source, 1, target, 1)
            with full:
                target.store(source.load(_REGISTER))

    def _accumulate(self, target: Operand, *factors: Operand) -> None:
        """Add the product of the factors, in the lanes in use, to the running sum at `target`."""
        total = target.load(_VECTOR)
        for first, in_use in zip(range(0, WIDTH, LANES), self._lanes_in_use, strict=True):
            term = reduce(Operand.__mul__, [factor.load(_VECTOR, first) for factor in factors])
            total = total + in_use.choose(term, 0.0)
        target.store(total)


def _write_run(module: ir.Module, section_function: ir.Function) -> None:
    """Write the entry point, which loops over groups, their members and each member's rows."""
    code = Code(module, "run", _N_RUN_ARGUMENTS)
    (
        sections,
        registers,
        batch,
        parameters,
        n_parameters,
        outputs,
        n_outputs,
        columns,
        n_rows,
        samples,
    ) = code.arguments

    def run(
        section: Section,
        count: Operand | int,
        table: Operand | int = 0,
        stride: Operand | int = 0,
        place: Operand | int = 0,
    ) -> None:
        start = sections.load(INTEGER, section.value)
        code.call(section_function, start, registers, count, table, stride, place)

    def run_group(first: Operand) -> None:
        def run_member(lane: Operand) -> None:
            sample = samples.load(INTEGER, first + lane)

            def run_rows(row: Operand) -> None:
                run(Section.ROWS, (n_rows - row).at_most(WIDTH), columns, sample, row)

            run(Section.BEFORE_MEMBER, WIDTH, place=lane)
            code.for_each(n_rows, WIDTH, run_rows)
            run(Section.AFTER_MEMBER, WIDTH, place=lane)

        count = (batch - first).at_most(WIDTH)
        run(Section.BEFORE_GROUP, count, parameters + first * n_parameters * WORD, n_parameters)
        with code.builder.if_then((n_rows > 0).value):
            code.for_each(count, 1, run_member)
        run(Section.AFTER_GROUP, count, outputs + first * n_outputs * WORD, n_outputs)

    run(Section.ONCE, WIDTH)
    code.for_each(batch, WIDTH, run_group)
    code.builder.ret_void()


def interpreter_module() -> ir.Module:
    """Return the whole interpreter as an LLVM module, not yet compiled."""
    module = ir.Module("lbsurv")
    _write_run(module, _SectionWriter(module).code.function)
    return module


def compile_interpreter() -> Callable[..., None]:
    """Compile the interpreter, and return its entry point, which lets other threads run meanwhile.

    That is `run(sections, registers, batch, parameters, n_parameters, outputs, n_outputs, columns,
    n_rows, samples)`, and every argument is an address or a count.
    """
    engine = machine_code(interpreter_module())
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * _N_RUN_ARGUMENTS)
    run: Any = signature(engine.get_function_address("run"))
    # The machine code is freed with its engine.
    run.engine = engine
    return run
