import copy
from functools import partial

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.topology import create_nxgraph

import pp_security as pps
from areas.grids import assert_usable, awkward, groups, shuffled, symmetric, thesis_system, with_devices
from pp_security_areas import Partition
from pp_security_areas._linear import reduced as _reduced
from pp_security_areas._methods import cells as _cells
from pp_security_areas._methods import row_angle as _row_angle
from random_nets import network, random_net


@pytest.fixture(scope="module")
def england():
    return pps.Grid(pps.cases.load("new_england39"))


def assert_same(first, second, lookup):
    assert first.bus.area.rename(lookup).sort_index().equals(second.bus.area.sort_index())
    assert first.areas.pilot_bus.map(lookup).equals(second.areas.pilot_bus)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "counts"),
    [
        (awkward, [None, 2, 4]),
        (with_devices, [None, 7]),
        (partial(network, "case33bw"), [None]),
        (partial(network, "case118"), [None, 2, 54]),
        (partial(random_net, 1), [None]),
        (partial(random_net, 2), [None]),
        (partial(network, "case1354pegase"), [None, 260]),
    ],
)
def test_default_areas_are_usable_however_the_buses_are_numbered(build, counts):
    net = build()
    other, lookup = shuffled(net, seed=1)
    for n_areas in counts:
        result = pps.voltage_areas(net, n_areas=n_areas)
        assert_usable(net, result)
        assert n_areas in (None, len(result.areas))
        assert_same(result, pps.voltage_areas(other, n_areas=n_areas), lookup)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "most_cells"), [("ring", 1000), ("star", 1000), ("lattice", 1000), ("lattice", 12)]
)
def test_symmetric_grids(shape, most_cells, monkeypatch):
    monkeypatch.setattr(_cells, "MOST_CELLS", most_cells)
    net = symmetric(shape)
    named = copy.deepcopy(net)
    named.bus["name"] = [f"bus {bus}" for bus in net.bus.index]

    def coloured(net, result):
        graph = nx.Graph(create_nxgraph(net))
        marks = result.bus.assign(source=result.bus.index.isin(result.sources.bus))
        nx.set_node_attributes(graph, marks.to_dict("index"))
        return graph

    for n_areas, seed in ((None, 0), (2, 1), (3, 2)):
        # Names tell mirror images apart. Without them, a mirror image is all that renumbering can give.
        other, lookup = shuffled(named, seed)
        assert_same(*(pps.voltage_areas(case, n_areas=n_areas) for case in (named, other)), lookup)
        cases = (net, shuffled(net, seed)[0])
        graphs = [coloured(case, pps.voltage_areas(case, n_areas=n_areas)) for case in cases]
        assert nx.is_isomorphic(*graphs, node_match=dict.__eq__)


def test_default_finds_the_areas_that_the_test_systems_were_built_from():
    halves = [frozenset({1, 2, 10, 20, 30}), frozenset({101, 102, 110, 120, 130})]
    assert groups(pps.voltage_areas(thesis_system("bus10_high"))) == set(halves)
    quarters = groups(pps.voltage_areas(thesis_system("bus18_high"), n_areas=4))
    assert {group - {30, 130} for group in quarters} == {
        frozenset(hundred + bus for bus in (1, 2, 10, 20)) for hundred in (0, 100, 200, 300)
    }


def test_pilots_are_load_buses_whenever_the_grid_allows_it():
    net = network("case_illinois200")
    sources = {*net.ext_grid.bus, *net.gen.bus[net.gen.in_service]}
    graph = nx.Graph((a, b) for a, b in create_nxgraph(net).edges() if (a in sources) != (b in sources))
    most = len(nx.max_weight_matching(graph))
    assert not pps.voltage_areas(net, n_areas=most).areas.pilot_bus.isin(sources).any()
    assert pps.voltage_areas(net, n_areas=most + 2).areas.pilot_bus.isin(sources).sum() == 2


