"""The containers JSON, Excel and SQLite, and bringing an older net up to date."""

from __future__ import annotations

import ast
import json
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import convert_format, from_json_dict, pandapowerNet
from pandapower.io_utils import from_dict_of_dfs

from pp_security.errors import FileError
from pp_security.readers import empty_net, read_sheets, read_text
from pp_security_formats._limits import check_size
from pp_security_formats._pandapower.database import read_tables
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
    return _from_sheets(path, read_sheets(path), "a workbook", "sheet")


def read_sqlite(path: Path) -> pandapowerNet:
    return _from_sheets(path, read_tables(path), "a database", "table")


def _from_sheets(path: Path, sheets: dict[str, list[tuple[Any, ...]]], kind: str, part: str) -> pandapowerNet:
    decoder, net = Decoder(path), empty_net()
    sheets = {name: rows for name, rows in sheets.items() if any(any(row) for row in rows)}
    if "bus" not in sheets and "parameters" not in sheets:
        raise FileError(f"{path} is {kind}, but not a net saved by pandapower: it has no {part} 'bus'")
    dtypes: dict[str, dict[str, str]] = defaultdict(dict)
    if "dtypes" in sheets:
        for name, column, dtype in _frame(sheets.pop("dtypes"), ()).itertuples(index=False):
            decoder.check_dtype(dtype)
            dtypes[name][column] = dtype
    tables = {}
    for name, rows in sheets.items():
        own = net[name].columns if isinstance(net.get(name), pd.DataFrame) else ()
        table = tables[name] = _frame(rows, dtypes.get(name, own))
        if missing := [c for c in dtypes[name] if c in own and c not in table]:
            raise FileError(f"{path}, {part} {name!r}: the column {missing[0]!r} is missing")
        if len(own) and (odd := [label for label in table.index if not _is_whole(label)]):
            raise FileError(f"{path}, {part} {name!r}: the index {odd[0]!r} is not a whole number")
        for column in table:
            try:
                table[column] = _column(table[column], name, dtypes[name].get(column), decoder)
            except (ValueError, TypeError, SyntaxError) as error:
                raise FileError(f"{path}, {part} {name!r}, column {column!r}: {error}") from error
    _fill(net, tables)
    return _finish(net, path, decoder)


def _is_whole(label: Any) -> bool:
    return str(label).removeprefix("-").removesuffix(".0").isdecimal()


def _fill(net: pandapowerNet, tables: dict[str, pd.DataFrame]) -> None:
    if "parameter" in tables.get("parameters", ()):
        # The earliest files list the parameters downwards.
        tables["parameters"] = tables["parameters"][["parameter"]].T.reset_index(drop=True)
    # Under other names, the decoded columns pass pandapower's reader untouched.
    hidden = {column: f"decoded {column}" for column in _JSON_COLUMNS}
    from_dict_of_dfs({name: table.rename(columns=hidden) for name, table in tables.items()}, net)
    for name in tables:
        if isinstance(net.get(name), pd.DataFrame):
            net[name] = net[name].rename(columns={alias: column for column, alias in hidden.items()})
    for name in tables.get("parameters", ()):
        net[name] = net[name].item() if hasattr(net[name], "item") else net[name]
    if "format_version" not in tables.get("parameters", ()):
        net.format_version = net.version


def _frame(rows: list[tuple[Any, ...]], expected: Collection[Any]) -> pd.DataFrame:
    """A sheet as pandas wrote it, though it may since have been given a title or retyped headers."""

    def key(name: Any) -> str:
        return "_".join(str(name).lower().split())

    known = {key(name): name for name in expected}
    rows = [row for row in rows if any(cell is not None for cell in row)]
    top = max(range(min(len(rows), 20)), key=lambda n: sum(key(cell) in known for cell in rows[n]))
    width = max(map(len, rows[top:]))
    header, *body = (row + (None,) * (width - len(row)) for row in rows[top:])
    header = tuple(name if name in expected else known.get(key(name), name) for name in header)
    cells = pd.DataFrame(body, columns=range(width), dtype=object)
    # The index is the first column in use, or else, if the columns were moved, the one without a header.
    used = [n for n in range(width) if header[n] is not None or cells[n].notna().any()]
    first = next((n for n in used if header[n] is None), None) if header[used[0]] in expected else used[0]
    named = [n for n in used if n != first and header[n] is not None]
    if first is not None and body:
        cells.index = pd.Index(list(cells[first]), name=header[first])
    else:
        named = [n for n in used if header[n] is not None]
    return cells[named].set_axis([header[n] for n in named], axis=1)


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
        numbers = pd.to_numeric(cells, errors="coerce")
        for index, cell in cells[numbers.isna() & cells.notna()].head(1).items():
            raise ValueError(f"{cell!r}, in the row with index {index}, is not a number")
        cells = numbers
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
    net.f_hz, net.sn_mva = float(net.f_hz), float(net.sn_mva)
    try:
        convert_format(net)
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error
    decoder.report()
    return net
