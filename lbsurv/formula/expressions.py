"""The Python expressions inside a formula, and how each uses its names. Nothing is evaluated."""

import ast
import contextlib
import itertools
import re
import unicodedata
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

from lbsurv.caching import cached_property
from lbsurv.errors import InputError, shortened
from lbsurv.formula import budget
from lbsurv.formula.caps import MOST_DEPTH, MOST_NAMES, too_deep
from lbsurv.formula.r_syntax import as_python_text, as_python_tree, has_power
from lbsurv.formula.reading import Reading
from lbsurv.formula.tokens import QUOTATIONS, is_in_name, written
from lbsurv.formula.transforms import KNOWN_NAMES, MODULES

# What `Reference.within` holds besides the names of calls.
COMPARISON = "(comparison)"
CONDITION = "(condition)"  # the first argument of where, mask or select
BLANK_TEST = "(blank test)"  # a comparison with empty or blank text


class Reference(NamedTuple):
    """One occurrence of a name, inside the calls `within`.

    `name` is as the user wrote it. `identifier` is what stands for it in the Python source, and is
    empty for a name in Q('name'). `use` is "function" (called, or a module), "term" (alone),
    "factor" (in C or hashed), "compared", "receiver" (before a dot), "value" (in arithmetic or a
    known transform) or "argument" (anywhere else). A `local` name may be a lambda's or a
    comprehension's own.
    """

    name: str
    identifier: str
    use: str
    within: frozenset[str]
    local: bool = False


def python_name(name: str) -> str:
    """Return the name as Python's parser reads it, which folds some accented and Greek letters."""
    return unicodedata.normalize("NFKC", name)


def _checked_depth(tree: ast.expr) -> ast.expr:
    """Return a syntax tree, unless it has too many levels. They are counted without recursion."""
    depth = 0
    level: list[ast.AST] = [tree]
    while level:
        depth += 1
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if depth > MOST_DEPTH:
        raise too_deep()
    return tree


@lru_cache(maxsize=256)
def _tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def call_name(call: ast.Call) -> str:
    """Return the name that is called: 'log' for log(x) and np.log(x), 'fillna' for x.fillna(0)."""
    if isinstance(call.func, ast.Name):
        return call.func.id
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    return ""


def _function_name(node: ast.AST) -> str | None:
    """Return 'f' if the node is a call f(...) of a bare name, and otherwise None."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def is_module_member(node: ast.AST, is_bare_call: bool = False) -> bool:
    """Return whether the node is np.log or the like.

    `is_bare_call` says that it is called with no argument. In such a pd.isna(), pd is a column.
    """
    return (
        isinstance(node, ast.Attribute)
        and isinstance(node.value, ast.Name)
        and node.value.id in MODULES
        and node.attr in _members(node.value.id)
        and not (is_bare_call and node.value.id != "contr")
    )


@lru_cache
def _members(module: str) -> frozenset[str]:
    return frozenset(dir(KNOWN_NAMES[module]))


def _spellings(code: str) -> dict[str, str]:
    """Return the names in the code that Python's parser would fold, by their folded form."""
    if code.isascii():
        return {}
    words = {"".join(run) for in_name, run in itertools.groupby(code, is_in_name) if in_name}
    folded = {python_name(word): word for word in words}
    if len(folded) < len(words):
        raise InputError(
            f"Python cannot tell two names in {shortened(code)!r} apart; put them in backticks."
        )
    return {identifier: word for identifier, word in folded.items() if identifier != word}


