"""Against closed forms and runpp."""

import numpy as np
import pandapower as pp
import pytest
from scipy.linalg import expm

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import branch, case, equal_area_s, single_machine, single_machine_emf
from random_nets import random_net, solved

HELD = "held at the power flow's admittance"


@pytest.mark.parametrize(("f_hz", "sn_mva"), [(60.0, 100.0), (50.0, 1.0)])
def test_clearing_time_meets_the_equal_area_criterion(f_hz, sn_mva):
    net = single_machine(f_hz, sn_mva)
    result = pps.clearing_time(net, bus=0, trip=("line", 1), x_pu=1e-7, tolerance_s=1e-5)
    assert result.seconds == pytest.approx(equal_area_s(f_hz), abs=2e-5)


def test_clearing_time_at_its_extremes():
    hopeless = pps.clearing_time(single_machine(p_mw=170), bus=0, trip="line 1")
    assert (hopeless.seconds, hopeless.insecure) == (0, True)
    harmless = pps.clearing_time(single_machine(), bus=0, x_pu=5.0, max_s=0.2)
    assert (harmless.seconds, harmless.insecure) == (np.inf, False)
    assert "any duration up to 0.2 s" in harmless.summary()


@pytest.mark.parametrize("f_hz", [50.0, 60.0])
def test_the_mode_of_one_machine(f_hz):
    result = pps.small_signal(single_machine(f_hz, d_pu=3.0))
    synchronising = single_machine_emf().real / 0.5
    root = np.roots([8.0, 3.0, 2 * np.pi * f_hz * synchronising]).max()
    assert result.eigenvalues.tolist() == pytest.approx([root], abs=1e-6)
    np.testing.assert_allclose(result.participation[0], [0.5, 0.5], atol=1e-6)


def test_verdicts_and_the_inter_area_shape():
    assert pps.small_signal(case("wscc9")).stable
    assert len(pps.small_signal(case("wscc9")).modes) == 2
    result = pps.small_signal(case("kundur", ["pss"]))
    assert result.insecure
    assert result.min_damping_ratio == pytest.approx(-0.00365, abs=1e-5)
    side = np.sign(np.cos(np.deg2rad(result.shape_degree[0].droplevel(0))))
    assert side[1] == side[2] == -side[3] == -side[4]


def test_participation_is_the_eigenvalues_sensitivity_to_the_diagonal():
    system = dyn.DynamicSystem(case("kundur"))
    result, matrix = pps.small_signal(system), dyn.Linearisation(system).matrix
    moves, values = [], np.linalg.eigvals(matrix)
    mode = values[np.abs(values - result.eigenvalues[0]).argmin()]
    for state in range(len(matrix)):
        nudged = matrix.copy()
        nudged[state, state] += 1e-6
        moves.append(np.abs(np.linalg.eigvals(nudged) - mode).min())
    np.testing.assert_allclose(result.participation[0], np.divide(moves, sum(moves)), atol=1e-5)


def test_modes_after_an_outage_are_those_of_the_net_without_it():
    net = case("kundur")
    found = pps.small_signal(net, outage="line 9")
    net.line.loc[9, "in_service"] = False
    np.testing.assert_allclose(found.eigenvalues, pps.small_signal(net).eigenvalues, atol=1e-6)


def test_a_small_step_follows_the_linear_model():
    system = dyn.DynamicSystem(case("ieee14"))
    linear = dyn.Linearisation(system)
    push = np.zeros(len(linear.matrix))
    push[linear.states.tolist().index(("gen", 3, "omega"))] = 0.01 / 60 / (2 * 6.54)
    result = pps.simulate(system, events=dyn.GenerationStep(("gen", 3), p_mw=0.01, time_s=0), end_s=1)
    state = expm(np.block([[linear.matrix, push[:, None]], [np.zeros((1, len(push) + 1))]]))[:-1, -1]
    np.testing.assert_allclose(result.frequency_hz.loc[1.0] - 60, 60 * state[linear.speeds], rtol=2e-3)


def test_a_governor_settles_on_its_droop():
    net = single_machine()
    net.ext_grid.in_service, net.gen.slack = False, True
    pp.create_load(net, 1, 50.0)
    dyn.create_governor(net, "gen", 0, r_pu=0.04, t1_s=0.2)
    result = pps.simulate(net, events=dyn.LoadStep(1, p_mw=10), end_s=15)
    extra_mw = result.pe_mw.iloc[-1, 0] - 50
    assert 5 < extra_mw < 10
    assert result.frequency_hz.iloc[-1, 0] == pytest.approx(60 * (1 - 0.04 * extra_mw / 100), abs=1e-6)


