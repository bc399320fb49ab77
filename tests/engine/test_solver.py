import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_security as pps
from pp_security.solver import kernels
from random_nets import network, random_net, solved, two_buses


def assert_follows(solver, net, **options):
    reference = solved(net, **options).res_bus.loc[solver.vm_pu.index]
    np.testing.assert_allclose(solver.vm_pu, reference.vm_pu, atol=1e-7)
    np.testing.assert_allclose(solver.va_degree, reference.va_degree, atol=1e-5)


@pytest.fixture(scope="module")
def mixed():
    return random_net(2, zip_loads=False)


def test_each_change_equals_the_same_change_of_the_net(mixed):
    net = copy.deepcopy(mixed)
    solver = pps.Solver(net)
    first, bus = solver.vm_pu, net.load.bus.iloc[2]

    def change(table, column, value, row=0):
        net[table].loc[net[table].index[row], column] = value
        return int(net[table].index[row])

    steps = [
        lambda: solver.set_power("load", change("load", ["p_mw", "scaling"], (40, 1)), p_mw=40),
        lambda: solver.set_power("sgen", change("sgen", "q_mvar", -1 / 0.8), q_mvar=-1),
        lambda: solver.set_power("gen", change("gen", "p_mw", 50 / 0.9), p_mw=50),
        lambda: (solver.set_injection(bus, p_mw=7, q_mvar=3), pp.create_sgen(net, bus, 7, 3)),
        lambda: (solver.set_shunt(bus, p_mw=1, q_mvar=-9), pp.create_shunt(net, bus, -9, 1)),
        lambda: solver.set_shunt_step(change("shunt", "step", 4), 4),
        lambda: solver.set_tap("trafo", change("trafo", "tap_pos", 5), 5),
        lambda: solver.set_tap("trafo", change("trafo", "tap_pos", -4, row=1), -4),
        lambda: solver.set_tap("trafo3w", change("trafo3w", "tap_pos", 6), 6),
        lambda: solver.set_voltage("gen", change("gen", "vm_pu", 1.04, row=2), 1.04),
        lambda: solver.set_in_service("line", change("line", "in_service", False), False),
        lambda: solver.set_in_service("line", change("line", "in_service", True, row=11), True),
        lambda: solver.set_in_service("gen", change("gen", "in_service", False, row=3), False),
        lambda: solver.set_in_service("xward", change("xward", "in_service", False), False),
        lambda: solver.set_in_service("dcline", change("dcline", "in_service", False), False),
        lambda: solver.set_in_service("ext_grid", change("ext_grid", "in_service", False, row=1), False),
        lambda: solver.set_in_service("trafo3w", change("trafo3w", "in_service", False), False),
        lambda: solver.set_in_service("trafo3w", change("trafo3w", "in_service", True), True),
    ]
    for step in steps:
        before = solver.voltages
        step()
        assert not np.allclose(solver.voltages, before, atol=1e-6, rtol=0, equal_nan=True)
        assert_follows(solver, net)
    solver.reset()
    pd.testing.assert_series_equal(solver.vm_pu, first, atol=1e-8)


def test_a_grid_without_buses_or_switches(mixed):
    grid, fusing = pps.Grid(mixed), mixed.switch[mixed.switch.et == "b"].iloc[0]
    for table, index, column in (("bus", fusing.bus, "in_service"), ("switch", fusing.name, "closed")):
        net = copy.deepcopy(mixed)
        net[table].loc[index, column] = False
        assert_follows(pps.Solver(grid.without([(table, index)])), net)
    assert_follows(pps.Solver(grid), mixed)


def test_neither_the_net_nor_the_grid_sees_the_other(mixed):
    net = copy.deepcopy(mixed)
    grid = pps.Grid(net)
    pps.cpf(grid)
    assert pp.to_json(net) == pp.to_json(mixed)
    net.load["p_mw"] *= 2
    pp.create_svc(net, net.bus.index[0], 1, -10, 1.0, 140)
    assert grid.net.svc.empty
    assert_follows(pps.Solver(grid), grid.net)
    assert_follows(pickle.loads(pickle.dumps(pps.Solver(grid))), mixed)


