"""Lets machine code be written as Python arithmetic, on top of llvmlite's builder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

INTEGER = ir.IntType(64)
DOUBLE = ir.DoubleType()
# The size of an integer or a double, in bytes.
WORD = 8


def doubles(count: int) -> ir.VectorType:
    """Return the type of a vector of `count` doubles."""
    return ir.VectorType(DOUBLE, count)


class Operand:
    """An integer, a double or a vector in the code being written. Addresses are integers.

    Arithmetic on an operand computes nothing: it appends the instruction that will.
    """

    def __init__(self, code: Code, value: ir.Value) -> None:
        self.code = code
        self.value = value
        self.type = value.type

    def like(self, other: Any) -> Operand:
        """Turn a Python number into a constant of this operand's type; leave an operand alone."""
        return other if isinstance(other, Operand) else self.code.constant(self.type, other)

    def _binary(self, for_doubles: str, for_integers: str, other: Any) -> Operand:
        if not isinstance(other, (Operand, int, float)):
            return NotImplemented
        is_double = getattr(self.type, "element", self.type) == DOUBLE
        if is_double:
            return self.code.emit(for_doubles, self, self.like(other), flags=self.code.flags)
        return self.code.emit(for_integers, self, self.like(other), flags=())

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

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Operand:
        return self.code.emit("fneg", self)

    def __abs__(self) -> Operand:
        return self.intrinsic("fabs")

    def __and__(self, other: Operand) -> Operand:
        return self.code.emit("and_", self, other)

    def __invert__(self) -> Operand:
        return self.code.emit("not_", self)

    def intrinsic(self, name: str) -> Operand:
        """Apply one of LLVM's own functions, such as "sqrt", to each double in this vector."""
        module = self.code.function.module
        full_name = f"llvm.{name}.v{self.type.count}f64"
        if full_name not in module.globals:
            ir.Function(module, ir.FunctionType(self.type, [self.type]), full_name)
        return self.code.call(module.globals[full_name], self)

    def compare(self, relation: str, other: Any) -> Operand:
        """Test a relation such as "<=". The result is false where either side is NaN."""
        name = "icmp_signed" if self.type == INTEGER else "fcmp_ordered"
        return self.code.emit(name, relation, self, self.like(other))

    def __lt__(self, other: Any) -> Operand:
        return self.compare("<", other)

    def __gt__(self, other: Any) -> Operand:
        return self.compare(">", other)

    def choose(self, if_true: Any, if_false: Any) -> Operand:
        """Act as `np.where` with this condition. One of the two choices must be an operand."""
        typed = if_true if isinstance(if_true, Operand) else if_false
        return self.code.emit("select", self, typed.like(if_true), typed.like(if_false))

    def at_most(self, other: Any) -> Operand:
        return (self < other).choose(self, other)

    def any(self) -> Operand:
        """Test whether this vector of conditions holds in any lane."""
        bits = self.code.emit("bitcast", self, ir.IntType(self.type.count))
        return self.code.emit("icmp_unsigned", "!=", bits, bits.like(0))

    def spread(self, count: int) -> Operand:
        """Repeat this number across a vector of `count` doubles."""
        number = self.code.emit("sitofp", self, DOUBLE) if self.type == INTEGER else self
        empty = ir.Constant(doubles(count), None)
        in_first_lane = self.code.emit("insert_element", empty, number, INTEGER(0))
        source_lanes = ir.Constant(ir.VectorType(ir.IntType(32), count), None)  # all 0
        return self.code.emit("shuffle_vector", in_first_lane, empty, source_lanes)

    def load(self, value_type: ir.Type, index: Operand | int = 0) -> Operand:
        """Read a value of this type from `index` words after this address."""
        return self.code.emit("load", self._pointer(value_type, index), align=WORD)

    def store(self, value: Operand, index: Operand | int = 0) -> None:
        """Write the value `index` words after this address."""
        self.code.builder.store(value.value, self._pointer(value.type, index).value, align=WORD)

    def _pointer(self, value_type: ir.Type, index: Operand | int) -> Operand:
        address = self if isinstance(index, int) and index == 0 else self + index * WORD
        return self.code.emit("inttoptr", address, value_type.as_pointer())


