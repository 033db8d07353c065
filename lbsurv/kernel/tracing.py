"""Records what a NumPy formula does, by handing it symbols in place of arrays.

A symbol stands for a (batch, rows) array, or for a (batch, 1) array that the rows share. Whatever
would need its numbers, such as a branch, raises `Untraceable`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

# A value's stage says when it is known. An operation has the latest stage of its operands.
CONSTANT = 0  # from the start
SHARED = 1  # with the parameters
ROWWISE = 2  # in each row
SUMMED = 3  # after all rows
# An operation, its operands as places in the trace, and any number or ufunc that it needs.
Node = tuple[str, tuple[int, ...], Any]


class Untraceable(Exception):
    """The formula must be left to NumPy."""


class Trace:
    """The operations recorded so far, as `nodes` with their `stages`.

    A node's place is its index in those lists. An operation that repeats an earlier one is recorded
    once, which eliminates common subexpressions.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.stages: list[int] = []
        self._places: dict[Node, int] = {}
        self._counts = {"parameter": 0, "column": 0}

    def record(
        self, name: str, operands: tuple[int, ...], detail: Any = None, stage: int | None = None
    ) -> int:
        """Return the place of this operation, after appending it if it is new."""
        node = (name, operands, detail)
        place = self._places.get(node)
        if place is not None:
            return place
        if stage is None:
            operand_stages = [self.stages[operand] for operand in operands]
            stage = max(operand_stages)
            if stage == SUMMED and ROWWISE in operand_stages:
                raise Untraceable("a row depends on a sum over the rows")
        place = len(self.nodes)
        self._places[node] = place
        self.nodes.append(node)
        self.stages.append(stage)
        return place

    @property
    def n_inputs(self) -> tuple[int, int]:
        """The numbers of parameters and of columns that the formula has asked for."""
        return self._counts["parameter"], self._counts["column"]

    def _input(self, name: str, stage: int) -> Symbol:
        number = self._counts[name]
        self._counts[name] += 1
        return Symbol(self, self.record(name, (), number, stage))

    def parameter(self) -> Symbol:
        """Return a symbol for the next input that has one value for each member of the batch."""
        return self._input("parameter", SHARED)

    def column(self) -> Symbol:
        """Return a symbol for the next input that has one value for each row."""
        return self._input("column", ROWWISE)

    def symbol(self, value: Any) -> Symbol:
        """Return a symbol as it is, and record a single number as a constant."""
        if type(value) is Symbol:
            return value
        if np.size(value) != 1:
            raise Untraceable("an array among the constants")
        # As text, so that NaN equals itself and -0.0 differs from 0.0.
        text = float(np.ravel(value)[0]).hex()
        return Symbol(self, self.record("constant", (), text, CONSTANT))

    def place(self, value: Any) -> int:
        """Return the place of the value's node, after recording any pending negation."""
        symbol = self.symbol(value)
        return self.record("negate", (symbol.place,)) if symbol.negated else symbol.place

    def apply(self, name: str, *values: Any, detail: Any = None) -> Symbol:
        """Record an operation on symbols or numbers, and return the symbol of its result."""
        return Symbol(self, self.record(name, tuple(map(self.place, values)), detail))


def _is_operand(value: Any) -> bool:
    return isinstance(value, (Symbol, float, int, np.generic, np.ndarray))


