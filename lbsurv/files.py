"""Reads a file up to a cap on its size, and writes one so that a failure spoils no earlier one."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from lbsurv.errors import DataWarning, InputError, warn

_BYTES_AT_ONCE = 2**20


class Readable(Protocol):
    """An open file of text or of bytes, or anything else that can be read like one."""

    def read(self) -> str | bytes: ...


class TooLarge(InputError):
    """A file is beyond a cap on its size. Whoever set the cap words the message."""


def _pieces_of_stream(stream: Any) -> Iterator[str | bytes]:
    try:
        piece = stream.read(_BYTES_AT_ONCE)
    except TypeError:
        # This read() takes no size.
        yield stream.read()
        return
    # A pipe may give less than was asked for, long before its end.
    while piece:
        yield piece
        piece = stream.read(_BYTES_AT_ONCE)


def pieces_of(source: str | os.PathLike[str] | Readable, most_bytes: int) -> Iterator[Any]:
    """Yield a file's text or bytes in pieces, and raise `TooLarge` as soon as they pass the cap."""
    if isinstance(source, str | os.PathLike):
        with Path(source).expanduser().open("rb") as file:
            if os.fstat(file.fileno()).st_size > most_bytes:
                raise TooLarge
            yield from pieces_of(file, most_bytes)
        return
    size = 0
    for piece in _pieces_of_stream(source):
        size += len(piece)
        if size > most_bytes:
            raise TooLarge
        yield piece


def _is_stream(path: Path) -> bool:
    """Return whether the path is a pipe, or a device such as a terminal."""
    return path.is_fifo() or path.is_char_device()


def target_of(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path to write to, after checking that it can take a file."""
    given = Path(path).expanduser()
    if _is_stream(given):
        # The links that lead to a shell's pipe end in no path, so they cannot be resolved.
        return given.absolute()
    if os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"Cannot write {given}: that names a folder. Add a file's name.")
    try:
        target = given.resolve()
    except RuntimeError as error:
        raise OSError(f"Cannot write {given}: its links lead in a circle.") from error
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Add a file's name.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {target}: it is a disk or a socket. Give a file's path.")
    return target


def target_of_report(path: str | os.PathLike[str]) -> Path:
    """Act as `target_of`, and warn if the name promises another format than HTML."""
    target = target_of(path)
    if target.suffix.lower() in (".pdf", ".docx", ".doc", ".tex", ".md", ".txt", ".xlsx"):
        warn(
            f"A report is HTML, although {target.name} is named otherwise. For a PDF, name it "
            ".html and print it from a browser.",
            DataWarning,
        )
    return target


def _write_into_stream(target: Path, text: str) -> None:
    try:
        # A plain open() would wait for ever at a pipe that nothing reads.
        descriptor = os.open(target, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0))
    except OSError as error:
        if error.errno == errno.ENXIO and target.is_fifo():
            raise InputError(
                f"Cannot write {target}: it is a pipe that nothing reads. Start its reader first."
            ) from error
        raise
    with open(descriptor, "w", encoding="utf-8") as stream:
        if hasattr(os, "O_NONBLOCK"):
            os.set_blocking(descriptor, True)
        stream.write(text)


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write the text to a temporary file beside the target, and then rename it to the target.

    The renaming would put a plain file in the place of a pipe or a device, so those are written to.
    """
    target = target_of(path)
    if _is_stream(target):
        _write_into_stream(target, text)
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
