"""A net from the bus and branch tables in which papers print a system."""

from __future__ import annotations

import difflib
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_security.checks import require_amount
from pp_security.errors import DataError, listing, warn
from pp_security.net_tables import Column, NetTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BUS = NetTable(
    "bus",
    [
        Column("bus", int, minimum=0),
        Column("type", str, "pq", choices=("pq", "pv", "slack", "ref")),
        Column("name", str, None),
        Column("area", int, None),
        Column("vn_kv", float, None, positive=True),
        Column("vm_pu", float, None, positive=True),
        Column("va_degree", float, 0.0),
        Column("p_gen_mw", float, 0.0),
        Column("q_min_mvar", float, None),
        Column("q_max_mvar", float, None),
        Column("p_load_mw", float, 0.0),
        Column("q_load_mvar", float, 0.0),
        Column("b_shunt_mvar", float, 0.0),
    ],
    unique=["bus"],
)
_BRANCH = NetTable(
    "branch",
    [
        Column("name", str, None),
        Column("from_bus", int),
        Column("to_bus", int),
        Column("r_pu", float, None),
        Column("x_pu", float, None),
        Column("r_ohm", float, None),
        Column("x_ohm", float, None),
        Column("b_total_pu", float, 0.0),
        Column("tap_pu", float, 1.0, minimum=0.0),
        Column("max_i_ka", float, None, positive=True),
    ],
)
_SYNONYMS = {
    "vm_set_pu": "vm_pu",
    "vm_setpoint_pu": "vm_pu",
    "shunt_cap_mvar": "b_shunt_mvar",
    "fixed_shunt_mvar": "b_shunt_mvar",
    "b_pu": "b_total_pu",
    "tap_from_pu": "tap_pu",
}


def from_tables(
    buses: pd.DataFrame,
    branches: pd.DataFrame,
    *,
    sn_mva: float = 100.0,
    vn_kv: float = 100.0,
    f_hz: float = 60.0,
    name: str = "",
) -> pandapowerNet:
    """Build a net from per-unit bus and branch tables. docs/reference/cases.md lists the columns.

    Buses, and the ext_grids, gens, sgens, loads and shunts on them, are indexed by the bus number. Lines and
    trafos share the numbers of the column `branch`, or else the positions in `branches`. A rating that is
    not given is NaN (`line.max_i_ka`, `trafo.df`), and so is the loading that `runpp` reports.

    Args:
        buses: One row per bus.
        branches: One row per pi branch, with its tap at the from bus and its impedance on the to side.
        sn_mva: The power base.
        vn_kv: The nominal voltage of buses that give none. No per-unit result depends on it.
        f_hz: The frequency.
        name: The net's name.
    """
    import pandapower as pp

    for option, value in (("sn_mva", sn_mva), ("vn_kv", vn_kv), ("f_hz", f_hz)):
        require_amount(option, value, positive=True)
    bus = _standard(_BUS, buses.reset_index(drop=True)).set_index("bus").rename_axis(None)
    bus["vn_kv"] = bus["vn_kv"].fillna(vn_kv)
    branch = _branch_table(branches, bus, sn_mva)

    net = pp.create_empty_network(name=name, f_hz=f_hz, sn_mva=sn_mva)
    _add_buses(net, bus)
    is_line = (branch["tap_pu"] == 1) & (branch["from_kv"] == branch["to_kv"])
    is_charged = branch["b_total_pu"] != 0
    for add, rows in (
        (_add_lines, is_line),
        (_add_trafos, ~is_line & ~is_charged),
        (_add_impedances, ~is_line & is_charged),
    ):
        if rows.any():
            add(net, branch[rows])
    return net


def _standard(declared: NetTable, table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=_SYNONYMS)
    names = [column.name for column in declared.columns]
    absent = [name for name in names if name not in table]
    for column in table.columns.difference(names):
        for near in difflib.get_close_matches(str(column).lower(), absent, n=1, cutoff=0.9):
            warn(f"the {declared.name} table's column {column!r} is not used. Did you mean {near!r}?")
    return declared.checked(table)


def _branch_table(branches: pd.DataFrame, bus: pd.DataFrame, sn_mva: float) -> pd.DataFrame:
    table = branches.reset_index(drop=True)
    if "branch" in table and pd.api.types.is_integer_dtype(table["branch"]):
        table = table.set_index("branch").rename_axis(None)
    elif "branch" in table and "name" not in table:
        table = table.rename(columns={"branch": "name"})
    branch = _standard(_BRANCH, table)
    for end in ("from", "to"):
        branch[f"{end}_kv"] = branch[f"{end}_bus"].map(bus["vn_kv"])
        unknown = branch.loc[branch[f"{end}_kv"].isna(), f"{end}_bus"]
        if len(unknown):
            problem = f"there is no bus {listing(unknown.unique())}"
            raise DataError(problem, table="branch", column=f"{end}_bus", rows=unknown.index)
    for part in ("r", "x"):
        from_ohms = branch[f"{part}_ohm"] * sn_mva / branch["to_kv"] ** 2
        branch[f"{part}_pu"] = branch[f"{part}_pu"].fillna(from_ohms)
        _refuse(branch[f"{part}_pu"].isna(), f"{part}_pu or {part}_ohm is required", "branch")
    _refuse((branch["r_pu"] == 0) & (branch["x_pu"] == 0), "the impedance is zero", "branch")
    # Printed tables often give a line the ratio 0.
    branch["tap_pu"] = branch["tap_pu"].replace(0.0, 1.0)

    ends = branch[["from_bus", "to_bus"]]
    parallels = branch.groupby([ends.min(axis=1), ends.max(axis=1)])["from_bus"]
    circuit = (" #" + (parallels.cumcount() + 1).astype(str)).where(parallels.transform("size") > 1, "")
    label = ends["from_bus"].astype(str) + "-" + ends["to_bus"].astype(str) + circuit
    branch["name"] = branch["name"].where(branch["name"].notna(), label)
    return branch


