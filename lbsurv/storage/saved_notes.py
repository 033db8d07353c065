"""Notes as JSON, and back. A note that is a plain statement is written as its text."""

import re
from dataclasses import asdict
from typing import Any, get_args

from lbsurv.errors import check_choice
from lbsurv.notes import ROWS, Audience, Note
from lbsurv.storage.values import checked

_TEXTS = ("code", "problem", "detail", "remedy", "rows")
# Format versions up to 8 wrote every note as text. These are the ways in which that text named
# rows and began a status's remedies. They describe files that can no longer change.
_START_OF_ROWS = re.compile("(?<= in )rows? ")
_ENDS_OF_ROWS = (", although", ", so those", ". ")
_REMEDIES_IN_TEXT = re.compile(" (?=The simpler |Remedies: )")


def is_plain(note: Note) -> bool:
    return note == Note(note.code, note.problem)


def write_note(note: Note) -> str | dict[str, str]:
    return note.problem if is_plain(note) else asdict(note)


def _from_text(text: str) -> Note:
    """Split a note's text into its parts, so that a report can leave out the rows' labels."""
    if match := _START_OF_ROWS.search(text):
        start = match.start()
        end = next((text.rindex(mark) for mark in _ENDS_OF_ROWS if mark in text[start:]), len(text))
        return Note("saved", text[:start] + ROWS + text[end:], rows=text[start:end])
    problem, *remedy = _REMEDIES_IN_TEXT.split(text, maxsplit=1)
    return Note("saved", problem, remedy="".join(remedy))


def read_note(stored: Any) -> Note:
    if isinstance(stored, str):
        return _from_text(stored)
    check_choice("audience", stored["audience"], get_args(Audience))
    texts = {name: checked(stored[name], str) for name in _TEXTS}
    return Note(**texts, audience=stored["audience"])


def read_notes(stored: Any) -> list[Note]:
    return [read_note(note) for note in checked(stored, list)]
