"""`read_table`: the columns that a caller asks for, typed and checked."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from pp_security.errors import OptionError, listing, warn
from pp_security.net_tables import DTYPES, NULLABLE_DTYPES
from pp_security.readers._text import checked_file
from pp_security.tables import _cells
from pp_security.tables._layout import Layout, column_key, is_blank, text_layout, workbook_layout
from pp_security.tables._totals import without_totals

Columns = Mapping[str, type | None] | Iterable[str]

_FREE_CELLS, _CELLS_PER_CELL = 5_000_000, 10
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls")
TABLE_SUFFIXES = (".csv", ".tsv", *_WORKBOOK_SUFFIXES)


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    required: Columns = (),
    optional: Columns = (),
    aliases: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV or xlsx table, or check a DataFrame in the same way.

    Separators, decimal commas, the case of the header, a title above it, empty rows and totals are handled.

    Args:
        source: The file, or a DataFrame, which is not changed.
        required: Columns that must be there and filled in every row, as `{name: int, float, bool or str}`.
            With a list of names, or the type None, the cells decide the type.
        optional: Columns that may be absent, and then are absent from the result, or have empty cells.
            Those are NaN (float), None (str) or NA (`Int64` and `boolean`).
        aliases: Other headers under which a column is known, as `{header: name}`.
        sheet: The sheet of a workbook. By default the first that has most of the columns.
        encoding: The codec of a CSV file. By default it is detected.
        decimal: "." or ",". By default the cells decide.

    Returns:
        The table in the file's order, indexed from 0. Columns that were not asked for are kept, under
        names such as `rating_mva` for "Rating (MVA)".

    Raises:
        FileError: A column or a value is missing, or a cell is not of its type. It names line and column.
        DataError: The same, for a DataFrame.
    """
    needed, kinds = _kinds(required), {**_kinds(optional), **_kinds(required)}
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal must be '.' or ',', not {decimal!r}")
    names = {column_key(header): name for header, name in (aliases or {}).items()}
    names |= {column_key(name): name for name in kinds}
    layout = _layout(source, names, sheet, encoding)
    n_cells = sum(len(row) for _, row in layout.rows)
    if len(layout.rows) * len(layout.header) > _FREE_CELLS + _CELLS_PER_CELL * n_cells:
        raise layout.fault(
            f"{layout.source}: its short rows would be padded past the limit of {_FREE_CELLS:,} cells"
        )
    layout = without_totals(layout, names, kinds, decimal)
    columns = _columns(layout, names)
    _check_names(layout, list(columns), needed, kinds)

    numeric = (cell for name, cells in columns.items() if kinds.get(name) is not str for cell in cells)
    notation = _cells.Notation(numeric, layout.separator, decimal)
    table = {}
    for name, cells in columns.items():
        values = _values(layout, name, cells, kinds.get(name), name in needed, notation)
        kind = kinds.get(name) or _shared_type(values)
        complete = name in needed or (kinds.get(name) is None and not any(v is None for v in values))
        table[name] = pd.Series(values, dtype=(DTYPES if complete else NULLABLE_DTYPES)[kind])
    if notation.guessed:
        warn(
            f"{layout.source}: nothing shows whether {notation.guessed!r} has a thousands separator. "
            f"It is read as {notation.guessed.replace(',', '.')}"
        )
    return pd.DataFrame(table)


def _kinds(columns: Columns) -> dict[str, type | None]:
    if not isinstance(columns, Mapping):
        return dict.fromkeys([columns] if isinstance(columns, str) else columns)
    for name, kind in columns.items():
        if kind is not None and kind not in DTYPES:
            raise OptionError(f"the type of column {name!r} must be int, float, bool or str, not {kind!r}")
    return dict(columns)


