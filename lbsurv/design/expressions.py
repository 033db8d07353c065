"""The Python expressions inside a formula: what they read, their value, whether they are safe."""

import ast
import builtins
import importlib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from lbsurv.errors import InputError, unknown


def offset(values: Any) -> Any:
    return values


KNOWN_NAMES: dict[str, Any] = {**TRANSFORMS, "offset": offset, "sqrt": np.sqrt}

_NUMPY = (
    "abs absolute ceil clip cos exp expm1 floor inf isin log log10 log1p log2 logical_and "
    "logical_not logical_or maximum minimum pi power round sign sin sqrt square tan tanh where"
)
_SAFE_ATTRIBUTES = {
    "np": set(_NUMPY.split()),
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}
_SAFE_CALLS = (set(KNOWN_NAMES) - set(_SAFE_ATTRIBUTES)) | {"abs"}
_SAFE_NODES = (
    *(ast.Expression, ast.Load, ast.keyword, ast.List, ast.Tuple, ast.UnaryOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.cmpop),
)


@dataclass(frozen=True)
class ModuleByName:
    """A module that a formula uses, in a form that can be pickled."""

    module_name: str

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "module_name":
            raise AttributeError(name)
        return getattr(importlib.import_module(self.module_name), name)


def python_name(name: str) -> str:
    """The name as Python's parser reads it, which folds some accented and Greek letters."""
    return unicodedata.normalize("NFKC", name)


@dataclass(frozen=True)
class Expression:
    """`quoted` maps the stand-ins in `tree` to the names that were written in backticks."""

    text: str
    tree: ast.expr
    quoted: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "Expression":
        quoted: dict[str, str] = {}
        try:
            tree = ast.parse(sanitize_variable_names(text, {}, quoted), mode="eval")
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"Cannot read {text.strip()!r} in the formula. Check its brackets and commas, and "
                "put a column name with spaces or signs in backticks, as in `follow up`."
            ) from error
        return cls(text.strip(), tree.body, {python_name(k): v for k, v in quoted.items()})

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, ast.Name("column", ast.Load()), {"column": name})

    def part(self, node: ast.expr) -> "Expression":
        text = (
            self.quoted.get(node.id, node.id) if isinstance(node, ast.Name) else ast.unparse(node)
        )
        return Expression(text, node, self.quoted)

    @property
    def called(self) -> str | None:
        tree = self.tree
        return (
            tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None
        )

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name) or self.called == "Q"

    def names(self) -> Iterator[tuple[str, str]]:
        """Each name, with its use: 'function', 'label' (a factor, or compared) or 'value'."""
        pending: list[tuple[ast.AST, str]] = [(self.tree, "value")]
        while pending:
            node, use = pending.pop()
            if isinstance(node, ast.Name):
                yield self.quoted.get(node.id, node.id), use
            elif isinstance(node, ast.Call):
                called = getattr(node.func, "id", None)
                if called == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                    yield str(node.args[0].value), use
                pending.append((node.func, "function" if called else "label"))
                inner = "label" if called in ("C", "hashed") else "value"
                pending += [(child, inner) for child in [*node.args, *node.keywords]]
            elif isinstance(node, ast.Compare | ast.Attribute):
                pending += [(child, "label") for child in ast.iter_child_nodes(node)]
            else:
                pending += [(child, "value") for child in ast.iter_child_nodes(node)]

    def evaluate(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> Any:
        if isinstance(self.tree, ast.Name):
            name = self.quoted.get(self.tree.id, self.tree.id)
            if name in frame:
                return frame[name]
        scope = {**KNOWN_NAMES, **context, "Q": frame.__getitem__}
        scope |= {python_name(str(name)): frame[name] for name in frame}
        scope |= {alias: frame[name] for alias, name in self.quoted.items() if name in frame}
        try:
            with np.errstate(all="ignore"):
                code = compile(
                    ast.fix_missing_locations(ast.Expression(self.tree)), "<formula>", "eval"
                )
                return eval(code, scope)
        except Exception as error:
            raise InputError(f"Cannot compute {self.text!r} in the formula: {error}") from error

    def unsafe_part(self, data_names: Iterable[str]) -> str | None:
        """The first piece that is more than arithmetic and known transforms on stored data."""
        readable = {python_name(name) for name in data_names} | set(KNOWN_NAMES) | _SAFE_CALLS

        def reads_data(node: ast.AST) -> bool:
            return any(isinstance(child, ast.Name) for child in ast.walk(node))

        def is_safe(node: ast.AST) -> bool:
            if isinstance(node, ast.Name):
                return (
                    python_name(self.quoted.get(node.id, node.id)) in readable
                    and node.id[:2] != "__"
                )
            if isinstance(node, ast.Attribute):
                allowed = _SAFE_ATTRIBUTES.get(getattr(node.value, "id", ""), {"isin"})
                return isinstance(node.value, ast.Name) and node.attr in allowed
            if isinstance(node, ast.Call):
                return (
                    isinstance(node.func, ast.Attribute)
                    or getattr(node.func, "id", "") in _SAFE_CALLS
                )
            if isinstance(node, ast.Constant):
                # formulaic pastes the text of a stateful call into a string literal of its own.
                text = node.value if isinstance(node.value, str) else ""
                return (
                    not isinstance(node.value, bytes)
                    and text.isprintable()
                    and not set(text) & set("\"'\\`")
                )
            if isinstance(node, ast.BinOp):
                sides = (node.left, node.right)
                if any(
                    isinstance(s, ast.List | ast.Tuple) or isinstance(getattr(s, "value", 0), str)
                    for s in sides
                ):
                    return False
                return not isinstance(node.op, ast.Pow | ast.LShift) or reads_data(node)
            return isinstance(node, _SAFE_NODES)

        return next(
            (ast.unparse(node) or self.text for node in ast.walk(self.tree) if not is_safe(node)),
            None,
        )


def resolve_names(
    expressions: Iterable[Expression], frame: pd.DataFrame, surroundings: Mapping[str, Any]
) -> tuple[dict[str, set[str]], dict[str, Any]]:
    """The columns read, each with its uses, and what is taken from the caller's variables."""
    columns = {python_name(name): name for name in frame.columns if isinstance(name, str)}
    uses: dict[str, set[str]] = {}
    context: dict[str, Any] = {}
    for expression in expressions:
        for name, use in expression.names():
            if use != "function" and python_name(name) in columns:
                column = name if name in frame.columns else columns[python_name(name)]
                uses.setdefault(column, set()).add("term" if expression.is_column else use)
            elif expression.is_column and use != "function":
                raise unknown("column", name, frame.columns)
            elif name in KNOWN_NAMES and (use == "function" or name not in surroundings):
                continue
            elif name in surroundings:
                value = surroundings[name]
                if (
                    isinstance(value, np.ndarray | pd.Series | list)
                    and len(value) == len(frame) > 1
                ):
                    raise InputError(f"{name!r} is a variable, not a column. Add it to the data.")
                if value is not KNOWN_NAMES.get(name):
                    context[name] = (
                        ModuleByName(value.__name__) if isinstance(value, ModuleType) else value
                    )
            elif name in ("strata", "cluster"):
                raise InputError(
                    f"{name}() is not a term here. For a scale by stratum pass "
                    "ancillary={'sigma': 'group'}; for clusters pass groups='id'."
                )
            elif use == "function" and not hasattr(builtins, name):
                raise unknown("function", name, KNOWN_NAMES)
            elif use != "function" and name not in ("float", "int", "str", "bool"):
                raise unknown("column", name, frame.columns)
    return uses, context
