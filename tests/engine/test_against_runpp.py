import copy
import inspect

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_security as pps
from random_nets import network, random_net, solved, two_buses

FAMILIES = ("create_kerber_", "kb_extrem_")
ONE_OF_EACH = {"create_kerber_dorfnetz", "kb_extrem_landnetz_kabel_trafo"}
NETWORKS = sorted(
    name
    for name, function in inspect.getmembers(pn, inspect.isfunction)
    if function.__module__.startswith("pandapower.networks")
    and not name.startswith("_")
    and (name in ONE_OF_EACH or not name.startswith(FAMILIES))
    and all(
        p.default is not p.empty or p.kind is p.VAR_KEYWORD
        for p in inspect.signature(function).parameters.values()
    )
)


def assert_same_voltages(result, reference, tolerance_pu=1e-6):
    ours, theirs = (t.vm_pu * np.exp(1j * np.deg2rad(t.va_degree)) for t in (result.bus, reference.res_bus))
    assert (ours.isna() == theirs.isna().reindex(ours.index)).all()
    assert (ours - theirs).abs().max() < tolerance_pu


def assert_same_tables(result, net, reference, tables):
    result.apply(net)
    for name in tables:
        ours, theirs = net[f"res_{name}"], reference[f"res_{name}"].loc[net[name].index]
        # runpp leaves a mixture of zeros, NaN and set points on dead elements.
        live = net[name].get("in_service", pd.Series(True, net[name].index))
        for column in {"bus", "from_bus", "hv_bus"} & set(net[name]):
            live = live & reference.res_bus.vm_pu[net[name][column]].notna().to_numpy()
        pd.testing.assert_frame_equal(ours[live], theirs[live].astype(float), atol=2e-5, rtol=1e-6, obj=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_every_net_of_pandapower(name):
    net = getattr(pn, name)()
    try:
        reference = solved(net, max_iteration=10)
    except pp.LoadflowNotConverged:
        pytest.skip("runpp does not solve it")
    net.controller = net.controller.iloc[:0]
    result = pps.power_flow(net)
    assert_same_voltages(result, reference)
    if net.asymmetric_load.empty:
        np.testing.assert_allclose(result.bus.p_mw, reference.res_bus.p_mw[net.bus.index], atol=1e-4)


def test_the_list_of_nets_is_whole():
    assert {"case9241pegase", "example_multivoltage", "mv_oberrhein", "iceland"} <= set(NETWORKS)
    assert len(NETWORKS) >= 45


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("enforce_q_lims", [False, True])
def test_random_nets_in_every_table(seed, enforce_q_lims):
    net = random_net(seed, zip_loads=not enforce_q_lims)
    reference, result = (
        solved(net, enforce_q_lims=enforce_q_lims),
        pps.power_flow(net, enforce_q_lims=enforce_q_lims),
    )
    assert_same_voltages(result, reference)
    tables = ["line", "trafo", "trafo3w", "impedance", "gen", "ext_grid", "load", "sgen", "storage"]
    assert_same_tables(result, net, reference, [*tables, "motor", "shunt", "ward", "xward", "dcline"])
    assert result.loss_mw == pytest.approx(
        result.generator.p_mw.sum() + result.injection.p_mw.sum() - result.shunt.p_mw.sum(), abs=1e-5
    )


@pytest.mark.parametrize("seed", range(6))
def test_distributed_slack(seed):
    net = random_net(seed, islands=False, zip_loads=False)
    # runpp's distributed slack fails on an xward under gapped bus indices.
    pp.toolbox.create_continuous_bus_index(net)
    net.gen = net.gen[net.bus.vn_kv[net.gen.bus].to_numpy() > 100]
    net.xward["slack_weight"] = 0.3 * (seed % 2)
    reference, result = solved(net, distributed_slack=True), pps.power_flow(net, distributed_slack=True)
    assert_same_voltages(result, reference)
    assert result.bus.va_degree.sub(pps.power_flow(net).bus.va_degree).abs().max() > 0.1
    assert result.loss_mw == pytest.approx(
        result.generator.p_mw.sum() + result.injection.p_mw.sum() - result.shunt.p_mw.sum(), abs=1e-5
    )
    gens = net.gen[net.gen.in_service]
    taken = (result.generator.p_mw["gen"][gens.index] - gens.p_mw * gens.scaling) / gens.slack_weight
    assert np.ptp(taken) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"calculate_voltage_angles": False},
        {"voltage_depend_loads": False},
        {"neglect_open_switch_branches": True},
        {"switch_rx_ratio": 0.2},
        {"enforce_q_lims": True, "delta_q": 2.0, "voltage_depend_loads": False},
        {"enforce_p_lims": True},
        {"consider_line_temperature": True},
        {"trafo3w_losses": "star"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_stored_in_the_net(options):
    net = random_net(1)
    net.line["temperature_degree_celsius"], net.line["alpha"], net.gen["max_p_mw"] = 70.0, 4e-3, 15.0
    net.trafo3w = net.trafo3w.drop(columns="loss_side", errors="ignore")
    plain = pps.power_flow(net)
    pp.set_user_pf_options(net, **options)
    result = pps.power_flow(net)
    assert_same_voltages(result, solved(net), 1e-8)
    assert (result.bus - plain.bus)[["vm_pu", "va_degree"]].abs().max().max() > 1e-6


def test_tabulated_taps_shunts_and_capability_curves():
    net = network("case14")
    net.trafo_characteristic_table = pd.DataFrame(
        {"id_characteristic": 0, "step": [-1, 0], "voltage_ratio": [0.96, 1], "angle_deg": [2.0, 0]}
    ).assign(vk_percent=net.trafo.vk_percent[0] * 1.2, vkr_percent=0.0)
    net.trafo.loc[0, ["tap_dependency_table", "id_characteristic_table"]] = True, 0
    net.shunt_characteristic_table = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-7.0, -30.0], "p_mw": [0.1, 0.3]}
    )
    net.shunt.loc[0, ["step_dependency_table", "id_characteristic_table", "step"]] = True, 0, 2
    net.q_capability_curve_table = pd.DataFrame(
        {
            "id_q_capability_curve": 0,
            "p_mw": [0.0, 80.0],
            "q_min_mvar": [-30.0, -5.0],
            "q_max_mvar": [30.0, 5.0],
        }
    )
    net.gen.loc[0, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    pp.control.util.auxiliary.create_q_capability_characteristics_object(net)
    result = pps.power_flow(net, enforce_q_lims=True)
    assert result.generator.q_mvar["gen", 0] == pytest.approx(17.5)
    assert_same_voltages(result, solved(net, enforce_q_lims=True))


def test_a_net_saved_as_json_and_huge_indices():
    net = random_net(4)
    before = pps.power_flow(net).bus
    pd.testing.assert_frame_equal(
        pps.power_flow(pp.from_json_string(pp.to_json(net))).bus.loc[before.index], before
    )
    small = two_buses()
    large = copy.deepcopy(small)
    large.bus.index = large.bus.index + 4_000_000_000
    for table, column in (("line", "from_bus"), ("line", "to_bus"), ("load", "bus"), ("ext_grid", "bus")):
        large[table][column] += 4_000_000_000
    assert pps.power_flow(large).bus.vm_pu[4_000_000_001] == pytest.approx(solved(small).res_bus.vm_pu[1])


def test_a_zip_load_beside_an_sgen_keeps_the_balance_that_runpp_loses():
    net = two_buses(p_mw=50, q_mvar=20)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    pp.create_sgen(net, 1, 30)
    result, same_physics = pps.power_flow(net), two_buses(p_mw=-30, q_mvar=0)
    pp.create_shunt(same_physics, 1, q_mvar=20, p_mw=50)
    assert_same_voltages(result, solved(same_physics))
    theirs = solved(net)
    assert abs(theirs.res_line.p_to_mw[0] + theirs.res_load.p_mw[0] - theirs.res_sgen.p_mw[0]) > 1


def test_a_purely_resistive_tie_to_a_generator():
    net = two_buses(p_mw=10, q_mvar=0, r_pu=0.1, x_pu=0.0)
    pp.create_gen(net, 1, 15, vm_pu=1.0)
    assert pps.power_flow(net).bus.va_degree.abs()[1] == pytest.approx(np.degrees(np.arccos(1 - 0.05 * 0.1)))


def test_reactances_that_cancel_at_a_bus_need_pivoting():
    net = two_buses(p_mw=0, q_mvar=0, x_pu=0.2)
    pp.create_buses(net, 3, 100.0)
    for a, b, x_ohm in ((1, 2, -20), (2, 3, 10), (2, 4, 12), (3, 4, 15), (3, 0, 30), (4, 0, 25)):
        pp.create_line_from_parameters(net, a, b, 1.0, 0.0, x_ohm, 0.0, 1.0)
    pp.create_loads(net, [3, 4], [30, 20], [5, 5])
    assert_same_voltages(pps.power_flow(net), solved(net))
