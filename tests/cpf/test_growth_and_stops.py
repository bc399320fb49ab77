import copy

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from pp_security_cpf import Growth, Transfer
from random_nets import network, solved, two_buses


@pytest.fixture
def net():
    net = network("case14")
    net.bus["zone"] = ["hv"] * 5 + ["lv"] * 9
    pp.create_sgen(net, 3, 10, 2, max_p_mw=11)
    return net


def assert_at_half_more(net, growth, edit, **options):
    """At the multiplier 1.5, the curve is runpp's solution of the net as `edit` changes it."""
    result = pps.cpf(net, growth=growth, stop_at=1.5, enforce_q_lims=False, **options)
    changed = copy.deepcopy(net)
    edit(changed)
    assert (result.stop_reason, result.max_loading) == ("target", pytest.approx(1.5))
    reference = solved(changed, distributed_slack=options.get("distributed_slack", False)).res_bus
    np.testing.assert_allclose(result.vm_pu.iloc[-1], reference.vm_pu, atol=1e-7)
    np.testing.assert_allclose(result.solver_at().va_degree, reference.va_degree, atol=1e-5)
    assert result.curve.load_mw.iloc[-1] == pytest.approx(changed.load.p_mw.sum())
    return result


def grow(net, rows=slice(None), factor=1.5):
    before = net.load.p_mw.sum()
    net.load.loc[rows, ["p_mw", "q_mvar"]] *= factor
    return net.load.p_mw.sum() - before


def raise_generation(net, factor):
    net.gen["p_mw"] *= factor
    net.sgen["p_mw"] *= factor


def test_proportional_and_slack(net):
    assert_at_half_more(net, "proportional", lambda n: (grow(n), raise_generation(n, 1.5)))
    assert assert_at_half_more(net, "slack", grow).margin_mw == pytest.approx(129.5)
    net.gen["slack_weight"] = 0.25
    assert_at_half_more(net, "slack", grow, distributed_slack=True)


def test_chosen_loads_buses_and_zones(net):
    assert_at_half_more(net, Growth(loads=[2, 5], generation="slack"), lambda n: grow(n, [2, 5]))
    rates = {"buses": {"8": 1.0, 13: 3.0}, "generation": "slack"}
    assert_at_half_more(net, rates, lambda n: (grow(n, n.load.bus == 8), grow(n, n.load.bus == 13, 2.5)))
    assert_at_half_more(
        net, Growth(zones=["lv"]), lambda n: raise_generation(n, 1 + grow(n, n.load.bus > 4) / 259)
    )


def test_motors_grow_when_named(net):
    pp.create_motor(net, 13, 8, 0.8)
    result = pps.cpf(
        net, growth=Growth(tables=["motor"], generation="slack"), stop_at=1.5, enforce_q_lims=False
    )
    net.motor["scaling"] = 1.5
    np.testing.assert_allclose(result.vm_pu.iloc[-1], solved(net).res_bus.vm_pu, atol=1e-7)
    assert result.margin_mw == pytest.approx(4)


def test_participation_factors(net):
    def edit(n):
        added = grow(n)
        n.gen.loc[1, "p_mw"] += 0.5 * added
        n.sgen.loc[0, "p_mw"] += 0.25 * added

    assert_at_half_more(net, Growth(generation={1: 2, ("sgen", 0): 1, "ext_grid 0": 1}), edit)


def test_transfers(net):
    def to_loads(n):
        added = grow(n, n.load.bus > 4)
        n.gen.loc[0, "p_mw"] += 0.8 * added
        n.sgen.loc[0, "p_mw"] += 0.2 * added

    assert_at_half_more(net, Transfer(from_zones=["hv"], to_zones=["lv"]), to_loads)
    net.gen.loc[3, "p_mw"] = 30.0

    def between_units(n):
        n.gen.loc[[1, 3], "p_mw"] += [15, -15]

    assert assert_at_half_more(net, {"from_buses": [2], "to_buses": [7]}, between_units).margin_mw == 15


def test_a_target_net(net):
    target = copy.deepcopy(net)
    target.load.loc[3, ["p_mw", "q_mvar"]] += [20, -6]
    target.gen.loc[2, "p_mw"] = 12
    target.load = target.load.iloc[::-1]

    def halfway(n):
        n.load.loc[3, ["p_mw", "q_mvar"]] += [10, -3]
        n.gen.loc[2, "p_mw"] = 6

    assert assert_at_half_more(net, target, halfway).margin_mw == pytest.approx(10)
    target.line.loc[4, "in_service"] = False
    with pytest.raises(pps.DataError, match="differs otherwise in line 4"):
        pps.cpf(net, growth=target)


def test_p_limits(net):
    net.gen.loc[0, "max_p_mw"] = 50

    def edit(n):
        grow(n)
        n.gen.loc[0, "p_mw"], n.sgen.loc[0, "p_mw"] = 50, 11

    events = assert_at_half_more(net, "proportional", edit, enforce_p_lims=True).events
    assert events[["event", "element"]].to_numpy().tolist() == [["p_max", "sgen"], ["p_max", "gen"]]
    np.testing.assert_allclose(events.loading, [1.1, 1.25])
    full = pps.cpf(net, enforce_p_lims=True, stop_at="full", enforce_q_lims=False)
    assert full.events.event.tolist() == ["p_max", "p_max", "nose", "p_release", "p_release"]
    assert full.solver_at(-1).tables()["generator"].p_mw["gen", 0] == pytest.approx(40)


