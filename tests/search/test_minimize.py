import json
import signal
import time

import numpy as np
import pytest

import pp_security as pps
from pp_security.search import Problem, ScoreCache, Scores, Stop, minimize
from search.problems import Function, Subsets, box, brute_force, rugged, rugged_with_trouble


def large(**options):
    return Function(rugged, 0, [4] * 12, origin=0, **options)


def test_the_archive_and_the_history_agree_with_brute_force():
    problem = Function(rugged_with_trouble, [-2, 0, 5, 1], [3, 6, 5, 9], batch_size=7)
    result = minimize(problem, "exhaustive", keep=25)
    ranking = brute_force(rugged_with_trouble, box(problem.lower, problem.upper))
    assert list(result.archive.vector) == [vector for _, _, vector in ranking[:25]]
    assert (result.violation, result.objective, tuple(result.vector)) == ranking[0]
    assert (result.n_evaluated, result.n_failed) == (378, 378 - len(ranking))
    assert (result.proven, result.partial, result.stop_reason) == (True, False, "exhausted")
    assert [problem.asked[at - 1] for at in result.archive.evaluation] == list(result.archive.vector)
    score = {vector: (violation, objective) for violation, objective, vector in ranking}
    best, improvements = (np.inf, np.inf), []
    for number, vector in enumerate(problem.asked, 1):
        if score.get(vector, best) < best:
            best = score[vector]
            improvements.append((number, *best))
    assert result.history[["evaluation", "violation", "objective"]].values.tolist() == [
        *map(list, improvements)
    ]


def test_keep_none_keeps_everything_that_did_not_fail():
    result = minimize(Function(rugged_with_trouble, 0, [9, 9]), "exhaustive", keep=None)
    assert len(result.archive) == 100 - result.n_failed < 100


def test_less_violation_beats_a_better_objective():
    result = minimize(Function(lambda x: Scores(x[:, 0], 20 - x[:, 0]), [0], [9]))
    assert (result.vector.tolist(), result.violation, result.feasible) == ([9], 11, False)
    assert "Nothing feasible" in repr(result)


def test_slack_in_a_constraint_earns_nothing():
    result = minimize(Function(lambda x: Scores(x[:, 0], 4 - x[:, 0]), [0], [9]))
    assert (result.vector.tolist(), result.violation, result.feasible) == ([4], 0, True)


def test_a_tie_goes_to_the_fewest_changes():
    problem = Function(lambda x: -np.minimum(x[:, 0] + x[:, 3], 1), 0, [1] * 4, origin=[0, 1, 1, 0])
    assert minimize(problem, "exhaustive").vector.tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("limit", [1, 2, 63, 64, 65, 300])
def test_the_evaluation_budget_is_exact(limit):
    problem = large()
    result = minimize(problem, "binary_de", stop=Stop(max_evaluations=limit), seed=1)
    assert len(problem.asked) == result.n_evaluated == limit
    assert (result.stop_reason, result.proven, result.partial) == ("max_evaluations", False, False)


def test_stall_counts_from_the_last_improvement():
    result = minimize(large(batch_size=1), "exhaustive", stop=Stop(stall=40, max_evaluations=10**6))
    assert result.stop_reason == "stall"
    assert result.n_evaluated - result.history.evaluation.iloc[-1] == 40


def test_only_a_feasible_vector_meets_the_target():
    problem = Function(lambda x: Scores(x[:, 0], x[:, 0] < 5), [0], [99], batch_size=1)
    result = minimize(problem, "exhaustive", stop=Stop(target=7))
    assert (result.stop_reason, result.n_evaluated, result.objective) == ("target", 6, 5)


def test_time_ends_an_optimizer_that_only_asks_again():
    class Stuck:
        name = "stuck"

        def run(self, search):
            while True:
                try:
                    search.score([search.problem.lower])
                except Exception:
                    continue

    result = minimize(large(), Stuck(), stop=Stop(max_seconds=0.05))
    assert (result.stop_reason, result.n_evaluated) == ("max_seconds", 1)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_returns_what_was_found(n_jobs):
    def slow(vectors):
        if (vectors[:, 0] == 500).any():
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.001)
        return -vectors[:, 0]

    result = minimize(Function(slow, [0], [9999], batch_size=10), "exhaustive", n_jobs=n_jobs)
    assert (result.partial, result.proven, result.stop_reason) == (True, False, "interrupted")
    assert 400 <= result.n_evaluated <= 600
    assert -result.objective == pytest.approx(result.n_evaluated, abs=2)
    assert "partial" in repr(result)


def test_ctrl_c_inside_a_numba_wrapper_is_recognised_and_other_errors_are_not():
    def fail(cause):
        raise SystemError("returned a result with an exception set") from cause

    assert minimize(Function(lambda x: fail(KeyboardInterrupt()), 0, [3])).partial
    with pytest.raises(SystemError):
        minimize(Function(lambda x: fail(MemoryError()), 0, [3]))


def test_a_drawn_seed_repeats_the_search():
    first, second, again = large(), large(), large()
    results = [minimize(problem, "clonal") for problem in (first, second)]
    minimize(again, "clonal", seed=results[0].seed)
    assert results[0].seed != results[1].seed
    assert again.asked == first.asked != second.asked