def test_the_table_of_areas_equals_runpp():
    net = awkward()
    areas = {70: "a", 3: "a", 90: "a", 8: "a", 41: "b", 12: "b", 13: "b", 55: "b", 17: "b", 5: "c"}
    result = pps.voltage_areas(net, method="given", areas=areas)
    pp.runpp(net, tolerance_mva=1e-10)
    table = result.areas.set_index("label")
    assert table.n_buses.tolist() == [4, 5, 1]
    assert table.n_sources.tolist() == [3, 0, 1]
    assert table.load_mw.tolist() == pytest.approx([20, 48, 0])
    assert table.reserve_mvar.tolist() == pytest.approx([np.inf, 0, 30 - net.res_gen.q_mvar[11]])
    assert table.absorb_reserve_mvar["c"] == pytest.approx(30 + net.res_gen.q_mvar[11])
    assert table.n_ties.tolist() == [2, 3, 1]
    assert result.ties.index.tolist() == [("line", 37), ("line", 28), ("trafo3w_lv", 9)]
    flows = [*net.res_line.q_from_mvar[[37, 28]], -net.res_trafo3w.q_lv_mvar[9]]
    assert result.ties.q_mvar.tolist() == pytest.approx(flows)
    assert result.bus.assigned_by[[3, 201, 300, 302]].tolist() == ["method", "none", "dead", "dead"]
    assert result.coverage == pytest.approx(10 / 13)
    assert "without a reactive source: 2" in result.summary()

    before = net.res_bus.vm_pu.drop(13)
    pp.create_sgens(net, [41, 12, 55, 17], 0.0, 1e-4)
    pp.runpp(net, tolerance_mva=1e-10)
    change = (net.res_bus.vm_pu.drop(13) - before).abs()
    assert table.leakage["b"] == pytest.approx(change.drop([41, 12, 55, 17]).sum() / change.sum(), rel=1e-4)
    assert np.isnan(table.leakage["c"])


def test_the_default_pilot_undoes_most_of_its_areas_deviation(england):
    ranked = pps.voltage_areas(england, n_areas=3).pilots.loc[1].set_index("bus").score
    response, base = pps.sensitivities(england).dv_dq, pps.Solver(england).solve()
    for bus in ranked.index[[0, -1]]:
        solver = base.copy()
        solver.set_injection(ranked.index, q_mvar=0.01)
        free = (solver.vm_pu - base.vm_pu)[ranked.index].sum()
        solver.hold_voltage(bus, base.vm_pu[bus])
        held = (solver.vm_pu - base.vm_pu)[ranked.index].sum()
        inside = response[bus][ranked.index].sum() / response[bus].sum()
        assert ranked[bus] == pytest.approx((1 - held / free) * inside, rel=1e-3)
    assert ranked.is_monotonic_decreasing


def test_the_pilot_of_an_even_feeder_is_two_thirds_along():
    net = network("empty")
    pp.create_buses(net, 31, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, range(30), range(1, 31), 1.0, 0.1, 0.3, 0.0, 1.0)
    # A pilot at x undoes 3 x (1 - x / 2)² of the deviation, which is greatest at x = 2/3.
    assert pps.voltage_areas(net).areas.pilot_bus.tolist() == [20]


def test_row_angles_in_blocks_equal_those_in_one_piece(england, monkeypatch):
    whole = pps.voltage_areas(england, method="row_angle", min_cosine=0.982)
    monkeypatch.setattr(_reduced, "_BLOCK_ENTRIES", 200)
    monkeypatch.setattr(_row_angle, "_LARGEST_KEPT", 0)
    blocked = pps.voltage_areas(england, method="row_angle", min_cosine=0.982)
    assert len(whole.areas) == 6
    pd.testing.assert_frame_equal(whole.pilots, blocked.pilots)


@pytest.mark.parametrize("method", ["mode_shape", "row_angle", "electrical_distance"])
def test_other_methods_meet_a_count_and_keep_islands_apart(england, method):
    assert len(pps.voltage_areas(england, method=method, n_areas=4).areas) == 4
    result = pps.voltage_areas(awkward(), method=method)
    assert all(group <= {200, 201, 202} or not group & {200, 201, 202} for group in groups(result))
    assert result.bus.area[[300, 301, 302]].isna().all()


