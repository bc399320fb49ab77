"""Nets for the planning studies, and their oracle: `runpp` on a copy, with one branch out at a time."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from pp_security.readers import empty_net


def ring(load_mw=30.0):
    """An outside grid, a plant in area 1, and two towns in area 2 on a 110 kV ring with one chord."""
    net = empty_net(sn_mva=100)
    pp.create_buses(net, 4, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    net.bus["area"] = [0, 1, 2, 2]
    pp.create_ext_grid(net, 0, 1.02)
    for a, b, km in ((0, 1, 20), (1, 2, 30), (2, 3, 15), (3, 0, 40), (0, 2, 50)):
        pp.create_line_from_parameters(net, a, b, km, 0.1, 0.4, 10, 0.35)
    pp.create_sgen(net, 1, 20.0, name="wind")
    pp.create_load(net, 2, load_mw, load_mw / 4, name="north")
    pp.create_load(net, 3, 20.0, 5.0, scaling=0.8, name="south")
    return net


def extremes(net, lines=None, **options):
    """Loading and voltages of the intact grid, under -1, and after the loss of each line."""
    net, rows = copy.deepcopy(net), {}
    for line in [None, *(net.line.index if lines is None else lines)]:
        net.line["in_service"] = net.line.index != line
        pp.runpp(net, numba=False, **options)
        loading, vm_pu = net.res_line.loading_percent, net.res_bus.vm_pu
        rows[-1 if line is None else line] = loading.max(), loading.idxmax(), vm_pu.min(), vm_pu.max()
    return pd.DataFrame(rows, index=["loading", "line", "lowest", "highest"]).T


def is_secure(net, low=0.9, high=1.1, **options):
    found = extremes(net, **options)
    return bool(found.loading.max() <= 100 and found.lowest.min() >= low and found.highest.max() <= high)


def day(count=48, start="2024-03-01"):
    index = pd.date_range(start, periods=count, freq="30min", name="time")
    wave = np.sin(np.arange(count) / 48 * 2 * np.pi)
    return {
        ("load", "p_mw"): pd.DataFrame({0: 55 + 45 * wave, 1: 25 - 5 * wave}, index=index),
        ("load", "q_mvar"): pd.DataFrame({0: 12 + 8 * wave}, index=index),
        ("sgen", "p_mw"): pd.DataFrame({0: 30 + 30 * np.cos(np.arange(count))}, index=index),
    }


def at_step(net, profiles, position):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.iloc[position]
    return net
