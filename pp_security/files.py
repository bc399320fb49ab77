"""Writing files so that a failure loses nothing."""

from __future__ import annotations

import importlib.util
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pp_security.errors import FileError

__all__ = ["atomic_path", "check_writable"]


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a file that cannot be written, before any work is spent on it. Return its real path."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(target.parent):
        raise FileError(f"cannot write {path}: the folder {target.parent} does not exist")
    exists = os.path.exists(target)
    if exists and not target.is_file():
        raise FileError(f"cannot write {path}: it is not a regular file")
    if not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        raise FileError(f"cannot write {path}: permission denied")
    return target


def require_openpyxl(verb: str, path: object) -> None:
    """Refuse to "read" or "write" an Excel file without the package that does it."""
    if importlib.util.find_spec("openpyxl") is None:
        raise FileError(f"cannot {verb} {path}: Excel files need openpyxl (pip install openpyxl)")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` only if the block succeeds."""
    target = check_writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()