def _refuse(at_fault: pd.Series, problem: str, table: str) -> None:
    if at_fault.any():
        raise DataError(problem, table=table, rows=at_fault.index[at_fault])


def _add_buses(net: pandapowerNet, bus: pd.DataFrame) -> None:
    import pandapower as pp

    _refuse((bus["type"] != "pq") & bus["vm_pu"].isna(), "a slack or PV bus needs vm_pu", "bus")
    names = bus["name"].where(bus["name"].notna(), bus.index.astype(str))
    zones = [None if pd.isna(area) else int(area) for area in bus["area"]]
    pp.create_buses(net, len(bus), bus["vn_kv"].to_numpy(), index=bus.index, name=names.to_numpy())
    net.bus["zone"] = pd.Series(zones, bus.index, dtype=object)

    for number, row in bus[bus["type"].isin(["slack", "ref"])].iterrows():
        limits = {"min_q_mvar": row["q_min_mvar"], "max_q_mvar": row["q_max_mvar"]}
        pp.create_ext_grid(net, number, row["vm_pu"], row["va_degree"], index=number, **limits)
    if len(rows := bus[bus["type"] == "pv"]):
        limits = {"min_q_mvar": rows["q_min_mvar"].to_numpy(), "max_q_mvar": rows["q_max_mvar"].to_numpy()}
        p_mw, vm_pu = rows[["p_gen_mw", "vm_pu"]].to_numpy().T
        pp.create_gens(net, rows.index, p_mw, vm_pu, index=rows.index, **limits)
    if len(rows := bus[(bus["type"] == "pq") & (bus["p_gen_mw"] != 0)]):
        pp.create_sgens(net, rows.index, rows["p_gen_mw"].to_numpy(), index=rows.index)
    if len(rows := bus[(bus["p_load_mw"] != 0) | (bus["q_load_mvar"] != 0)]):
        p_mw, q_mvar = rows[["p_load_mw", "q_load_mvar"]].to_numpy().T
        pp.create_loads(net, rows.index, p_mw, q_mvar, index=rows.index)
    if len(rows := bus[bus["b_shunt_mvar"] != 0]):
        q_mvar, vn_kv = -rows["b_shunt_mvar"].to_numpy(), rows["vn_kv"].to_numpy()
        pp.create_shunts(net, rows.index, q_mvar, vn_kv=vn_kv, index=rows.index)


def _add_lines(net: pandapowerNet, rows: pd.DataFrame) -> None:
    import pandapower as pp

    base_ohm = rows["to_kv"].to_numpy() ** 2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        rows["from_bus"].to_numpy(),
        rows["to_bus"].to_numpy(),
        length_km=1.0,
        r_ohm_per_km=rows["r_pu"].to_numpy() * base_ohm,
        x_ohm_per_km=rows["x_pu"].to_numpy() * base_ohm,
        c_nf_per_km=rows["b_total_pu"].to_numpy() / base_ohm / (2 * math.pi * net.f_hz) * 1e9,
        max_i_ka=rows["max_i_ka"].to_numpy(),
        name=rows["name"].to_numpy(),
        index=rows.index,
    )


def _add_trafos(net: pandapowerNet, rows: pd.DataFrame) -> None:
    import pandapower as pp

    # The tap goes into the rated voltage of the from winding. pandapower refers the impedance to the rated
    # voltages, so the same vk holds whichever side that winding is on.
    steps_down = (rows["from_kv"] >= rows["to_kv"]).to_numpy()
    from_kv = rows["from_kv"] * rows["tap_pu"]
    pp.create_transformers_from_parameters(
        net,
        np.where(steps_down, rows["from_bus"], rows["to_bus"]),
        np.where(steps_down, rows["to_bus"], rows["from_bus"]),
        sn_mva=net.sn_mva,
        vn_hv_kv=np.where(steps_down, from_kv, rows["to_kv"]),
        vn_lv_kv=np.where(steps_down, rows["to_kv"], from_kv),
        vkr_percent=100 * rows["r_pu"].to_numpy(),
        vk_percent=100 * np.copysign(np.hypot(rows["r_pu"], rows["x_pu"]), rows["x_pu"]).to_numpy(),
        pfe_kw=0.0,
        i0_percent=0.0,
        name=rows["name"].to_numpy(),
        index=rows.index,
    )
    # sn_mva is only the base of vk. pandapower divides the loading by df, so df carries the rating.
    net.trafo["df"] = math.sqrt(3) * rows["max_i_ka"] * from_kv / net.sn_mva


def _add_impedances(net: pandapowerNet, rows: pd.DataFrame) -> None:
    """A trafo cannot be capacitive, so a branch with a ratio and charging becomes its exact pi equivalent."""
    import pandapower as pp

    for index, row in rows.iterrows():
        tap, z, half = row["tap_pu"], complex(row["r_pu"], row["x_pu"]), 0.5j * row["b_total_pu"]
        y_from, y_to = ((1 - tap) / z + half) / tap**2, (tap - 1) / (tap * z) + half
        pp.create_impedance(
            net,
            row["from_bus"],
            row["to_bus"],
            rft_pu=z.real * tap,
            xft_pu=z.imag * tap,
            sn_mva=net.sn_mva,
            gf_pu=y_from.real,
            bf_pu=y_from.imag,
            gt_pu=y_to.real,
            bt_pu=y_to.imag,
            name=row["name"],
            index=index,
        )