def _layout(source: Any, names: Mapping[str, str], sheet: str | None, encoding: str | None) -> Layout:
    if isinstance(source, pd.DataFrame):
        headers = set(map(column_key, source.columns))
        levels = [level for level in source.index.names if column_key(level) in names.keys() - headers]
        frame = source.reset_index(levels) if levels else source
        rows = zip(source.index, frame.itertuples(index=False, name=None), strict=False)
        filled = [row for row in rows if not all(_cells.is_missing(cell, str) for cell in row[1])]
        return Layout("the table", "row", list(frame.columns), filled, is_file=False)
    file = checked_file(source)
    if file.suffix.lower() in _WORKBOOK_SUFFIXES:
        return workbook_layout(file, names, sheet)
    return text_layout(file, names, encoding)


def _columns(layout: Layout, names: Mapping[str, str]) -> dict[str, list[Any]]:
    positions: dict[str, int] = {}
    for position, header in enumerate(layout.header):
        key = column_key(header)
        if names.get(key, key) in positions:
            raise layout.fault(f"{layout.source}: the column {names.get(key, key)!r} is there twice")
        if key:
            positions[names.get(key, key)] = position
    width = max(positions.values(), default=-1) + 1
    for number, cells in layout.rows:
        # In a workbook such a cell is a note in the margin. In CSV it shows that the row has slipped.
        if layout.separator and not all(map(is_blank, cells[width:])):
            problem = f"more fields than the header's {width}"
            if layout.separator == ",":
                problem += ". A decimal comma needs semicolons between the fields"
            raise layout.fault(f"{layout.at(number)}: {problem}")
    return {
        name: [cells[position] if position < len(cells) else None for _, cells in layout.rows]
        for name, position in positions.items()
    }


def _check_names(layout: Layout, found: list[str], needed: Iterable[str], asked: Iterable[str]) -> None:
    if missing := [repr(name) for name in needed if name not in found]:
        raise layout.fault(
            f"{layout.source} has no column {listing(missing)}. Its header is: {listing(found, 20)}"
        )
    absent = [name for name in asked if name not in found]
    for name in found:
        if name not in asked and (meant := meant_header(name, absent)):
            warn(f"{layout.source}: the column {name!r} is not used. Did you mean {meant!r}?")


def meant_header(name: str, absent: list[str]) -> str | None:
    """The absent column of which a header looks like a misspelling."""
    return next(iter(difflib.get_close_matches(name, absent, n=1, cutoff=0.85)), None)


def _values(
    layout: Layout,
    name: str,
    cells: list[Any],
    kind: type | None,
    needed: bool,
    notation: _cells.Notation,
) -> list[Any]:
    converters: dict[type, Callable[[Any], Any]] = {
        int: notation.integer,
        float: notation.number,
        bool: _cells.flag,
        str: _cells.text,
    }
    kind = kind or _guess_type(cells)
    # A DataFrame may hold lists and tuples, which a column without a stated type keeps.
    convert = converters.get(kind, lambda cell: cell)
    values = []
    for (number, _), cell in zip(layout.rows, cells, strict=True):
        try:
            missing = _cells.is_missing(cell, kind)
            if missing and needed:
                raise ValueError("the value is missing")
            values.append(None if missing else convert(cell))
        except (ValueError, OverflowError) as error:
            shown = "" if missing else f"{str(cell)[:60]!r} "
            raise layout.fault(f"{layout.at(number)}, column {name!r}: {shown}{error}") from None
    return values


def _guess_type(cells: list[Any]) -> type:
    filled = [cell for cell in cells if not _cells.is_missing(cell, None)]
    if any(not pd.api.types.is_scalar(cell) for cell in filled):
        return object
    if filled and all(map(_cells.looks_like_flag, filled)):
        return bool
    if not all(map(_cells.looks_numeric, filled)):
        return str
    whole = all(str(cell).strip().lstrip("+-").isdecimal() and len(str(cell)) < 19 for cell in filled)
    return int if whole and len(filled) == len(cells) else float


def _shared_type(values: list[Any]) -> type:
    kinds = {type(value) for value in values if value is not None} or {float}
    return kinds.pop() if len(kinds) == 1 and kinds <= DTYPES.keys() else str
