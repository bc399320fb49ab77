"""The study as users meet it: options, the verdict, `apply`, plots and errors."""

import copy
import inspect
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from capacitors.feeders import PUBLISHED_LEVELS
from pp_security.cli import main
from pp_security.testing import check_study
from pp_security_capacitors import CapacitorProblem, levels_from_profile

LEVELS = PUBLISHED_LEVELS["feeder34"]
QUICK = {"levels": LEVELS, "seed": 0, "optimizer": "local_search"}


@pytest.fixture
def net():
    return pps.cases.load("feeder34")


def given(net, plan, **options):
    problem = CapacitorProblem(net, **{"levels": [(0.8, 6760), (1.1, 1000), (0.6, 1000)], **options})
    return problem.result(problem.vector(plan))


def test_contract(net):
    check_study("place_capacitors", net, {"levels": LEVELS, "max_evaluations": 1})
    check_study("place_capacitors", net, {"levels": LEVELS[2:], "candidates": [9, 24], "max_banks": 3})


def test_the_study_has_the_defaults_of_its_problem_and_passes_every_option_on(net, monkeypatch):
    own, problem = (inspect.signature(f).parameters for f in (pps.place_capacitors, CapacitorProblem))
    assert {name: own[name].default for name in problem} == {name: p.default for name, p in problem.items()}

    def stop(net, **options):
        raise InterruptedError(set(options))

    monkeypatch.setattr("pp_security_capacitors._study.CapacitorProblem", stop)
    with pytest.raises(InterruptedError) as stopped:
        pps.place_capacitors(net)
    # enforce_q_lims travels within flow.
    assert stopped.value.args[0] == problem.keys() - {"net", "enforce_q_lims"}


def test_an_objective_from_a_plugin(net):
    def highest_floor(outcomes):
        return -outcomes.min_vm_pu.min(axis=1)

    class Mine:
        @pps.hookimpl
        def register_capacitor_objectives(self):
            return [highest_floor]

    pps.register(Mine)
    try:
        result = pps.place_capacitors(net, objective="highest_floor", max_sites=1, max_banks=1)
    finally:
        pps.unregister("Mine")
    # One small bank lifts the weakest bus most when it stands there.
    assert result.plan.index.tolist() == [result.bus.base_vm_pu_0.idxmin()]
    assert result.objective == pytest.approx(-result.bus.vm_pu_0.min())


def test_apply_writes_the_heaviest_level_unless_told_another(net):
    pp.create_shunt(net, 5, -0.1, index=40, name="old")
    old, result = net.shunt.copy(), given(net, {24: [2, 3, 1], 9: 2})
    result.apply(net)
    assert net.shunt.index.tolist() == [40, 41, 42]
    assert net.shunt[["bus", "q_mvar", "step", "max_step", "controllable"]].values.tolist()[1:] == [
        [9, -0.3, 2, 2, False],
        [24, -0.3, 3, 3, True],
    ]
    pd.testing.assert_frame_equal(net.shunt.loc[[40], old.columns], old, check_dtype=False)
    result.apply(net, level=2)
    assert net.shunt.step.tolist() == [1, 2, 1]
    with pytest.raises(pps.OptionError, match="from 0 to 2"):
        result.apply(net, level=3)


def test_apply_twice_equals_once_also_after_edits_and_json(net):
    result = given(net, {24: [2, 3, 1], 9: 2})
    result.apply(net)
    pp.create_shunt(net, 5, -0.1)
    net = pp.from_json_string(pp.to_json(net))
    once = net.shunt.copy()
    result.apply(net)
    pd.testing.assert_frame_equal(net.shunt, once, check_dtype=False)


def test_a_rival_plan_replaces_and_a_later_plan_adds(net):
    first, rival, empty = given(net, {24: 3, 9: 2}), given(net, {20: 1}), given(net, {})
    first.apply(net)
    later = given(net, {24: 1})
    assert later.base_cost == pytest.approx(first.energy_cost)
    for result, buses in ((later, [9, 24, 24]), (later, [9, 24, 24]), (rival, [20, 24]), (empty, [24])):
        result.apply(net)
        assert net.shunt.bus.tolist() == buses


def test_apply_refuses_a_net_without_the_bus(net):
    result, other = given(net, {24: 3}), pps.cases.load("ieee14")
    before = other.shunt.copy()
    with pytest.raises(pps.DataError, match=r"net\.bus, row 24"):
        result.apply(other)
    pd.testing.assert_frame_equal(other.shunt, before)


