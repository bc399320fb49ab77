"""The cells of an Excel workbook, as they are stored."""

from __future__ import annotations

import io
import os
import warnings
import zipfile
from typing import Any

from pp_security.errors import FileError
from pp_security.readers._text import MAX_FILE_BYTES, checked_file, read_bytes

_MAX_CELLS = 50_000_000


def read_sheets(path: str | os.PathLike[str]) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of every sheet of an xlsx file. Text stays text, and a formula gives its stored value."""
    file = checked_file(path)
    try:
        import openpyxl
    except ImportError:
        raise FileError(f"cannot read {file}: Excel files need openpyxl (pip install openpyxl)") from None
    content = io.BytesIO(read_bytes(file))
    if not zipfile.is_zipfile(content):
        raise FileError(f"{file} is not an xlsx workbook: it is cut short, has a password, or is an old .xls")
    try:
        with zipfile.ZipFile(content) as archive:
            if sum(member.file_size for member in archive.infolist()) > 2 * MAX_FILE_BYTES:
                raise FileError(f"{file} unpacks to more than {2 * MAX_FILE_BYTES / 1e6:,.0f} MB, the limit")
        with warnings.catch_warnings():
            # openpyxl warns of every style and extension that it skips.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
            sheets: dict[str, list[tuple[Any, ...]]] = {}
            cells = 0
            for sheet in book.worksheets:
                # Some programs state a wrong size for the sheet.
                sheet.reset_dimensions()
                rows = sheets[sheet.title] = []
                for row in sheet.iter_rows(values_only=True):
                    rows.append(tuple(row))
                    cells += len(row) + 1
                    if cells > _MAX_CELLS:
                        raise FileError(f"{file} has more than {_MAX_CELLS:,} cells, the limit")
            return sheets
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{file} is a damaged workbook: {type(error).__name__}: {error}") from error
