"""Saving a net in pandapower's own two formats."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.errors import FileError, OptionError, listing, warn
from pp_security.files import atomic_path, check_writable, require_openpyxl

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_EXCEL_ROWS, _EXCEL_CELL_CHARACTERS, _EXCEL_NAME_CHARACTERS = 1_048_575, 32_767, 31


def write_net(net: pandapowerNet, path: str | os.PathLike[str]) -> None:
    """Save a net as pandapower JSON (`.json`) or Excel (`.xlsx`). A failure changes no file.

    Args:
        net: The net, which is not changed.
        path: The file to write. Its suffix chooses the format.
    """
    import pandapower as pp

    if not isinstance(net, pp.pandapowerNet):
        raise OptionError(f"write_net(net, path) needs a pandapower net first, not {type(net).__name__}")
    suffix = check_net_destination(path)
    with atomic_path(path) as scratch:
        if suffix == ".json":
            scratch.write_text(pp.to_json(net), encoding="utf-8")
        else:
            _workbook(net, Path(path)).save(scratch)


def check_net_destination(path: str | os.PathLike[str]) -> str:
    """Refuse a path that `write_net` could not write. Return its suffix."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".xlsx"):
        raise FileError(f"cannot write {path}: the name must end in .json or .xlsx")
    if suffix == ".xlsx":
        require_openpyxl("write", path)
    check_writable(path)
    return suffix


def _workbook(net: pandapowerNet, path: Path) -> Any:
    """The sheets of `pp.to_excel`, which needs xlsxwriter and turns a name such as "=A1" into a formula."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    sheets = {name: _rows(name, table, path) for name, table in _tables(net, path).items()}
    book = Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            for position, value in enumerate(row):
                if isinstance(value, str):
                    row[position] = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
                    row[position].data_type = "s"
            sheet.append(row)
    return book


def _tables(net: pandapowerNet, path: Path) -> dict[str, pd.DataFrame]:
    from pandapower.io_utils import to_dict_of_dfs

    fitting = {
        name: value
        for name, value in net.items()
        if isinstance(value, pd.DataFrame | str | int | float | np.number)
        or name in ("std_types", "profiles", "user_pf_options")
    }
    lost = [
        name for name, value in net.items() if name not in fitting and value is not None and name[0] != "_"
    ]
    if lost:
        warn(f"{path}: Excel cannot hold net.{listing(lost)}, which is left out. JSON keeps it")
    return to_dict_of_dfs(type(net)(fitting), include_results=True, include_empty_tables=False)


def _rows(name: str, table: pd.DataFrame, path: Path) -> list[list[Any]]:
    def refuse(reason: str) -> FileError:
        return FileError(f"cannot write {path}: net.{name} {reason} for Excel. Use JSON")

    if len(name) > _EXCEL_NAME_CHARACTERS or set(name) & set("[]:*?/\\"):
        raise refuse("has a name unfit")
    if len(table) > _EXCEL_ROWS:
        raise refuse("has too many rows")
    if table.index.nlevels > 1 or table.columns.nlevels > 1:
        raise refuse("has too many index levels")
    rows = [[_cell(value) for value in row] for row in ([table.index.name, *table], *table.itertuples())]
    if any(isinstance(value, str) and len(value) > _EXCEL_CELL_CHARACTERS for row in rows for value in row):
        raise refuse("has a cell too long")
    return rows


def _cell(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple | dict | np.ndarray | pd.Index):
        return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
    return None if value is pd.NA or value is pd.NaT else str(value)
