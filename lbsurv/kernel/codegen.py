"""Writing machine code as Python arithmetic, on top of llvmlite's builder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

INTEGER, DOUBLE = ir.IntType(64), ir.DoubleType()
# The bytes of either.
WORD = 8


def doubles(count: int) -> ir.VectorType:
    return ir.VectorType(DOUBLE, count)


class Operand:
    """An integer, a double or a vector in the code being written. Addresses are integers."""

    def __init__(self, code: Code, value: ir.Value) -> None:
        self.code, self.value, self.type = code, value, value.type

    def like(self, other: Any) -> Operand:
        """A Python number as a constant of this type."""
        return other if isinstance(other, Operand) else self.code.constant(self.type, other)

    def _binary(self, for_doubles: str, for_integers: str, other: Any) -> Operand:
        if not isinstance(other, (Operand, int, float)):
            return NotImplemented
        is_double = getattr(self.type, "element", self.type) == DOUBLE
        name, flags = (for_doubles, self.code.flags) if is_double else (for_integers, ())
        return self.code.emit(name, self, self.like(other), flags=flags)

    def __add__(self, other: Any) -> Operand:
        return self._binary("fadd", "add", other)

    def __sub__(self, other: Any) -> Operand:
        return self._binary("fsub", "sub", other)

    def __mul__(self, other: Any) -> Operand:
        return self._binary("fmul", "mul", other)

    def __truediv__(self, other: Any) -> Operand:
        return self._binary("fdiv", "sdiv", other)

    def __rsub__(self, other: Any) -> Operand:
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> Operand:
        return self.like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Operand:
        return self.code.emit("fneg", self)

    def __abs__(self) -> Operand:
        return self.intrinsic("fabs")

    def __and__(self, other: Operand) -> Operand:
        return self.code.emit("and_", self, other)

    def __invert__(self) -> Operand:
        return self.code.emit("not_", self)

    def intrinsic(self, name: str) -> Operand:
        """One of LLVM's own functions, of each double in this vector."""
        module, name = self.code.function.module, f"llvm.{name}.v{self.type.count}f64"
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(self.type, [self.type]), name)
        return self.code.call(module.globals[name], self)

    def compare(self, relation: str, other: Any) -> Operand:
        """False where either is NaN."""
        name = "icmp_signed" if self.type == INTEGER else "fcmp_ordered"
        return self.code.emit(name, relation, self, self.like(other))

    def __lt__(self, other: Any) -> Operand:
        return self.compare("<", other)

    def __gt__(self, other: Any) -> Operand:
        return self.compare(">", other)

    def choose(self, if_true: Any, if_false: Any) -> Operand:
        typed = if_true if isinstance(if_true, Operand) else if_false
        return self.code.emit("select", self, typed.like(if_true), typed.like(if_false))

    def at_most(self, other: Any) -> Operand:
        return (self < other).choose(self, other)

    def any(self) -> Operand:
        bits = self.code.emit("bitcast", self, ir.IntType(self.type.count))
        return self.code.emit("icmp_unsigned", "!=", bits, bits.like(0))

    def spread(self, count: int) -> Operand:
        """A number as a vector of doubles."""
        number = self.code.emit("sitofp", self, DOUBLE) if self.type == INTEGER else self
        empty, zeros = ir.Constant(doubles(count), None), ir.VectorType(ir.IntType(32), count)
        first = self.code.emit("insert_element", empty, number, INTEGER(0))
        return self.code.emit("shuffle_vector", first, empty, ir.Constant(zeros, None))

    def load(self, kind: ir.Type, index: Any = 0) -> Operand:
        """What stands `index` words after this address."""
        return self.code.emit("load", self._pointer(kind, index), align=WORD)

    def store(self, value: Operand, index: Any = 0) -> None:
        self.code.builder.store(value.value, self._pointer(value.type, index).value, align=WORD)

    def _pointer(self, kind: ir.Type, index: Any) -> Operand:
        address = self if isinstance(index, int) and index == 0 else self + index * WORD
        return self.code.emit("inttoptr", address, kind.as_pointer())


class Code:
    """A function of integers, which returns nothing. If `fused`, a product may be added to
    something before it is rounded."""

    def __init__(self, module: ir.Module, name: str, n_arguments: int, fused: bool = False) -> None:
        self.flags = ("contract",) * fused
        signature = ir.FunctionType(ir.VoidType(), [INTEGER] * n_arguments)
        self.function = ir.Function(module, signature, name)
        self.function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.arguments = [Operand(self, argument) for argument in self.function.args]

    def emit(self, name: str, *arguments: Any, **options: Any) -> Operand:
        plain = [a.value if isinstance(a, Operand) else a for a in arguments]
        return Operand(self, getattr(self.builder, name)(*plain, **options))

    def constant(self, kind: ir.Type, value: Any) -> Operand:
        if isinstance(kind, ir.VectorType) and not isinstance(value, list):
            value = [value] * kind.count
        return Operand(self, ir.Constant(kind, value))

    def call(self, function: Any, *arguments: Operand | int) -> Operand:
        plain = [a.value if isinstance(a, Operand) else INTEGER(a) for a in arguments]
        return self.emit(
            "call", function.value if isinstance(function, Operand) else function, plain
        )

    def repeat(
        self, state: Sequence[Operand], step: Callable[..., tuple[Sequence[Operand], Operand]]
    ) -> Sequence[Operand]:
        """Run `state, going = step(*state)` once, and again for as long as `going`."""
        builder = self.builder
        before, body = builder.block, builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        merged = [builder.phi(value.type) for value in state]
        ends, going = step(*(Operand(self, phi) for phi in merged))
        for phi, first, later in zip(merged, state, ends, strict=True):
            phi.add_incoming(first.value, before)
            phi.add_incoming(later.value, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(going.value, body, after)
        builder.position_at_end(after)
        return ends

    def for_each(self, stop: Operand | int, stride: int, body: Callable[[Operand], Any]) -> None:
        """`body(i)` for i = 0, stride, ... below `stop`, which is positive."""

        def step(index: Operand) -> tuple[list[Operand], Operand]:
            body(index)
            following = index + stride
            return [following], following < stop

        self.repeat([self.constant(INTEGER, 0)], step)


def machine_code(module: ir.Module) -> binding.ExecutionEngine:
    """For this processor. The code lives as long as the engine does."""
    # Before llvmlite 0.45 this is needed, and since then it is an error.
    if binding.llvm_version_info < (20,):
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    engine = binding.create_mcjit_compiler(
        *for_target(module, binding.get_process_triple(), *processor)
    )
    engine.finalize_object()
    return engine


def for_target(
    module: ir.Module, triple: str, processor: str, features: str
) -> tuple[binding.ModuleRef, binding.TargetMachine]:
    module.triple = triple
    target = binding.Target.from_triple(triple)
    # A context of its own keeps clear of Numba, which may be compiling in another thread.
    parsed = binding.parse_assembly(str(module), context := binding.create_context())
    # It is never freed: the garbage collector might free it before its module, and crash.
    context.detach()
    parsed.verify()
    return parsed, target.create_target_machine(processor, features, opt=1, jit=True)
