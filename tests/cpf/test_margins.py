"""Margins against closed forms, published figures, and runpp at the traced points."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_security as pps
from pp_security_cpf import margin
from random_nets import network, random_net, solved, two_buses

# From walking the load up with runpp alone, without Q limits.
WALKED = {
    "case9": 2.48539,
    "case14": 4.06025,
    "case30": 5.47884,
    "case_ieee30": 2.95881,
    "case39": 2.13570,
    "case57": 1.47159,
    "case118": 3.18756,
    "case300": 1.41629,
    "case33bw": 3.62218,
    "case24_ieee_rts": 2.23302,
    "case1354pegase": 1.52823,
    "case2869pegase": 1.79472,
    "create_cigre_network_mv": 2.44199,
    "example_multivoltage": 1.63443,
}


def two_bus_nose(p, q, r, x, source=1.0):
    """The multiplier and the voltage at which the quartic in V has a double root."""
    drop, size = p * r + q * x, np.hypot(p, q) * np.hypot(r, x)
    return source**2 / (2 * (drop + size)), source * np.sqrt(size / (2 * (drop + size)))


def scaled(net, multiplier):
    net = copy.deepcopy(net)
    net.load[["p_mw", "q_mvar"]] *= multiplier
    net.gen["p_mw"] *= multiplier
    net.sgen["p_mw"] *= multiplier
    return net


@settings(max_examples=40)
@given(st.floats(1, 120), st.floats(-0.5, 1.5), st.floats(0, 0.3), st.floats(0.05, 0.6), st.floats(0.95, 1.1))
def test_the_two_bus_closed_form(p_mw, tangent, r, x, source):
    result = pps.cpf(two_buses(p_mw, p_mw * tangent, r, x, source))
    nose, vm_pu = two_bus_nose(p_mw / 100, p_mw * tangent / 100, r, x, source)
    assert result.stop_reason == "nose"
    assert result.max_loading == pytest.approx(nose, rel=1e-7)
    assert result.margin_mw == pytest.approx((nose - 1) * p_mw, abs=1e-4)
    assert result.vm_pu[1].iloc[-1] == pytest.approx(vm_pu, abs=1e-5)


def test_both_branches_follow_the_closed_form():
    result = pps.cpf(two_buses(40, 15), stop_at="full")
    p, q = 0.4 * result.curve.loading, 0.15 * result.curve.loading
    half = 0.5 - q * 0.5
    side = np.where(result.curve.index <= result.critical_point, 1, -1)
    expected = np.sqrt(half + side * np.sqrt(np.maximum(half**2 - 0.25 * (p**2 + q**2), 0)))
    np.testing.assert_allclose(
        result.vm_pu[1].drop(result.critical_point), expected.drop(result.critical_point), atol=1e-6
    )
    assert result.curve.loading.iloc[-1] == pytest.approx(1)
    assert result.curve.load_mw.max() == pytest.approx(40 * result.max_loading)
    assert result.stop_reason == "nose"


@pytest.mark.parametrize("name", WALKED)
def test_pandapower_networks(name):
    assert pps.cpf(network(name), enforce_q_lims=False).max_loading == pytest.approx(WALKED[name], abs=1e-5)


@pytest.mark.parametrize(
    ("case", "growth", "expected", "tolerance"),
    [
        ("ieee14", "slack", 1.6071, 1e-4),
        ("brazil107", "slack", 1.0734, 5e-4),
        ("ieee14", "proportional", 1.6215, 5e-5),
        ("brazil107", "proportional", 1.1225, 5e-5),
    ],
)
def test_the_margins_of_silva(case, growth, expected, tolerance):
    assert pps.cpf(pps.cases.load(case), growth=growth).max_loading == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("case", ["ieee14", "brazil107"])
def test_the_worst_outages_with_their_negative_margins(case, reference_data):
    expected = json.loads((reference_data / "corrective-control" / "expected.json").read_text())[case]
    solver = pps.Solver(pps.cases.load(case), enforce_q_lims=True)
    branches, rows = solver.grid.branches, [row for row in expected["full_n_minus_1"]["worst"] if row[3]]
    for first, second, circuit, loading, _ in rows:
        row = np.flatnonzero((np.sort(branches.buses) == sorted([first, second])).all(axis=1))[circuit - 1]
        solver.reset()
        solver.set_in_service(branches.table[row], branches.index[row], False)
        assert margin(solver, "slack").max_loading == pytest.approx(loading, abs=1e-3), (first, second)
    assert min(row[3] for row in rows) < 1


def assert_point_is_a_solution(net, result, point, release):
    """runpp, with each limited unit as a fixed injection, must stay at the point that it is started from."""
    tables = result.solver_at(point).tables()
    net, units = scaled(net, result.curve.loading[point]), tables["generator"].loc["gen"]
    net.sgen["q_mvar"] = net.sgen.q_mvar.clip(net.sgen.get("min_q_mvar"), net.sgen.get("max_q_mvar"))
    gens = net.gen[net.gen.in_service & ~net.gen.slack & units.vm_pu.notna()]
    limited = gens[units.at_limit[gens.index] != ""]
    at_max = units.at_limit[limited.index] == "max"
    q_mvar = limited.max_q_mvar.where(at_max, limited.min_q_mvar)
    if len(limited):
        pp.create_sgens(
            net, limited.bus.to_numpy(), (limited.p_mw * limited.scaling).to_numpy(), q_mvar.to_numpy()
        )
    net.gen.loc[limited.index, "in_service"] = False
    start = tables["bus"].fillna({"vm_pu": 1.0, "va_degree": 0.0})
    reference = solved(net, init_vm_pu=start.vm_pu.to_numpy(), init_va_degree=start.va_degree.to_numpy())
    np.testing.assert_allclose(result.vm_pu.loc[point], reference.res_bus.vm_pu[net.bus.index], atol=1e-6)
    free = gens.drop(limited.index)
    assert reference.res_gen.q_mvar[free.index].between(free.min_q_mvar - 1e-3, free.max_q_mvar + 1e-3).all()
    if release:
        above = (units.vm_pu[limited.index] - limited.vm_pu)[limited.max_q_mvar > limited.min_q_mvar]
        assert (above.where(at_max, -above) < 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "release"), [("case14", True), ("case39", False), ("case118", True)])
def test_every_point_solves_the_equations_within_the_limits(name, release):
    net = network(name)
    result = pps.cpf(net, release_q_lims=release, max_step_pu=0.06)
    assert result.curve.loading.is_monotonic_increasing
    # At the nose itself runpp's Jacobian is singular, so `solver_at` alone checks the equations there.
    assert result.solver_at().vm_pu.min() == pytest.approx(result.curve.min_vm_pu.iloc[-1])
    for point in result.curve.index[: -1 if result.stop_reason == "nose" else None]:
        assert_point_is_a_solution(net, result, point, release)


@pytest.mark.parametrize("seed", range(4))
def test_nets_with_every_element(seed):
    net = random_net(seed)
    result = pps.cpf(net)
    assert result.stop_reason in ("nose", "limit_induced")
    assert set(result.weak_buses.index) == set(result.vm_pu.columns[result.vm_pu.notna().all()])
    point = result.critical_point - 1
    near = pps.power_flow(scaled(net, result.curve.loading[point]), enforce_q_lims=True, release_q_lims=True)
    np.testing.assert_allclose(near.bus.vm_pu, result.vm_pu.loc[point], atol=1e-6)
    with pytest.raises(pps.ConvergenceError):
        pps.power_flow(scaled(net, result.max_loading * 1.001), enforce_q_lims=True, release_q_lims=True)


def with_condenser(max_q_mvar):
    net = two_buses(p_mw=50, q_mvar=0)
    pp.create_gen(net, 1, 0, vm_pu=1.0, min_q_mvar=-300, max_q_mvar=max_q_mvar)
    return net


def test_a_limit_met_late_induces_the_collapse_at_once():
    # At 1 pu over X = 0.5, P = 2 sin(d) and Q = 2 (1 - cos(d)). Past 60 degrees, 1 pu is the low solution.
    result = pps.cpf(with_condenser(150))
    assert result.stop_reason == "limit_induced"
    assert result.max_loading == pytest.approx(2 * np.sin(np.arccos(1 - 0.75)) / 0.5, rel=1e-8)
    assert result.events.event.tolist() == ["q_max", "limit_induced"]
    assert "limit-induced collapse (gen 0)" in result.summary()


def test_a_limit_met_early_leads_on_to_a_nose():
    result = pps.cpf(with_condenser(30))
    assert result.events.event.tolist() == ["q_max", "nose"]
    assert result.events.loading[0] == pytest.approx(2 * np.sin(np.arccos(1 - 0.15)) / 0.5, rel=1e-8)
    assert result.max_loading == pytest.approx(np.sqrt(1 + 4 * 0.3 * 0.5) / 0.5, rel=1e-8)


def test_a_limit_that_binds_from_the_start_is_released():
    net = two_buses(p_mw=20, q_mvar=20)
    pp.create_shunt(net, 1, -60)
    pp.create_gen(net, 1, 0, vm_pu=1.0, min_q_mvar=-10, max_q_mvar=25)
    released, held = pps.cpf(net), pps.cpf(net, release_q_lims=False)
    assert list(zip(released.events.event, released.events.point == 0, strict=True))[:3] == [
        ("q_min", True),
        ("q_release", False),
        ("q_max", False),
    ]
    assert released.vm_pu.loc[released.events.point[1], 1] == pytest.approx(1.0, abs=1e-8)
    assert held.events.event.tolist() == ["q_min", "nose"]
    assert held.max_loading < released.max_loading - 0.3


@pytest.mark.parametrize("overload", [1.02, 1.5, 4.0, 30.0])
def test_a_grid_without_a_solution_gets_a_negative_margin(overload):
    net = network("case14")
    limit = pps.cpf(net).max_loading
    result = pps.cpf(scaled(net, limit * overload))
    assert result.max_loading == pytest.approx(1 / overload, rel=1e-6)
    assert result.margin_mw == pytest.approx(net.load.p_mw.sum() * limit * (1 - overload), rel=1e-6)
    assert result.curve.loading[0] < result.max_loading


@pytest.mark.parametrize("difference", [0.0, 1e-6, 1e-3])
def test_twin_feeders_collapse_when_the_weaker_does(difference):
    net = two_buses()
    pp.create_line_from_parameters(
        net, 0, pp.create_bus(net, 100.0), 1.0, 0.0, 50 * (1 + difference), 0.0, 1.0
    )
    pp.create_load(net, 2, 40, 15)
    result = pps.cpf(net)
    assert result.stop_reason == "nose"
    assert result.max_loading == pytest.approx(
        two_bus_nose(0.4, 0.15, 0, 0.5 * (1 + difference))[0], rel=1e-6
    )


def test_an_svc_at_its_limit_collapses_as_a_capacitor():
    net, fixed = two_buses(), two_buses()
    pp.create_svc(net, 1, 100, -250, 1.0, 140)
    pp.create_shunt(fixed, 1, -40)
    result = pps.cpf(net, enforce_q_lims=False)
    assert result.events[["event", "element"]].iloc[0].tolist() == ["q_max", "svc"]
    assert result.max_loading == pytest.approx(pps.cpf(fixed).max_loading, rel=1e-7)


def test_a_tcsc_holds_its_flow_until_its_limit():
    net = two_buses()
    pp.create_tcsc(net, 0, 1, 40, -400, -20, 120, max_angle_degree=122)
    fixed = copy.deepcopy(net)
    result = pps.cpf(net)
    assert result.events.event.tolist() == ["tcsc_limit", "nose"]
    assert result.solver_at(1).tables()["branch"].p_to_mw["tcsc", 0] == pytest.approx(-20)
    fixed.tcsc[["controllable", "thyristor_firing_angle_degree"]] = False, 122
    assert result.max_loading == pytest.approx(pps.cpf(fixed).max_loading, rel=1e-7)


def test_loads_of_constant_impedance_never_collapse():
    net = two_buses()
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    result = pps.cpf(net)
    assert result.stop_reason == "no_collapse"
    expected = 1 / np.abs(1 + 0.5j * (0.4 - 0.15j) * result.curve.loading)
    np.testing.assert_allclose(result.vm_pu[1], expected, atol=1e-6)


def test_the_step_and_the_base_do_not_change_the_margin():
    net = network("case118")
    margins = [pps.cpf(net, max_step_pu=step).max_loading for step in (0.002, 0.2)]
    for base_mva in (1.0, 1e4):
        net.sn_mva = base_mva
        margins.append(pps.cpf(net).max_loading)
    assert np.ptp(margins) < 1e-6


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("case14", {}, "nose"),
        ("case39", {}, "limit_induced"),
        ("case14", {"min_vm_pu": 0.9}, "voltage_limit"),
        ("case9", {"max_loading_percent": 90}, "loading_limit"),
        ("case14", {"distributed_slack": True}, "nose"),
    ],
)
def test_sensitivities_equal_finite_differences(name, options, reason):
    net = network(name)
    net.gen["slack_weight"] = 0.5
    result = pps.cpf(net, **options)
    assert result.stop_reason == reason
    stops = {key: value for key, value in options.items() if key != "distributed_slack"}
    solver = pps.Solver(net, enforce_q_lims=True, distributed_slack=options.get("distributed_slack"))
    slopes = margin(solver, **stops)

    def slope(change):
        found = []
        for sign in (-1, 1):
            solver.reset()
            change(sign)
            found.append(margin(solver, **stops))
        return found[1].margin_mw - found[0].margin_mw, found[1].max_loading - found[0].max_loading

    for bus in [*result.weak_buses.index[:3], net.gen.bus[0], net.ext_grid.bus[0]]:
        for option, column in (("p_mw", "mw_per_mw"), ("q_mvar", "mw_per_mvar")):
            change = slope(
                lambda sign, bus=bus, option=option: solver.set_injection(bus, **{option: 0.05 * sign})
            )
            assert result.sensitivity[column][bus] == pytest.approx(change[0] / 0.1, rel=1e-3, abs=1e-3)
    for table in ("gen", "ext_grid"):
        for index, unit in net[table].iterrows():
            change = slope(
                lambda sign, t=table, i=index, vm=unit.vm_pu: solver.set_voltage(t, i, vm + 1e-4 * sign)
            )
            expected = slopes.per_vm_set[solver.grid.nodes(unit.bus)[0]]
            assert expected == pytest.approx(change[1] / 2e-4, rel=1e-3, abs=1e-3)


def test_weak_buses_are_those_whose_voltage_falls_fastest():
    result = pps.cpf(network("case57"), max_step_pu=0.002)
    fall = (result.vm_pu.iloc[-2] - result.vm_pu.iloc[-1]).sort_values(ascending=False)
    assert result.weak_buses.index[:4].tolist() == fall.index[:4].tolist()
    pd.testing.assert_series_equal(
        result.weak_buses.participation.sort_index(),
        (fall / fall.max()).sort_index(),
        atol=0.01,
        check_names=False,
    )


def test_long_steps_do_not_jump_to_a_neighbouring_curve():
    # Several parts of this grid are close to collapse at once, each with a lower branch of its own.
    grid = pps.Grid(network("GBnetwork"))
    margins = [
        pps.cpf(grid, enforce_q_lims=False, max_step_pu=s).max_loading for s in (0.005, 0.025, 0.1, 0.2)
    ]
    assert np.ptp(margins) < 1e-7


def test_the_lower_branch_goes_on_through_a_crossing_of_curves():
    result = pps.cpf(network("create_cigre_network_lv"), stop_at="full")
    assert result.curve.loading.iloc[-1] == pytest.approx(1)


@pytest.mark.parametrize("has_a_stub", [False, True])
@pytest.mark.parametrize("stop_at", ["nose", "full"])
@pytest.mark.filterwarnings("ignore:the lower branch could not be followed")
def test_an_island_of_one_bus_collapses_when_its_unit_runs_out(has_a_stub, stop_at):
    # At its limit nothing in the island depends on the voltage, so the Jacobian is singular from there on.
    net = two_buses(p_mw=10, q_mvar=2)
    alone = pp.create_bus(net, net.bus.vn_kv[1])
    if has_a_stub:
        pp.create_line_from_parameters(net, pp.create_bus(net, net.bus.vn_kv[1]), alone, 1, 3, 70, 0, 1)
    pp.create_load(net, alone, 30.0, 17.0)
    pp.create_gen(net, alone, 30.0, vm_pu=1.03, slack=True, max_p_mw=900, min_q_mvar=-20, max_q_mvar=23)
    result = pps.cpf(net, flow="realistic", stop_at=stop_at)
    assert result.stop_reason == "limit_induced"
    assert result.max_loading == pytest.approx(23 / 17, rel=1e-7)
    assert len(result.curve) < 100
