"""Outage lists in files: tables, and the contingency files of other programs."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security._schema import ELEMENT_ALIASES
from pp_security.errors import FileError, OptionError
from pp_security.outages._change_table import read_change_table
from pp_security.outages._dctg import read_dctg
from pp_security.outages._forms import NamedOutage, Outage, OutageReader, as_outage, check_outages, distinct
from pp_security.outages._locate import Locator
from pp_security.outages._psse.files import PSSE_SUFFIXES, read_files
from pp_security.readers._text import HEAD_BYTES, checked_file, decode, read_bytes, read_text
from pp_security.tables import read_table
from pp_security.tables._read import TABLE_SUFFIXES

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_FILE_COLUMNS = {
    **dict.fromkeys(("outage", "name", "element", "element_name", "circuit"), str),
    **dict.fromkeys(("element_index", "from_bus", "to_bus"), int),
}
_FILE_ALIASES = {"contingency": "outage", **ELEMENT_ALIASES}
# How a file with another suffix shows its format.
_SIGNS = {
    ".con": r"^[ \t]*(CONTINGENCY +\S+.*\n[^,;]*$|SINGLE +(BRANCH|LINE|MACHINE|UNIT|TIE) )",
    ".pwf": r"^DCTG\b",
}
_PROGRAM_SUFFIXES = (*PSSE_SUFFIXES, ".m", ".pwf")


def read_outages(path: str | os.PathLike[str], net: pandapowerNet | None = None) -> list[Outage]:
    """Read an outage list from a file. With a net, the elements are checked against it.

    A PSS/E `.con` file, a MATPOWER change table and ANAREDE's DCTG need the net. In a CSV or xlsx file,
    a row names elements by `element` and `element_index`; by `element_name`, or by `from_bus`, `to_bus` and
    an optional `circuit`, which need the net; or by text such as "line 3 + trafo 0" under `outage`. Except in
    that last form, rows that share a value of `outage` (or, without that column, of `name`) go out together.
    """
    file = checked_file(path)
    suffix = _format(file)
    if suffix in (".sub", ".mon"):
        raise FileError(f"{path} lists no outage. Give the .con file that it goes with")
    if suffix not in _PROGRAM_SUFFIXES:
        return _read_table(path, net)
    if net is None:
        raise OptionError(f"{path} names elements as its grid file does, so it can only be read with the net")
    if suffix == ".con":
        return read_files(file, net)
    if suffix == ".m":
        return read_change_table(file, read_text(file), net)
    return read_dctg(file, read_text(file), Locator(net))


def _format(file: Path) -> str:
    suffix = file.suffix.lower()
    if suffix in (*TABLE_SUFFIXES, *_PROGRAM_SUFFIXES):
        return suffix
    head = decode(read_bytes(file, HEAD_BYTES))
    return next((kind for kind, sign in _SIGNS.items() if re.search(sign, head, re.MULTILINE)), suffix)


def _read_table(path: str | os.PathLike[str], net: pandapowerNet | None) -> list[Outage]:
    table = read_table(path, optional=_FILE_COLUMNS, aliases=_FILE_ALIASES)
    reader, locator = OutageReader(net), None if net is None else Locator(net)
    names: dict[Any, str] = {}
    groups: dict[Any, list[tuple[str, int]]] = {}
    for position, row in enumerate(table.to_dict("records"), start=1):
        cells = {column: cell for column, cell in row.items() if not pd.isna(cell)}
        key = cells.get("outage" if "outage" in table else "name")
        try:
            elements = _row_elements(cells, reader, locator)
        except OptionError as error:
            raise FileError(f"{path}, entry {position}: {error}") from None
        key = (position,) if key is None else key
        groups.setdefault(key, []).extend(elements)
        # Beside columns that name the elements, a word under `outage` is a label too.
        is_label = cells.keys() & {"element", "element_name", "from_bus"} and not str(key).isdecimal()
        if name := cells.get("name", cells.get("outage") if is_label else None):
            names.setdefault(key, name)
    if not groups:
        raise FileError(f"{path} lists no outage")
    outages = distinct(
        as_outage(NamedOutage(elements, names.get(key, ""))) for key, elements in groups.items()
    )
    if net is not None:
        check_outages(net, outages)
    return outages


def _row_elements(cells: Mapping[str, Any], reader: OutageReader, locator: Locator | None) -> Outage:
    if {"element", "element_index"} <= cells.keys():
        return as_outage([(cells["element"], cells["element_index"])])
    if "element_name" in cells:
        name = cells["element_name"]
        return (reader.element((cells["element"], name) if "element" in cells else name),)
    if {"from_bus", "to_bus"} <= cells.keys():
        if locator is None:
            raise OptionError("a branch named by its buses can only be found with the net")
        return (locator.branch([cells["from_bus"], cells["to_bus"]], cells.get("circuit")),)
    if isinstance(cells.get("outage"), str) and not cells.keys() & {"element", "from_bus", "to_bus"}:
        return reader.outage(cells["outage"])
    raise OptionError("it needs element and element_index, or from_bus and to_bus, or text under outage")
