"""Generators, loads, shunts and wards."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_security_formats._assembly.frames import append, optional_bus
from pp_security_formats._case import ISOLATED, PV, SLACK, UNIT_LIMITS, Case

_UNIT_COLUMNS = "name bus in_service unit fuel min_q_mvar max_q_mvar min_p_mw max_p_mw file_row"
_UNIT_COLUMNS += " scheduled_q_mvar source_r_pu source_x_pu"


def add_generators(
    net: pandapowerNet, case: Case, gen: pd.DataFrame, bus: pd.DataFrame, nodes: pd.Series
) -> None:
    """Units that hold a voltage become gens, the first at a slack bus an ext_grid, and the rest sgens."""
    kind = gen["bus"].map(bus["kind"])
    regulates = (kind.isin([PV, SLACK, ISOLATED]) & ~gen["is_fixed"]) | gen["is_compensator"]
    limits = list(UNIT_LIMITS)
    # JSON has no infinity, and pandapower takes NaN for no limit.
    gen[limits] = gen[limits].where(np.isfinite(gen[limits]))
    gen["sn_mva"] = gen["sn_mva"].where(gen["sn_mva"] > 0)
    gen["vm_pu"] = _set_points(case, gen, bus, regulates & gen["in_service"], nodes)
    gen["controlled_bus"] = optional_bus(gen["controlled_bus"].mask(gen["controlled_bus"] == gen["bus"], 0))

    able = gen[regulates & gen["in_service"] & ~gen["is_compensator"]]
    slack = able[kind[able.index] == SLACK]
    if slack.empty:
        slack = able.iloc[np.argsort(bus.index.get_indexer(able["bus"]), kind="stable")[:1]]
        case.assume(
            "no slack bus has a generator in service, so the first PV bus is the slack", *slack["bus"]
        )
    if slack.empty:
        case.assume("the net has no slack, as no generator holds a voltage", "add an ext_grid")
    slack = slack[~slack["bus"].map(nodes).duplicated()]
    shares = gen["slack_weight"] if gen["slack_weight"].any() else gen.index.isin(slack.index) * 1.0
    gen["slack_weight"] = shares

    rows = gen.loc[slack.index]
    columns = {"va_degree": rows["bus"].map(bus["va_degree"]), "scheduled_p_mw": rows["p_mw"]}
    columns |= {name: rows[name] for name in limits}
    append(net, "ext_grid", rows, f"{_UNIT_COLUMNS} vm_pu slack_weight sn_mva controlled_bus", **columns)
    rows = gen[regulates & ~gen.index.isin(slack.index)]
    keep = f"{_UNIT_COLUMNS} type p_mw vm_pu sn_mva slack_weight controlled_bus"
    append(net, "gen", rows, keep, controllable=True)
    append(net, "sgen", gen[~regulates], f"{_UNIT_COLUMNS} type p_mw q_mvar sn_mva", current_source=True)


def _set_points(
    case: Case, gen: pd.DataFrame, bus: pd.DataFrame, active: pd.Series, nodes: pd.Series
) -> pd.Series:
    """One voltage for all units at a node, as pandapower demands. As in MATPOWER, the last unit sets it."""
    remote = (gen["controlled_bus"] != 0) & (gen["controlled_bus"] != gen["bus"])
    # Where no regulator acts, such a unit holds its own bus at the voltage in the file.
    stated = gen["vm_pu"].where((gen["vm_pu"] > 0) & ~remote)
    node = gen["bus"].map(nodes)
    stored = gen["bus"].map(bus["vm_pu"])
    shared = stated[active].groupby(node).last().fillna(stored[active].groupby(node).last())
    vm_pu = node.map(shared).fillna(stated).fillna(stored)
    overruled = active & ((stated - vm_pu).abs() > 1e-6)
    case.assume("units differ in their set points, and the last one counts, at buses", *gen["bus"][overruled])
    return vm_pu


def add_loads(net: pandapowerNet, case: Case, load: pd.DataFrame, nodes: pd.Series) -> None:
    """pandapower gives a whole node one mix of constant power, current and impedance: the mean of its loads'.

    So every load gets its node's mix, and where no mix can be right, the power at the stored voltage.
    """
    parts = load[["s_mva", "current_mva", "impedance_mva"]]
    node = load["bus"].map(nodes)
    live = parts.mul(load["in_service"], axis=0)
    others = nodes[np.concatenate([net[name]["bus"][net[name]["in_service"]] for name in ("sgen", "ward")])]
    shares, unfit = {}, pd.Series(False, load.index)
    for power, part in (("p", np.real), ("q", np.imag)):
        sums = pd.DataFrame(part(live.to_numpy()), load.index).groupby(node).transform("sum")
        percent = (100 * sums[[1, 2]].div(sums.sum(axis=1), axis=0)).round(10).mask(sums[[1, 2]] == 0, 0.0)
        varies = (percent != 0).any(axis=1)
        possible = np.isfinite(percent).all(axis=1) & (percent.sum(axis=1) <= 100 + 1e-8)
        unfit |= varies & (~possible | node.isin(others))
        shares[f"const_i_{power}_percent"] = percent[1]
        shares[f"const_z_{power}_percent"] = np.minimum(percent[2], 100 - percent[1])
    case.assume(
        "pandapower cannot hold the voltage dependence of these loads, so they draw constant power, "
        "as at the voltage in the file, at buses",
        *load["bus"][unfit],
    )
    vm_pu = load["bus"].map(net.bus["stored_vm_pu"]).where(unfit, 1.0)
    s_mva = (parts["s_mva"] + parts["current_mva"] * vm_pu + parts["impedance_mva"] * vm_pu**2).to_numpy()
    shares = {column: share.mask(unfit, 0.0) for column, share in shares.items()}
    append(
        net,
        "load",
        load,
        "name bus in_service unit",
        p_mw=s_mva.real,
        q_mvar=s_mva.imag,
        type="wye",
        **shares,
    )
    if any(share.any() for share in shares.values()):
        # runpp leaves the dependence out of its Jacobian, and so converges slowly.
        net.user_pf_options["max_iteration"] = 100


def add_shunts(net: pandapowerNet, shunt: pd.DataFrame) -> None:
    append(
        net,
        "shunt",
        shunt.assign(controlled_bus=optional_bus(shunt["controlled_bus"])),
        "name bus in_service step max_step controllable unit controlled_bus min_vm_pu max_vm_pu",
        p_mw=shunt["g_mw"],
        q_mvar=0.0 - shunt["b_mvar"],
        vn_kv=shunt["bus"].map(net.bus["vn_kv"]),
    )


def add_wards(net: pandapowerNet, ward: pd.DataFrame) -> None:
    s_mva = ward["s_mva"].to_numpy()
    append(net, "ward", ward, "name bus in_service", ps_mw=s_mva.real, qs_mvar=s_mva.imag, pz_mw=0, qz_mvar=0)
