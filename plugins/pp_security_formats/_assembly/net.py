"""Checking a case, and putting the net together."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_security.errors import FileError
from pp_security.readers import empty_net
from pp_security_formats._assembly import branches, injections
from pp_security_formats._assembly.frames import append, groups
from pp_security_formats._assembly.regulators import add_regulators
from pp_security_formats._assembly.start import set_starting_point
from pp_security_formats._case import ISOLATED, Case
from pp_security_formats._limits import check_size

# No per-unit result depends on these.
_UNKNOWN_KV, _UNKNOWN_HZ = 100.0, 60.0
_BUS_COLUMNS = "name vn_kv in_service area area_name min_vm_pu max_vm_pu"


def build_net(case: Case) -> pandapowerNet:
    bus = _buses(case)
    load, gen, shunt, ward = (_attached(case, name, bus, "bus") for name in ("load", "gen", "shunt", "ward"))
    branch = _attached(case, "branch", bus, "from_bus", "to_bus")
    winding = _attached(case, "winding", bus, "from_bus")
    _refuse(case, branch, "branch", "to_bus", branch["from_bus"] == branch["to_bus"], "is also the from bus")
    _refuse(case, branch, "branch", "ratio", branch["ratio"] <= 0, "must be positive")
    _refuse(case, gen, "gen", "vm_pu", gen["in_service"] & (gen["vm_pu"] < 0), "must be positive")
    # A line has one voltage level, so a bus without a base takes that of its neighbours.
    known_kv = bus["vn_kv"].where(bus["vn_kv"] > 0)
    level = known_kv.groupby(groups(bus.index, branch[~branch["is_trafo"]])).transform("first")
    bus["vn_kv"] = known_kv.fillna(level).fillna(_UNKNOWN_KV)

    net = empty_net(name=case.name, f_hz=case.f_hz or _UNKNOWN_HZ, sn_mva=case.base_mva)
    keep = f"{_BUS_COLUMNS} emergency_min_vm_pu emergency_max_vm_pu"
    stored = {"stored_vm_pu": bus["vm_pu"], "stored_va_degree": bus["va_degree"]}
    append(net, "bus", bus, keep, type="b", zone=bus["zone"].astype(object), **stored)
    net.bus.index = bus.index
    injections.add_shunts(net, shunt)
    nodes, trafos = branches.add_branches(net, case, branch)
    branches.tie_line_shunts(net, shunt)
    windings = branches.add_three_winding_trafos(net, case, winding)
    injections.add_generators(net, case, gen.copy(), bus, nodes)
    placed = [rows for rows in (trafos, windings) if len(rows)]
    add_regulators(net, case, gen, shunt, pd.concat(placed, ignore_index=True) if placed else trafos)
    injections.add_wards(net, ward)
    injections.add_loads(net, case, load, nodes)
    set_starting_point(net, branch[branch["in_service"]])
    return net


def _buses(case: Case) -> pd.DataFrame:
    bus = case.table("bus")
    if bus.empty:
        raise FileError(f"{case.source} has no buses")
    check_size(case.source, len(bus))
    _refuse(case, bus, "bus", "number", bus["number"] < 0, "is negative")
    _refuse(case, bus, "bus", "number", bus["number"].duplicated(), "is there twice")
    _refuse(case, bus, "bus", "vn_kv", bus["vn_kv"] < 0, "is negative")
    bus["in_service"] &= bus["kind"] != ISOLATED
    bus["name"] = bus["name"].where(bus["name"].notna(), bus["number"].astype(str))
    bus["vm_pu"] = bus["vm_pu"].where(bus["vm_pu"] > 0, 1.0)
    return bus.set_axis(pd.Index(bus["number"].to_numpy()))


def _attached(case: Case, name: str, bus: pd.DataFrame, *ends: str) -> pd.DataFrame:
    """A table whose buses exist. A row at a bus that is out of service is out of service too."""
    table = case.table(name)
    for end in ends:
        positions = bus.index.get_indexer(table[end])
        _refuse(case, table, name, end, positions < 0, "is not among the buses")
        table["in_service"] &= bus["in_service"].to_numpy()[positions]
    table["file_row"] = np.arange(1, len(table) + 1)
    return table


def _refuse(case: Case, table: pd.DataFrame, name: str, column: str, at_fault: pd.Series, why: str) -> None:
    if at_fault.any():
        row = int(np.argmax(at_fault))
        place = f"{name} row {row + 1}, field {column.replace('_', ' ')!r}"
        raise case.fault(table["line"].iloc[row], place, f"{table[column].iloc[row]} {why}")
