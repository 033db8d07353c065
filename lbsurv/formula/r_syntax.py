"""Translates the R in an expression into Python, so that nothing later needs to know of it.

There are two steps. `as_python_text` makes text that Python parses with R's precedence, and
`as_python_tree` turns the tree of that text into operations that work on whole columns.
"""

import ast
import functools
import itertools
import keyword
import re
from collections.abc import Callable, Mapping

from lbsurv.errors import InputError, shortened
from lbsurv.formula.reading import Reading
from lbsurv.formula.tokens import QUOTATIONS, R_PACKAGE, is_in_name

# These stand in the text as operands, to mark the operators that Python's own have replaced.
_LOGICAL = "_r_logical_"
_IN = "_r_in_"
_SPECIAL = {_IN: None, "_r_modulo_": ast.Mod(), "_r_quotient_": ast.FloorDiv()}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
# A power is a caret beside a number. Between two columns it may be Python's exclusive or.
_POWER = re.compile(rf"\^(?=[\s(+-]*{_NUMBER})|(?<![\w.])({_NUMBER}\s*)\^")
_OPERATORS = [
    # Python's & and | bind more tightly than a comparison, and R's as loosely as `and` and `or`.
    (r"&&?", f" and {_LOGICAL} and "),
    (r"\|\|?", f" or {_LOGICAL} or "),
    (r"!(?!=)", " not "),
    (r"%in%\s*(\d+)\s*:\s*(\d+)", r"%in% _r_sequence_(\1, \2)"),
    # R's %...% operators bind more tightly than * and /, as in Python only ** does.
    (r"%in%", f" ** {_IN} ** "),
    (r"%/%", " ** _r_quotient_ ** "),
    (r"%%", " ** _r_modulo_ ** "),
    (r"(?<![\w.])(\d+)L\b", r"\1"),
    (rf"\b{R_PACKAGE.pattern}", ""),
]
# An argument such as 1:3. In square or curly brackets that would be a slice or a dict's item.
_SEQUENCE = re.compile(r"(?<=[(,=])\s*(\d+)\s*:\s*(\d+)\s*(?=[,)])")
# Of Python's keywords, only these can be part of an expression.
_KEYWORDS_IN_USE = "and or not if else for in is lambda None True False"
_KEYWORDS_UNUSED = set(keyword.kwlist) - set(_KEYWORDS_IN_USE.split())
_DOTTED_FUNCTIONS = ("as.factor", "as.numeric", "as.integer", "is.na")
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NA": "np.nan", "Inf": "np.inf"}
_LONGEST_SEQUENCE = 1_000


def _runs_of_names(code: str) -> list[str]:
    """Cut code into pieces that are in turn something else, and names joined by dots."""
    pieces = [""]
    for character in code:
        is_in_run = len(pieces) % 2 == 0
        if (is_in_name(character) or character == ".") != is_in_run:
            pieces.append("")
        pieces[-1] += character
    return pieces if len(pieces) % 2 else [*pieces, ""]


def _dotted_name(name: str, before: str, after: str, columns: frozenset[str]) -> str:
    """Return a name as Python can read it, given the code `before` and `after` it."""
    is_attribute = name.startswith(".") and (not before or before.rstrip().endswith((")", "]")))
    if is_attribute or re.match(r"\.?\d", name):
        return name
    if re.match(r"\s*=(?!=)", after):  # an argument's name, such as include.lowest
        return name.replace(".", "_")
    is_called = after.lstrip().startswith("(")
    if is_called and name in _DOTTED_FUNCTIONS:
        return name.replace(".", "_")
    # The longest start of the name that is a column wins. What is called is no column.
    column = name.rpartition(".")[0] if is_called else name
    while "." in column and column not in columns:
        column = column.rpartition(".")[0]
    if column in columns and ("." in column or column in _KEYWORDS_UNUSED):
        return f"`{column}`{name.removeprefix(column)}"
    return name


def has_power(text: str) -> bool:
    """Return whether the text has a caret that is R's power."""
    return any(_POWER.search(code) for code in QUOTATIONS.split(text)[::2])


def as_python_text(text: str, columns: frozenset[str]) -> str:
    """Return the text with Python's operators, and with columns such as ph.ecog in backticks."""
    # The pieces are code and quotations in turn.
    pieces = QUOTATIONS.split(f" {text}")
    has_pythons_colons = any("[" in code or "{" in code for code in pieces[::2])
    for place in range(0, len(pieces), 2):
        code = _POWER.sub(lambda match: f"{match[1] or ''}**", pieces[place])
        for pattern, replacement in _OPERATORS:
            code = re.sub(pattern, replacement, code)
        if not has_pythons_colons:
            code = _SEQUENCE.sub(r"_r_sequence_(\1, \2)", code)
        runs = _runs_of_names(code)
        for k in range(1, len(runs), 2):
            runs[k] = _dotted_name(runs[k], runs[k - 1], runs[k + 1], columns)
        pieces[place] = "".join(runs)
    return "".join(pieces)


