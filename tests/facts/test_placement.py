"""Placement on the two-area system and others."""

import copy
import json
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import case, single_machine, site
from facts.two_areas import FAULT, OTHER, SMALL
from pp_security.cli import main
from pp_security.registry import default_registry
from pp_security.search import Stop, minimize
from pp_security.testing import check_study
from pp_security_facts import Disturbance, FactsProblem, Prices, QualityIndex
from random_nets import random_net, solved


@pytest.mark.slow
def test_contract():
    check_study("place_facts", case("kundur", ["pss"]), SMALL | {"candidates": ["line 5"]})


def test_apply_lets_simulate_repeat_the_result(result):
    net = case("kundur", ["pss"])
    result.apply(net)
    net = pp.from_json_string(pp.to_json(net))
    assert net.facts.device.tolist() == result.plan.device.tolist() == ["svc", "sssc", "sssc"]
    repeated = pps.simulate(net, events=FAULT, end_s=11, sample_s=0.005)
    np.testing.assert_allclose(repeated.vm_pu, result.after().vm_pu, atol=1e-9)
    peaks_mvar = repeated.facts_q_mvar.loc[1.1 + 1e-8 :].abs().max()
    np.testing.assert_allclose(peaks_mvar.clip(lower=20), result.plan.size_mvar)

    again = pps.place_facts(net, **SMALL | {"candidates": ["bus 9"]})
    assert again.bare_penalty == pytest.approx(result.penalty)
    with pytest.raises(pps.OptionError, match="bus 7 cannot be a candidate: it has a device already"):
        pps.place_facts(net, **SMALL)


def test_the_tables_agree_with_each_other(result):
    assert result.plan.cost.sum() == pytest.approx(result.investment)
    assert result.terms[["before", "after"]].sum().tolist() == pytest.approx(
        [result.bare_penalty, result.penalty]
    )
    assert result.score == result.evaluated.score.min() == result.history.score.iloc[-1]
    penalty = result.evaluated.set_index("devices").penalty
    assert result.plan.penalty_gain[0] == pytest.approx(
        penalty["sssc at line 5, sssc at line 6"] - result.penalty
    )
    assert (result.plan.score_gain > 0).all()
    assert result.curves.spread_degree_before.max() == pytest.approx(
        result.before().max_spread_degree, abs=0.02
    )
    assert len(result.plot(kind="min_vm_pu").lines) == 2


def test_the_front_is_what_nothing_dominates(result):
    points = result.evaluated.query("status == 'stable'")[["investment", "penalty"]].to_numpy()
    free = [p.tolist() for p in points if not ((points <= p).all(axis=1) & (points < p).any(axis=1)).any()]
    assert result.pareto[["investment", "penalty"]].to_numpy().tolist() == sorted(free)


@pytest.mark.parametrize(
    ("options", "allowed", "score"),
    [
        ({"budget": 30_000}, "investment <= 30000", lambda p, i: np.hypot(p, i / 1e5)),
        ({"max_devices": 2}, "n_devices <= 2", lambda p, i: np.hypot(p, i / 1e5)),
        ({"score_form": "linear"}, "n_devices >= 0", lambda p, i: p + i / 1e5),
    ],
)
def test_limits_and_forms_pick_the_best_allowed_plan(system, result, options, allowed, score):
    plans = result.evaluated.query(allowed)
    found = pps.place_facts(system, **SMALL, cost_divisor=1e5, **options)
    assert found.score == pytest.approx(score(plans.penalty, plans.investment).min())
    assert found.score != pytest.approx(result.score)


def test_the_bare_network_wins_when_nothing_pays(system):
    found = pps.place_facts(system, **SMALL, cost_divisor=100)
    assert found.plan.empty
    assert (found.feasible, found.investment, found.score) == (True, 0, found.bare_penalty)
    assert "no device pays" in found.summary()
    net = case("kundur")
    found.apply(net)
    assert "facts" not in net


