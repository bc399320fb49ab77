"""Branches from the net's tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_security._schema import BRANCH_ENDS, WINDINGS
from pp_security.errors import DataError
from pp_security.grid._pandapower import branch_models
from pp_security.grid._reading import Table, Tables
from pp_security.grid._topology import Topology

BLANK = {
    "nodes": (0, 0),
    "buses": (-1, -1),
    "admittance": (0j,) * 4,
    "impedance": 0j,
    "ratio": 1 + 0j,
    "rated_current": (np.inf, np.inf),
}
_ZERO_IMPEDANCE = "the impedance is zero. Join the buses with a closed bus-bus switch instead"


def read_branches(tables: Tables, topology: Topology) -> Iterator[dict[str, Any]]:
    for name in BRANCH_ENDS:
        if len(tables[name]):
            yield from _modelled_by_pandapower(tables, topology, tables[name])
    for name in ("xward", "ssc"):
        if len(table := tables[name]):
            at = topology.at_bus(table)
            ohm = table.numbers("r_ohm") + 1j * table.numbers("x_ohm")
            table.refuse(ohm == 0, "the impedance is zero", "x_ohm")
            yield table.piece(
                nodes=np.column_stack([at["node"], topology.inner[name]]),
                buses=np.column_stack([at["bus"], np.full(len(table), -1)]),
                **series_model(ohm * tables.base_mva / topology.node_kv[at["node"]] ** 2),
            )
    if topology.impedance_switches.any():
        yield _switches(tables, topology)
    if len(table := tables["tcsc"]):
        ends = np.column_stack([table.positions(column, topology.bus) for column in BRANCH_ENDS["line"]])
        ohm_per_unit = topology.bus_kv[ends[:, 0]] ** 2 / tables.base_mva
        with np.errstate(all="ignore"):
            impedance = -1j / (thyristor_susceptance(table, "thyristor_firing_angle_degree") * ohm_per_unit)
        yield table.piece(
            nodes=topology.bus_node[ends], buses=topology.bus.index[ends], **series_model(impedance)
        )


def series_model(impedance: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        return {"impedance": impedance, "admittance": np.outer(1 / impedance, [1, -1, -1, 1])}


def thyristor_susceptance(table: Table, angle_column: str, default_degree: float | None = None) -> np.ndarray:
    """Siemens, capacitive positive, of an svc or tcsc: a capacitor beside a thyristor-controlled reactor."""
    reactor, capacitor = table.positive("x_l_ohm"), table.numbers("x_cvar_ohm")
    table.refuse(capacitor == 0, "must not be zero", "x_cvar_ohm")
    angle = np.deg2rad(table.numbers(angle_column, default_degree))
    with np.errstate(all="ignore"):
        return -(2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * reactor) - 1 / capacitor


def thyristor_range(table: Table) -> np.ndarray:
    """The least and greatest susceptance that the firing angle's limits allow."""
    least = thyristor_susceptance(table, "min_angle_degree", 90.0)
    greatest = thyristor_susceptance(table, "max_angle_degree", 180.0)
    table.refuse(least > greatest, "is above max_angle_degree", "min_angle_degree")
    return np.column_stack([least, greatest])


def _switches(tables: Tables, topology: Topology) -> dict[str, Any]:
    table, rows = tables["switch"], topology.impedance_switches
    ends = topology.switch_ends[rows]
    direction = tables.options["switch_rx_ratio"] + 1j
    size = table.numbers("z_ohm", 0.0)[rows] * tables.base_mva / topology.bus_kv[ends[:, 0]] ** 2
    rated_ka = table.numbers("in_ka", np.inf)[rows, None]
    return {
        "table": "switch",
        "index": table.index[rows],
        "in_service": True,
        "nodes": topology.bus_node[ends],
        "buses": topology.bus.index[ends],
        "rated_current": _rated(rated_ka * np.sqrt(3) * topology.bus_kv[ends] / tables.base_mva),
        **series_model(size * direction / abs(direction)),
    }


def _modelled_by_pandapower(tables: Tables, topology: Topology, table: Table) -> Iterator[dict[str, Any]]:
    ends = np.column_stack([table.positions(column, topology.bus) for column in BRANCH_ENDS[table.name]])
    kv, buses, nodes = topology.bus_kv[ends], topology.bus.index[ends], topology.bus_node[ends]
    usable, rated_mva = _CHECKS[table.name](table, kv)
    models = _models(tables, table, kv, usable)
    table.refuse((models["impedance"] == 0).any(axis=0), _ZERO_IMPEDANCE)
    broken = ~np.isfinite(models["admittance"]).all(axis=(0, 2))
    table.refuse(broken, "its impedance or ratio is not a number. Check the tap columns")

    is_open = topology.open_ends(table, BRANCH_ENDS[table.name])
    closed = ~is_open if tables.options["neglect_open_switch_branches"] else np.ones_like(is_open)
    if table.name == "line":
        # As in runpp, a line to a bus that is out of service stays charged from its other end.
        is_open |= ~topology.bus.in_service[ends]
    nodes[is_open] = topology.add_nodes(kv[is_open])
    rated = _rated(rated_mva / tables.base_mva)
    if table.name != "trafo3w":
        in_service = table.in_service & closed.all(axis=1)
        model = {name: values[0] for name, values in models.items()}
        yield table.piece(nodes=nodes, buses=buses, rated_current=rated, in_service=in_service, **model)
        return
    for side, winding in enumerate(WINDINGS):
        step = 1 if winding == "hv" else -1
        yield table.piece(
            part=winding,
            in_service=table.in_service & closed[:, side],
            nodes=np.column_stack([nodes[:, side], topology.inner["trafo3w"]])[:, ::step],
            buses=np.column_stack([buses[:, side], np.full(len(table), -1)])[:, ::step],
            rated_current=np.column_stack([rated[:, side], np.full(len(table), np.inf)])[:, ::step],
            **{name: values[side] for name, values in models.items()},
        )


