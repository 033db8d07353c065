"""Recording what a NumPy formula does, by handing it symbols in place of arrays.

A symbol stands for a (batch, rows) array, or for a (batch, 1) array that the rows share. Whatever
would need its numbers, such as a branch, raises `Untraceable`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

# When a value is known: from the start, with the parameters, in each row, or after all rows.
CONSTANT, SHARED, ROWWISE, SUMMED = range(4)
# An operation, its operands as places in the trace, and any number or ufunc that it needs.
Node = tuple[str, tuple[int, ...], Any]


class Untraceable(Exception):
    """The formula must be left to NumPy."""


class Trace:
    """The operations so far. One that repeats an earlier one is recorded once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.stages: list[int] = []
        self._places: dict[Node, int] = {}
        self._counts = {"parameter": 0, "column": 0}

    def record(
        self, name: str, operands: tuple[int, ...], detail: Any = None, stage: int | None = None
    ) -> int:
        node = name, operands, detail
        if (place := self._places.get(node)) is None:
            if stage is None:
                stages = [self.stages[operand] for operand in operands]
                if (stage := max(stages)) == SUMMED and ROWWISE in stages:
                    raise Untraceable("a row depends on a sum over the rows")
            place = self._places[node] = len(self.nodes)
            self.nodes.append(node)
            self.stages.append(stage)
        return place

    @property
    def n_inputs(self) -> tuple[int, int]:
        return self._counts["parameter"], self._counts["column"]

    def _input(self, name: str, stage: int) -> Symbol:
        self._counts[name] += 1
        return Symbol(self, self.record(name, (), self._counts[name] - 1, stage))

    def parameter(self) -> Symbol:
        """The next number that each member of the batch brings."""
        return self._input("parameter", SHARED)

    def column(self) -> Symbol:
        """The next number that each row brings."""
        return self._input("column", ROWWISE)

    def symbol(self, value: Any) -> Symbol:
        if type(value) is Symbol:
            return value
        if np.size(value) != 1:
            raise Untraceable("an array among the constants")
        # As text, so that NaN equals itself and -0.0 differs from 0.0.
        return Symbol(self, self.record("constant", (), float(np.ravel(value)[0]).hex(), CONSTANT))

    def place(self, value: Any) -> int:
        """Where the value stands, sign included."""
        symbol = self.symbol(value)
        return self.record("negate", (symbol.place,)) if symbol.negated else symbol.place

    def apply(self, name: str, *values: Any, detail: Any = None) -> Symbol:
        return Symbol(self, self.record(name, tuple(map(self.place, values)), detail))


def _is_operand(value: Any) -> bool:
    return isinstance(value, (Symbol, float, int, np.generic, np.ndarray))


class Symbol:
    """A place in a trace. Its sign is kept apart, so that negating is seldom an operation.

    A condition is 1 where it holds and 0 elsewhere.
    """

    __slots__ = ("negated", "place", "trace")

    def __init__(self, trace: Trace, place: int, negated: bool = False) -> None:
        self.trace, self.place, self.negated = trace, place, negated

    @property
    def shape(self) -> tuple[int, int]:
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
        low, high = self.place, other.place
        place = self.trace.record("multiply", (low, high) if low < high else (high, low))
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
        product: Any = 1.0
        for _ in range(abs(int(power))):
            product = (self if power > 0 else 1 / self) * product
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

    __radd__, __rmul__, __and__ = __add__, __mul__, __mul__

    def __bool__(self) -> bool:
        raise Untraceable("a branch on a value")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise Untraceable("a conversion to an array")

    def _row_sum(self) -> Symbol:
        if self.shape[-1] == 1:
            return self
        return Symbol(
            self.trace, self.trace.record("sum", (self.place,), None, SUMMED), self.negated
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if not all(map(_is_operand, inputs)):
            return NotImplemented
        if (ufunc, method, options) == (np.add, "reduce", {"axis": -1, "keepdims": True}):
            return self._row_sum()
        if method != "__call__" or options:
            raise Untraceable(f"{ufunc.__name__}.{method}")
        if ufunc in _OPERATORS:
            return _OPERATORS[ufunc](self.trace.symbol(inputs[0]), *inputs[1:])
        if ufunc in (np.maximum, np.minimum, np.fmin, np.exp, np.expm1, np.log, np.log1p):
            return self.trace.apply(ufunc.__name__, *inputs)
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
    """Whether it holds anywhere, or might: for skipping work that no element needs."""
    return isinstance(condition, Symbol) or bool(np.any(condition))
