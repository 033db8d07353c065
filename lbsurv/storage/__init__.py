"""Saving and loading fits: the file around a document, its version and its checksum."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lbsurv.design.design import SERVICE_COLUMNS
from lbsurv.errors import InputError, pass_on_interruption, shortened
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.files import write_atomically
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.cautions import summary_notes
from lbsurv.fitting.fit import FittedModel
from lbsurv.formula.budget import NeedsTrust, capped_by
from lbsurv.formula.scope import callers_variables
from lbsurv.inference.intervals import has_adjustments
from lbsurv.notes import Note
from lbsurv.storage.document import NeedsArgument, from_document, kind_of_weights, to_document
from lbsurv.storage.saved_notes import is_plain
from lbsurv.storage.several_fits import read_average, write_average
from lbsurv.storage.state_models import StateRecord, read_states, write_states

FORMAT = "lbsurv-fit"
VERSION = 9
# The first version that holds each feature.
_WITH_CLUSTERS = 5
_WITH_STATES = 6
_WITH_WEAR = 7
_WITH_ADJUSTMENTS = 8
_WITH_NOTES_IN_PARTS = 9
_WITH_KIND_OF_WEIGHTS = 9
_SECTIONS = ("model", "data", "estimate")


def _with_floats(value: Any) -> Any:
    """Every number as a float, and 0 without a sign."""
    if isinstance(value, dict):
        return {key: _with_floats(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {int, float}:
            return [item + 0.0 for item in value]
        return [_with_floats(item) for item in value]
    return value + 0.0 if isinstance(value, int | float) and not isinstance(value, bool) else value


def _checksum(document: dict[str, Any]) -> str:
    """Of the content, not of its layout: a JSON tool may reindent, reorder, or write 1.0 as 1."""
    plain = _with_floats({name: document[name] for name in _SECTIONS})
    return hashlib.sha256(
        json.dumps(plain, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def _write(fit: FittedModel) -> dict[str, Any]:
    return write_average(fit) if isinstance(fit, AveragedFit) else to_document(fit.heaviest)


def _read(
    families: Sequence[Family], surroundings: Mapping[str, Any] | None, document: Mapping[str, Any]
) -> FittedModel:
    if "members" in document["estimate"]:
        return read_average(document, families, surroundings)
    return from_document(document, next(iter(families), None), surroundings)


def _needs_version_7(fit: FittedModel) -> bool:
    has_threshold = any(own.problem.family.thresholds for _, own in fit.members)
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


def save(found: FittedModel | StateRecord, path: str | os.PathLike[str]) -> None:
    """In the oldest version that holds it."""
    fits = found.fits if isinstance(found, StateRecord) else [found]
    if isinstance(found, StateRecord):
        document, version = write_states(found, _write), _WITH_STATES
    elif "recurrent" in (document := _write(found))["model"]:
        version = _WITH_CLUSTERS
    else:
        version = max(document["model"]["formula_rules"], 2)
    version = _WITH_WEAR if any(map(_needs_version_7, fits)) else version
    if any(own.is_adjusted and has_adjustments(own) for fit in fits for _, own in fit.members):
        version = _WITH_ADJUSTMENTS
    if not all(map(is_plain, _notes_in(found))):
        version = _WITH_NOTES_IN_PARTS
    if any(kind_of_weights(member) for fit in fits for _, member in fit.members):
        version = _WITH_KIND_OF_WEIGHTS
    text = json.dumps(
        {"format": FORMAT, "version": version, "sha256": _checksum(document), **document},
        allow_nan=False,
    )
    write_atomically(path, text + "\n")


def load(
    path: str | os.PathLike[str],
    trusted: bool,
    family: Family | Sequence[Family] | None,
    build: Callable[[FittedModel | StateRecord], Any],
) -> Any:
    """What `build` makes of the content. Its errors are the file's too."""
    given: Any = family if isinstance(family, list | tuple) else [family]
    families = [catalogue.get(each) for each in given if each is not None]
    content = Path(path).expanduser().read_bytes()
    damaged = f"{os.fspath(path)} is damaged, or is not a fit saved by lbsurv"
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{damaged}: it is not complete JSON ({error}).") from error
    version = (
        document.get("version")
        if isinstance(document, dict) and document.get("format") == FORMAT
        else None
    )
    if not (isinstance(version, int | float) and version >= 1 and version % 1 == 0):
        raise InputError(f"{damaged}: it has no format and version.")
    if version > VERSION:
        raise InputError(
            f"{os.fspath(path)} has format version {version}, newer than this lbsurv reads "
            f"({VERSION}). Upgrade lbsurv."
        )
    try:
        if _checksum(document) != document["sha256"]:
            raise InputError("its content does not match its checksum. Restore it, or refit.")
        surroundings = callers_variables() if trusted else None
        with nullcontext() if trusted else capped_by(len(content)):
            if "transitions" not in document["model"]:
                return build(_read(families, surroundings, document))

            def read(own: Mapping[str, Any]) -> FittedModel:
                name = own["model"].get("family")
                known = [each for each in families if name in (None, each.name)]
                return _read(known, surroundings, own)

            return build(read_states(document, read))
    except (NeedsTrust, NeedsArgument):
        raise
    except InputError as error:
        raise InputError(f"{damaged}: {error}") from error
    except Exception as error:  # Whatever a reader trips over, the fault is the file's.
        pass_on_interruption(error)
        fault = shortened(f"{type(error).__name__}: {error}")
        raise InputError(f"{damaged}: a field is missing or wrong ({fault}).") from error
