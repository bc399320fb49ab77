"""Extra tables of a net, for data that pandapower has no place for.

A plugin declares a table once. Its `create_*` function calls `add`, and its study calls `read`.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from pp_security.errors import DataError, OptionError, UnsupportedError, listing, suggestion

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__ = ["Column", "NetTable", "require_net"]

# A table of its own, so that it survives every format that pandapower writes.
_VERSIONS_KEY = "pp_security_format"
_REQUIRED: Any = object()
DTYPES = {int: "int64", float: "float64", bool: "bool", str: "object"}
NULLABLE_DTYPES = {**DTYPES, int: "Int64", bool: "boolean"}
_WANTED = {float: "a number", int: "a whole number", bool: "True or False", str: "text"}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def require_net(net: object) -> None:
    """Refuse anything but a pandapower net."""
    if not isinstance(net, dict) or not isinstance(net.get("bus"), pd.DataFrame):
        problem = f"a pandapower net is needed, not {type(net).__name__}"
        if isinstance(net, str):
            problem += ". Use pps.read_net(path), pps.cases.load(name) or pandapower.networks"
        raise OptionError(problem)


@dataclass(frozen=True)
class Column:
    """One column of a `NetTable`.

    Args:
        name: With its unit, such as `h_s`.
        kind: float, int, bool or str.
        default: What a blank cell means. Without one the cell is required; with None it may stay blank.
        choices: The values allowed. Text is matched in any case.
        minimum: The least value allowed.
        maximum: The greatest value allowed.
        positive: Whether zero and less are refused.
        refers_to: The table whose index the value is, or the column that names that table in each row.
    """

    name: str
    kind: type
    default: Any = _REQUIRED
    _: KW_ONLY
    choices: Sequence[Any] = ()
    minimum: float = -math.inf
    maximum: float = math.inf
    positive: bool = False
    refers_to: str | None = None

    @property
    def dtype(self) -> str:
        """The pandas type of the column as `NetTable.read` returns it."""
        return (NULLABLE_DTYPES if self.default is None else DTYPES)[self.kind]

    def _value(self, cell: Any) -> Any:
        """The cell in this column's type. A ValueError says what is wrong with it."""
        if not pd.api.types.is_scalar(cell):
            raise ValueError(f"must be {_WANTED[self.kind]}, not {type(cell).__name__}")
        if pd.isna(cell) or (isinstance(cell, str) and not cell.strip()):
            if self.default is _REQUIRED:
                raise ValueError("a value is required")
            return self.default
        value = _convert(cell.item() if isinstance(cell, np.generic) else cell, self.kind)
        if self.choices:
            for choice in self.choices:
                if str(choice).casefold() == str(value).strip().casefold() or choice == value:
                    return choice
            raise ValueError(f"{value!r} is not allowed. {suggestion(value, map(str, self.choices))}")
        if self.kind in (int, float) and value != self.default:
            self._check_range(value)
        return value

    def _check_range(self, value: float) -> None:
        # pandapower saves infinity as a blank, so it would come back as the default.
        if math.isinf(value):
            raise ValueError("must be finite")
        if self.positive and value <= 0:
            raise ValueError("must be positive")
        if value < self.minimum:
            raise ValueError(f"must be at least {self.minimum:g}")
        if value > self.maximum:
            raise ValueError(f"must be at most {self.maximum:g}")


def _convert(cell: Any, kind: type) -> Any:
    # A column with one blank comes back from a file as floats.
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if kind is str:
        return text
    if kind is bool and text.strip().lower() in _TRUTH:
        return _TRUTH[text.strip().lower()]
    if kind in (int, float) and isinstance(cell, str | numbers.Real) and not isinstance(cell, bool):
        try:
            number = float(cell)
        except (ValueError, OverflowError):
            number = math.nan
        if kind is float and not math.isnan(number):
            return number
        if number.is_integer() and abs(number) < 2**63:
            return cell if isinstance(cell, int) else int(number)
    raise ValueError(f"must be {_WANTED[kind]}, not {cell!r}")


