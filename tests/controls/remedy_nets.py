"""Small nets whose remedies can be worked out by hand, and runpp's view of a remedy."""

import copy

import networkx as nx
import pandapower as pp
import pandapower.topology

from random_nets import network

KV = 100.0


def buses(count, min_vm_pu=0.5):
    net = network("empty")
    net.sn_mva = 100.0
    pp.create_buses(net, count, KV, min_vm_pu=min_vm_pu, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    return net


def line(net, a, b, mva=1000.0, x_pu=0.01):
    """Lossless, and rated for that many MVA at 1 pu."""
    return pp.create_line_from_parameters(net, a, b, 1.0, 0.0, 100 * x_pu, 0.0, mva / (3**0.5 * KV))


def corridor(p_mw=120.0, mva=90.0, x_pu=0.01, min_vm_pu=0.5):
    net = buses(2, min_vm_pu)
    line(net, 0, 1, mva, x_pu)
    line(net, 0, 1, mva, x_pu)
    pp.create_load(net, 1, p_mw)
    return net


def unit(net, bus, p_mw=0.0, max_p_mw=100.0, price=None):
    gen = pp.create_gen(net, bus, p_mw, min_p_mw=0.0, max_p_mw=max_p_mw)
    if price is not None:
        pp.create_poly_cost(net, gen, "gen", cp1_eur_per_mw=price)
    return gen


def after(net, result, outage, **options):
    net = copy.deepcopy(net)
    result.apply(net, outage=outage)
    pp.runpp(net, numba=False, **options)
    return net


def keeps_limits(net, band=(0.95, 1.05), slack=1e-4):
    """By runpp's own results."""
    low, high = (
        net.bus.get(name, usual) for name, usual in zip(("min_vm_pu", "max_vm_pu"), band, strict=True)
    )
    loading = max(
        net[f"res_{table}"].loading_percent.fillna(0).to_numpy().max(initial=0) for table in ("line", "trafo")
    )
    outside = (net.res_bus.vm_pu < low * (1 - slack)) | (net.res_bus.vm_pu > high * (1 + slack))
    return loading <= 100 * (1 + slack) and not outside.any()


def supplies_all(net):
    return net.res_bus.vm_pu[net.load.bus].notna().all()


def is_radial(net):
    graph = pandapower.topology.create_nxgraph(net, multi=False)
    graph.add_edges_from(("source", bus) for bus in net.ext_grid.bus)
    return nx.is_forest(graph)


def only(result):
    (case,) = result.cases.itertuples()
    return case


def moves(result):
    found = {(row.element, row.element_index): row.after for row in result.actions.itertuples()}
    assert len(found) == len(result.actions)
    return found
