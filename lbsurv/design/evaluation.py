"""Computing a formula's expressions on a frame, as Python would but without silent overflow."""

import ast
import copy
import operator
from collections.abc import Callable
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns, logic
from lbsurv.errors import InputError, pass_on_interruption, shortened
from lbsurv.formula import budget
from lbsurv.formula.expressions import Expression, is_module_member
from lbsurv.formula.grammar import Allowance, check_grammar
from lbsurv.formula.reading import WITH_R_SYNTAX
from lbsurv.formula.scope import Scope, column_for
from lbsurv.formula.snapshots import ModuleByName
from lbsurv.formula.transforms import KNOWN_NAMES, State, TransformCalls, is_among

# What an expression's transforms learned, by the number of the call, from 1.
States = dict[int, State]
# Hooks and functions get names that no formula can spell, so they never meet a column's.
_HOOK = "(hooks)"
_FUNCTION = "(function) "
# The name of each binary operator in the module `operator`.
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Mod: "mod",
    ast.FloorDiv: "floordiv",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.BitXor: "xor",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
}
# These do no arithmetic, so their arguments keep their types.
_PASS_THROUGH = [KNOWN_NAMES[name] for name in ("I", "offset", "lag")]


def _hook(name: str, *args: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    """Return the syntax tree of a call to the method of `_Hooks` with this name."""
    hook = ast.Attribute(ast.Name(_HOOK, ast.Load()), name, ast.Load())
    return ast.Call(hook, list(args), keywords or [])


class _Routing(ast.NodeTransformer):
    """Rewrites an expression so that every call, operator and comparison goes through `_Hooks`.

    `local` are the names that the expression binds itself, as a comprehension does.
    """

    def __init__(self, local: frozenset[str]) -> None:
        self._local = local
        self._n_calls = 0

    def _function(self, name: ast.Name) -> ast.Name:
        """Return the name under which a function or a module is looked up."""
        return name if name.id in self._local else ast.Name(_FUNCTION + name.id, ast.Load())

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and is_module_member(node):
            return ast.Attribute(self._function(node.value), node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        name = ast.Constant(_OPERATORS[type(node.op)])
        return _hook("operate", name, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            return _hook("invert", self.visit(node.operand))
        if isinstance(node.op, ast.USub):
            return _hook("negate", self.visit(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        left, *rest = (self.visit(side) for side in (node.left, *node.comparators))
        comparators: list[ast.expr] = [_hook("next_compared", side) for side in rest]
        return ast.Compare(_hook("first_compared", left), node.ops, comparators)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        is_bare = not (node.args or node.keywords)
        args = [self.visit(arg) for arg in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        self._n_calls += 1
        number = ast.Constant(self._n_calls)
        name = ast.Constant(getattr(function, "id", getattr(function, "attr", "")))
        if isinstance(function, ast.Attribute) and not is_module_member(function, is_bare):
            owner = self.visit(function.value)
            return _hook("method", number, name, owner, *args, keywords=keywords)
        if isinstance(function, ast.Name):
            return _hook("call", number, name, self._function(function), *args, keywords=keywords)
        return _hook("call", number, name, self.visit(function), *args, keywords=keywords)


@lru_cache(maxsize=256)
def _compiled(source: str, local: frozenset[str]) -> CodeType:
    """Return an expression's code, rewritten to go through the hooks."""
    tree = _Routing(local).visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _kind(value: Any) -> str:
    """Return NumPy's letter for the kind of an array or a column, and "" for anything else."""
    is_array = isinstance(value, np.ndarray | pd.Series)
    return str(getattr(value.dtype, "kind", "O")) if is_array else ""


def _widened(value: Any) -> Any:
    """Return an array of floats in double precision, and anything else as it is."""
    return value.astype(float) if _kind(value) == "f" and value.dtype != float else value


def _with_integers_as(dtype: type, args: list[Any]) -> list[Any]:
    """Return the arguments with each array of integers converted to this type."""
    return [arg.astype(dtype) if _kind(arg) in ("i", "u") else arg for arg in args]


def _floats(value: Any) -> Any:
    return value.to_numpy(float, na_value=np.nan) if isinstance(value, pd.Series) else value * 1.0


def _without_overflow(function: Callable[..., Any], args: list[Any], is_user_function: bool) -> Any:
    """Return function(*args), but computed in floats if its integers would wrap around.

    A function that the user wrote may overflow inside and still return floats or booleans, so those
    results are checked too.
    """
    result = function(*args)
    kinds = ("i", "u", "f", "b") if is_user_function else ("i", "u")
    if _kind(result) not in kinds or not any(_kind(arg) in ("i", "u") for arg in args):
        return result

    def agrees(other: Any) -> bool:
        return bool(np.allclose(_floats(result), _floats(other), rtol=1e-9, atol=0, equal_nan=True))

    try:
        in_floats = function(*_with_integers_as(float, args))
        if agrees(in_floats):
            return result
        if not is_user_function:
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
    """What a rewritten expression calls in place of its operators, comparisons and functions.

    The hooks check the allowance of an untrusted formula, guard against integer overflow, and hand
    each transform its state.
    """

    def __init__(self, evaluator: "Evaluator", term: str, states: States) -> None:
        self._evaluator = evaluator
        self._term = term
        self._states = states
        self._allowance = evaluator.allowance
        self._compared: list[Any] = []

    def operate(self, name: str, left: Any, right: Any) -> Any:
        """Apply the binary operator of this name."""
        if self._allowance:
            self._allowance.check_operator(self._term, name, [left, right])
        operands = [_widened(left), _widened(right)]
        if name == "xor" and self._evaluator.scope.rules >= WITH_R_SYNTAX:
            logic.check_not_a_power(self._term, operands)
        elif name in ("and_", "or_"):
            operands = self._converted(partial(logic.as_conditions, self._term), operands)
        elif name in ("add", "sub"):
            operands = self._converted(logic.as_counts, operands)
        return _without_overflow(getattr(operator, name), operands, is_user_function=False)

    def _converted(
        self, convert: Callable[[list[Any]], list[Any]], operands: list[Any]
    ) -> list[Any]:
        """Turn conditions into numbers or the reverse, unless the formula has the earlier rules."""
        if self._evaluator.scope.rules < WITH_R_SYNTAX:
            return operands
        converted = convert(operands)
        if any(new is not old for new, old in zip(converted, operands, strict=True)):
            self._evaluator.has_converted = True
        return converted

    def invert(self, value: Any) -> Any:
        """Apply ~, which for 0s and 1s means 'not'."""
        return ~self._converted(logic.indicators_as_conditions, [value])[0]

    def negate(self, value: Any) -> Any:
        return -self._converted(logic.as_counts, [value])[0]

    def first_compared(self, value: Any) -> Any:
        """Remember an operand of a comparison, and return it."""
        self._compared.append(value)
        return value

    def next_compared(self, value: Any) -> Any:
        """Check a later operand of a comparison against the allowance, and return it."""
        if self._allowance:
            # With chained comparisons nested in others, any earlier operand may be its partner.
            one_of_each_shape = {np.shape(operand): operand for operand in self._compared}
            for other in one_of_each_shape.values():
                self._allowance.check_comparison(self._term, [other, value])
        return self.first_compared(value)

    def method(self, number: int, name: str, owner: Any, /, *args: Any, **options: Any) -> Any:
        """Call the owner's method of this name. `number` counts the calls in the expression."""
        if self._allowance:
            if not isinstance(owner, pd.Series):
                raise TypeError(f".{name}() needs a column")
            self._allowance.check_call(self._term, name, [owner, *args], options)
        if isinstance(owner, ModuleByName):
            return self.call(number, name, getattr(owner, name), *args, **options)

        def function(receiver: Any, *rest: Any) -> Any:
            return getattr(receiver, name)(*rest, **options)

        takes_function = name in ("apply", "pipe", "transform")
        return _without_overflow(function, [owner, *args], is_user_function=takes_function)

    def call(self, number: int, name: str, function: Any, /, *args: Any, **options: Any) -> Any:
        """Call a function. A transform gets the state that is kept under the call's `number`."""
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
        is_user_function = not (self._allowance or isinstance(function, np.ufunc))
        return _without_overflow(
            lambda *values: function(*values, **options), widened, is_user_function=is_user_function
        )


class Evaluator:
    """Evaluates the expressions of one formula on one frame, within one allowance of work."""

    def __init__(self, frame: pd.DataFrame, scope: Scope) -> None:
        self.frame, self.scope = frame, scope
        self.transforms = TransformCalls(frame.index)
        self.allowance = Allowance(len(frame)) if scope.restricted else None
        # Whether a condition has been used as a number, or a number as a condition.
        self.has_converted = False
        # On a second try, the categories that the expression has learned for its text columns.
        self._categories: State | None = None

    def column(self, name: str) -> pd.Series:
        """Return a copy of a column, since a function may change its argument."""
        column = self.frame[column_for(name, self.frame.columns) or name]
        if self._categories is None:
            return column.copy()
        general = columns.in_general_type(column)
        if column.dtype != object:
            return general
        dtype = self._categories.setdefault(name, general.dtype)
        return columns.in_categories(column, dtype, f"Column {name!r}")

    def _names(self, expression: Expression) -> dict[str, Any]:
        """Return the functions, columns and variables that an expression refers to, by
        identifier."""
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
        """Evaluate an expression once. `states` gains what was learned only if that succeeds."""
        local = frozenset(r.identifier for r in expression.references if r.local)
        learned = copy.deepcopy(states)
        # Calls are numbered from 1, so the number 0 is free for the categories.
        self._categories = learned.setdefault(0, {}) if general_types else None
        hooks = _Hooks(self, expression.text, learned)
        names = {**self._names(expression), _HOOK: hooks, "__builtins__": {}}
        value = eval(_compiled(expression.source, local), names)
        for number, state in learned.items():
            states.setdefault(number, state)
        return value

    def __call__(self, expression: Expression, states: States | None = None) -> Any:
        """Return an expression's value, trying again with more general types if it fails.

        Transforms learn into `states` if it is empty, and otherwise apply what it holds.
        """
        if expression.is_column:
            budget.spend_on_operations(f"term {expression.text!r}", 1)
            return self.frame[column_for(expression.text, self.frame.columns)]
        if self.scope.restricted:
            check_grammar(expression)
        if states is None:
            states = {}
        columns_before = self.transforms.columns
        errors = []
        for general_types in (False, True):
            budget.spend_on_operations(f"term {expression.text!r}", expression.n_operations)
            try:
                self.transforms.columns = columns_before
                return self._run(expression, states, general_types=general_types)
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
