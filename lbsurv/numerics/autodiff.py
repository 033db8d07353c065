"""Exact gradients and Hessians of NumPy formulas, by reverse-mode automatic differentiation.

Second derivatives come from the edge-pushing algorithm. A node's adjoint is the first derivative of
the result by that node, and an edge between two nodes is the second derivative by that pair.

Values have shape (batch, rows), or (batch, 1) when all rows share them. One sweep gives the
gradient and Hessian of a weighted sum over rows; terms that involve only shared values are
summed as soon as they arise.
"""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A float, an array or a Variable: formulas are written once for all three.
Value = Any
# First partials by parent, and second partials as (parent, parent, value) with each pair once.
Partials = tuple[Sequence[Any], Sequence[tuple[int, int, Any]]]

_serial = itertools.count(1)
# Added to the rank of a row-wise node, to put it above every shared one.
_ROWWISE = 1 << 60
# A partial derivative that is this very object needs no multiplication.
_ONE = 1.0


class Variable:
    """A value that remembers how it was computed. It supports arithmetic and common ufuncs.

    `parents` are the variables that it was computed from, and `partials()` returns its derivatives
    by them. An input has neither.
    """

    __slots__ = ("parents", "partials", "rank", "rowwise", "value")

    def __init__(
        self,
        value: Array,
        parents: tuple[Variable, ...] = (),
        partials: Callable[[], Partials] | None = None,
    ) -> None:
        self.value = value
        self.parents = parents
        self.partials = partials
        self.rowwise = value.shape[-1] != 1
        # The sweep goes down the ranks: row-wise nodes, then shared ones. Inputs are negative.
        if not parents:
            self.rank = -next(_serial)
        elif self.rowwise:
            self.rank = next(_serial) + _ROWWISE
        else:
            self.rank = next(_serial)

    def __add__(self, other: Value) -> Variable:
        if isinstance(other, Variable):
            return Variable(self.value + other.value, (self, other), lambda: ((_ONE, _ONE), ()))
        if isinstance(other, float) and other == 0:
            return self
        return Variable(self.value + other, (self,), lambda: ((_ONE,), ()))

    def __sub__(self, other: Value) -> Variable:
        if isinstance(other, Variable):
            return Variable(self.value - other.value, (self, other), lambda: ((_ONE, -1.0), ()))
        return self + (-other)

    def __rsub__(self, other: Value) -> Variable:
        return Variable(other - self.value, (self,), lambda: ((-1.0,), ()))

    def __neg__(self) -> Variable:
        return Variable(-self.value, (self,), lambda: ((-1.0,), ()))

    def __mul__(self, other: Value) -> Variable:
        if isinstance(other, Variable):
            left, right = self.value, other.value
            return Variable(left * right, (self, other), lambda: ((right, left), ((0, 1, _ONE),)))
        if isinstance(other, float) and other == 1:
            return self
        return Variable(self.value * other, (self,), lambda: ((other,), ()))

    def __truediv__(self, other: Value) -> Variable:
        reciprocal = other**-1 if isinstance(other, Variable) else 1.0 / other
        return self * reciprocal

    def __rtruediv__(self, other: Value) -> Variable:
        return self**-1 * other

    def __pow__(self, power: Value) -> Variable:
        if isinstance(power, Variable):
            return np.exp(power * np.log(self))
        x = self.value
        return chain(
            self,
            x**power,
            lambda: (power * x ** (power - 1), power * (power - 1) * x ** (power - 2)),
        )

    def __rpow__(self, base: Value) -> Variable:
        return np.exp(self * np.log(base))

    def __abs__(self) -> Variable:
        return np.absolute(self)  # type: ignore[call-overload]

    __radd__ = __add__
    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **options: Any) -> Any:
        """Apply a NumPy ufunc to a variable, if its derivatives are known."""
        name = ufunc.__name__
        if method == "__call__" and not options:
            if name in _UNARY:
                x = self.value
                y = ufunc(x)
                return chain(self, y, lambda: _UNARY[name](x, y))
            if name in _OPERATORS:
                first, second = inputs
                if first is self:
                    return getattr(self, f"__{_OPERATORS[name]}__")(second)
                return getattr(self, f"__r{_OPERATORS[name]}__")(first)
            if name in COMPOSED:
                return COMPOSED[name](*inputs)
        supported = ", ".join([*_UNARY, *COMPOSED])
        raise TypeError(
            f"lbsurv cannot differentiate {name}; use arithmetic and these of NumPy and "
            f"scipy.special: {supported}"
        )


