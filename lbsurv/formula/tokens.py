"""Cuts a formula's text into operands and operators. Nothing is evaluated."""

import itertools
import keyword
import re
from collections.abc import Iterator
from typing import NamedTuple

from lbsurv.errors import InputError, shortened
from lbsurv.formula.caps import MOST_DEPTH, check_length, too_deep

# A name in backticks, or a string in single or double quotes.
QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
QUOTATIONS = re.compile(f"({QUOTED})", re.DOTALL)
# A whole quotation, a bracket, a tilde, a comma, or a quote that is never closed.
_STRUCTURE = re.compile(QUOTED + r"""|[][(){}~,`'"]""", re.DOTALL)
_OPERATOR = re.compile(r"\*\s*\*|%in%|[-+*/:^()\[\]]")
# A call of ridge() or auto() with a '.' that is no part of a name, a number or an attribute.
_LONE_DOT = re.compile(r"^(ridge|auto)\(.*(?<![\w.)\]`])\.(?![\w.])", re.DOTALL)
# A quotation, a bracket, or an operator that gives true or false.
_LOGIC = re.compile(QUOTED + r"|[][(){}<>!&|]|==|%in%(?=\s*(?:c\(|[\d'\"]))", re.DOTALL)
# The prefix of an R package, which is passed over.
R_PACKAGE = re.compile(r"(?:survival|splines|stats|base|flexsurv)::")
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")


class Token(NamedTuple):
    """An operand or an operator, with its place in the formula's text.

    `kind` is "name", "python", "number", "dot", "operator", or "condition" for brackets with logic
    in them, as in (age > 60).
    """

    kind: str
    text: str
    start: int
    end: int


def unreadable(terms: str, reason: str) -> InputError:
    """Return the error for terms that break the syntax of formulas."""
    return InputError(
        f"Cannot read the terms {shortened(terms)!r}: {reason} A column name with spaces or "
        "signs goes in backticks, as in `age at entry`."
    )


def _structure(text: str, start: int) -> Iterator[tuple[re.Match[str], int]]:
    """Yield each match of `_STRUCTURE` with the brackets' depth after it, up to an open quote."""
    depth = 0
    for match in _STRUCTURE.finditer(text, start):
        mark = match.group()
        if mark in ("`", "'", '"'):
            return
        if mark in ("(", "[", "{"):
            depth += 1
        elif mark in (")", "]", "}"):
            depth -= 1
        if depth > MOST_DEPTH:
            raise too_deep()
        yield match, depth


def split_formula(formula: str) -> tuple[str, str]:
    """Return the text on each side of the first '~' outside brackets and quotes."""
    if not isinstance(formula, str):
        raise InputError("The formula comes first, as text such as 'Surv(time, cens) ~ drug'.")
    check_length(formula)
    for match, depth in _structure(formula, 0):
        if depth == 0 and match.group() == "~":
            return formula[: match.start()], formula[match.end() :]
    raise InputError(
        f"The formula {shortened(formula)!r} needs balanced brackets and a '~', as in "
        "'Surv(time, cens) ~ 1'."
    )


def closed_at(text: str, start: int) -> int:
    """Return the place after the bracket or backtick that closes the one at `start`."""
    for match, depth in _structure(text, start):
        if depth == 0:
            return match.end()
    raise unreadable(text, "a bracket or a quotation is not closed.")


def is_in_name(character: str) -> bool:
    # Vowel signs, as in Devanagari, are part of a name without being alphanumeric.
    return character.isalnum() or f"a{character}".isidentifier()


def written(column: str) -> str:
    """Return a column's name as it stands in a formula: in backticks, unless it needs none."""
    is_plain = column.isidentifier() and not keyword.iskeyword(column)
    return column if is_plain else f"`{column}`"