@dataclass(frozen=True)
class NetTable:
    """The declaration of `net[name]`. Columns that it does not declare are the user's, and are kept.

    Args:
        name: The table's name in the net.
        columns: Its columns.
        unique: Columns whose values, taken together, no two rows share.
        check: Called with typed rows, to raise `DataError` for a fault that spans columns.
        version: The format version. Raise it when a column changes its meaning, not to add an optional one.
        upgrade: Called with an older table and its version, to return it in the present format.
    """

    name: str
    columns: Sequence[Column]
    _: KW_ONLY
    unique: Sequence[str] = ()
    check: Callable[[pd.DataFrame], None] | None = None
    version: int = 1
    upgrade: Callable[[pd.DataFrame, int], pd.DataFrame] | None = None

    def read(self, net: pandapowerNet) -> pd.DataFrame:
        """A checked and typed copy of the net's table; an empty one if the net has none."""
        return self.checked(self._stored(net), net)

    def add(self, net: pandapowerNet, index: int | None = None, **values: Any) -> int:
        """Add one row and return its index. A row that is refused leaves the net as it was."""
        names = [column.name for column in self.columns]
        stored = self._stored(net)
        for name in values:
            if name not in names and name not in stored.columns:
                raise OptionError(f"net.{self.name} has no column {name!r}. {suggestion(name, names)}")
        row = pd.DataFrame({name: pd.Series([value], dtype=object) for name, value in values.items()}, [0])
        return int(self.extend(net, row, index=None if index is None else [index])[0])

    def extend(self, net: pandapowerNet, rows: pd.DataFrame, index: Sequence[int] | None = None) -> pd.Index:
        """Add all of the rows or none, and return their index: `index`, or the next free numbers."""
        stored = self._stored(net)
        if not self._is_typed(stored):
            stored = self.checked(stored)
        first = int(stored.index.max()) + 1 if len(stored) else 0
        rows = self.checked(rows.set_axis(range(first, first + len(rows)) if index is None else index), net)
        table = pd.concat([stored, rows]) if len(stored) else rows
        self._check_unique(table)
        net.update(self._entries(net, table))
        return rows.index

    def changes(self, net: pandapowerNet, table: pd.DataFrame) -> dict[str, Any]:
        """The entries of the net that make `table` its whole table, for `Result.changes` or `net.update`."""
        self._stored(net)
        return self._entries(net, self.checked(table, net))

    def checked(self, table: pd.DataFrame, net: pandapowerNet | None = None) -> pd.DataFrame:
        """A typed copy of any such table, with defaults filled. A net has its references checked too."""
        if table.columns.has_duplicates:
            self._refuse(f"repeats the column {listing(table.columns[table.columns.duplicated()])}")
        if len(table) and not pd.api.types.is_integer_dtype(table.index):
            self._refuse("the index must hold whole numbers")
        index = table.index.astype("int64")
        typed = pd.DataFrame({column.name: self._typed(table, column) for column in self.columns})
        for name in table.columns:
            if name not in typed:
                typed[name] = table[name].array.copy()
        typed.index = index
        self._check_unique(typed)
        if net is not None:
            for column in self.columns:
                self._check_references(typed, column, net)
        if self.check is not None and len(typed):
            self.check(typed)
        return typed

    def _stored(self, net: pandapowerNet) -> pd.DataFrame:
        require_net(net)
        table = net.get(self.name)
        if table is None:
            return pd.DataFrame()
        if not isinstance(table, pd.DataFrame):
            self._refuse(f"must be a DataFrame, not {type(table).__name__}")
        version = _versions(net).get(self.name, 1)
        if version > self.version:
            problem = f"saved in format version {version}, and this installation reads up to {self.version}"
            raise UnsupportedError(f"{problem}. Upgrade the package that wrote it", table=self.name)
        return self.upgrade(table.copy(), version) if version < self.version and self.upgrade else table

    def _entries(self, net: pandapowerNet, table: pd.DataFrame) -> dict[str, Any]:
        return {self.name: table, **version_record(net, {self.name: self.version})}

    def _is_typed(self, table: pd.DataFrame) -> bool:
        dtypes = table.dtypes
        return table.index.dtype == "int64" and all(str(dtypes.get(c.name)) == c.dtype for c in self.columns)

    def _typed(self, table: pd.DataFrame, column: Column) -> Any:
        if column.name not in table and column.default is _REQUIRED and len(table):
            self._refuse("a value is required", column.name, table.index)
        cells = table[column.name].tolist() if column.name in table else [None] * len(table)
        values: list[Any] = []
        faults: dict[str, list[Any]] = {}
        for row, cell in zip(table.index, cells, strict=True):
            try:
                values.append(column._value(cell))
            except ValueError as error:
                faults.setdefault(str(error), []).append(row)
        for problem, rows in faults.items():
            self._refuse(problem, column.name, rows)
        return (pd.array if column.dtype in ("Int64", "boolean") else np.array)(values, dtype=column.dtype)

    def _check_unique(self, table: pd.DataFrame) -> None:
        if table.index.has_duplicates:
            self._refuse("the index is used twice", rows=table.index[table.index.duplicated()].unique())
        if self.unique and (twins := table.duplicated(list(self.unique), keep=False)).any():
            self._refuse(f"these rows have the same {' and '.join(self.unique)}", rows=table.index[twins])

    def _check_references(self, table: pd.DataFrame, column: Column, net: pandapowerNet) -> None:
        if column.refers_to is None:
            return
        by_row = any(other.name == column.refers_to and other.kind is str for other in self.columns)
        targets = table[column.refers_to].tolist() if by_row else [column.refers_to] * len(table)
        missing: dict[str, dict[Any, Any]] = {}
        for row, target, value in zip(table.index, targets, table[column.name].tolist(), strict=True):
            known = net[target].index if isinstance(net.get(target), pd.DataFrame) else ()
            if target is not None and not pd.isna(value) and value not in known:
                missing.setdefault(target, {})[row] = value
        for target, values in sorted(missing.items()):
            self._refuse(
                f"net.{target} has no row {listing(dict.fromkeys(values.values()))}", column.name, values
            )

    def _refuse(self, problem: str, column: str | None = None, rows: Any = ()) -> NoReturn:
        raise DataError(problem, table=self.name, column=column, rows=rows)


def version_record(net: pandapowerNet, versions: Mapping[str, int]) -> dict[str, pd.DataFrame]:
    """The entry of the net that records these tables' format versions, beside those it has."""
    rows = sorted({**_versions(net), **versions}.items())
    return {_VERSIONS_KEY: pd.DataFrame(rows, columns=["table", "version"])}


def _versions(net: pandapowerNet) -> dict[str, int]:
    """The recorded versions. A table that is not listed was made by hand, and counts as version 1."""
    record = net.get(_VERSIONS_KEY)
    if record is None:
        return {}
    try:
        return {
            str(name): int(number) for name, number in zip(record["table"], record["version"], strict=True)
        }
    except (LookupError, TypeError, ValueError):
        raise DataError("must have a table and a whole version in each row", table=_VERSIONS_KEY) from None
