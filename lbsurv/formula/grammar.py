"""What a formula from an untrusted file may do: a grammar, and limits on the values it meets."""

import ast
import math
from collections.abc import Iterator
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.formula import budget
from lbsurv.formula.budget import runs_code
from lbsurv.formula.caps import MOST_CELLS, MOST_COLUMNS
from lbsurv.formula.expressions import Expression, is_module_member
from lbsurv.formula.transforms import ELEMENTWISE_NUMPY, KNOWN_NAMES, MODULES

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
_TAKES_TEXT = ("where", "isin", "isna", "notna")
_MOST_BITS = 10_000
# The check for overflow makes copies.
_CELL = 3 * budget.STORED_CELL
# Arguments that say how often, how far or to how many digits.
_COUNTS, _COUNTS_BY_PLACE = ("offset", "decimals", "precision", "limit"), ("lag", "round")
_MOST_COUNT = 10**6


def _allowed_children(node: ast.AST) -> list[ast.AST] | None:
    """The parts still to check, or None if the grammar lacks this node."""
    if isinstance(node, ast.Attribute):
        owner = node.value
        if isinstance(owner, ast.Name) and is_module_member(node):
            return [] if node.attr in _MEMBERS[owner.id] else None
        is_date_part = isinstance(owner, ast.Attribute) and owner.attr == "dt"
        return [owner.value] if is_date_part and node.attr in _DATE_PARTS else None  # type: ignore[attr-defined]
    if isinstance(node, ast.Call):
        function, names = node.func, [keyword.arg or "_" for keyword in node.keywords]
        arguments: list[ast.AST] = [*node.args, *(keyword.value for keyword in node.keywords)]
        if any(name.startswith("_") for name in names):
            return None
        if isinstance(function, ast.Name):
            return arguments if function.id in _FUNCTIONS else None
        if is_module_member(function, is_bare_call=not arguments):
            return [function, *arguments]
        if isinstance(function, ast.Attribute) and function.attr in _METHODS:
            return [function.value, *arguments]
        return None
    if not isinstance(node, _NODES) or (isinstance(node, ast.Dict) and None in node.keys):
        return None
    return list(ast.iter_child_nodes(node))


def check_grammar(expression: Expression) -> None:
    pending: list[ast.AST] = [expression.tree]
    while pending:
        node = pending.pop()
        children = _allowed_children(node)
        if children is None:
            raise runs_code(
                expression.part(node).text if isinstance(node, ast.expr) else expression.text
            )
        pending += children


def _leaves(value: Any) -> Iterator[Any]:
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
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return isinstance(value, str | bytes) or kind in ("O", "U", "S")


def _is_plain(value: Any) -> bool:
    """Numbers, dates and durations of fixed size, whose arithmetic takes fixed time."""
    if isinstance(value, int):
        return abs(value) < 2**63
    if isinstance(value, float | complex | pd.Timestamp | pd.Timedelta) or value is None:
        return True
    return isinstance(value, np.ndarray | np.generic | pd.Series) and not _is_text(value)


def _item_cells(value: Any) -> float:
    """The room that one element takes in a NumPy array, in floats."""
    if not _is_text(value):
        return 1.0
    items = [value] if isinstance(value, str | bytes) else np.asarray(value, object).flat
    return max([1.0, *(len(item) / 2 for item in items if isinstance(item, str | bytes))])


class Allowance:
    """Checks the values that one formula's operations meet, and pays for the cells that they give.
    After loading, new rows get a budget that follows their number."""

    def __init__(self, n_rows: int) -> None:
        cells = min(MOST_CELLS, 20 * MOST_COLUMNS * max(n_rows, 100))
        self._n_rows = n_rows
        self._budget = budget.current() or budget.Budget(cells * _CELL)

    def _spend(self, term: str, cells: float) -> None:
        """One column is part of the cost of any operation."""
        self._budget.spend(max(cells - self._n_rows, 0) * _CELL, f"term {term!r}")

    def _shapes(self, term: str, operands: list[Any]) -> list[tuple[int, ...]]:
        """The operands' shapes, once it is known that arrays can be made of them."""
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
        shapes = self._shapes(term, operands)
        axes = range(1, max(map(len, shapes), default=0) + 1)
        cells = math.prod(max(s[-axis] for s in shapes if len(s) >= axis) for axis in axes)
        self._spend(term, cells * max(map(_item_cells, _leaves(operands))) if with_text else cells)

    def check_operator(self, term: str, name: str, operands: list[Any]) -> None:
        if all(isinstance(operand, int) for operand in operands):
            bits = [operand.bit_length() for operand in operands]
            growth = {"pow": bits[0] * operands[-1], "lshift": operands[-1]}.get(name, 0)
            if max(*bits, growth) > _MOST_BITS:
                raise runs_code(term)
            return
        has_array = any(isinstance(operand, np.ndarray | pd.Series) for operand in operands)
        # Times an array, a list is an array too; times a number, it would be repeated.
        leaves = _leaves(operands) if has_array else operands
        if not all(isinstance(leaf, int) or _is_plain(leaf) for leaf in leaves):
            raise runs_code(term)
        self._broadcast(term, operands)
        if name == "matmul":
            left, right = map(np.shape, operands)
            self._spend(term, math.prod(left) * math.prod(right[1:]))

    def check_comparison(self, term: str, operands: list[Any]) -> None:
        self._broadcast(term, operands)

    def check_call(self, term: str, name: str, args: list[Any], options: dict[str, Any]) -> None:
        """`name` is the function's or the method's; a method's first argument is its column."""
        operands = [*args, *options.values()]
        settings = [*args[1:]] * (name in _COUNTS_BY_PLACE) + [options.get(n) for n in _COUNTS]
        if any(
            isinstance(v, Real | Decimal) and not abs(float(v)) <= _MOST_COUNT for v in settings
        ):
            raise runs_code(term)
        if name in _METHODS or name in ("C", "I", "Q", "lag", "offset", "cut", "qcut"):
            self._shapes(term, [value for value in operands if not isinstance(value, dict)])
            if name == "map" and not isinstance(operands[-1], dict | pd.Series):
                raise runs_code(term)
            if name == "isin" and "kind" in options:
                raise runs_code(term)
            if name == "isin" and any(map(_is_text, _leaves(operands))):
                self._spend(term, math.prod(np.size(value) for value in operands) / 100)
        elif name in _TAKES_TEXT or name == "hashed":
            self._broadcast(term, operands[:1] if name == "hashed" else operands, with_text=True)
        elif name in _MEMBERS["contr"] - {"poly"} or name[0].isupper():
            self._shapes(term, operands)
        else:
            texts = ("extrapolation", "constraints", "dtype")
            is_spline = name in ("bs", "cr", "cc", "cs")
            values = [
                value
                for key, value in [*enumerate(args), *options.items()]
                if not (isinstance(value, str) and (key in texts or (is_spline and key)))
            ]
            is_float = str(options.get("dtype", "float")).startswith("float")
            if not (is_float and all(map(_is_plain, _leaves(values)))):
                raise runs_code(term)
            self._shapes(term, values) if is_spline else self._broadcast(term, values)
