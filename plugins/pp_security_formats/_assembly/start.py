"""Where runpp should start. Its default is a DC power flow, which some grids defeat."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_security_formats._assembly.frames import groups

# Towards 90 degrees Newton's method diverges, or finds the far side of the power-angle curve.
_WIDEST_ANGLE = math.radians(60)
_INJECTIONS = (
    *(("gen", "p_mw", 1), ("sgen", "p_mw", 1), ("ext_grid", "scheduled_p_mw", 1)),
    *(("load", "p_mw", -1), ("shunt", "p_mw", -1), ("ward", "ps_mw", -1)),
)


def set_starting_point(net: pandapowerNet, branch: pd.DataFrame) -> None:
    """Store an `init` option if one is needed. Other nets get none, as it binds every later runpp."""
    is_solved = net.bus["stored_va_degree"].nunique() > 1
    if is_solved and _slack_angle_error(net, branch) > _WIDEST_ANGLE:
        _start_from_file(net)
    elif ((branch["x_pu"] == 0) & (branch["r_pu"] != 0)).any():
        # The DC power flow divides by the reactance.
        if is_solved and branch["shift_degree"].any():
            _start_from_file(net)
        else:
            net.user_pf_options["init"] = "flat"


def _slack_angle_error(net: pandapowerNet, branch: pd.DataFrame) -> float:
    """A DC power flow has no losses, so the power meant for them all flows into the slack.

    This is the widest angle that it opens there in any island, in radians.
    """
    island = groups(net.bus.index, branch)

    def by_island(buses: pd.Series, values: pd.Series) -> np.ndarray:
        return np.bincount(island[buses.to_numpy()], values, minlength=island.max() + 1)

    surplus_mw = np.zeros(island.max() + 1)
    for table, column, sign in _INJECTIONS:
        if len(rows := net[table][net[table]["in_service"]]):
            surplus_mw += sign * by_island(rows["bus"], rows[column])
    at_slack = branch[branch[["from_bus", "to_bus"]].isin(set(net.ext_grid["bus"])).any(axis=1)]
    susceptance = by_island(at_slack["from_bus"], 1 / at_slack["x_pu"].abs())
    fed = susceptance > 0
    return np.max(surplus_mw[fed] / net.sn_mva / susceptance[fed], initial=0.0)


def _start_from_file(net: pandapowerNet) -> None:
    net.res_bus = net.res_bus.reindex(net.bus.index).assign(
        vm_pu=net.bus["stored_vm_pu"], va_degree=net.bus["stored_va_degree"]
    )
    net.user_pf_options["init"] = "results"
