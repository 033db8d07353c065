"""Expanding +, -, *, /, : and ^ into terms, as formulaic does but within stated limits."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from lbsurv.errors import InputError, shortened
from lbsurv.formula import budget
from lbsurv.formula.caps import MOST_DEPTH, MOST_EXPANSION_STEPS, MOST_TERMS, too_deep
from lbsurv.formula.expressions import Expression
from lbsurv.formula.tokens import Token, split_call, tokens_of, unreadable

# A term is a product of expressions and of numbers, which are kept as they were written.
Term = tuple[Expression | str, ...]
_TermSet = dict[frozenset[Expression | str], Term]
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 2, ":": 3, "**": 4, "^": 4}
_CLOSING = {"(": ")", "[": "]"}
_ONE = frozenset[Expression | str]({"1"})


class UnreadCall(Expression):
    """A call that is no Python expression, but a term with a syntax of its own."""


class Ambiguity(NamedTuple):
    """An operator that looks like arithmetic, provided that the `numeric` factors are numbers."""

    text: str
    meaning: str
    numeric: tuple[Expression, ...] = ()

    @property
    def advice(self) -> str:
        return (
            f"In a formula, {shortened(self.text)!r} {self.meaning}. For the arithmetic, write "
            f"I({shortened(self.text).replace('^', '**')})."
        )


@dataclass
class _Operand:
    terms: _TermSet
    start: int
    end: int
    has_dot: bool = False

    @property
    def factors(self) -> list[Expression | str]:
        return [factor for term in self.terms.values() for factor in term]

    @property
    def has_number(self) -> bool:
        return any(not factors_of(term) for term in self.terms.values())


def factors_of(term: Term) -> list[Expression]:
    return [factor for factor in term if isinstance(factor, Expression)]


def _with_intercept(tokens: Iterable[Token]) -> list[Token]:
    """'1 +' in front, 0 as '- 1', and each run of signs as one."""
    merged = [Token("number", "1", 0, 0), Token("operator", "+", 0, 0)]
    for token in tokens:
        is_zero = token[:2] == ("number", "0")
        for part in (
            (token._replace(kind="operator", text="-"), token._replace(text="1"))
            if is_zero
            else (token,)
        ):
            last = merged[-1]
            if last.kind == part.kind == "operator" and {last.text, part.text} <= {"+", "-"}:
                merged[-1] = part._replace(text="+" if last.text == part.text else "-")
            else:
                merged.append(part)
    return merged


class _Parser:
    def __init__(self, text: str, other_columns: Sequence[str], unread: Collection[str]) -> None:
        self._text, self._other_columns, self._unread = text, other_columns, unread
        self._pending = _with_intercept(tokens_of(text))[::-1]
        self._steps = self._depth = 0
        self.ambiguities: list[Ambiguity] = []

    def parse(self) -> _TermSet:
        whole = self._operation(1)
        if self._pending:
            raise unreadable(self._text, f"{shortened(self._pending[-1].text)!r} is out of place.")
        return whole.terms

    def _next_operator(self) -> str:
        is_operator = self._pending and self._pending[-1].kind == "operator"
        return self._pending[-1].text if is_operator else ""

    def _operand(self) -> _Operand:
        if not self._pending:
            raise unreadable(self._text, "a term is missing at the end.")
        kind, text, start, end = self._pending.pop()
        if kind == "dot":
            columns = self._collect((Expression.of_column(name),) for name in self._other_columns)
            return _Operand(columns, start, end, has_dot=True)
        if kind == "python" and text.partition("(")[0] in self._unread and split_call(text):
            return _Operand(self._collect([(UnreadCall(text, ""),)]), start, end)
        if kind != "operator":
            read = {"name": Expression.of_column, "python": Expression.parse}.get(kind)
            return _Operand(self._collect([(read(text) if read else text,)]), start, end)
        if text not in _CLOSING:
            raise unreadable(self._text, f"a term is missing before {text!r}.")
        signed = self._next_operator() in ("+", "-")
        inner = self._operation(1, _Operand({}, end, end) if signed else None)
        if self._next_operator() != _CLOSING[text]:
            raise unreadable(self._text, "an operator or a closing bracket is missing.")
        return replace(inner, start=start, end=self._pending.pop().end)

    def _operation(self, least: int, left: _Operand | None = None) -> _Operand:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise too_deep()
        left = previous = left or self._operand()
        while (precedence := _PRECEDENCE.get(self._next_operator(), 0)) >= least:
            symbol = self._pending.pop().text
            right = self._operation(precedence + (symbol not in ("**", "^")))
            if symbol in ("+", "-"):
                self._add(symbol, left, right, previous.start)
            else:
                self._note_arithmetic(symbol, left, right)
                left.terms = self._multiply(symbol, left, right)
            left.end, left.has_dot, previous = right.end, left.has_dot or right.has_dot, right
        self._depth -= 1
        return left

    def _collect(self, terms: Iterable[Term], into: _TermSet | None = None) -> _TermSet:
        collected = {} if into is None else into
        for term in terms:
            self._steps += 1 + len(term) // 8
            budget.spend((1 + len(term)) * budget.PYTHON_STEP / 2, "formula")
            collected.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
            if len(collected) > MOST_TERMS or self._steps > MOST_EXPANSION_STEPS:
                raise InputError(
                    f"The terms {shortened(self._text)!r} are too large: expanding them passes "
                    f"the limit of {MOST_TERMS:,} terms or {MOST_EXPANSION_STEPS:,} steps. Ask "
                    "for fewer interactions."
                )
        return collected

    def _products(self, left: _TermSet, right: _TermSet) -> _TermSet:
        return self._collect(a + b for a in left.values() for b in right.values())

    def _add(self, symbol: str, left: _Operand, right: _Operand, start: int) -> None:
        if symbol == "+":
            self._collect(right.terms.values(), left.terms)
            return
        removed = [left.terms.pop(key) for key in right.terms if key in left.terms]
        if not removed and not left.has_dot and set(right.terms) != {_ONE}:
            self._note(start, right.end, "removes a term that is not there, and subtracts nothing")

    def _multiply(self, symbol: str, left: _Operand, right: _Operand) -> _TermSet:
        if symbol in ("**", "^"):
            return self._power(left, right)
        if symbol in ("/", "%in%"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            nested = self._products(self._collect([tuple(outer.factors)]), inner.terms)
            return self._collect([*outer.terms.values(), *nested.values()])
        products = self._products(left.terms, right.terms)
        if symbol == ":":
            return products
        return self._collect([*left.terms.values(), *right.terms.values(), *products.values()])

    def _power(self, base: _Operand, exponent: _Operand) -> _TermSet:
        digits = exponent.factors[0] if len(exponent.factors) == 1 else None
        if not (isinstance(digits, str) and digits.isdigit() and len(digits) < 10 and int(digits)):
            text = self._text[base.start : exponent.end]
            raise InputError(Ambiguity(text, "needs a whole order of interaction").advice)
        terms = base.terms
        # No product has more different factors than there are terms.
        for _ in range(min(int(digits), len(base.terms)) - 1):
            terms = self._products(terms, base.terms)
        return terms

    def _note_arithmetic(self, symbol: str, left: _Operand, right: _Operand) -> None:
        span = left.start, right.end
        if symbol in ("**", "^"):
            if left.has_number or (len(left.terms) == 1 and not left.has_dot):
                self._note(*span, "is not a power, but an order of interaction")
        elif symbol in ("*", "/") and (left.has_number or right.has_number):
            self._note(*span, "is not arithmetic, but an interaction with a constant")
        elif symbol == "/":
            factors = factors_of((*left.factors, *right.factors))
            self._note(*span, "is not a ratio, but a term and an interaction", tuple(factors))

    def _note(
        self, start: int, end: int, meaning: str, numeric: tuple[Expression, ...] = ()
    ) -> None:
        text = self._text[start:end].strip()
        while self.ambiguities and self.ambiguities[-1].text in text:
            numeric = numeric if self.ambiguities.pop().numeric else ()
        self.ambiguities.append(Ambiguity(text, meaning, numeric))


def expand(
    text: str, other_columns: Sequence[str], unread: Collection[str] = ()
) -> tuple[list[Term], list[Ambiguity]]:
    """The terms in order of degree, and the operators that may have been meant as arithmetic.

    A '.' stands for the `other_columns`. Calls of the names in `unread` are kept as text.
    """
    parser = _Parser(text, other_columns, unread)
    terms = list(parser.parse().values())
    products = {tuple(factors_of(term)) for term in terms}
    if len(products) < len(terms) or any(t != ("1",) and not factors_of(t) for t in terms):
        fault = Ambiguity(text, "has a number where a term should be")
        raise InputError(next(iter(parser.ambiguities), fault).advice)
    return sorted(terms, key=lambda term: len(factors_of(term))), parser.ambiguities
