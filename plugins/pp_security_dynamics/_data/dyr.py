"""PSS/E DYR files, matched to a net's units by bus and id."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_security import FileError
from pp_security.errors import counted, warn
from pp_security.readers import read_text
from pp_security_dynamics._data import models, typical
from pp_security_dynamics._data.models import Key, Row
from pp_security_dynamics._diagrams.unit import DynamicModel

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/|[^\s,/'"]+|['"]""")
_RECORD_START = re.compile(r"\s*\d+[\s,]+'[A-Za-z]\w{3,}\s*'")
_UNIT_TABLES = ("ext_grid", "gen", "sgen")
# These name a unit or a circuit, and may be letters.
_LABELS = ("m", "circuit")
# What a model that we lack stands for is told from the families of PSS/E's names.
_FAMILIES = {
    "machine": r"GEN(?!TRP)|CGEN|CSTATT?$|FRECHG",
    "converter": r"REGC|WT\dG|PVGU?\d|DERA",
    "exciter": r"S?EX|SCRX|ES[ADSU]|IEEE[TX]\d|IEE[TX]\d|(AC|DC|ST)\d+[A-Z]|REX|URST|BBSEX|CELIN|EMAC|IVOEX",
    "governor": r".*GOV|GAST|IEEEG|IEESGO|WS[HI]|HYG|WPID|URGS|URCSCT|CRCMGV|TURCZT|TWDM|WESGOV|H6E",
}
_ABOUT_NO_UNIT = "left out, as the net has no such unit"
_STIFF_SOURCE_PU, _USUAL_SOURCE_PU = 1e-4, 0.3


class _Record(NamedTuple):
    line: int
    bus: str
    model: str
    unit: str
    values: list[str]
    closed: bool

    @classmethod
    def of(cls, line: int, words: list[str], closed: bool) -> _Record:
        return cls(line, words[0], words[1].upper(), "".join(words[2:3]).upper(), words[3:], closed)


def _records(path: Path) -> Iterator[_Record]:
    """A record ends at a slash, after which the line is a comment; or, if that is lost, at the next one."""
    words: list[str] = []
    first = 0
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.lstrip().startswith(("@!", "//", "#")):
            continue
        if len(words) > 2 and _RECORD_START.match(line) and not words[1].upper().startswith("USR"):
            yield _Record.of(first, words, closed=False)
            words = []
        for token in _TOKEN.findall(line):
            if token in ("'", '"'):
                raise FileError(f"{path}, line {number}: a quotation mark is not closed")
            if token != "/":
                first = first if words else number
                words.append(token.strip("'\"").strip())
                continue
            if len(words) == 1 and words != ["0"]:
                raise FileError(f"{path}, line {first}: a record needs a bus and a model")
            if len(words) > 1:
                yield _Record.of(first, words, closed=True)
            words = []
            break
    if words and words != ["0"]:
        raise FileError(f"{path}, line {first}: the record has no closing slash, so the file may be cut")


def _units(net: pandapowerNet) -> dict[tuple[str, str], Key]:
    """Units by bus and id. Those without an id count from 1 at each bus, in the order of their file."""
    found: list[tuple[float, str, Any, Key]] = []
    for table in _UNIT_TABLES:
        rows = net[table].reindex(columns=["bus", "unit", "type", "file_row"])
        for index, bus, unit, kind, place in rows.itertuples():
            # Distributed generation carries the id of its load.
            if not (isinstance(kind, str) and kind == "distributed"):
                found.append((np.inf if pd.isna(place) else place, str(int(bus)), unit, (table, int(index))))
    units: dict[tuple[str, str], Key] = {}
    seen: Counter[str] = Counter()
    for _, bus, unit, key in sorted(found, key=lambda item: item[0]):
        seen[bus] += 1
        name = str(seen[bus]) if pd.isna(unit) else str(unit).strip().upper().removesuffix(".0")
        units.setdefault((bus, name), key)
    return units


def _parameters(record: _Record, model: DynamicModel) -> Row:
    names = model.parameters.split()
    if len(record.values) != len(names):
        raise ValueError(f"{model.name} has {len(names)} values, and this record {len(record.values)}")
    row: Row = {}
    for name, text in zip(names, record.values, strict=True):
        try:
            row[name] = 0.0 if name in _LABELS else float(text.upper().replace("D", "E"))
        except ValueError:
            raise ValueError(f"{name} of {model.name}: {text!r} is not a number") from None
    return row


