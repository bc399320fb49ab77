"""Small nets whose verdict can be worked out by hand."""

import numpy as np
import pandapower as pp

from random_nets import network

HOSTILE = [
    "<script>alert(1)</script>",
    "=1+1",
    '"><img src=x onerror=alert(2)>',
    "$\\frac{a$ & $b^$",
    "变电站 \x1b[2J",
]


def corridor(p_mw=40.0, circuits=2, x_pu=0.5, max_i_ka=5.0, min_vm_pu=0.5):
    """A load of unit power factor behind lossless parallel lines, from a source at 1 pu."""
    net = network("empty")
    net.sn_mva = 100.0
    pp.create_buses(net, 2, 100.0, index=[7, 3], name=["Plant", "Town"], min_vm_pu=min_vm_pu, max_vm_pu=1.1)
    pp.create_ext_grid(net, 7)
    for k in range(circuits):
        line = (7, 3, 1.0, 0.0, 100 * x_pu, 0.0, max_i_ka)
        pp.create_line_from_parameters(net, *line, index=20 - 3 * k, name=f"Circuit {k + 1}")
    pp.create_load(net, 3, p_mw)
    return net


def margin_percent(p_mw, x_pu):
    """The most power is 1 / (2 x)."""
    return 100 * (100 / (2 * x_pu) / p_mw - 1)


def vm_pu(p_mw, x_pu):
    return np.sqrt(0.5 + np.sqrt(0.25 - (p_mw / 100 * x_pu) ** 2))


def with_capacitor(net):
    pp.create_shunt(net, 3, q_mvar=-5.0, step=0, max_step=8, name="Bank")
    return net


def hostile():
    """It fails in every section, so that names reach every sentence, table and plot."""
    net = with_capacitor(corridor(p_mw=199.0, circuits=3, max_i_ka=0.9, min_vm_pu=0.6))
    spur = pp.create_bus(net, 100.0, min_vm_pu=0.6, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 7, spur, 1.0, 0.0, 1.0, 0.0, 1.0)
    pp.create_load(net, spur, 1.0)
    net.line["name"] = HOSTILE[:4]
    net.bus["name"] = [HOSTILE[0], HOSTILE[3], HOSTILE[4]]
    net.shunt["name"], net.name = HOSTILE[1], "</title>" + HOSTILE[0]
    return net


def texts(result, level, section=None):
    rows = result.findings[result.findings.level == level]
    return " ".join(rows.text if section is None else rows.text[rows.section == section])
