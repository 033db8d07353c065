"""Expands +, -, *, /, : and ^ into terms, as formulaic does but within stated caps.

The operators are Wilkinson and Rogers's, and are parsed by recursive descent with precedences.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from lbsurv.errors import InputError, shortened
from lbsurv.formula import budget
from lbsurv.formula.caps import MOST_DEPTH, MOST_EXPANSION_STEPS, MOST_TERMS, too_deep
from lbsurv.formula.expressions import Expression
from lbsurv.formula.peer_terms import check_not_random_effect
from lbsurv.formula.reading import Reading
from lbsurv.formula.tokens import Token, split_call, tokens_of, unreadable

# A term is a product of expressions and of numbers, which are kept as they were written.
Term = tuple[Expression | str, ...]
# Terms in order, each under the set of its factors, so that a:b and b:a are one.
_TermSet = dict[frozenset[Expression | str], Term]
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 2, ":": 3, "**": 4, "^": 4}
_CLOSING = {"(": ")", "[": "]"}
_INTERCEPT = frozenset[Expression | str]({"1"})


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
    """The terms that the text from `start` to `end` expands to, and whether it contains a '.'."""

    terms: _TermSet
    start: int
    end: int
    has_dot: bool = False

    @property
    def factors(self) -> list[Expression | str]:
        return [factor for term in self.terms.values() for factor in term]

    @property
    def has_number(self) -> bool:
        """Whether any of the terms is only a number."""
        return any(not factors_of(term) for term in self.terms.values())


def factors_of(term: Term) -> list[Expression]:
    """Return the term's factors, without its numbers."""
    return [factor for factor in term if isinstance(factor, Expression)]


def _is_sign(token: Token) -> bool:
    return token.kind == "operator" and token.text in ("+", "-")


def _with_intercept(tokens: Iterable[Token]) -> list[Token]:
    """Put '1 +' in front of the tokens, write 0 as '- 1', and merge adjacent signs into one."""
    merged = [Token("number", "1", 0, 0), Token("operator", "+", 0, 0)]
    for token in tokens:
        if token.kind == "number" and token.text == "0":
            parts = [token._replace(kind="operator", text="-"), token._replace(text="1")]
        else:
            parts = [token]
        for part in parts:
            last = merged[-1]
            if _is_sign(last) and _is_sign(part):
                merged[-1] = part._replace(text="+" if last.text == part.text else "-")
            else:
                merged.append(part)
    return merged


