"""What a formula from an untrusted file may do: a grammar, and caps on the values it meets."""

import ast
import math
from collections.abc import Iterator
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.formula import budget
from lbsurv.formula.budget import unsafe_formula_error
from lbsurv.formula.caps import MOST_CELLS, MOST_COLUMNS
from lbsurv.formula.expressions import Expression, is_module_member
from lbsurv.formula.transforms import ELEMENTWISE_NUMPY, KNOWN_NAMES, MODULES

# The grammar allows only these members of modules, functions, methods, parts of dates and nodes.
_MEMBERS = {
    "np": ELEMENTWISE_NUMPY | {"where", "isnan", "inf", "nan", "pi"},
    "pd": {"cut", "qcut", "isna", "notna"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}
_FUNCTIONS = (KNOWN_NAMES.keys() - MODULES) | {"abs"}
_METHODS = ("isin", "between", "fillna", "isna", "notna", "isnull", "notnull", "map")
_DATE_PARTS = ("days", "year", "month")
_NODES = (
    *(ast.Name, ast.Load, ast.List, ast.Tuple, ast.Dict, ast.Constant),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
# The functions that work element by element and may be given text.
_TAKES_TEXT = ("where", "isin", "isna", "notna")
# The calls whose arguments are not broadcast against each other.
_NOT_BROADCAST = (*_METHODS, "C", "I", "Q", "lag", "offset", "cut", "qcut")
_SPLINES = ("bs", "cr", "cc", "cs", "ns")
# The keywords for which a numeric function may be given text.
_TEXT_KEYWORDS = ("extrapolation", "constraints", "dtype")
# The cap on Python's integers, whose arithmetic slows as they grow.
_MOST_BITS = 10_000
# The cost of one number in a result. The check for overflow makes copies.
_CELL = 3 * budget.STORED_CELL
# The keywords that say how often, how far or to how many digits.
_COUNT_KEYWORDS = ("offset", "decimals", "precision", "limit")
# The functions that take such counts by position, after the column.
_TAKES_COUNTS = ("lag", "round")
_MOST_COUNT = 10**6


def _allowed_children(node: ast.AST) -> list[ast.AST] | None:
    """Return the parts of the node that are still to check, or None if the grammar forbids it."""
    if isinstance(node, ast.Attribute):
        return _allowed_in_attribute(node)
    if isinstance(node, ast.Call):
        return _allowed_in_call(node)
    unpacks_a_dict = isinstance(node, ast.Dict) and None in node.keys
    if not isinstance(node, _NODES) or unpacks_a_dict:
        return None
    return list(ast.iter_child_nodes(node))


def _allowed_in_attribute(node: ast.Attribute) -> list[ast.AST] | None:
    """Allow a listed member of a module, as in np.pi, or a part of a date, as in x.dt.year."""
    owner = node.value
    if isinstance(owner, ast.Name) and is_module_member(node):
        return [] if node.attr in _MEMBERS[owner.id] else None
    if isinstance(owner, ast.Attribute) and owner.attr == "dt" and node.attr in _DATE_PARTS:
        return [owner.value]
    return None


def _allowed_in_call(call: ast.Call) -> list[ast.AST] | None:
    """Allow a listed function or method, unless it is given **options or a private keyword."""
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in call.keywords):
        return None
    function = call.func
    arguments: list[ast.AST] = [*call.args, *(keyword.value for keyword in call.keywords)]
    if isinstance(function, ast.Name):
        return arguments if function.id in _FUNCTIONS else None
    if is_module_member(function, is_bare_call=not arguments):
        return [function, *arguments]
    if isinstance(function, ast.Attribute) and function.attr in _METHODS:
        return [function.value, *arguments]
    return None


def check_grammar(expression: Expression) -> None:
    """Raise `NeedsTrust` if any part of the expression lies outside the grammar."""
    pending: list[ast.AST] = [expression.tree]
    while pending:
        node = pending.pop()
        children = _allowed_children(node)
        if children is None:
            forbidden = expression.part(node) if isinstance(node, ast.expr) else expression
            raise unsafe_formula_error(forbidden.text)
        pending += children


def _leaves(value: Any) -> Iterator[Any]:
    """Yield the items inside any nesting of lists, tuples and the values of dictionaries."""
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, list | tuple):
            pending += item
        else:
            yield item


def _is_text(value: Any) -> bool:
    """Return whether the value is text, or an array of text or of Python objects."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return isinstance(value, str | bytes) or kind in ("O", "U", "S")


def _is_plain(value: Any) -> bool:
    """Return whether it holds fixed-size numbers or times, whose arithmetic takes a fixed time."""
    if isinstance(value, int):
        return abs(value) < 2**63
    if isinstance(value, float | complex | pd.Timestamp | pd.Timedelta) or value is None:
        return True
    return isinstance(value, np.ndarray | np.generic | pd.Series) and not _is_text(value)


def _item_cells(value: Any) -> float:
    """Return the room that the value's largest element takes in a NumPy array, in floats."""
    if not _is_text(value):
        return 1.0
    items = [value] if isinstance(value, str | bytes) else np.asarray(value, object).flat
    return max([1.0, *(len(item) / 2 for item in items if isinstance(item, str | bytes))])


def _check_integers(term: str, operator: str, operands: list[int]) -> None:
    """Refuse an operation on Python's integers if they or its result would be huge."""
    bits = [operand.bit_length() for operand in operands]
    if operator == "pow":
        bits.append(bits[0] * operands[-1])
    elif operator == "lshift":
        bits.append(operands[-1])
    if max(bits) > _MOST_BITS:
        raise unsafe_formula_error(term)