def test_no_feasible_plan_is_said_plainly_with_the_nearest(net):
    result = pps.place_capacitors(net, levels=LEVELS, min_vm_pu=0.96, candidates=[9, 27], max_banks=2)
    assert (result.feasible, result.insecure, result.proven) == (False, True, True)
    assert result.summary().startswith("No plan meets the limits. The nearest: 1.2 Mvar")
    assert result.violations.loc[0, ["level", "kind", "limit"]].tolist() == [2, "min_vm_pu", 0.96]
    assert result.violations.value[0] == result.levels.min_vm_pu.min()
    unproven = pps.place_capacitors(net, **QUICK, min_vm_pu=0.96, max_sites=1, max_banks=9)
    assert unproven.summary().startswith("No plan that meets the limits was found")


def test_a_limit_that_no_bank_can_mend_buys_no_bank_for_itself(net):
    result = pps.place_capacitors(net, **QUICK, max_vm_pu=0.9995)
    assert set(result.violations.element_index) == {1}
    assert result.plan.banks.to_dict() == {10: 2, 23: 3}


def test_the_band_defaults_to_the_nets_own(net):
    net.bus.loc[27, "min_vm_pu"] = 0.945
    result = pps.place_capacitors(net, **QUICK)
    assert result.bus.min_vm_pu[[26, 27]].tolist() == [0.93, 0.945]
    assert result.bus.vm_pu_2[27] >= 0.945
    assert pps.place_capacitors(net, **QUICK, min_vm_pu=None).bus.vm_pu_2[27] < 0.945


def test_loading_is_reported_and_binds_on_request(net):
    net.line.loc[net.line.index[0], "max_i_ka"] = 0.3
    options = {**QUICK, "bank_cost": 50_000}
    free = pps.place_capacitors(net, **options)
    assert free.plan.empty
    assert "A branch is loaded to" in free.summary()
    bound = pps.place_capacitors(net, **options, max_loading_percent=100)
    assert bound.feasible
    assert 95 < bound.levels.max_loading_percent.max() <= 100
    assert given(net, {}, max_loading_percent=100).violations.element.tolist() == ["line"]


def test_capital_recovery_equals_lower_prices(net):
    spread = pps.place_capacitors(net, **QUICK, capital_recovery_factor=0.1)
    cheap = pps.place_capacitors(net, **QUICK, bank_cost=90, site_cost=100, switch_cost=30)
    assert spread.total_cost == pytest.approx(cheap.total_cost)
    assert spread.investment == pytest.approx(10 * cheap.investment)


def test_the_check_reports_a_disagreement_or_a_failure_of_runpp(net, monkeypatch):
    problem, runpp = CapacitorProblem(net, levels=LEVELS), pp.runpp

    def with_more_load(net, **options):
        net.load.scaling *= 1.2
        runpp(net, **options)

    monkeypatch.setattr(pp, "runpp", with_more_load)
    with pytest.warns(pps.SecurityWarning, match="differ at level 0"):
        result = problem.result(problem.vector({24: 1}))
    assert (result.verified, result.feasible) == (False, False)
    monkeypatch.setattr(pp, "runpp", lambda net, **options: runpp(net, max_iteration=1))
    with pytest.warns(pps.SecurityWarning, match="does not converge"):
        result = problem.result(problem.vector({24: 1}))
    assert not result.feasible
    assert "NOT confirmed" in result.summary()
    monkeypatch.setattr(pp, "runpp", lambda net, **options: [][0])
    with pytest.warns(pps.SecurityWarning) as caught:
        assert not problem.result(problem.vector({24: 1})).verified
    assert "IndexError" in str(caught[0].message)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_levels_from_a_file(net, tmp_path, suffix):
    path = tmp_path / f"levels{suffix}"
    if suffix == ".csv":
        path.write_text("Load factor;Hours\r\n0,6;1000\r\n0,8;6760\r\n\r\n1,1;1000\r\n", encoding="utf-8-sig")
    else:
        pd.DataFrame(LEVELS, columns=["factor", "hours"]).to_excel(path, index=False)
    result = pps.place_capacitors(net, levels=path, budget=0)
    assert result.base_cost == pytest.approx(77_486.73, abs=0.01)


