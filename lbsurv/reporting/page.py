"""The parts of a report, and the HTML file that they make. Importing this loads Jinja."""

import base64
import io
import os
import platform
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.errors import InputError, note_of
from lbsurv.files import write_atomically
from lbsurv.notes import Note, Paragraph, sentences
from lbsurv.reporting.checks import FAILED, NOT_RUN, Check
from lbsurv.reporting.forest import Forest

_PACKAGES = ("lbsurv", "numpy", "scipy", "pandas", "formulaic", "statsmodels", "lifelines")
_FOR_THE_ANALYST = "The section for the analyst says why."
# The user's font is kept, since the labels may be in a script that the default one lacks.
_FONT_SETTINGS = [
    f"font.{name}" for name in ("family", "serif", "sans-serif", "cursive", "fantasy", "monospace")
]
# matplotlib's settings belong to the whole process, so two reports must not swap them at once.
_SETTINGS_LOCK = threading.Lock()


class Table(NamedTuple):
    caption: str
    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    """A PNG file in base 64, with its caption."""

    image: str
    caption: str


@dataclass(frozen=True)
class Section:
    """A part of a report. Among the `figures`, a note says why one could not be drawn."""

    heading: str
    text: Sequence[Note] = ()
    tables: Sequence[Table] = ()
    figures: Sequence[Picture | Note] = ()
    notes: Sequence[Paragraph] = ()


def _users_fonts() -> dict[str, Any]:
    settings: Any = matplotlib.rcParams
    return {name: settings[name] for name in _FONT_SETTINGS}


def picture(draw: Callable[[Axes], Any], caption: str, height: float = 3.7) -> Picture | Note:
    """Draw in matplotlib's default style, which suits the white page, whatever the user's is."""
    image = io.BytesIO()
    with _SETTINGS_LOCK, matplotlib.style.context(["default", _users_fonts()]):
        # Without pyplot, so that no window is made and any thread will do.
        figure = Figure((4.9, height), layout="constrained")
        try:
            draw(figure.subplots())
        except InputError as error:
            return note_of(error)
        figure.savefig(image, format="png", dpi=140, pil_kwargs={"compress_level": 3})
    return Picture(base64.b64encode(image.getvalue()).decode(), caption)


class _Audiences:
    """Sorts notes into the readers' text and the analyst's section. Every note of a report passes
    through here, and loses the labels of its rows."""

    def __init__(self) -> None:
        self.for_analyst: list[str] = []
        self._advice_given: set[str] = set()

    def _advise(self, advice: str, text: str) -> None:
        """The same advice may arise in several places, and is given once."""
        if advice not in self._advice_given:
            self._advice_given.add(advice)
            self.for_analyst.append(text)

    def _readers_part(self, note: Note) -> str:
        if note.audience == "analyst":
            self._advise(str(note), str(note))
            return ""
        if note.audience == "both" and note.remedy:
            self._advise(note.remedy, note.brief)
            return str(replace(note, remedy=""))
        return str(note)

    def for_readers(self, paragraph: Paragraph) -> str:
        return sentences(*(self._readers_part(note.without_rows()) for note in paragraph))

    def _paragraphs(self, paragraphs: Iterable[Paragraph]) -> list[str]:
        texts = dict.fromkeys(self.for_readers(paragraph) for paragraph in paragraphs)
        return [text for text in texts if text]

    def section(self, section: Section) -> dict[str, Any]:
        """Return what the template shows of a section."""
        absent = [[figure] for figure in section.figures if isinstance(figure, Note)]
        return {
            "heading": section.heading,
            "text": self._paragraphs([note] for note in section.text),
            "tables": section.tables,
            "figures": [figure for figure in section.figures if isinstance(figure, Picture)],
            "notes": self._paragraphs([*section.notes, *absent]),
        }


def _verdict(checks: Sequence[Check]) -> str:
    outcomes = [check.outcome for check in checks]
    failed = outcomes.count(FAILED)
    skipped = outcomes.count(NOT_RUN)
    if failed:
        return f"Use these results with care: {failed} of {len(checks) - skipped} checks failed."
    text = "No check speaks against this model."
    if skipped:
        text += f" Of the {len(checks)} checks, {skipped} did not run."
    return text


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
    about_call: str = "This call reproduces the analysis.",
) -> None:
    loader = jinja2.PackageLoader("lbsurv.reporting")
    audiences = _Audiences()
    engine = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    page = engine.get_template("report.html").render(
        title=title,
        finding=finding,
        forests=forests,
        verdict=_verdict(checks),
        is_doubtful=any(check.outcome == FAILED for check in checks),
        checks=[
            check._asdict() | {"detail": audiences.for_readers(check.detail) or _FOR_THE_ANALYST}
            for check in checks
        ],
        sections=[audiences.section(section) for section in sections],
        advice=audiences.for_analyst,
        call=call,
        about_call=about_call,
        versions=", ".join([f"Python {platform.python_version()}", *map(_version, _PACKAGES)]),
    )
    write_atomically(path, page)
