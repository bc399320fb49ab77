"""The two containers, JSON and Excel, and bringing an older net up to date."""

from __future__ import annotations

import ast
import json
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import convert_format, from_json_dict, pandapowerNet
from pandapower.io_utils import from_dict_of_dfs

from pp_security.errors import FileError
from pp_security.readers import read_sheets, read_text
from pp_security_formats._empty import empty_net
from pp_security_formats._limits import check_size
from pp_security_formats._pandapower.objects import Decoder

# pandapower would decode the first four itself, unguarded.
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")
_LIST_COLUMNS = {("pwl_cost", "points"), ("group", "element_index"), ("group", "element")}


def read_json(path: Path, encoding: str | None) -> pandapowerNet:
    decoder = Decoder(path)
    try:
        net = decoder.loads(read_text(path, encoding=encoding))
    except json.JSONDecodeError as error:
        raise FileError(
            f"{path}, line {error.lineno}, column {error.colno}: not JSON ({error.msg})"
        ) from error
    if (
        isinstance(net, dict)
        and not isinstance(net, pandapowerNet)
        and isinstance(net.get("bus"), dict | pd.DataFrame)
    ):
        net = from_json_dict(net)
    if not isinstance(net, pandapowerNet):
        raise FileError(f"{path} is JSON, but not a net saved by pandapower")
    return _finish(net, path, decoder)


def read_excel(path: Path) -> pandapowerNet:
    decoder = Decoder(path)
    tables = {name: _frame(rows) for name, rows in read_sheets(path).items() if rows}
    if "bus" not in tables and "parameters" not in tables:
        raise FileError(f"{path} is a workbook, but not a net saved by pandapower: it has no sheet 'bus'")
    if "parameter" in tables.get("parameters", ()):
        # The earliest files list the parameters downwards.
        tables["parameters"] = tables["parameters"][["parameter"]].T.reset_index(drop=True)
    dtypes: dict[tuple[str, str], str] = {}
    for name, column, dtype in tables.pop("dtypes", pd.DataFrame()).itertuples(index=False):
        decoder.check_dtype(dtype)
        dtypes[name, column] = dtype
    hidden = {}
    for name, table in tables.items():
        for column in table:
            try:
                table[column] = _column(table[column], name, dtypes.get((name, column)), decoder)
            except (ValueError, TypeError, SyntaxError) as error:
                raise FileError(f"{path}, sheet {name!r}, column {column!r}: {error}") from error
        if not name.endswith(("_std_types", "_profiles")):
            hidden[name] = {f"{column} ": column for column in _JSON_COLUMNS if column in table}
            table.columns = [f"{column} " if column in _JSON_COLUMNS else column for column in table]
    net = from_dict_of_dfs(tables, empty_net())
    for name, columns in hidden.items():
        if columns:
            net[name] = net[name].rename(columns=columns)
    for name in tables.get("parameters", ()):
        net[name] = net[name].item() if hasattr(net[name], "item") else net[name]
    if "format_version" not in tables.get("parameters", ()):
        net.format_version = net.version
    net.f_hz, net.sn_mva = float(net.f_hz), float(net.sn_mva)
    return _finish(net, path, decoder)


def _frame(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    header, *body = rows
    width = max((position + 1 for position, name in enumerate(header) if name is not None), default=1)
    body = [(row + (None,) * width)[:width] for row in body if any(cell is not None for cell in row)]
    index = pd.Index([row[0] for row in body], name=header[0] if header else None)
    return pd.DataFrame([row[1:] for row in body], index, list(header[1:width]), dtype=object)


def _column(cells: pd.Series, table: str, dtype: str | None, decoder: Decoder) -> pd.Series:
    def each(change: Any) -> pd.Series:
        values = [change(cell) if isinstance(cell, str) else cell for cell in cells]
        return pd.Series(values, cells.index, dtype=object)

    if cells.name == "geo":
        # Only some tables have their GeoJSON text wrapped in JSON once more.
        return each(lambda cell: cell if cell.startswith("{") else json.loads(cell))
    if cells.name in _JSON_COLUMNS:
        return each(decoder.loads)
    if (table, cells.name) in _LIST_COLUMNS:
        return each(ast.literal_eval)
    if dtype is None:
        return cells.infer_objects()
    if dtype.lower().startswith(("int", "uint", "float")):
        cells = pd.to_numeric(cells)
    if dtype.startswith(("int", "uint", "bool")) and dtype != "boolean" and cells.isna().any():
        raise ValueError(f"the row with index {cells.index[cells.isna()][0]} is empty")
    if dtype.startswith("bool") and (words := [cell for cell in cells if isinstance(cell, str)]):
        raise ValueError(f"{words[0]!r} is text, where TRUE or FALSE belongs")
    return cells.astype(dtype)


def _finish(net: pandapowerNet, path: Path, decoder: Decoder) -> pandapowerNet:
    for name in ("bus", "line", "trafo", "load", "gen", "ext_grid"):
        if not isinstance(net[name], pd.DataFrame):
            raise FileError(f"{path}: {name!r} is not a table")
    check_size(path, len(net.bus))
    try:
        convert_format(net)
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error
    decoder.report()
    return net