class _Parser:
    """Expands one formula's operators as it reads them, and notes any that look like arithmetic."""

    def __init__(self, text: str, other_columns: Sequence[str], reading: Reading) -> None:
        self._text = text
        self._other_columns = other_columns
        self._reading = reading
        # The tokens still to read, with the next one last.
        self._pending = _with_intercept(tokens_of(text))[::-1]
        self._steps = 0
        self._depth = 0
        self.ambiguities: list[Ambiguity] = []

    def parse(self) -> _TermSet:
        formula = self._operation(1)
        if self._pending:
            raise unreadable(self._text, f"{shortened(self._pending[-1].text)!r} is out of place.")
        return formula.terms

    def _next_operator(self) -> str:
        """Return the next token's text without taking it, or '' unless it is an operator."""
        if self._pending and self._pending[-1].kind == "operator":
            return self._pending[-1].text
        return ""

    def _operand(self) -> _Operand:
        """Read one operand: a factor, a number, a '.' or a group in brackets."""
        if not self._pending:
            raise unreadable(self._text, "a term is missing at the end.")
        kind, text, start, end = self._pending.pop()
        if kind == "dot":
            columns = self._collect((Expression.of_column(name),) for name in self._other_columns)
            return _Operand(columns, start, end, has_dot=True)
        if kind != "operator":
            return _Operand(self._collect([(self._factor(kind, text),)]), start, end)

        if text not in _CLOSING:
            raise unreadable(self._text, f"a term is missing before {text!r}.")
        if self._next_operator() in ("+", "-"):
            # A leading sign has no terms to its left.
            inner = self._operation(1, _Operand({}, end, end))
        else:
            inner = self._operation(1)
        if self._next_operator() != _CLOSING[text]:
            raise unreadable(self._text, "an operator or a closing bracket is missing.")
        closing = self._pending.pop()
        return replace(inner, start=start, end=closing.end)

    def _factor(self, kind: str, text: str) -> Expression | str:
        """Return the expression of a name or of Python code, and a number as its text."""
        if kind == "name":
            return Expression.of_column(text)
        if kind == "python":
            if text.partition("(")[0] in self._reading.penalised and split_call(text):
                return UnreadCall(text, "")
            return Expression.parse(text, self._reading)
        if kind == "condition":
            if not self._reading.takes_r_syntax:
                raise unreadable(self._text, "a computation goes in I().")
            check_not_random_effect(text)
            return Expression.parse(text, self._reading)
        return text

    def _operation(self, least_precedence: int, left: _Operand | None = None) -> _Operand:
        """Read operands and apply the operators between them, until one binds too loosely."""
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise too_deep()
        if left is None:
            left = self._operand()
        previous = left
        while _PRECEDENCE.get(self._next_operator(), 0) >= least_precedence:
            symbol = self._pending.pop().text
            # Powers group to the right, and the other operators to the left.
            if symbol in ("**", "^"):
                right = self._operation(_PRECEDENCE[symbol])
            else:
                right = self._operation(_PRECEDENCE[symbol] + 1)
            if symbol in ("+", "-"):
                self._add(symbol, left, right, previous.start)
            else:
                self._note_arithmetic(symbol, left, right)
                left.terms = self._multiply(symbol, left, right)
            left.end = right.end
            left.has_dot = left.has_dot or right.has_dot
            previous = right
        self._depth -= 1
        return left

    def _collect(self, terms: Iterable[Term], into: _TermSet | None = None) -> _TermSet:
        """Gather the terms without repeats, in a new set or `into` one, and enforce the caps."""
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
        """Return the interaction of each term on the left with each on the right."""
        return self._collect(a + b for a in left.values() for b in right.values())

    def _add(self, symbol: str, left: _Operand, right: _Operand, start: int) -> None:
        """Add the right terms to the left or remove them. A note would quote from `start`."""
        if symbol == "+":
            self._collect(right.terms.values(), left.terms)
            return
        removed = [left.terms.pop(key) for key in right.terms if key in left.terms]
        if not removed and not left.has_dot and set(right.terms) != {_INTERCEPT}:
            self._note(start, right.end, "removes a term that is not there, and subtracts nothing")

    def _multiply(self, symbol: str, left: _Operand, right: _Operand) -> _TermSet:
        """Return the terms of a power (^), a nesting (/), an interaction (:) or a crossing (*)."""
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
        """Return the base's terms and their interactions, up to the order of the exponent."""
        digits = exponent.factors[0] if len(exponent.factors) == 1 else None
        order = 0
        if isinstance(digits, str) and digits.isdigit() and len(digits) < 10:
            order = int(digits)
        if order == 0:
            text = self._text[base.start : exponent.end]
            raise InputError(Ambiguity(text, "needs a whole order of interaction").advice)
        terms = base.terms
        # No product has more different factors than there are terms.
        for _ in range(min(order, len(base.terms)) - 1):
            terms = self._products(terms, base.terms)
        return terms

    def _note_arithmetic(self, symbol: str, left: _Operand, right: _Operand) -> None:
        """Note a power, product or ratio that the user may have meant as arithmetic."""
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
        """Record an ambiguity, in place of the latest ones whose text it contains."""
        text = self._text[start:end].strip()
        while self.ambiguities and self.ambiguities[-1].text in text:
            contained = self.ambiguities.pop()
            # If that part was ambiguous whatever its factors' types, so is the whole.
            if not contained.numeric:
                numeric = ()
        self.ambiguities.append(Ambiguity(text, meaning, numeric))


def expand(
    text: str, other_columns: Sequence[str], reading: Reading
) -> tuple[list[Term], list[Ambiguity]]:
    """Return the terms in order of degree, and the operators that may be meant as arithmetic.

    A '.' stands for the `other_columns`. Calls of s(), ridge() and auto() are kept as text.
    """
    parser = _Parser(text, other_columns, reading)
    terms = list(parser.parse().values())
    without_numbers = {tuple(factors_of(term)) for term in terms}
    differ_only_in_numbers = len(without_numbers) < len(terms)
    has_stray_number = any(term != ("1",) and not factors_of(term) for term in terms)
    if differ_only_in_numbers or has_stray_number:
        fault = Ambiguity(text, "has a number where a term should be")
        if parser.ambiguities:
            fault = parser.ambiguities[0]
        raise InputError(fault.advice)
    return sorted(terms, key=lambda term: len(factors_of(term))), parser.ambiguities
