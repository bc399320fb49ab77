"""Filling a net's dynamic tables: from files, or with typical values."""

from __future__ import annotations

import copy
import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pp_security import DataError, FileError, OptionError, Solver, read_table
from pp_security.checks import require_choice
from pp_security.errors import listing, suggestion, warn
from pp_security.flow import resolve_flow
from pp_security.net_tables import NetTable, require_net
from pp_security_dynamics._data import dyr, facts, models, typical
from pp_security_dynamics._data import tables as _tables

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
TypicalModel: TypeAlias = Literal["round_rotor", "classical"]

# In the order of loading: a device's blanks are filled from its type.
_TABLES = {
    table.name: table
    for table in (
        _tables.MACHINE,
        _tables.EXCITER,
        _tables.GOVERNOR,
        _tables.PSS,
        models.UNIT_MODEL,
        facts.FACTS_TYPE,
        facts.FACTS,
    )
}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")

_TYPICAL_LOADING, _TYPICAL_POWER_FACTOR = 0.8, 0.9
# A round rotor that absorbs much more of its rating than this is past its steady-state stability limit.
_TYPICAL_ABSORPTION = 0.25
# A greater max_p_mw on a lightly loaded unit is a stand-in for "no limit".
_LARGEST_PLANT_MW = 5000.0


def load_dynamics(net: pandapowerNet, source: str | os.PathLike[str] | None = None, **tables: Source) -> None:
    """Read dynamic data into the net: all of it, or nothing if any is refused.

    A row replaces the net's row for the same element. It names its machine by `element` and `element_index`,
    or by `bus` where that bus has just one gen or ext_grid.

    Args:
        net: The net, which is changed.
        source: A PSS/E DYR file. Or a folder of CSV files, an xlsx workbook of sheets, or one CSV file,
            named after the tables: `machine`, `exciter`, `governor`, `pss`, `unit_model`, `facts` and
            `facts_type`.
        **tables: A file or DataFrame for a table, such as `machine="units.csv"`.
    """
    require_net(net)
    for name in tables.keys() - _TABLES.keys():
        raise OptionError(f"there is no dynamic table {name!r}. {suggestion(name, _TABLES)}")
    if source is None and not tables:
        raise OptionError("load_dynamics needs a folder, a workbook, or a table such as machine='units.csv'")
    draft = copy.copy(net)
    changes: dict[str, Any] = {}
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".dyr":
        changes, source = dyr.dyr_changes(net, Path(source).expanduser()), None
        draft.update(changes)
    found = ({} if source is None else _sources(source)) | {name: (s, None) for name, s in tables.items()}
    for name in filter(found.__contains__, _TABLES):
        given, sheet = found[name]
        try:
            changes |= _read(_TABLES[name], draft, given, sheet)
        except (DataError, OptionError) as error:
            if isinstance(given, pd.DataFrame):
                raise
            raise FileError(f"{given}: {error} (its rows count from 0 below the header)") from error
        draft.update(changes)
    net.update(changes)


def _sources(source: str | os.PathLike[str]) -> dict[str, tuple[Source, str | None]]:
    if not isinstance(source, str | os.PathLike):
        raise OptionError("name the table that this is, as in load_dynamics(net, machine=table)")
    path = Path(source).expanduser()
    if not path.exists():
        raise FileError(f"there is no file or folder {path}")
    parts: list[tuple[str, Path, str | None]]
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        parts = [(sheet, path, sheet) for sheet in _sheet_names(path)]
        parts = parts if any(_table_name(sheet) for sheet, _, _ in parts) else [(path.stem, path, None)]
    else:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        parts = [(f.stem, f, None) for f in files if f.suffix.lower() in (*_TEXT_SUFFIXES, ".xlsx")]
    found: dict[str, tuple[Source, str | None]] = {}
    for label, file, sheet in parts:
        if (name := _table_name(label)) in found:
            raise FileError(f"{path} holds the table {name!r} twice")
        if name:
            found[name] = (file, sheet)
        elif near := difflib.get_close_matches(label.lower(), _TABLES, n=1, cutoff=0.8):
            warn(f"{path}: {label!r} is not read. Did you mean {near[0]!r}?")
    if not found:
        raise FileError(f"{path} holds no file or sheet named {listing(_TABLES)}")
    return found


def _table_name(label: str) -> str:
    word = label.strip().lower().replace(" ", "_")
    return next((name for name in _TABLES if word in (name, f"{name}s")), "")


def _sheet_names(path: Path) -> list[str]:
    try:
        with pd.ExcelFile(path, engine="openpyxl") as book:
            return [str(name) for name in book.sheet_names]
    except Exception as error:
        raise FileError(f"cannot read {path} as a workbook: {error}") from error


def _read(table: NetTable, net: pandapowerNet, source: Source, sheet: str | None) -> Mapping[str, Any]:
    kinds = {column.name: column.kind for column in table.columns} | {"bus": int, "rating_mvar": float}
    if table is models.UNIT_MODEL:
        kinds |= {name: float for model in models.known_models().values() for name in model.names}
    rows = read_table(source, optional=kinds, sheet=sheet)
    if rows.empty and sheet is None and not isinstance(source, pd.DataFrame):
        warn(f"{source} has no rows")
    _warn_of_missing_units(table.name, rows, list(kinds))
    # A table of devices without sites describes their types.
    if table is facts.FACTS_TYPE or (table is facts.FACTS and not {"bus", "element"} & set(rows)):
        both = pd.concat([facts.FACTS_TYPE.read(net), facts.FACTS_TYPE.checked(rows)], ignore_index=True)
        return facts.FACTS_TYPE.changes(net, both.drop_duplicates("device", keep="last", ignore_index=True))
    records = [
        _located(net, table.name, at, facts.filled(row)) for at, row in enumerate(rows.to_dict("records"))
    ]
    if table is models.UNIT_MODEL:
        return models.model_changes(net, models.checked_rows(records))
    if table is _tables.MACHINE:
        records = list(map(_tables.with_model, records))
    elif table is facts.FACTS:
        records = facts.completed(net, records)
    return _tables.merged(table, net, pd.DataFrame(records, dtype=object))