def _code(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def _call(function: str, *arguments: ast.expr, **options: ast.expr | None) -> ast.Call:
    """Return the tree of a call, without the options that are None."""
    keywords = [ast.keyword(name, value) for name, value in options.items() if value is not None]
    return ast.Call(_code(function), list(arguments), keywords)


def _method(owner: ast.expr, name: str, argument: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(owner, name, ast.Load()), [argument], [])


def _is_name(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Name) and node.id == name


def _as_list(node: ast.expr) -> ast.expr:
    """Return a single value as a list of one, which in R it is."""
    return ast.List([node], ast.Load()) if isinstance(node, ast.Constant | ast.UnaryOp) else node


def _ends_with(whole: ast.expr, part: ast.expr) -> bool:
    """Return whether the part is the end of the whole, with no closing bracket after it."""
    return (whole.end_lineno, whole.end_col_offset) == (part.end_lineno, part.end_col_offset)


def _chain_of_powers(node: ast.expr) -> list[ast.expr]:
    """Return the operands of a ** b ** c. What is in brackets is one operand."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)):
        return [node]
    rest = _chain_of_powers(node.right) if _ends_with(node, node.right) else [node.right]
    return [node.left, *rest]


def _tower(operands: list[ast.expr]) -> ast.expr:
    """Return the first operand to the power of the others."""
    first, *others = operands
    return ast.BinOp(first, ast.Pow(), _tower(others)) if others else first


def _is_special(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in _SPECIAL


def _has_special(chain: list[ast.expr]) -> bool:
    return any(map(_is_special, chain))


# R's functions. Each takes the trees of its arguments, under R's names for them.


def _vector(*items: ast.expr) -> ast.expr:
    return ast.List(list(items), ast.Load())


def _sequence(first: ast.Constant, last: ast.Constant) -> ast.expr:
    start, stop = (int(ast.unparse(end)) for end in (first, last))
    low, high = sorted((start, stop))
    if high - low >= _LONGEST_SEQUENCE:
        raise InputError(f"{low}:{high} is too long a list. Write x.between({low}, {high}).")
    return _code(str(sorted(range(low, high + 1), reverse=start > stop)))


def _factor(
    x: ast.expr, levels: ast.expr | None = None, labels: ast.expr | None = None
) -> ast.expr:
    if labels is None:
        return _call("C", x, levels=levels)
    if not (isinstance(levels, ast.List) and isinstance(labels, ast.List)):
        raise TypeError("labels= needs levels=, and both as lists")
    if len(levels.elts) != len(labels.elts):
        raise TypeError("labels= must be as long as levels=")
    return _call("C", _method(x, "map", ast.Dict([*levels.elts], labels.elts)), levels=labels)


def _cut(
    x: ast.expr,
    breaks: ast.expr,
    labels: ast.expr | None = None,
    include_lowest: ast.expr | None = None,
    right: ast.expr | None = None,
) -> ast.expr:
    is_closed_left = isinstance(right, ast.Constant) and not right.value
    if is_closed_left and include_lowest is not None:
        raise TypeError("with right=FALSE, raise the last break in place of include.lowest")
    binned = _call("pd.cut", x, breaks, labels=labels, include_lowest=include_lowest, right=right)
    gives_codes = isinstance(labels, ast.Constant) and labels.value is False
    # R counts the bins from 1.
    return ast.BinOp(binned, ast.Add(), ast.Constant(1)) if gives_codes else binned


def _ifelse(test: ast.expr, yes: ast.expr, no: ast.expr) -> ast.expr:
    branches = [yes, no]
    if any(isinstance(each, ast.Constant) and isinstance(each.value, str) for each in branches):
        # Beside text, NumPy would make the label "nan" of a missing value.
        branches = [_code("None") if ast.unparse(each) == "np.nan" else each for each in branches]
    return _call("np.where", test, *branches)


def _log(x: ast.expr, base: ast.expr | None = None) -> ast.expr:
    if base is None:
        return _call("log", x)
    return ast.BinOp(_call("log", x), ast.Div(), _call("log", base))


def _pmin(first: ast.expr, second: ast.expr, *others: ast.expr) -> ast.expr:
    return functools.reduce(functools.partial(_call, "np.minimum"), [second, *others], first)


def _pmax(first: ast.expr, second: ast.expr, *others: ast.expr) -> ast.expr:
    return functools.reduce(functools.partial(_call, "np.maximum"), [second, *others], first)


_FUNCTIONS: dict[str, Callable[..., ast.expr]] = {
    "c": _vector,
    "_r_sequence_": _sequence,
    "factor": _factor,
    "as_factor": lambda x: _call("C", x),
    "as_numeric": lambda x: ast.BinOp(x, ast.Mult(), ast.Constant(1.0)),
    "as_integer": lambda x: _call("np.trunc", ast.BinOp(x, ast.Mult(), ast.Constant(1.0))),
    "is_na": lambda x: _call("pd.isna", x),
    "ifelse": _ifelse,
    "cut": _cut,
    "log": _log,
    "pmin": _pmin,
    "pmax": _pmax,
}
R_FUNCTIONS = frozenset(_FUNCTIONS)
R_CONSTANTS = frozenset([*_CONSTANTS, "T", "F"])


class _Translation(ast.NodeTransformer):
    """Rewrites the tree of `as_python_text`. `aliases` stand for the names in backticks."""

    def __init__(self, text: str, aliases: Mapping[str, str], reading: Reading) -> None:
        self._text = text
        self._aliases = aliases
        self._reading = reading
        # In a lambda or a comprehension the values are single, and Python's own logic is right.
        self._is_by_value = False

    def _is_column(self, name: str) -> bool:
        return self._aliases.get(name, name) in self._reading.columns

    def _has_column(self, tree: ast.AST) -> bool:
        names = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
        return not self._is_by_value and any(self._is_column(n) or n == "Q" for n in names)

    def _is_free(self, name: str) -> bool:
        return not self._is_column(name) and name not in self._reading.variables

    def _by_value(self, node: ast.AST) -> ast.AST:
        was_by_value = self._is_by_value
        self._is_by_value = True
        self.generic_visit(node)
        self._is_by_value = was_by_value
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _by_value

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in _CONSTANTS and self._is_free(node.id):
            return _code(_CONSTANTS[node.id])
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        # Anywhere else, T is more likely to be a misnamed column of times.
        for letter, value in (("T", True), ("F", False)):
            is_response = node.arg in ("time", "time2", "event")
            if _is_name(node.value, letter) and self._is_free(letter) and not is_response:
                return ast.keyword(node.arg, ast.Constant(value))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name not in _FUNCTIONS or name in self._reading.functions:
            return node
        options = {str(option.arg): option.value for option in node.keywords}
        if name == "log" and options.keys() - {"base"}:
            return node  # These are NumPy's options.
        try:
            return _FUNCTIONS[name](*node.args, **options)
        except TypeError as error:
            reason = re.sub(r"^\S+\(\) ", "it ", str(error))
            raise InputError(
                f"Cannot read {name.replace('_', '.')}() in {shortened(self._text)!r}: {reason}. "
                "Compute that term as a column beforehand."
            ) from error

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        chain = _chain_of_powers(node.operand)
        if isinstance(node.op, ast.USub) and _ends_with(node, node.operand) and _has_special(chain):
            return self._special_operators(chain, node.op)
        self.generic_visit(node)
        if isinstance(node.op, ast.Not) and self._has_column(node.operand):
            return _call("np.logical_not", node.operand)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        chain = _chain_of_powers(node)
        return self._special_operators(chain) if _has_special(chain) else self.generic_visit(node)

    def _special_operators(
        self, chain: list[ast.expr], sign: ast.unaryop | None = None
    ) -> ast.expr:
        """Apply %in%, %% and %/% from left to right, after any powers and a leading `sign`."""
        groups = [list(group) for _, group in itertools.groupby(chain, _is_special)]
        operands = [_tower([self.visit(each) for each in group]) for group in groups[::2]]
        result: ast.expr = operands[0] if sign is None else ast.UnaryOp(sign, operands[0])
        for (marker,), right in zip(groups[1::2], operands[1:], strict=True):
            operator = _SPECIAL[ast.unparse(marker)]
            if operator is not None:
                result = ast.BinOp(result, operator, right)
            else:
                # In R a missing value is in no set, so its row stays. fillna() says that here.
                is_in = _method(result, "isin", _as_list(right))
                result = _method(is_in, "fillna", ast.Constant(False))
        return result

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        operands = [value for value in node.values if not _is_name(value, _LOGICAL)]
        is_pythons = len(operands) == len(node.values)
        if is_pythons and not all(map(self._has_column, operands)):
            return node
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda left, right: self._joined(left, sign, right), operands)

    def _joined(self, left: ast.expr, sign: ast.operator, right: ast.expr) -> ast.expr:
        if (
            isinstance(right, ast.Compare)
            and self._has_column(left)
            and not self._has_column(right)
        ):
            # In flags & 4 > 0, comparing two constants would be pointless. It is a test of bits.
            return ast.Compare(ast.BinOp(left, sign, right.left), right.ops, right.comparators)
        return ast.BinOp(left, sign, right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        first, *others = node.comparators
        if not others and isinstance(node.ops[0], ast.In | ast.NotIn):
            if not (isinstance(node.left, ast.Name) and self._has_column(node.left)):
                return node
            is_in = _method(node.left, "isin", first)
            return is_in if isinstance(node.ops[0], ast.In) else ast.UnaryOp(ast.Invert(), is_in)
        if len(others) == 1 and isinstance(first, ast.Name) and self._has_column(first):
            # A range, such as 40 < age < 60.
            above = ast.Compare(node.left, node.ops[:1], [first])
            return ast.BinOp(above, ast.BitAnd(), ast.Compare(first, node.ops[1:], others))
        return node


def as_python_tree(
    tree: ast.expr, text: str, aliases: Mapping[str, str], reading: Reading
) -> ast.expr:
    """Return the tree of `as_python_text(text)`, with R's logic and functions in Python's terms."""
    translated: ast.expr = _Translation(text, aliases, reading).visit(tree)
    return translated
