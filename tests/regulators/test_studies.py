"""Regulators in the studies, against plain power flows."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower import control

import pp_security as pps
from contingency.helpers import recorded
from pp_security_cpf import margin
from random_nets import network, solved, two_buses
from regulators.regulated_nets import ACTING, everything, remote_case14, substation


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "flow"), [(0, ACTING), (1, "realistic"), (2, {"regulate": True})])
def test_a_batch_agrees_with_a_solver_for_each_outage(seed, flow):
    net = everything(seed)
    result, recorder = recorded(net, elements=["default", "generator", "shunt", "bus"], flow=flow)
    intact, n_moved = pps.Solver(net, flow=flow).solve(), 0
    for case in result.cases.itertuples():
        after = intact.after(case.outage)
        assert after.try_solve() == case.converged, case.outage
        if not case.converged:
            continue
        assert recorder[case.outage]["vm_pu"].values == pytest.approx(
            after.vm_pu.values, abs=2e-7, nan_ok=True
        )
        loading = after.tables()["branch"].loading_percent.max()
        assert case.max_loading_percent == pytest.approx(loading, abs=1e-3), case.outage
        table, listed = after.regulation(), result.moves[result.moves.case == case.Index]
        steps = (table.after - intact.regulation().after)[table.index[table.kind != "remote"]]
        assert set(steps.index[steps.abs() > 0.1]) <= set(
            zip(listed.element, listed.element_index, strict=True)
        )
        for move in listed.itertuples():
            assert move.after == pytest.approx(table.after[move.element, move.element_index], abs=1e-4)
        n_moved += len(listed)
    assert n_moved > 20


def test_taps_that_restore_the_load_make_an_outage_insecure():
    net = substation()
    for trafo in net.trafo.index:
        control.DiscreteTapControl(net, trafo, 1.0, 1.025)
    theirs = copy.deepcopy(net)
    pp.runpp(theirs, run_control=True, numba=False, max_iteration=100)
    theirs.line.loc[0, "in_service"] = False
    pp.runpp(theirs, run_control=True, numba=False, max_iteration=100)
    result = pps.contingencies(net, elements="line", flow="realistic")
    assert result.cases.min_vm_pu.min() == pytest.approx(theirs.res_bus.vm_pu.min(), abs=1e-7)
    assert "regulators move: 2" in result.summary()
    assert pps.assess(net, skip=["areas", "n2"]).insecure


def test_a_run_says_when_regulators_stood_still_and_a_checkpoint_knows_them(tmp_path):
    net, path = everything(0), tmp_path / "run.npz"
    assert any("stood still" in note for note in pps.contingencies(net).notes)
    pps.contingencies(net, flow=ACTING, checkpoint=path, max_evaluations=20)
    resumed, fresh = pps.contingencies(net, flow=ACTING, checkpoint=path), pps.contingencies(net, flow=ACTING)
    assert len(resumed.moves) == len(fresh.moves) > 0
    net.regulator.loc[0, "min_vm_pu"] = 0.99
    with pytest.raises(pps.FileError, match="another net"):
        pps.contingencies(net, flow=ACTING, checkpoint=path)
    with pytest.raises(pps.OptionError, match="regulate needs"):
        pps.contingencies(net, flow=ACTING, solver="dc")


def stepped_nose(net, step=0.02):
    """Raise the load by plain power flows, each from the last, and halve the step when one fails."""
    solver, multiplier = pps.Solver(net, flow=ACTING).solve(), 1.0
    power, source_p = solver.state.injection_power.copy(), solver.state.source_p.copy()
    while step > 1e-6:
        trial = solver.copy()
        trial.set_schedule(power * (multiplier + step), source_p * (multiplier + step))
        if trial.try_solve(thorough=False) and trial.settled:
            solver, multiplier = trial, multiplier + step
        else:
            step /= 2
    return multiplier


NOSES = {
    "remote": remote_case14,
    "shared": lambda: remote_case14(((2, 9), (3, 9))),
    "far": lambda: remote_case14(((1, 13),)),
    "slope": lambda: remote_case14(slope_pu_per_mvar=5e-4),
    "everything": lambda: everything(0),
    "another": lambda: everything(3),
}


@pytest.mark.parametrize("name", NOSES)
def test_a_nose_against_stepped_power_flows(name):
    net = NOSES[name]()
    result = pps.cpf(net, flow=ACTING)
    assert result.stop_reason in ("nose", "limit_induced", "regulator_induced")
    assert result.max_loading == pytest.approx(stepped_nose(net), abs=2e-4)
    assert pps.cpf(net, flow=ACTING, max_step_pu=0.2).max_loading == pytest.approx(
        result.max_loading, abs=2e-4
    )
    for point in (len(result.curve) // 2, result.critical_point):
        assert result.solver_at(point).vm_pu.values == pytest.approx(result.vm_pu.iloc[point].values)


def with_a_bank():
    net = two_buses(40, 15, x_pu=0.5)
    pps.create_regulator(net, "shunt", pp.create_shunt(net, 1, -10.0, step=0, max_step=4), vm_pu=(0.85, 1.05))
    return net


def test_a_bank_steps_in_along_the_curve_and_the_nose_has_its_closed_form():
    result = pps.cpf(with_a_bank(), flow=ACTING)
    moves = result.events[result.events.event == "regulator_move"]
    assert (moves.setting.iloc[-1], set(moves.element)) == (4, {"shunt"})
    assert "regulator_limit" in set(result.events.event)
    # The bank and the line are a source of 1 / (1 - XB) behind X / (1 - XB).
    source, reactance, load = 1 / 0.8, 0.5 / 0.8, 0.4 + 0.15j
    assert result.max_loading == pytest.approx(
        source**2 / (2 * reactance * (abs(load) + load.imag)), abs=1e-6
    )
    curve = pps.qv_curves(with_a_bank(), buses=1, flow=ACTING).margins
    assert curve.margin_mvar[1] == pytest.approx(100 * (0.625 - 0.625 * 0.4**2 / 1.5625 - 0.15), abs=1e-3)


def test_a_bound_is_met_with_the_taps_moved():
    net = substation()
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 0.0
    net.line["length_km"] = 20.0
    for trafo in net.trafo.index:
        pps.create_regulator(net, "trafo", trafo, vm_pu=1.0)
    result = pps.cpf(net, flow=ACTING, max_loading_percent=90)
    net.load["scaling"] = result.max_loading
    assert pps.power_flow(net, flow=ACTING).branch.loading_percent.max() == pytest.approx(90, abs=0.01)


@pytest.mark.parametrize("name", ["remote", "shared", "slope"])
def test_derivatives_against_finite_differences(name):
    net = NOSES[name]()
    found = pps.sensitivities(net, flow=ACTING)
    for bus in (5, 9, 11, 13):
        solver = pps.Solver(net, flow=ACTING)
        before = solver.vm_pu
        solver.set_injection(bus, q_mvar=0.01)
        assert found.dv_dq[bus].values == pytest.approx((solver.vm_pu - before).values / 0.01, abs=2e-6)
    solver = pps.Solver(net, flow=ACTING)
    end = margin(solver)
    solver.set_injection(13, q_mvar=0.01)
    slope = (margin(solver).max_loading - end.max_loading) / 0.01 * net.sn_mva
    assert end.per_q[solver.grid.nodes(13)[0]] == pytest.approx(slope, rel=5e-3)
    assert len(pps.voltage_areas(net, flow=ACTING, n_areas=2).areas) == 2
    weakest = pps.qv_modes(net, flow=ACTING, point="nose").eigenvalues.iloc[0]
    assert abs(weakest) < 1e-3 or end.stop_reason != "nose"


def test_secondary_control_holds_the_pilot_buses():
    net = network("case39")
    result = pps.secondary_control(net, areas=pps.voltage_areas(net, n_areas=4))
    assert result.margin_without_percent == pytest.approx(pps.cpf(net).margin_percent, abs=1e-4)
    assert "regulator" not in net
    result.apply(net)
    assert 100 * (stepped_nose(net) - 1) == pytest.approx(result.margin_percent, abs=0.02)
    net.load["q_mvar"] *= 1.05
    found, units = pps.power_flow(net, flow=ACTING), result.units
    assert found.bus.vm_pu[units.pilot_bus].values == pytest.approx(units.vm_pu.values, abs=1e-7)
    level = found.generator.q_mvar[units.index] / net.gen.max_q_mvar[units.index.get_level_values(1)].values
    free = found.generator.at_limit[units.index] == ""
    assert level[free].groupby(units.area).agg(np.ptp).max() < 1e-5
    assert len(result.plot().lines) > 4
    with pytest.raises(pps.OptionError, match="pilot buses are"):
        pps.secondary_control(net, vm_pu={999: 1.0})


def test_no_capacitor_is_bought_for_what_the_taps_do():
    net = substation(1, 25.0)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 0.0
    pps.create_regulator(net, "trafo", 0, vm_pu=(0.99, 1.01))
    options = {"candidates": [2], "min_vm_pu": 0.96, "bank_mvar": 2.0, "bank_cost": 1e7, "seed": 0}
    assert len(pps.place_capacitors(net, max_evaluations=50, **options).plan) == 1
    result = pps.place_capacitors(net, flow=ACTING, max_evaluations=50, **options)
    assert result.plan.empty
    assert result.feasible


def test_planners_leave_regulated_devices_alone_and_say_so():
    net = everything(0)
    pp.create_shunt(net, 7, -5.0, step=0, max_step=3)
    regulated = set(zip(net.regulator.element, net.regulator.element_index, strict=True))
    options = {"outages": [("line", 9)], "flow": ACTING, "controls": ["shunt", "tap", "set_point"]}
    with pytest.warns(pps.SecurityWarning, match="leaves those alone"):
        result = pps.select_controls(net, max_evaluations=40, seed=0, **options)
    assert len(result.plan)
    assert regulated.isdisjoint(zip(result.plan.element, result.plan.element_index, strict=True))
    result.apply(net)
    after = margin(pps.Solver(net, flow=ACTING).solve().after(("line", 9)))
    assert after.max_loading == pytest.approx(result.margins.max_loading.iloc[-1], abs=2e-3)


def test_a_remedy_holds_with_the_taps_acting():
    net = substation()
    for trafo in net.trafo.index:
        pps.create_regulator(net, "trafo", trafo, vm_pu=(1.0, 1.025))
    pp.create_shunt(net, 1, -4.0, step=0, max_step=6)
    with pytest.warns(pps.SecurityWarning, match="leaves those alone"):
        result = pps.remedies(net, outages=[("line", 0)])
    assert (result.cases.status.tolist(), result.actions.element.tolist()) == (["cleared"], ["shunt"])
    result.apply(net, outage=("line", 0))
    vm_pu = solved(net, max_iteration=100).res_bus.vm_pu
    assert vm_pu[1] >= 0.9 - 1e-4
    assert 1.0 <= vm_pu[2] <= 1.025


def test_a_simulation_starts_at_rest_from_moved_taps():
    result = pps.simulate(everything(0), events=[], typical_data=True, flow=ACTING, end_s=1.0)
    expected = pps.power_flow(everything(0), flow=ACTING).bus.vm_pu
    assert result.vm_pu.iloc[-1].values == pytest.approx(expected.values, abs=1e-6)
