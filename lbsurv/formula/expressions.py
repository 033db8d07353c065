"""The Python expressions inside a formula, and how each uses its names. Nothing is evaluated."""

import ast
import itertools
import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from lbsurv.caching import cached_property
from lbsurv.errors import InputError, shortened
from lbsurv.formula import budget
from lbsurv.formula.caps import MOST_DEPTH, MOST_NAMES, too_deep
from lbsurv.formula.tokens import QUOTED, is_in_name
from lbsurv.formula.transforms import KNOWN_NAMES, MODULES

# What `Reference.within` holds besides the names of calls.
COMPARISON, CONDITION, BLANK_TEST = "(comparison)", "(condition)", "(blank test)"
_QUOTATIONS = re.compile(f"({QUOTED})", re.DOTALL)


class Reference(NamedTuple):
    """One occurrence of a name, inside the calls `within`.

    `use` is "function" (called, or a module), "term" (alone), "factor" (in C or hashed),
    "compared", "receiver" (before a dot), "value" (in arithmetic or a known transform) or
    "argument" (anywhere else). A `local` name may be a lambda's or a comprehension's own.
    """

    name: str
    identifier: str
    use: str
    within: frozenset[str]
    local: bool = False


def python_name(name: str) -> str:
    """The name as Python's parser reads it, which folds some accented and Greek letters."""
    return unicodedata.normalize("NFKC", name)


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth, level = depth + 1, [c for node in level for c in ast.iter_child_nodes(node)]
    return depth


@lru_cache(maxsize=256)
def _tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def call_name(call: ast.Call) -> str:
    """'log' for log(x) and np.log(x); 'fillna' for x.fillna(0)."""
    return str(getattr(call.func, "id", getattr(call.func, "attr", "")))


def is_module_member(node: ast.AST, is_bare_call: bool = False) -> bool:
    """Whether this is np.log or the like. In pd.isna() with no argument, pd is a column."""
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
    """The names that Python's parser would fold, by their folded form."""
    if code.isascii():
        return {}
    words = {"".join(run) for in_name, run in itertools.groupby(code, is_in_name) if in_name}
    folded = {python_name(word): word for word in words}
    if len(folded) < len(words):
        raise InputError(
            f"Python cannot tell two names in {shortened(code)!r} apart; put them in backticks."
        )
    return {identifier: word for identifier, word in folded.items() if identifier != word}


@dataclass(frozen=True, eq=False)
class Expression:
    """`text` names the term for users. `source` is valid Python, in which the `aliases` stand
    for names that were in backticks or that Python folds."""

    text: str
    source: str
    aliases: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> "Expression":
        pieces = _QUOTATIONS.split(text)
        aliases, prefix = _spellings(" ".join(pieces[::2])), "_quoted"
        prefix += "_" * max(map(len, re.findall("_+", python_name(text))), default=0) + "_"
        quoted: dict[str, str] = {}
        for place in range(1, len(pieces), 2):
            if pieces[place][0] == "`":
                alias = quoted.setdefault(pieces[place][1:-1], f"{prefix}{len(quoted)}_")
                pieces[place] = f" {alias} "
        aliases |= {alias: name for name, alias in quoted.items()}
        try:
            tree = ast.parse("".join(pieces).strip(), mode="eval").body
            if _depth(tree) > MOST_DEPTH:
                raise too_deep()
            return cls("", "", aliases).part(tree)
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
    def of_column(cls, name: str) -> "Expression":
        return cls(name, "_column", {"_column": name})

    def part(self, node: ast.expr) -> "Expression":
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
    def called(self) -> str | None:
        tree = self.tree
        return getattr(tree.func, "id", None) if isinstance(tree, ast.Call) else None

    @cached_property
    def calls(self) -> frozenset[str]:
        return frozenset(call_name(n) for n in ast.walk(self.tree) if isinstance(n, ast.Call))

    @cached_property
    def n_operations(self) -> int:
        kinds = ast.Call, ast.Attribute, ast.operator, ast.unaryop, ast.cmpop
        return len(self.aliases) + sum(isinstance(node, kinds) for node in ast.walk(self.tree))

    def calls_of(self, name: str) -> list["Expression"]:
        """The calls of this function, however deep inside."""
        found = (n for n in ast.walk(self.tree) if isinstance(n, ast.Call))
        return [self.part(call) for call in found if getattr(call.func, "id", None) == name]

    @cached_property
    def references(self) -> list[Reference]:
        if self.is_column:
            return [Reference(self.text, self.source, "term", frozenset())]
        local = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(self.tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }
        found = []
        pending: list[tuple[ast.AST, str, frozenset[str]]] = [(self.tree, "term", frozenset())]
        while pending:
            node, use, within = pending.pop()
            if isinstance(node, ast.Name):
                name = self.aliases.get(node.id, node.id)
                found.append(Reference(name, node.id, use, within, node.id in local))
            elif (quoted := _name_in_q(node)) is not None:
                found.append(Reference(quoted, "", use, within))
            else:
                pending += [(c, how, within | marks) for c, how, marks in _uses(node)][::-1]
        return found


def _name_in_q(node: ast.AST) -> str | None:
    """The column in Q('name')."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and len(node.args) == 1:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def _uses(node: ast.AST) -> list[tuple[ast.AST, str, set[str]]]:
    """Each child, how this node uses it, and what this node adds to `within`."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Compare):
        blank = any(
            isinstance(c, ast.Constant) and isinstance(c.value, str) and not c.value.strip()
            for c in children
        )
        return [(child, "compared", {BLANK_TEST if blank else COMPARISON}) for child in children]
    if isinstance(node, ast.Attribute):
        return [(node.value, "function" if is_module_member(node) else "receiver", set())]
    if not isinstance(node, ast.Call):
        use = "value" if isinstance(node, ast.BinOp | ast.UnaryOp) else "argument"
        return [(child, use, set()) for child in children]
    name, function = call_name(node), node.func
    is_bare = not (node.args or node.keywords)
    if isinstance(function, ast.Attribute) and not is_module_member(function, is_bare):
        head = (function.value, "compared" if name in ("isin", "eq", "ne") else "receiver", {name})
        use = "argument"
    else:
        head = (function, "function", set())
        is_known = isinstance(function, ast.Name) and name in KNOWN_NAMES
        use = "factor" if name in ("C", "hashed") else "value" if is_known else "argument"
    tested = {CONDITION} if name in ("where", "mask", "select") else set()
    return [
        head,
        *((arg, use, {name} | (set() if i else tested)) for i, arg in enumerate(node.args)),
        *((keyword.value, use, {name}) for keyword in node.keywords),
    ]
