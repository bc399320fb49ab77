"""The objectives against the curves and modes that they condense."""

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import branch, case
from facts.two_areas import SMALL
from pp_security_facts import Disturbance, FaultFlow, QualityIndex


def test_each_term_is_what_the_curves_say():
    net = case("ieee14")
    fault = dyn.Fault(5, duration_s=0.15, trip=[branch(net, "5-6"), ("gen", 2)])
    limits = {"first_swing_vm_pu": 0.8, "later_vm_pu": 0.94, "max_drift": 0.05, "max_vm_pu": 1.0}
    limits |= {"first_swing_speed_pu": 0.997, "later_speed_pu": 0.9995, "vm_swing_pu": 0.001}
    index = QualityIndex(
        window_s=(2, 4), accelerating_pu=0.001, branch_swing_pu=0.005, weights={"e": 3}, **limits
    )
    found = pps.place_facts(net, disturbances=fault, objective=index, candidates=[4], max_devices=0, end_s=5)
    run = pps.simulate(net, events=fault, end_s=5, sample_s=0.005)
    vm, speed = run.vm_pu, run.frequency_hz / 60
    swing, flows = vm.loc[2.001:4].std(ddof=0), run.branch_p_mw.loc[2.001:4].std(ddof=0) / 100
    accelerating = ((run.pm_mw - run.pe_mw).loc[2.001:4] ** 2).mean() ** 0.5 / 100
    expected = {
        "a": (vm.loc[1.15 + 1e-8 : 3].min() < 0.8).sum(),
        "b": (vm.loc[3.001:].min() < 0.94).sum(),
        "c": ((vm.iloc[-1] / vm.iloc[0] - 1).abs() > 0.05).sum(),
        "d": (swing > 0.001).sum(),
        "e": 3 * (vm.loc[2.001:4].min() < 0.95).sum(),
        "f": (vm.loc[2.001:4].max() > 1).sum(),
        "g": (speed.loc[1.15 + 1e-8 : 3].min() < 0.997).sum(),
        "h": (speed.loc[3.001:].min() < 0.9995).sum(),
        "i": swing[swing > 0.001].sum(),
        "j": accelerating[accelerating > 0.001].sum(),
        "k": flows[flows > 0.005].sum(),
    }
    assert found.terms.groupby("term").before.sum().to_dict() == pytest.approx(expected)


def test_the_monitored_set_can_be_narrowed(system, result):
    index = QualityIndex(buses=[8], machines="gen 1", branches=[("line", 8)])
    narrow = pps.place_facts(system, **SMALL, objective=index, max_devices=0)
    wanted = result.terms[result.terms.element.isin(["bus 8", "gen 1", "line 8"])]
    assert narrow.penalty == pytest.approx(wanted.before.sum())


def test_the_nets_own_voltage_limits():
    net = case("kundur")
    net.bus["min_vm_pu"] = pd.Series({8: 0.5, 5: 1.2})
    net.bus["max_vm_pu"] = pd.Series({5: 1.3})
    found = pps.place_facts(net, **SMALL, objective={"min_vm_pu": "net", "max_vm_pu": None}, max_devices=0)
    assert found.terms.query("term == 'e'").element.tolist() == ["bus 5"]


def test_fault_flows_are_the_peaks_and_an_sssc_lowers_them(system):
    faults = [
        Disturbance(dyn.Fault(9, time_s=0, duration_s=0.25, x_pu=0.02), branches="line 6"),
        dyn.Fault(8, time_s=0, duration_s=0.1),
    ]
    found = pps.place_facts(
        system, disturbances=faults, objective=FaultFlow(), candidates=2, cost_divisor=1e8
    )
    first, second = (found.before(name) for name in found.disturbances.index)
    before = found.terms.set_index(["disturbance", "element"]).before
    flow = np.hypot(first.branch_p_mw, first.branch_q_mvar)["line", 6] / 100
    assert before["fault at bus 9"].to_dict() == pytest.approx({"line 6": flow.iloc[1:].max()})
    assert before["fault at bus 8"].index.tolist() == [f"line {index}" for index in (6, 7, 8, 9)]
    assert before["fault at bus 8", "line 8"] > 3
    assert second.stopped_s == 0.35
    assert set(found.plan.device) == {"sssc"}
    assert found.penalty < found.bare_penalty

    later = pps.place_facts(system, disturbances=faults[0], objective=FaultFlow(skip_s=0.4), candidates=1)
    assert later.bare_penalty == pytest.approx(flow.loc[0.401:].max())


def test_the_damping_objective_is_what_small_signal_finds(system):
    found = pps.place_facts(
        system, **SMALL, objective={"type": "damping", "target_ratio": 0.05}, cost_divisor=1e5
    )
    net = case("kundur", ["pss"])
    for penalty in (found.bare_penalty, found.penalty):
        ratios = pps.small_signal(net, outage="line 9").modes.damping_ratio
        assert penalty == pytest.approx(100 * (0.05 - ratios).clip(lower=0).sum(), abs=1e-4)
        found.apply(net)
    assert found.penalty < found.bare_penalty - 1


def test_an_objective_from_a_plugin(system):
    def widest_swing(run):
        return run.max_spread_degree

    class Plugin:
        @pps.hookimpl
        def register_facts_objectives(self):
            return [widest_swing]

    pps.register(Plugin, "swing")
    try:
        found = pps.place_facts(system, **SMALL, objective="widest_swing", cost_divisor=np.inf)
    finally:
        pps.unregister("swing")
    assert found.penalty == found.after().max_spread_degree < found.before().max_spread_degree
    with pytest.raises(pps.PluginError, match="zero or more"):
        pps.place_facts(system, **SMALL, objective=lambda run: -1.0)
