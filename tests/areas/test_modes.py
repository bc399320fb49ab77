import copy
from functools import partial

import networkx as nx
import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from areas.grids import awkward, symmetric, with_devices
from pp_security.readers import empty_net
from random_nets import network


def dense_reduced(solver):
    """The classical matrix by dense elimination, with the bus of each row."""
    jacobian = solver.jacobian()
    full = jacobian.matrix.toarray()
    kept = np.array([kind == "q" and isinstance(bus, int) for kind, bus in jacobian.equations])
    through = np.linalg.solve(full[~kept][:, ~kept], full[~kept][:, kept])
    return full[kept][:, kept] - full[kept][:, ~kept] @ through, [bus for _, bus in jacobian.equations[kept]]


def assert_equals_dense(result, solver):
    matrix, buses = dense_reduced(solver)
    values, right = np.linalg.eig(matrix)
    order = np.argsort(np.abs(values))[: len(result.modes)]
    np.testing.assert_allclose(result.eigenvalues, values[order].real, rtol=1e-7, atol=1e-8)
    participation = (right * np.linalg.inv(right).T)[:, order].real
    np.testing.assert_allclose(result.participation.loc[buses], participation, atol=1e-6)


@pytest.mark.parametrize("build", [awkward, partial(network, "case300"), partial(network, "case33bw")])
def test_equal_to_a_dense_solution(build):
    solver = pps.Solver(build())
    assert_equals_dense(pps.qv_modes(solver, n_modes=12), solver)


def test_two_buses_have_a_closed_form():
    net = empty_net(sn_mva=100.0)
    pp.create_line_from_parameters(net, *pp.create_buses(net, 2, 100.0), 1.0, 0.0, 20.0, 0.0, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 0.0, 80.0)
    # Q = V (V - 1) / x gives V = 0.8, and dQ/dV = (2 V - 1) / x.
    assert pps.qv_modes(net).eigenvalues.tolist() == pytest.approx([3.0])


@pytest.mark.parametrize("build", [lambda: pps.cases.load("new_england39"), partial(network, "case300")])
def test_the_nose_has_a_zero_mode_and_the_others_stay_accurate(build):
    curve = pps.cpf(build(), enforce_q_lims=False)
    result = pps.qv_modes(curve)
    assert abs(result.eigenvalues[1]) < 1e-6 * result.eigenvalues[2]
    assert_equals_dense(result, curve.solver_at())
    assert result.shapes[1].idxmax() == curve.weak_buses.index[0]


def test_points_of_a_curve():
    net = pps.cases.load("ieee14")
    curve = pps.cpf(net, stop_at="full")
    smallest = [pps.qv_modes(curve, point=curve.critical_point + step).eigenvalues[1] for step in (-2, 2)]
    assert smallest[0] > 0 > smallest[1]
    np.testing.assert_allclose(
        pps.qv_modes(net, point="nose").eigenvalues, pps.qv_modes(curve).eigenvalues, atol=1e-6
    )
    with pytest.raises(pps.OptionError, match="has the points"):
        pps.qv_modes(curve, point=10_000)
    with pytest.raises(pps.OptionError, match="one point already"):
        pps.qv_modes(curve.solver_at(), point=0)


def test_branch_participation_follows_a_tcsc_that_holds_its_flow():
    net = network("case9")
    middle = pp.create_bus(net, 345.0)
    net.line.loc[1, "to_bus"] = middle
    pp.create_tcsc(net, middle, 4, 10, -40, 0.0, 142, controllable=False)
    net.tcsc["set_p_to_mw"] = pps.power_flow(net).branch.p_to_mw["tcsc", 0]
    net.tcsc["controllable"] = True
    result, solver, sides = pps.qv_modes(net, n_modes=1), pps.Solver(net), []
    for step in (1e-3, -1e-3):
        solver.set_injection(result.shapes.index, q_mvar=-step * result.shapes[1])
        sides.append(solver.tables()["branch"].ql_mvar)
    losses = (sides[0] - sides[1])[result.branch_participation.index]
    assert abs(result.branch_participation[1]["tcsc", 0]) > 0.01
    np.testing.assert_allclose(result.branch_participation[1], losses / losses.abs().max(), atol=1e-4)