def _without_backticks(text: str) -> tuple[str, dict[str, str]]:
    """Return the text with an alias for each name in backticks, and the names by their aliases.

    A name that Python's parser folds has its folded form as its alias.
    """
    # The pieces are code and quotations in turn.
    pieces = QUOTATIONS.split(text)
    aliases = _spellings(" ".join(pieces[::2]))
    # With more underscores in a row than the text has, an alias cannot clash with a real name.
    most_underscores = max(map(len, re.findall("_+", python_name(text))), default=0)
    prefix = "_quoted" + "_" * (most_underscores + 1)
    alias_by_name: dict[str, str] = {}
    for place in range(1, len(pieces), 2):
        if pieces[place].startswith("`"):
            name = pieces[place][1:-1]
            alias = alias_by_name.setdefault(name, f"{prefix}{len(alias_by_name)}_")
            pieces[place] = f" {alias} "
    aliases |= {alias: name for name, alias in alias_by_name.items()}
    return "".join(pieces).strip(), aliases


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor of a term: a column, or a Python expression of columns.

    `text` names it for users. `source` is valid Python, in which the `aliases` stand for names that
    were in backticks, that have dots, or that Python folds.
    """

    text: str
    source: str
    aliases: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str, reading: Reading) -> "Expression":
        """Read an expression as the user wrote it, in Python or in R."""
        try:
            if reading.takes_r_syntax:
                return cls._translated(text, reading)
            return cls._of_python(text)
        except (RecursionError, MemoryError) as error:
            raise too_deep() from error
        except InputError:
            raise
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"Cannot read {shortened(text.strip())!r} in the formula. Check its brackets and "
                "commas, and put a column name with spaces or signs in backticks, as in "
                "`follow up`."
            ) from error

    @classmethod
    def _of_python(cls, text: str) -> "Expression":
        """Read Python, in which names may be in backticks."""
        source, aliases = _without_backticks(text)
        return cls("", "", aliases).part(_checked_depth(ast.parse(source, mode="eval").body))

    @classmethod
    def _translated(cls, text: str, reading: Reading) -> "Expression":
        """Read Python with R in it. The expression keeps the name under which it was written."""
        source, aliases = _without_backticks(as_python_text(text, reading.columns))
        tree = _checked_depth(ast.parse(source, mode="eval").body)
        tree = _checked_depth(as_python_tree(tree, text.strip(), aliases, reading))
        expression = cls("", "", aliases).part(tree)
        if expression.is_column:
            return expression
        name = " ".join(text.split())
        if not has_power(text):
            # What is valid Python is named in Python's standard layout.
            with contextlib.suppress(SyntaxError):
                name = cls._of_python(text).text
        return replace(expression, text=name)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Return the expression that is just this column, whatever characters its name has."""
        return cls(name, "_column", {"_column": name})

    def part(self, node: ast.expr) -> "Expression":
        """Return a node of this expression's syntax tree as an expression of its own."""
        if isinstance(node, ast.Name):
            return self.of_column(self.aliases.get(node.id, node.id))
        names = [child.id for child in ast.walk(node) if isinstance(child, ast.Name)]
        if len(names) > MOST_NAMES:
            raise InputError(
                f"One term of the formula has more than {MOST_NAMES:,} names. Compute it as a "
                "column beforehand."
            )
        source = ast.unparse(node)
        budget.spend(len(source) * budget.PYTHON_STEP, "formula")
        aliases = {name: self.aliases[name] for name in names if name in self.aliases}

        def shown(match: re.Match[str]) -> str:
            alias = match.group()
            return f"`{aliases[alias]}`" if alias in aliases else alias

        return Expression(re.sub(r"_quoted_+\d+_", shown, source), source, aliases)

    @cached_property
    def _identity(self) -> tuple[str, bool, frozenset[str]]:
        return self.text, self.is_column, frozenset(self.aliases.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self.text)

    @property
    def tree(self) -> ast.expr:
        return _tree(self.source)

    @property
    def is_column(self) -> bool:
        return self.source in self.aliases

    @property
    def code(self) -> str:
        """The expression as it is written inside another."""
        return written(self.text) if self.is_column else self.text

    @property
    def called(self) -> str | None:
        """The name f, if the whole expression is a call f(...)."""
        return _function_name(self.tree)

    @cached_property
    def calls(self) -> frozenset[str]:
        """The names of all the functions and methods that the expression calls."""
        return frozenset(call_name(n) for n in ast.walk(self.tree) if isinstance(n, ast.Call))

    @cached_property
    def n_operations(self) -> int:
        """A count of the operations that evaluating the expression takes, for the budget."""
        kinds = ast.Call, ast.Attribute, ast.operator, ast.unaryop, ast.cmpop
        return len(self.aliases) + sum(isinstance(node, kinds) for node in ast.walk(self.tree))

    def calls_of(self, name: str) -> list["Expression"]:
        """Return the calls of this function, however deep inside the expression."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [self.part(call) for call in calls if _function_name(call) == name]

    @cached_property
    def references(self) -> list[Reference]:
        """Every occurrence of a name in the expression, with how it is used there."""
        if self.is_column:
            return [Reference(self.text, self.source, "term", frozenset())]
        local_names = _local_names(self.tree)
        references = []
        pending: list[tuple[ast.AST, str, frozenset[str]]] = [(self.tree, "term", frozenset())]
        while pending:
            node, use, within = pending.pop()
            name_in_q = _name_in_q(node)
            if isinstance(node, ast.Name):
                name = self.aliases.get(node.id, node.id)
                references.append(Reference(name, node.id, use, within, node.id in local_names))
            elif name_in_q is not None:
                references.append(Reference(name_in_q, "", use, within))
            else:
                # In reverse, so that the first child comes off the stack first.
                for child, child_use, marks in reversed(_uses(node)):
                    pending.append((child, child_use, within | marks))
        return references


def _local_names(tree: ast.AST) -> set[str]:
    """Return the names that the expression itself binds, as in a lambda or a comprehension."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _name_in_q(node: ast.AST) -> str | None:
    """Return the column's name if the node is Q('name'), and otherwise None."""
    if isinstance(node, ast.Call) and _function_name(node) == "Q" and len(node.args) == 1:
        (argument,) = node.args
        if isinstance(argument, ast.Constant):
            return str(argument.value)
    return None


