"""Remedies against closed forms, exhaustive search, finite differences and pandapower's OPF."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_security as pps
from controls.remedy_nets import (
    after,
    buses,
    corridor,
    keeps_limits,
    line,
    moves,
    only,
    unit,
)
from pp_security.cli import main
from pp_security.limits import create_interface
from pp_security.testing import check_study
from pp_security_controls import Control, Redispatch, Span, resolve_kinds
from pp_security_controls._criteria.rules import Rules
from pp_security_controls._criteria.sensitivities import Quantities
from pp_security_controls._remedies.offer import Offer
from random_nets import network, solved

LINE = ("line", 0)


@pytest.mark.parametrize("flow", ["realistic", "runpp"])
def test_the_cheaper_unit_covers_what_the_line_cannot_carry(flow):
    net = corridor()
    unit(net, 1, price=50.0), unit(net, 1, max_p_mw=20.0, price=30.0)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=10.0)
    result = pps.remedies(net, outages=[LINE], flow=flow)
    assert moves(result) == pytest.approx({("gen", 1): 20.0, ("gen", 0): 10.0}, abs=0.02)
    assert only(result).cost == pytest.approx(20 * 20 + 10 * 40, rel=2e-3)
    assert (only(result).status, only(result).shed_mw, only(result).check) == ("cleared", 0, "confirmed")
    assert 99.9 < after(net, result, LINE).res_line.loading_percent.max() <= 100

    single = pps.remedies(net, outages=[LINE], flow=flow, max_actions=1)
    assert moves(single) == pytest.approx({("gen", 0): 30.0}, abs=0.02)
    own = pps.remedies(net, outages=[LINE], flow=flow, controls=Redispatch(cost_per_mw={0: 1, 1: 2}))
    assert moves(own) == pytest.approx({("gen", 0): 30.0}, abs=0.02)
    assert only(own).cost == pytest.approx(30, abs=0.02)


def test_piecewise_costs_and_the_price_of_touching_a_unit():
    net = corridor()
    unit(net, 1, price=30.0), unit(net, 1)
    pp.create_pwl_cost(net, 1, "gen", [[0, 12, 20.0], [12, 100, 60.0]])
    result = pps.remedies(net, outages=[LINE], controls="redispatch")
    assert moves(result) == pytest.approx({("gen", 0): 18.0, ("gen", 1): 12.0}, abs=0.1)
    few = pps.remedies(net, outages=[LINE], controls=Redispatch(cost=500))
    assert moves(few) == pytest.approx({("gen", 0): 30.0}, abs=0.02)


def triangle():
    """With line 3 out, line 0 carries 2/3 of the load, less 1/3 of what bus 2 gives."""
    net = buses(3)
    for a, b, mva in ((0, 1, 80.0), (0, 2, 500.0), (2, 1, 500.0), (0, 1, 500.0)):
        line(net, a, b, mva, x_pu=0.001)
    pp.create_load(net, 1, 150.0)
    return net


@pytest.mark.parametrize("mode", ["curative", "preventive"])
def test_redispatch_on_three_buses_follows_the_distribution_factors(mode):
    net = triangle()
    unit(net, 2)
    result = pps.remedies(net, outages="line 3", controls="redispatch", mode=mode)
    assert moves(result) == pytest.approx({("gen", 0): 60.0}, abs=0.05)
    assert not result.insecure


def test_opening_the_weak_line_is_cheaper_than_redispatch():
    net = triangle()
    unit(net, 2)
    assert moves(pps.remedies(net, outages="line 3")) == {LINE: 0}


def test_a_phase_shifter_pushes_the_flow_aside():
    net = triangle()
    net.line = net.line.drop(1)
    shifter = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 0,
        "tap_min": -9,
        "tap_max": 9,
        "tap_step_degree": 0.01,
    }
    pp.create_transformer_from_parameters(
        net, 0, 2, 500, 100, 100, 0, 0.5, 0, 0, tap_changer_type="Ideal", **shifter
    )
    result = pps.remedies(net, outages="line 3", controls="phase_shifter")
    # 20 MW around a ring of 0.003 pu take 0.034 degrees.
    assert moves(result) == {("trafo", 0): -4}


def test_curtailment_and_storage():
    net = corridor(p_mw=0.0)
    pp.create_sgen(net, 1, 130.0)
    pp.create_storage(net, 1, 0.0, 10.0, min_p_mw=-15.0, max_p_mw=15.0)
    result = pps.remedies(net, outages=[LINE])
    assert moves(result) == pytest.approx({("storage", 0): 15.0, ("sgen", 0): 105.0}, abs=0.03)
    net.storage["soc_percent"] = 100.0
    assert moves(pps.remedies(net, outages=[LINE])) == pytest.approx({("sgen", 0): 90.0}, abs=0.03)


def test_shedding_is_the_last_resort_however_dear_the_rest():
    net = corridor()
    unit(net, 1, max_p_mw=20.0, price=5000.0)
    result = pps.remedies(net, outages=[LINE])
    assert only(result).shed_mw == pytest.approx(10.0, abs=0.02)
    assert moves(result)["gen", 0] == pytest.approx(20.0)


@pytest.mark.parametrize("mode", ["curative", "preventive"])
@pytest.mark.parametrize(("min_vm_pu", "most_mw"), [(0.5, 100.0), (0.9, 200 * 0.9 * 0.19**0.5)])
def test_a_collapse_gets_the_least_shedding(mode, min_vm_pu, most_mw):
    """Behind x = 0.5 pu, P = V sqrt(1 - V²) / x, which is greatest at 1 / (2 x)."""
    net = corridor(p_mw=130.0, mva=1000.0, x_pu=0.5, min_vm_pu=min_vm_pu)
    result = pps.remedies(net, outages=[LINE], mode=mode)
    assert result.shed_mw == pytest.approx(130.0 - most_mw, abs=0.3)
    assert set(result.cases.status) <= {"cleared", "secure"}
    assert only(pps.remedies(net, outages=[LINE], controls="tap")).status == "no_solution"


def test_redispatch_alone_can_restore_a_solution():
    net = corridor(p_mw=130.0, mva=1000.0, x_pu=0.5, min_vm_pu=0.9)
    pp.create_sgen(net, 1, 0.0, max_p_mw=100.0, controllable=True)
    for controls in ("redispatch", "all"):
        result = pps.remedies(net, outages=[LINE], controls=controls)
        assert moves(result) == pytest.approx({("sgen", 0): 130.0 - 200 * 0.9 * 0.19**0.5}, abs=0.3)


def test_a_shortfall_of_generation_is_shed():
    net = corridor(mva=1000.0)
    net.ext_grid["max_p_mw"] = 70.0
    unit(net, 1, p_mw=60.0), unit(net, 1, p_mw=10.0, max_p_mw=20.0)
    result = pps.remedies(net, outages="gen 0")
    assert only(result).shed_mw == pytest.approx(30.0, abs=0.05)
    assert after(net, result, "gen 0").res_ext_grid.p_mw[0] == pytest.approx(70.0, abs=0.05)


def test_the_grid_outlives_its_slack_in_the_applied_net():
    net = corridor(mva=1000.0)
    net.ext_grid["max_p_mw"] = 200.0
    unit(net, 1, p_mw=60.0)
    result = pps.remedies(net, outages="ext_grid 0")
    assert after(net, result, "ext_grid 0").res_gen.p_mw[0] == pytest.approx(100.0, abs=0.05)


def test_what_cannot_be_cleared_says_what_remains():
    net = corridor()
    unit(net, 1, max_p_mw=10.0)
    result = pps.remedies(net, outages=[LINE], controls="redispatch")
    assert (only(result).status, result.insecure) == ("not_cleared", True)
    loading = after(net, result, LINE).res_line.loading_percent[1]
    assert result.violations.value.tolist() == pytest.approx([loading])
    assert loading < 124
    assert f"line 1 is at {loading:.1f} %" in result.summary()


def test_no_load_is_shed_for_a_limit_that_it_cannot_mend():
    net = corridor(mva=1000.0)
    net.bus.loc[0, "max_vm_pu"] = 0.99
    assert (only(result := pps.remedies(net, outages=[LINE])).status, result.shed_mw) == ("not_cleared", 0)
    assert only(pps.remedies(net, outages=[LINE], existing="tolerate")).status == "secure"


def test_a_rated_coupler_is_relieved():
    net = corridor(mva=1000.0)
    far = pp.create_bus(net, 100.0, min_vm_pu=0.5, max_vm_pu=1.1)
    pp.create_switch(net, 1, far, "b", in_ka=40 / (3**0.5 * 100))
    pp.create_sgen(net, far, 55.0)
    assert moves(pps.remedies(net, outages=[])) == pytest.approx({("sgen", 0): 40.0}, abs=0.02)


def test_steps_match_an_exhaustive_search():
    net = corridor(p_mw=60.0, mva=1000.0, x_pu=0.4, min_vm_pu=0.995)
    prices = {0: 1.0, 1: 1.7, 2: 3.1}
    for mvar in (1.5, 2.6, 5.2):
        pp.create_shunt(net, 1, -mvar, step=0, max_step=2)
    trial, best = copy.deepcopy(net), np.inf
    trial.line.loc[0, "in_service"] = False
    for steps in itertools.product(range(3), repeat=3):
        trial.shunt["step"] = steps
        pp.runpp(trial, numba=False)
        if keeps_limits(trial, slack=0):
            best = min(best, np.dot(steps, list(prices.values())))
    result = pps.remedies(net, outages=[LINE], controls={"shunt": {"cost_per_step": prices}})
    assert only(result).cost == pytest.approx(best)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "outage"), [(pn.case30, 5), (pn.case39, 26)])
def test_redispatch_costs_no_more_than_the_optimal_power_flow(build, outage):
    net = build()
    net.load[["p_mw", "q_mvar"]] *= 0.97
    result = pps.remedies(net, outages=("line", outage), controls=["redispatch", "set_point"])
    assert only(result).status == "cleared"
    ours = after(net, result, ("line", outage), enforce_q_lims=True)
    assert keeps_limits(ours)
    cost = sum(
        np.polyval(
            [row.cp2_eur_per_mw2, row.cp1_eur_per_mw, row.cp0_eur], ours[f"res_{row.et}"].p_mw[row.element]
        )
        for row in net.poly_cost.itertuples()
    )
    net.line.loc[outage, "in_service"] = False
    pp.runopp(net, numba=False)
    assert cost == pytest.approx(net.res_cost, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["realistic", "runpp"])
def test_sensitivities_match_finite_differences(flow):
    net = pn.case14()
    net.trafo[["tap_min", "tap_max", "tap_step_percent"]] = [-3, 3, 0.01]
    net.trafo["tap_changer_type"] = "Ratio"
    grid = pps.Grid(net)
    offer, rules = Offer(grid, resolve_kinds("all"), pps.FlowOptions()), Rules(grid, after_outage=True)
    solver = pps.Solver(grid, flow=flow, enforce_q_lims=False).after("line 3").solve()

    def excess(one):
        return rules.excess(rules.values(one, offer.unit_limits[:, 1]))

    rows = np.flatnonzero(np.isfinite(excess(solver))[:-2])
    rows = rows[rules.value_of(excess(solver))[rows] > 0.05]
    quantities = Quantities(solver, len(rows))
    quantities.add_limits(rows, rules, excess(solver))
    slopes = quantities.slopes(offer.effects)[0]
    for gene in np.flatnonzero(~offer.is_switch & (offer.source < 0)):
        step, changed = 1e-6 if offer.regulates[gene] >= 0 else 1e-2, solver.copy()
        offer.controls[gene].set(changed, offer.present[gene] - step)
        found = (excess(solver)[rows] - excess(changed.solve())[rows]) / step
        np.testing.assert_allclose(slopes[:, gene], found, atol=0.02 * np.abs(found).max() + 1e-7)


class Battery(Control):
    def set(self, solver, value):
        solver.set_power("sgen", self.index, p_mw=value)


class Batteries:
    name = "battery"

    def controls(self, grid):
        span = Span(low=0, high=80, cost_per_unit=3)
        yield Battery(table="sgen", index=0, column="p_mw", present=0, values=[], span=span)


def test_a_continuous_kind_of_ones_own():
    net = corridor()
    pp.create_sgen(net, 1, 0.0)
    assert only(pps.remedies(net, outages=[LINE], controls=Batteries())).cost == pytest.approx(90, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["curative", "preventive"])
def test_contract(mode):
    net = corridor()
    unit(net, 1)
    check_study("remedies", net, {"mode": mode})


def test_outages_that_there_was_no_time_to_examine_at_first_end_as_the_others(monkeypatch):
    net = network("case30")
    options = {"outages": [("line", index) for index in range(6)], "existing": "tolerate", "max_seconds": 1e4}
    expected = pps.remedies(net, **options).cases
    assert {"secure", "cleared"} <= set(expected.status)
    monkeypatch.setattr("pp_security_controls._remedies.screening._SHARE_OF_TIME", 0.0)
    assert pps.remedies(net, **options).cases.equals(expected)


def test_time_that_runs_out_clears_nothing():
    result = pps.remedies(corridor(), max_seconds=1e-9)
    assert set(result.cases.status) == {"not_studied"}
    assert result.insecure


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_actions": -1}, "max_actions"),
        ({"mode": "corrective"}, "curative"),
        ({"controls": "swich"}, "switch"),
        ({"controls": {"switch": [9]}}, "not in the net"),
        ({"max_lost_load_mw": -1}, "zero or more"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(pps.SecurityError, match=words):
        pps.remedies(corridor(), **options)


def test_the_command_applies_one_plan_or_says_why_not(tmp_path, capsys):
    pp.to_json(corridor(), path := str(tmp_path / "net.json"))
    out = tmp_path / "out.json"
    assert main(["remedies", path, "--apply", str(out)]) == 0
    assert "remedy of its own" in capsys.readouterr().err
    assert not out.exists()
    assert main(["remedies", path, "--mode", "preventive", "--apply", str(out)]) == 0
    assert pp.from_json(str(out)).load.p_mw[0] == pytest.approx(90, abs=0.02)


def test_an_overloaded_interface_is_relieved():
    net = network("case9")
    flow_mw = solved(net).res_line.p_from_mw[0]
    create_interface(net, [("line", 0)], rating_mw=flow_mw - 20)
    result = pps.remedies(net, outages=[], controls="redispatch")
    assert result.cases.status.tolist() == ["cleared"]
    result.apply(net)
    assert solved(net).res_line.p_from_mw[0] <= flow_mw - 20 + 1e-3


def test_the_limits_of_a_monitoring_file_hold_for_remedies_and_plans(tmp_path):
    net = corridor(p_mw=60.0, x_pu=0.3)
    pp.create_shunt(net, 1, q_mvar=-5.0, step=0, max_step=4)
    (tmp_path / "list.con").write_text("CONTINGENCY A\nOPEN BRANCH FROM BUS 0 TO BUS 1 CKT 1\nEND\nEND\n")
    options = {"outages": tmp_path / "list.con", "controls": "shunt"}
    assert only(pps.remedies(net, **options)).status == "secure"
    assert pps.select_controls(net, objective="cost", **options).plan.empty
    (tmp_path / "list.mon").write_text("MONITOR VOLTAGE RANGE ALL BUSES 0.99 1.1\nEND\n")
    result = pps.remedies(net, **options)
    assert only(result).status == "cleared"
    assert after(net, result, LINE).res_bus.vm_pu[1] >= 0.99
    assert pps.select_controls(net, objective="cost", **options).plan.after.tolist() == [1]


def test_no_line_is_opened_to_save_a_trifle_of_the_shedding():
    net = network("empty")
    ring = pp.create_buses(net, 4, 110.0)
    pp.create_ext_grid(net, 0, 1.02)
    for a, b in ((0, 1), (1, 2), (2, 3), (3, 0), (0, 2)):
        pp.create_line(net, a, b, 15, "243-AL1/39-ST1A 110.0")
    town = pp.create_bus(net, 20.0)
    for _ in range(2):
        pp.create_transformer(net, ring[2], town, "40 MVA 110/20 kV")
    pp.create_loads(net, [1, 3, town], [40, 30, 45], [10, 8, 5])
    result = pps.remedies(net, outages="trafo 0")
    assert result.cases.status.tolist() == ["cleared"]
    assert "switch" not in result.actions.kind.tolist()
    assert result.cases.shed_mw[0] == pytest.approx(6, abs=0.5)