@pytest.mark.parametrize("build", [awkward, with_devices])
def test_branch_and_generator_participation_equal_runpp(build):
    net = build()
    result = pps.qv_modes(net, n_modes=3)
    for mode in result.modes.index:
        sides = []
        for step in (0.01, -0.01):
            trial, shape = copy.deepcopy(net), result.shapes[mode].drop(13)
            pp.create_loads(trial, shape.index, 0.0, step * shape.to_numpy())
            pp.runpp(trial, tolerance_mva=1e-9, max_iteration=50)
            losses = [
                trial[f"res_{table}"].ql_mvar[index] for table, index in result.branch_participation.index
            ]
            at = [trial.res_gen.q_mvar[trial.gen.bus == bus].sum() for bus in (5, 8)]
            sides.append(np.array([*at, trial.res_ext_grid.q_mvar[0], *losses]))
        outputs, losses = np.split(sides[0] - sides[1], [3])
        np.testing.assert_allclose(
            result.branch_participation[mode], losses / np.abs(losses).max(), atol=1e-4
        )
        found = result.generator_participation[mode][[5, 8, 70]]
        np.testing.assert_allclose(found * np.abs(outputs).max(), outputs * found.abs().max(), atol=1e-7)
        assert result.generator_participation[mode].abs().max() == 1


def test_only_the_users_energised_buses_appear():
    classical, everything = pps.qv_modes(awkward(), n_modes=99), pps.all_bus_modes(awkward(), n_modes=99)
    assert classical.participation.index.tolist() == [3, 41, 12, 13, 55, 90, 201, 202, 17]
    assert (len(classical.modes), len(everything.modes)) == (8, 12)
    for result in (classical, everything):
        assert result.participation.loc[12].equals(result.participation.loc[13])
        np.testing.assert_allclose(result.participation.drop(13).sum(), 1)
        on_island = result.shapes.index.isin([200, 201, 202])
        assert not (result.shapes[on_island].any() & result.shapes[~on_island].any()).any()


def test_repeated_eigenvalues_keep_their_participation_whole():
    net = network("empty")
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(15, 15))
    pp.create_buses(net, 225, 110.0)
    pp.create_lines_from_parameters(net, *zip(*graph.edges, strict=True), 10.0, 0.06, 0.35, 0.0, 1.0)
    pp.create_ext_grid(net, 112)
    pp.create_loads(net, net.bus.index, 0.5, 0.2)
    for case in (net, symmetric("star")):
        result, (matrix, buses) = pps.qv_modes(case, n_modes=8), dense_reduced(pps.Solver(case))
        assert np.isclose(np.diff(result.eigenvalues), 0, atol=1e-6).any()
        np.testing.assert_allclose(result.eigenvalues, np.sort(np.linalg.eigvals(matrix).real)[:8])
        np.testing.assert_allclose(result.participation.sum(), 1)
        shapes = result.shapes.loc[buses]
        np.testing.assert_allclose(matrix @ shapes.to_numpy(), shapes * result.eigenvalues, atol=1e-6)


def test_a_singular_all_bus_matrix_is_refused_by_name():
    net = network("case33bw")
    net.load["scaling"] = 0.0
    with pytest.raises(pps.ConvergenceError, match="all-bus QV matrix is singular"):
        pps.all_bus_modes(net)
    for method in ("mode_shape", "row_angle"):
        with pytest.raises(pps.ConvergenceError, match="all-bus QV matrix is singular"):
            pps.voltage_areas(net, method=method)
    assert pps.qv_modes(net).eigenvalues.min() > 0
    assert pps.voltage_areas(net).eigenvalues[1] == pytest.approx(0, abs=1e-9)


def test_bad_options():
    with pytest.raises(pps.OptionError, match="n_modes"):
        pps.qv_modes(awkward(), n_modes=0)
    with pytest.raises(pps.OptionError, match="modes 1 to 2"):
        pps.qv_modes(awkward(), n_modes=2).plot(modes=3)
