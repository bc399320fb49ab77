import numpy as np
import pytest

import pp_security as pps
from pp_security.search import Scores, Stop, minimize, parameter_study
from pp_security_optimizers import BinaryDifferentialEvolution
from search.problems import Function, coupled_budget


def test_each_row_is_what_separate_searches_give():
    problem, optimum = coupled_budget(1), minimize(coupled_budget(1), "exhaustive").objective
    parameters = {"population": [4, 60], "crossover_rate": [0.3, 0.6]}
    study = parameter_study(problem, "binary_de", parameters, seeds=4, best=optimum)
    assert len(problem.asked) == len(set(problem.asked))
    assert (len(study.settings), len(study.runs)) == (4, 16)
    for row in study.settings.itertuples():
        optimizer = BinaryDifferentialEvolution(population=row.population, crossover_rate=row.crossover_rate)
        runs = [minimize(coupled_budget(1), optimizer, seed=seed) for seed in range(4)]
        found = np.array([run.objective for run in runs])
        assert row.hit_percent == 100 * np.isclose(found, optimum).mean()
        assert (row.objective, row.objective_std) == pytest.approx((found.mean(), found.std(ddof=1)))
        assert row.n_evaluated == np.mean([run.n_evaluated for run in runs])
    assert study.settings.population.tolist() == [60, 60, 4, 4]
    assert "population=60" in study.summary()
    assert [bar.get_width() for bar in study.plot().patches] == study.settings.hit_percent.tolist()


def test_a_function_may_give_any_figures(tmp_path):
    def run(optimizer, seed):
        return {"objective": np.inf if seed == 9 else seed / optimizer.population, "share": seed}

    study = parameter_study(
        run, "genetic", {"population": [5, 10], "local_search": [None, (1, 5, 1)]}, seeds=[1, 2, 9]
    )
    first = study.settings.iloc[0]
    assert (study.best, study.best_is_given) == (0.1, False)
    assert (first.population, first.share) == (10, 4)
    assert (first.hit_percent, first.feasible_percent, first.objective) == pytest.approx(
        (100 / 3, 200 / 3, 0.15)
    )
    study.save(tmp_path / "study.json")
    assert pps.read_result(tmp_path / "study.json").settings.local_search.tolist()[:2] == [None, (1, 5, 1)]


def test_an_infeasible_run_is_no_hit():
    problem = Function(lambda x: Scores(x.sum(axis=1), 1.0), 0, [3] * 4)
    study = parameter_study(problem, "greedy", {}, seeds=2, stop=Stop(max_evaluations=5))
    assert study.settings[["hit_percent", "feasible_percent"]].to_numpy().tolist() == [[0, 0]]
    assert "No run found anything feasible" in study.summary()


def test_ctrl_c_keeps_the_finished_runs():
    def run(optimizer, seed):
        if seed == 2:
            raise KeyboardInterrupt
        return {"objective": 1}

    study = parameter_study(run, "binary_de", {"population": [5, 6]})
    assert study.partial
    assert study.settings.runs.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"populaton": [5]}}, "no setting 'populaton'.*population"),
        ({"parameters": {"population": 5}}, "list of the values"),
        ({"parameters": {"population": [50, 1]}}, "population must be a whole number"),
        ({"parameters": ["population"]}, "parameters must map"),
        ({"optimizer": BinaryDifferentialEvolution}, "not a class"),
        ({"seeds": 0}, "seeds must be"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"best": np.nan}, "best must be"),
        ({"problem": "ieee14"}, "a Problem or a function"),
        ({"problem": lambda *_: 1.0}, "dict of figures"),
        ({"problem": lambda *_: {"objective": "low"}}, "must be a number"),
        ({"problem": lambda *_: {"objective": 1}, "stop": Stop()}, "apply to a Problem"),
    ],
)
def test_bad_input_is_refused_before_any_search(options, message):
    problem = coupled_budget(0)
    with pytest.raises(pps.OptionError, match=message):
        parameter_study(**{"problem": problem, "optimizer": "binary_de", "parameters": {}, **options})
    assert not problem.asked
