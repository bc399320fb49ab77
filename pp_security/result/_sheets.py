"""CSV and Excel export, in which a user's text stays text."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_security.errors import FileError, OptionError, suggestion
from pp_security.files import atomic_path, require_openpyxl
from pp_security.outages import is_outage, outage_label
from pp_security.result._json import plain

_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_570, 16_380
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def readable(table: pd.DataFrame, change: Callable[[str], str] = str) -> pd.DataFrame:
    """A copy for people: outages become their labels and lists become text. `change` then edits all text."""

    def cell(value: Any, in_outages: bool = False) -> Any:
        if is_outage(value) and (value or in_outages):
            value = outage_label(value)
        elif isinstance(value, list | tuple | dict | np.ndarray):
            value = str(plain(value))
        return change(value) if isinstance(value, str) else value

    def cells(values: pd.Index | pd.Series) -> Any:
        if values.dtype.kind != "O":
            return values
        in_outages = "outage" in str(values.name)
        return pd.Index([cell(value, in_outages) for value in values], dtype=object)

    def labels(index: pd.Index) -> pd.Index:
        levels = [cells(index.get_level_values(level)) for level in range(index.nlevels)]
        changed = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        return changed.set_names([cell(name) for name in index.names])

    copy = table.set_axis(labels(table.index)).set_axis(labels(table.columns), axis=1)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            copy.isetitem(position, cells(table.iloc[:, position]).to_numpy())
    return copy


def _defuse(text: str) -> str:
    """CSV has no types, so a leading apostrophe is what keeps a spreadsheet from running a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r") else text


def write_csv(
    path: Path, tables: Mapping[str, pd.DataFrame], overview: pd.DataFrame, table: str | None
) -> None:
    everything = {**tables, "summary": overview}
    if table is not None and table not in everything:
        raise OptionError(f"unknown table {table!r}. {suggestion(table, everything)}")
    path = path.expanduser()
    if table is not None or path.suffix.lower() == ".csv":
        files = {path: everything[table or next(iter(everything))]}
    else:
        try:
            path.mkdir(exist_ok=True)
        except OSError as error:
            raise FileError(f"cannot make the folder {path}: {error.strerror}") from error
        files = {path / f"{name}.csv": frame for name, frame in everything.items()}
    # No file is replaced until all are written.
    with ExitStack() as stack:
        for file, frame in files.items():
            # Excel reads UTF-8 only after a byte-order mark.
            readable(frame, _defuse).to_csv(stack.enter_context(atomic_path(file)), encoding="utf-8-sig")


def write_excel(path: Path, tables: Mapping[str, pd.DataFrame], overview: pd.DataFrame) -> None:
    require_openpyxl("write", path)
    sheets = {"summary": overview}
    for name, table in tables.items():
        sheets[name] = table.T if table.shape[1] > _EXCEL_COLUMNS else table
        if len(sheets[name]) > _EXCEL_ROWS or sheets[name].shape[1] > _EXCEL_COLUMNS:
            raise FileError(f"cannot write {path}: the table {name!r} is too large for Excel; use CSV")
    # No with block: closing a writer after a failure raises another error, which hides the first.
    content = io.BytesIO()
    writer = pd.ExcelWriter(content, engine="openpyxl")
    for name, table in sheets.items():
        clean = readable(table, lambda text: _CONTROL_CHARACTERS.sub("\ufffd", text))
        clean.to_excel(writer, sheet_name=name[:31], merge_cells=False)
        for row in writer.sheets[name[:31]].iter_rows():
            for cell in row:
                # openpyxl takes "=1+1" for a formula and "#N/A" for an error.
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
    writer.close()
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.getvalue())
