"""The seeded genetic algorithm, against exhaustive runs."""

import copy
import functools

import numpy as np
import pytest
from pandapower.toolbox import reindex_elements

import pp_security as pps
from contingency.helpers import same_tables
from contingency.test_selectors import exhaustive, grid_of
from pp_security.search import plot_generations
from pp_security_contingency import SeededGenetic, capture_rate
from random_nets import network, random_net

seeded = functools.partial(pps.contingencies, order=2, selector="genetic_seeded", top=10)


def renumbered(net, seed):
    """The same grid with its branches under other numbers, in another order."""
    net, rng = copy.deepcopy(net), np.random.default_rng(seed)
    for table in ("line", "trafo"):
        reindex_elements(net, table, 1000 + rng.permutation(len(net[table])))
        net[table] = net[table].sort_index()
    return net


@pytest.mark.slow
@pytest.mark.parametrize("index", ["flow_mw", "voltage"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_it_finds_the_ten_worst_within_costas_share_in_any_order_of_the_tables(index, shuffle):
    net = network("case_illinois200")
    result = seeded(renumbered(net, 1) if shuffle else net, index=index, seed=int(shuffle))
    worst = exhaustive("case_illinois200", index).solved.severity[:10]
    np.testing.assert_allclose(result.solved.severity, worst, rtol=1e-5)
    assert result.share_scanned_percent <= 3.86
    assert "not exhaustive" in result.summary()


def test_evolution_finds_what_the_first_population_lacks():
    result = seeded(grid_of("case_illinois200"), index="flow_mw", seed=0)
    table = result.generations
    assert table["mean"].is_monotonic_increasing
    assert table["mean"].iloc[-1] > table["mean"].iloc[0]
    assert table.best.iloc[-1] == result.solved.severity.iloc[0]
    assert plot_generations(result).get_ylabel() == "Severity"


def test_the_worst_islanding_case_is_shown():
    results = seeded(grid_of("case_illinois200"), index="voltage"), exhaustive("case_illinois200", "voltage")
    worst = [r.cases[r.cases.status == "islanded"].iloc[0] for r in results]
    assert len({round(case.lost_load_mw + case.lost_generation_mw, 6) for case in worst}) == 1


@pytest.mark.parametrize("order", [2, 3])
def test_outages_that_fail_alone_are_named_and_make_the_result_insecure(order):
    result = seeded(pps.cases.load("brazil107"), order=order, top=None, max_evaluations=400, seed=0)
    assert "fail even alone" in result.summary()
    assert result.cases.fails_in_part.any()
    assert result.insecure


def test_a_seed_fixes_the_result_whatever_the_threads():
    run = functools.partial(seeded, grid_of("case_illinois200"), seed=3)
    same_tables(run(n_jobs=1), run(n_jobs=2))


@pytest.mark.parametrize("index", ["flow_mva", "voltage"])
def test_triples(index):
    result = seeded(grid_of("case30"), order=3, index=index, seed=0)
    assert result.share_scanned_percent < 6
    assert capture_rate(result, exhaustive("case30", index, 3)) >= 80


def test_generators_loads_and_windings():
    grid = pps.Grid(random_net(1))
    options = {"elements": ["line", "trafo", "trafo3w", "gen", "load"], "top": 5}
    result = seeded(grid, seed=0, **options)
    assert result.share_scanned_percent < 25
    assert capture_rate(result, pps.contingencies(grid, order=2, **options), 5) >= 80


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("budget", [1, 7, 45, 200])
def test_a_budget_is_never_passed(budget, order):
    result = seeded(grid_of("case30"), order=order, max_evaluations=budget, seed=1)
    assert 0 < len(result.cases) <= result.n_evaluated <= budget


def test_a_space_within_the_budget_is_solved_whole():
    assert seeded(pps.cases.load("ieee14")).exhaustive
    assert seeded(grid_of("case_illinois200"), order=1).exhaustive


def test_a_radial_feeder_has_only_islanding_cases():
    result = seeded(pps.cases.load("feeder136"), seed=0)
    assert set(result.cases.status) == {"islanded"}


def test_a_run_goes_on_from_its_checkpoint(tmp_path):
    run = functools.partial(seeded, grid_of("case30"), solver="dc", index="flow_mw", seed=0)
    whole = run(checkpoint=tmp_path / "run.npz")
    again = run(checkpoint=tmp_path / "run.npz")
    assert again.n_evaluated == whole.n_evaluated
    assert again.cases.outage.tolist() == whole.cases.outage.tolist()


def test_generations_outlast_a_spent_budget():
    result = pps.contingencies(grid_of("case30"), order=2, selector="genetic", max_evaluations=90, seed=0)
    assert result.stop_reason == "max_evaluations"
    assert len(result.generations) > 1


@pytest.mark.parametrize("setting", [{"share": 2}, {"population": 1}, {"tabu_steps": -1}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(pps.OptionError, match=next(iter(setting))):
        SeededGenetic(**setting)
