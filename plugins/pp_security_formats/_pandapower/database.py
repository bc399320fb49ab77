"""The tables of a file that `pp.to_sqlite` wrote, as the rows of sheets."""

from __future__ import annotations

import contextlib
import re
import sqlite3
from pathlib import Path
from typing import Any

from pp_security.errors import FileError
from pp_security.readers import unpack_limit

# A cell counts as this many bytes, besides its text.
_CELL_BYTES = 8
_QUOTED = re.compile(r"""--[^\n]*|/\*.*?(?:\*/|$)|"[^"]*"|'[^']*'|`[^`]*`|\[[^\]]*\]""", re.DOTALL)
_COMPUTED = re.compile(r"\bAS\s*\(", re.IGNORECASE)


def read_tables(path: Path) -> dict[str, list[tuple[Any, ...]]]:
    """The file is opened for reading only, and none of its views, triggers or functions runs."""
    tables, room = {}, unpack_limit(path.stat().st_size)
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            database.set_authorizer(_only_reading)
            listed = database.execute(
                "SELECT name, sql FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
            )
            for name, definition in listed.fetchall():
                if _COMPUTED.search(_QUOTED.sub(" ", definition or "")):
                    raise FileError(f"{path}: the table {name!r} computes a column, which no net needs")
                cursor = database.execute('SELECT * FROM "{}"'.format(name.replace('"', '""')))
                rows = tables[name] = [tuple(None if c[0] == "index" else c[0] for c in cursor.description)]
                for row in cursor:
                    rows.append(row)
                    room -= _CELL_BYTES * len(row) + sum(len(c) for c in row if isinstance(c, str | bytes))
                    if room < 0:
                        raise FileError(f"{path} expands past the limit for a file of its size")
    except sqlite3.Error as error:
        raise FileError(f"{path} is not a sound SQLite file of plain tables: {error}") from error
    return tables


def _only_reading(action: int, *_: object) -> int:
    return (
        sqlite3.SQLITE_OK if action in (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ) else sqlite3.SQLITE_DENY
    )
