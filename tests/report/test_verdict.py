"""What makes a grid secure, insecure or undecided, against closed forms and runpp."""

import copy
import dataclasses
import importlib
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl

import pp_security as pps
from pp_security.testing import check_study
from random_nets import network, random_net, solved, two_buses
from report.grids import corridor, margin_percent, texts, vm_pu, with_capacitor


def breaches(result):
    return result.findings.section[result.findings.level == "breach"].tolist()


def test_a_secure_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = pps.assess(corridor())
    assert (result.verdict, result.secure, result.insecure, result.complete) == ("secure", True, False, True)
    assert result.headline == "Every check is passed."
    assert result.parts["margin"].margin_percent == pytest.approx(margin_percent(40, 0.25))
    assert result.parts["n1_margin"].cases.margin_percent.tolist() == pytest.approx(
        [margin_percent(40, 0.5)] * 2
    )
    assert result.parts["base_case"].bus.vm_pu[3] == pytest.approx(vm_pu(40, 0.25))
    assert "400.0 % (160 MW)" in result.summary()
    assert " ".join(result.parts) == "base_case margin areas n1 n1_margin remedies n2 faults plan"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("p_mw", "expected"), [(100 / 1.0401, []), (100 / 1.0399, ["n1_margin"])])
def test_four_percent_after_an_outage(p_mw, expected):
    result = pps.assess(corridor(p_mw))
    assert breaches(result) == expected
    assert ("3.99 %" if expected else "4.01 %") in result.summary()


@pytest.mark.parametrize(("p_mw", "missed"), [(200 / 1.0701, False), (200 / 1.0699, True)])
def test_seven_percent_intact(p_mw, missed):
    assert ("margin" in breaches(pps.assess(corridor(p_mw)))) == missed


def test_other_required_margins():
    assert breaches(pps.assess(corridor(), required_margin_percent=(401, 149))) == ["margin"]
    assert breaches(pps.assess(corridor(), required_margin_percent=151)) == ["n1_margin"]


def test_a_voltage_that_falls_only_after_an_outage():
    result = pps.assess(corridor(80, min_vm_pu=0.9))
    assert breaches(result) == ["n1"]
    assert f'bus 3 "Town" at {vm_pu(80, 0.5):.3f} pu, below 0.9' in texts(result, "breach")
    assert pps.assess(corridor(80, min_vm_pu=0.9), min_vm_pu=0.89).secure


def test_ratings_from_the_net_a_table_and_for_emergencies():
    net = corridor(max_i_ka=0.2)
    percent = 100 * 40 / vm_pu(40, 0.5) / (np.sqrt(3) * 100) / 0.2
    assert f"at {percent:.0f} % of its rating" in texts(pps.assess(net), "breach", "n1")
    net.line["emergency_rating_mva"] = 50.0
    assert pps.assess(net).secure
    ratings = pd.DataFrame({"element": "line", "element_index": [20], "rating_mva": 10.0})
    assert 'line 20 "Circuit 1"' in texts(pps.assess(net, ratings=ratings), "breach", "base_case")


def test_a_violation_before_any_outage_counts_again_only_if_it_gets_worse():
    net = corridor(min_vm_pu=0.999)
    result = pps.assess(net)
    assert breaches(result) == ["base_case", "n1"]
    assert "2 of 2 single outages worsen a violation" in texts(result, "breach", "n1")
    pp.create_load(net, net.ext_grid.bus.iloc[0], 0.0, 5.0)
    assert breaches(pps.assess(net, outages=("load", net.load.index[-1]))) == ["base_case"]


def test_a_radial_feeder_is_insecure_until_its_loss_of_load_is_accepted():
    result = pps.assess(corridor(circuits=1))
    assert breaches(result) == ["n1"]
    assert "radial" in texts(result, "breach")
    assert result.complete
    assert pps.assess(corridor(circuits=1), max_lost_load_mw=39.9).insecure
    accepted = pps.assess(corridor(circuits=1), max_lost_load_mw=40)
    assert accepted.secure
    assert "40 MW" in texts(accepted, "caution")
    feeder = pps.assess(pps.cases.load("feeder34"), max_lost_load_mw=math.inf, min_vm_pu=0.9)
    assert feeder.secure
    assert feeder.parts["n1"].n_islanded == 33


