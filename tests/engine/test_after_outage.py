"""The grid after an outage: what is switched, which parts live, and who makes up the change."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from contingency.helpers import recorded
from pp_security.confirm import run_pandapower
from pp_security.outages import net_after
from random_nets import network, random_net, solved, two_buses


def lossless_units():
    """A slack at 30 of 100 MW, units at 50 of 60 and 20 of 200, and 40 MW that can be lost."""
    net = two_buses(p_mw=140.0, q_mvar=0.0, x_pu=0.05)
    net.ext_grid[["min_p_mw", "max_p_mw", "slack_weight"]] = 0.0, 100.0, 1.0
    for p_mw, most, weight in ((50, 60, 0.0), (20, 200, 3.0), (40, 40, 1.0)):
        pp.create_gen(net, 1, p_mw, min_p_mw=0, max_p_mw=most, slack_weight=weight)
    return net


def outputs(solver):
    return solver.tables()["generator"].p_mw.tolist()


@pytest.mark.parametrize(
    ("balance", "expected"),
    [
        ("slack", [70, 50, 20, 0]),
        ("max_p_mw", [30 + 40 * 100 / 360, 50 + 40 * 60 / 360, 20 + 40 * 200 / 360, 0]),
        ("headroom", [30 + 40 * 70 / 260, 50 + 40 * 10 / 260, 20 + 40 * 180 / 260, 0]),
        ("slack_weight", [40, 50, 50, 0]),
    ],
)
def test_a_lost_unit_is_shared_by_each_rule(balance, expected):
    solver = pps.Solver(lossless_units(), flow={"balance": balance})
    assert outputs(solver.after("gen 2")) == pytest.approx(expected, abs=1e-6)
    solver.set_in_service("gen", 2, False)
    assert outputs(solver) == pytest.approx(expected, abs=1e-6)
    solver.reset()
    assert outputs(solver) == pytest.approx([30, 50, 20, 40], abs=1e-6)


def test_a_unit_stops_at_its_limit_and_what_none_can_give_is_a_shortfall():
    solver = pps.Solver(lossless_units(), flow="realistic")
    after = solver.after("gen 2 + ext_grid 0")
    assert (outputs(after), after.shortfall_mw) == (pytest.approx([0, 60, 80, 0], abs=1e-6), 0)
    assert solver.after("gen 1 + ext_grid 0").shortfall_mw == pytest.approx(40)
    result = pps.contingencies(
        solver.grid, outages=["gen 1 + gen 2", "gen 0 + gen 1 + gen 2"], flow="realistic"
    )
    assert result.cases.shortfall_mw.tolist() == pytest.approx([40, 0], abs=1e-6)
    assert result.insecure


@pytest.mark.parametrize("load_mw", [0.0, 5.0])
def test_a_lone_slack_that_may_only_consume_is_short_by_its_load_alone(load_mw):
    net = lossless_units()
    pp.create_ext_grid(net, bus := pp.create_bus(net, 110), min_p_mw=-246, max_p_mw=-200)
    pp.create_load(net, bus, load_mw)
    after = pps.Solver(net, flow="realistic").after("gen 2")
    assert after.shortfall_mw == pytest.approx(load_mw)


def test_an_outside_grid_takes_everything():
    net = lossless_units()
    net.ext_grid["max_p_mw"] = np.nan
    assert outputs(pps.Solver(net, flow="realistic").after("gen 2")) == pytest.approx([70, 50, 20, 0])


def test_a_distributed_slack_keeps_p_limits_if_the_net_asks_for_them():
    net = lossless_units()
    net.gen["max_p_mw"] = [60, 45, 40]
    pp.set_user_pf_options(net, distributed_slack=True, enforce_p_lims=True)
    assert outputs(pps.Solver(net).after("gen 2")) == pytest.approx([45, 50, 45, 0], abs=1e-6)


@pytest.mark.parametrize("flow", ["realistic", {"balance": "max_p_mw"}, {"distributed_slack": True}])
@pytest.mark.parametrize("outage", ["ext_grid 0", "line 0"])
def test_the_rest_lives_on_without_the_slack(flow, outage):
    net = network("case9")
    net.gen["slack_weight"] = 1.0
    after = pps.Solver(net, flow=flow).after(outage).solve()
    assert after.demand_mw().sum() == pytest.approx(net.load.p_mw.sum())
    theirs = run_pandapower(net_after(net, outage), after.flow, after).res_bus.vm_pu
    np.testing.assert_allclose(after.vm_pu, theirs, atol=1e-7)


def test_a_dc_link_stops_when_either_end_is_dead_and_runs_again():
    net = network("case9")
    far = pp.create_bus(net, 345)
    feeder = pp.create_line_from_parameters(net, 4, far, 1.0, 1.0, 10.0, 0.0, 1.0)
    pp.create_dcline(net, far, 6, 30.0, 1.0, 0.1, 1.0, 1.02)
    solver = pps.Solver(net)
    intact = solver.vm_pu
    solver.set_in_service("line", feeder, False)
    np.testing.assert_allclose(solver.vm_pu[:9], solved(network("case9")).res_bus.vm_pu, atol=1e-7)
    assert pps.contingencies(net, outages=("line", feeder)).cases.min_vm_pu[0] == pytest.approx(
        solver.vm_pu.min()
    )
    solver.set_in_service("line", feeder, True)
    np.testing.assert_allclose(solver.vm_pu, intact, atol=1e-7)


@pytest.mark.parametrize("table", ["line", "trafo"])
@pytest.mark.parametrize("solver", ["newton", "dc"])
def test_one_circuit_of_a_row_equals_a_row_with_one_fewer(table, solver):
    net = random_net(1, zip_loads=False)
    index = net[table].index[0]
    net[table].loc[index, "parallel"] = 3
    fewer = copy.deepcopy(net)
    fewer[table].loc[index, "parallel"] = 2
    outage, other = ((f"{table}_circuit", index),), (("shunt", net.shunt.index[0]),)
    ours = recorded(net, outages=[outage + other], solver=solver)[1][outage + other]
    theirs = recorded(fewer, outages=[other], solver=solver)[1][other]
    for name in ("vm_pu", "loading", "power"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-4)
    expected = solved(fewer)[f"res_{table}"].loading_percent[index]
    assert pps.Solver(net).after(outage).tables()["branch"].loading_percent[table, index] == pytest.approx(
        expected
    )


def test_a_busbar_takes_out_all_up_to_its_breakers():
    net = two_buses(x_pu=0.05)
    tied, behind_breaker = pp.create_buses(net, 2, 100.0)
    pp.create_switch(net, 1, tied, "b", type="DS")
    pp.create_switch(net, tied, behind_breaker, "b", type="CB")
    for bus in (tied, behind_breaker):
        pp.create_line_from_parameters(net, 0, bus, 1.0, 0.0, 5.0, 0.0, 1.0)
        pp.create_load(net, bus, 7.0)
    result = pps.contingencies(net, outages="bus 1")
    assert result.cases.lost_load_mw[0] == pytest.approx(47)
    assert result.cut_off[["bus", "load_mw"]].to_numpy().tolist() == [[tied, pytest.approx(7)]]
    assert net_after(net, "bus 1").bus.in_service.tolist() == [True, False, False, True]
    assert net.bus.in_service.all()


def test_changes_are_kept_through_an_outage_that_changes_the_nodes():
    net = random_net(1, zip_loads=False)
    solver, load, switch = pps.Solver(net), net.load.index[0], net.switch.index[net.switch.z_ohm > 0][0]
    solver.set_power("load", load, p_mw=40.0, q_mvar=9.0)
    net.load.loc[load, ["p_mw", "q_mvar", "scaling"]] = 40.0, 9.0, 1.0
    net.switch.loc[switch, "closed"] = False
    np.testing.assert_allclose(solver.after(("switch", switch)).vm_pu, solved(net).res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize("outage", ["line 1", "switch 0"])
def test_a_shunt_trips_with_its_branch(outage):
    net = two_buses()
    reference = solved(net).res_bus.vm_pu[1]
    pp.create_switch(net, 1, pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 50.0, 0.0, 1.0), "l")
    pp.create_shunt(net, 1, 20.0, branch_element="line", branch_index=1)
    assert pps.contingencies(net, outages=outage).cases.min_vm_pu[0] <= reference + 1e-7
    assert pps.Solver(net).after(outage).vm_pu[1] == pytest.approx(reference)
    assert solved(net_after(net, outage)).res_bus.vm_pu[1] == pytest.approx(reference)


@pytest.mark.parametrize(
    "create",
    [
        lambda net: pp.create_storage(net, 1, -55.0, 100.0),
        lambda net: pp.create_load(net, 1, -55.0),
        lambda net: pp.create_ward(net, 1, -55.0, 0.0, 0.0, 0.0),
        lambda net: pp.create_sgen(net, 1, 55.0),
    ],
    ids=["storage", "negative load", "ward", "sgen"],
)
def test_lost_load_is_gross(create):
    create(net := two_buses(x_pu=0.05))
    case = pps.contingencies(net, flow="realistic").cases.iloc[0]
    assert (case.lost_load_mw, case.lost_generation_mw) == pytest.approx((40, 55))


def test_the_reference_cases_of_redispatch(reference_data):
    folder = reference_data / "regulation" / "e_redispatch"
    net = pps.read_net(folder / "grid.raw")
    cases = pd.read_csv(folder / "cases.csv", dtype={"out_circuit": str})
    buses, units = (pd.read_csv(folder / f"{name}.csv").set_index(["case", "bus"]) for name in ("bus", "gen"))
    intact = pps.Solver(net, flow="realistic")
    outages = {case.case: outage_of(net, case) for case in cases.itertuples()}
    seen = recorded(net, outages=list(outages.values()), flow="realistic")[1]
    for case, outage in outages.items():
        after, expected = intact.after(outage), buses.loc[case]
        for vm_pu, va_degree in (
            (after.vm_pu, after.va_degree),
            (seen[outage]["vm_pu"], seen[outage]["va_degree"]),
        ):
            assert sorted(vm_pu.dropna().index) == sorted(expected.index)
            np.testing.assert_allclose(vm_pu[expected.index], expected.vm_pu, atol=1e-6)
            np.testing.assert_allclose(va_degree[expected.index], expected.va_degree, atol=1e-3)
        output = after.tables()["generator"].set_index("bus").loc[units.loc[case].index, ["p_mw", "q_mvar"]]
        np.testing.assert_allclose(output, units.loc[case][["p_mw", "q_mvar"]], atol=0.01)


def outage_of(net, case):
    found = []
    for table, ends in (
        ("line", ["from_bus", "to_bus"]),
        ("trafo", ["hv_bus", "lv_bus"]),
        ("impedance", ["from_bus", "to_bus"]),
    ):
        joins = net[table][ends].isin([case.out_from, case.out_to]).all(axis=1)
        found += [(table, index) for index in net[table].index[joins]]
    for table in ("gen", "ext_grid"):
        found += [(table, index) for index in net[table].index[net[table].bus == case.out_gen_bus]]
    return tuple(found)


def test_a_busbar_outage_starts_from_the_intact_voltages():
    intact = pps.Solver(network("case14")).solve()
    after = intact.after([("bus", 11)])
    left = intact.grid.buses.drop(11)
    np.testing.assert_allclose(after.x[after.grid.nodes(left), 1], intact.vm_pu[left])
