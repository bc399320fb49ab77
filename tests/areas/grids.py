"""Grids for the tests and the benchmark of the areas plugin."""

import copy
import functools

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.toolbox import reindex_buses
from pandapower.topology import create_nxgraph

import pp_security as pps
from random_nets import network

_BUNDLED = {"bus10": "areas10", "bus18": "areas18", "ieee14": "areas14", "new_england39": "new_england39"}

# The settings under which each system's published areas come out, and whether Q limits apply. New England's
# sigma (printed: 0.3) and overlap are ours, as is the guard that is on by default.
PUBLISHED = {
    "new_england39": [
        ({"method": "mode_shape", "sigma": 0.29, "max_modes": 10, "overlap": "strongest"}, False),
        ({"method": "row_angle", "min_cosine": 0.982}, False),
    ],
    "ieee118": [
        ({"method": "mode_shape", "sigma": 0.4, "max_modes": 10}, True),
        ({"method": "row_angle", "min_cosine": 0.994}, True),
    ],
    "brazil730": [
        ({"method": "mode_shape", "sigma": 0.45, "coverage": 0.5, "max_modes": 200}, False),
        ({"method": "row_angle", "min_cosine": 0.819}, True),
        ({"method": "row_angle", "min_cosine": 0.819, "min_size": 21}, True),
    ],
}


def thesis_system(name, reference_data=None):
    data, _, tie = name.partition("_") if name.startswith("bus") else (name, "", "")
    if data not in _BUNDLED:
        folder = reference_data / "voltage-control-areas" / data
        return pps.cases.from_tables(pd.read_csv(folder / "buses.csv"), pd.read_csv(folder / "branches.csv"))
    net = pps.cases.load(_BUNDLED[data])
    if tie == "high":
        net.line.loc[(net.line.from_bus == 30) & (net.line.to_bus == 130), "x_ohm_per_km"] *= 100 / 0.0001
    return net


def line(net, start, end, km=20.0, **more):
    return pp.create_line_from_parameters(net, start, end, km, 0.06, 0.35, 10.0, 1.0, **more)


def awkward():
    """Gapped and unsorted indices, fused buses, a trafo3w, an open line, two islands and dead buses."""
    return copy.deepcopy(_awkward())


@functools.cache
def _awkward():
    net = network("empty")
    net.sn_mva = 37.0
    for bus in (70, 3, 41, 12, 13, 55, 8, 90, 200, 201, 202, 300, 301, 302):
        pp.create_bus(net, 110.0, index=bus)
    pp.create_bus(net, 20.0, index=17)
    pp.create_bus(net, 10.0, index=5)
    pp.create_ext_grid(net, 70, 1.02)
    pp.create_ext_grid(net, 200, 1.01)
    for number, ends in enumerate(
        [(70, 3), (3, 41), (41, 12), (13, 55), (55, 8), (8, 90), (90, 3), (70, 55)]
    ):
        line(net, *ends, km=12.0 + 5 * number, index=40 - 3 * number)
    pp.create_switch(net, 55, 19, "l", closed=False)
    pp.create_switch(net, 12, 13, "b")
    for ends in ((200, 201), (201, 202), (300, 301)):
        line(net, *ends)
    line(net, 41, 300, in_service=False)
    net.bus.loc[302, "in_service"] = False
    pp.create_transformer3w(net, 41, 17, 5, "63/25/38 MVA 110/20/10 kV", index=9)
    pp.create_gen(net, 8, 25.0, 1.01, min_q_mvar=-10.0, max_q_mvar=1.0, index=6)
    pp.create_gen(net, 8, 5.0, 1.01, min_q_mvar=-2.0, max_q_mvar=0.5, index=2)
    pp.create_gen(net, 5, 10.0, 1.0, min_q_mvar=-30.0, max_q_mvar=30.0, index=11)
    pp.create_gen(net, 301, 1.0, 1.0)
    pp.create_gen(net, 90, 1.0, 1.0, in_service=False)
    for bus, p_mw in ((3, 9), (13, 22), (55, 14), (90, 11), (17, 12), (201, 8), (202, 6), (300, 2)):
        pp.create_load(net, bus, p_mw, 0.4 * p_mw)
    pp.create_shunt(net, 12, -3.0)
    return net


def with_devices():
    """`awkward` with everything else that holds a voltage or depends on one."""
    net = awkward()
    pp.create_xward(net, 90, 1.0, 0.5, 0.2, 0.1, 1.0, 40.0, 1.0)
    pp.create_ssc(net, 55, 0.0, 15.0, set_vm_pu=1.0)
    pp.create_svc(net, 202, 100.0, -200.0, 1.0, 145.0)
    return net


def symmetric(shape):
    """Equal lines and loads on a ring, a star or a lattice, with the slack on every axis of symmetry."""
    if shape == "ring":
        graph, sources = nx.cycle_graph(24), range(0, 24, 4)
        graph.add_edges_from(("slack", bus) for bus in sources)
    elif shape == "star":
        graph, sources = nx.Graph(), [(arm, 3) for arm in range(5)]
        for arm in range(5):
            nx.add_path(graph, ["slack", "hub", *((arm, step) for step in range(4))])
    else:
        graph = nx.relabel_nodes(nx.grid_2d_graph(7, 7), {(3, 3): "slack"})
        sources = [(1, 1), (1, 5), (5, 1), (5, 5)]
    net = network("empty")
    bus = {node: pp.create_bus(net, 110.0) for node in graph}
    for start, end in graph.edges:
        line(net, bus[start], bus[end])
    pp.create_ext_grid(net, bus["slack"])
    pp.create_gens(net, [bus[node] for node in sources], 5.0, 1.0)
    pp.create_loads(net, list(bus.values()), 2.0, 1.0)
    return net


def shuffled(net, seed):
    """The same grid with other bus numbers and every table in another order; and old number -> new."""
    rng, other = np.random.default_rng(seed), copy.deepcopy(net)
    numbers = net.bus.index.max() + 1 + 3 * rng.permutation(len(net.bus))
    lookup = dict(zip(net.bus.index.tolist(), numbers.tolist(), strict=True))
    reindex_buses(other, dict(lookup))
    for table in ("svc", "ssc"):  # which pandapower leaves out
        other[table]["bus"] = net[table].bus.map(lookup)
    for table in ("bus", "line", "trafo", "trafo3w", "impedance", "load", "sgen", "gen", "shunt", "switch"):
        other[table] = other[table].sample(frac=1, random_state=rng)
    return other, lookup


def groups(result):
    return {frozenset(buses.tolist()) for buses in result.bus.groupby("area").groups.values()}


def assert_usable(net, result):
    """Judge the default method's promises with pandapower's own topology."""
    graph = create_nxgraph(net)
    graph.remove_edges_from([e for e in graph.edges(keys=True) if e[2][0] == "dcline"])
    slacks = {*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service & net.gen.slack]}
    supplied = set().union(*(part for part in nx.connected_components(graph) if part & slacks))
    tables = [net[name] for name in ("ext_grid", "gen", "svc", "ssc", "xward")]
    sources = {bus for table in tables for bus in table.bus[table.in_service]}
    sources |= {*net.dcline.from_bus, *net.dcline.to_bus}
    assert result.bus.index.equals(net.bus.index)
    assert set(result.bus.area.dropna().index) == supplied
    for area, buses in result.bus.groupby("area").groups.items():
        assert nx.is_connected(graph.subgraph(buses))
        assert sources & set(buses)
        assert result.areas.pilot_bus[area] in buses
