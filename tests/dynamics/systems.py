"""The benchmark systems and scenarios, and a machine against an infinite bus."""

import copy
import functools

import numpy as np
import pandapower as pp

import pp_security as pps
import pp_security_dynamics as dyn

CASES = {"wscc9": "wscc9", "kundur": "kundur", "ieee14": "ieee14_dynamic"}
_load = functools.cache(pps.cases.load)
_empty = functools.cache(pp.create_empty_network)


def case(system, without=()):
    net = copy.deepcopy(_load(CASES[system]))
    for table in without:
        del net[table]
    return net


def branch(net, name):
    (found,) = [
        (table, int(i)) for table in ("line", "trafo") for i in net[table].index[net[table].name == name]
    ]
    return found


def site(net, name):
    return branch(net, name) if "-" in name else ("bus", int(name))


def reference_scenario(row):
    """The net and events of a row of the reference scenarios.csv."""
    net = case(row.system, row.tables_ignored.split())
    for device, name in (text.split(":") for text in row.devices.split()):
        dyn.create_facts(net, device, *site(net, name))
    if not row.fault_bus:
        return net, []
    on_s, off_s, trip = float(row.fault_on_s), float(row.fault_off_s), branch(net, row.opened_branch)
    return net, dyn.Fault(
        int(row.fault_bus), time_s=on_s, duration_s=off_s - on_s, trip=trip, x_pu=float(row.fault_x_pu)
    )


def single_machine(f_hz=60.0, sn_mva=100.0, p_mw=80.0, h_s=4.0, d_pu=0.0):
    """A classical machine (0.3 pu) at bus 0, two lossless lines (0.4 pu each), and an infinite bus 1."""
    net = copy.deepcopy(_empty())
    net.f_hz, net.sn_mva = f_hz, sn_mva
    pp.create_buses(net, 2, 100.0)
    pp.create_gen(net, 0, p_mw, 1.0)
    pp.create_ext_grid(net, 1, 1.0)
    pp.create_lines_from_parameters(net, [0, 0], [1, 1], 1.0, 0.0, 40.0, 0.0, 1.0)
    dyn.create_machine(net, "gen", 0, sn_mva=100, h_s=h_s, xd1_pu=0.3, d_pu=d_pu)
    return net


def single_machine_emf(p_pu=0.8):
    v = np.exp(1j * np.arcsin(p_pu * 0.2))
    return v + 0.3j * (v - 1) / 0.2j


def equal_area_s(f_hz):
    """The critical clearing time of a bolted fault at the single machine's bus, which opens one line."""
    emf = single_machine_emf()
    start, peak = np.angle(emf), abs(emf) / 0.7
    last = np.pi - np.arcsin(0.8 / peak)
    critical = np.arccos(0.8 / peak * (last - start) + np.cos(last))
    return np.sqrt(4 * 4.0 * (critical - start) / (2 * np.pi * f_hz * 0.8))
