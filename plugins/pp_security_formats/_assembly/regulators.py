"""The controls that a file describes, as rows of `net.regulator`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_security.regulators import REGULATOR
from pp_security_formats._case import Case

_MOST_POSITIONS = 500


def add_regulators(
    net: pandapowerNet, case: Case, gen: pd.DataFrame, shunt: pd.DataFrame, trafos: pd.DataFrame
) -> None:
    """`gen` has the file's own set points. `trafos` are branches and windings with their `element`."""
    parts = [_units(net, gen), _banks(shunt), _transformers(case, trafos)]
    if parts := [part for part in parts if len(part)]:
        table = pd.concat([part.astype(object) for part in parts], ignore_index=True)
        # A control that names no real bus, or no real band, cannot act.
        band = table.reindex(columns=["min_vm_pu", "max_vm_pu", "min_p_mw", "max_p_mw"]).astype(float)
        has_voltages = (band["min_vm_pu"] > 0) & band["max_vm_pu"].between(band["min_vm_pu"], 3)
        has_powers = (band["min_p_mw"] <= band["max_p_mw"]) & np.isfinite(band["max_p_mw"] - band["min_p_mw"])
        usable = table["bus"].isin(net.bus.index) & (has_voltages | has_powers)
        is_on = table["in_service"].astype(bool)
        label = table["element"] + " " + table["element_index"].astype(str)
        case.assume("these controls have no usable bus or band, and do not act", *label[~usable & is_on])
        case.assume(
            "the file switches these controls off, so their rows of net.regulator are out of service",
            *label[usable & ~is_on],
        )
        if usable.any():
            REGULATOR.extend(net, table[usable])


def _units(net: pandapowerNet, gen: pd.DataFrame) -> pd.DataFrame:
    """Those that hold another bus or have a slope, and those that stand at a bus which others hold."""
    placed = [
        pd.DataFrame(
            {"element": table, "element_index": net[table].index, "file_row": net[table]["file_row"]}
        )
        for table in ("ext_grid", "gen")
        if len(net[table])
    ]
    if not placed:
        return pd.DataFrame()
    units = pd.concat(placed).merge(gen, on="file_row")
    held = units["controlled_bus"].where(units["controlled_bus"] != 0, units["bus"])
    is_remote = held != units["bus"]
    vm_pu = units["vm_pu"].where(units["vm_pu"] > 0, held.map(net.bus["stored_vm_pu"]))
    slope = units["slope_pu_per_mvar"].clip(lower=0)
    # With a slope, the set point is the one that puts the stored output on the line.
    vm_pu = vm_pu + slope * units["q_mvar"]
    rows = pd.DataFrame(
        {
            "element": units["element"],
            "element_index": units["element_index"],
            "bus": held,
            "min_vm_pu": vm_pu,
            "max_vm_pu": vm_pu,
            "continuous": True,
            "share": units["share"].where(units["share"].between(0, np.inf, "neither")),
            "slope_pu_per_mvar": slope,
            "in_service": units["regulates"],
        }
    )
    return rows[is_remote | (slope > 0) | held.isin(held[is_remote])]


def _banks(shunt: pd.DataFrame) -> pd.DataFrame:
    """The case's shunts are the first rows of `net.shunt`."""
    shunt = shunt.reset_index(drop=True)
    rows = shunt[shunt["controllable"] & shunt["min_vm_pu"].notna() & (shunt["b_mvar"] != 0)]
    return pd.DataFrame(
        {
            "element": "shunt",
            "element_index": rows.index,
            "bus": rows["controlled_bus"].where(rows["controlled_bus"] != 0, rows["bus"]),
            "min_vm_pu": rows["min_vm_pu"],
            "max_vm_pu": rows["max_vm_pu"],
            "continuous": rows["continuous"],
            "bank": rows["line"],
            "in_service": rows["regulates"],
        }
    )


def _transformers(case: Case, trafos: pd.DataFrame) -> pd.DataFrame:
    if trafos.empty:
        return pd.DataFrame()
    rows = trafos[trafos["band_low"].notna()]
    holds_flow = rows["holds_flow"].astype(bool)
    can_shift = (rows["min_shift_degree"] < rows["max_shift_degree"]) & (rows["element"] == "trafo")
    can_move = can_shift.where(holds_flow, rows["has_tap_changer"]).astype(bool)
    case.assume(
        "these transformers have a control that is not modelled, or no range for it, and keep their setting",
        *rows["label"][~can_move & rows["regulates"] & rows["in_service"]],
    )
    rows, holds_flow = rows[can_move], holds_flow[can_move]
    is_terminal = (rows["controlled_bus"] == rows["from_bus"]) | (rows["controlled_bus"] == rows["to_bus"])
    near_bus = rows["from_bus"].where(rows["holds_its_own_side"].astype(bool), rows["to_bus"])
    return pd.DataFrame(
        {
            "element": rows["element"],
            "element_index": rows["element_index"],
            "bus": rows["controlled_bus"].mask(holds_flow & ~is_terminal, rows["from_bus"]),
            "min_vm_pu": rows["band_low"].mask(holds_flow),
            "max_vm_pu": rows["band_high"].mask(holds_flow),
            "min_p_mw": rows["band_low"].where(holds_flow),
            "max_p_mw": rows["band_high"].where(holds_flow),
            # Files have no other way to say continuous than by a great many positions.
            "continuous": rows["continuous"] | (rows["tap_positions"] > _MOST_POSITIONS),
            "near_bus": near_bus.where(~is_terminal & ~holds_flow & (rows["element"] == "trafo")),
            "n_positions": rows["tap_positions"].where(
                holds_flow & rows["tap_positions"].between(2, _MOST_POSITIONS)
            ),
            "in_service": rows["regulates"],
        }
    )