def test_electrical_distance_finds_the_four_quarters():
    found = groups(pps.voltage_areas(thesis_system("bus18_high"), method="electrical_distance", n_areas=4))
    assert {frozenset(bus // 100 for bus in group - {30, 130}) for group in found} == {
        frozenset([quarter]) for quarter in range(4)
    }


def test_splitting_dropping_and_attaching(england):
    areas = {1: 7, 39: 7, 28: 7, 29: 7, 38: 7, 20: 9}
    given = {"method": "given", "areas": areas}
    assert pps.voltage_areas(england, **given).areas.connected.tolist() == [False, True]
    pieces = pps.voltage_areas(england, **given, split=True, min_size=2)
    assert groups(pieces) == {frozenset({1, 39}), frozenset({28, 29, 38})}
    assert pieces.areas.label.tolist() == [7, 7]
    whole = pps.voltage_areas(england, **given, split=True, min_size=2, attach=True)
    assert_usable(england.net, whole)
    assert whole.bus.assigned_by.value_counts().to_dict() == {"attached": 34, "method": 5}


def test_a_plugin_adds_a_method(england):
    def by_number(model, *, first_half):
        return Partition(
            (model.buses > first_half) * 5, pilot_score=model.buses, columns={"tag": {0: "x", 5: "y"}}
        )

    class Mine:
        @pps.hookimpl
        def register_area_methods(self):
            return [by_number]

    pps.register(Mine)
    try:
        result = pps.voltage_areas(england, method="by_number", method_options={"first_half": 10})
        with pytest.raises(pps.OptionError, match="needs the option 'first_half'"):
            pps.voltage_areas(england, method="by_number")
    finally:
        pps.unregister("Mine")
    assert result.areas[["n_buses", "pilot_bus", "tag"]].to_numpy().tolist() == [[10, 10, "x"], [29, 29, "y"]]
    for broken in (lambda model: model.island, lambda model: Partition(model.vm_pu)):
        with pytest.raises(pps.PluginError, match="must"):
            pps.voltage_areas(england, method=broken)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_areas": 0}, "at least 1"),
        ({"n_areas": 2.5}, "whole number"),
        ({"n_areas": 1}, "2 islands"),
        ({"n_areas": 5}, "the grid has 4"),
        ({"method": "mode_shapes"}, "Did you mean 'mode_shape'"),
        ({"sigma": 0.3}, "'decoupled' has no option 'sigma'"),
        ({"method": "mode_shape", "sigma": 1.5}, "sigma must be"),
        ({"method": "mode_shape", "sigma": 0.3, "n_areas": 2}, "not both"),
        ({"method": "row_angle", "min_cosine": -1}, "min_cosine must be"),
        ({"method": "row_angle", "n_areas": 30}, "nearest counts"),
        ({"method": "electrical_distance", "n_areas": 30}, "allow 2 to 8"),
        ({"method": "given", "areas": "zones"}, "Did you mean 'zone'"),
        ({"method": "given"}, "no energised bus"),
        ({"method": "given", "areas": {12: 1, 13: 2}}, "closed switches"),
        ({"min_size": 0}, "min_size"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pps.SecurityError, match=message):
        pps.voltage_areas(awkward(), **options)


def test_an_unsolvable_net_is_refused():
    net = awkward()
    net.load["scaling"] = 100.0
    for study in (pps.voltage_areas, pps.qv_modes, pps.sensitivities):
        with pytest.raises(pps.ConvergenceError, match="no solution"):
            study(net)


def test_apply_writes_a_column_that_can_be_saved_and_used_again():
    net = awkward()
    result = pps.voltage_areas(net)
    result.apply(net)
    saved = pp.from_json_string(pp.to_json(net))
    assert saved.bus.voltage_area[net.bus.index].equals(result.bus.area)
    assert pps.voltage_areas(saved, method="given", areas="voltage_area").leakage == pytest.approx(
        result.leakage
    )
    with pytest.raises(pps.DataError, match="not the same"):
        result.apply(network("case9"))
