"""A study's `outages` option, and the lists that a net stores."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from pp_security.errors import OptionError, suggestion
from pp_security.net_tables import Column, NetTable, require_net
from pp_security.outages._files import read_outages
from pp_security.outages._forms import (
    ELEMENT_KINDS,
    NamedOutage,
    Outage,
    OutageReader,
    as_outage,
    check_outages,
    distinct,
    is_pair,
)
from pp_security.outages._listed import OutageList
from pp_security.outages._multi_section import with_whole_lines
from pp_security.outages._psse.files import PSSE_SUFFIXES, read_named_files

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_security.grid import Grid

Outages: TypeAlias = str | os.PathLike[str] | Iterable[Any]
"""What `resolve_outages` takes: the annotation for a study's `outages` option."""

_TABLE = NetTable(
    "outage",
    [
        Column("outage", int),
        Column("name", str, None),
        Column("list_name", str, "default"),
        Column("element", str, choices=ELEMENT_KINDS),
        # Checked list by list, so that a stale row does not get in the way of other lists.
        Column("element_index", int),
    ],
)


def resolve_outages(net: pandapowerNet, outages: Outages) -> list[Outage]:
    """A study's `outages` option as a checked list, in the order given and without repeats.

    It may be a list of outages, a lone pair, the name of a list stored in the net, a file that `read_outages`
    takes, the paths of a `.con` file and its `.sub` and `.mon` files,
    text such as "line 1, line 3 + trafo 0", or pandapower's `nminus1_cases`. Elements may go by their
    names. Each item of a list is an outage of its own, so one double outage is
    `[(("line", 3), ("trafo", 0))]`.
    """
    return _resolved(net, outages)


def prepare_outages(grid: Grid, outages: Outages | None) -> tuple[Grid, list[Outage] | None, tuple[str, ...]]:
    """As `resolve_outages`, for a study that honours all that a contingency file says.

    Returns the grid with the limits of the list's `.mon` file, the outages, and notes on what is left out.
    """
    if outages is None:
        return grid, None, ()
    listed = _resolved(grid.net, outages)
    return listed.monitored(grid), listed, listed.notes


def _resolved(net: pandapowerNet, outages: Outages) -> OutageList:
    require_net(net)
    reader = OutageReader(net)
    items: list[Any]
    if isinstance(outages, str):
        items = _from_text(net, outages, reader)
    elif isinstance(outages, os.PathLike):
        items = read_outages(outages, net)
    elif isinstance(outages, Mapping):
        items = _from_nminus1_cases(outages)
    elif isinstance(outages, Iterable) and not isinstance(outages, pd.DataFrame):
        items = outages if isinstance(outages, OutageList) else list(outages)
        if items and all(map(_is_psse_file, items)):
            items = read_named_files(map(str, items), net)
        elif is_pair(items):
            items = [items]
    else:
        raise OptionError(
            f"outages must be a list of outages, a file or a name, not {type(outages).__name__}"
        )
    found = distinct(with_whole_lines(net, list(map(reader.outage, items))))
    check_outages(net, found)
    return OutageList(found, like=items)


def _is_psse_file(item: Any) -> bool:
    return isinstance(item, str | os.PathLike) and Path(item).suffix.lower() in PSSE_SUFFIXES


def _from_text(net: pandapowerNet, text: str, reader: OutageReader) -> list[Any]:
    lists = outage_lists(net)
    if text in lists:
        return stored_outages(net, text)
    if os.path.isfile(text):
        return read_outages(text, net)
    if reader.named(text):
        return [text]
    parts = [part for part in re.split("[,;]", text) if part.strip()]
    if len(parts) > 1 and all(_is_psse_file(part.strip()) for part in parts):
        return read_named_files([part.strip() for part in parts], net)
    if parts and reader.named(parts[0].split("+")[0]):
        return parts
    if Path(text).suffix:
        return read_outages(text, net)
    if reader.starts_with_an_index(text):
        return parts
    stored = suggestion(text, lists) if lists else "The net stores no outage list."
    raise OptionError(
        f'{text!r} is not an outage list, a file, the name of an element or an outage such as "line 3". '
        f"{stored}"
    )


def _from_nminus1_cases(cases: Mapping[Any, Any]) -> list[Any]:
    """The form that pandapower's `run_contingency` takes, or the same with plain lists."""
    pairs = []
    for table, entry in cases.items():
        indices = entry.get("index") if isinstance(entry, Mapping) else entry
        if not isinstance(indices, Iterable) or isinstance(indices, str):
            raise OptionError(
                f'a mapping of outages is written {{"line": {{"index": [0, 1]}}}}, '
                f"but {table!r} has {entry!r}"
            )
        pairs += [(str(table), index) for index in indices]
    return pairs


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
    require_net(net)
    outage = as_outage(elements, net)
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
    names: dict[tuple[str, int], str] = {}
    for row in rows.itertuples():
        names.setdefault((row.list_name, row.outage), row.name or "")
        groups.setdefault((row.list_name, row.outage), []).append((row.element, row.element_index))
    outages = distinct(as_outage(NamedOutage(elements, names[key])) for key, elements in groups.items())
    check_outages(net, outages)
    return outages
