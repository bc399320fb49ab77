"""Where runpp should start. Its default is a DC power flow, which some grids defeat."""

from __future__ import annotations

import math

import pandas as pd
from pandapower import pandapowerNet


def set_starting_point(net: pandapowerNet, branch: pd.DataFrame) -> None:
    """Store an `init` option if one is needed. Other nets get none, as it binds every later runpp."""
    is_solved = net.bus["stored_va_degree"].nunique() > 1
    if is_solved and _slack_angle_error(net, branch) > math.pi / 2:
        _start_from_file(net)
    elif ((branch["x_pu"] == 0) & (branch["r_pu"] != 0)).any():
        # The DC power flow divides by the reactance.
        if is_solved and branch["shift_degree"].any():
            _start_from_file(net)
        else:
            net.user_pf_options["init"] = "flat"


def _slack_angle_error(net: pandapowerNet, branch: pd.DataFrame) -> float:
    """A DC power flow has no losses, so the power meant for them all flows into the slack.

    This is the angle that it opens there, in radians. Past 90 degrees, Newton's method may find the
    solution on the far side of the power-angle curve.
    """

    def total(table: str, column: str) -> float:
        return net[table][column][net[table]["in_service"]].sum() if len(net[table]) else 0.0

    made = total("gen", "p_mw") + total("sgen", "p_mw") + total("ext_grid", "scheduled_p_mw")
    used = total("load", "p_mw") + total("shunt", "p_mw") + total("ward", "ps_mw")
    at_slack = branch[["from_bus", "to_bus"]].isin(set(net.ext_grid["bus"])).any(axis=1)
    susceptance = (1 / branch["x_pu"][at_slack].abs()).sum()
    return (made - used) / net.sn_mva / susceptance if susceptance else 0.0


def _start_from_file(net: pandapowerNet) -> None:
    net.res_bus = net.res_bus.reindex(net.bus.index).assign(
        vm_pu=net.bus["stored_vm_pu"], va_degree=net.bus["stored_va_degree"]
    )
    net.user_pf_options["init"] = "results"
