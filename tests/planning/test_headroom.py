"""Transfer limits and connection capacities, with runpp on both sides of each."""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from planning_nets import extremes, is_secure, ring
from random_nets import network, two_buses
from report.grids import corridor

AREAS = {"from_areas": [1], "to_areas": [2]}


def transferred(net, mw):
    net = copy.deepcopy(net)
    net.load["scaling"] *= 1 + mw / (net.load.p_mw * net.load.scaling).sum()
    net.sgen.loc[0, "p_mw"] += mw
    return net


def connected(net, bus, mw, q_per_mw=0.0):
    net = copy.deepcopy(net)
    pp.create_load(net, bus, mw, abs(mw) * q_per_mw)
    return net


def test_each_ranked_transfer_limit_lies_within_one_percent():
    net = ring()
    result = pps.transfer_limit(net, **AREAS, top=3)
    assert is_secure(transferred(net, 0.99 * result.limit_mw))
    assert not is_secure(transferred(net, 1.01 * result.limit_mw))
    assert result.by_outage.limit_mw.is_monotonic_increasing
    assert len(result.by_outage) == 4
    for row in result.by_outage.itertuples():
        lines = [index for _, index in row.outage]
        below, above = (extremes(transferred(net, k * row.limit_mw), lines).iloc[-1] for k in (0.99, 1.01))
        if row.kind == "overload":
            assert below.loading < 100 < above.loading
            assert above.line == row.element_index
        else:
            assert below.lowest > 0.9 > above.lowest
    assert result.binding["outage"] == result.by_outage.outage[0]
    assert result.plot().get_xlabel()


def test_applying_a_transfer_twice_moves_the_power_once():
    net = ring()
    result = pps.transfer_limit(net, **AREAS)
    expected = transferred(net, result.limit_mw)
    result.apply(net)
    result.apply(net)
    assert extremes(net).loading.to_numpy() == pytest.approx(extremes(expected).loading.to_numpy())


def with_two_plants():
    net = ring()
    net.sgen["in_service"] = False
    pp.create_gen(net, 1, 20.0, 1.02, max_p_mw=22.0)
    pp.create_gen(net, 1, 0.0, 1.02, max_p_mw=10.0)
    return net


def test_a_transfer_ends_with_the_room_of_the_sending_units():
    result = pps.transfer_limit(with_two_plants(), **AREAS)
    assert (result.limit_mw, result.binding["kind"]) == (pytest.approx(12.0), "generation")
    assert result.dispatch.added_mw["gen"].tolist() == pytest.approx([2.0, 10.0])
    assert pps.transfer_limit(with_two_plants(), **AREAS, enforce_p_lims=False).limit_mw > 30


@pytest.mark.parametrize(("most_mw", "expected"), [((22.0, 10.0), 12.0), ((20.0, 0.0), 0.0)])
def test_cpf_takes_a_transfer_from_the_sending_side_alone(most_mw, expected):
    net = with_two_plants()
    net.gen["max_p_mw"] = most_mw
    result = pps.cpf(net, growth=AREAS, enforce_p_lims=True)
    assert (result.margin_mw, result.stop_reason) == (pytest.approx(expected), "p_limit")
    assert result.solver_at().tables()["generator"].p_mw["gen"].tolist() == pytest.approx(most_mw)


def test_the_required_margin_limits_a_transfer_as_the_closed_form_says():
    net = two_buses(p_mw=40.0, q_mvar=0.0, x_pu=0.5)
    nose_mw = net.sn_mva / (2 * 0.5)
    free = {"min_vm_pu": None, "max_loading_percent": None, "outages": [], "flow": "runpp"}
    result = pps.transfer_limit(net, from_buses=[0], to_buses=[1], required_margin_percent=10, **free)
    assert (result.limit_mw, result.binding["kind"]) == (
        pytest.approx(nose_mw / 1.1 - 40, rel=3e-3),
        "margin",
    )


def test_the_margin_after_an_outage_binds():
    net, free = ring(), {"min_vm_pu": None, "max_loading_percent": None, "flow": "runpp"}
    result = pps.transfer_limit(net, **AREAS, required_margin_percent=(0, 20), **free)
    assert result.binding["kind"] == "margin"
    result.apply(net)
    margins = pps.contingencies(net, index="margin").cases.set_index("outage").margin_percent
    assert (margins.min(), margins.idxmin()) == (pytest.approx(20, abs=0.3), result.binding["outage"])


