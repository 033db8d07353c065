"""Writes a file atomically, so that a failure leaves any earlier one intact."""

import os
import shutil
import uuid
from pathlib import Path


def target_of(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path to write to, after checking that its folder exists."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder does not exist.")
    return target


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write the text to a temporary file beside the target, and then rename it to the target."""
    target = target_of(path)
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