def test_several_disturbances_add_up_and_the_largest_size_is_paid_for(system):
    options = {"candidates": ["line 5"], "devices": ["tcsc"], "end_s": 11, "cost_divisor": np.inf}
    alone = [pps.place_facts(system, disturbances=event, **options) for event in (FAULT, OTHER)]
    both = pps.place_facts(system, disturbances=[FAULT, Disturbance(OTHER, weight=2, name="west")], **options)
    assert both.penalty == pytest.approx(alone[0].penalty + 2 * alone[1].penalty)
    assert both.investment == max(one.investment for one in alone) > min(one.investment for one in alone)
    assert both.sizes_mvar["west"].tolist() == alone[1].plan.size_mvar.tolist()


def test_sizing_rules_and_prices(system):
    def cost(site, **options):
        return FactsProblem(system, **SMALL | {"candidates": [site]}, **options).outcome([1]).investment

    in_mvar = Prices(per_mvar=dict.fromkeys(["svc", "statcom", "tcsc", "sssc"], 1), currency="Mvar")
    run = dyn.Scenario(system, FAULT, end_s=11).run(
        dyn.make_devices(system.net, [{"device": "svc", "element": "bus", "element_index": 7}])
    )
    assert cost(7, sizing="final", prices=in_mvar, min_size_mvar=0) == pytest.approx(
        abs(run.facts_q_mvar[-1, 0])
    )
    assert cost(7, sizing="rating") == pytest.approx(295.85 * 200 + 34.84)
    assert cost(
        7, sizing="rating", prices={"fixed": {"svc": 3484.01}}, devices={"svc": {"rating_mvar": 100}}
    ) == pytest.approx(33069.01)
    flow = solved(case("kundur")).res_line.loc[5]
    assert cost("line 5", sizing="rating", prices=in_mvar) == pytest.approx(
        3 * flow.i_ka**2 * 0.005 * 529, rel=1e-3
    )
    with pytest.raises(pps.OptionError, match="prices in EUR have no per_mvar for 'statcom'"):
        cost(7, prices=Prices(per_mvar={"svc": 1}, currency="EUR"))


def test_a_device_can_cure_a_loss_of_synchronism():
    net = single_machine(d_pu=10)
    seconds = pps.clearing_time(net, bus=0, trip="line 1").seconds
    options = {"candidates": [0], "devices": {"statcom": {"rating_mvar": 50}}, "end_s": 11}
    cured = pps.place_facts(
        net, disturbances=dyn.Fault(0, duration_s=seconds + 0.01, trip="line 1"), **options
    )
    assert (cured.feasible, cured.bare_penalty, len(cured.plan)) == (True, np.inf, 1)
    assert cured.disturbances.status_before.iloc[0] == "lost_synchronism"
    assert cured.terms.before.isna().all()
    dear = pps.place_facts(net, disturbances=cured.options["disturbances"], budget=1, **options)
    assert (dear.feasible, dear.investment) == (False, cured.investment)
    assert "the nearest is" in dear.summary()
    hopeless = pps.place_facts(net, disturbances=dyn.Fault(0, duration_s=0.6), **options)
    assert (hopeless.insecure, hopeless.score) == (True, np.inf)
    assert hopeless.evaluated.status.str.startswith("lost_synchronism at").all()
    assert hopeless.plot().has_data()


def test_every_optimizer_runs_on_the_problem(system):
    problem = FactsProblem(
        system,
        disturbances=FAULT,
        candidates=[7, 8, "line 5"],
        objective=QualityIndex(window_s=(3, 4)),
        end_s=4,
    )
    problem = pickle.loads(pickle.dumps(problem))
    bare = problem.outcome([0, 0, 0]).score
    for name in default_registry().names("register_optimizers"):
        found = minimize(problem, name, seed=1, stop=Stop(max_evaluations=8))
        assert found.objective == problem.outcome(found.vector).score <= bare, name


@pytest.mark.parametrize(
    "candidates", [[7, ("line", 5), ["line", 6]], {"bus": 7, "line": [5, 6]}, ["7", "line 5", "Line 6", 7]]
)
def test_ways_to_write_candidates(system, candidates):
    sites = FactsProblem(system, **SMALL | {"candidates": candidates}).sites
    assert [(s.element, s.element_index, len(s.devices)) for s in sites] == [
        ("bus", 7, 2),
        ("line", 5, 2),
        ("line", 6, 2),
    ]


