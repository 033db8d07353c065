"""Computing a formula's expressions on a frame, as Python would but without silent overflow."""

import ast
import copy
import operator
from collections.abc import Callable
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.errors import InputError, pass_on_interruption, shortened
from lbsurv.formula import budget
from lbsurv.formula.expressions import Expression, is_module_member
from lbsurv.formula.grammar import Allowance, check_grammar
from lbsurv.formula.scope import Scope, column_for
from lbsurv.formula.snapshots import ModuleByName
from lbsurv.formula.transforms import KNOWN_NAMES, State, TransformCalls, is_among

# What an expression's transforms learned, by the number of the call, from 1.
States = dict[int, State]
# Hooks and functions get names that no formula can spell, so they never meet a column's.
_HOOK, _FUNCTION = "(hooks)", "(function) "
_OPERATORS = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Mod: "mod"},
    **{ast.FloorDiv: "floordiv", ast.Pow: "pow", ast.MatMult: "matmul", ast.BitAnd: "and_"},
    **{ast.BitOr: "or_", ast.BitXor: "xor", ast.LShift: "lshift", ast.RShift: "rshift"},
}
_PASS_THROUGH = [KNOWN_NAMES[name] for name in ("I", "offset", "lag")]


def _hook(name: str, *args: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    hook = ast.Attribute(ast.Name(_HOOK, ast.Load()), name, ast.Load())
    return ast.Call(hook, list(args), keywords or [])


class _Routing(ast.NodeTransformer):
    """Sends every call and operation through the hooks."""

    def __init__(self, local: frozenset[str]) -> None:
        self._local, self._n_calls = local, 0

    def _function(self, name: ast.Name) -> ast.Name:
        return name if name.id in self._local else ast.Name(_FUNCTION + name.id, ast.Load())

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and is_module_member(node):
            return ast.Attribute(self._function(node.value), node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        name = ast.Constant(_OPERATORS[type(node.op)])
        return _hook("operate", name, self.visit(node.left), self.visit(node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        left, *rest = (self.visit(side) for side in (node.left, *node.comparators))
        return ast.Compare(
            _hook("first_compared", left), node.ops, [_hook("next_compared", s) for s in rest]
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, is_bare = node.func, not (node.args or node.keywords)
        args = [self.visit(arg) for arg in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        self._n_calls += 1
        name = ast.Constant(getattr(function, "id", getattr(function, "attr", "")))
        head = ast.Constant(self._n_calls), name
        if isinstance(function, ast.Attribute) and not is_module_member(function, is_bare):
            return _hook("method", *head, self.visit(function.value), *args, keywords=keywords)
        callee = (
            self._function(function) if isinstance(function, ast.Name) else self.visit(function)
        )
        return _hook("call", *head, callee, *args, keywords=keywords)


@lru_cache(maxsize=256)
def _compiled(source: str, local: frozenset[str]) -> CodeType:
    tree = _Routing(local).visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _kind(value: Any) -> str:
    is_array = isinstance(value, np.ndarray | pd.Series)
    return str(getattr(value.dtype, "kind", "O")) if is_array else ""


def _widened(value: Any) -> Any:
    return value.astype(float) if _kind(value) == "f" and value.dtype != float else value


def _with_integers_as(dtype: type, args: list[Any]) -> list[Any]:
    return [arg.astype(dtype) if _kind(arg) in ("i", "u") else arg for arg in args]


def _floats(value: Any) -> Any:
    return value.to_numpy(float, na_value=np.nan) if isinstance(value, pd.Series) else value * 1.0


def _without_overflow(function: Callable[..., Any], args: list[Any], is_own: bool) -> Any:
    """function(*args); but computed in floats if its integers would wrap around."""
    result = function(*args)
    kinds = ("i", "u", "f", "b") if is_own else ("i", "u")
    if _kind(result) not in kinds or not any(_kind(arg) in ("i", "u") for arg in args):
        return result

    def agrees(other: Any) -> bool:
        return bool(np.allclose(_floats(result), _floats(other), 1e-9, 0, equal_nan=True))

    try:
        in_floats = function(*_with_integers_as(float, args))
        if agrees(in_floats):
            return result
        if not is_own:
            largest = np.iinfo(getattr(result.dtype, "numpy_dtype", result.dtype)).max
            return in_floats if (np.abs(_floats(in_floats)) >= largest).any() else result
    except Exception as error:  # It needs integers, as indexing and masks do.
        pass_on_interruption(error)
        return result
    try:
        # Python's own integers cannot overflow, so they settle it.
        return result if agrees(function(*_with_integers_as(object, args))) else in_floats
    except Exception as error:
        pass_on_interruption(error)
        return in_floats


class _Hooks:
    def __init__(self, evaluator: "Evaluator", term: str, states: States) -> None:
        self._evaluator, self._term, self._states = evaluator, term, states
        self._allowance = evaluator.allowance
        self._compared: list[Any] = []

    def operate(self, name: str, left: Any, right: Any) -> Any:
        if name == "xor" and type(right) in (int, float) and not self._evaluator.scope.version_1:
            raise InputError(
                f"In {self._term!r}, '^' is Python's exclusive or. For a power, write "
                f"{self._term.replace(' ^ ', ' ** ')}."
            )
        if self._allowance:
            self._allowance.check_operator(self._term, name, [left, right])
        return _without_overflow(getattr(operator, name), [_widened(left), _widened(right)], False)

    def first_compared(self, value: Any) -> Any:
        self._compared.append(value)
        return value

    def next_compared(self, value: Any) -> Any:
        if self._allowance:
            # With chained comparisons nested in others, any earlier operand may be its partner.
            for other in {np.shape(v): v for v in self._compared}.values():
                self._allowance.check_comparison(self._term, [other, value])
        return self.first_compared(value)

    def method(self, number: int, name: str, owner: Any, /, *args: Any, **options: Any) -> Any:
        if self._allowance:
            if not isinstance(owner, pd.Series):
                raise TypeError(f".{name}() needs a column")
            self._allowance.check_call(self._term, name, [owner, *args], options)
        if isinstance(owner, ModuleByName):
            return self.call(number, name, getattr(owner, name), *args, **options)

        def function(receiver: Any, *rest: Any) -> Any:
            return getattr(receiver, name)(*rest, **options)

        return _without_overflow(function, [owner, *args], name in ("apply", "pipe", "transform"))

    def call(self, number: int, name: str, function: Any, /, *args: Any, **options: Any) -> Any:
        if self._allowance:
            self._allowance.check_call(self._term, name, list(args), options)
        if function is KNOWN_NAMES["Q"]:
            return self._evaluator.column(str(*args))
        if is_among(function, _PASS_THROUGH):
            return function(*args, **options)
        widened = list(args) if name == "isin" else [_widened(arg) for arg in args]
        if TransformCalls.handles(function):
            state = self._states.setdefault(number, {})
            return self._evaluator.transforms(self._term, function, state, tuple(widened), options)
        is_own = not (self._allowance or isinstance(function, np.ufunc))
        return _without_overflow(lambda *values: function(*values, **options), widened, is_own)


class Evaluator:
    """Evaluates the expressions of one formula on one frame, within one allowance of work."""

    def __init__(self, frame: pd.DataFrame, scope: Scope) -> None:
        self.frame, self.scope = frame, scope
        self.transforms = TransformCalls(frame.index)
        self.allowance = Allowance(len(frame)) if scope.restricted else None
        # On a second try, the categories that the expression has learned for its text columns.
        self._categories: State | None = None

    def column(self, name: str) -> pd.Series:
        """A copy, since a function may change its argument."""
        column = self.frame[column_for(name, self.frame.columns) or name]
        if self._categories is None:
            return column.copy()
        general = columns.in_general_type(column)
        if column.dtype != object:
            return general
        dtype = self._categories.setdefault(name, general.dtype)
        return columns.in_categories(column, dtype, f"Column {name!r}")

    def _names(self, expression: Expression) -> dict[str, Any]:
        names = {}
        for name, identifier, use, _, local in expression.references:
            if use == "function" and not local:
                names[_FUNCTION + identifier] = self.scope.function(name)
            elif identifier in names:
                continue
            elif not identifier:
                names[_FUNCTION + "Q"] = KNOWN_NAMES["Q"]
            elif column_for(name, self.frame.columns) is not None:
                names[identifier] = self.column(name)
            elif not local or name in self.scope.variables:
                names[identifier] = self.scope.value(name)
        return names

    @np.errstate(all="ignore")
    def _run(self, expression: Expression, states: States, general_types: bool) -> Any:
        local = frozenset(r.identifier for r in expression.references if r.local)
        learned = copy.deepcopy(states)
        self._categories = learned.setdefault(0, {}) if general_types else None
        hooks = _Hooks(self, expression.text, learned)
        names = {**self._names(expression), _HOOK: hooks, "__builtins__": {}}
        value = eval(_compiled(expression.source, local), names)
        states.update({number: s for number, s in learned.items() if number not in states})
        return value

    def __call__(self, expression: Expression, states: States | None = None) -> Any:
        """Transforms learn into `states` if it is empty, and otherwise apply what it holds."""
        if expression.is_column:
            budget.spend_on_operations(f"term {expression.text!r}", 1)
            return self.frame[column_for(expression.text, self.frame.columns)]
        if self.scope.restricted:
            check_grammar(expression)
        states, counted = {} if states is None else states, self.transforms.columns
        errors = []
        for general_types in (False, True):
            budget.spend_on_operations(f"term {expression.text!r}", expression.n_operations)
            try:
                self.transforms.columns = counted
                return self._run(expression, states, general_types)
            except InputError:
                raise
            except Exception as error:
                pass_on_interruption(error)
                errors.append(error)
        for name in self.scope.uses([expression], self.frame.columns):
            columns.check_one_kind(self.frame[name], name)
        raise InputError(
            f"Cannot compute {shortened(expression.text)!r} in the formula: {errors[0]}"
        ) from errors[0]
