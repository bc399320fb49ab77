import copy
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from areas.grids import awkward, line, with_devices
from pp_security.solver import Factors
from pp_security_areas._linear import reduced
from pp_security_areas._studies import sensitivities
from random_nets import network

STEP = 0.01


def differences(net, bus, column, **options):
    """Central differences of runpp: voltages by bus, and the reactive output of gens, ext_grids and svcs."""
    sides = []
    for step in (STEP, -STEP):
        trial = copy.deepcopy(net)
        pp.create_sgen(trial, bus, **{"p_mw": 0.0, column: step})
        pp.runpp(trial, tolerance_mva=1e-10, max_iteration=50, **options)
        outputs = pd.concat(
            sign * trial[f"res_{table}"].q_mvar.set_axis(trial[table].bus)[trial[table].in_service.to_numpy()]
            for table, sign in (("gen", 1), ("ext_grid", 1), ("svc", -1))
        )
        sides.append((trial.res_bus.vm_pu, outputs.groupby(level=0).sum()))
    return [(up - down) / (2 * STEP) for up, down in zip(*sides, strict=True)]


def zip_loads():
    net = awkward()
    net.load.loc[net.load.bus == 55, ["const_z_q_percent", "const_i_p_percent"]] = 60.0
    return net


@pytest.mark.parametrize(
    ("build", "buses", "options"),
    [
        (awkward, [13, 17, 8, 70, 202], {}),
        (awkward, [8, 90], {"enforce_q_lims": True}),
        (with_devices, [55, 90, 3, 201], {}),
        (zip_loads, [90, 3], {}),
        (partial(network, "case14"), [0, 13, 2], {"distributed_slack": True}),
    ],
)
def test_equal_to_finite_differences_of_runpp(build, buses, options):
    net = build()
    pp.set_user_pf_options(net, **options)
    result = pps.sensitivities(net, buses=buses)
    for bus in buses:
        (dv_dp, _), (dv_dq, outputs) = (differences(net, bus, column) for column in ("p_mw", "q_mvar"))
        assert result.dv_dq.index.equals(dv_dq.dropna().index)
        np.testing.assert_allclose(result.dv_dq[bus], dv_dq.dropna(), rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose(result.dv_dp[bus], dv_dp.dropna(), rtol=1e-5, atol=1e-9)
        shared = result.generator_map.index.intersection(outputs.index)
        np.testing.assert_allclose(result.generator_map[bus][shared], outputs[shared], atol=1e-5)
        assert outputs.drop(shared).abs().lt(1e-6).all()
        own = result.bus.loc[bus, ["dv_dq_pu_per_mvar", "dv_dp_pu_per_mw"]].astype(float)
        np.testing.assert_allclose(own, [dv_dq[bus], dv_dp[bus]], rtol=1e-5, atol=1e-9)


def test_a_source_at_its_limit_leaves_the_map():
    free, limited = (pps.sensitivities(awkward(), enforce_q_lims=on) for on in (False, True))
    assert free.generator_map.index.tolist() == [5, 8, 70, 200]
    assert limited.generator_map.index.tolist() == [5, 70, 200]
    assert [free.bus.held[8], limited.bus.held[8]] == [True, False]


def test_own_sensitivities_survive_the_pivoting_fallback(monkeypatch):
    usual = pps.sensitivities(network("case30"))
    np.testing.assert_allclose(usual.bus.dv_dq_pu_per_mvar, np.diag(usual.dv_dq), atol=1e-15)
    monkeypatch.setattr(Factors, "pivoted", True)
    pd.testing.assert_frame_equal(pps.sensitivities(network("case30")).bus, usual.bus)


def test_a_large_grid_keeps_the_weakest_columns(monkeypatch):
    grid = pps.Grid(network("case300"))
    whole = pps.sensitivities(grid)
    monkeypatch.setattr(sensitivities, "_MOST_BUSES_WHOLE", 200)
    monkeypatch.setattr(sensitivities, "_MOST_ENTRIES", 40_000)
    monkeypatch.setattr(reduced, "_BLOCK_ENTRIES", 2000)
    part = pps.sensitivities(grid)
    assert part.dv_dq.shape == (300, 100)
    assert part.dv_dq.columns[0] == whole.bus.dv_dq_pu_per_mvar.abs().idxmax()
    assert "100 most sensitive" in part.summary()
    pd.testing.assert_frame_equal(part.dv_dq, whole.dv_dq[part.dv_dq.columns])
    with pytest.raises(pps.OptionError, match="Choose fewer"):
        pps.sensitivities(grid, buses=list(range(300)))
    assert pps.sensitivities(grid, buses=list(range(300)), observed=[7, 3]).dv_dp.index.tolist() == [7, 3]


def test_a_solver_keeps_its_changes_and_is_left_alone():
    net = awkward()
    solver = pps.Solver(net)
    solver.set_in_service("line", 37, False)
    net.line.loc[37, "in_service"] = False
    before = solver.x.copy()
    pd.testing.assert_frame_equal(pps.sensitivities(solver).dv_dq, pps.sensitivities(net).dv_dq)
    assert (solver.x == before).all()


def test_a_grid_of_held_buses_has_zero_sensitivities():
    net = network("empty")
    line(net, *pp.create_buses(net, 2, 110.0))
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 5.0)
    result = pps.sensitivities(net)
    assert not result.dv_dq.to_numpy().any()
    np.testing.assert_allclose(result.generator_map, -np.eye(2))
    with pytest.raises(pps.DataError, match="no QV mode"):
        pps.qv_modes(net)
    for method in ("decoupled", "electrical_distance"):
        assert pps.voltage_areas(net, method=method).areas.n_buses.tolist() == [2]


@pytest.mark.parametrize(
    ("buses", "message"),
    [([3, 999], "no row 999"), (301, "without supply.*301"), ([], "empty"), ("3", "no row")],
)
def test_bad_buses(buses, message):
    with pytest.raises(pps.OptionError, match=message):
        pps.sensitivities(awkward(), buses=buses)


def test_the_nose_is_refused():
    nose = pps.cpf(pps.cases.load("new_england39")).solver_at()
    with pytest.raises(pps.ConvergenceError, match="singular"):
        pps.sensitivities(nose)