def test_a_profile_keeps_its_hours_extremes_and_mean_square():
    profile = np.random.default_rng(0).uniform(0.3, 1.2, 8760 * 4)
    factors, hours = np.array(levels_from_profile(profile, 6, step_hours=0.25)).T
    assert len(factors) == 6
    assert factors[[0, -1]] == pytest.approx([profile.min(), profile.max()])
    assert hours.sum() == 8760
    assert factors**2 @ hours == pytest.approx(0.25 * (profile**2).sum())
    assert levels_from_profile([1, 0.5, 1]) == [(0.5, 1.0), (1.0, 2.0)]
    with pytest.raises(pps.OptionError, match="finite numbers"):
        levels_from_profile([1, np.nan])


def test_the_plot_shows_each_level_before_and_after(net):
    result = given(net, {24: [2, 3, 0]})
    curves = [line.get_ydata() for line in result.plot().lines]
    for name in result.bus.columns.drop("max_vm_pu"):
        assert any(np.array_equal(np.sort(curve), np.sort(result.bus[name])) for curve in curves)
    assert len(result.plot(level=1).lines) < len(curves)


def test_progress_and_the_command_line(capsys):
    command = ["place-capacitors", "feeder34", "--levels", "0.6:1000,0.8:6760,1.1:1000", "--seed", "1"]
    assert main([*command, "--bank-mvar", "0.3,0.6", "--bank-cost", "900,9000", "--json", "--progress"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["total_cost"] == pytest.approx(65_017.71, abs=0.01)
    assert "Capacitors" in printed.err
    assert main([*command, "--min-vm-pu", "0.99", "--budget", "0"]) == 1


def test_ctrl_c_returns_the_best_so_far(net):
    class Impatient:
        name = "impatient"

        def run(self, search):
            search.score([search.problem.vector({24: 2})])
            raise KeyboardInterrupt

    result = pps.place_capacitors(net, optimizer=Impatient())
    assert (result.partial, result.verified, result.plan.banks.to_dict()) == (True, True, {24: 2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({name: -1}, f"{name} must be a finite number that is not negative")
            for name in ("bank_cost", "site_cost", "switch_cost", "energy_price_per_mwh", "budget")
        ),
        ({"site_cost": np.inf}, "site_cost must be a finite"),
        ({"bank_mvar": 0}, "bank_mvar must be a finite number above zero"),
        ({"bank_mvar": [0.3, 0.6]}, "one price for each size"),
        ({"levels": [(1, 100), (1, 0)]}, "hours must be finite and above zero, but level 1 has 0"),
        ({"levels": [(-1, 100)]}, "factor must be finite and not negative"),
        ({"levels": [(np.nan, 100)]}, "factor must be finite"),
        ({"levels": []}, "levels is empty"),
        ({"levels": [0.6, 1.0]}, r"list of \(factor, hours\)"),
        ({"levels": [(1, 1)] * 8760}, "levels_from_profile"),
        ({"candidates": []}, "candidates is empty"),
        ({"candidates": [5, 99]}, "candidates: net.bus has no row 99"),
        ({"candidates": [True, False]}, "not a mask"),
        ({"forbidden": [0]}, "forbidden: net.bus has no row 0"),
        ({"candidates": [1, 5], "forbidden": [5]}, "no candidate bus is left"),
        ({"min_vm_pu": 1.06}, "is above max_vm_pu"),
        ({"max_banks": 0}, "max_banks must be"),
        ({"max_banks": 10**6}, "max_banks is limited"),
        ({"max_sites": -1}, "max_sites must be"),
        ({"bank_model": "constant"}, "constant_q"),
        ({"objective": "costs"}, "Did you mean 'cost'"),
        ({"optimizer": "brkg"}, "Did you mean 'brkga'"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_options(net, options, message):
    with pytest.raises(pps.OptionError, match=message):
        pps.place_capacitors(net, **options)


def test_bad_nets_plans_and_objectives(net):
    with pytest.raises(pps.ConvergenceError, match=r"base case does not solve at level 1 \(load factor 30\)"):
        pps.place_capacitors(net, levels=[(1, 100), (30, 100)])
    with pytest.raises(pps.PluginError, match="one number for each plan"):
        pps.place_capacitors(net, objective=lambda outcomes: outcomes.loss_mw)
    for plan, message in (
        ({1: 1}, "not a candidate"),
        ({5: [1, 2]}, "each of the 3"),
        ({5: 11}, "max_banks"),
    ):
        with pytest.raises(pps.OptionError, match=message):
            given(net, plan)
    cut = copy.deepcopy(net)
    cut.line.loc[cut.line.to_bus == 34, "in_service"] = False
    with pytest.raises(pps.OptionError, match="bus 34 is out of service or has no supply"):
        pps.place_capacitors(cut, candidates=[5, 34])
