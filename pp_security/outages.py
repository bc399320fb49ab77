"""Outages as users write them, and lists of them in a net or a file."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from pp_security.errors import DataError, FileError, OptionError, listing, suggestion
from pp_security.net_tables import Column, NetTable, require_net
from pp_security.tables import read_table

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__ = [
    "OUTAGE_TABLES",
    "Outage",
    "Outages",
    "as_outage",
    "check_outages",
    "create_outage",
    "outage_label",
    "resolve_outages",
]

Outage: TypeAlias = tuple[tuple[str, int], ...]
"""The `(table, index)` pairs that go out together. The empty tuple is the intact grid."""

Outages: TypeAlias = str | os.PathLike[str] | Iterable[Any]
"""What `resolve_outages` takes: the annotation for a study's `outages` option."""

OUTAGE_TABLES = ("line", "trafo", "trafo3w", "impedance", "gen", "sgen", "ext_grid", "load", "shunt", "bus")

_INTACT = "intact"
_FORMS = 'Write it as ("line", 3), (("line", 3), ("trafo", 0)) or "line 3 + trafo 0"'
_ELEMENT = re.compile(r"([a-z][a-z_]*(?:3w)?)[\s:#]*([0-9]{1,18})")
_FILE_COLUMNS = {
    **dict.fromkeys(("outage", "name", "element", "circuit"), str),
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
_TABLE = NetTable(
    "outage",
    [
        Column("outage", int),
        Column("name", str, None),
        Column("list_name", str, "default"),
        Column("element", str, choices=OUTAGE_TABLES),
        # Checked list by list, so that a stale row does not get in the way of other lists.
        Column("element_index", int),
    ],
)


def as_outage(value: Any) -> Outage:
    """One outage from pairs, a lone pair, lists as JSON gives them, or text such as "line 3 + trafo 0"."""
    if isinstance(value, str):
        parts: list[Any] = [] if value.strip().lower() == _INTACT else value.split("+")
    elif isinstance(value, Iterable) and not isinstance(value, Mapping | bytes):
        parts = list(value)
        parts = [parts] if _is_pair(parts) else parts
    else:
        raise OptionError(f"{value!r} is not an outage. {_FORMS}")
    return tuple(dict.fromkeys(_element(part) for part in parts))


def is_outage(value: object) -> bool:
    """Whether a value is already in the form of an `Outage`."""
    return isinstance(value, tuple) and all(
        isinstance(pair, tuple)
        and _is_pair(pair)
        and pair[0] in OUTAGE_TABLES
        and isinstance(pair[1], numbers.Integral)
        for pair in value
    )


def _is_pair(items: Sequence[Any]) -> bool:
    return len(items) == 2 and isinstance(items[0], str) and isinstance(items[1], numbers.Real)


def _element(part: Any) -> tuple[str, int]:
    if isinstance(part, str) and (match := _ELEMENT.fullmatch(part.strip().lower())):
        table, index = match[1], int(match[2])
    elif isinstance(part, tuple | list) and _is_pair(part):
        table, index = part[0].strip().lower(), part[1]
        if isinstance(index, bool) or not float(index).is_integer():
            raise OptionError(f"the index in the outage {tuple(part)!r} must be a whole number")
    else:
        raise OptionError(f"{part!r} does not name an element for an outage. {_FORMS}")
    if table not in OUTAGE_TABLES:
        raise OptionError(f"an outage cannot take out a {table!r}. {suggestion(table, OUTAGE_TABLES)}")
    return table, int(index)


def outage_label(outage: Any, net: pandapowerNet | None = None) -> str:
    """Text that `as_outage` reads back, such as "line 3 + trafo 0". With a net, the names are added."""
    words = []
    for table, index in as_outage(outage):
        name = None if net is None else net[table].get("name", {}).get(index)
        words.append(f"{table} {index}" + ("" if pd.isna(name) or name == "" else f" ({name})"))
    return " + ".join(words) or _INTACT


def check_outages(net: pandapowerNet, outages: Iterable[Outage]) -> None:
    """Refuse outages that name an element which the net does not have."""
    require_net(net)
    wanted: dict[str, set[int]] = {}
    for outage in outages:
        for table, index in outage:
            wanted.setdefault(table, set()).add(index)
    for table, indices in wanted.items():
        if missing := sorted(indices.difference(net[table].index)):
            raise DataError("named in an outage, but not in the net", table=table, rows=missing)


def resolve_outages(net: pandapowerNet, outages: Outages) -> list[Outage]:
    """A study's `outages` option as a checked list, in the order given and without repeats.

    It may be a list of outages, a lone pair, the name of a list stored in the net, the path of a CSV or xlsx
    file, or text such as "line 1, line 3 + trafo 0". Each item of a list is an outage of its own, so one
    double outage is `[(("line", 3), ("trafo", 0))]`.
    """
    require_net(net)
    if isinstance(outages, str):
        items = _from_text(net, outages)
    elif isinstance(outages, os.PathLike):
        items = read_outages(outages, net)
    elif isinstance(outages, Iterable) and not isinstance(outages, Mapping | pd.DataFrame):
        items = list(outages)
        items = [items] if _is_pair(items) else items
    else:
        raise OptionError(
            f"outages must be a list of outages, a file or a name, not {type(outages).__name__}"
        )
    found = _distinct(map(as_outage, items))
    check_outages(net, found)
    return found


def _from_text(net: pandapowerNet, text: str) -> list[Any]:
    lists = outage_lists(net)
    if text in lists:
        return stored_outages(net, text)
    if Path(text).suffix or os.path.isfile(text):
        return read_outages(text, net)
    if _ELEMENT.match(text.strip().lower()) or text.strip().lower().startswith(_INTACT):
        return [part for part in re.split("[,;]", text) if part.strip()]
    stored = suggestion(text, lists) if lists else "The net stores no outage list."
    raise OptionError(f'{text!r} is not an outage list, a file or an outage such as "line 3". {stored}')


def _distinct(outages: Iterable[Outage]) -> list[Outage]:
    first: dict[frozenset[tuple[str, int]], Outage] = {}
    for outage in outages:
        first.setdefault(frozenset(outage), outage)
    return list(first.values())


def create_outage(
    net: pandapowerNet, elements: Any, *, name: str | None = None, list_name: str = "default"
) -> int:
    """Store one outage in `net.outage`, a row for each element, and return its number.

    Args:
        net: The net, which is changed.
        elements: One element, or several that fail together, such as the circuits on one tower.
        name: A name for people.
        list_name: The list that it joins. A study runs that list with `outages=list_name`.
    """
    outage = as_outage(elements)
    if not outage:
        raise OptionError("an outage to store needs at least one element")
    check_outages(net, [outage])
    numbers_used = _TABLE.read(net)["outage"]
    number = int(numbers_used.max()) + 1 if len(numbers_used) else 0
    rows = pd.DataFrame(list(outage), columns=["element", "element_index"])
    _TABLE.extend(net, rows.assign(outage=number, name=name, list_name=list_name))
    return number


def outage_lists(net: pandapowerNet) -> list[str]:
    """The names of the outage lists stored in the net."""
    return list(_TABLE.read(net)["list_name"].unique())


def stored_outages(net: pandapowerNet, list_name: str | None = None) -> list[Outage]:
    """The outages of one stored list, or of all of them, in the order in which they were added."""
    rows = _TABLE.read(net)
    if list_name is not None:
        lists = rows["list_name"].unique()
        if list_name not in lists:
            raise OptionError(f"the net has no outage list {list_name!r}. {suggestion(list_name, lists)}")
        rows = rows[rows["list_name"] == list_name]
    groups: dict[tuple[str, int], list[tuple[str, int]]] = {}
    for row in rows.itertuples():
        groups.setdefault((row.list_name, row.outage), []).append((row.element, row.element_index))
    outages = _distinct(map(as_outage, groups.values()))
    check_outages(net, outages)
    return outages


def read_outages(path: str | os.PathLike[str], net: pandapowerNet | None = None) -> list[Outage]:
    """Read an outage list from a CSV or xlsx file. With a net, the elements are checked against it.

    A row names elements by `element` and `element_index`; by `from_bus`, `to_bus` and an optional `circuit`,
    which need the net; or by text such as "line 3 + trafo 0" under `outage`. In the first two forms, rows
    that share a value of `outage` (or, without that column, of `name`) go out together.
    """
    table = read_table(path, optional=_FILE_COLUMNS, aliases=_FILE_ALIASES)
    groups: dict[Any, list[tuple[str, int]]] = {}
    for position, row in enumerate(table.to_dict("records"), start=1):
        cells = {column: cell for column, cell in row.items() if not pd.isna(cell)}
        key = cells.get("outage" if "outage" in table else "name")
        try:
            elements = _row_elements(cells, net)
        except OptionError as error:
            raise FileError(f"{path}, entry {position}: {error}") from None
        groups.setdefault((position,) if key is None else key, []).extend(elements)
    if not groups:
        raise FileError(f"{path} lists no outage")
    outages = _distinct(map(as_outage, groups.values()))
    if net is not None:
        check_outages(net, outages)
    return outages


def _row_elements(cells: Mapping[str, Any], net: pandapowerNet | None) -> Outage:
    if {"element", "element_index"} <= cells.keys():
        return as_outage([(cells["element"], cells["element_index"])])
    if {"from_bus", "to_bus"} <= cells.keys():
        if net is None:
            raise OptionError("a branch named by its buses can only be found with the net")
        return (_branch_between(net, cells["from_bus"], cells["to_bus"], cells.get("circuit")),)
    if isinstance(cells.get("outage"), str) and not cells.keys() & {"element", "from_bus", "to_bus"}:
        return as_outage(cells["outage"])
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
