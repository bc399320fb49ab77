"""What holds for every optimizer, and the baselines against brute force."""

import dataclasses

import numpy as np
import pytest

import pp_security_optimizers as optimizers
from pp_security import OptionError
from pp_security.search import Scores, Stop, minimize
from search.problems import Function, Subsets, box, brute_force, coupled_budget, rugged, rugged_with_trouble

ALL = {optimizer.name: optimizer for optimizer in optimizers.register_optimizers()}
# The presets differ in their numbers only, and the long ones are cut short here.
QUICK = [
    dataclasses.replace(o, generations=min(o.generations, most)) if most else o
    for name, o in ALL.items()
    for most in [{"genetic": 12, "pymoo": 3}.get(name.split("_")[0])]
]
every_optimizer = pytest.mark.parametrize("optimizer", QUICK, ids=list(ALL))


class Rising(Function):
    """Only rising vectors are valid, and `size` is left at its overestimate."""

    def repair(self, vectors, rng):
        return np.maximum.accumulate(vectors, axis=1)


def failing(vectors):
    return np.full(len(vectors), np.nan)


PROBLEMS = {
    "one vector": lambda: Function(rugged, [3, 3], [3, 3]),
    "one bit": lambda: Function(rugged, 0, [1], origin=0),
    "no budget": lambda: Function(rugged, 0, [1] * 5, origin=1, max_changes=0),
    "mixed ranges": lambda: Function(rugged_with_trouble, [-4, 2, 0, 0], [9, 2, 1, 40]),
    "budget": lambda: Function(rugged_with_trouble, -1, [1, -1, 2, 5, 0, 3], origin=-1, max_changes=2),
    "subsets": lambda: Subsets(rugged_with_trouble, 13, 3),
    "singles": lambda: Subsets(rugged_with_trouble, 5, 1),
    "all of the items": lambda: Subsets(rugged, 4, 4),
    "all fail": lambda: Function(failing, 0, [3] * 5, origin=0),
    "all pairs fail": lambda: Subsets(failing, 30, 2),
    "one works": lambda: Function(lambda x: np.where(x.any(axis=1), np.inf, 1), 0, [3] * 5, starts=[[0] * 5]),
    "infeasible": lambda: Function(lambda x: Scores(rugged(x), 1 + rugged(-x)), 0, [2] * 6, origin=1),
    "flat": lambda: Function(lambda x: np.zeros(len(x)), 0, [2] * 6, origin=0),
    "own repair": lambda: Rising(rugged, 0, [3] * 4),
}


@every_optimizer
@pytest.mark.parametrize("kind", PROBLEMS)
def test_every_optimizer_ends_on_every_problem_with_the_best_that_it_saw(optimizer, kind):
    problem = PROBLEMS[kind]()
    result = minimize(problem, optimizer, seed=2)
    asked = np.array(problem.asked)
    assert len(set(problem.asked)) == len(asked) == result.n_evaluated
    assert ((asked >= problem.lower) & (asked <= problem.upper)).all()
    assert (problem.canonical(problem.repair(asked, np.random.default_rng(0))) == asked).all()
    ranking = brute_force(problem.function, asked)
    assert (result.violation, result.objective) == (ranking[0][:2] if ranking else (np.inf, np.inf))
    assert (result.vector is None) == (not ranking)
    if result.proven:
        assert len(asked) == (35 if kind == "own repair" else problem.size())


@every_optimizer
def test_a_seed_gives_one_search_whatever_the_workers(optimizer):
    problems = [Function(rugged_with_trouble, 0, [3] * 9, origin=0, batch_size=5) for _ in range(2)]
    for problem, n_jobs in zip(problems, (1, 3), strict=True):
        minimize(problem, optimizer, seed=11, n_jobs=n_jobs, stop=Stop(max_evaluations=700, stall=400))
    assert problems[0].asked == problems[1].asked


@every_optimizer
def test_very_wide_problems_run(optimizer):
    problem = Function(rugged, 0, [5] * 399 + [900_000], origin=0)
    assert minimize(problem, optimizer, seed=0, stop=Stop(max_evaluations=300)).n_evaluated > 30


@pytest.mark.parametrize(
    "name", ["local_search", "iterated_local_search", "genetic", "binary_de", "brkga", "clonal", "clonalg"]
)
def test_a_start_is_built_upon(name):
    """Everything more than one gene away from the start is flat, so only the start leads to better."""
    start = np.array([1, 0] * 12)

    def needle(vectors):
        away = (vectors != start).sum(axis=1)
        return np.select([away == 0, away <= 4], [-1, -2], 0)

    found = [
        minimize(Function(needle, 0, [1] * 24, starts=[start]), name, seed=s).objective for s in range(5)
    ]
    assert found.count(-2) >= 4


def test_greedy_adds_the_best_unit_each_time():
    problem, plan = coupled_budget(3), np.zeros(16, int)
    for _ in range(6):
        options = plan + np.eye(16, dtype=int)[plan == 0]
        plan = options[problem.function(options).argmin()]
    assert minimize(problem, "greedy").vector.tolist() == plan.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_local_search_ends_where_no_change_or_swap_helps(seed):
    problem = coupled_budget(seed, n_genes=10, budget=4)
    result = minimize(problem, "local_search")
    near = [
        vector
        for vector in box([0] * 10, [1] * 10)
        if sum(vector) <= 4 and max((vector > result.vector).sum(), (vector < result.vector).sum()) <= 1
    ]
    assert brute_force(problem.function, near)[0][2] == tuple(result.vector)


@pytest.mark.slow
def test_iterated_local_search_finds_the_optima_that_one_descent_misses():
    space = [vector for vector in box([0] * 16, [1] * 16) if sum(vector) <= 6]
    found = {"local_search": 0, "iterated_local_search": 0}
    for seed in range(12):
        problem = coupled_budget(seed)
        best = brute_force(problem.function, space)[0][2]
        for name in found:
            found[name] += tuple(minimize(problem, name, seed=seed).vector) == best
    assert found["local_search"] < found["iterated_local_search"] == 12


@pytest.mark.parametrize("name", ["greedy", "local_search", "iterated_local_search", "brkga"])
def test_descents_cross_wide_ranges(name):
    centre = [-77_123, 5, 40_961]
    problem = Function(lambda x: ((x - centre) ** 2).sum(axis=1), -100_000, [100_000] * 3)
    assert minimize(problem, name, seed=0, stop=Stop(max_evaluations=20_000)).vector.tolist() == centre


def test_auto_proves_small_spaces_only():
    problem = coupled_budget(0, n_genes=12, budget=12)
    assert minimize(problem).proven
    assert minimize(problem, stop=Stop(max_seconds=600)).proven
    greedy = minimize(problem, "greedy").n_evaluated
    assert minimize(problem, optimizers.Auto(max_size=4095, otherwise="greedy")).n_evaluated == greedy
    short = Stop(max_evaluations=4095)
    assert minimize(problem, optimizers.Auto(otherwise="greedy"), stop=short).n_evaluated == greedy


@pytest.mark.parametrize("optimizer", ALL.values(), ids=list(ALL))
def test_every_numeric_setting_is_checked(optimizer):
    for field in dataclasses.fields(optimizer):
        if field.type not in ("str", "bool") and field.name != "otherwise":
            for value in (-1, "3", float("nan")):
                with pytest.raises(OptionError, match=field.name):
                    dataclasses.replace(optimizer, **{field.name: value})
    assert optimizer == dataclasses.replace(optimizer)
