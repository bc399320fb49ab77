"""Clonal selection, binary differential evolution and BRKGA against their sources."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from pp_security.search import Stop, minimize
from pp_security_optimizers import BRKGA, BinaryDifferentialEvolution, Clonalg, ClonalSelection, biased_prior
from search.problems import Function, KundurPlans, coupled_budget, parabola, rugged


def test_clonalg_solves_the_worked_example():
    """The thesis ends at x = -15.02, f = 675.9996; the optimum is 676 at -15."""
    for seed in range(20):
        result = minimize(parabola(), "clonalg", seed=seed)
        assert result.vector[0] / 1000 == pytest.approx(-15, abs=0.02)
        assert 675.9996 <= -result.objective <= 676
        assert result.n_generations == 10


def test_clone_counts_by_rank_are_the_published_ones():
    assert Clonalg(clone_factor=2, by_rank=True).clone_counts() == [20, 10, 7, 5, 4, 3, 3, 2, 2, 2]


@pytest.mark.parametrize(
    ("divisor", "optimum", "score"),
    [
        (np.inf, [2, 0, 0, 2, 2, 0], 1.7494),
        (1e5, [1, 0, 0, 2, 2, 0], 2.0314),
        (3e4, [0, 0, 0, 1, 2, 0], 2.4123),
        (1e4, [0, 0, 0, 1, 0, 0], 3.872),
    ],
)
def test_the_optima_of_the_kundur_plans(reference_data, divisor, optimum, score):
    problem = KundurPlans(reference_data, divisor)
    result = minimize(problem)
    assert (result.vector.tolist(), result.proven, result.n_failed) == (optimum, True, 12)
    assert result.objective == pytest.approx(score, abs=1e-4)
    for seed in range(15):
        assert minimize(problem, "iterated_local_search", seed=seed).vector.tolist() == optimum


@pytest.mark.parametrize(
    ("optimizer", "divisor", "found", "plans"),
    [
        (ClonalSelection(clones=2), np.inf, 0.14, 51),
        ("clonal", np.inf, 0.56, 109),
        ("clonal", 1e5, 0.895, 105),
        ("clonal", 1e4, 1.0, 83),
        ("clonal_improved", np.inf, 0.93, 166),
    ],
)
def test_clonal_selection_behaves_as_the_reference_prototype(
    reference_data, optimizer, divisor, found, plans
):
    problem = KundurPlans(reference_data, divisor)
    results = [minimize(problem, optimizer, seed=seed) for seed in range(100)]
    three_sigma = 3 * np.sqrt(found * (1 - found) * (1 / 100 + 1 / 200))
    at_optimum = np.mean([result.objective == np.nanmin(problem.table) for result in results])
    assert at_optimum == pytest.approx(found, abs=three_sigma)
    # The prototype does not count the bare network.
    assert np.mean([result.n_evaluated - 1 for result in results]) == pytest.approx(plans, rel=0.1)


def test_clonal_plans_grow_by_one_device_a_generation_and_a_steady_leader_stops_them():
    growing = Function(lambda x: -(x > 0).sum(axis=1), 0, [2] * 30, origin=0)
    history = minimize(growing, ClonalSelection(generations=8), seed=0).history
    assert history.groupby("generation").objective.min().tolist() == [0, *range(-2, -10, -1)]
    assert minimize(Function(lambda x: x[:, 0] * 0, 0, [2] * 30, origin=0), "clonal").n_generations == 3


@pytest.mark.parametrize(("usual", "from_mutant"), [(False, 0.4), (True, 0.6)])
def test_differential_trials_follow_the_published_equations(usual, from_mutant):
    """With targets 0, 1, 1, 1 the first's donors agree; each other's include the 0 in one of three roles."""
    search = SimpleNamespace(rng=np.random.default_rng(0), problem=Function(rugged, 0, [1] * 50))
    targets = np.repeat([[0], [1], [1], [1]], 50, axis=1)
    optimizer = BinaryDifferentialEvolution(usual_crossover=usual)
    ones = np.mean([optimizer._trials(search, targets) for _ in range(2000)], axis=(0, 2))
    assert ones == pytest.approx([from_mutant, *[1 - from_mutant * (1 + 2 * 0.3) / 3] * 3], abs=0.01)


def test_differential_evolution_finds_the_largest_units_for_each_budget():
    gains = np.array([5, 2, 5, 7, 3, 1.5, 1.5, 1.5, 1.5, 1, 1, 1, 2, 3, 4])
    hits = []
    for budget, seed in itertools.product(range(1, 16), range(4)):
        problem = Function(lambda x: -x @ gains, 0, [1] * 15, origin=0, max_changes=budget)
        result = minimize(problem, "binary_de", seed=seed)
        hits.append(-result.objective == np.sort(gains)[-budget:].sum())
        assert result.proven or result.n_generations == result.history.generation.iloc[-1] + 7
    assert np.mean(hits) >= 0.85


def test_the_biased_prior_has_the_published_classes():
    assert biased_prior([9, 0, 5, np.nan, 1, 2, 3, 4, 7, 8]).tolist() == [1, 4, 1, 1, 4, 2, 2, 2, 1, 1]


def test_a_brkga_child_takes_seven_tenths_of_its_genes_from_the_elite():
    problem = Function(rugged, 0, [99_999] * 60)
    minimize(problem, BRKGA(population=20, local_search=0, generations=1), seed=0)
    first, second = np.array(problem.asked[:20]), np.array(problem.asked[20:])
    shared = (second[:, None] == first).mean(axis=2)
    children = shared.sum(axis=1) > 0.5
    assert (children.sum(), (~children).sum()) == (12, 7)
    assert shared[children, rugged(first).argmin()].mean() == pytest.approx(0.7, abs=0.05)
    assert ((shared[children] > 0.05).sum(axis=1) == 2).all()


def test_brkga_draws_by_the_prior_and_moves_by_the_neighbourhood():
    problem = Function(rugged, 0, [9] * 200, origin=0, max_changes=2, prior=biased_prior(range(200)))
    minimize(problem, BRKGA(population=1000), seed=0, stop=Stop(max_evaluations=800))
    sites = np.nonzero(problem.asked)[1]
    assert np.mean(sites < 40) == pytest.approx(160 / 380, abs=0.05)

    def mean_objective(local_search):
        optimizer = BRKGA(local_search=local_search, generations=1)
        return np.mean([minimize(coupled_budget(seed), optimizer, seed=0).objective for seed in range(8)])

    assert mean_objective(1) < mean_objective(0) - 0.5
