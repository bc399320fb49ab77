"""RAWX, which holds the records of a RAW file as JSON tables with named fields."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pandapower import pandapowerNet

from pp_security.errors import FileError
from pp_security_formats._case import Case
from pp_security_formats._limits import check_size
from pp_security_formats._raw.case import build
from pp_security_formats._raw.sections import SOLVER_SWITCHES, Sections, apply_header
from pp_security_formats._records import Record

# Each table's section, and the fields whose names are not simply RAW's in lower case.
_TABLES = {
    "caseid": ("header", ""),
    "solver": ("solver", ""),
    "bus": ("bus", ""),
    "load": ("load", "loadid=ID stat=STATUS dgenm=DGENF"),
    "fixshunt": ("fixed shunt", "shntid=ID stat=STATUS"),
    "voltagedroop": ("voltage droop", ""),
    "generator": ("generator", "machid=ID"),
    "swdratset": ("rating set", ""),
    "acline": ("branch", "rpu=R xpu=X bpu=B stat=ST"),
    "sysswd": ("switching device", "xpu=X stat=ST"),
    "transformer": ("transformer", ""),
    "area": ("area", "iarea=I"),
    "twotermdc": ("two-terminal DC", ""),
    "vscdc": ("VSC DC", ""),
    "impcor": ("impedance correction", "itable=I"),
    "ntermdc": ("multi-terminal DC", ""),
    "ntermdcconv": ("multi-terminal converter", "ib=IP n=NB angmx=ANMX angmn=ANMN tpmx=TMX tpmn=TMN"),
    "ntermdcbus": ("DC bus", ""),
    "ntermdclink": ("DC line", ""),
    "msline": ("multi-section line", "mslid=ID"),
    "facts": ("FACTS", "fcreg=REMOT"),
    "swshunt": ("switched shunt", "shntid=ID swreg=SWREM"),
    "gne": ("GNE", ""),
    "indmach": ("induction machine", "imid=ID"),
    "interface": ("interface", ""),
    "sub": ("substation", ""),
}
_BUSES = "ibus=I jbus=J kbus=K"
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"|\[', re.DOTALL)


def parse(case: Case, text: str) -> pandapowerNet:
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str, strict=False)
    except json.JSONDecodeError as error:
        raise case.fault(error.lineno, f"column {error.colno}", f"not JSON ({error.msg})") from None
    except RecursionError:
        raise FileError(f"{case.source} is nested too deeply to be RAWX") from None
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict):
        raise FileError(f"{case.source} is JSON, but not RAWX: it has no 'network'")
    lines = dict(zip(map(id, _arrays(document)), _lines_of_arrays(text), strict=False))
    tables = {name.lower(): table for name, table in network.items()}
    records = {kind: _records(case, name, tables.get(name), lines) for name, (kind, _) in _TABLES.items()}
    check_size(case.source, len(records["bus"]))
    for header in records.pop("header")[:1] or [Record(case, 0, "header", {})]:
        apply_header(header, [header.text(name, "") for name in ("TITLE1", "TITLE2")])
    for switches in records.pop("solver"):
        case.settings |= {name: switches.integer(name) for name in SOLVER_SWITCHES if name in switches}
    return build(case, _entries(records))


def _arrays(document: Any) -> Iterator[list[Any]]:
    """Every array, in the order of the text."""
    waiting = [document]
    while waiting:
        if isinstance(value := waiting.pop(), list):
            yield value
        inside = value.values() if isinstance(value, dict) else value
        waiting += [item for item in reversed(inside) if isinstance(item, list | dict)]


def _lines_of_arrays(text: str) -> Iterator[int]:
    line, counted = 1, 0
    for found in _STRING_OR_BRACKET.finditer(text):
        if found[0] == "[":
            line += text.count("\n", counted, found.start())
            counted = found.start()
            yield line


def _records(case: Case, name: str, table: Any, lines: dict[int, int]) -> list[Record]:
    if table is None:
        return []
    fields, data = (table.get("fields"), table.get("data", [])) if isinstance(table, dict) else (None, None)
    if not isinstance(fields, list) or not isinstance(data, list):
        raise case.fault(0, f"table {name!r}", "it needs the arrays 'fields' and 'data'")
    kind, renamed = _TABLES[name]
    own_names = dict(pair.split("=") for pair in f"{_BUSES} {renamed}".split())
    names = [own_names.get(str(field).lower(), str(field).upper().replace("_", "-")) for field in fields]
    records = []
    # A table of one row may leave out the outer brackets.
    for row in [data] if data and not isinstance(data[0], list) else data:
        line = lines.get(id(row), lines.get(id(data), 0))
        if not isinstance(row, list) or any(isinstance(cell, list | dict) for cell in row):
            raise case.fault(line, f"table {name!r}", "a row must be an array of numbers and texts")
        cells = ("" if cell is None else str(cell).strip() for cell in row)
        records.append(Record(case, line, kind, {n: c for n, c in zip(names, cells, strict=False) if c}))
    return records


def _part(record: Record, kind: str, pattern: str, **renamed: str) -> Record:
    """The fields of one winding or converter, which `pattern` tells by their suffix."""
    matches = ((re.fullmatch(pattern, name), cell) for name, cell in record.fields.items())
    fields = {found[found.lastindex or 0]: cell for found, cell in matches if found}
    return Record(record.case, record.line, kind, {renamed.get(n, n): cell for n, cell in fields.items()})


def _entries(records: dict[str, list[Record]]) -> Sections:
    """Group the records as the lines of a RAW file are."""
    sections: Sections = defaultdict(list, {kind: [[row] for row in rows] for kind, rows in records.items()})
    for entry in sections["transformer"]:
        head = entry[0]
        numbers = "123" if head.integer("K", 0) else "12"
        entry += [head, *(_part(head, "winding", rf"WDG{n}(RATE\d+)|([A-Z]+){n}") for n in numbers)]
    for entry in sections["two-terminal DC"]:
        entry += [_part(entry[0], "converter", f"(.+){end}") for end in "RI"]
    for entry in sections["VSC DC"]:
        entry += [_part(entry[0], "VSC converter", f"(.+){end}", VSREG="REMOT") for end in "12"]
    links = {entry[0].text("NAME"): entry for entry in sections["multi-terminal DC"]}
    for kind in ("multi-terminal converter", "DC bus", "DC line"):
        for record in records[kind]:
            links.get(record.text("NAME"), []).append(record)
    sections["impedance correction"] = _correction_tables(records["impedance correction"])
    return sections


def _correction_tables(points: list[Record]) -> list[list[Record]]:
    tables: dict[int, list[Record]] = defaultdict(list)
    for point in points:
        tables[point.integer("I")].append(point)
    entries = []
    for number, own in tables.items():
        fields = {"I": str(number)}
        for n, point in enumerate(own, 1):
            for name, source in (("T", "TAP"), ("Re", "REFACT"), ("Im", "IMFACT")):
                fields[f"{name}{n}"] = point.text(source, "0")
        entries.append([Record(own[0].case, own[0].line, own[0].kind, fields)])
    return entries
