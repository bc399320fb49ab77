"""Outage lists in CSV and xlsx files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security.errors import FileError, OptionError, listing
from pp_security.outages._forms import Outage, OutageReader, as_outage, check_outages, distinct
from pp_security.tables import read_table

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_FILE_COLUMNS = {
    **dict.fromkeys(("outage", "name", "element", "element_name", "circuit"), str),
    **dict.fromkeys(("element_index", "from_bus", "to_bus"), int),
}
_FILE_ALIASES = {
    "contingency": "outage",
    "table": "element",
    "element_type": "element",
    "index": "element_index",
}
_BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}


def read_outages(path: str | os.PathLike[str], net: pandapowerNet | None = None) -> list[Outage]:
    """Read an outage list from a CSV or xlsx file. With a net, the elements are checked against it.

    A row names elements by `element` and `element_index`; by `element_name`, or by `from_bus`, `to_bus` and
    an optional `circuit`, which need the net; or by text such as "line 3 + trafo 0" under `outage`. Except in
    that last form, rows that share a value of `outage` (or, without that column, of `name`) go out together.
    """
    table = read_table(path, optional=_FILE_COLUMNS, aliases=_FILE_ALIASES)
    reader = OutageReader(net)
    groups: dict[Any, list[tuple[str, int]]] = {}
    for position, row in enumerate(table.to_dict("records"), start=1):
        cells = {column: cell for column, cell in row.items() if not pd.isna(cell)}
        key = cells.get("outage" if "outage" in table else "name")
        try:
            elements = _row_elements(cells, reader)
        except OptionError as error:
            raise FileError(f"{path}, entry {position}: {error}") from None
        groups.setdefault((position,) if key is None else key, []).extend(elements)
    if not groups:
        raise FileError(f"{path} lists no outage")
    outages = distinct(map(as_outage, groups.values()))
    if net is not None:
        check_outages(net, outages)
    return outages


def _row_elements(cells: Mapping[str, Any], reader: OutageReader) -> Outage:
    net = reader.net
    if {"element", "element_index"} <= cells.keys():
        return as_outage([(cells["element"], cells["element_index"])])
    if "element_name" in cells:
        name = cells["element_name"]
        return (reader.element((cells["element"], name) if "element" in cells else name),)
    if {"from_bus", "to_bus"} <= cells.keys():
        if net is None:
            raise OptionError("a branch named by its buses can only be found with the net")
        return (_branch_between(net, cells["from_bus"], cells["to_bus"], cells.get("circuit")),)
    if isinstance(cells.get("outage"), str) and not cells.keys() & {"element", "from_bus", "to_bus"}:
        return reader.outage(cells["outage"])
    raise OptionError("it needs element and element_index, or from_bus and to_bus, or text under outage")


def _branch_between(net: pandapowerNet, one: Any, other: Any, circuit: Any) -> tuple[str, int]:
    found, own_ids = [], []
    for table, (start, end) in _BRANCH_ENDS.items():
        rows = net[table].sort_index()
        rows = rows[(rows[start].eq(one) & rows[end].eq(other)) | (rows[start].eq(other) & rows[end].eq(one))]
        found += [(table, int(index)) for index in rows.index]
        own_ids += list(rows.get("circuit", [None] * len(rows)))
    place = f"buses {_word(one)} and {_word(other)}"
    if not found:
        raise OptionError(f"no branch joins {place}")
    # A net read from a grid file keeps that file's circuit ids. Otherwise circuits count in index order.
    ids = [str(n) if pd.isna(own) else _word(own) for n, own in enumerate(own_ids, start=1)]
    matches = [pair for pair, id_ in zip(found, ids, strict=True) if circuit is None or id_ == _word(circuit)]
    if len(matches) != 1:
        raise OptionError(f"{place} are joined by the circuits {listing(ids)}; circuit must name one of them")
    return matches[0]


def _word(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip().upper()
