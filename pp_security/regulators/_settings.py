"""Where regulators have moved, as entries of the net."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_SET_POINTS = {"gen": "vm_pu", "ext_grid": "vm_pu", "svc": "set_vm_pu"}


def regulated_tables(
    net: pandapowerNet, regulation: pd.DataFrame, vm_pu: pd.Series
) -> dict[str, pd.DataFrame]:
    """Copies of the net's tables with which runpp, which runs no regulator, finds a regulated solution.

    Args:
        net: The net that was solved.
        regulation: What `Solver.regulation` gives.
        vm_pu: The solution's voltages, by bus.
    """
    tables: dict[str, pd.DataFrame] = {}

    def write(table: str, column: str, values: pd.Series) -> None:
        frame = tables.setdefault(table, net[table].copy())
        if (values != values.round()).any():
            frame[column] = frame[column].astype(float)
        frame.loc[values.index, column] = values.astype(frame[column].dtype)

    if regulation.empty:
        return tables
    unit_buses = []
    acting = regulation[regulation["status"] != "out"].reset_index("table")
    for (table, setting), rows in acting.groupby(["table", "setting"]):
        if setting != "q_mvar":
            write(table, setting, rows["after"])
        elif table == "sgen":
            write(table, setting, rows["after"] / net.sgen["scaling"][rows.index])
        else:
            unit_buses += net[table]["bus"][rows.index].tolist()
    # Units at one bus, or at fused ones, must have one set point, whether or not each has a regulator.
    for table, column in _SET_POINTS.items():
        own = vm_pu.reindex(net[table]["bus"]).set_axis(net[table].index)
        if len(own := own[own.isin(vm_pu[unit_buses].dropna())]):
            write(table, column, own)
    return tables