def _is_blank_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and not node.value.strip()


def _uses(node: ast.AST) -> list[tuple[ast.AST, str, set[str]]]:
    """Return each child of the node, with its `use` and what the node adds to its `within`."""
    if isinstance(node, ast.Call):
        return _uses_in_call(node)
    if isinstance(node, ast.Attribute):
        use = "function" if is_module_member(node) else "receiver"
        return [(node.value, use, set())]
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Compare):
        mark = BLANK_TEST if any(map(_is_blank_text, children)) else COMPARISON
        return [(child, "compared", {mark}) for child in children]
    use = "value" if isinstance(node, ast.BinOp | ast.UnaryOp) else "argument"
    return [(child, use, set()) for child in children]


def _uses_in_call(call: ast.Call) -> list[tuple[ast.AST, str, set[str]]]:
    """Act as `_uses` for a call: first what is called or its receiver, and then the arguments."""
    name = call_name(call)
    function = call.func
    is_bare = not (call.args or call.keywords)
    uses: list[tuple[ast.AST, str, set[str]]] = []
    if isinstance(function, ast.Attribute) and not is_module_member(function, is_bare):
        # This is a method, as in x.fillna(0).
        receiver_use = "compared" if name in ("isin", "eq", "ne") else "receiver"
        uses.append((function.value, receiver_use, {name}))
        argument_use = "argument"
    else:
        uses.append((function, "function", set()))
        if name in ("C", "hashed"):
            argument_use = "factor"
        elif isinstance(function, ast.Name) and name in KNOWN_NAMES:
            argument_use = "value"
        else:
            argument_use = "argument"
    for position, argument in enumerate(call.args):
        marks = {name}
        if position == 0 and name in ("where", "mask", "select"):
            marks.add(CONDITION)
        uses.append((argument, argument_use, marks))
    for keyword in call.keywords:
        uses.append((keyword.value, argument_use, {name}))
    return uses
