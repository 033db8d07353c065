"""Tables and notes as text, HTML, LaTeX and CSV. Users' names stay text in each."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from lbsurv.notes import Note, Paragraph, text_of
from lbsurv.reporting import latex

_WIDTH = 88
# Keeps a notebook from typesetting what lies between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def _csv_lines(rows: Sequence[Sequence[str]]) -> str:
    def as_text(cell: str) -> str:
        is_number = re.fullmatch(r"-(inf|[0-9.]+(e[-+][0-9]+)?)?", cell)
        return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) and not is_number else cell

    text = io.StringIO()
    csv.writer(text).writerows([as_text(cell) for cell in row] for row in rows)
    return text.getvalue()


class Table(SimpleTable):
    """A table of text. `align` has "l" or "r" for each column.

    If it is too wide for LaTeX's page it is split, and its first `n_labels` columns are repeated.
    Without that number, it is split after its seventh column.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None,
        title: str,
        align: str,
        n_labels: int | None = None,
    ) -> None:
        super().__init__(
            [list(row[1:]) for row in rows],
            header and list(header[1:]),
            [row[0] for row in rows],
            title,
        )
        self._rows = rows
        self._header = header
        self._title = title
        self._align = align
        self._n_labels = n_labels

    @property
    def cells(self) -> tuple[str, Sequence[str] | None, Sequence[Sequence[str]]]:
        return self._title, self._header, self._rows

    def headed(self, words: str) -> "Table":
        return Table(
            self._rows, self._header, f"{words}: {self._title}", self._align, self._n_labels
        )

    def as_text(self, **options: Any) -> str:
        rows = [self._header, *self._rows] if self._header else list(self._rows)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if side == "l" else str.rjust for side in self._align]
        lines = [
            "  ".join(
                pad(cell, width) for cell, width, pad in zip(row, widths, pads, strict=True)
            ).rstrip()
            for row in rows
        ]
        return "\n".join([self._title, "-" * max(_WIDTH, *map(len, lines)), *lines])

    def as_html(self, **options: Any) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            sides = ("left" if side == "l" else "right" for side in self._align)
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = [line(self._header, "th")] if self._header else []
        lines += [line(row, "td") for row in self._rows]
        caption = f"<caption>{html.escape(self._title)}</caption>"
        opening = f'<table class="simpletable {_NO_MATHS}">{caption}'
        return "\n".join([opening, *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        columns = list(range(len(self._align)))
        if self._n_labels is not None:
            blocks = latex.blocks_that_fit(self._rows, self._header, self._align, self._n_labels)
        elif len(columns) > 7:
            # The page is too narrow for the ratios beside the coefficients, so they go below.
            blocks = [columns[:7], [0, *columns[7:]]]
        else:
            blocks = [columns]
        return latex.table(self._title, self._rows, self._header, self._align, blocks, center)

    def as_csv(self, **options: Any) -> str:
        header = [self._header] if self._header else []
        return _csv_lines([[self._title], *header, *self._rows])


class FitSummary(Summary):
    """Tables and notes, which print as text and have `as_html`, `as_latex` and `as_csv`."""

    def __init__(self, tables: list[Table], paragraphs: Sequence[Paragraph]) -> None:
        super().__init__()
        self.tables = tables
        self.paragraphs: list[Paragraph] = [
            tuple(paragraph) for paragraph in paragraphs if paragraph
        ]
        # statsmodels keeps a summary's notes here, one on each line.
        lines = [" ".join(text_of(paragraph).split()) for paragraph in self.paragraphs]
        self.extra_txt = "\n".join(lines)

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n")

    def as_text(self) -> str:
        notes = "\n".join(
            textwrap.fill(note, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for note in self._notes
        )
        return "\n\n".join([*(table.as_text() for table in self.tables), notes])

    def as_html(self) -> str:
        notes = (f'<p class="{_NO_MATHS}">{html.escape(note)}</p>' for note in self._notes)
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        notes = map(latex.paragraph, self._notes)
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = _csv_lines([[note] for note in self._notes])
        return "\r\n".join([*(table.as_csv() for table in self.tables), notes])


def apart(notes: Iterable[Note]) -> list[Paragraph]:
    """Return each note as a paragraph of its own."""
    return [[note] for note in notes]


def limit_headings(alpha: float) -> tuple[str, str]:
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"


def number(value: float, decimals: int = 4) -> str:
    """Write a number with so many decimals, unless it is too small or too large for that."""
    if np.isnan(value):
        return "-"
    if 1e5 <= abs(value) < 1e10:
        return f"{value:.0f}"
    if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e5:
        return f"{value:.{decimals}f}"
    return f"{value:.3g}"


def significant(value: float) -> str:
    """Act as `number`, but keep four digits of a number that is small or far from 1."""
    if value == 0 or not np.isfinite(value) or 0.1 <= abs(value) < 1e4:
        return number(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:#.4g}"


def p_in_table(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "-"
    return "<0.0001" if pvalue < 1e-4 else f"{pvalue:.4f}"


def p_in_words(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 1e-3 else f"p = {pvalue:.2g}"
