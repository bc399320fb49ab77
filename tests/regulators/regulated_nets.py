"""Small nets with each kind of regulator."""

import numpy as np
import pandapower as pp

import pp_security as pps
from random_nets import network

ACTING = {"regulate": True, "enforce_q_lims": True, "release_q_lims": True}


def substation(n_trafos=2, p_mw=46.0):
    """Two 110 kV lines feed parallel transformers, whose load falls with its voltage."""
    net = network("empty")
    grid, hv, lv = (pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (110, 110, 20))
    pp.create_ext_grid(net, grid)
    for _ in range(2):
        pp.create_line_from_parameters(net, grid, hv, 100, 0.1, 0.4, 10, 1.0)
    for _ in range(n_trafos):
        pp.create_transformer(net, hv, lv, "63 MVA 110/20 kV")
    net.trafo["shift_degree"] = 0.0
    pp.create_load(net, lv, p_mw, p_mw / 4, const_z_p_percent=100, const_z_q_percent=100)
    return net


def remote_case14(pairs=((2, 11), (3, 8)), **options):
    """Each pair is a gen and the bus that it holds, at the voltage that the bus has now."""
    net = network("case14")
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -40.0, [60.0, 50.0, 40.0, 40.0]
    vm_pu = pps.Solver(net).vm_pu
    for gen, bus in pairs:
        pps.create_regulator(net, "gen", gen, bus=bus, vm_pu=round(vm_pu[bus], 3), **options)
    return net


def everything(seed):
    """case30 with rated step-down transformers, and regulators of every kind at random places."""
    net, rng = network("case30"), np.random.default_rng(seed)
    vm_pu = pps.Solver(net).vm_pu
    loads = rng.permutation(net.load.index[net.load.p_mw > 3])
    for number, load in enumerate(loads[:4]):
        hv, lv = net.load.bus[load], pp.create_bus(net, 20.0)
        net.load.loc[load, "bus"] = lv
        for _ in range(1 + number % 2):
            taps = {"tap_min": -9, "tap_max": 9, "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 1.25}
            trafo = pp.create_transformer_from_parameters(
                net, hv, lv, 40, 135, 20, 0.3, 12, 0, 0, tap_side="hv", tap_changer_type="Ratio", **taps
            )
            pps.create_regulator(net, "trafo", trafo, vm_pu=(0.995, 1.012) if number < 3 else 1.0)
    for bus in net.load.bus[loads[4:6]]:
        bank = pp.create_shunt(net, bus, -2.0, step=0, max_step=5)
        pps.create_regulator(net, "shunt", bank, vm_pu=(vm_pu[bus] - 0.002, vm_pu[bus] + 0.02))
    for gen, bus in ((1, 20), (3, 14), (4, 14)):
        pps.create_regulator(net, "gen", gen, bus=bus, vm_pu=vm_pu[bus], share=rng.uniform(20, 80))
    return net
