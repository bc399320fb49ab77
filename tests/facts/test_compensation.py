"""Least sizes, fixed compensation, the outage criterion and currencies."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import branch, case
from facts.two_areas import FAULT, SMALL
from pp_security_facts import FactsProblem, Prices, QualityIndex


def test_devices_that_only_nudge_a_voltage_lose_to_one_that_holds_it():
    net = case("ieee14")
    fault = dyn.Fault(5, duration_s=0.15, trip=branch(net, "5-6"))
    options = {"disturbances": fault, "candidates": "bus 14, line 11, line 12", "end_s": 11}
    assert pps.place_facts(net, min_size_mvar=0, **options).plan.size_mvar.max() < 5
    assert pps.place_facts(net, **options).plan.element.tolist() == ["bus"]


def test_a_device_is_paid_for_at_its_least_size():
    options = SMALL | {"candidates": [7], "devices": ["svc"], "sizing": "final", "min_size_mvar": 500}
    assert FactsProblem(case("kundur"), **options).outcome([1]).investment == pytest.approx(
        500 * 295.85 + 34.84
    )
    with pytest.raises(pps.OptionError, match="min_size_mvar"):
        FactsProblem(case("kundur"), **options | {"min_size_mvar": -1})


@pytest.mark.parametrize(
    ("candidate", "edit"),
    [
        ({"device": "capacitor", "bus": 8, "rating_mvar": 60}, lambda net: pp.create_shunt(net, 8, -60.0)),
        ({"device": "reactor", "bus": 8, "rating_mvar": 20}, lambda net: pp.create_shunt(net, 8, 20.0)),
        (
            {"device": "series_capacitor", "element": "line", "element_index": 8, "xc_fraction": 0.4},
            lambda net: net.line.update(0.6 * net.line.loc[[8], ["x_ohm_per_km"]]),
        ),
    ],
)
def test_fixed_compensation_is_simulated_and_applied_as_the_edited_net(candidate, edit):
    net, edited = case("kundur"), case("kundur")
    edit(edited)
    expected = pps.simulate(edited, events=FAULT, end_s=3, sample_s=0.005).vm_pu

    def distance(run):
        return abs(run.vm_pu[0, run.scenario.system.grid.nodes(8)[0]] - expected[8].iloc[0])

    options = {"objective": distance, "cost_divisor": np.inf, "end_s": 3}
    result = pps.place_facts(net, disturbances=FAULT, candidates=[candidate], **options)
    assert result.plan.device.tolist() == [candidate["device"]]
    assert result.after().vm_pu.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-7)
    result.apply(net)
    result.apply(net, export=True)
    pp.runpp(net)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(expected.iloc[0].to_numpy(), abs=1e-6)


def test_the_outage_criterion_ranks_branches_as_runpp_does():
    net = case("wscc9")
    options = {"disturbances": dyn.Fault(8, duration_s=0.05), "objective": QualityIndex(branches="line 3")}
    options |= {"devices": ["series_capacitor"], "candidates": 9, "end_s": 11}
    sites = FactsProblem(net, branch_criterion="outage", **options).sites

    def flow(out):
        after = copy.deepcopy(net)
        after.line.loc[out, "in_service"] = False
        pp.runpp(after)
        return complex(*after.res_line.loc[3, ["p_from_mw", "q_from_mvar"]])

    changes = {line: abs(flow([line]) - flow([])) for line in net.line.index.drop(3)}
    expected = {3: 0.0} | {line: change / max(changes.values()) for line, change in changes.items()}
    assert {site.element_index: site.sensitivity for site in sites} == pytest.approx(expected, abs=1e-5)


def test_an_exchange_rate_converts_the_default_prices_but_not_the_users():
    prices = Prices(currency="kEUR", exchange_rate=0.2, per_mvar={"tcsc": 70})
    assert prices.costs(["svc", "tcsc"], [10, 10]) == pytest.approx([0.2 * 2993.34, 700 + 0.2 * 34.84])
    with pytest.raises(pps.OptionError, match="exchange_rate"):
        Prices(currency="kEUR", exchange_rate=0)
