"""Devices as pandapower's own svc, ssc and tcsc, at zero output on the present power flow."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from pp_security import Solver
from pp_security.errors import warn
from pp_security.flow import resolve_flow
from pp_security_dynamics import Device
from pp_security_facts._objectives import BASE_MVA

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_TABLE = {"svc": "svc", "statcom": "ssc", "tcsc": "tcsc"}
_TOUCHED = ("bus", "line", "switch", "impedance", "svc", "ssc", "tcsc")
_COUPLING_PU = 0.1
# A TCSC boosts its capacitor's reactance up to threefold, with a reactor a fifth of it.
_BOOST, _REACTOR_SHARE = 3.0, 0.2


def exported(net: pandapowerNet, devices: Sequence[Device]) -> dict[str, Any]:
    """The net's tables with each device that pandapower can represent. A warning names the others."""
    draft = copy.copy(net)
    draft.update({name: net[name].copy() for name in _TOUCHED})
    solver = Solver(net, flow=resolve_flow(net))
    for device in devices:
        if device.device in _TABLE and (net[_TABLE[device.device]]["name"] == str(device)).any():
            continue
        if obstacle := _obstacle(solver, device):
            warn(f"the {device} is in net.facts only: {obstacle}")
        elif device.is_series:
            _add_tcsc(draft, device)
        else:
            _add_shunt(draft, device, solver)
    return {name: draft[name] for name in _TOUCHED}


def _obstacle(solver: Solver, device: Device) -> str | None:
    if device.device == "sssc":
        return "pandapower has no SSSC"
    if device.is_series:
        if device.xc_min_fraction == device.xc_max_fraction:
            return "it has no range"
        return None if device.element == "line" else "a tcsc is exported only into a line"
    sources = solver.grid.sources
    if solver.grid.nodes(device.element_index)[0] in sources.regulated_node[solver.state.source_on]:
        return "pandapower cannot have it hold a bus that another source holds"
    return None if device.u_max_pu and device.u_min_pu else "pandapower's needs a range on both sides of zero"


def _firing_angle_degree(conduction: float) -> float:
    """The angle at which a thyristor-controlled reactor has this share of its full susceptance."""

    def excess(angle: float) -> float:
        return (2 * (math.pi - angle) + math.sin(2 * angle)) / math.pi - conduction

    return math.degrees(brentq(excess, math.pi / 2, math.pi + 1e-9, xtol=1e-14))


def _add_shunt(net: pandapowerNet, device: Device, solver: Solver) -> None:
    import pandapower as pp

    bus, low, high = device.element_index, device.u_min_pu or 0.0, device.u_max_pu or 0.0
    base_ohm, vm_pu = net.bus.at[bus, "vn_kv"] ** 2 / BASE_MVA, solver.vm_pu[bus]
    if device.device == "svc":
        angle = _firing_angle_degree(high / (high - low))
        pp.create_svc(net, bus, base_ohm / (high - low), -base_ohm / high, vm_pu, angle, name=str(device))
    else:
        x_ohm = _COUPLING_PU * base_ohm / max(high, -low)
        pp.create_ssc(net, bus, 0.0, x_ohm, vm_pu, vm_pu, solver.va_degree[bus], name=str(device))


def _add_tcsc(net: pandapowerNet, device: Device) -> None:
    """pandapower's tcsc is never at zero, so a reactor in series shifts its range to the device's."""
    import pandapower as pp

    line, name = net.line.loc[device.element_index], str(device)
    x_ohm = line.x_ohm_per_km * line.length_km / line.parallel
    low, high = (x_ohm * (share or 0.0) for share in (device.xc_min_fraction, device.xc_max_fraction))
    capacitor_ohm = (high - low) / (_BOOST - 1)
    reactor_ohm = capacitor_ohm - low
    at_rest, boosted = (
        _firing_angle_degree(_REACTOR_SHARE * (1 - capacitor_ohm / ohm))
        for ohm in (reactor_ohm, _BOOST * capacitor_ohm)
    )
    bus, vn_kv = int(line.from_bus), net.bus.at[line.from_bus, "vn_kv"]
    middle, outer = (
        pp.create_bus(net, vn_kv, name=f"{name}, {part}", type="n") for part in ("middle", "line side")
    )
    settings = (_REACTOR_SHARE * capacitor_ohm, -capacitor_ohm, 0.0, at_rest)
    pp.create_tcsc(
        net,
        bus,
        middle,
        *settings,
        name=name,
        controllable=False,
        min_angle_degree=boosted,
        max_angle_degree=180,
    )
    pp.create_impedance(net, middle, outer, 0.0, reactor_ohm * BASE_MVA / vn_kv**2, BASE_MVA, name=name)
    net.line.at[device.element_index, "from_bus"] = outer
    switches = net.switch
    moved = (switches.et == "l") & (switches.element == device.element_index) & (switches.bus == bus)
    switches.loc[moved, "bus"] = np.array(outer).astype(switches.bus.dtype)
