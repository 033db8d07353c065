"""Saving and loading fits: the file around a document, its version and its checksum."""

import hashlib
import json
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from lbsurv.design.design import SERVICE_COLUMNS
from lbsurv.errors import InputError, pass_on_interruption, shortened, warnings_opening_with
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.families.wrappers import TIME
from lbsurv.files import TooLarge, pieces_of, write_atomically
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.cautions import summary_notes
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.formula import budget
from lbsurv.formula.reading import WITH_R_SYNTAX
from lbsurv.formula.scope import callers_variables
from lbsurv.inference.intervals import has_adjustments
from lbsurv.notes import Note
from lbsurv.storage.document import NeedsArgument, from_document, kind_of_weights, to_document
from lbsurv.storage.formula_rules import oldest_rules
from lbsurv.storage.saved_notes import is_plain
from lbsurv.storage.several_fits import read_average, write_average
from lbsurv.storage.state_models import StateRecord, read_states, write_states

FORMAT = "lbsurv-fit"
VERSION = 10
# The first version that holds each feature.
_OLDEST_WRITTEN = 2
_WITH_CLUSTERS = 5
_WITH_STATES = 6
_WITH_WEAR = 7
_WITH_ADJUSTMENTS = 8
_WITH_NOTES_IN_PARTS = 9
_WITH_KIND_OF_WEIGHTS = 9
_SECTIONS = ("model", "data", "estimate")
# A number takes up to 20 bytes, so this holds 10 million rows of 10 columns.
MOST_BYTES = 2 * 10**9
# Spaces, and the byte-order marks and zero bytes of the encodings that JSON may have.
_BEFORE_JSON = b" \t\r\n\x00\xef\xbb\xbf\xfe\xff"