def test_a_load_beyond_collapse_is_insecure_and_the_rest_is_open():
    result = pps.assess(corridor(250))
    assert (result.verdict, result.complete) == ("insecure", False)
    assert "collapses 20.0 % (50 MW) below it" in texts(result, "breach")
    assert result.sections.status.tolist() == [
        "failed",
        "complete",
        *["skipped"] * 5,
        "not_needed",
        "skipped",
    ]
    assert not texts(result, "ok")


def test_no_solution_at_any_load_is_an_error():
    net = corridor()
    pp.create_ward(net, 3, 500.0, 0.0, 0.0, 0.0)
    result = pps.assess(net)
    assert (result.verdict, result.secure, result.insecure) == ("error", False, False)
    assert "No verdict" in result.to_html()


def test_a_base_case_that_needs_more_than_its_reactive_limits():
    net = corridor(210)
    pp.create_gen(net, 3, 0.0, min_q_mvar=0.0, max_q_mvar=1.0)
    result = pps.assess(net)
    assert "margin" in breaches(result)
    assert "only if generators leave their reactive limits" in texts(result, "caution")
    assert not texts(result, "ok")
    assert "optimistic" in texts(pps.assess(net, enforce_q_lims=False), "caution")


def test_loads_that_never_collapse():
    net = corridor()
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    result = pps.assess(net)
    assert result.secure
    assert "does not collapse" in texts(result, "ok", "margin")
    assert result.parts["n1_margin"].cases.traced.all()


def test_a_net_without_branches_or_without_load_gets_a_report():
    net = network("empty")
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_load(net, 0, 1.0)
    assert pps.assess(net).sections.status["n1"] == "not_needed"
    idle = pps.assess(corridor(0.0))
    assert (idle.verdict, idle.sections.status["margin"]) == ("error", "failed")


def _controller(net):
    ConstControl(net, "load", "p_mw", 0)


def _dark_bus(net):
    pp.create_bus(net, 100.0, min_vm_pu=0.9, max_vm_pu=1.1, name="Spare")


def _load_at_a_bus_that_is_off(net):
    pp.create_load(net, pp.create_bus(net, 100.0, in_service=False), 12.0)


def _unloaded_trafos(lv_kv, *shifts_degree):
    def change(net):
        bus = pp.create_bus(net, 20.0, min_vm_pu=0.1, max_vm_pu=1.9)
        for shift in shifts_degree:
            pp.create_transformer_from_parameters(net, 7, bus, 1, 100, lv_kv, 1, 900, 0, 0, shift)

    return change


def _set(table, column, value):
    def change(net):
        net[table][column] = value

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (_controller, "1 controller is not run"),
        (_load_at_a_bus_that_is_off, "12 MW of load in service is left out"),
        (_unloaded_trafos(10, 0), "1 transformer has a ratio far from"),
        (_unloaded_trafos(20, 0, 30), "1 transformer has a phase shift far from"),
        (_dark_bus, '1 bus in service has no supply: bus 8 "Spare"'),
        (_set("line", "max_i_ka", 99999.0), "Placeholder ratings"),
        (_set("line", "max_i_ka", np.nan), "No branch has a rating"),
        (_set("line", "max_i_ka", [np.nan, 5.0]), "1 of 2 branches has no rating"),
        (_set("bus", "min_vm_pu", np.nan), "2 buses lack voltage limits"),
        (_set("bus", "vn_kv", [100.0, 110.0]), "different nominal voltages"),
        (_set("ext_grid", "max_q_mvar", 1.0), "Mvar against a maximum of 1"),
        (lambda net: pp.create_gen(net, 3, 1.0), "no upper reactive limit"),
    ],
)
def test_doubtful_data_qualifies_a_secure_verdict(change, words):
    change(net := corridor())
    result = pps.assess(net)
    assert result.headline == "Every check is passed, subject to 1 note."
    assert words in texts(result, "caution")


def test_placeholder_ratings_are_not_said_to_be_kept():
    assert "ratings" in texts(pps.assess(corridor()), "ok", "base_case")
    assert "ratings" not in texts(pps.assess(corridor(max_i_ka=99999.0)), "ok", "base_case")


def test_load_that_is_dark_already_is_a_breach():
    net = corridor()
    pp.create_load(net, pp.create_bus(net, 100.0), 0.25)
    assert "250 kW" in texts(pps.assess(net), "breach", "base_case")