@pytest.mark.parametrize("system", ["wscc9", "kundur", "ieee14"])
def test_a_run_without_events_stays_flat(system):
    net = case(system)
    for device, site in zip(("svc", "statcom", "tcsc", "sssc"), (5, 9, *net.line.index[1:3]), strict=True):
        dyn.create_facts(net, device, "line" if device.endswith("sc") else "bus", site)
    result = pps.simulate(net, end_s=20)
    for curves in (result.vm_pu, result.frequency_hz, result.relative_delta_degree, result.facts_q_mvar):
        assert np.ptp(curves.to_numpy(), axis=0).max() < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_any_net_starts_at_rest_on_its_power_flow(seed):
    net = random_net(seed)
    dyn.add_typical_data(net, ext_grids=seed == 1)
    dyn.create_facts(net, "tcsc", "trafo", net.trafo.index[0])
    with pytest.warns(pps.SecurityWarning, match=HELD):
        result = pps.simulate(pp.from_json_string(pp.to_json(net)) if seed == 2 else net, end_s=2)
    flow = solved(net)
    assert result.stable
    assert result.max_spread_degree < 90
    np.testing.assert_allclose(result.vm_pu.iloc[-1][net.bus.index], flow.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(result.va_degree.iloc[-1][net.bus.index], flow.res_bus.va_degree, atol=1e-3)
    np.testing.assert_allclose(
        result.branch_p_mw["trafo"].iloc[-1][net.trafo.index], flow.res_trafo.p_hv_mw, atol=1e-4
    )


def test_a_vector_group_is_no_angle_spread():
    def behind(shift_degree):
        net = single_machine()
        net.gen.bus = low = pp.create_bus(net, 20.0)
        pp.create_transformer_from_parameters(net, 0, low, 100, 100, 20, 0.3, 10, 0, 0, shift_degree)
        return pps.simulate(net, events=dyn.Fault(0, duration_s=0.1), end_s=3).spread_degree

    for shift_degree in (150, 180, 330):
        np.testing.assert_allclose(behind(shift_degree), behind(0), atol=1e-4)


def passive(seed):
    """A net of ext_grids and constant impedances, for which a run is a series of power flows."""
    net = random_net(seed, zip_loads=False)
    for table in (
        "gen",
        "sgen",
        "dcline",
        "xward",
        "ward",
        "storage",
        "motor",
        "asymmetric_load",
        "asymmetric_sgen",
    ):
        net[table] = net[table].iloc[:0]
    for load in net.load.itertuples():
        if load.p_mw < 100:
            pp.create_shunt(net, load.bus, load.q_mvar / 2, load.p_mw / 2)
    net.load = net.load.iloc[:0]
    return net


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_switching_leads_to_the_power_flow_of_the_new_topology(seed):
    net = passive(seed)
    switch, lines = net.switch, net.line.index
    opened = switch.index[~switch.closed & (switch.z_ohm.fillna(0) == 0)][:3]
    closed = switch.index[switch.closed & ((switch.et != "b") | (switch.z_ohm > 0))]
    steps = [
        (dyn.Trip, "line", lines[1], False),
        (dyn.Close, "line", lines[11], True),
        (dyn.Trip, "shunt", net.shunt.index[0], False),
        *((dyn.Switch, "switch", index, True) for index in opened),
        *((dyn.Switch, "switch", index, False) for index in closed),
        (dyn.Trip, "trafo3w", net.trafo3w.index[0], False),
        (dyn.Trip, "bus", net.bus.index[8], False),
    ]
    events = [
        kind(index, closed=on, time_s=k) if table == "switch" else kind((table, index), time_s=k)
        for k, (kind, table, index, on) in enumerate(steps)
    ]
    vm_pu = pps.simulate(net, events=events, end_s=len(steps), sample_s=0.5).vm_pu
    for k, (_, table, index, on) in enumerate(steps):
        net[table].loc[index, "closed" if table == "switch" else "in_service"] = on
        expected = solved(net).res_bus.vm_pu.fillna(0)
        np.testing.assert_allclose(
            vm_pu.loc[k + 0.5, net.bus.index].fillna(0), expected, atol=2e-6, err_msg=table
        )


def test_devices_act_as_the_admittances_that_they_report():
    net = passive(1)
    line, trafo, buses = net.line.index[0], net.trafo.index[0], net.bus.index[[3, 7, 8]]
    net.trafo.loc[trafo, ["pfe_kw", "i0_percent"]] = 0.0
    dyn.create_facts(net, "statcom", "bus", buses[0])
    dyn.create_facts(net, "tcsc", "trafo", trafo)
    dyn.create_facts(net, "svc", "bus", buses[1])
    dyn.create_facts(net, "statcom", "bus", buses[2])
    dyn.create_facts(net, "tcsc", "line", line)
    run = dyn.Scenario(dyn.DynamicSystem(net), dyn.Trip(("line", net.line.index[10])), end_s=2).run()
    result = dyn.SimulationResult.of(run)
    u, q_mvar, vm_pu = (curves.iloc[-1] for curves in (result.facts_u_pu, result.facts_q_mvar, result.vm_pu))
    assert (u.abs() > 1e-3).all()
    assert q_mvar["bus", buses[0]] == pytest.approx(100 * u["bus", buses[0]] * vm_pu[buses[0]])
    assert q_mvar["bus", buses[1]] == pytest.approx(100 * u["bus", buses[1]] * vm_pu[buses[1]] ** 2)

    net.line.loc[net.line.index[10], "in_service"] = False
    for bus in buses:
        pp.create_sgen(net, bus, 0.0, q_mvar["bus", bus])
    net.line.loc[line, "x_ohm_per_km"] -= (
        u["line", line] * 121 * net.line.parallel[line] / net.line.length_km[line]
    )
    branches = pps.Grid(net).branches
    x_pu = branches.impedance[branches.find("trafo", trafo)[0]].imag * 100 / net.sn_mva
    net.trafo.loc[trafo, "vk_percent"] = np.hypot(
        0.3, np.sqrt(12**2 - 0.3**2) * (1 - u["trafo", trafo] / x_pu)
    )
    flow = solved(net)
    np.testing.assert_allclose(vm_pu[net.bus.index], flow.res_bus.vm_pu, atol=1e-7)
    assert result.branch_p_mw["trafo", trafo].iloc[-1] == pytest.approx(
        flow.res_trafo.p_hv_mw[trafo], abs=1e-5
    )
    to_end = run.branch_power_mva(branches.find("trafo", trafo), end="to")[-1, 0]
    assert to_end == pytest.approx(complex(*flow.res_trafo.loc[trafo, ["p_lv_mw", "q_lv_mvar"]]), abs=1e-5)


def test_a_device_on_a_branch_that_opens_is_bypassed():
    net = case("kundur")
    dyn.create_facts(net, "sssc", "line", 9)
    events = dyn.Trip("line 9")
    with_it, bare = (pps.simulate(n, events=events, end_s=3) for n in (net, case("kundur")))
    np.testing.assert_allclose(with_it.vm_pu, bare.vm_pu, atol=1e-8)


def test_two_units_on_a_bus_swing_as_one():
    whole, halves = single_machine(), single_machine(p_mw=40)
    halves.machine["sn_mva"] = 50.0
    dyn.create_machine(halves, "gen", pp.create_gen(halves, 0, 40, index=7), sn_mva=50, h_s=4, xd1_pu=0.3)
    one, two = (pps.simulate(net, events=dyn.Fault(0, duration_s=0.1), end_s=3) for net in (whole, halves))
    np.testing.assert_allclose(two.delta_degree["gen", 7], one.delta_degree["gen", 0], atol=1e-6)


def test_a_tripped_machine_leaves_and_an_island_runs_by_itself():
    net = case("wscc9")
    lost = pps.simulate(net, events=dyn.Trip("gen 3"), end_s=3)
    assert lost.frequency_hz.loc[1.01:, ("gen", 3)].isna().all()
    assert lost.frequency_hz["gen", 2].iloc[-1] < 59.5
    cut = pps.simulate(net, events=dyn.Trip(branch(net, "3-9")), end_s=3)
    assert cut.stable
    assert cut.frequency_hz["gen", 3].iloc[-1] == pytest.approx(60 * (1 + 2 * 0.85 / (2 * 3.01)), rel=1e-6)


def test_a_blackout_is_not_secure():
    result = pps.simulate(case("wscc9"), events=dyn.Trip("ext_grid 1 + gen 2 + gen 3"), end_s=2)
    assert (result.n_lost_buses, result.insecure) == (9, True)
    assert "buses left without supply: 9" in result.summary()


def test_an_sgen_steps_and_trips():
    net = single_machine()
    pp.create_sgen(net, 1, 10.0)
    pp.create_sgen(net, 0, 10.0, index=5)
    net.machine["d_pu"] = 60.0
    events = [dyn.GenerationStep("sgen 5", p_mw=5, time_s=0), dyn.Trip("sgen 5", time_s=5)]
    result = pps.simulate(net, events=events)
    exported = result.branch_p_mw.sum(axis=1)
    assert exported[5.0] == pytest.approx(80 + 15, abs=1e-3)
    assert exported[10.0] == pytest.approx(80, abs=1e-3)


def test_pandapowers_own_controls_are_held_and_named():
    net = case("kundur")
    pp.create_svc(net, 8, 100, -200, 0.99, 140)
    with pytest.warns(pps.SecurityWarning, match=f"svc 0: no dynamic model, so {HELD}"):
        result = pps.simulate(net, end_s=1)
    assert result.vm_pu[8].iloc[-1] == pytest.approx(0.99, abs=1e-7)
    assert HELD in result.summary()


@pytest.mark.parametrize("device", ["svc", "statcom", "tcsc", "sssc"])
def test_a_damping_loop_moves_the_mode_as_the_run_shows(device):
    series = device in ("tcsc", "sssc")

    def damping(scale):
        net = case("kundur", ["pss"])
        loop = {"damping_k_pu": scale * (1.0 if series else 0.05), "damping_tw_s": 5, "damping_t2_s": 0.5}
        loop |= {} if series else {"damping_element": "line", "damping_element_index": 6}
        dyn.create_facts(net, device, *(("line", 6) if series else ("bus", 7)), **loop)
        modes = pps.small_signal(net).modes.query("0.4 < frequency_hz < 0.8")
        return net, modes.iloc[0]

    (_, plain), *tuned = (damping(scale) for scale in (0, 1, -1))
    net, best = max(tuned, key=lambda pair: pair[1].damping_ratio)
    assert best.damping_ratio > plain.damping_ratio + 0.004
    flow = pps.simulate(net, events=dyn.Fault(8, duration_s=0.01, x_pu=0.5), end_s=20).frequency_hz
    swing = flow["gen", 1] - flow["gen", 4]
    period_s = 1 / best.frequency_hz
    early, late = (np.ptp(swing.loc[start : start + period_s]) for start in (8, 8 + 5 * period_s))
    assert np.log(late / early) / (5 * period_s) == pytest.approx(best.real_per_s, abs=0.01)


def test_loss_of_synchronism_is_a_verdict_and_not_a_failure():
    result = pps.simulate(single_machine(), events=dyn.Fault(0, duration_s=0.4))
    assert (result.status, result.insecure) == ("lost_synchronism", True)
    assert 1.2 < result.stopped_s < 2
    assert result.vm_pu.index[-1] <= result.stopped_s
    assert (
        pps.simulate(single_machine(), events=dyn.Fault(0, duration_s=0.4), max_angle_degree=1e9).stopped_s
        == 10
    )


def test_resonance_is_a_numerical_failure():
    net = single_machine()
    dyn.create_facts(net, "svc", "bus", 0, rating_mvar=5000)
    with pytest.warns(pps.SecurityWarning, match="failed numerically"):
        result = pps.simulate(net, events=dyn.Fault(0, duration_s=0.005))
    assert result.status == "diverged"
    assert np.isfinite(result.vm_pu).all().all()


def test_a_step_that_is_too_large_is_refused():
    fault = dyn.Fault(7, duration_s=0.05)
    with pytest.raises(pps.OptionError, match=r"step_s=0.1 is too large.*0.03"):
        pps.simulate(case("wscc9"), events=fault, step_s=0.1)
    with pytest.raises(pps.OptionError, match="too large"):
        pps.simulate(case("kundur"), events=fault, step_s=0.03)


def test_a_stiff_device_that_limits_would_hide_gets_a_shorter_step():
    net = case("kundur")
    dyn.create_facts(net, "svc", "bus", 7, t_s=0.002)
    options = {"events": dyn.Fault(8, duration_s=0.05), "end_s": 3}
    with pytest.raises(pps.OptionError, match="too large"):
        pps.simulate(net, step_s=0.005, **options)
    chosen, fine = pps.simulate(net, **options), pps.simulate(net, step_s=0.0002, **options)
    np.testing.assert_allclose(chosen.vm_pu, fine.vm_pu, atol=2e-4)
