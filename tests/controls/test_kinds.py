"""Each kind of control does in the net what it did in the search."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from pp_security_controls import (
    Control,
    ControlProblem,
    LoadShedding,
    Redispatch,
    SetPoints,
    ShuntSteps,
    Taps,
)
from random_nets import network, random_net, solved, two_buses


def with_transformer(**tap):
    net = two_buses(x_pu=0.3)
    low = pp.create_bus(net, 20.0)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0, **tap}
    pp.create_transformer_from_parameters(
        net, 1, low, 60, 100, 20, 0.3, 10, 0, 0, tap_step_percent=2.5, **tap
    )
    net.load.bus = low
    pp.create_shunt(net, low, -5.0, step=0)
    return net


def ranges(net, controls):
    table = pps.select_controls(net, outages=[], controls=controls, budget=0).controls
    return {(row.element, row.element_index): (row.lowest, row.highest) for row in table.itertuples()}


@pytest.mark.slow
def test_a_plan_of_every_kind_holds_in_the_net():
    net = random_net(0)
    net.trafo3w[["tap_min", "tap_max"]] = -4, 4
    net.sgen[["controllable", "max_p_mw"]] = True, 6.0
    net = pp.from_json_string(pp.to_json(net))
    outages = [(("line", index),) for index in net.line.index[:2]]
    controls = ["shunt", "tap", "set_point", "redispatch"]
    result = pps.select_controls(
        net, outages=outages, controls=controls, max_vm_pu=1.08, optimizer="local_search", seed=1
    )
    assert len(set(result.plan.kind)) >= 3
    assert result.worst_loading > result.worst_loading_before + 0.05
    assert result.feasible
    assert result.verified
    result.apply(net)
    assert solved(net, enforce_q_lims=True).res_bus.vm_pu.max() <= 1.08
    for outage, loading in zip(result.margins.outage, result.margins.max_loading, strict=True):
        assert pps.cpf(pps.Grid(net).without(outage)).max_loading == pytest.approx(loading, abs=1e-6)


@pytest.mark.parametrize(
    "kind",
    [
        ShuntSteps(index=[2, 10]),
        SetPoints(step_pu=1e-4, steps=1),
        Redispatch(step_percent=0.1, steps=1),
        LoadShedding(step_percent=0.1, steps=1),
        Taps(),
    ],
    ids=lambda kind: kind.name,
)
def test_the_promised_gains_match_finite_differences(kind):
    net = pps.cases.load("ieee14")
    net.gen.max_q_mvar *= 3
    net.gen.loc[8, "max_q_mvar"] = 500
    net.gen["max_p_mw"] = 100.0
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -1, "tap_max": 1}
    net.trafo = net.trafo.assign(tap_step_percent=0.05, tap_changer_type="Ratio", **tap)
    options = {"outages": [("line", 15)], "controls": kind, "growth": "slack"}
    result, problem = pps.select_controls(net, budget=0, **options), ControlProblem(net, **options)
    gains = []
    for gene in range(problem.n_genes):
        ends = np.tile(problem.origin, (2, 1))
        ends[:, gene] = 0, problem.upper[gene]
        gains.append(max(problem.margins(end).max_loading[1] for end in ends) - result.worst_loading)
    assert max(gains) > 1e-5
    np.testing.assert_allclose(result.controls.loading_gain, gains, rtol=0.02, atol=1e-7)


def test_a_tap_lifts_a_low_voltage_by_the_fewest_steps():
    net = with_transformer(tap_changer_type="Ratio")
    least = solved(net).res_bus.vm_pu[2] + 0.01
    result = pps.select_controls(net, outages=[], controls="tap", min_vm_pu=least, objective="cost")
    assert result.plan[["element", "before", "after", "cost"]].to_numpy().tolist() == [["trafo", 0, -1, 1]]
    result.apply(net)
    assert solved(net).res_bus.vm_pu[2] > least


def test_a_tap_that_pandapower_ignores_is_reported():
    net = with_transformer()
    moved = copy.deepcopy(net)
    moved.trafo.tap_pos = 2
    assert solved(moved).res_bus.vm_pu.equals(solved(net).res_bus.vm_pu)
    with pytest.warns(pps.SecurityWarning, match="trafo 0: moving it has no effect in pandapower"):
        result = pps.select_controls(net, outages=[], controls=["tap", "shunt"])
    assert result.ignored.element.tolist() == ["trafo"]
    assert "Left out" in result.summary()
    with pytest.raises(pps.OptionError, match=r"no candidates.*tap_changer_type"):
        pps.select_controls(net, outages=[], controls="tap")


def test_which_shunts_are_candidates():
    net = two_buses()
    for step in (0, 1, 0, 1):
        pp.create_shunt(net, 1, -2.0, step=step, max_step=3)
    net.shunt["controllable"] = [True, False, True, None]
    net.shunt.loc[2, "in_service"] = False
    assert ranges(net, "shunt") == {("shunt", 0): (0, 3), ("shunt", 3): (0, 3)}
    assert list(ranges(net, {"shunt": [1]})) == [("shunt", 1)]
    with pytest.raises(pps.DataError, match="row 2: named as a control, but out of service"):
        ranges(net, {"shunt": [2]})


def test_a_fractional_step_may_stay_and_mvar_can_be_priced():
    net = two_buses()
    pp.create_shunt(net, 1, -10.0, max_step=3, vn_kv=50.0)
    net.shunt["step"] = 0.25
    kind = ShuntSteps(cost=7, cost_per_step=0, cost_per_mvar=2)
    assert pps.select_controls(net, outages=[], controls=kind, objective="cost").plan.empty
    result = pps.select_controls(net, outages=[], controls=kind, max_vm_pu=1.2)
    # Three steps also have a solution under the cap, but on the lower branch.
    assert result.plan.after.item() == 1
    assert result.cost == pytest.approx(7 + 2 * 0.75 * 40)


def test_units_stay_within_their_own_limits():
    net = network("case9")
    net.gen[["min_p_mw", "max_p_mw"]] = [[150.0, 170.0], [np.nan, np.nan]]
    net.gen[["min_vm_pu", "max_vm_pu"]] = [[0.99, 1.015], [np.nan, np.nan]]
    assert ranges(net, "redispatch") == {("gen", 0): (150, 170), ("gen", 1): (59.5, 85)}
    assert ranges(net, {"set_point": [0, 1]}) == {("gen", 0): (0.99, 1.015), ("gen", 1): (0.97, 1.03)}


def test_a_set_point_shared_with_a_fixed_unit_stays():
    net = network("case9")
    pp.create_gen(net, net.gen.bus[0], 1.0, net.gen.vm_pu[0], controllable=False)
    with pytest.warns(pps.SecurityWarning, match="set points of gen 0 stay"):
        assert list(ranges(net, SetPoints(tables="gen"))) == [("gen", 1)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Energise(Control):
    def set(self, solver, value):
        solver.set_in_service("line", self.index, bool(value))


@dataclass(frozen=True)
class SpareLines:
    name: str = "spare_line"
    cost: float = 5.0

    def controls(self, grid):
        for index in grid.net.line.index[~grid.net.line.in_service]:
            yield Energise(
                table="line", index=index, column="in_service", present=0, values=[1], costs=self.cost
            )


class Plugin:
    @pps.hookimpl
    def register_control_kinds(self):
        return [SpareLines()]


def test_a_plugin_adds_a_kind():
    net = two_buses()
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 50.0, 0.0, 1.0, in_service=False)
    pps.register(Plugin)
    try:
        result = pps.select_controls(net, outages=[], controls={"spare_line": {"cost": 8}})
        lost_again = pps.select_controls(net, outages=[("line", 1)], controls="spare_line")
    finally:
        pps.unregister("Plugin")
    assert result.worst_loading == pytest.approx(2 * result.worst_loading_before)
    assert (result.cost, result.verified) == (8, True)
    assert lost_again.plan.empty
    result.apply(net)
    assert net.line.in_service.tolist() == [True, True]
    assert net.line.in_service.dtype == bool


def test_the_check_exposes_a_control_that_does_something_else_in_the_net():
    @dataclass(frozen=True, kw_only=True, eq=False)
    class Boastful(Control):
        def set(self, solver, value):
            solver.set_shunt_step(self.index, 2 * value)

    class Kind:
        name = "boastful"

        def controls(self, grid):
            yield Boastful(table="shunt", index=0, column="step", present=0, values=[1])

    net = two_buses()
    pp.create_shunt(net, 1, -10.0, step=0)
    result = pps.select_controls(net, outages=[], controls=Kind())
    assert not result.verified
    assert result.check.status.tolist() == ["differs"]
    assert "runpp does not confirm" in result.summary()
