"""Yamamoto's two feeders."""

import json

import pytest

import pp_security as pps
from capacitors.feeders import PUBLISHED_LEVELS
from pp_security.search import minimize
from pp_security_capacitors import CapacitorProblem

BEST_KNOWN = {
    ("feeder34", "constant_q"): 64_572.49,
    ("feeder34", "shunt"): 65_017.71,
    ("feeder136", "constant_q"): 174_459.38,
    ("feeder136", "shunt"): 175_362.06,
}


def problem_of(name, bank_model, **options):
    return CapacitorProblem(
        pps.cases.load(name), levels=PUBLISHED_LEVELS[name], bank_model=bank_model, **options
    )


@pytest.mark.parametrize(("name", "bank_model"), BEST_KNOWN)
def test_reference_losses_and_costs(reference_data, name, bank_model):
    expected = json.loads((reference_data / "capacitor-placement" / "expected.json").read_text())[name]
    problem, published = problem_of(name, bank_model), expected["published_plan"]
    vector = problem.vector({int(bus): steps for bus, steps in published["plan"].items()})
    result = problem.result(vector)
    assert result.verified
    assert 1000 * result.levels.base_loss_mw.to_numpy() == pytest.approx(
        expected["base_loss_kw"]["recomputed"], rel=1e-5
    )
    assert result.base_cost == pytest.approx(expected["base_cost"]["recomputed"], rel=1e-5)
    assert result.objective == pytest.approx(result.total_cost, rel=1e-8)
    key = "constant_q" if bank_model == "constant_q" else "real_banks"
    if f"recomputed_{key}" in published:
        assert result.total_cost == pytest.approx(published[f"recomputed_{key}"], rel=1e-5)
    if f"min_vm_pu_{key}" in published:
        assert result.levels.min_vm_pu.min() == pytest.approx(published[f"min_vm_pu_{key}"], abs=5e-5)


def test_the_published_plan_breaks_its_limit_with_real_banks():
    problem = problem_of("feeder136", "shunt")
    result = problem.result(problem.vector({106: 5}))
    assert not result.feasible
    assert result.violations.value[0] == pytest.approx(0.9259, abs=5e-5)
    assert result.summary().startswith("The plan does not meet the limits")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bank_model"), BEST_KNOWN)
def test_the_default_reaches_the_best_known_cost(name, bank_model):
    problem = problem_of(name, bank_model)
    for seed in range(2):
        found = minimize(problem, seed=seed)
        assert found.feasible
        assert found.objective < BEST_KNOWN[name, bank_model] + 0.01


def test_the_study_switches_the_site_that_needs_it():
    result = pps.place_capacitors(pps.cases.load("feeder136"), levels=PUBLISHED_LEVELS["feeder136"], seed=7)
    assert result.plan.filter(like="step_").T.to_dict("list") == {
        14: [2, 2, 2],
        32: [2, 2, 2],
        106: [3, 5, 6],
    }
    assert result.plan.switched.tolist() == [False, False, True]
    assert result.investment == 10 * 900 + 3 * 1000 + 300
    assert result.total_cost == pytest.approx(BEST_KNOWN["feeder136", "shunt"], abs=0.01)
    assert (result.feasible, result.base_feasible, result.verified, result.proven) == (
        True,
        False,
        True,
        False,
    )
    assert result.power_flow == "sweep"


def test_brkga_with_the_published_moves_alone_beats_the_published_cost():
    found = minimize(problem_of("feeder34", "constant_q", guided=False, far_moves=False), "brkga", seed=1)
    assert found.objective < 64_677.06
