"""What lbsurv tells its users, as data. Warnings, errors, summaries and reports all render it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

# Marks the place in a problem's sentence where its rows are named. Unicode keeps this character
# for internal use, so it is in no user's text.
ROWS = "\ufdd2"

# Who is addressed decides where a report puts a note. Its readers cannot change the call, so they
# get the problem and its detail, and the analyst gets the remedy. Some notes are all for one side.
Audience = Literal["both", "readers", "analyst"]


@dataclass(frozen=True)
class Note:
    """One thing to tell the user, in whole sentences.

    Attributes
    ----------
    code
        The kind of note, such as "short_follow_up". It is never shown.
    problem
        What is amiss, or else the plain fact. It makes sense by itself.
    detail
        The figures and reasons behind it. A warning may leave these to the summary.
    remedy
        What to do about it.
    rows
        The labels of the rows concerned, as in "rows 3, 7", to stand at `ROWS` in the problem. A
        label may identify a patient, so no other field ever holds one.
    """

    code: str
    problem: str
    detail: str = ""
    remedy: str = ""
    rows: str = ""
    audience: Audience = "both"

    def __str__(self) -> str:
        return sentences(self.headline, self.detail, self.remedy)

    @property
    def headline(self) -> str:
        """The problem, with its rows named."""
        return self.problem.replace(ROWS, self.rows or "some rows")

    @property
    def brief(self) -> str:
        """The problem and its remedy."""
        return sentences(self.headline, self.remedy)

    def without_rows(self) -> Self:
        return replace(self, rows="")

    def opening_with(self, words: str) -> Self:
        return replace(self, problem=words + self.problem)


# Notes that are shown one after another, on one line of a summary.
Paragraph = Sequence[Note]


def sentences(*texts: str) -> str:
    """The texts that are not empty, with spaces between them."""
    return " ".join(text for text in texts if text)


def text_of(notes: Iterable[Note]) -> str:
    return sentences(*map(str, notes))


def opened_with(name: str, paragraph: Paragraph) -> Paragraph:
    """A paragraph that first says which model it is about."""
    return [paragraph[0].opening_with(f"{name}: "), *paragraph[1:]]


def merged(notes: Sequence[Note]) -> Note:
    """The first note, with the others as more of its detail and more remedies."""
    first, *others = notes
    details = [sentences(note.without_rows().headline, note.detail) for note in others]
    return replace(
        first,
        detail=sentences(first.detail, *details),
        remedy=sentences(*(note.remedy for note in notes)),
    )
