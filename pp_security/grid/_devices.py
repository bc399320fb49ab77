"""Injections, sources and shunts from the net's tables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_security.errors import DataError
from pp_security.grid._branches import thyristor_range, thyristor_susceptance
from pp_security.grid._elements import Branches, Shunts
from pp_security.grid._pandapower import capability_limits
from pp_security.grid._reading import Table, Tables
from pp_security.grid._topology import Topology

_NO_LIMITS = (-np.inf, np.inf)
_AT_BUS = {"node": 0, "bus": -1}
BLANK_INJECTION = {
    **_AT_BUS,
    "power": 0j,
    "limited_power": 0j,
    "zip_shares": (1 + 1j, 0j, 0j),
    "p_limits": _NO_LIMITS,
    "slack_weight": 0.0,
}
BLANK_SOURCE = {
    **_AT_BUS,
    "regulated_node": 0,
    "p": 0.0,
    "vm_pu": 1.0,
    "va_rad": 0.0,
    "is_slack": False,
    "slack_weight": 0.0,
    "p_limits": _NO_LIMITS,
    "q_limits": _NO_LIMITS,
    "b_limits": (0.0, 0.0),
}
BLANK_SHUNT = {**_AT_BUS, "admittance": 0j}

# +1 where the table counts generation as positive, and -1 where it counts consumption.
INJECTION_SIGN = {
    "load": -1,
    "sgen": 1,
    "storage": -1,
    "motor": -1,
    "ward": -1,
    "xward": -1,
    "asymmetric_load": -1,
    "asymmetric_sgen": 1,
}


def read_injections(tables: Tables, topology: Topology) -> Iterator[dict[str, Any]]:
    for name, sign in INJECTION_SIGN.items():
        if not len(table := tables[name]):
            continue
        scale = sign / tables.base_mva * (1.0 if name.endswith("ward") else table.numbers("scaling"))
        p_mw, q_mvar = _nominal_power(tables, table)
        piece = table.piece(power=(p_mw + 1j * q_mvar) * scale, **topology.at_bus(table))
        if name == "sgen":
            q_mvar = np.clip(q_mvar, *np.sort(_q_limits_mvar(tables, table), axis=1).T)
            piece["p_limits"] = table.limits("min_p_mw", "max_p_mw") / tables.base_mva
        elif name == "load" and tables.options["voltage_depend_loads"]:
            piece["zip_shares"] = _zip_shares(table, "p") + 1j * _zip_shares(table, "q")
        elif name == "xward":
            piece["slack_weight"] = table.numbers("slack_weight", 0.0)
        yield {**piece, "limited_power": (p_mw + 1j * q_mvar) * scale}


def _nominal_power(tables: Tables, table: Table) -> tuple[np.ndarray, np.ndarray]:
    if table.name.endswith("ward"):
        return table.numbers("ps_mw"), table.numbers("qs_mvar")
    if table.name.startswith("asymmetric"):
        p_mw, q_mvar = (
            np.sum([table.numbers(c.format(x)) for x in "abc"], 0) for c in ("p_{}_mw", "q_{}_mvar")
        )
        return p_mw, q_mvar
    if table.name == "motor":
        cos_phi = table.positive("cos_phi")
        table.refuse(cos_phi > 1, "must not be greater than 1", "cos_phi")
        with np.errstate(all="ignore"):
            p_mw = table.numbers("pn_mech_mw") * table.numbers("loading_percent")
            p_mw /= table.positive("efficiency_percent")
            return p_mw, np.abs(p_mw) * np.tan(np.arccos(cos_phi))
    return _p_mw(tables, table), table.numbers("q_mvar")


def _p_mw(tables: Tables, table: Table) -> np.ndarray:
    if tables.options["enforce_p_lims"] and table.name in ("gen", "sgen"):
        return np.clip(table.numbers("p_mw"), *table.limits("min_p_mw", "max_p_mw").T)
    return table.numbers("p_mw")


def _q_limits_mvar(tables: Tables, table: Table) -> np.ndarray:
    return capability_limits(tables, table.name, table.limits("min_q_mvar", "max_q_mvar"))


def _zip_shares(table: Table, power: str) -> np.ndarray:
    columns = [f"const_{kind}_{power}_percent" for kind in "iz"]
    current, impedance = (table.numbers(c, None if c in table.frame else 0.0) / 100 for c in columns)
    table.refuse(current + impedance > 1 + 1e-9, f"together with {columns[1]} it is over 100", columns[0])
    return np.column_stack([1 - current - impedance, current, impedance])


def read_sources(tables: Tables, topology: Topology) -> Iterator[dict[str, Any]]:
    for name, read in _SOURCES.items():
        if len(tables[name]):
            for piece in read(tables, topology, tables[name]):
                yield {"regulated_node": piece["node"], **piece}


def _ext_grids(tables: Tables, topology: Topology, table: Table) -> Iterator[dict[str, Any]]:
    yield table.piece(
        vm_pu=table.positive("vm_pu"),
        va_rad=np.deg2rad(table.numbers("va_degree")) * bool(tables.options["calculate_voltage_angles"]),
        is_slack=True,
        slack_weight=table.numbers("slack_weight", 0.0),
        p_limits=table.limits("min_p_mw", "max_p_mw") / tables.base_mva,
        q_limits=table.limits("min_q_mvar", "max_q_mvar") / tables.base_mva,
        **topology.at_bus(table),
    )


def _gens(tables: Tables, topology: Topology, table: Table) -> Iterator[dict[str, Any]]:
    widening = np.array([-1, 1]) * tables.options["delta_q"]
    yield table.piece(
        p=_p_mw(tables, table) * table.numbers("scaling") / tables.base_mva,
        vm_pu=table.positive("vm_pu"),
        is_slack=table.flags("slack"),
        slack_weight=table.numbers("slack_weight", 0.0),
        p_limits=table.limits("min_p_mw", "max_p_mw") / tables.base_mva,
        q_limits=(_q_limits_mvar(tables, table) + widening) / tables.base_mva,
        **topology.at_bus(table),
    )


def _dclines(tables: Tables, topology: Topology, table: Table) -> Iterator[dict[str, Any]]:
    p_mw = table.numbers("p_mw")
    received = np.abs(p_mw) * (1 - table.numbers("loss_percent") / 100) - table.numbers("loss_mw")
    widening = np.array([-1, 1]) * tables.options["delta_q"]
    for end, sends in (("from", p_mw > 0), ("to", p_mw <= 0)):
        yield table.piece(
            part=end,
            p=np.where(sends, -np.abs(p_mw), received) / tables.base_mva,
            vm_pu=table.positive(f"vm_{end}_pu"),
            q_limits=(table.limits(f"min_q_{end}_mvar", f"max_q_{end}_mvar") + widening) / tables.base_mva,
            **topology.at_bus(table, f"{end}_bus"),
        )


def _xwards(tables: Tables, topology: Topology, table: Table) -> Iterator[dict[str, Any]]:
    yield table.piece(
        vm_pu=table.positive("vm_pu"), node=topology.inner["xward"], bus=topology.at_bus(table)["bus"]
    )


def _svcs(tables: Tables, topology: Topology, table: Table) -> Iterator[dict[str, Any]]:
    at = topology.at_bus(table)
    b_limits = thyristor_range(table) * (topology.node_kv[at["node"], None] ** 2 / tables.base_mva)
    piece = table.piece(vm_pu=table.positive("set_vm_pu"), b_limits=b_limits, **at)
    yield {**_only(piece, table.flags("controllable")), "q_limits": (0.0, 0.0)}


def _sscs(tables: Tables, topology: Topology, table: Table) -> Iterator[dict[str, Any]]:
    at, controllable = topology.at_bus(table), table.flags("controllable")
    yield table.piece(
        vm_pu=np.where(controllable, table.positive("set_vm_pu"), table.positive("vm_internal_pu")),
        node=topology.inner["ssc"],
        regulated_node=np.where(controllable, at["node"], topology.inner["ssc"]),
        bus=at["bus"],
    )


_SOURCES = {
    "ext_grid": _ext_grids,
    "gen": _gens,
    "dcline": _dclines,
    "xward": _xwards,
    "svc": _svcs,
    "ssc": _sscs,
}


def _only(piece: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
    return {name: value[rows] if isinstance(value, np.ndarray) else value for name, value in piece.items()}


def read_shunts(tables: Tables, topology: Topology) -> Iterator[dict[str, Any]]:
    if len(table := tables["shunt"]):
        yield table.piece(
            admittance=shunt_admittance(tables, table.numbers("step")), **topology.at_bus(table)
        )
    for name in ("ward", "xward"):
        if len(table := tables[name]):
            admittance = (table.numbers("pz_mw") - 1j * table.numbers("qz_mvar")) / tables.base_mva
            yield table.piece(admittance=admittance, **topology.at_bus(table))
    if len(table := tables["svc"]):
        at = topology.at_bus(table)
        siemens = thyristor_susceptance(table, "thyristor_firing_angle_degree")
        piece = table.piece(
            admittance=1j * siemens * topology.node_kv[at["node"]] ** 2 / tables.base_mva, **at
        )
        yield _only(piece, ~table.flags("controllable"))
    if len(table := tables["trafo3w"]) and tables.options["trafo3w_losses"].lower() == "star":
        star = topology.inner["trafo3w"]
        p_mw = table.numbers("pfe_kw") / 1000
        s_mva = table.numbers("sn_hv_mva") * table.numbers("i0_percent") / 100
        power = p_mw - 1j * np.sqrt(np.maximum(s_mva**2 - p_mw**2, 0))
        scale = (topology.node_kv[star] / table.numbers("vn_hv_kv")) ** 2 / tables.base_mva
        yield table.piece(admittance=power * scale, node=star)


def attach_to_branches(tables: Tables, shunts: Shunts, branches: Branches) -> tuple[Shunts, np.ndarray]:
    """Put each shunt with a `branch_element` and `branch_index` at that branch's end, behind its switch.

    Also returns the branch's row for each shunt, or -1. The rows of `net.shunt` come first in `shunts`.
    """
    table, owner = tables["shunt"], np.full(len(shunts), -1)
    if "branch_element" not in table.frame:
        return shunts, owner
    node, indices = shunts.node.copy(), table.numbers("branch_index", np.nan)
    for row in np.flatnonzero(np.isfinite(indices)):
        element = (str(table.frame["branch_element"].iat[row]), int(indices[row]))
        if place := branches._end_at(*element, shunts.bus[row]):
            owner[row], node[row] = place[0], branches.nodes[place]
    return replace(shunts, node=node), owner


def shunt_admittance(tables: Tables, steps: np.ndarray) -> np.ndarray:
    """Per-unit admittance of each row of `net.shunt` at the given steps."""
    table, bus = tables["shunt"], tables["bus"]
    power = (table.numbers("p_mw") - 1j * table.numbers("q_mvar")) * steps
    for row in np.flatnonzero(table.flags("step_dependency_table")).tolist():
        power[row] = _tabulated_power(tables, table, row, steps[row])
    bus_kv = bus.numbers("vn_kv")[table.positions("bus", bus)]
    with np.errstate(all="ignore"):
        return power * (bus_kv / table.positive("vn_kv", bus_kv)) ** 2 / tables.base_mva


def _tabulated_power(tables: Tables, table: Table, row: int, step: float) -> complex:
    curves = tables.net.get("shunt_characteristic_table")
    if isinstance(curves, pd.DataFrame):
        curve = table.numbers("id_characteristic_table", np.nan)[row]
        found = curves[(curves.id_characteristic == curve) & (curves.step == step)]
        if len(found):
            return complex(found.p_mw.iloc[0], -found.q_mvar.iloc[0])
    if step == 0:
        return 0j
    if not table.in_service[row]:
        return complex(np.nan)
    problem = f"net.shunt_characteristic_table has no step {step:g} for it"
    raise DataError(problem, table="shunt", column="step", rows=[int(table.index[row])])
