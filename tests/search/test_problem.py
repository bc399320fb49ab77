import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_security import OptionError
from search.problems import Function, Subsets, box, rugged


def rows(batches):
    return [tuple(vector) for batch in batches for vector in batch.tolist()]


def distance(first, second):
    return (np.array(first) != np.array(second)).sum(axis=-1)


@st.composite
def budgeted(draw):
    genes = draw(st.lists(st.tuples(st.integers(-3, 3), st.integers(0, 3)), min_size=1, max_size=5))
    lower, upper = [low for low, _ in genes], [low + width for low, width in genes]
    origin = [draw(st.integers(low, high)) for low, high in zip(lower, upper, strict=True)]
    problem = Function(rugged, lower, upper, origin=origin, max_changes=draw(st.integers(0, 6)))
    return problem, {v for v in box(lower, upper) if distance(v, origin) <= problem.max_changes}


@given(budgeted())
def test_size_and_enumeration_are_the_filtered_box(case):
    problem, space = case
    assert sorted(rows(problem.enumerate())) == sorted(space)
    assert problem.size() == len(space)


@given(budgeted(), st.integers(0, 99))
def test_every_operator_stays_in_the_space_and_leaves_its_input(case, seed):
    problem, space = case
    rng = np.random.default_rng(seed)
    everything, valid = np.array(list(box(problem.lower, problem.upper))), np.array(sorted(space))
    everything.flags.writeable = valid.flags.writeable = False
    moved = [move(valid, rng) for move in (problem.mutate, problem.insert, problem.remove)]
    assert set(rows([*moved, problem.sample(20, rng), problem.repair(everything, rng)])) <= space
    assert (problem.repair(valid, rng) == valid).all()
    vector = valid[rng.integers(len(valid))]
    assert sorted(rows(problem.changes(vector))) == sorted(v for v in space if distance(v, vector) == 1)
    used = distance(vector, problem.origin)
    swaps = {
        v
        for v in space
        if distance(v, vector) == 2
        and distance(v, problem.origin) == used
        and distance(v != problem.origin, vector != problem.origin) == 2
    }
    assert set(rows(problem.neighbours(vector))) == set(rows(problem.changes(vector))) | swaps


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 99))
def test_subset_operators_give_subsets(n_items, k, seed):
    k, rng = min(k, n_items, 4), np.random.default_rng(seed)
    problem = Subsets(rugged, n_items, k)
    space = list(itertools.combinations(range(n_items), k))
    assert (rows(problem.enumerate()), problem.size()) == (space, len(space))
    valid = np.array(space)[:, ::-1]
    made = [problem.repair(rng.integers(n_items, size=(30, k)), rng), problem.sample(9, rng)]
    assert set(rows(map(problem.canonical, [*made, problem.mutate(valid, rng)]))) <= set(space)
    assert (problem.repair(valid, rng) == valid).all()
    near = [subset for subset in space if len(set(subset) - set(space[0])) == 1]
    assert sorted(rows(map(problem.canonical, problem.neighbours(valid[0])))) == near


def test_draws_follow_the_prior():
    rng, prior, expected = np.random.default_rng(0), [4, 2, 1, 1, 0], [0.5, 0.25, 0.125, 0.125, 0]
    problem = Function(rugged, 0, [1] * 5, origin=0, max_changes=1, prior=prior)
    assert problem.sample(20_000, rng).mean(axis=0) == pytest.approx(expected, abs=0.01)
    assert problem.insert(np.zeros((20_000, 5), int), rng).mean(axis=0) == pytest.approx(expected, abs=0.01)
    items = Subsets(rugged, 5, 1, prior=prior).sample(20_000, rng)[:, 0]
    assert np.bincount(items, minlength=5) / 20_000 == pytest.approx(expected, abs=0.01)


def test_repair_drops_surplus_changes_evenly():
    problem = Function(rugged, 0, [1] * 4, origin=0, max_changes=3)
    repaired = problem.repair(np.ones((8000, 4), int), np.random.default_rng(0))
    assert (repaired.sum(axis=1) == 3).all()
    assert repaired.mean(axis=0) == pytest.approx([0.75] * 4, abs=0.02)


def test_a_huge_space_is_counted_and_streamed():
    problem = Function(rugged, 0, [5] * 3000, origin=0)
    assert problem.size() == 6**3000
    assert next(iter(problem.enumerate())).nbytes < 5e6
    assert max(batch.nbytes for batch in problem.changes(problem.origin)) < 5e6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [], "upper": []}, "at least one gene"),
        ({"lower": 0, "upper": 3}, "one range per gene"),
        ({"lower": [0, 0, 0]}, "one range per gene"),
        ({"lower": [0, 4]}, "lower exceeds upper at gene 1"),
        ({"upper": [1.5, 2]}, "upper must hold whole numbers"),
        ({"upper": [np.nan, 2]}, "upper must hold whole numbers"),
        ({"upper": [2, 10**9]}, "gene 1 has more than 1,000,000 values"),
        ({"origin": [0, 9]}, "origin is outside the range of gene 1"),
        ({"origin": [0, 0, 0]}, "origin must be a vector of 2 genes"),
        ({"max_changes": 1}, "origin must be given too"),
        ({"origin": 0, "max_changes": -1}, "max_changes must be"),
        ({"prior": [1, -1]}, "prior must be 2 finite weights"),
        ({"prior": [0, 0]}, "prior must be 2 finite weights"),
        ({"starts": [1, 1]}, "starts must be a list of vectors"),
        ({"starts": [[1, 1], [1]]}, "rows of one length"),
        ({"batch_size": 0}, "batch_size must be"),
    ],
)
def test_a_bad_problem_is_refused_by_name(arguments, message):
    with pytest.raises(OptionError, match=message):
        Function(rugged, **{"lower": 0, "upper": [3, 3], **arguments})


def test_a_subset_cannot_outnumber_its_items():
    with pytest.raises(OptionError, match="cannot choose 4 out of 3"):
        Subsets(rugged, 3, 4)