def _with_floats(value: Any) -> Any:
    """Every number as a float, and 0 without a sign."""
    if isinstance(value, dict):
        return {key: _with_floats(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {int, float}:
            return [item + 0.0 for item in value]
        return [_with_floats(item) for item in value]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value + 0.0
    return value


def _checksum(document: dict[str, Any]) -> str:
    """Return the SHA-256 of the content, whatever its layout.

    A JSON tool may reindent, reorder, or write 1.0 as 1.
    """
    plain = _with_floats({name: document[name] for name in _SECTIONS})
    return hashlib.sha256(
        json.dumps(plain, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def _verify_checksum(document: dict[str, Any]) -> None:
    if _checksum(document) != document["sha256"]:
        raise InputError("its content does not match its checksum. Restore it, or refit.")


def _write(fit: FittedModel) -> dict[str, Any]:
    return write_average(fit) if isinstance(fit, AveragedFit) else to_document(fit.heaviest)


def _read(
    families: Sequence[Family], surroundings: Mapping[str, Any] | None, document: Mapping[str, Any]
) -> FittedModel:
    if "members" in document["estimate"]:
        return read_average(document, families, surroundings)
    return from_document(document, next(iter(families), None), surroundings)


def _needs_version_7(fit: FittedModel) -> bool:
    has_threshold = any(member.problem.family.thresholds for _, member in fit.members)
    has_service = fit.design.frame.columns.isin(SERVICE_COLUMNS).any()
    return bool(
        has_threshold
        or has_service
        or getattr(fit, "steadied", ())
        or fit.design.specification.exposure
    )


def _notes_in(saved: FittedModel | StateRecord) -> list[Note]:
    if isinstance(saved, StateRecord):
        return [*saved.notes, *(note for fit in saved.fits for note in _notes_in(fit))]
    notes = [*saved.design.notes, *getattr(saved, "left_out", {}).values()]
    for _, member in saved.members:
        notes += [member.estimate.explanation, *summary_notes(member)]
    return notes


def _members_of(saved: FittedModel | StateRecord) -> list[Fit]:
    fits = saved.fits if isinstance(saved, StateRecord) else [saved]
    return [member for fit in fits for _, member in fit.members]


def _oldest_version(saved: FittedModel | StateRecord, document: Mapping[str, Any]) -> int:
    """Return the oldest version of the format that holds everything in the document."""
    fits = saved.fits if isinstance(saved, StateRecord) else [saved]
    members = _members_of(saved)
    if any(oldest_rules(fit.design) == WITH_R_SYNTAX for fit in fits):
        return WITH_R_SYNTAX
    if any(kind_of_weights(member) for member in members):
        return _WITH_KIND_OF_WEIGHTS
    if not all(is_plain(note) for note in _notes_in(saved)):
        return _WITH_NOTES_IN_PARTS
    if any(member.is_adjusted and has_adjustments(member) for member in members):
        return _WITH_ADJUSTMENTS
    if any(_needs_version_7(fit) for fit in fits):
        return _WITH_WEAR
    if isinstance(saved, StateRecord):
        return _WITH_STATES
    if "recurrent" in document["model"]:
        return _WITH_CLUSTERS
    return max(document["model"]["formula_rules"], _OLDEST_WRITTEN)


def _users_families(members: Sequence[Fit]) -> list[Family]:
    """Return the families that `load` must be given, without what a fit has put around them."""
    return [
        replace(family, effect=TIME, wrappers=(), frailty=None)
        for family in (member.problem.family for member in members)
        if catalogue.entry_of(family) is None
        and not family.spline
        and not catalogue.is_named_pair(family.name)
    ]


def _rehearse_load(text: str, members: Sequence[Fit]) -> int:
    """Read a file's text as `load` will, and return the size that the file needs for its budget.

    So every check in the readers, now or in future, is made before anything is written.
    """
    document = json.loads(text)
    _verify_checksum(document)
    families = _users_families(members)
    try:
        with budget.capped_by(MOST_BYTES):
            allowance = budget.current()
            assert allowance is not None
            at_start = allowance.left
            _read_content(families, None, document)
    except budget.NeedsTrust:
        # Such a file is loaded with trusted=True, among the user's functions and with no budget.
        surroundings: dict[str, Any] = {}
        for member in members:
            surroundings |= member.design.scope.variables | member.design.scope.functions
        _read_content(families, surroundings, document)
        return 0
    # Another process spends more than this one, which has the parsed formulas in its caches.
    steps = 2 * (at_start - allowance.left)
    return min(math.ceil((steps - budget.FOR_ANY_FILE) / budget.FOR_EACH_BYTE), MOST_BYTES - 2)


def _text_of(saved: FittedModel | StateRecord) -> str:
    """Return a model in the oldest version that holds it, so that earlier releases can open it."""
    document = write_states(saved, _write) if isinstance(saved, StateRecord) else _write(saved)
    version = _oldest_version(saved, document)
    header = {"format": FORMAT, "version": version, "sha256": _checksum(document)}
    return json.dumps(header | document, allow_nan=False)


def save(saved: FittedModel | StateRecord, path: str | os.PathLike[str]) -> None:
    """Write a model, unless `load` would refuse the file."""
    text = _text_of(saved)
    # The line's end takes two bytes on Windows.
    if len(text) + 2 > MOST_BYTES:
        raise InputError(
            f"Nothing was saved, since the file would be larger than the {MOST_BYTES / 1e9:g} GB "
            "that load reads. Keep the result with pickle instead."
        )
    try:
        with warnings_opening_with(None):
            bytes_needed = _rehearse_load(text, _members_of(saved))
    except Exception as error:
        pass_on_interruption(error)
        raise InputError(
            f"Nothing was saved, since load would refuse the file: {_fault_in(error)} Refit the "
            "model without that, or keep the result with pickle."
        ) from error
    # A model that takes much work for its few bytes earns its budget with spaces at the end.
    write_atomically(path, text.ljust(bytes_needed) + "\n")


def _fault_in(error: Exception) -> str:
    """Return in words what a reader tripped over."""
    if isinstance(error, InputError):
        return str(error)
    fault = shortened(f"{type(error).__name__}: {error}")
    return f"a field is missing or wrong ({fault})."


def _damaged(path: str | os.PathLike[str], reason: object) -> InputError:
    return InputError(f"{os.fspath(path)} is damaged, or is not a fit saved by lbsurv: {reason}")


def _content_of(path: str | os.PathLike[str], trusted: bool) -> bytes:
    """Return a file's bytes. One that is too large or of another kind is not read to its end."""
    pieces: list[bytes] = []
    try:
        # Earlier releases wrote files of any size, and those must still open.
        for piece in pieces_of(path, sys.maxsize if trusted else MOST_BYTES):
            if not pieces and not piece.lstrip(_BEFORE_JSON).startswith(b"{"):
                raise _damaged(path, "it has no format and version.")
            pieces.append(piece)
    except TooLarge:
        raise InputError(
            f"{os.fspath(path)} is larger than {MOST_BYTES / 1e9:g} GB, which is the most that "
            "save writes. If it is the right file, from an earlier release, pass trusted=True."
        ) from None
    return b"".join(pieces)


def _parse(content: bytes, path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a file's document, if it is of our format and of a version that we read."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise _damaged(path, f"it is not complete JSON ({error}).") from error
    version = None
    if isinstance(document, dict) and document.get("format") == FORMAT:
        version = document.get("version")
    if not (isinstance(version, int | float) and version >= 1 and version % 1 == 0):
        raise _damaged(path, "it has no format and version.")
    if version > VERSION:
        raise InputError(
            f"{os.fspath(path)} has format version {version}, newer than this lbsurv reads "
            f"({VERSION}). Upgrade lbsurv."
        )
    return document


def _read_content(
    families: Sequence[Family], surroundings: Mapping[str, Any] | None, document: Mapping[str, Any]
) -> FittedModel | StateRecord:
    """Return the fit, the average or the multi-state model that a document holds."""
    if "transitions" not in document["model"]:
        return _read(families, surroundings, document)

    def read_transition(stored: Mapping[str, Any]) -> FittedModel:
        # An average names no family, and may use any of those given.
        name = stored["model"].get("family")
        matching = [family for family in families if name in (None, family.name)]
        return _read(matching, surroundings, stored)

    return read_states(document, read_transition)


def load(
    path: str | os.PathLike[str],
    trusted: bool,
    family: Family | Sequence[Family] | None,
    build: Callable[[FittedModel | StateRecord], Any],
) -> Any:
    """Return what `build` makes of a file's content. Its errors count as the file's too."""
    given: Any = family if isinstance(family, list | tuple) else [family]
    families = [catalogue.get(each) for each in given if each is not None]
    content = _content_of(path, trusted)
    document = _parse(content, path)
    try:
        _verify_checksum(document)
        surroundings = callers_variables() if trusted else None
        with nullcontext() if trusted else budget.capped_by(len(content)):
            return build(_read_content(families, surroundings, document))
    except (budget.NeedsTrust, NeedsArgument):
        raise
    except Exception as error:  # Whatever a reader trips over, the fault is the file's.
        pass_on_interruption(error)
        raise _damaged(path, _fault_in(error)) from error