def test_a_copy_is_independent_and_a_failure_loses_nothing():
    solver = pps.Solver(two_buses()).solve()
    before, other = solver.vm_pu[1], solver.copy()
    other.set_power("load", 0, p_mw=500)
    assert not other.try_solve()
    with pytest.raises(pps.ConvergenceError, match="no solution"):
        _ = other.vm_pu
    assert solver.vm_pu[1] == before
    other.reset()
    assert other.vm_pu[1] == pytest.approx(before)
    other.set_in_service("ext_grid", 0, False)
    with pytest.raises(pps.ConvergenceError, match="no slack"):
        other.solve()


def test_a_held_voltage_is_a_condenser():
    net = network("case14")
    solver = pps.Solver(net)
    solver.hold_voltage(13, 0.9)
    pp.create_gen(net, 13, 0, vm_pu=0.9)
    assert_follows(solver, net)


def test_the_labelled_jacobian_inverts_finite_differences_of_runpp():
    net = network("case14")
    pp.toolbox.reindex_buses(net, {bus: 100 - 3 * bus for bus in net.bus.index})
    solver, bus = pps.Solver(net), 100 - 3 * 13
    jacobian = solver.jacobian().to_frame()
    assert jacobian.shape == (22, 22)
    inverse = pd.DataFrame(np.linalg.inv(jacobian), index=jacobian.columns, columns=jacobian.index)
    results = []
    for q_mvar in (-0.05, 0.05):
        nudged = copy.deepcopy(net)
        pp.create_sgen(nudged, bus, 0, q_mvar)
        results.append(solved(nudged, tolerance_mva=1e-11).res_bus)
    slope = (results[1] - results[0]) / (0.1 / net.sn_mva)
    column = inverse["q", bus]
    np.testing.assert_allclose(column["vm"], slope.vm_pu[column["vm"].index], atol=1e-6)
    np.testing.assert_allclose(np.degrees(column["va"]), slope.va_degree[column["va"].index], atol=1e-5)
    change = np.zeros((solver.grid.n_nodes, 2))
    change[solver.grid.nodes(bus), 1] = 1
    np.testing.assert_allclose(
        solver.grid.by_bus(solver.factorize().solve(change)[:, 1]), slope.vm_pu, atol=1e-6
    )
    assert solver.jacobian(full=True).matrix.shape == (28, 28)


def test_the_jacobian_kernel_equals_finite_differences_with_every_kind_of_equation():
    net = random_net(1)
    ring = net.bus.index
    pp.create_svc(net, ring[1], 2000, -4000, 1.1, 140)
    pp.create_ssc(net, ring[3], 1, 20, 1.0)
    pp.create_tcsc(net, ring[0], ring[4], 10, -40, 0, 100, controllable=False)
    flow_mw = pps.power_flow(net, enforce_q_lims=True, distributed_slack=True).branch.p_to_mw["tcsc", 0]
    net.tcsc[["controllable", "set_p_to_mw"]] = True, 0.9 * flow_mw
    solver = pps.Solver(net, enforce_q_lims=True, distributed_slack=True).solve()
    system, work, x = solver.system, solver.work, solver.x.copy()
    assert {kernels.DEAD, kernels.REF, kernels.PV, kernels.PQ, kernels.AT_MAX} <= set(system.kind)
    assert (system.kind[solver.grid.n_nodes :] == kernels.PV).sum() == 2
    factors, rng = solver.factorize(), np.random.default_rng(0)
    move = rng.normal(size=x.shape) * np.column_stack([system.kind >= kernels.PV, system.kind > kernels.DEAD])
    residuals = []
    for sign in (-1, 1):
        kernels.mismatch(system, x + sign * 1e-6 * move, work)
        residuals.append(work.residual.copy())
    np.testing.assert_allclose(factors.solve((residuals[1] - residuals[0]) / 2e-6), move, atol=1e-5)
    other = rng.normal(size=x.shape)
    assert np.vdot(other, factors.solve(move)) == pytest.approx(
        np.vdot(factors.solve(other, transposed=True), move)
    )
    assert solver.jacobian().equations.is_unique