# From a ufunc's name to that of Python's method for the same operator.
_OPERATORS = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "truediv",
    "power": "pow",
}
# The first and second derivatives of each function, from its argument x and its value y.
_UNARY: dict[str, Callable[[Array, Array], tuple[Any, Any]]] = {
    "exp": lambda x, y: (y, y),
    "expm1": lambda x, y: (np.exp(x), np.exp(x)),
    "log": lambda x, y: (1 / x, -1 / x**2),
    "log1p": lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2),
    "sqrt": lambda x, y: (0.5 / y, -0.25 / (x * y)),
    "square": lambda x, y: (2 * x, 2.0),
    "negative": lambda x, y: (-1.0, 0.0),
    "sinh": lambda x, y: (np.cosh(x), y),
    "cosh": lambda x, y: (np.sinh(x), y),
    "tanh": lambda x, y: (np.cosh(x) ** -2, -2 * y * np.cosh(x) ** -2),
    "arcsinh": lambda x, y: (1 / np.cosh(y), -np.tanh(y) / np.cosh(y) ** 2),
    "arctanh": lambda x, y: (1 / (1 - x * x), 2 * x / (1 - x * x) ** 2),
    "absolute": lambda x, y: (np.sign(x), 0.0),
    "sin": lambda x, y: (np.cos(x), -y),
    "cos": lambda x, y: (-np.sin(x), -y),
    "tan": lambda x, y: (1 + y * y, 2 * y * (1 + y * y)),
    "arcsin": lambda x, y: (1 / np.cos(y), x / np.cos(y) ** 3),
    "arccos": lambda x, y: (-1 / np.sin(y), -x / np.sin(y) ** 3),
    "arctan": lambda x, y: (1 / (1 + x * x), -2 * x / (1 + x * x) ** 2),
}


def value_of(x: Value) -> Any:
    """Return the plain value of a variable, and anything else as it is."""
    return x.value if isinstance(x, Variable) else x


def chain(x: Value, value: Any, derivatives: Callable[[], tuple[Any, Any]]) -> Value:
    """Return the `value` of a function of x, as a variable if x is one.

    `derivatives()` returns the function's first and second derivatives, for the chain rule. It is
    called only if they are needed.
    """
    if not isinstance(x, Variable):
        return value

    def partials() -> Partials:
        first, second = derivatives()
        return (first,), ((0, 0, second),)

    return Variable(value, (x,), partials)


def combine(arguments: Sequence[Value], value: Any, partials: Callable[[], Partials]) -> Value:
    """Act as `chain` for a function of several arguments, any of which may be constant."""
    varying = [i for i, argument in enumerate(arguments) if isinstance(argument, Variable)]
    if not varying:
        return value
    if len(varying) == len(arguments):
        return Variable(value, tuple(arguments), partials)
    renumbered = {old: new for new, old in enumerate(varying)}

    def partials_by_varying() -> Partials:
        firsts, seconds = partials()
        kept_seconds = [
            (renumbered[i], renumbered[j], second)
            for i, j, second in seconds
            if i in renumbered and j in renumbered
        ]
        return [firsts[i] for i in varying], kept_seconds

    return Variable(value, tuple(arguments[i] for i in varying), partials_by_varying)


def where(condition: Array, if_true: Value, if_false: Value) -> Value:
    """Act as `np.where`, with derivatives by both choices."""
    value = np.where(condition, value_of(if_true), value_of(if_false))
    return combine((if_true, if_false), value, lambda: ((1.0 * condition, 1.0 * ~condition), ()))


def logaddexp(a: Value, b: Value) -> Value:
    """Return log(e^a + e^b), several times faster than NumPy, whose loop is not vectorised."""
    x, y = value_of(a), value_of(b)
    ratio = np.exp(np.fmin(-np.abs(x - y), 0.0))

    def partials() -> Partials:
        larger_share = 1 / (1 + ratio)
        smaller_share = ratio * larger_share
        curvature = larger_share * smaller_share
        x_is_larger = x > y
        by_x = np.where(x_is_larger, larger_share, smaller_share)
        by_y = np.where(x_is_larger, smaller_share, larger_share)
        return (by_x, by_y), ((0, 0, curvature), (1, 1, curvature), (0, 1, -curvature))

    return combine((a, b), np.maximum(x, y) + np.log1p(ratio), partials)


