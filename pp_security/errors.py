"""The error family, and the wording that all messages share."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

__all__ = [
    "ConvergenceError",
    "DataError",
    "FileError",
    "OptionError",
    "PluginError",
    "SecurityError",
    "SecurityWarning",
    "UnsupportedError",
    "counted",
    "listing",
    "suggestion",
    "warn",
]


class SecurityError(Exception):
    """Base of every error that pp_security raises on purpose."""


class DataError(SecurityError, ValueError):
    """The net holds data that no study can use. `table`, `column` and `rows` say where."""

    def __init__(
        self, problem: str, *, table: str | None = None, column: str | None = None, rows: Iterable[Any] = ()
    ) -> None:
        self.table, self.column, self.rows = table, column, tuple(rows)
        place = ".".join(part for part in ("net", table, column) if part)
        if self.rows:
            place += f", {'row' if len(self.rows) == 1 else 'rows'} {listing(self.rows)}"
        super().__init__(f"{place}: {problem}" if table else problem)


class UnsupportedError(DataError):
    """The net holds something that would change the answer and is not modelled."""


class OptionError(SecurityError, ValueError, TypeError):
    """An option is unknown, or its value cannot be used."""


class ConvergenceError(SecurityError):
    """No solution was found."""


class FileError(SecurityError):
    """A file cannot be read or written."""


class PluginError(SecurityError):
    """A plugin failed to load, broke the contract, or claims another plugin's name."""


class UnknownStudyError(OptionError, AttributeError):
    """`pps.<name>` names nothing. It is an AttributeError so that `hasattr` works."""


class SecurityWarning(UserWarning):
    """The study went on under an assumption that the user should know about."""


def warn(message: str) -> None:
    """Issue a `SecurityWarning` that points at the user's line, however deep the call."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pp_security"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SecurityWarning, stacklevel=level)


def counted(number: int, noun: str, plural: str = "") -> str:
    """A number with its noun, as in "1 bus" and "1,354 buses"."""
    plural = plural or (f"{noun}es" if noun.endswith(("s", "ch")) else f"{noun}s")
    return f"{number:,} {noun if number == 1 else plural}"


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that follows "unknown name": the nearest known one, or the choices."""
    names = sorted(known)
    if not names:
        return "There are none to choose from."
    return did_you_mean(name, names) or f"Choose from: {listing(names, 20)}."


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A question that offers the nearest known name, or nothing if none is near."""
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f"Did you mean {close[0]!r}?" if close else ""