def _warn_of_missing_units(table: str, rows: pd.DataFrame, known: list[str]) -> None:
    """A column "efd_max" would pass for the user's own, and leave the limit out. read_table names typos."""
    for name in rows.columns.difference(known):
        for meant in {f"{name}_pu", f"{name}_s"}.intersection(known).difference(rows.columns):
            if not difflib.get_close_matches(name, [meant], cutoff=0.85):
                warn(f"the {table} table's column {name!r} is not used. Did you mean {meant!r}?")


def _located(net: pandapowerNet, table: str, position: int, row: dict[str, Any]) -> dict[str, Any]:
    """The row with `element` and `element_index` in place of `bus`."""
    bus = row.pop("bus", None)
    if bus is None or "element_index" in row:
        return row
    if table == "facts":
        return row | {"element": "bus", "element_index": bus}
    tables = [name for name in ("gen", "ext_grid") if str(row.get("element", name)).strip().lower() == name]
    units = [(name, int(index)) for name in tables for index in net[name].index[net[name]["bus"] == bus]]
    if len(units) != 1:
        names = listing(f"{name} {index}" for name, index in units)
        problem = f"has {names}; name one by element and element_index" if units else "has no gen or ext_grid"
        raise DataError(f"bus {bus} {problem}", table=table, column="bus", rows=[position])
    return row | dict(zip(_tables.KEY, units[0], strict=True))


def add_typical_data(
    net: pandapowerNet,
    *,
    model: TypicalModel = "round_rotor",
    ext_grids: bool = False,
) -> list[tuple[str, int]]:
    """Give typical data to each gen that has no machine, and return those elements.

    The rows are marked `assumed`, and every result that rests on them says so. A unit is rated at its
    `sn_mva` if that carries its power-flow output. Otherwise the rating covers `max_p_mw`, and is at least
    1.25 times the output and 4 times the reactive power absorbed.

    Args:
        net: The net, which is changed.
        model: A round rotor gets an exciter and a stabiliser. Either gets a governor if it generates.
        ext_grids: Make machines of the ext_grids too. Otherwise they stay infinite buses.
    """
    require_net(net)
    require_choice("model", model, TypicalModel)
    return fill_typical(net, Solver(net, flow=resolve_flow(net)), model, ext_grids)


def fill_typical(net: pandapowerNet, solver: Solver, model: str, ext_grids: bool) -> list[tuple[str, int]]:
    grid = solver.grid
    power_mva, sources = solver.source_power() * grid.base_mva, grid.sources
    owners = list(zip(sources.table.tolist(), sources.index.tolist(), strict=True))
    known = models.units_with(net, _tables.MACHINE)
    wanted = ("gen", "ext_grid") if ext_grids else ("gen",)
    units = {
        key: s for key, s in zip(owners, power_mva, strict=True) if key[0] in wanted and key not in known
    }
    if not units:
        return []
    least_mva = 0.05 * np.abs(list(units.values())).mean() or grid.base_mva
    round_rotor = model == "round_rotor"
    machine = {"model": model, **typical.MACHINE, **(typical.ROUND_ROTOR if round_rotor else {})}
    rated = {key: machine | {"sn_mva": _rating_mva(net, key, s, least_mva)} for key, s in units.items()}
    excited = list(units) if round_rotor else []
    plans: list[tuple[NetTable, Mapping[Any, Mapping[str, Any]]]] = [
        (_tables.MACHINE, rated),
        (_tables.EXCITER, dict.fromkeys(excited, typical.EXCITER)),
        (_tables.PSS, dict.fromkeys(excited, typical.PSS)),
        (_tables.GOVERNOR, {key: typical.GOVERNOR for key, s in units.items() if s.real > 0}),
    ]
    draft = copy.copy(net)
    changes: dict[str, Any] = {}
    for table, planned in plans:
        own = models.units_with(net, table)
        rows = [
            {"element": key[0], "element_index": key[1], **values, "assumed": True}
            for key, values in planned.items()
            if key not in own
        ]
        if rows:
            changes |= _tables.merged(table, draft, pd.DataFrame(rows))
            draft.update(changes)
    net.update(changes)
    return list(units)


def _rating_mva(net: pandapowerNet, unit: tuple[str, int], power_mva: complex, least_mva: float) -> float:
    table = net[unit[0]]
    sn_mva, max_p_mw, p_mw = (
        float(pd.to_numeric(table.at[unit[1], name], errors="coerce")) if name in table else np.nan
        for name in ("sn_mva", "max_p_mw", "p_mw")
    )
    # A unit that is off has no output, so its schedule stands in.
    output_mva = float(np.fmax(abs(power_mva), abs(p_mw) if power_mva == 0 else 0.0))
    if 0 < sn_mva < np.inf and sn_mva >= output_mva:
        return sn_mva
    capacity_mva = max_p_mw / _TYPICAL_POWER_FACTOR if max_p_mw <= _LARGEST_PLANT_MW else 0.0
    needed_mva = max(output_mva / _TYPICAL_LOADING, -power_mva.imag / _TYPICAL_ABSORPTION)
    return float(f"{max(needed_mva, capacity_mva, least_mva):.3g}")