# Functions that are built from others, by their ufuncs' names. `special_functions` adds SciPy's.
COMPOSED: dict[str, Callable[..., Value]] = {
    "logaddexp": logaddexp,
    "log2": lambda x: np.log(x) / np.log(2),
    "log10": lambda x: np.log(x) / np.log(10),
    "reciprocal": lambda x: 1 / x,
}


def _product(a: Array, b: Any) -> Array:
    return a if b is _ONE else a * b


def _absorbing_product(a: Array, b: Any) -> Array:
    """Return a * b, where zero times anything is zero, even infinity or NaN."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


class Derivatives:
    """The gradient and Hessian of sum(weights * output) over rows, by the output's inputs.

    `weights` has the full (batch, rows) shape. The derivatives by a row-wise input keep one entry
    per row, and with `by_row` so do those by a shared input. Without `second`, only the gradient is
    computed. With `absorb`, zero times infinity is zero, as is right where an overflowed term has
    no influence.
    """

    def __init__(
        self,
        output: Value,
        weights: Value,
        second: bool = True,
        absorb: bool = False,
        by_row: bool = False,
    ) -> None:
        self._by_row = by_row
        # Nodes are known by their ranks. An edge is filed under the higher of its two.
        self._adjoints: dict[int, Array] = {}
        self._edges: dict[int, dict[int, Array]] = defaultdict(dict)
        self._nodes: dict[int, Variable] = {}
        # A heap of negated ranks, so that the highest comes off first.
        self._pending: list[int] = []
        self._times = _absorbing_product if absorb else _product
        if isinstance(output, Variable):
            self._add_adjoint(output, weights)
        while self._pending:
            highest_rank = -heapq.heappop(self._pending)
            self._eliminate(self._nodes[highest_rank], second)

    def first(self, x: Variable) -> Array | None:
        """Return the first derivative by an input, or None if the output does not depend on it."""
        return self._adjoints.get(x.rank)

    def second(self, x: Variable, y: Variable) -> Array | None:
        """Return the second derivative by two inputs, or None if it is identically zero."""
        return self._edges.get(max(x.rank, y.rank), {}).get(min(x.rank, y.rank))

    def _add_adjoint(self, node: Variable, term: Array) -> None:
        """Add a term to the node's adjoint, and queue the node if it is new and has parents."""
        if not (node.rowwise or self._by_row) and term.shape[-1] != 1:
            term = np.add.reduce(term, -1, keepdims=True)
        rank = node.rank
        if rank in self._adjoints:
            self._adjoints[rank] = self._adjoints[rank] + term
            return
        self._adjoints[rank] = term
        self._nodes[rank] = node
        if rank > 0:
            heapq.heappush(self._pending, -rank)

    def _add_edge(self, x: Variable, y: Variable, term: Array, mirrored: bool) -> None:
        """Add a term to the second derivative by x and y.

        A `mirrored` term stands for both (x, y) and (y, x), so it counts twice on the diagonal.
        """
        if not (x.rowwise or y.rowwise or self._by_row) and term.shape[-1] != 1:
            term = np.add.reduce(term, -1, keepdims=True)
        if mirrored and x is y:
            term = term + term
        high, low = (x.rank, y.rank) if x.rank > y.rank else (y.rank, x.rank)
        edges = self._edges[high]
        edges[low] = edges[low] + term if low in edges else term

    def _eliminate(self, node: Variable, second: bool) -> None:
        """Hand a node's adjoint and second-order edges on to its parents."""
        times = self._times
        parents = node.parents
        adjoint = self._adjoints.pop(node.rank)
        firsts, seconds = node.partials()  # type: ignore[misc]
        for parent, slope in zip(parents, firsts, strict=True):
            self._add_adjoint(parent, times(adjoint, slope))
        if not second:
            return
        for rank, edge in self._edges.pop(node.rank, {}).items():
            if rank == node.rank:
                # The node's edge to itself goes to every pair of its parents.
                for i, parent in enumerate(parents):
                    pushed = times(edge, firsts[i])
                    for j in range(i + 1):
                        self._add_edge(parent, parents[j], times(pushed, firsts[j]), i != j)
            else:
                other = self._nodes[rank]
                for parent, slope in zip(parents, firsts, strict=False):
                    pushed = edge if slope is _ONE else times(edge, slope)
                    self._add_edge(parent, other, pushed, True)
        # The node's own second derivatives create new edges.
        for i, j, curvature in seconds:
            self._add_edge(parents[i], parents[j], times(adjoint, curvature), i != j)