def test_voltage_and_loading_stops_are_exact():
    net = network("case9")
    low = pps.cpf(net, min_vm_pu=0.92)
    assert (low.stop_reason, low.curve.min_vm_pu.iloc[-1]) == ("voltage_limit", pytest.approx(0.92, abs=1e-8))
    assert low.events.bus.iloc[-1] == low.vm_pu.iloc[-1].idxmin()
    assert pps.cpf(net, min_vm_pu="net").curve.min_vm_pu.iloc[-1] == pytest.approx(0.9, abs=1e-8)
    net.line.loc[2, "max_loading_percent"] = 55
    for bound, line, percent in ((90, 6, 90), ("net", 2, 55)):
        hot = pps.cpf(net, max_loading_percent=bound)
        there = copy.deepcopy(net)
        grow(there, factor=hot.max_loading)
        raise_generation(there, hot.max_loading)
        assert (hot.stop_reason, hot.events.element_index.iloc[-1]) == ("loading_limit", line)
        assert solved(there).res_line.loading_percent[line] == pytest.approx(percent, abs=1e-5)
    high = pps.cpf(two_buses(10, -20), max_vm_pu=1.15)
    assert high.vm_pu[1].iloc[-1] == pytest.approx(1.15, abs=1e-8)


def test_a_bound_violated_now_gives_a_negative_margin_or_none():
    result = pps.cpf(two_buses(), min_vm_pu=0.95)
    assert result.margin_percent < 0
    assert result.curve.min_vm_pu.iloc[-1] == pytest.approx(0.95, abs=1e-8)
    with pytest.warns(pps.SecurityWarning, match="at every lower load"):
        assert pps.cpf(two_buses(), min_vm_pu=1.01).margin_mw == 0


def test_a_multiplier_just_short_of_the_nose_is_met_on_the_upper_branch():
    nose = pps.cpf(two_buses())
    near = pps.cpf(two_buses(), stop_at=nose.max_loading - 1e-5)
    assert near.stop_reason == "target"
    assert near.vm_pu[1].iloc[-1] > nose.vm_pu[1].iloc[-1]
    assert pps.cpf(two_buses(), stop_at=nose.max_loading + 1e-5).stop_reason == "nose"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"growth": "proportinal"}, "Did you mean 'proportional'"),
        ({"grwth": "slack"}, "Did you mean 'growth'"),
        ({"growth": {"bus": [1]}}, "Did you mean 'buses'"),
        ({"growth": 3}, "growth must be"),
        ({"growth": Growth(loads=[])}, "direction is zero"),
        ({"growth": Growth(buses=[6])}, "direction is zero"),
        ({"growth": Growth(buses=[99])}, "net.bus has no row 99"),
        ({"growth": Growth(loads=[99])}, r"net\.load, row 99"),
        ({"growth": Growth(loads={0: np.nan})}, "finite"),
        ({"growth": Growth(zones=["mv"])}, "no bus has the zone"),
        ({"growth": Growth(generation={0: 0})}, "no factor above zero"),
        ({"growth": Growth(generation="slak")}, "generation must be"),
        ({"growth": Transfer(from_buses=[1])}, "needs from_buses"),
        ({"growth": Transfer(from_buses=[1], to_buses=[1, 2])}, "both sides"),
        ({"growth": Transfer(from_buses=[9], to_buses=[2])}, "has no gen"),
        ({"stop_at": "noose"}, "Did you mean 'nose'"),
        ({"stop_at": 0.5}, "too low"),
        ({"min_vm_pu": -1}, "must be a voltage"),
        ({"max_loading_percent": 0}, "above zero"),
        ({"min_vm_pu": 1.1, "max_vm_pu": 0.9}, "is above"),
        ({"max_step_pu": 0}, "between"),
    ],
)
def test_bad_options(net, options, message):
    with pytest.raises(pps.SecurityError, match=message):
        pps.cpf(net, **options)


def test_a_target_equal_to_the_net_is_no_direction(net):
    with pytest.raises(pps.OptionError, match="direction is zero"):
        pps.cpf(net, growth=net)


def test_the_result_plots_applies_and_reopens(net, tmp_path):
    result = pps.cpf(net, stop_at="full")
    upper = result.plot(buses=[13], x="loading").lines[0]
    assert upper.get_xdata()[-1] == result.max_loading
    assert upper.get_ydata()[0] == pytest.approx(solved(net, enforce_q_lims=True).res_bus.vm_pu[13])
    result.apply(net)
    assert net.res_bus_cpf.participation.idxmax() == result.weak_buses.index[0]
    result.save(tmp_path / "cpf.json")
    assert pps.read_result(tmp_path / "cpf.json").events.equals(result.events)
    with pytest.raises(pps.OptionError, match="points 0 to"):
        result.solver_at(1000)


def test_a_bus_stands_for_those_fused_to_it():
    net = two_buses()
    pp.create_switch(net, 1, pp.create_bus(net, 100.0), "b")
    assert pps.cpf(net, growth={"buses": [2]}).max_loading == pytest.approx(pps.cpf(net).max_loading)


def test_a_placeholder_rating_stops_no_curve():
    with pytest.warns(pps.SecurityWarning, match="placeholder"):
        result = pps.cpf(network("case89pegase"), max_loading_percent=110)
    assert result.margin_percent > 0
