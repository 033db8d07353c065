"""Cutting a formula's text into operands and operators. Nothing is evaluated."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from lbsurv.errors import InputError, shortened
from lbsurv.formula.caps import MOST_DEPTH, check_length, too_deep

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_STRUCTURE = re.compile(QUOTED + r"""|[][(){}~,`'"]""", re.DOTALL)
_OPERATOR = re.compile(r"\*\s*\*|%in%|[-+*/:^()\[\]]")
_LONE_DOT = re.compile(r"^(ridge|auto)\(.*(?<![\w.)\]`])\.(?![\w.])", re.DOTALL)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")


class Token(NamedTuple):
    """`kind` is "name", "python", "number", "dot" or "operator"."""

    kind: str
    text: str
    start: int
    end: int


def unreadable(terms: str, reason: str) -> InputError:
    return InputError(
        f"Cannot read the terms {shortened(terms)!r}: {reason} A column name with spaces or "
        "signs goes in backticks, as in `age at entry`."
    )


def _structure(text: str, start: int) -> Iterator[tuple[re.Match[str], int]]:
    """Each bracket, quotation or tilde with the depth after it, up to an unclosed quote."""
    depth = 0
    for match in _STRUCTURE.finditer(text, start):
        mark = match.group()
        if mark in ("`", "'", '"'):
            return
        depth += (mark in ("(", "[", "{")) - (mark in (")", "]", "}"))
        if depth > MOST_DEPTH:
            raise too_deep()
        yield match, depth


def split_formula(formula: str) -> tuple[str, str]:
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


def _closed_at(text: str, start: int) -> int:
    """The place after the bracket or backtick that closes the one at `start`."""
    for match, depth in _structure(text, start):
        if depth == 0:
            return match.end()
    raise unreadable(text, "a bracket or a quotation is not closed.")


def is_in_name(character: str) -> bool:
    # Vowel signs, as in Devanagari, are part of a name without being alphanumeric.
    return character.isalnum() or f"a{character}".isidentifier()


def _word(text: str, start: int) -> Token:
    """A number or a name; or, if brackets follow a name, a Python expression."""
    end, kind = start, "name"
    while end < len(text):
        if is_in_name(text[end]) or text[end] == ".":
            end += 1
        elif text[end] in "([" and not _NUMBER.fullmatch(text, start, end):
            end, kind = _closed_at(text, end), "python"
        else:
            break
    word = text[start:end]
    return Token(
        "dot" if word == "." else "number" if _NUMBER.fullmatch(word) else kind, word, start, end
    )


def tokens_of(text: str) -> Iterator[Token]:
    check_length(text)
    place = 0
    while place < len(text):
        character = text[place]
        if character.isspace():
            place += 1
            continue
        if character in "`{":
            end = _closed_at(text, place)
            kind = "name" if character == "`" else "python"
            token = Token(kind, text[place + 1 : end - 1], place, end)
        elif is_in_name(character) or character == ".":
            token = _word(text, place)
        elif match := _OPERATOR.match(text, place):
            token = Token("operator", "".join(match.group().split()), place, match.end())
        elif character in "~|":
            raise InputError(
                f"The terms {shortened(text)!r} must be one sum, with no further '~' or '|'."
            )
        else:
            raise unreadable(
                text, f"{character!r} is not an operator of formulas; a computation goes in I()."
            )
        yield token
        place = token.end


def has_dot(terms: object) -> bool:
    """Whether the terms ask for all other columns."""
    if not isinstance(terms, str) or "." not in terms:
        return False
    tokens = tokens_of(terms.strip().removeprefix("~"))
    return any(t.kind == "dot" or (t.kind == "python" and _LONE_DOT.match(t.text)) for t in tokens)


def split_call(text: str) -> tuple[str, list[str]] | None:
    """The name and the arguments, if the text is one call of a function."""
    start = text.find("(")
    if start < 1 or not text[:start].isidentifier() or _closed_at(text, start) != len(text):
        return None
    commas = [m.start() for m, depth in _structure(text, start) if (m.group(), depth) == (",", 1)]
    ends = itertools.pairwise([start, *commas, len(text) - 1])
    return text[:start], [part for a, b in ends if (part := text[a + 1 : b].strip())]
