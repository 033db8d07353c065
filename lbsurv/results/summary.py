"""The summary of a fit as text, HTML, LaTeX and CSV. Users' names stay text in each."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.errors import listed
from lbsurv.families.catalogue import entry_of
from lbsurv.families.wrappers import CURE, MIXTURE, NORMAL
from lbsurv.results import latex
from lbsurv.results.tables import ratio_columns, time_varying_columns
from lbsurv.verdict.fit import Fit, information_criteria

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


class _Table(SimpleTable):
    """The first column is aligned left, and the others as `align` says."""

    def __init__(
        self, rows: Sequence[Sequence[str]], header: Sequence[str] | None, title: str, align: str
    ) -> None:
        super().__init__(
            [list(row[1:]) for row in rows],
            header and list(header[1:]),
            [row[0] for row in rows],
            title,
        )
        self._rows, self._header, self._title, self._align = rows, header, title, align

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
        # The page is too narrow for the ratios beside the coefficients, so they go below.
        columns = list(range(len(self._align)))
        blocks = [columns[:7], [0, *columns[7:]]] if len(columns) > 7 else [columns]
        return latex.table(self._title, self._rows, self._header, self._align, blocks, center)

    def as_csv(self, **options: Any) -> str:
        return _csv_lines([[self._title], *filter(None, [self._header]), *self._rows])


class FitSummary(Summary):
    def __init__(self, tables: list[_Table], notes: list[str]) -> None:
        super().__init__()
        self.tables, self.extra_txt = tables, "\n".join(notes)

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


def _number(value: float, decimals: int = 4) -> str:
    if np.isnan(value):
        return "-"
    return (
        f"{value:.{decimals}f}"
        if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e5
        else f"{value:.3g}"
    )


def _overview(fit: Fit, title: str | None) -> _Table:
    problem, entry = fit.problem, entry_of(fit.problem.family)
    criteria = information_criteria(fit.llf, problem.n_free, fit.nobs)
    method = (
        "least squares"
        if fit.by_least_squares
        else f"penalised ML ({problem.penalty:g})"
        if problem.penalty
        else "maximum likelihood"
    )
    covariance = "bootstrap" if fit.by_least_squares else fit.cov_type
    if (groups := fit.design.groups) is not None:
        covariance += f" ({groups.max() + 1} groups)"
    rows, n_subjects = len(fit.design.frame), len(problem.by_subject)
    counts = [f"{n_subjects} subjects"] * bool(fit.design.episodes)
    counts += [f"{fit.nobs} units by weight"] * (fit.nobs != n_subjects)
    cells = [
        [
            "Family:",
            problem.family.name + (f" ({entry.full_name})" if entry else ""),
            "Log-likelihood:",
            f"{fit.llf:.3f}",
        ],
        [
            "Rows:",
            f"{rows}" + (f" ({', '.join(counts)})" if counts else ""),
            "AIC:",
            f"{criteria['aic']:.3f}",
        ],
        ["Events:", str(fit.n_events), "AICc:", f"{criteria['aicc']:.3f}"],
        ["Status:", fit.estimate.status, "BIC:", f"{criteria['bic']:.3f}"],
        ["Method:", method, "Covariance:", covariance],
    ]
    return _Table(
        cells,
        None,
        title
        if title is not None
        else "Lifetime distribution"
        if fit.published
        else " ".join(fit.design.specification.formula.split()),
        "lllr",
    )


def _data_notes(fit: Fit) -> list[str]:
    problem, data = fit.problem, fit.problem.by_subject
    rows_are = "subjects" if fit.design.episodes else "rows"
    notes = list(fit.design.notes)
    if data.resolution:
        notes.append(f"Event times are read as rounded to multiples of {data.resolution:g}.")
    if not data.has_times:
        kinds = {
            "exact": data.exact,
            "right-censored": data.right,
            "left-censored": data.left,
            "interval-censored": data.interval,
        }
        notes.append(
            f"{rows_are.capitalize()}: "
            + ", ".join(f"{rows.sum()} {name}" for name, rows in kinds.items() if rows.any())
            + "."
        )
    if data.late.any():
        notes.append(f"{data.late.sum()} {rows_are} enter late.")
    if problem.subject is not None:
        changing = int((problem.is_first & ~problem.is_last).sum())
        notes.append(f"{changing} subjects change covariates, or have a gap in their follow-up.")
    if fit.cov_type == "nonrobust" and (data.weight != 1).any():
        notes.append(
            "The errors treat the weights as frequencies; for sampling weights pass "
            "cov_type='robust'."
        )
    if fit.design.groups is not None and fit.design.groups.max() < 29:
        notes.append("With fewer than 30 clusters, cluster errors tend to be too small.")
    notes += fit.reported.out_of_range(fit.estimate.theta)
    if problem.penalty and not problem.family.generator_shapes:
        notes.append("The penalty has no effect, since the family has no generator shapes.")
    elif problem.penalty:
        notes.append(
            "The log-likelihood and criteria are unpenalised; the errors include the penalty."
        )
    return notes


def _model_notes(fit: Fit) -> list[str]:
    problem, family, notes = fit.problem, fit.problem.family, []
    if spline := family.spline:
        times = ", ".join(f"{time:.4g}" for time in np.exp(spline.knots))
        notes.append(f"The knots, with the two boundary knots, are at {times}. {spline.note}")
    if family.effect == NORMAL and fit.design.covariate_names:
        notes.append("A coefficient shifts the probit of the chance of failure; it is no ratio.")
    if varying := time_varying_columns(fit):
        notes.append(f"The effect of {listed(varying)} varies with time; see hazard_ratio().")
    if family.cure_type:
        notes.append(f"This is a {family.cure_type} cure model.")
        notes += ["Its ratios describe the time to failure of the uncured."] * (
            family.cure_type == MIXTURE and bool(fit.design.encoders[LOCATION].terms.expressions)
        )
        notes += ["Its ratios describe F in S = cure^F, not survival as a whole."] * (
            family.cure_type != MIXTURE and bool(fit.design.encoders[LOCATION].terms.expressions)
        )
    if problem.lifetimes.background is not None:
        notes.append(
            "The model is of the excess hazard, so predictions are of relative survival unless "
            "they are given a life table. The log-likelihood leaves out the expected survival."
        )
    if count := int(problem.lifetimes.limited.sum()):
        notes.append(f"{count} rows are right-truncated.")
    return notes


def summarise(
    fit: Fit,
    frame: pd.DataFrame,
    is_fixed: Sequence[bool],
    method_note: str,
    alpha: float,
    title: str | None,
) -> FitSummary:
    """`frame` is the result's table of all parameters."""
    low, high = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    coefficients, cured, others = [], [], []
    of_cure, ratio_names = fit.problem.names_by_key.get(CURE, []), ratio_columns(fit)
    for (name, row), own_name, is_coefficient, fixed in zip(
        frame.iterrows(), fit.reported.names, fit.reported.is_coefficient, is_fixed, strict=True
    ):
        absent = "fixed" if fixed else "-" if fit.estimate.status == "failed" else "at limit"
        cells = [
            str(name),
            _number(row["coef"]),
            absent if np.isnan(row["se"]) else _number(row["se"]),
        ]
        ends = [_number(row["ci_lower"]), _number(row["ci_upper"])]
        if is_coefficient:
            p = "<0.0001" if row["p"] < 1e-4 else "-" if np.isnan(row["p"]) else f"{row['p']:.4f}"
            cells += ["-" if np.isnan(row["z"]) else f"{row['z']:.2f}", p, *ends]
            if own_name in of_cure:
                odds = np.exp(np.minimum(row[["coef", "ci_lower", "ci_upper"]], 700))
                odds *= np.nan if own_name.endswith(f":{INTERCEPT}") else 1.0
                cured.append([*cells, *(_number(value, 3) for value in odds)])
            else:
                coefficients.append([*cells, *(_number(row[c], 3) for c in ratio_names)])
        else:
            others.append([*cells, *ends])
    tables = [_overview(fit, title)]
    for rows, heading, ratio in (
        (coefficients, "Coefficients", fit.problem.family.effect),
        (cured, "Cured share", "odds"),
    ):
        if rows:
            header = ["", "coef", "std err", "z", "p", low, high, f"{ratio} ratio", low, high]
            width = len(rows[0])
            tables.append(_Table(rows, header[:width], heading, "l" + "r" * (width - 1)))
    if others:
        tables.append(
            _Table(others, ["", "estimate", "std err", low, high], "Family parameters", "lrrrr")
        )
    notes = [
        f"Status {fit.estimate.status}: {fit.estimate.explanation}",
        method_note,
        *fit.estimate.notes,
        *_model_notes(fit),
        *_data_notes(fit),
    ]
    return FitSummary(tables, [" ".join(note.split()) for note in notes if note])
