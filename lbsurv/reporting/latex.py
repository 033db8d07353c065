"""Text and tables as LaTeX that pdflatex compiles with no package, and that fits the page."""

import re
import unicodedata
from collections.abc import Sequence

_SPECIAL = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
}
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l"}
_LETTERS |= {"Ł": "L", "§": "S", "¶": "P", "£": "pounds"}
_MATHS = {
    **{"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "±": r"\pm", "∞": r"\infty"},
    **{"→": r"\rightarrow", "←": r"\leftarrow", "↑": r"\uparrow", "↓": r"\downarrow"},
    **{"°": r"^\circ", "·": r"\cdot", "÷": r"\div", "\u00d7": r"\times", "\u2212": "-"},
    **{"\u2044": "/", "\u2a7e": r"\geq", "\u2a7d": r"\leq", "√": r"\surd", "∆": r"\Delta"},
}
# LaTeX's default encoding has these as they are: dashes, quotation marks and a few signs.
_AS_IS = set("\u2013\u2014\u2018\u2019\u201c\u201d€‰®©†")
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_GREEK_CAPITALS = (
    "GAMMA",
    "DELTA",
    "THETA",
    "LAMDA",
    "XI",
    "PI",
    "SIGMA",
    "UPSILON",
    "PHI",
    "PSI",
    "OMEGA",
)
_LIKE_LATIN = {"ETA": "H", "RHO": "P", "CHI": "X"}
# After this many characters with no space, a line may break at a bracket or sign.
_LONGEST_WORD = 12
# At LaTeX's \small in a standard article: characters across the page, and lines down it.
_PAGE_WIDTH, _PAGE_LINES = 70, 36


def _greek(character: str) -> str | None:
    found = re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (FINAL )?(\w+)", unicodedata.name(character, "")
    )
    if not found or not ("\u0391" <= character <= "\u03c9"):
        return None
    name = found[3].replace("LAMDA", "LAMBDA")
    if found[1] == "SMALL":
        return "o" if name == "OMICRON" else rf"$\{'var' * bool(found[2])}{name.lower()}$"
    return rf"$\{name.title()}$" if found[3] in _GREEK_CAPITALS else _LIKE_LATIN.get(name, name[0])


def _character(character: str) -> str:
    if character.isspace():
        return " "
    if (
        character in _SPECIAL
        or (character.isascii() and character.isprintable())
        or character in _AS_IS
    ):
        return _SPECIAL.get(character, character)
    if character in _LETTERS:
        return rf"\{_LETTERS[character]}{{}}"
    if character in _MATHS:
        return f"${_MATHS[character]}$"
    if greek := _greek(character):
        return greek
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isascii() and base.isalpha() and set(marks) <= _ACCENTS.keys():
        for mark in marks:
            base = rf"\{_ACCENTS[mark]}{{{base}}}"
        return base
    if not marks and (plain := unicodedata.normalize("NFKC", character)) != character:
        text, position = "".join(map(_character, plain)), unicodedata.decomposition(character)
        return (
            rf"\text{position[1 : position.index('>')]}script{{{text}}}"
            if position.startswith("<su")
            else text
        )
    # The standard fonts lack other scripts, so the character is named.
    return f"(U+{ord(character):04X})"


def as_text(text: str) -> str:
    """The text as it reads, with nothing in it taken for a command."""
    pieces: list[str] = []
    run = 0
    for character in unicodedata.normalize("NFC", text):
        piece = _character(character)
        if run >= 3 * _LONGEST_WORD or (run >= _LONGEST_WORD and character in "[:(+"):
            pieces, run = [*pieces, r"\allowbreak{}"], 0
        # Two hyphens would be joined into a dash.
        pieces.append("{}-" if character == "-" and pieces[-1:] in (["-"], ["{}-"]) else piece)
        run = 0 if piece == " " else run + (len(piece) if piece.startswith("(U+") else 1)
    return "".join(pieces)


def paragraph(text: str) -> str:
    return rf"{{\raggedright\noindent {as_text(text)}\par}}"


def _width(text: str) -> int:
    """In digits. Capitals and signs are wider, and a named character much wider."""
    return round(
        sum(
            8
            if _character(c).startswith("(U+")
            else 1.5
            if c.isupper() or c in "mw%@&<>=+" or not c.isascii()
            else 1
            for c in text
        )
    )


def _wrapped(text: str, width: int) -> str:
    """A cell with a possible break wherever a word would not fit its column."""
    parts, word = [""], 0
    for character in unicodedata.normalize("NFC", text):
        size = 0 if character.isspace() else _width(character)
        word = 0 if character.isspace() else word + size
        if word > 0.85 * width:
            parts, word = [*parts, ""], size
        parts[-1] += character
    return r"\raggedright " + r"\allowbreak{}".join(map(as_text, parts))


def _tabulars(rows: Sequence[Sequence[str]], header: Sequence[str] | None, align: str) -> list[str]:
    """Columns too wide for the page wrap, and rows too many for it go into further tables."""
    widths = [
        max(map(_width, column)) + 2 for column in zip(*rows, *filter(None, [header]), strict=True)
    ]
    widest = max((j for j, side in enumerate(align) if side == "l"), key=widths.__getitem__)
    room = max(_PAGE_WIDTH - sum(widths) + widths[widest], 14) - 2
    wraps = widths[widest] - 2 > room
    columns = [
        f"p{{{room / 2:g}em}}" if wraps and j == widest else side for j, side in enumerate(align)
    ]

    def line(row: Sequence[str]) -> str:
        cells = (
            _wrapped(c, room) if wraps and j == widest else as_text(c) for j, c in enumerate(row)
        )
        return " & ".join(cells) + (r" \tabularnewline" if wraps else r" \\")

    pages: list[list[str]] = [[]]
    used = 0
    for row in rows:
        height = 1 + wraps * int(_width(row[widest]) / (0.7 * room))
        if pages[-1] and used + height > _PAGE_LINES:
            pages, used = [*pages, []], 0
        pages[-1].append(line(row))
        used += height
    opening = [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\hline"]
    opening += [line(header), r"\hline"] if header else []
    return ["\n".join([*opening, *page, r"\hline", r"\end{tabular}"]) for page in pages]


def table(
    title: str,
    rows: Sequence[Sequence[str]],
    header: Sequence[str] | None,
    align: str,
    blocks: Sequence[Sequence[int]],
    center: bool,
) -> str:
    """`blocks` are the sets of columns that go into one tabular each."""
    parts = []
    for block in blocks:
        chosen = [[row[j] for j in block] for row in rows]
        parts += _tabulars(
            chosen, header and [header[j] for j in block], "".join(align[j] for j in block)
        )
    body = "\n\\par\\smallskip\\noindent\n".join(parts)
    settings = r"\small\setlength{\tabcolsep}{4pt}"
    heading = rf"\noindent\textbf{{{as_text(title)}}}\par\nopagebreak\smallskip\noindent"
    opening, closing = (
        (r"\begin{center}", r"\end{center}") if center else (r"{\raggedright", r"\par}")
    )
    return "\n".join([opening, settings, heading, body, closing])