def test_a_results_candidates_serve_the_next_study(system, result):
    sites = FactsProblem(system, **SMALL | {"candidates": result.candidates}).sites
    assert [
        ", ".join(device.device for device in s.devices) for s in sites
    ] == result.candidates.devices.tolist()


def test_a_seed_gives_the_same_search_on_threads(system):
    one, two = (pps.place_facts(system, **SMALL, optimizer="clonal", seed=3, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.evaluated, two.evaluated)


def test_screening_finds_the_branch_that_matters(system):
    found = pps.place_facts(system, disturbances=FAULT, candidates=1, end_s=11)
    assert found.candidates.element.tolist() == ["bus", "line"]
    everywhere = [("line", index) for index in range(4, 12)] + [("trafo", index) for index in range(4)]
    best = pps.place_facts(
        system, disturbances=FAULT, candidates=everywhere, max_devices=1, cost_divisor=np.inf, end_s=11
    )
    assert found.candidates.name[1] == best.plan.name[0]
    assert found.candidates.penalty_alone[1] == pytest.approx(best.penalty)


def test_a_bus_sensitivity_is_a_finite_difference_of_runpp(system):
    found = pps.place_facts(
        system,
        disturbances=FAULT,
        objective=QualityIndex(buses=[8]),
        devices=["svc"],
        max_devices=0,
        end_s=11,
    )
    rises, base = {}, solved(case("kundur")).res_bus.vm_pu
    for bus in (8, *found.candidates.element_index):
        net = case("kundur")
        pp.create_sgen(net, bus, 0, 0.01)
        dv_dq = (solved(net).res_bus.vm_pu - base) / 1e-4
        rises[bus] = dv_dq[8] / (1 + 40 * dv_dq[bus])
    expected = [rises[bus] / rises[8] for bus in found.candidates.element_index]
    np.testing.assert_allclose(found.candidates.sensitivity, expected, atol=1e-3)


def test_any_net_can_be_studied_with_nothing_given():
    net = random_net(2)
    with pytest.warns(pps.SecurityWarning, match="no dynamic model"):
        found = pps.place_facts(net, typical_data=True, candidates=1, end_s=10.5)
    assert (found.assumed, found.feasible, found.proven, len(found.disturbances)) == (True, True, True, 3)
    assert "Typical data" in found.summary()


def test_export_keeps_the_power_flow_and_the_simulation():
    net = case("kundur")
    pp.create_switch(net, 7, 6, "l")
    wanted = {"svc": "7", "statcom": "9", "tcsc": "7-8a", "sssc": "6-7"}
    rows = [
        {"device": d, **dict(zip(["element", "element_index"], site(net, s), strict=True))}
        for d, s in wanted.items()
    ]
    rows.append({"device": "svc", "bus": 1})
    found = pps.place_facts(
        net,
        disturbances=FAULT,
        candidates=rows,
        objective=lambda run: 5 - len(run.devices),
        cost_divisor=np.inf,
        end_s=3,
    )
    before, plain = solved(net), copy.deepcopy(net)
    with pytest.warns(pps.SecurityWarning) as caught:
        found.apply(net, export=True)
    assert [str(w.message).split(" is in")[0] for w in caught] == ["the sssc at line 5", "the svc at bus 1"]
    with pytest.warns(pps.SecurityWarning):
        found.apply(net, export=True)
    assert [len(net[table]) for table in ("svc", "ssc", "tcsc", "facts", "bus")] == [1, 1, 1, 5, 13]
    after = solved(pp.from_json_string(pp.to_json(net)))
    np.testing.assert_allclose(after.res_bus.loc[plain.bus.index], before.res_bus, atol=1e-5)
    vm_pu = pps.simulate(net, events=FAULT, end_s=3, sample_s=0.005).vm_pu[plain.bus.index]
    np.testing.assert_allclose(vm_pu, found.after().vm_pu, atol=1e-6)

    net.load.loc[7, "q_mvar"] += 50
    assert solved(net).res_svc.q_mvar.iloc[0] == pytest.approx(-50, abs=1e-3)
    for angle, share in (("min_angle_degree", 0.5), ("max_angle_degree", -0.2)):
        net.tcsc["thyristor_firing_angle_degree"] = net.tcsc[angle]
        x_ohm = solved(net).res_tcsc.x_ohm.iloc[0] + net.impedance.xft_pu.iloc[0] * 529
        assert x_ohm == pytest.approx(-share * 0.11 * 529)


@pytest.mark.slow
def test_tables_and_toml_give_the_same_study(system, tmp_path, capsys):
    (tmp_path / "faults.csv").write_text(
        "disturbance,weight,kind,time_s,bus,duration_s,element\n"
        "east,,fault,1,8,0.1,\neast,,trip,1.1,,,line 9\nwest,2,fault,1,7,0.05,\nwest,,trip,1.05,,,line 7\n"
    )
    (tmp_path / "sites.csv").write_text(
        "element;element_index;device;rating_mvar\nbus;7;svc;100\nbus;7;svc;200\nline;5;;\n"
    )
    (tmp_path / "study.toml").write_text(
        'candidates = "sites.csv"\nend_s = 11\nobjective = {type = "quality_index", weights = {e = 2}}\n'
        "prices = {fixed = {tcsc = 100}}\n"
        '[[disturbances]]\nkind = "fault"\nbus = 8\nduration_s = 0.1\ntrip = "line 9"\n'
        "[[disturbances]]\nweight = 2\n"
        'events = [{kind = "fault", bus = 7, duration_s = 0.05, trip = "line 7"}]\n'
    )
    pp.to_json(case("kundur", ["pss"]), str(tmp_path / "net.json"))
    sites = [{"bus": 7, "device": "svc", "rating_mvar": size} for size in (100, 200)] + [("line", 5)]
    options = {
        "objective": QualityIndex(weights={"e": 2}),
        "prices": Prices(fixed={"tcsc": 100}),
        "end_s": 11,
    }
    expected = pps.place_facts(
        system, disturbances={"a": FAULT, "b": Disturbance(OTHER, weight=2)}, candidates=sites, **options
    )
    assert expected.candidates.devices.tolist() == ["svc, svc", "tcsc, sssc"]
    flags = [
        "kind=fault,bus=8,duration_s=0.1,trip=line 9",
        "kind=fault,bus=7,duration_s=0.05,trip=line 7,weight=2",
    ]
    for extra in ([], ["--disturbances", tmp_path / "faults.csv"], ["--disturbances", *flags]):
        assert (
            main(
                [
                    *map(
                        str,
                        [
                            "place-facts",
                            tmp_path / "net.json",
                            "--options",
                            tmp_path / "study.toml",
                            "--json",
                            *extra,
                        ],
                    )
                ]
            )
            == 0
        )
        assert json.loads(capsys.readouterr().out)["score"] == pytest.approx(expected.score)
    saved = json.loads(expected.to_json())["options"]
    assert pps.place_facts(system, **saved).score == pytest.approx(expected.score)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbances": []}, "disturbances is empty"),
        ({"disturbances": dyn.Fault(99)}, "fault at bus 99: net.bus has no row 99"),
        ({"disturbances": {"events": [FAULT], "wieght": 2}}, "Did you mean 'weight'"),
        ({"candidates": ["line 99"]}, "net.line has no row 99"),
        ({"candidates": [("gen", 1)]}, "'gen' is not allowed"),
        ({"candidates": [7], "devices": ["tcsc"]}, "no candidate site suits"),
        ({"candidates": 0}, "candidates must be"),
        ({"devices": ["upfc"]}, "unknown FACTS device"),
        ({"devices": {"svc": {"gain": 1}}}, "no setting 'gain'"),
        ({"objective": "dampng"}, "Did you mean 'damping'"),
        ({"objective": {"weights": {"z": 1}}}, "no term 'z'"),
        ({"end_s": 5}, "window, 9.5 to 10.5 s"),
        ({"cost_divisor": 0}, "cost_divisor must be positive"),
        ({"budget": -1}, "budget must be zero or more"),
        ({"prices": {"svc": 1}}, "prices must be"),
    ],
)
def test_bad_options(system, options, message):
    with pytest.raises(pps.SecurityError, match=message):
        pps.place_facts(system, **SMALL | options)