def _cell(net: pandapowerNet, key: Key, column: str) -> float:
    table = net[key[0]]
    return float(pd.to_numeric(table.at[key[1], column])) if column in table else np.nan


def _with_source_impedance(net: pandapowerNet, row: Row, model: DynamicModel) -> list[Row]:
    """A machine's resistance, and a classical one's reactance, are in the RAW file and not in the DYR."""
    key = models.key_of(row)
    if "ra" in model.names and (ra := _cell(net, key, "source_r_pu")) >= 0:
        row["ra"] = ra
    if "x_source" not in model.names:
        return [row]
    if (x_pu := _cell(net, key, "source_x_pu")) > 0:
        return [row | {"x_source": x_pu}]
    x_pu = _USUAL_SOURCE_PU if row["h"] else _STIFF_SOURCE_PU
    remark = _remark(model.name, key, f"the unit has no source_x_pu, so {x_pu:g} pu is assumed")
    return [row | {"x_source": x_pu, "assumed": True}, remark]


def _remark(model: str, key: Key | None, instead: str) -> Row:
    owner = {} if key is None else {"element": key[0], "element_index": key[1]}
    return {**owner, "model": model, "instead": instead}


def _stand_ins(lacking: list[tuple[str, Key, str]], filled: set[tuple[Key, str]]) -> Iterator[Row]:
    for name, key, reason in lacking:
        kind = next((kind for kind, pattern in _FAMILIES.items() if re.match(pattern, name)), "")
        where = "source" if kind in ("machine", "converter") else kind
        if not kind or (key, where) in filled:
            yield _remark(name, key, f"{reason}, and nothing takes its place")
            continue
        filled.add((key, where))
        yield _remark(name, key, f"{reason}, so a typical {kind} is assumed")
        yield _typical(kind, key)


def _typical(kind: str, key: Key) -> Row:
    owner = {"element": key[0], "element_index": key[1], "assumed": True}
    if kind == "converter":
        return {**owner, "model": "INVERTER"}
    row = models.as_standard(kind, {**owner, "model": "round_rotor", "sn_mva": None, **typical.BY_KIND[kind]})
    return {name: value for name, value in row.items() if value is not None}


def remarks(rows: Iterable[Row]) -> list[str]:
    """A sentence for each kind of record that is not modelled as it was written."""
    counts = Counter((row["model"], row["instead"]) for row in rows if "instead" in row)
    return [f"{name} ({counted(count, 'record')}): {text}." for (name, text), count in sorted(counts.items())]


def dyr_changes(net: pandapowerNet, path: Path) -> dict[str, Any]:
    """The entries of the net that hold the file's records. A warning lists those that are not modelled."""
    known, units = models.known_models(), _units(net)
    rows: list[Row] = []
    lacking: list[tuple[str, Key, str]] = []
    lines: dict[tuple[Key, str], int] = {}
    for record in _records(path):
        name, key = record.model, units.get((record.bus.lstrip("+0") or "0", record.unit))
        if name.startswith("USR") and record.values:
            name = record.values[0].upper()
        if name != record.model or name not in known or known[name].kind == "load":
            if key:
                lacking.append((name, key, "not modelled"))
            else:
                rows.append(_remark(name, None, "not modelled, and nothing takes its place"))
        elif key is None:
            rows.append(_remark(name, None, _ABOUT_NO_UNIT))
        elif not record.closed and len(record.values) < len(known[name].parameters.split()):
            lacking.append((name, key, f"cut short on line {record.line}"))
        else:
            model = known[name]
            try:
                if (place := (key, models.slot(model))) in lines:
                    raise ValueError(f"line {lines[place]} has given this unit its {model.kind} already")
                lines[place] = record.line
                row = {"element": key[0], "element_index": key[1], "model": name} | _parameters(record, model)
                row, *assumptions = _with_source_impedance(net, row, model)
                rows += [models.checked(row, known), *assumptions]
            except ValueError as error:
                raise FileError(f"{path}, line {record.line}: {error}") from None
    if not lines and not lacking:
        raise FileError(f"{path} has no record for a unit of this net, by bus index and unit id")
    rows += _stand_ins(lacking, set(lines))
    changes = models.model_changes(net, rows, whole_units=True)
    if sentences := remarks(rows):
        warn(f"{path}: {' '.join(sentences)}")
    return changes
