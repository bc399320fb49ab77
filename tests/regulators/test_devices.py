"""Each device against run_control, runpp, or a closed form."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control

import pp_security as pps
from pp_security.confirm import run_pandapower
from random_nets import network, solved, two_buses
from regulators.regulated_nets import ACTING, everything, remote_case14, substation


def controlled(net):
    net = copy.deepcopy(net)
    pp.runpp(net, run_control=True, numba=False, max_iteration=50, max_iter=200, tolerance_mva=1e-9)
    return net


def in_cascade():
    """Parallel transformers, and one more behind them."""
    net = substation()
    far = pp.create_bus(net, 10.0)
    taps = {"tap_min": -9, "tap_max": 9, "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 1.5}
    pp.create_transformer_from_parameters(
        net, 2, far, 10, 20, 10, 0.5, 10, 0, 0, tap_side="lv", tap_changer_type="Ratio", **taps
    )
    pp.create_load(net, far, 7.0, 4.0)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("line_out", [False, True])
def test_parallel_and_cascaded_taps_end_where_run_control_ends(line_out):
    net = in_cascade()
    net.line.loc[0, "in_service"] = not line_out
    for trafo in net.trafo.index:
        control.DiscreteTapControl(net, trafo, 1.0, 1.025)
    theirs, ours = controlled(net), pps.power_flow(net, flow=ACTING)
    assert ours.regulators.after.tolist() == theirs.trafo.tap_pos.tolist() != [0, 0, 0]
    assert ours.bus.vm_pu.values == pytest.approx(theirs.res_bus.vm_pu.values, abs=1e-7)


def test_continuous_taps_against_run_control():
    net = in_cascade()
    net.trafo["tap_pos"] = 0.0
    for trafo in net.trafo.index:
        control.ContinuousTapControl(net, trafo, 1.01, tol=1e-7)
    theirs, ours = controlled(net), pps.power_flow(net, flow=ACTING)
    assert ours.regulators.after.values == pytest.approx(theirs.trafo.tap_pos.values, abs=1e-4)
    assert ours.bus.vm_pu.values == pytest.approx(theirs.res_bus.vm_pu.values, abs=1e-6)


@pytest.mark.parametrize("side", ["mv", "lv"])
def test_a_three_winding_transformer_against_run_control(side):
    net = network("empty")
    hv, mv, lv = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, hv, 0.98)
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [mv, lv], [15, 20], [8, 9])
    control.DiscreteTapControl(net, 0, 1.0, 1.02, side=side, element="trafo3w")
    theirs, ours = controlled(net), pps.power_flow(net, flow=ACTING)
    assert ours.regulators.after.tolist() == theirs.trafo3w.tap_pos.tolist() != [0]


def test_a_shunt_controller_against_run_control():
    net = two_buses(60, 25, x_pu=0.3)
    pp.create_shunt(net, 1, -5.0, step=0, max_step=10)
    control.DiscreteShuntController(net, 0, 1.0, tol=0.01)
    theirs, ours = controlled(net), pps.power_flow(net, flow=ACTING)
    assert ours.regulators.after.tolist() == theirs.shunt.step.tolist() != [0]


def test_a_station_controller_against_run_control():
    net = network("case14")
    units = [pp.create_sgen(net, bus, 5.0, 0.0) for bus in (9, 10)]
    control.BinarySearchControl(
        net, True, "sgen", "q_mvar", units, [True, True], [0.7, 0.3], "res_bus", "vm_pu", [8], 1.07,
        control_modus="V_ctrl", tol=1e-8,
    )  # fmt: skip
    theirs, ours = controlled(net), pps.power_flow(net, flow={"regulate": True})
    assert ours.regulators.after.values == pytest.approx(theirs.res_sgen.q_mvar.values, abs=1e-3)


def test_controllers_that_stand_still_are_warned_of():
    net = substation()
    control.DiscreteTapControl(net, 0, 1.0, 1.025)
    with pytest.warns(pps.SecurityWarning, match="net.controller"):
        assert pps.power_flow(net).regulators.empty
    control.ConstControl(net, "load", "p_mw", 0)
    with pytest.warns(pps.SecurityWarning, match="net.controller"):
        assert len(pps.power_flow(net, flow=ACTING).regulators) == 1


@pytest.mark.slow
def test_any_unit_can_hold_any_bus():
    base = network("case14")
    vm_pu, free = pps.Solver(base).vm_pu, base.bus.index.difference([0, *base.gen.bus])
    for gen in base.gen.index:
        for bus in free:
            net = network("case14")
            pps.create_regulator(net, "gen", gen, bus=bus, vm_pu=vm_pu[bus] + 0.001)
            result = pps.power_flow(net, flow={"regulate": True})
            assert result.bus.vm_pu[bus] == pytest.approx(vm_pu[bus] + 0.001, abs=1e-6)


def test_a_slope_against_its_closed_form():
    net = two_buses(0.0, 30.0, x_pu=0.2)
    pp.create_gen(net, 1, 0.0)
    pps.create_regulator(net, "gen", 0, vm_pu=1.0, slope_pu_per_mvar=0.001)
    # V (1 - V) / X + (1 - V) / slope = Q, in per unit.
    expected = max(np.roots([-1 / 0.2, 1 / 0.2 - 1 / 0.1, 1 / 0.1 - 0.3]))
    assert pps.power_flow(net, flow=ACTING).bus.vm_pu[1] == pytest.approx(expected, abs=1e-8)


def test_a_step_that_jumps_its_band_hunts_and_ends_on_the_nearer_side():
    net = substation(1, 20.0)
    by_tap = {tap: solved(_with_tap(net, tap)).res_bus.vm_pu[2] for tap in (-3, -4)}
    near = 0.7 * by_tap[-4] + 0.3 * by_tap[-3]
    pps.create_regulator(net, "trafo", 0, vm_pu=(near - 1e-4, near + 1e-4))
    result = pps.power_flow(net, flow=ACTING)
    assert result.regulators[["after", "status"]].values.tolist() == [[-4, "hunting"]]
    assert "1 hunting" in result.summary()


def _with_tap(net, tap):
    net = copy.deepcopy(net)
    net.trafo["tap_pos"] = tap
    return net


def test_taps_that_fight_each_other_end():
    net = substation()
    pps.create_regulator(net, "trafo", 0, vm_pu=(1.03, 1.05))
    pps.create_regulator(net, "trafo", 1, vm_pu=(0.93, 0.95))
    table = pps.power_flow(net, flow=ACTING).regulators
    assert table.after.iloc[0] < 0 < table.after.iloc[1]
    assert "at_limit" in set(table.status)


def test_banks_at_one_bus_do_not_all_step_at_once():
    net = two_buses(60, 25, x_pu=0.3)
    for _ in range(6):
        pps.create_regulator(net, "shunt", pp.create_shunt(net, 1, -15.0, step=0), vm_pu=(0.97, 1.03))
    table = pps.power_flow(net, flow=ACTING).regulators
    assert (table.after.sum(), set(table.status)) == (2, {"in_band"})


def test_only_the_named_kinds_act():
    net = everything(0)
    table = pps.power_flow(net, flow={**ACTING, "regulate": ["remote"]}).regulators
    assert set(table.kind) == {"remote"}


@pytest.mark.parametrize("seed", range(4))
def test_apply_lets_runpp_find_the_same_state(seed):
    net = everything(seed)
    result = pps.power_flow(net, flow=ACTING)
    assert (result.regulators.after - result.regulators.before).abs().max() >= 1
    result.apply(net)
    assert solved(net).res_bus.vm_pu.values == pytest.approx(result.bus.vm_pu.values, abs=1e-7)


def test_runpp_confirms_a_regulated_solution():
    net = everything(1)
    solver = pps.Solver(net, flow="realistic").solve()
    confirmed = run_pandapower(net, solver.flow, solver)
    assert confirmed.res_bus.vm_pu.values == pytest.approx(solver.vm_pu.values, abs=1e-6)
    assert not net.trafo.tap_pos.any()


def test_neighbours_without_a_range_do_not_circulate():
    net = two_buses(50, 10, x_pu=0.1)
    first, second = pp.create_buses(net, 2, net.bus.vn_kv[0])
    pp.create_impedance(net, 1, first, 0.0, 0.22, 100)
    pp.create_impedance(net, first, second, 1e-4, 1e-4, 100)
    expected = solved(net).res_bus.vm_pu
    pp.create_gens(net, [first, second], 0.0, vm_pu=[1.012, 1.0], min_q_mvar=0.0, max_q_mvar=0.0)
    for release in (True, False):
        result = pps.power_flow(net, enforce_q_lims=True, release_q_lims=release)
        assert result.bus.vm_pu.values == pytest.approx(expected.values, abs=1e-7)


def test_a_failure_says_where():
    with pytest.raises(pps.ConvergenceError, match="bus 1"):
        pps.power_flow(two_buses(400, 100))


def test_regulators_are_stored_with_the_net(tmp_path):
    net = remote_case14()
    pps.write_net(net, tmp_path / "net.json")
    again = pps.read_net(tmp_path / "net.json")
    assert again.regulator.bus.tolist() == [11, 8]
    assert pps.Solver(again, flow=ACTING).vm_pu.values == pytest.approx(
        pps.Solver(net, flow=ACTING).vm_pu.values
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"element": "gen", "index": 0}, "either vm_pu or p_mw"),
        ({"element": "gen", "index": 99, "vm_pu": 1.0}, "99"),
        ({"element": "gen", "index": 0, "vm_pu": (1.0, 1.1)}, "one voltage"),
        ({"element": "shunt", "index": 0, "vm_pu": (1.1, 1.0)}, "above max_vm_pu"),
        ({"element": "shunt", "index": 0, "p_mw": 5.0}, "only a trafo"),
        ({"element": "gen", "index": 2, "vm_pu": 1.0}, "regulator"),
    ],
)
def test_a_bad_regulator_is_refused_and_leaves_the_net(arguments, message):
    net = remote_case14()
    with pytest.raises(pps.SecurityError, match=message):
        pps.create_regulator(net, **arguments)
    assert len(net.regulator) == 2


def tabulated(ids):
    net = network("empty")
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    for number in ids:
        lv, table = pp.create_bus(net, 20), {"tap_dependency_table": True, "id_characteristic_table": number}
        pp.create_transformer(net, 0, lv, "40 MVA 110/20 kV", tap_pos=0, **table)
        pp.create_load(net, lv, 20, 5)
    rows = {
        "step": [0, 1, 2],
        "voltage_ratio": [1, 1.02, 1.04],
        "angle_deg": 0.0,
        "vk_percent": [10.0, 11, 12],
    }
    tables = [pd.DataFrame({"id_characteristic": number, **rows, "vkr_percent": 0.1}) for number in (0, 1)]
    net["trafo_characteristic_table"] = pd.concat(tables, ignore_index=True)
    net.trafo.loc[0, "tap_pos"] = 2
    return net


def test_transformers_that_share_a_table_keep_their_own_taps():
    expected = solved(tabulated([0, 1])).res_bus.vm_pu
    assert pps.power_flow(tabulated([0, 0])).bus.vm_pu.values == pytest.approx(expected.values, abs=1e-8)


def test_a_position_that_the_table_lacks_is_an_error():
    net = tabulated([0, 1])
    net.trafo.loc[0, "tap_pos"] = 5
    with pytest.raises(pps.DataError, match="5"):
        pps.power_flow(net)
