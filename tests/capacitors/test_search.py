"""The space of plans, and how well it is searched."""

import inspect
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
from capacitors.feeders import PUBLISHED_LEVELS, optimum, random_feeder, random_options, small_case
from pp_security.cli import main
from pp_security.registry import default_registry
from pp_security.search import Stop, minimize
from pp_security_capacitors import CapacitorProblem, place_capacitors

LEVELS = PUBLISHED_LEVELS["feeder34"]
SUNNY = pd.DataFrame({"factor": [1.1, 0.5], "hours": [4000, 4760], "generation_factor": [1.0, 0.0]})
SMALL = {
    "candidates": [9, 20, 24, 26],
    "max_banks": 2,
    "levels": [(1.1, 3000), (0.3, 5760)],
    "switch_cost": 50,
}


@pytest.fixture(scope="module")
def grid():
    return pps.Grid(pps.cases.load("feeder34"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_default_matches_an_independent_exhaustive_search(seed):
    net, options = small_case(seed)
    found = minimize(CapacitorProblem(net, **options), seed=seed)
    assert not found.proven
    assert (found.objective if found.feasible else np.inf) == pytest.approx(optimum(net, options), rel=1e-7)


def test_a_small_space_is_searched_whole():
    net = random_feeder(8, 3)
    options = {**random_options(net, 3), "candidates": [3, 5, 7], "max_banks": 2, "min_vm_pu": 0.8}
    result = pps.place_capacitors(net, **options)
    assert result.proven
    assert result.n_evaluated == 10**3
    assert result.total_cost == pytest.approx(optimum(net, options), rel=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"max_sites": 1},
        {"budget": 4000},
        {"budget": 2000, "min_vm_pu": 0.96},
        {"bank_mvar": [0.15, 0.45], "bank_cost": [500, 1200], "max_sites": 3},
        {"levels": SUNNY},
        {"objective": "losses", "max_sites": 2},
        {"objective": "investment", "min_vm_pu": 0.94},
        {"objective": "voltage_deviation", "budget": 6000},
        {"objective": lambda outcomes: outcomes.energy_cost + 1e6 * np.ptp(outcomes.min_vm_pu, axis=1)},
        {"max_loading_percent": 31.0, "bank_cost": 5000},
        {"guided": False},
    ],
    ids=lambda options: "+".join(options),
)
def test_local_search_matches_exhaustive_search_under_each_option(grid, options):
    problem = CapacitorProblem(grid, **{**SMALL, **options})
    best, found = minimize(problem, "exhaustive"), minimize(problem, "iterated_local_search", seed=0)
    assert best.proven
    assert best.vector.any()
    assert (found.violation, found.objective) == pytest.approx((best.violation, best.objective))


@pytest.mark.parametrize(
    "options", [{}, {"max_sites": 1}, {"levels": SUNNY}, {"bank_mvar": [0.15, 0.3], "bank_cost": [1, 2]}]
)
def test_size_and_enumeration_are_the_vectors_that_repair_keeps(grid, options):
    problem = CapacitorProblem(grid, **{**SMALL, "candidates": [9, 24], **options})
    box = np.array(list(itertools.product(*(range(top + 1) for top in problem.upper))))
    repaired = problem.repair(box, np.random.default_rng(0))
    valid = set(map(tuple, box[(repaired == box).all(axis=1)]))
    assert set(map(tuple, repaired)) == valid
    assert sorted(map(tuple, np.concatenate(list(problem.enumerate())))) == sorted(valid)
    assert problem.size() == len(valid)


def test_steps_rise_with_the_load_unless_generation_does_too(grid):
    rng = np.random.default_rng(0)
    problem = CapacitorProblem(grid, **SMALL)
    off_at_peak = problem.vector({9: [0, 2]})[None]
    assert (problem.repair(off_at_peak, rng) == problem.vector({9: 2})).all()
    assert (
        CapacitorProblem(grid, **{**SMALL, "levels": SUNNY}).repair(off_at_peak, rng) == off_at_peak
    ).all()


