"""The contract, the searches, the command line and bad input."""

import json
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from pp_security.cli import main
from pp_security.registry import default_registry
from pp_security.search import Stop, minimize
from pp_security.testing import check_study
from pp_security_controls import ControlProblem, ShuntSteps
from pp_security_controls._criteria import scores
from pp_security_optimizers import IteratedLocalSearch
from random_nets import solved, two_buses

OUTAGES = "line 4, line 15"
MIXED = {"outages": OUTAGES, "controls": ["shunt", "set_point"], "max_vm_pu": 1.02, "min_vm_pu": 0.94}


@pytest.fixture(scope="module")
def grid():
    return pps.Grid(pps.cases.load("ieee14"))


@pytest.fixture(scope="module")
def swept(grid):
    return pps.select_controls(grid, outages=OUTAGES, budget=[2, 1], per_outage=True, min_vm_pu=0.9)


def test_contract():
    options = {"outages": "line 15", "budget": [1], "per_outage": True, "min_vm_pu": 0.96}
    check_study("select_controls", options=options)


@pytest.mark.parametrize("optimizer", default_registry().names("register_optimizers"))
def test_every_optimizer_runs_on_the_problem(grid, optimizer):
    problem = ControlProblem(grid, budget=3, count="energised", **MIXED)
    found = minimize(problem, optimizer, seed=0, stop=Stop(max_evaluations=25))
    margins = problem.margins(found.vector)
    assert found.objective == pytest.approx(-margins.max_loading.min(), abs=1e-5)
    assert found.feasible == (margins.status == "ok").all()
    assert 0 < len(problem.plan(found.vector)) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{}, {"required_margin_percent": (63, 39)}, {"required_margin_percent": 90}])
def test_dropping_plans_early_and_the_local_search_lose_nothing(grid, goal):
    options = {**MIXED, **goal, "budget": 2, "controls": {"shunt": [2, 4, 6, 14, 15], "set_point": [6, 8]}}
    problem = ControlProblem(grid, **options)
    exact = problem.plan(minimize(problem, "exhaustive").vector)
    for optimizer in ("exhaustive", IteratedLocalSearch(patience=3)):
        result = pps.select_controls(grid, optimizer=optimizer, seed=0, **options)
        pd.testing.assert_frame_equal(result.plan, exact)


def test_a_seed_fixes_the_result_whatever_the_workers(grid, monkeypatch):
    # As on a large grid: small chunks, and one plan's cases shared among the threads.
    monkeypatch.setattr(scores, "_THREADED_NODES", 0)
    monkeypatch.setattr(scores.Scorer, "affordable", 600)
    options = {**MIXED, "outages": "published", "budget": 5, "seed": 3}
    one, three = (pps.select_controls(grid, n_jobs=n_jobs, **options) for n_jobs in (1, 3))
    pd.testing.assert_frame_equal(one.plan, three.plan)
    assert one.n_evaluated == three.n_evaluated
    assert not one.proven


def test_the_problem_scores_alike_after_pickling(grid):
    problem = ControlProblem(grid, **MIXED)
    vectors = problem.sample(5, np.random.default_rng(0))
    again = pickle.loads(pickle.dumps(problem)).evaluate(vectors)
    np.testing.assert_array_equal(again[:2], problem.evaluate(vectors)[:2])


def test_limits_on_time_and_evaluations_still_give_a_checked_plan(grid):
    hurried = pps.select_controls(grid, budget=[3, 5], max_seconds=1e-6, **MIXED)
    assert (hurried.stop_reason, hurried.proven, hurried.verified) == ("max_seconds", False, True)
    assert "time limit" in hurried.summary()
    brief = pps.select_controls(grid, outages=OUTAGES, budget=[1, 2, 3], max_evaluations=5)
    assert brief.n_evaluated <= 15
    assert brief.sweep.worst_loading.is_monotonic_increasing
    assert brief.worst_loading > brief.worst_loading_before


def test_ctrl_c_ends_the_sweep_with_what_it_has(grid):
    class Impatient:
        name = "impatient"

        def run(self, search):
            if search.problem.max_changes == 2:
                raise KeyboardInterrupt
            search.exhaust()

    result = pps.select_controls(grid, outages=OUTAGES, budget="all", per_outage=True, optimizer=Impatient())
    assert result.partial
    assert result.sweep.proven.tolist() == [True, True, False]
    assert result.plan.element_index.tolist() == [15]
    assert result.per_outage.empty