def _check_counts(term: str, name: str, args: list[Any], options: dict[str, Any]) -> None:
    """Refuse a call that asks for a huge lag, number of digits or the like."""
    counts = [options.get(keyword) for keyword in _COUNT_KEYWORDS]
    if name in _TAKES_COUNTS:
        counts = [*args[1:], *counts]
    for count in counts:
        if isinstance(count, Real | Decimal) and not abs(float(count)) <= _MOST_COUNT:
            raise unsafe_formula_error(term)


class Allowance:
    """Checks the values that one formula's operations meet, and pays for the cells that they give.

    During loading it draws on the file's budget. Afterwards, new rows get a budget that follows
    their number. Each method takes the text of the `term`, for its error.
    """

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows
        current = budget.current()
        if current is not None:
            self._budget = current
        else:
            cells = min(MOST_CELLS, 20 * MOST_COLUMNS * max(n_rows, 100))
            self._budget = budget.Budget(cells * _CELL)

    def _spend(self, term: str, cells: float) -> None:
        """Pay for the cells beyond one column, which is already part of any operation's cost."""
        self._budget.spend(max(cells - self._n_rows, 0) * _CELL, f"term {term!r}")

    def _shapes(self, term: str, operands: list[Any]) -> list[tuple[int, ...]]:
        """Pay for making arrays of any lists among the operands, and then return their shapes."""
        shapes = []
        for operand in operands:
            if isinstance(operand, list | tuple | dict):
                leaves = list(_leaves(operand))
                budget.spend(len(leaves) * budget.PYTHON_STEP, f"term {term!r}")
                count = sum(getattr(leaf, "size", 1) for leaf in leaves)
                self._spend(term, count * max(map(_item_cells, leaves), default=1.0))
            columns = _leaves(operand) if isinstance(operand, dict) else [operand]
            shapes += [np.shape(column) for column in columns]
        return shapes

    def _broadcast(self, term: str, operands: list[Any], with_text: bool = False) -> None:
        """Pay for the array that broadcasting the operands against each other would give."""
        shapes = self._shapes(term, operands)
        n_axes = max(map(len, shapes), default=0)
        cells: float = 1
        for axis in range(1, n_axes + 1):
            cells *= max(shape[-axis] for shape in shapes if len(shape) >= axis)
        if with_text:
            cells *= max(map(_item_cells, _leaves(operands)))
        self._spend(term, cells)

    def check_operator(self, term: str, name: str, operands: list[Any]) -> None:
        """Check and pay for arithmetic. `name` is the operator's, such as "pow"."""
        if all(isinstance(operand, int) for operand in operands):
            _check_integers(term, name, operands)
            return
        has_array = any(isinstance(operand, np.ndarray | pd.Series) for operand in operands)
        # Times an array, a list is an array too; times a number, it would be repeated.
        leaves = _leaves(operands) if has_array else operands
        if not all(isinstance(leaf, int) or _is_plain(leaf) for leaf in leaves):
            raise unsafe_formula_error(term)
        self._broadcast(term, operands)
        if name == "matmul":
            left, right = map(np.shape, operands)
            self._spend(term, math.prod(left) * math.prod(right[1:]))

    def check_comparison(self, term: str, operands: list[Any]) -> None:
        """Pay for the result of a comparison."""
        self._broadcast(term, operands)

    def check_call(self, term: str, name: str, args: list[Any], options: dict[str, Any]) -> None:
        """Check and pay for a call of `name`. A method's first argument is its column."""
        _check_counts(term, name, args, options)
        operands = [*args, *options.values()]
        if name in _NOT_BROADCAST:
            self._check_unbroadcast_call(term, name, operands, options)
        elif name == "hashed":
            self._broadcast(term, operands[:1], with_text=True)
        elif name in _TAKES_TEXT:
            self._broadcast(term, operands, with_text=True)
        elif name in _MEMBERS["contr"] - {"poly"} or name[0].isupper():
            # These are contrasts, such as contr.sum or Treatment.
            self._shapes(term, operands)
        else:
            self._check_numeric_call(term, name, args, options)

    def _check_unbroadcast_call(
        self, term: str, name: str, operands: list[Any], options: dict[str, Any]
    ) -> None:
        """Pay for each operand alone, and refuse a map() of a function or isin() with `kind`."""
        self._shapes(term, [value for value in operands if not isinstance(value, dict)])
        if name == "map" and not isinstance(operands[-1], dict | pd.Series):
            raise unsafe_formula_error(term)
        if name == "isin" and "kind" in options:
            raise unsafe_formula_error(term)
        if name == "isin" and any(map(_is_text, _leaves(operands))):
            # Text may be compared pair by pair.
            self._spend(term, math.prod(np.size(value) for value in operands) / 100)

    def _check_numeric_call(
        self, term: str, name: str, args: list[Any], options: dict[str, Any]
    ) -> None:
        """Allow only plain numbers, apart from the settings that are given as text."""
        is_spline = name in _SPLINES
        values = []
        for key, value in [*enumerate(args), *options.items()]:
            # Any argument of a spline may be text, except the first.
            may_be_text = key in _TEXT_KEYWORDS or (is_spline and key != 0)
            if not (may_be_text and isinstance(value, str)):
                values.append(value)
        is_float = str(options.get("dtype", "float")).startswith("float")
        if not (is_float and all(map(_is_plain, _leaves(values)))):
            raise unsafe_formula_error(term)
        if is_spline:
            self._shapes(term, values)
        else:
            self._broadcast(term, values)