@pytest.mark.parametrize(("kind", "sign"), [("load", 1), ("generation", -1)])
def test_each_capacity_lies_within_one_percent(kind, sign):
    net = ring()
    result = pps.connection_capacity(net, kind=kind, power_factor=0.95)
    assert result.bus.capacity_mw[0] == math.inf
    assert result.bus.firm.all()
    for bus, mw in result.bus.capacity_mw.drop(0).items():
        sides = (connected(net, bus, sign * k * mw, math.tan(math.acos(0.95))) for k in (0.99, 1.01))
        assert [is_secure(side) for side in sides] == [True, False]
    assert result.plot().collections


def test_capacities_hold_with_q_limits_and_on_threads():
    net = network("case14")
    options = {"flow": {"balance": "slack", "islands": "dead", "release_q_lims": False}, "elements": "line"}
    options |= {"min_vm_pu": 0.9, "max_vm_pu": None, "max_loading_percent": None, "buses": [8, 13]}
    options |= {"elements": None, "outages": [("line", k) for k in range(1, 15)], "n_jobs": 2}
    with pytest.warns(pps.SecurityWarning, match="rated"):
        result = pps.connection_capacity(net, **options)
    for bus, row in result.bus.iterrows():
        below = extremes(connected(net, bus, 0.99 * row.capacity_mw), range(1, 15), enforce_q_lims=True)
        above = extremes(connected(net, bus, 1.01 * row.capacity_mw), [row.outage[0][1]], enforce_q_lims=True)
        assert below.lowest.min() > 0.9 > above.lowest.min()


def test_an_old_violation_is_reported_and_blocks_only_what_worsens_it():
    net = ring()
    spur = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    line = pp.create_line_from_parameters(net, 0, spur, 5, 0.1, 0.4, 10, 0.1)
    pp.create_load(net, spur, 22.0)
    result = pps.connection_capacity(net)
    assert result.insecure
    assert set(result.existing.query("kind == 'overload'").element_index) == {line}
    assert result.bus.loc[spur, ["capacity_mw", "already_violated", "firm"]].tolist() == [0, True, False]
    assert result.bus.capacity_mw[:4].tolist() == pytest.approx(
        pps.connection_capacity(ring()).bus.capacity_mw, rel=3e-3
    )
    assert pps.connection_capacity(net, kind="generation", buses=[spur]).bus.capacity_mw[spur] > 35


def test_a_load_can_take_no_more_than_the_units_can_give():
    net = ring()
    net.ext_grid["max_p_mw"] = 40.0
    row = pps.connection_capacity(net, buses=[0], outages=[]).bus.iloc[0]
    pp.runpp(net, numba=False)
    assert (row.capacity_mw, row.kind) == (
        pytest.approx(40 - net.res_ext_grid.p_mw[0], rel=2e-3),
        "shortfall",
    )


def test_max_mw_and_a_dead_bus():
    net = ring()
    dead = pp.create_bus(net, 110)
    found = pps.connection_capacity(net, buses=[dead, 2], max_mw=5).bus
    assert found[["capacity_mw", "kind"]].to_numpy().tolist() == [[0, "no_supply"], [5, "max_mw"]]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("transfer_limit", {}, "needs from_buses"),
        ("transfer_limit", {"from_areas": [7], "to_areas": [2]}, "no bus has the area 7"),
        ("transfer_limit", {"from_areas": [2], "to_areas": [1]}, "sending side"),
        ("transfer_limit", {"from_areas": [1], "to_areas": [0]}, "receiving side"),
        ("transfer_limit", {**AREAS, "required_margin_percent": -1}, "zero or more"),
        ("connection_capacity", {"power_factor": 0}, "power_factor"),
        ("connection_capacity", {"buses": [9]}, "no row 9"),
        ("connection_capacity", {"max_mw": np.inf}, "max_mw"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(pps.OptionError, match=message):
        getattr(pps, name)(ring(), **options)


def test_a_row_with_two_circuits_loses_one_as_two_rows_do():
    rows, bundle = corridor(max_i_ka=0.4, x_pu=0.05), corridor(circuits=1, max_i_ka=0.4, x_pu=0.05)
    bundle.line["parallel"] = 2
    expected, found = (pps.connection_capacity(net, buses=[3]).bus.capacity_mw[3] for net in (rows, bundle))
    assert found == pytest.approx(expected, rel=1e-3)
    assert found == pytest.approx(0.4 * 100 * 3**0.5 - 40, abs=0.2)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [40.0, 80.0]})}
    steps = pps.over_time(bundle, profiles=profiles, elements="line", allow_load_loss=True).steps
    assert steps.secure.tolist() == [True, False]