def test_a_part_that_lives_on_its_own_is_called_that():
    net = corridor(circuits=1)
    pp.create_gen(net, 3, 39.0, min_q_mvar=-50, max_q_mvar=50, max_p_mw=45)
    result = pps.assess(net)
    assert result.secure
    assert "live on its own units" in texts(result, "caution", "n1")
    assert "takes 40 MW at bus 3" in texts(pps.assess(net, flow={"islands": "dead"}), "breach", "n1")
    net.gen["max_p_mw"] = 39.5
    assert "500 kW short of the load" in texts(pps.assess(net), "breach", "n1")


def test_a_source_that_is_too_small_for_the_load_fails():
    net = corridor()
    net.ext_grid["max_p_mw"] = 30.0
    assert "needs 10 MW more than the units can give" in texts(pps.assess(net), "breach", "base_case")
    assert "P limits are not checked" in texts(pps.assess(net, flow={"balance": "slack"}), "caution")


def test_own_outages_and_elements():
    net = corridor(150)
    assert "n1" in breaches(pps.assess(net))
    pp.create_sgen(net, 3, 1.0, index=4)
    for options in ({"outages": [("sgen", 4)]}, {"elements": "sgen"}):
        result = pps.assess(net, **options)
        assert result.secure
        assert result.parts["n1"].cases.outage.tolist() == [(("sgen", 4),)]


def test_double_outages_do_not_decide():
    result = pps.assess(corridor(150, circuits=3))
    assert result.secure
    assert "3 pairs leave the grid without a solution" in texts(result, "info", "n2")


def test_the_plan_is_the_fewest_steps_and_makes_the_grid_secure():
    net = with_capacitor(corridor(99))
    result = pps.assess(net)
    assert breaches(result) == ["n1_margin"]
    assert "A plan of 1 change gives" in result.summary()
    result.apply(net)
    # A susceptance b raises the most power to 1 / (2 x (1 - b x)): 102.6 MW with one step, 105.3 with two.
    assert net.shunt.step.tolist() == [2]
    assert pps.assess(net).secure


def test_a_plan_says_when_it_needs_more_than_the_assumed_voltage_limits():
    net = corridor(108)
    net.bus["max_vm_pu"] = np.nan
    net.ext_grid[["vm_pu", "controllable"]] = 1.05, True
    result = pps.assess(net, min_vm_pu=0.5)
    # The most power is 100 vm_pu², so 4 % takes 1.06 pu.
    assert result.parts["plan"].plan.after.tolist() == pytest.approx([1.06])
    assert "may run from 0.9 to 1.1 pu" in texts(result, "caution", "plan")
    assert not pps.assess(net, min_vm_pu=0.5, max_vm_pu=1.05).parts["plan"].feasible


def test_no_plan_without_controls():
    result = pps.assess(corridor(99))
    assert result.sections.status["plan"] == "not_needed"
    assert "no control" in result.sections.reason["plan"]


def test_every_short_margin_is_found_though_most_are_estimated():
    net = network("case39")
    grid, exact = pps.Grid(net), {}
    intact = pps.Solver(grid, flow="realistic")
    for table in ("line", "trafo", "gen", "ext_grid"):
        for index in net[table].index:
            exact[((table, index),)] = pps.cpf(intact.after((table, index))).margin_percent
    ordered = sorted(exact.values())
    for required in (ordered[0] - 0.01, ordered[0] + 0.01, (ordered[30] + ordered[31]) / 2):
        result = pps.assess(
            grid, required_margin_percent=(0, max(required, 0)), skip=["remedies", "n2", "plan", "areas"]
        )
        short = sum(percent < max(required, 0) for percent in exact.values())
        assert result.tables()["n1_margin_cases"].breach.sum() == short
        assert ("n1_margin" in breaches(result)) == bool(short)


def test_failing_outages_are_those_of_runpp():
    net = network("case9")
    net.load[["p_mw", "q_mvar"]] *= 1.1
    expected = set()
    for index in net.line.index:
        case = copy.deepcopy(net)
        case.line.loc[index, "in_service"] = False
        case = solved(case, enforce_q_lims=True)
        voltage = case.res_bus.vm_pu
        outside = (voltage < case.bus.min_vm_pu) | (voltage > case.bus.max_vm_pu)
        if (
            outside.any()
            or (case.res_line.loading_percent > 100).any()
            or voltage[case.load.bus].isna().any()
        ):
            expected.add(f"line {index}")
    rows = pps.assess(net, elements="line", flow="runpp", enforce_q_lims=True).tables()["n1_cases"]
    assert 0 < len(expected) < len(net.line)
    assert set(rows.outage[rows.breach]) == expected


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_nets_with_every_kind_of_element(seed):
    result = pps.assess(random_net(seed), skip="plan")
    assert result.complete, texts(result, "unfinished")
    assert "could not be drawn" not in result.to_html()


