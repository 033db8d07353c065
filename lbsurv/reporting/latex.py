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
# These capitals have commands, and the others look like Latin ones. Unicode spells lambda so.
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
_PAGE_WIDTH = 70
_PAGE_LINES = 36
# A column of text is wrapped to no less than this, with its margins.
_NARROWEST = 14


def _greek(character: str) -> str | None:
    """Return the command for a Greek letter, or None for any other character."""
    match = re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (FINAL )?(\w+)", unicodedata.name(character, "")
    )
    if not match or not ("\u0391" <= character <= "\u03c9"):
        return None
    case, is_final, unicode_name = match.groups()
    name = unicode_name.replace("LAMDA", "LAMBDA")
    if case == "CAPITAL":
        if unicode_name in _GREEK_CAPITALS:
            return rf"$\{name.title()}$"
        return _LIKE_LATIN.get(name, name[0])
    if name == "OMICRON":
        return "o"
    return rf"$\var{name.lower()}$" if is_final else rf"$\{name.lower()}$"


def _character(character: str) -> str:
    if character.isspace():
        return " "
    if character in _SPECIAL:
        return _SPECIAL[character]
    if (character.isascii() and character.isprintable()) or character in _AS_IS:
        return character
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
    plain = unicodedata.normalize("NFKC", character)
    if not marks and plain != character:
        # This is another form of some plain characters, such as a ligature or a raised digit.
        text = "".join(map(_character, plain))
        form = unicodedata.decomposition(character)
        if form.startswith("<super>"):
            return rf"\textsuperscript{{{text}}}"
        return rf"\textsubscript{{{text}}}" if form.startswith("<sub>") else text
    # The standard fonts lack other scripts, so the character is named.
    return f"(U+{ord(character):04X})"


def as_text(text: str) -> str:
    """Return the text as it reads, with nothing in it taken for a command."""
    pieces: list[str] = []
    run = 0
    for character in unicodedata.normalize("NFC", text):
        piece = _character(character)
        if run >= 3 * _LONGEST_WORD or (run >= _LONGEST_WORD and character in "[:(+"):
            pieces.append(r"\allowbreak{}")
            run = 0
        # Two hyphens would be joined into a dash.
        follows_hyphen = bool(pieces) and pieces[-1] in ("-", "{}-")
        pieces.append("{}-" if character == "-" and follows_hyphen else piece)
        if piece == " ":
            run = 0
        else:
            run += len(piece) if piece.startswith("(U+") else 1
    return "".join(pieces)


def paragraph(text: str) -> str:
    return rf"{{\raggedright\noindent {as_text(text)}\par}}"


def _width_of_character(character: str) -> float:
    if _character(character).startswith("(U+"):
        return 8
    if character.isupper() or character in "mw%@&<>=+" or not character.isascii():
        return 1.5
    return 1


def _width(text: str) -> int:
    """Return the width in digits. Capitals and signs are wider, and a named character much so."""
    return round(sum(map(_width_of_character, text)))


def _wrapped(text: str, width: int) -> str:
    """Return a cell with a possible break wherever a word would not fit its column."""
    parts = [""]
    word = 0
    for character in unicodedata.normalize("NFC", text):
        size = 0 if character.isspace() else _width(character)
        word = 0 if character.isspace() else word + size
        if word > 0.85 * width:
            parts.append("")
            word = size
        parts[-1] += character
        if character == "_":
            # A name such as birnbaum_saunders reads best if it breaks here.
            parts.append("")
            word = 0
    return r"\raggedright " + r"\allowbreak{}".join(map(as_text, parts))


def _column_widths(rows: Sequence[Sequence[str]], header: Sequence[str] | None) -> list[int]:
    """Return the width of each column, with its margins."""
    all_rows = [*rows, header] if header else rows
    return [max(map(_width, column)) + 2 for column in zip(*all_rows, strict=True)]


def _total_width(widths: Sequence[int], align: str, cap: int) -> int:
    """Return the width of a table whose columns of text are wrapped to a cap."""
    return sum(min(w, cap) if side == "l" else w for w, side in zip(widths, align, strict=True))


def blocks_that_fit(
    rows: Sequence[Sequence[str]], header: Sequence[str] | None, align: str, n_labels: int
) -> list[list[int]]:
    """Share the columns out among as few tabulars as fit the page, each with the first few."""
    widths = _column_widths(rows, header)
    labels = list(range(n_labels))

    def fits(block: list[int]) -> bool:
        sides = "".join(align[j] for j in block)
        return _total_width([widths[j] for j in block], sides, _NARROWEST) <= _PAGE_WIDTH

    others = range(n_labels, len(widths))
    for n_blocks in range(1, len(others) + 1):
        size = -(-len(others) // n_blocks)  # rounded up
        blocks = [[*labels, *others[j : j + size]] for j in range(0, len(others), size)]
        if all(map(fits, blocks)):
            break
    return blocks


def _tabulars(rows: Sequence[Sequence[str]], header: Sequence[str] | None, align: str) -> list[str]:
    """Return a tabular for each page of rows. The widest columns of text wrap if they must."""
    widths = _column_widths(rows, header)
    cap = _PAGE_WIDTH
    while cap > _NARROWEST and _total_width(widths, align, cap) > _PAGE_WIDTH:
        cap -= 1
    room = cap - 2
    wrapped = [j for j, side in enumerate(align) if side == "l" and widths[j] > cap]
    columns = [f"p{{{room / 2:g}em}}" if j in wrapped else side for j, side in enumerate(align)]

    def line(row: Sequence[str]) -> str:
        cells = (_wrapped(c, room) if j in wrapped else as_text(c) for j, c in enumerate(row))
        return " & ".join(cells) + (r" \tabularnewline" if wrapped else r" \\")

    pages: list[list[str]] = [[]]
    used = 0
    n_in_group = 0
    for row in rows:
        height = 1 + max((int(_width(row[j]) / (0.7 * room)) for j in wrapped), default=0)
        if pages[-1] and used + height > _PAGE_LINES:
            # Rows with an empty first cell belong with the one above, so that group moves whole.
            n_moved = n_in_group if not row[0] and n_in_group < len(pages[-1]) else 0
            moved = [pages[-1].pop() for _ in range(n_moved)]
            pages.append(moved[::-1])
            used = n_moved
        n_in_group = 1 if row[0] else n_in_group + 1
        pages[-1].append(line(row))
        used += height
    opening = [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\hline"]
    if header:
        opening += [line(header), r"\hline"]
    return ["\n".join([*opening, *page, r"\hline", r"\end{tabular}"]) for page in pages]


def table(
    title: str,
    rows: Sequence[Sequence[str]],
    header: Sequence[str] | None,
    align: str,
    blocks: Sequence[Sequence[int]],
    center: bool,
) -> str:
    """Return a titled table. `blocks` are the sets of columns that go into one tabular each."""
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