class Code:
    """A machine function that is being written. It takes integers and returns nothing.

    If `fused`, the compiler may use fused multiply-add, which adds a product before rounding it.
    """

    def __init__(self, module: ir.Module, name: str, n_arguments: int, fused: bool = False) -> None:
        self.flags = ("contract",) if fused else ()
        signature = ir.FunctionType(ir.VoidType(), [INTEGER] * n_arguments)
        self.function = ir.Function(module, signature, name)
        self.function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.arguments = [Operand(self, argument) for argument in self.function.args]

    def emit(self, name: str, *arguments: Any, **options: Any) -> Operand:
        """Append the instruction that the builder's method `name` writes, and return its result."""
        plain = [a.value if isinstance(a, Operand) else a for a in arguments]
        return Operand(self, getattr(self.builder, name)(*plain, **options))

    def constant(self, value_type: ir.Type, value: Any) -> Operand:
        """Return a constant. For a vector, the value is a list or one number for all lanes."""
        if isinstance(value_type, ir.VectorType) and not isinstance(value, list):
            value = [value] * value_type.count
        return Operand(self, ir.Constant(value_type, value))

    def call(self, function: ir.Function | Operand, *arguments: Operand | int) -> Operand:
        """Append a call of a function, or of a pointer to one."""
        plain = [a.value if isinstance(a, Operand) else INTEGER(a) for a in arguments]
        callee = function.value if isinstance(function, Operand) else function
        return self.emit("call", callee, plain)

    def repeat(
        self, state: Sequence[Operand], step: Callable[..., tuple[Sequence[Operand], Operand]]
    ) -> Sequence[Operand]:
        """Write a do-while loop, and return its final state.

        The loop runs `state, go_on = step(*state)` once, and again for as long as `go_on` holds.
        """
        builder = self.builder
        before = builder.block
        body = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        # A phi node takes its value from whichever block ran last: the start or the previous pass.
        phis = [builder.phi(value.type) for value in state]
        next_state, go_on = step(*(Operand(self, phi) for phi in phis))
        for phi, initial, updated in zip(phis, state, next_state, strict=True):
            phi.add_incoming(initial.value, before)
            phi.add_incoming(updated.value, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(go_on.value, body, after)
        builder.position_at_end(after)
        return next_state

    def for_each(self, stop: Operand | int, stride: int, body: Callable[[Operand], Any]) -> None:
        """Write a loop of `body(i)` for i = 0, stride, ... below `stop`, which must be positive."""

        def step(index: Operand) -> tuple[list[Operand], Operand]:
            body(index)
            following = index + stride
            return [following], following < stop

        self.repeat([self.constant(INTEGER, 0)], step)


def machine_code(module: ir.Module) -> binding.ExecutionEngine:
    """Compile the module for this processor. The code lives as long as the returned engine."""
    # Before llvmlite 0.45 this is needed, and since then it is an error.
    if binding.llvm_version_info < (20,):
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    processor = binding.get_host_cpu_name()
    features = binding.get_host_cpu_features().flatten()
    parsed, machine = for_target(module, binding.get_process_triple(), processor, features)
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return engine


def for_target(
    module: ir.Module, triple: str, processor: str, features: str
) -> tuple[binding.ModuleRef, binding.TargetMachine]:
    """Return the parsed and verified module, and LLVM's description of the target machine."""
    module.triple = triple
    target = binding.Target.from_triple(triple)
    # A context of its own keeps clear of Numba, which may be compiling in another thread.
    context = binding.create_context()
    parsed = binding.parse_assembly(str(module), context)
    # It is never freed: the garbage collector might free it before its module, and crash.
    context.detach()
    parsed.verify()
    return parsed, target.create_target_machine(processor, features, opt=1, jit=True)