def test_a_shared_cache_saves_work_and_changes_nothing():
    cache, asked = ScoreCache(), []
    for budget in (1, 2, 3, 2):
        shared, alone = large(max_changes=budget), large(max_changes=budget)
        result = minimize(shared, "iterated_local_search", seed=3, cache=cache)
        assert result.archive.equals(minimize(alone, "iterated_local_search", seed=3).archive)
        assert result.n_evaluated == len(alone.asked)
        asked += shared.asked
    assert not shared.asked
    assert len(asked) == len(set(asked)) == len(cache)
    with pytest.raises(pps.OptionError, match="other ranges"):
        minimize(Function(rugged, 1, [5] * 12), cache=cache)


@pytest.mark.parametrize(
    ("low", "high", "n_genes"), [(-128, 127, 1), (-200, 56, 1), (2**40, 2**40 + 70_000, 1)]
)
def test_keys_tell_all_values_apart(low, high, n_genes):
    assert minimize(Function(rugged, low, [high] * n_genes), "exhaustive").n_evaluated == high - low + 1


def test_wide_vectors_are_told_apart_by_their_last_gene():
    problem = Function(lambda x: -x[:, -1], 0, [1] * 2000, origin=0, max_changes=1)
    result = minimize(problem, "exhaustive")
    assert (result.n_evaluated, np.flatnonzero(result.vector).tolist()) == (2001, [1999])


def test_a_set_is_evaluated_once_in_whatever_order():
    class Orders:
        name = "orders"

        def run(self, search):
            first, second = search.score([[7, 2, 5], [5, 7, 2]])
            assert (first.key, first.score) == (second.key, second.score)

    problem = Subsets(rugged, 9, 3)
    assert minimize(problem, Orders()).stop_reason == "finished"
    assert problem.asked == [(2, 5, 7)]


def test_details_reach_record_with_their_own_vectors():
    class Detailed(Problem):
        def evaluate(self, vectors):
            details = (vectors[:, 0] * 2).tolist()
            vectors[:] = -1
            return Scores(details, details=details)

        def record(self, vectors, scores):
            rows.extend(zip(vectors[:, 0], scores.details, strict=True))

    rows = []
    assert minimize(Detailed([0], [99], batch_size=3), n_jobs=2).vector.tolist() == [0]
    assert rows == [(x, 2 * x) for x in range(100)]


def test_an_optimizer_registered_in_a_session_is_chosen_by_name():
    class Corner:
        name = "corner"

        def run(self, search):
            search.score([search.problem.upper + 3])

    class Plugin:
        @pps.hookimpl
        def register_optimizers(self):
            return [Corner()]

    pps.register(Plugin, "corner")
    try:
        assert minimize(Function(rugged, 0, [4, 6]), "corner").vector.tolist() == [4, 6]
    finally:
        pps.unregister("corner")


def test_the_bar_goes_to_stderr_and_only_when_wanted(capsys):
    minimize(Function(rugged, 0, [9, 9]))
    assert capsys.readouterr() == ("", "")
    minimize(Function(rugged, 0, [9, 9]), progress=True, description="Placing")
    out, err = capsys.readouterr()
    assert not out
    assert "Placing" in err
    assert "100/100" in err


@pytest.mark.parametrize("function", [rugged, lambda x: Scores(rugged(x), 1.0), lambda x: rugged(x) * np.nan])
def test_a_result_plots_and_exports(function):
    result = minimize(Function(function, 0, [9, 9]), "genetic", seed=5)
    saved = json.loads(result.to_json())
    assert (saved["seed"], saved["options"]["optimizer"]["population"]) == (5, 24)
    ends = [line.get_ydata()[-1] for line in result.plot().lines]
    assert ends == ([] if result.vector is None else [result.violation or result.objective])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "gredy"}, "Did you mean 'greedy'"),
        ({"optimizer": 3}, "optimizer must be a name"),
        ({"optimizer": dict}, "not a class"),
        ({"optimizer": "exhaustive"}, "244,140,625 vectors is past the limit"),
        ({"seed": -1}, "seed must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"keep": 0}, "keep must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"stop": 100}, "stop must be a Stop"),
        ({"cache": {}}, "cache must be a ScoreCache"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pps.OptionError, match=message):
        minimize(large(), **options)


@pytest.mark.parametrize(
    "rule",
    [{"max_evaluations": 0}, {"max_seconds": -1}, {"max_seconds": "1"}, {"stall": True}, {"target": np.nan}],
)
def test_bad_stopping_rules_are_named(rule):
    with pytest.raises(pps.OptionError, match=next(iter(rule))):
        Stop(**rule)


@pytest.mark.parametrize(
    "function", [lambda x: 1.0, lambda x: None, lambda x: (x[:, 0], x[:, 1]), lambda x: x]
)
def test_a_wrong_answer_from_evaluate_is_named(function):
    with pytest.raises(pps.PluginError, match=r"Function\.evaluate must return one objective"):
        minimize(Function(function, 0, [3, 3]))


def test_a_repair_that_leaves_the_ranges_is_named():
    problem = large()
    problem.repair = lambda vectors, rng: vectors + 9
    with pytest.raises(pps.PluginError, match="repair returned a vector outside the ranges"):
        minimize(problem)


def test_a_repair_that_forgets_the_budget_is_named():
    problem = large(max_changes=1)
    problem.repair = lambda vectors, rng: vectors
    with pytest.raises(pps.PluginError, match="max_changes"):
        minimize(problem, "binary_de", seed=0)