def _word(text: str, start: int) -> Token:
    """Read a number, a '.' or a name; or, if brackets follow a name, a Python expression."""
    end = start
    kind = "name"
    while end < len(text):
        if is_in_name(text[end]) or text[end] == ".":
            end += 1
        elif text[end] in "([" and not _NUMBER.fullmatch(text, start, end):
            end = closed_at(text, end)
            kind = "python"
        else:
            break
    word = text[start:end]
    if word == ".":
        kind = "dot"
    elif _NUMBER.fullmatch(word):
        kind = "number"
    return Token(kind, word, start, end)


def _starts_of_conditions(text: str) -> set[int]:
    """Return the places of the round brackets that directly hold a comparison or other logic."""
    opened: list[int] = []
    starts = set()
    for match in _LOGIC.finditer(text):
        mark = match.group()[0]
        if mark in "([{":
            opened.append(match.start())
        elif mark in ")]}":
            del opened[-1:]
        elif mark not in "`'\"" and opened and text[opened[-1]] == "(":
            starts.add(opened[-1])
    return starts


def _misplaced(text: str, place: int) -> InputError:
    """Return the error for a sign that belongs inside I(), with the summand that holds it."""
    # With the insides of quotations and brackets blanked out, each + that is left parts two terms.
    outline = list(QUOTATIONS.sub(lambda match: " " * len(match.group()), text))
    depth = 0
    for k, character in enumerate(outline):
        depth += (character in "([{") - (character in ")]}")
        if depth > 0:
            outline[k] = " "
    start = "".join(outline).rfind("+", 0, place) + 1
    end = "".join([*outline, "+"]).find("+", place)
    sign = "%in%" if text.startswith("%in%", place) else text[place]
    return unreadable(
        text,
        f"{sign!r} is not an operator of formulas here; a computation goes in I(), as in "
        f"I({shortened(text[start:end].strip())}).",
    )


def tokens_of(text: str) -> Iterator[Token]:
    """Yield the tokens of a formula's right side. Backticks hold a name, and braces Python code."""
    check_length(text)
    conditions = _starts_of_conditions(text)
    place = 0
    while place < len(text):
        character = text[place]
        if character.isspace():
            place += 1
            continue
        if package := R_PACKAGE.match(text, place):
            token = _word(text, package.end())._replace(start=place)
        elif place in conditions:
            end = closed_at(text, place)
            token = Token("condition", text[place + 1 : end - 1], place, end)
        elif character in "`{":
            end = closed_at(text, place)
            kind = "name" if character == "`" else "python"
            token = Token(kind, text[place + 1 : end - 1], place, end)
        elif is_in_name(character) or character == ".":
            token = _word(text, place)
        elif _LOGIC.match(text, place) and character == "%":
            raise _misplaced(text, place)
        elif match := _OPERATOR.match(text, place):
            token = Token("operator", "".join(match.group().split()), place, match.end())
        elif character in "~|":
            raise InputError(
                f"The terms {shortened(text)!r} must be one sum, with no further '~' or '|'."
            )
        else:
            raise _misplaced(text, place)
        yield token
        place = token.end


def has_dot(terms: object) -> bool:
    """Return whether the terms ask for all other columns, even inside ridge() or auto()."""
    if not isinstance(terms, str) or "." not in terms:
        return False
    for token in tokens_of(terms.strip().removeprefix("~")):
        if token.kind == "dot" or (token.kind == "python" and _LONE_DOT.match(token.text)):
            return True
    return False


def split_call(text: str) -> tuple[str, list[str]] | None:
    """Return the name and the arguments if the text is one call of a function, and else None."""
    start = text.find("(")
    if start < 1 or not text[:start].isidentifier() or closed_at(text, start) != len(text):
        return None
    commas = [
        match.start()
        for match, depth in _structure(text, start)
        if match.group() == "," and depth == 1
    ]
    separators = [start, *commas, len(text) - 1]
    parts = [text[left + 1 : right].strip() for left, right in itertools.pairwise(separators)]
    return text[:start], [part for part in parts if part]


def is_option(argument: str) -> bool:
    """Return whether an argument from `split_call` is given by name, as in df=3."""
    return re.match(r"[\w.]+\s*=(?!=)", argument) is not None
