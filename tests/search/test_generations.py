import numpy as np
import pytest

import pp_security as pps
from pp_security.registry import default_registry
from pp_security.search import Scores, Stop, minimize, plot_generations
from pp_security_optimizers import BinaryDifferentialEvolution, GeneticAlgorithm
from search.problems import Function, coupled_budget, rugged_with_trouble


class Scripted:
    """Scores the given batches, one in each generation."""

    name = "scripted"

    def __init__(self, *batches):
        self.batches = batches

    def run(self, search):
        for batch in self.batches:
            search.next_generation()
            search.score([[value] for value in batch])


def squares(vectors):
    """7 fails, and 8 and 9 are infeasible by 1 and 2."""
    x = vectors[:, 0]
    return Scores(np.where(x == 7, np.nan, x**2), np.maximum(x - 7, 0))


def test_an_optimizer_that_reports_nothing_has_the_vectors_that_it_proposed():
    table = minimize(Function(squares, [0], [20]), Scripted([9, 8, 7], [1, 3, 3, 8], [3, 2])).generations
    assert table.index.tolist() == [1, 2, 3]
    expected = [[3, 3, 0, np.nan, np.nan, np.nan, 1], [5, 3, 2, 1, 5, 9, 0], [6, 2, 2, 4, 6.5, 9, 0]]
    np.testing.assert_allclose(table, expected)


def test_a_generation_that_a_budget_cuts_short_is_kept():
    result = minimize(Function(squares, [0], [20]), Scripted([1], [2, 4, 6]), stop=Stop(max_evaluations=3))
    assert result.generations.loc[2, ["members", "mean"]].tolist() == [2, 10]


def test_differential_evolution_reports_its_population_and_not_its_trials():
    table = minimize(coupled_budget(0), BinaryDifferentialEvolution(population=12), seed=0).generations
    assert (table.members == 12).all()
    # A trial replaces its target only if it is no worse.
    assert (table[["best", "mean", "worst"]].diff().dropna() <= 1e-12).all(axis=None)


def test_an_epidemic_shows_as_a_setback():
    optimizer = GeneticAlgorithm(generations=40, epidemic=3)
    assert (minimize(coupled_budget(0), optimizer, seed=0).generations.best.diff() > 0).any()


@pytest.mark.parametrize("name", sorted(default_registry().names("register_optimizers")))
def test_every_optimizer_has_generations(name):
    if name.startswith("pymoo"):
        pytest.importorskip("pymoo")
    problem = Function(rugged_with_trouble, 0, [3] * 8, origin=0)
    result = minimize(problem, name, seed=1, stop=Stop(max_evaluations=400))
    table = result.generations.dropna()
    assert len(table) > 0
    assert (table.best <= table["mean"] + 1e-12).all()
    assert (table["mean"] <= table.worst + 1e-12).all()
    assert table.best.min() >= result.objective
    assert result.generations.evaluation.iloc[-1] == result.n_evaluated


def test_the_plot_draws_the_table_also_from_a_file(tmp_path):
    result = minimize(coupled_budget(0), "binary_de", seed=0)
    result.to_json(tmp_path / "search.json")
    for line in (lines := plot_generations(pps.read_result(tmp_path / "search.json")).lines):
        np.testing.assert_allclose(line.get_ydata(), result.generations[line.get_label()])
    assert len(lines) == 3


def test_with_nothing_feasible_the_plot_shows_the_violation():
    ax = plot_generations(minimize(Function(squares, [0], [20]), Scripted([12], [7], [9, 10])))
    assert ax.get_ylabel() == "Violation"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [5, np.nan, 2])


def test_a_result_without_a_search_is_refused():
    with pytest.raises(pps.OptionError, match="no generations"):
        plot_generations(pps.contingencies(pps.cases.load("ieee14")))


def test_a_study_of_controls_has_the_generations_of_its_plan():
    options = {"outages": "published", "growth": "slack", "min_vm_pu": None, "max_vm_pu": None}
    optimizer = BinaryDifferentialEvolution(population=6, generations=2)
    result = pps.select_controls(pps.cases.load("ieee14"), budget=3, optimizer=optimizer, seed=0, **options)
    assert result.generations.best.iloc[-1] == pytest.approx(-result.worst_loading, abs=1e-3)
