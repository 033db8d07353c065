"""The parts of a report, and the HTML file that they make. Importing this loads Jinja."""

import base64
import io
import os
import platform
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any, NamedTuple

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.design.missing import without_row_labels
from lbsurv.errors import InputError, sentences_of
from lbsurv.files import write_whole
from lbsurv.reporting.checks import FAILED, NOT_RUN, Check
from lbsurv.reporting.findings import Forest

_PACKAGES = ("lbsurv", "numpy", "scipy", "pandas", "formulaic", "statsmodels", "lifelines")
# An argument, a call, or a term to add.
_ADVICE = re.compile(r"[a-z_]=(?!=)|\w\(\)|^Remedies:|^The term s\(|\bof modes\b")
_FOR_THE_ANALYST = "The section for the analyst says why."


class Table(NamedTuple):
    caption: str
    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    """Without an `image`, the caption says why there is none."""

    image: str | None
    caption: str


@dataclass(frozen=True)
class Section:
    heading: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    figures: Sequence[Picture] = ()
    notes: Sequence[str] = ()


def picture(draw: Callable[[Axes], Any], caption: str, height: float = 3.7) -> Picture:
    # Without pyplot, so that no window is made and any thread will do.
    figure = Figure((4.9, height), layout="constrained")
    try:
        draw(figure.subplots())
    except InputError as error:
        return Picture(None, str(error))
    figure.savefig(image := io.BytesIO(), format="png", dpi=140, pil_kwargs={"compress_level": 3})
    return Picture(base64.b64encode(image.getvalue()).decode(), caption)


class _Advice:
    """Takes what only the analyst can act on out of the readers' text, and keeps it once."""

    def __init__(self) -> None:
        self.pieces: list[str] = []

    def taken_from(self, text: str) -> str:
        """The text without it. Advice keeps the sentence that opens its text, to make sense."""
        first, *rest = sentences = sentences_of(without_row_labels(text))
        advice = sentences if _ADVICE.search(first) else list(filter(_ADVICE.search, rest))
        if advice and not any(" ".join(advice) in piece for piece in self.pieces):
            self.pieces.append(" ".join(dict.fromkeys([first, *advice])))
        return " ".join(sentence for sentence in sentences if sentence not in advice)

    def from_section(self, section: Section) -> Section:
        absent = [figure.caption for figure in section.figures if not figure.image]
        text, notes = (
            list(filter(None, map(self.taken_from, dict.fromkeys(texts))))
            for texts in (section.text, [*section.notes, *absent])
        )
        return replace(
            section, text=text, notes=notes, figures=[f for f in section.figures if f.image]
        )


def _verdict(checks: Sequence[Check]) -> str:
    failed, skipped = (sum(c.outcome == outcome for c in checks) for outcome in (FAILED, NOT_RUN))
    if failed:
        return f"Use these results with care: {failed} of {len(checks) - skipped} checks failed."
    return (
        "No check speaks against this model."
        + f" Of the {len(checks)} checks, {skipped} did not run." * bool(skipped)
    )


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} (not installed)"


def write_page(
    path: str | os.PathLike[str],
    title: str,
    finding: Sequence[str],
    forests: Sequence[Forest],
    checks: Sequence[Check],
    sections: Sequence[Section],
    call: str,
) -> None:
    loader, advice = jinja2.PackageLoader("lbsurv.reporting"), _Advice()
    engine = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    page = engine.get_template("report.html").render(
        title=title,
        finding=finding,
        forests=forests,
        verdict=_verdict(checks),
        is_doubtful=any(check.outcome == FAILED for check in checks),
        checks=[
            check._replace(detail=advice.taken_from(check.detail) or _FOR_THE_ANALYST)
            for check in checks
        ],
        sections=[advice.from_section(section) for section in sections],
        advice=advice.pieces,
        call=call,
        versions=", ".join([f"Python {platform.python_version()}", *map(_version, _PACKAGES)]),
    )
    write_whole(path, page)
