"""The cells of an Excel workbook, as they are stored."""

from __future__ import annotations

import io
import os
import warnings
import zipfile
from typing import Any

from pp_security.errors import FileError
from pp_security.files import require_openpyxl
from pp_security.readers._archive import read_archive
from pp_security.readers._text import checked_file, read_bytes

_MAX_CELLS = 50_000_000
# Each sheet counts as the rectangle of its filled cells, which is what a table made of it takes.
_FREE_CELLS, _CELLS_PER_BYTE = 5_000_000, 5


def read_sheets(path: str | os.PathLike[str]) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of every sheet of an xlsx file. Text stays text, and a formula gives its stored value."""
    file = checked_file(path)
    require_openpyxl("read", file)
    import openpyxl

    content = io.BytesIO(read_bytes(file))
    if not zipfile.is_zipfile(content):
        raise FileError(f"{file} is not an xlsx workbook: it is cut short, has a password, or is an old .xls")
    for _ in read_archive(file):
        # Unpacking it once applies the limits, before openpyxl builds anything.
        pass
    limit = min(_FREE_CELLS + _CELLS_PER_BYTE * file.stat().st_size, _MAX_CELLS)
    try:
        # openpyxl warns of every style and extension that it skips.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
            sheets: dict[str, list[tuple[Any, ...]]] = {}
            cells = filled = 0
            for sheet in book.worksheets:
                # Some programs state a wrong size for the sheet.
                sheet.reset_dimensions()
                rows = sheets[sheet.title] = []
                width = 1
                for row in sheet.iter_rows(values_only=True):
                    rows.append(_trimmed(tuple(row)))
                    width = max(width, len(rows[-1]))
                    if rows[-1] and filled + len(rows) * width > limit:
                        problem = f"spans more than {limit:,} cells, the limit for a file of its size"
                        raise FileError(f"{file}, sheet {sheet.title!r}, {problem}")
                    cells += len(row) + 1
                    if cells > _MAX_CELLS:
                        raise FileError(f"{file} has more than {_MAX_CELLS:,} cells, the limit")
                while rows and not rows[-1]:
                    rows.pop()
                filled += len(rows) * width
            return sheets
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{file} is a damaged workbook: {type(error).__name__}: {error}") from error


def _trimmed(row: tuple[Any, ...]) -> tuple[Any, ...]:
    """A row without the empty cells at its end, which formatting leaves behind."""
    end = 0 if row.count(None) == len(row) else len(row)
    while end and row[end - 1] is None:
        end -= 1
    return row[:end]