@settings(max_examples=30)
@given(st.integers(0, 10_000))
def test_with_release_every_unit_agrees_with_its_limits(seed):
    net, rng = network("case118"), np.random.default_rng(seed)
    net.gen["vm_pu"] += rng.normal(0, 0.015, len(net.gen))
    net.gen[["min_q_mvar", "max_q_mvar"]] *= rng.uniform(0.6, 1.2, (len(net.gen), 1))
    units = pps.power_flow(net, enforce_q_lims=True, release_q_lims=True).generator.loc["gen"]
    above = units.vm_pu - net.gen.vm_pu
    assert units.q_mvar.between(net.gen.min_q_mvar - 1e-4, net.gen.max_q_mvar + 1e-4).all()
    assert ((above > -1e-7) | (units.q_mvar > net.gen.max_q_mvar - 1e-4)).all()
    assert ((above < 1e-7) | (units.q_mvar < net.gen.min_q_mvar + 1e-4)).all()


def test_release_frees_a_unit_that_runpp_leaves_at_the_wrong_limit():
    net = two_buses(p_mw=20, q_mvar=0, x_pu=0.2)
    pp.create_bus(net, 100.0)
    pp.create_line_from_parameters(net, 1, 2, 1.0, 0.0, 2.0, 0.0, 1.0)
    pp.create_gen(net, 1, 0, vm_pu=1.0, min_q_mvar=-20, max_q_mvar=20)
    pp.create_gen(net, 2, 0, vm_pu=1.03, min_q_mvar=-5, max_q_mvar=5)
    held = pps.power_flow(net, enforce_q_lims=True)
    assert held.bus.vm_pu[1] == pytest.approx(solved(net, enforce_q_lims=True).res_bus.vm_pu[1])
    assert held.generator.at_limit["gen"].tolist() == ["min", "max"]
    released = pps.power_flow(net, enforce_q_lims=True, release_q_lims=True)
    assert released.generator.at_limit["gen"].tolist() == ["", "max"]
    assert released.bus.vm_pu[1] == pytest.approx(1.0)


def test_a_unit_that_would_cycle_is_held_with_a_warning():
    # Behind a capacitive tie, less Q raises the voltage, so no state agrees with the limit.
    net = two_buses(p_mw=0, q_mvar=0, x_pu=-0.2)
    pp.create_gen(net, 1, 0, vm_pu=0.95, min_q_mvar=-100, max_q_mvar=5)
    with pytest.warns(pps.SecurityWarning, match="kept leaving and reaching"):
        result = pps.power_flow(net, enforce_q_lims=True, release_q_lims=True)
    assert result.generator.q_mvar["gen", 0] == pytest.approx(5)


def test_units_at_one_bus_stay_inside_their_own_limits():
    net = two_buses(q_mvar=60)
    for limits in ((-5, 5), (np.nan, 8), (2, np.nan)):
        pp.create_gen(net, 1, 0, vm_pu=1.0, min_q_mvar=limits[0], max_q_mvar=limits[1])
    result = pps.power_flow(net, enforce_q_lims=True)
    q_mvar = result.generator.q_mvar["gen"]
    assert q_mvar.sum() == pytest.approx(60 + result.branch.q_to_mvar.iloc[0])
    assert q_mvar[0] <= 5
    assert q_mvar[1] <= 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.set_power("load", 7, p_mw=1), r"net\.load, row 7"),
        (lambda s: s.set_power("load", 0, p_mw=np.nan), "p_mw must be finite"),
        (lambda s: s.set_power("load", 0, p_mw=[1, 2]), "one for each"),
        (lambda s: s.set_power("line", 0, p_mw=1), "set_power sets"),
        (lambda s: s.set_injection(9, p_mw=1), "net.bus has no row 9"),
        (lambda s: s.set_tap("line", 0, 1), "not a trafo"),
        (lambda s: s.set_voltage("ext_grid", 0, 0), "above 0"),
        (lambda s: s.set_in_service("bus", 1, False), "Grid.without"),
        (lambda s: s.set_in_service("line", [0, 5], False), "no such element"),
        (lambda s: s.adopt(s.x * 0.5, s.system.kind), "does not solve"),
    ],
)
def test_a_refused_change_changes_nothing(call, message):
    solver = pps.Solver(two_buses()).solve()
    before = solver.vm_pu
    with pytest.raises(pps.SecurityError, match=message):
        call(solver)
    pd.testing.assert_series_equal(solver.solve().vm_pu, before)


@pytest.mark.slow
def test_release_finds_a_solution_where_switching_one_way_does_not():
    net = network("case3120sp")
    solver = pps.Solver(net, enforce_q_lims=True)
    assert solver.try_solve()
    assert solver.settled
    assert not pps.Solver(solver.grid, enforce_q_lims=True, release_q_lims=False).try_solve()