class Symbol:
    """Stands in for an array, and records in its trace whatever is done to it.

    Its sign is kept apart from its place, so that negating is seldom an operation. A condition is 1
    where it holds and 0 elsewhere.
    """

    __slots__ = ("negated", "place", "trace")

    def __init__(self, trace: Trace, place: int, negated: bool = False) -> None:
        self.trace = trace
        self.place = place
        self.negated = negated

    @property
    def shape(self) -> tuple[int, int]:
        """A stand-in shape, which tells only whether the value differs between rows."""
        return (1, 2) if self.trace.stages[self.place] == ROWWISE else (1, 1)

    def __neg__(self) -> Symbol:
        return Symbol(self.trace, self.place, not self.negated)

    def __add__(self, other: Any) -> Symbol:
        if type(other) is not Symbol:
            if not _is_operand(other):
                return NotImplemented
            if isinstance(other, (float, int)) and other == 0:
                return self
            other = self.trace.symbol(other)
        # With the operands in a fixed order, a + b and b + a are one node.
        first, second = (self, other) if self.place < other.place else (other, self)
        name = "add" if first.negated == second.negated else "subtract"
        if first.negated and name == "subtract":
            first, second = second, first
        place = self.trace.record(name, (first.place, second.place))
        return Symbol(self.trace, place, first.negated)

    def __sub__(self, other: Any) -> Symbol:
        return self + -other if _is_operand(other) else NotImplemented

    def __rsub__(self, other: Any) -> Symbol:
        return -self + other

    def __mul__(self, other: Any) -> Symbol:
        if type(other) is not Symbol:
            if not _is_operand(other):
                return NotImplemented
            if isinstance(other, (float, int)) and abs(other) == 1:
                return self if other > 0 else -self
            other = self.trace.symbol(other)
        left, right = self.place, other.place
        operands = (left, right) if left < right else (right, left)
        place = self.trace.record("multiply", operands)
        return Symbol(self.trace, place, self.negated != other.negated)

    def __truediv__(self, other: Any) -> Symbol:
        if not _is_operand(other):
            return NotImplemented
        other = self.trace.symbol(other)
        place = self.trace.record("divide", (self.place, other.place))
        return Symbol(self.trace, place, self.negated != other.negated)

    def __rtruediv__(self, other: Any) -> Symbol:
        return self.trace.symbol(other) / self

    def __pow__(self, power: Any) -> Any:
        if not _is_operand(power):
            return NotImplemented
        if not (isinstance(power, (float, int)) and power in (-3, -2, -1, 0, 1, 2, 3)):
            return self.trace.apply("ufunc", self, power, detail=np.power)
        # A small whole power is cheaper as a product.
        product: Any = 1.0
        for _ in range(abs(int(power))):
            factor = self if power > 0 else 1 / self
            product = factor * product
        return product

    def __rpow__(self, base: Any) -> Symbol:
        return self.trace.symbol(base) ** self

    def __abs__(self) -> Symbol:
        return self.trace.apply("absolute", Symbol(self.trace, self.place))

    def __lt__(self, other: Any) -> Symbol:
        return self.trace.apply("less", self, other)

    def __gt__(self, other: Any) -> Symbol:
        return self.trace.apply("less", other, self)

    def __le__(self, other: Any) -> Symbol:
        return self.trace.apply("less_equal", self, other)

    def __ge__(self, other: Any) -> Symbol:
        return self.trace.apply("less_equal", other, self)

    def __eq__(self, other: Any) -> Any:
        return self.trace.apply("equal", self, other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __invert__(self) -> Symbol:
        return 1.0 - self

    def __or__(self, other: Any) -> Symbol:
        return self.trace.apply("maximum", self, other)

    __radd__ = __add__
    __rmul__ = __mul__
    __and__ = __mul__

    def __bool__(self) -> bool:
        raise Untraceable("a branch on a value")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise Untraceable("a conversion to an array")

    def _row_sum(self) -> Symbol:
        if self.shape[-1] == 1:
            return self
        place = self.trace.record("sum", (self.place,), stage=SUMMED)
        return Symbol(self.trace, place, self.negated)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Record a NumPy ufunc that is called on a symbol, or a sum over its rows."""
        if not all(map(_is_operand, inputs)):
            return NotImplemented
        if ufunc is np.add and method == "reduce" and options == {"axis": -1, "keepdims": True}:
            return self._row_sum()
        if method != "__call__" or options:
            raise Untraceable(f"{ufunc.__name__}.{method}")
        if ufunc in _OPERATORS:
            return _OPERATORS[ufunc](self.trace.symbol(inputs[0]), *inputs[1:])
        if ufunc in (np.maximum, np.minimum, np.fmin, np.exp, np.expm1, np.log, np.log1p):
            return self.trace.apply(ufunc.__name__, *inputs)
        # Any other function of one or two doubles is left to NumPy's or SciPy's own loop.
        if "d->d" not in ufunc.types and "dd->d" not in ufunc.types:
            raise Untraceable(ufunc.__name__)
        return self.trace.apply("ufunc", *inputs, detail=ufunc)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3:
            return self.trace.apply("where", *args)
        raise Untraceable(function.__name__)


_OPERATORS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.absolute: operator.abs,
    np.less: operator.lt,
    np.greater: operator.gt,
    np.less_equal: operator.le,
    np.greater_equal: operator.ge,
    np.square: lambda x: x * x,
    np.isnan: lambda x: x != x,
}


def may_hold(condition: Any) -> bool:
    """Return whether the condition holds anywhere, or is a symbol and so might.

    This lets a formula skip work that no element needs, and still be traced.
    """
    return isinstance(condition, Symbol) or bool(np.any(condition))
