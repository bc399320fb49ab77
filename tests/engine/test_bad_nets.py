import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import ConstControl

import pp_security as pps
from random_nets import network, random_net, two_buses

USED_COLUMNS = {
    "bus": ["vn_kv"],
    "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel", "from_bus"],
    "trafo": ["sn_mva", "vk_percent", "vkr_percent", "vn_hv_kv", "pfe_kw", "shift_degree"],
    "trafo3w": ["vk_mv_percent", "sn_lv_mva", "i0_percent"],
    "impedance": ["xft_pu", "rtf_pu"],
    "load": ["p_mw", "q_mvar", "scaling", "const_z_p_percent", "in_service"],
    "sgen": ["p_mw"],
    "storage": ["q_mvar"],
    "motor": ["cos_phi"],
    "gen": ["p_mw", "vm_pu"],
    "ext_grid": ["vm_pu", "va_degree"],
    "shunt": ["q_mvar", "step"],
    "ward": ["qz_mvar"],
    "xward": ["x_ohm", "vm_pu"],
    "dcline": ["loss_mw", "vm_to_pu"],
}


@pytest.fixture(scope="module")
def mixed():
    return random_net(1)


def edited(net, table, **values):
    net = copy.copy(net)
    net[table] = net[table].astype(dict.fromkeys(values, object))
    net[table].loc[net[table].index[0], list(values)] = list(values.values())
    return net


@pytest.mark.parametrize(
    ("table", "column"), [(t, c) for t, columns in USED_COLUMNS.items() for c in columns]
)
@pytest.mark.parametrize("value", [np.nan, "abc"])
def test_a_used_column_without_a_number_is_named(mixed, table, column, value):
    with pytest.raises(pps.DataError) as caught:
        pps.cpf(edited(mixed, table, **{column: value}))
    assert (caught.value.table, caught.value.column) == (table, column)
    assert caught.value.rows == (mixed[table].index[0],)


@pytest.mark.parametrize(
    ("table", "values", "message"),
    [
        ("line", {"r_ohm_per_km": 0, "x_ohm_per_km": 0}, "impedance is zero"),
        ("line", {"length_km": 0}, "impedance is zero"),
        ("line", {"length_km": -1}, "greater than zero"),
        ("line", {"to_bus": 99999}, "net.bus has no row 99999"),
        ("trafo", {"vk_percent": 0, "vkr_percent": 0}, "impedance is zero"),
        ("trafo", {"vkr_percent": 50}, "greater than vk_percent"),
        ("impedance", {"rft_pu": 0, "xft_pu": 0}, "impedance is zero"),
        ("xward", {"r_ohm": 0, "x_ohm": 0}, "impedance is zero"),
        ("gen", {"min_q_mvar": 30, "max_q_mvar": -30}, "may be swapped"),
        ("gen", {"vm_pu": 0.9}, "different voltages"),
        ("load", {"const_z_p_percent": 70, "const_i_p_percent": 70}, "over 100"),
        ("switch", {"element": 99999}, "net.line has no row 99999"),
        ("switch", {"et": "x"}, "must be 'b'"),
    ],
)
def test_impossible_values_are_named(mixed, table, values, message):
    with pytest.raises(pps.DataError, match=message) as caught:
        pps.cpf(edited(mixed, table, **values))
    assert caught.value.table == table
    assert mixed[table].index[0] in caught.value.rows


def test_bad_data_out_of_service_matters_only_when_switched_on(mixed):
    net = edited(mixed, "line", x_ohm_per_km=np.nan, in_service=False)
    solver = pps.Solver(net)
    assert solver.loss_mw == pytest.approx(pps.power_flow(edited(mixed, "line", in_service=False)).loss_mw)
    with pytest.raises(pps.DataError, match="cannot go into service"):
        solver.set_in_service("line", net.line.index[0], True)


def test_nets_that_cannot_be_studied():
    with pytest.raises(pps.DataError, match="no buses"):
        pps.cpf(network("empty"))
    for net in (
        edited(two_buses(), "ext_grid", in_service=False),
        edited(two_buses(), "bus", in_service=False),
    ):
        with pytest.raises(pps.DataError, match="no slack"):
            pps.cpf(net)
    with pytest.raises(pps.OptionError, match="read_net"):
        pps.cpf("case14.m")
    net = two_buses()
    net.load = net.load.loc[[0, 0]]
    with pytest.raises(pps.DataError, match="index is repeated"):
        pps.cpf(net)


def test_what_is_not_modelled_is_refused_by_name():
    net = two_buses()
    pp.create_bus_dc(net, 150)
    with pytest.raises(pps.UnsupportedError, match=r"net\.bus_dc.*DC grids"):
        pps.power_flow(net)
    net.bus_dc["in_service"] = False
    assert pps.power_flow(net).bus.vm_pu[1] < 1
    pp.set_user_pf_options(net, tdpf=True)
    with pytest.raises(pps.UnsupportedError, match="tdpf"):
        pps.power_flow(net)


def test_controllers_get_a_warning():
    net = two_buses()
    ConstControl(net, "load", "p_mw", [0])
    with pytest.warns(pps.SecurityWarning, match="controllers are not run"):
        pps.power_flow(net)


def test_a_lone_bus():
    net = network("empty")
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    pp.create_load(net, 0, 3, 1)
    assert pps.power_flow(net).generator.loc[("ext_grid", 0), ["p_mw", "q_mvar"]].tolist() == [3, 1]
