"""MATPOWER's change tables, such as `contab_ACTIVSg200.m`. The file is read, and never run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pp_security._schema import FILE_BRANCH_TABLES
from pp_security.errors import FileError, OptionError
from pp_security.outages._forms import Element
from pp_security.outages._listed import Collector, OutageList
from pp_security.outages._locate import NUMBER, UNIT_TABLES

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_CONSTANTS = {
    **{"CT_TBUS": 1, "CT_TGEN": 2, "CT_TBRCH": 3, "CT_REP": 1, "CT_REL": 2},
    **{"BUS_TYPE": 2, "GEN_STATUS": 8, "BR_STATUS": 11, "NONE": 4},
}
# The changes that take something out, as (table, column, kind of change, value).
_OUTAGES: dict[tuple[float | None, ...], str] = {
    (1, 2, 1, 4): "bus",
    **{(2, 8, change, value): "gen" for change, value in ((1, 0), (1, -1), (2, 0))},
    **{(3, 11, change, 0): "branch" for change in (1, 2)},
}
_TABLES = {"gen": UNIT_TABLES, "branch": FILE_BRANCH_TABLES}
_MATRIX = re.compile(r"^[ \t]*\w+[ \t]*=[ \t]*\[([^\]]*+)(\]?)", re.MULTILINE)
_COLUMNS = 7


def read_change_table(path: Path, text: str, net: pandapowerNet) -> OutageList:
    """Rows that share a label go out together."""
    collector, elements = Collector(path), _by_file_row(net)
    for line, cells in _rows(path, text):
        label, _, table, row, column, change, value = cells
        collector.add(label, label)
        try:
            kind = _OUTAGES.get(tuple(map(_value, (table, column, change, value))))
            if kind is None:
                raise OptionError("only a change that takes out a branch, a generator or a bus is done")
            if (kind, _value(row)) not in elements:
                raise OptionError(f"the net has no {kind} that was row {row} of a case read by read_net")
            collector.add(label, label, [elements[kind, _value(row)]])
        except OptionError as error:
            collector.refuse(label, line, " ".join(cells), error)
    return collector.finish()


def _value(cell: str) -> float | None:
    return float(cell) if NUMBER.fullmatch(cell) else _CONSTANTS.get(cell)


def _by_file_row(net: pandapowerNet) -> dict[tuple[str, float | None], Element]:
    found: dict[tuple[str, float | None], Element] = {}
    for kind, tables in _TABLES.items():
        for table in tables:
            rows = net[table]["file_row"].dropna().items() if "file_row" in net[table] else ()
            found |= {(kind, float(row)): (table, int(index)) for index, row in rows}
    if found:
        found |= {("bus", float(row)): ("bus", int(bus)) for row, bus in enumerate(net.bus.index, 1)}
    return found


def _rows(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    code = re.sub(r"[%#].*", "", text)
    if not (matrix := _MATRIX.search(code)):
        raise FileError(f"{path} is no change table: it has no matrix such as chgtab = [...]")
    first, last = (code.count("\n", 0, place) + 1 for place in matrix.span(1))
    if not matrix[2]:
        raise FileError(f"{path}, line {first}: the matrix is never closed: the file is cut short")
    if not set(re.findall(r"\w+", code[matrix.end() :])) <= {"end", "endfunction", "return"}:
        raise FileError(f"{path}, line {last}: code follows the table. Run it in MATPOWER and use savechgtab")
    for line, rows in enumerate(matrix[1].split("\n"), first):
        for cells in filter(None, (row.replace(",", " ").split() for row in rows.split(";"))):
            if len(cells) != _COLUMNS:
                raise FileError(f"{path}, line {line}: a change has {_COLUMNS} columns, not {len(cells)}")
            yield line, cells