def _rated(current: np.ndarray) -> np.ndarray:
    return np.where(current > 0, current, np.inf)


def _models(tables: Tables, table: Table, kv: np.ndarray, usable: np.ndarray) -> dict[str, np.ndarray]:
    """Arrays of shape (windings, rows), NaN in the rows that are not usable."""
    shape = (3 if table.name == "trafo3w" else 1, len(table))
    models = {
        "admittance": np.full((*shape, 4), np.nan, dtype=complex),
        "impedance": np.full(shape, np.nan, dtype=complex),
        "ratio": np.full(shape, np.nan, dtype=complex),
    }
    if usable.any():
        frame = table.frame if usable.all() else table.frame[usable]
        found = branch_models(
            tables, table.name, frame, dict(zip(BRANCH_ENDS[table.name], kv[usable].T, strict=True))
        )
        for target, values in zip(models.values(), found, strict=True):
            target[:, usable] = values.reshape(shape[0], -1, *values.shape[1:])
    return models


def model_at_tap(tables: Tables, name: str, index: int, tap_pos: float) -> np.ndarray:
    """The admittances of one transformer, a row per winding, with its tap changer at another position."""
    frame: pd.DataFrame = tables.net[name].loc[[index]].assign(tap_pos=float(tap_pos))
    return models_of(tables, name, frame, [index])[:, 0]


def models_of(tables: Tables, name: str, frame: pd.DataFrame, labels: Any) -> np.ndarray:
    """(windings, rows, 4): the admittances of edited rows of the transformers that `labels` names."""
    end_kv = {end: tables.net["bus"].vn_kv.loc[frame[end]].to_numpy(dtype=float) for end in BRANCH_ENDS[name]}
    admittance = branch_models(tables, name, frame, end_kv, labels)[0]
    if not np.isfinite(admittance).all():
        raise DataError("a tap position gives no usable ratio", table=name, column="tap_pos", rows=labels)
    return admittance.reshape(-1, len(frame), 4)


def _usable(table: Table, finite: list[str], positive: list[str]) -> np.ndarray:
    """Refuse rows in service with bad numbers, and mark such rows that are out of service."""
    usable = np.ones(len(table), dtype=bool)
    for column in finite:
        usable &= np.isfinite(table.numbers(column))
    for column in positive:
        usable &= table.positive(column) > 0
    return usable


def _check_line(table: Table, kv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    table.refuse(table.numbers("length_km") == 0, _ZERO_IMPEDANCE, "length_km")
    finite = ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"]
    usable = _usable(table, finite, ["length_km", "parallel"])
    rated_ka = table.numbers("max_i_ka", np.nan) * table.numbers("df", np.nan) * table.numbers("parallel")
    return usable, np.sqrt(3) * rated_ka[:, None] * kv


def _check_short_circuit_voltage(table: Table, total: str, resistive: str) -> np.ndarray:
    vk, vkr = np.abs(table.numbers(total)), np.abs(table.numbers(resistive))
    table.refuse(vk == 0, _ZERO_IMPEDANCE, total)
    table.refuse(vkr > vk, f"is greater than {total}", resistive)
    return (vk > 0) & (vkr <= vk)


def _check_trafo(table: Table, kv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    positive = ["sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel"]
    usable = _usable(table, ["pfe_kw", "i0_percent", "shift_degree"], positive)
    usable &= _check_short_circuit_voltage(table, "vk_percent", "vkr_percent")
    rated_mva = table.numbers("sn_mva") * table.numbers("parallel") * table.positive("df", np.nan)
    rated_kv = np.column_stack([table.numbers("vn_hv_kv"), table.numbers("vn_lv_kv")])
    return usable, rated_mva[:, None] * kv / np.where(rated_kv > 0, rated_kv, np.nan)


def _check_trafo3w(table: Table, kv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes, voltages = [f"sn_{side}_mva" for side in WINDINGS], [f"vn_{side}_kv" for side in WINDINGS]
    usable = _usable(table, ["pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"], sizes + voltages)
    for side in WINDINGS:
        usable &= _check_short_circuit_voltage(table, f"vk_{side}_percent", f"vkr_{side}_percent")
    rated_mva, rated_kv = (np.column_stack([table.numbers(c) for c in group]) for group in (sizes, voltages))
    return usable, rated_mva * kv / np.where(rated_kv > 0, rated_kv, np.nan)


def _check_impedance(table: Table, kv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = ["rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu"]
    table.refuse((table.numbers("rtf_pu") == 0) & (table.numbers("xtf_pu") == 0), _ZERO_IMPEDANCE)
    return _usable(table, finite, ["sn_mva"]), np.full(kv.shape, np.inf)


_CHECKS = {
    "line": _check_line,
    "trafo": _check_trafo,
    "trafo3w": _check_trafo3w,
    "impedance": _check_impedance,
}