@pytest.mark.slow
def test_the_contract_of_a_study():
    check_study("assess", with_capacitor(corridor(99)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"required_margin_percent": (7, 4, 1)}, "a pair"),
        ({"required_margin_percent": -1}, "zero or more"),
        ({"max_seconds": 0}, "above zero"),
        ({"max_lost_load_mw": -1}, "zero or more"),
        ({"min_vm_pu": 1.2, "max_vm_pu": 1.1}, "above"),
        ({"skip": "n1"}, "verdict rests on"),
        ({"skip": ["area"]}, "Did you mean 'areas'"),
        ({"controls": "shunts"}, "Did you mean 'shunt'"),
        ({"growth": "proportionel"}, "proportional"),
        ({"outages": [("line", 99)]}, "99"),
        ({"elements": "lines"}, "line"),
        ({"ratings": "no such file.csv"}, "no such file"),
    ],
)
def test_a_wrong_option_is_an_error_and_not_a_report(options, words):
    with pytest.raises(pps.SecurityError, match=words):
        pps.assess(corridor(), **options)


def test_a_plan_that_would_overrun_the_budget_is_not_begun(monkeypatch):
    monkeypatch.setattr(importlib.import_module("pp_security_report._sections.plan"), "_CURVES_PER_CASE", 1e9)
    net = with_capacitor(corridor(99))
    result = pps.assess(net, max_seconds=600)
    assert (result.verdict, result.sections.status["plan"]) == ("insecure", "skipped")
    assert pps.assess(net, max_seconds=None).sections.status["plan"] == "complete"


def test_a_listed_contingency_that_cannot_be_done_leaves_the_verdict_open(tmp_path):
    net, path = two_buses(5.0, 1.0, x_pu=0.1), tmp_path / "list.con"
    pp.create_impedance(net, 0, 1, 0.0, 0.1, 100)
    done = "CONTINGENCY A\nOPEN BRANCH FROM BUS 0 TO BUS 1 CKT 1\nEND\n"
    path.write_text(f"{done}END\n")
    assert pps.assess(net, outages=path, skip=["areas", "n2"]).verdict == "secure"
    path.write_text(f"{done}CONTINGENCY B\nINCREASE BUS 1 LOAD BY 900 MW\nEND\nEND\n")
    assert pps.assess(net, outages=path, skip=["areas", "n2"]).verdict == "error"


@pytest.mark.parametrize(("lost_at", "verdict"), [(1.02, "error"), (1.5, "secure")])
def test_a_curve_that_is_lost_after_an_outage_is_only_a_lower_bound(monkeypatch, lost_at, verdict):
    module = importlib.import_module("pp_security_contingency._severity.outage_margins")
    trace = module.margin

    def lose_the_curve(solver, growth, stop_at=math.inf):
        if solver.state.branch_on.all():
            return trace(solver, growth, stop_at=stop_at)
        return dataclasses.replace(trace(solver, growth, stop_at=lost_at), stop_reason="stalled")

    monkeypatch.setattr(module, "margin", lose_the_curve)
    result = pps.assess(corridor(), skip=["areas", "n2"])
    assert result.verdict == verdict
    assert not result.parts["n1_margin"].cases.traced.any()
    with pytest.warns(pps.SecurityWarning, match="line 20 was lost|line 17 was lost"):
        pps.contingencies(corridor(), index="margin")


def test_a_margin_that_looks_like_a_fraction_is_noted():
    assert "so 7 may be meant" in texts(pps.assess(corridor(), required_margin_percent=0.07), "caution")


def test_a_collapse_at_the_limit_of_the_slack_names_it():
    net = network("case4gs")
    assert "at the reactive limit of ext_grid 0" in texts(pps.assess(net), "breach", "margin")
    with pytest.raises(pps.ConvergenceError, match=r"a slack keeps its Q limits too.*with the same flow="):
        pps.power_flow(net, flow="realistic")


def test_a_slack_whose_reactive_limits_are_both_zero_is_noted():
    net = network("case9")
    assert "no reactive range" not in texts(pps.assess(net, skip=["areas", "n2", "remedies"]), "caution")
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    found = texts(pps.assess(net, skip=["areas", "n2", "remedies"]), "caution")
    assert "A slack has no reactive range, and so holds no voltage: ext_grid 0" in found