@pytest.mark.parametrize("name", default_registry().names("register_optimizers"))
def test_every_optimizer_runs_and_keeps_the_caps(grid, name):
    problem = CapacitorProblem(grid, levels=LEVELS, candidates=range(4, 30, 4), max_sites=2, budget=6000)
    found = minimize(problem, name, seed=2, stop=Stop(max_evaluations=100), keep=None)
    vectors = np.array(found.archive.vector.tolist())
    steps = vectors.reshape(len(vectors), -1, 3)
    assert found.objective < problem.evaluate(problem.origin[None]).objective[0]
    assert (np.diff(steps) >= 0).all()
    assert steps.any(axis=2).sum(axis=1).max() <= 2
    assert problem.outcomes(vectors).investment.max() <= 6000


def test_the_biased_start_favours_the_buses_where_one_bank_does_best(grid):
    problem = CapacitorProblem(grid, levels=LEVELS)
    costs = problem.evaluate(np.array([problem.vector({bus: 1}) for bus in problem.buses])).objective
    assert (problem.prior[::3][np.argsort(costs)] / problem.prior.min()).tolist() == [4] * 7 + [2] * 10 + [
        1
    ] * 16


def test_the_three_local_moves(grid):
    problem = CapacitorProblem(grid, levels=LEVELS, guided=False, forbidden=[8])
    moves = next(problem.neighbours(problem.vector({9: [1, 2, 2]}))).tolist()
    shifted = [{7: [1, 2, 2]}, {10: [1, 2, 2]}]
    for plan in [*shifted, {9: [2, 3, 3]}, {9: [0, 1, 1]}, {9: [1, 2, 3]}, {9: 2}, {9: 1}]:
        assert problem.vector(plan).tolist() in moves
    assert problem.vector({11: [1, 2, 2]}).tolist() not in moves


@pytest.mark.parametrize("far_moves", [False, True])
def test_without_far_moves_a_site_goes_only_to_an_adjacent_bus(grid, far_moves):
    problem = CapacitorProblem(grid, guided=False, far_moves=far_moves)
    moves = np.vstack(list(problem.neighbours(problem.vector({9: 2}))))
    reached = set(problem.buses[moves.any(axis=0)])
    assert reached == (set(problem.buses) if far_moves else {8, 9, 10})


def test_the_published_brkga_from_the_study_and_the_command_line(grid, tmp_path):
    problem = CapacitorProblem(grid, guided=False, far_moves=False)
    expected = minimize(problem, "brkga", seed=2, stop=Stop(max_evaluations=500))
    options = {"optimizer": "brkga", "seed": 2, "max_evaluations": 500}
    result = place_capacitors(grid, guided=False, far_moves=False, **options)
    pd.testing.assert_frame_equal(result.generations, expected.generations)
    assert not place_capacitors(grid, **options).generations.equals(expected.generations)
    flags = "--optimizer brkga --no-guided --no-far-moves --seed 2 --max-evaluations 500"
    assert main(["place-capacitors", "feeder34", *flags.split(), "--out", str(tmp_path / "plan.json")]) == 0
    pd.testing.assert_frame_equal(pps.read_result(tmp_path / "plan.json").generations, expected.generations)


@pytest.mark.parametrize("power_flow", ["sweep", "newton"])
def test_threads_and_pickling_change_nothing(grid, power_flow):
    problem = CapacitorProblem(grid, levels=LEVELS, power_flow=power_flow)
    problem.batch_size = 8
    settings = {"seed": 5, "stop": Stop(max_evaluations=600), "keep": None}
    alone = minimize(problem, "brkga", **settings)
    together = minimize(pickle.loads(pickle.dumps(problem)), "brkga", n_jobs=3, **settings)
    pd.testing.assert_frame_equal(alone.archive, together.archive, check_exact=True)


def test_the_problem_and_the_study_have_the_same_defaults():
    ours, theirs = (inspect.signature(f).parameters for f in (CapacitorProblem, place_capacitors))
    differ = {name for name in ours if name not in theirs or ours[name].default != theirs[name].default}
    assert not differ