def test_where_runpp_traps_a_unit_at_a_limit_the_result_says_so():
    net = two_buses(p_mw=10, q_mvar=0, x_pu=0.2)
    far = pp.create_bus(net, 100.0)
    pp.create_line_from_parameters(net, 1, far, 1.0, 0.0, 2.0, 0.0, 1.0)
    pp.create_gen(net, 1, 0.0, 1.0, min_q_mvar=-30, max_q_mvar=30)
    pp.create_gen(net, far, 0.0, 1.05, min_q_mvar=-5, max_q_mvar=5)
    pp.create_shunt(net, 1, -1.0, step=0)
    trapped = solved(net, enforce_q_lims=True).res_bus.vm_pu[1]
    assert trapped < 0.96
    for least, verified in ((0.9, True), (0.99, False)):
        result = pps.select_controls(net, outages=[], budget=0, min_vm_pu=least)
        assert result.check.status.tolist() == ["agrees_when_released"]
        assert result.check.min_vm_pu.item() == pytest.approx(trapped)
        assert (result.feasible, result.verified) == (True, verified)


@pytest.mark.parametrize("kind", ["margins", "voltages", "curves", "sweep"])
def test_plots(swept, kind):
    labels = swept.plot(kind=kind).get_legend_handles_labels()[1]
    assert {"Before", "With the plan"} <= set(labels) or "Worst case now" in labels


def test_curves_are_those_of_the_worst_case(swept):
    before, after = swept.curves()
    assert (before.max_loading, after.max_loading) == pytest.approx(
        (swept.worst_loading_before, swept.worst_loading)
    )


def test_apply_refuses_what_it_cannot_do_and_leaves_the_net(swept):
    net = pps.cases.load("ieee14")
    with pytest.raises(pps.OptionError, match="budget 7 was not swept"):
        swept.apply(net, budget=7)
    with pytest.raises(pps.OptionError, match="line 5 has no plan of its own"):
        swept.apply(net, outage=("line", 5))
    net.shunt = net.shunt.drop(15)
    with pytest.raises(pps.DataError, match="row 15"):
        swept.apply(net)
    assert net.shunt.step.sum() == 1


def test_command_line(tmp_path, capsys):
    command = ["select-controls", "ieee14", "--outages", OUTAGES, "--json"]
    assert (
        main([*command, "--budget", "1,2", "--controls", "shunt=13,14", "--apply", f"{tmp_path}/net.json"])
        == 0
    )
    assert pp.from_json(tmp_path / "net.json").shunt.step[[13, 14, 15]].tolist() == [1, 1, 0]
    capsys.readouterr()
    (tmp_path / "options.toml").write_text(
        "budget = 1\n[select_controls.controls]\nset_point = [8]\n"
        "shunt = {index = [15], cost_per_step = {15 = 9}}\n"
    )
    assert (
        main([*command, "--options", f"{tmp_path}/options.toml", "--required-margin-percent", "70:60"]) == 1
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["cost"], printed["options"]["objective"]) == (9, "cost")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outages": [("line", 99)]}, "row 99: named in an outage"),
        ({"outages": [("ext_grid", 1)]}, "ext_grid 1 leaves no slack"),
        ({"controls": []}, "controls is empty"),
        ({"controls": "shunts"}, "Did you mean 'shunt'"),
        ({"controls": [("shunt", 1)]}, "not a kind of control"),
        ({"controls": ShuntSteps}, r"write ShuntSteps\(\)"),
        ({"controls": ["shunt", "shunt"]}, "step of shunt 1 twice"),
        ({"controls": "tap"}, "no candidates"),
        ({"controls": {"shunt": []}}, "list of candidates, index, is empty"),
        ({"controls": {"shunt": [77]}}, "row 77: named as a control"),
        ({"controls": {"shunt": {"cost": -1}}}, "cost must be zero or more"),
        ({"controls": {"shunt": {"cost": {1: 2.0}}}}, "no price for the row 2"),
        ({"controls": {"shunt": {"costs": 1}}}, "Did you mean 'cost'"),
        ({"controls": {"set_point": {"step_pu": 0}}}, "step_pu must be a number above zero"),
        ({"controls": {"redispatch": {"tables": "load"}}}, "tables must be among gen, sgen"),
        ({"budget": -1}, "budget must be a whole number"),
        ({"budget": "some"}, "budget must be a whole number"),
        ({"budget": []}, "empty list"),
        ({"required_margin_percent": -4}, "required_margin_percent must be"),
        ({"required_margin_percent": (7, 4, 2)}, "required_margin_percent must be"),
        ({"min_vm_pu": 1.1, "max_vm_pu": 0.9}, "is above max_vm_pu"),
        ({"max_vm_pu": -1.0}, "max_vm_pu must be a voltage"),
        ({"growth": "slak"}, "Did you mean 'slack'"),
        ({"optimizer": "binary"}, "unknown optimizer"),
        ({"max_seconds": 0}, "max_seconds must be a positive number"),
    ],
)
def test_bad_input_is_named(grid, options, message):
    with pytest.raises(pps.SecurityError, match=message):
        pps.select_controls(grid, **{"outages": OUTAGES, **options})


def test_a_base_case_with_no_solution_is_refused():
    net = two_buses(p_mw=400)
    pp.create_shunt(net, 1, -10.0, step=0)
    with pytest.raises(pps.ConvergenceError, match="base case has no solution"):
        pps.select_controls(net, outages=[])
