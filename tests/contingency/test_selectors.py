import functools
import itertools

import numpy as np
import pytest

import pp_security as pps
from contingency.helpers import rated_ieee30, same_tables
from pp_security_contingency import Screening, capture_curve, capture_rate, plot_capture
from pp_security_optimizers import GeneticAlgorithm
from random_nets import network, random_net


@functools.cache
def grid_of(name):
    return pps.Grid(network(name))


@functools.cache
def exhaustive(name, index, order=2):
    return pps.contingencies(grid_of(name), order=order, index=index, selector="exhaustive", top=30)


@pytest.mark.slow
@pytest.mark.parametrize("index", ["flow_mw", "voltage", "violations"])
def test_the_default_finds_the_ten_worst_in_three_percent(index):
    result = pps.contingencies(grid_of("case_illinois200"), order=2, index=index, top=10)
    reference = exhaustive("case_illinois200", index)
    assert capture_rate(result, reference) == 100
    assert result.solved.outage.iloc[0] == reference.solved.outage.iloc[0]
    assert result.n_evaluated <= 0.03 * (reference.n_solved + reference.n_diverged)
    assert result.n_diverged == reference.n_diverged
    assert not result.exhaustive
    assert "not exhaustive" in result.summary()
    worst_islanding = [r.cases[r.cases.status == "islanded"].iloc[0] for r in (result, reference)]
    assert len({round(c.lost_load_mw + c.lost_generation_mw, 6) for c in worst_islanding}) == 1


@pytest.mark.parametrize("index", ["flow_mw", "voltage"])
def test_coupling_leads_to_the_worst_when_few_pairs_can_be_estimated(index):
    result = pps.contingencies(
        grid_of("case_illinois200"), order=2, index=index, top=10, selector=Screening(pool=1500)
    )
    assert result.n_screened < 4000
    assert capture_rate(result, exhaustive("case_illinois200", index)) >= 90


@pytest.mark.parametrize("index", ["flow_mva", "voltage"])
def test_triples(index):
    result = pps.contingencies(grid_of("case30"), order=3, index=index, top=10)
    assert result.share_scanned_percent < 6
    assert {len(outage) for outage in result.cases.outage} == {3}
    assert capture_rate(result, exhaustive("case30", index, 3)) >= 90


def test_screening_with_generators_and_windings():
    grid = pps.Grid(random_net(1))
    options = {"order": 2, "elements": ["line", "trafo", "trafo3w", "gen", "load"], "top": 5}
    result = pps.contingencies(grid, selector="screening", **options)
    assert result.share_scanned_percent < 25
    assert capture_rate(result, pps.contingencies(grid, **options), 5) == 100


def test_failures_that_are_new_come_before_those_of_a_single_outage():
    net = pps.cases.load("brazil107")
    result = pps.contingencies(net, order=2, index="voltage", enforce_q_lims=False)
    diverged = result.cases[result.cases.status == "diverged"]
    singles = pps.contingencies(net, index="voltage").cases
    fatal = {outage[0] for outage in singles.outage[singles.status == "diverged"]}
    assert diverged.fails_in_part.tolist() == [bool(fatal & set(outage)) for outage in diverged.outage]
    assert diverged.fails_in_part.is_monotonic_increasing
    assert diverged.fails_in_part.nunique() == 2
    assert "fail even alone" in result.summary()


def test_the_published_genetic_algorithm(reference_data):
    """benchmarks/contingency_selection.py runs 100 seeds of each preset."""
    run = functools.partial(
        pps.contingencies, pps.Grid(rated_ieee30(reference_data)), order=2, index="voltage", top=10
    )
    reference, results = run(), [run(selector="genetic", seed=seed) for seed in range(3)]
    assert np.mean([capture_rate(result, reference) for result in results]) >= 80
    assert np.mean([result.share_scanned_percent for result in results]) <= 65
    same_tables(results[1], run(selector="genetic_ieee30_voltage_n2", seed=1, n_jobs=2))
    assert results[0].n_evaluated != results[1].n_evaluated


@pytest.mark.parametrize(
    "selector", ["exhaustive", "screening", "local_search", GeneticAlgorithm(generations=5)]
)
@pytest.mark.parametrize("budget", [1, 7, 45])
def test_a_budget_is_never_passed(selector, budget):
    result = pps.contingencies(grid_of("case30"), order=2, selector=selector, max_evaluations=budget, seed=1)
    assert 0 < len(result.cases) <= result.n_evaluated <= budget
    assert result.cases.outage.is_unique
    assert not result.exhaustive


def test_a_time_budget():
    result = pps.contingencies(
        grid_of("case_illinois200"), order=3, selector="exhaustive", max_seconds=1e-3, top=3
    )
    assert (result.stop_reason, result.exhaustive, result.partial) == ("max_seconds", False, False)
    assert result.n_evaluated > 0


def test_every_combination_comes_once():
    lines = [(("line", n),) for n in range(7)]
    for order in (1, 2, 3, 7):
        result = pps.contingencies(grid_of("case30"), outages=lines, order=order)
        assert sorted(result.cases.outage) == [sum(c, ()) for c in itertools.combinations(lines, order)]
        assert result.exhaustive


def test_a_third_partys_selector():
    class Neighbours:
        name = "neighbours"

        def select(self, scan):
            first = np.arange(len(scan.candidates) - 1)
            assert len(scan.evaluate(first[:, None]).severity) == len(first)
            scan.evaluate(np.column_stack([first + 1, first]))
            scan.evaluate([[0, 1]])

    class Plugin:
        @pps.hookimpl
        def register_outage_selectors(self):
            return [Neighbours()]

    pps.register(Plugin)
    try:
        result = pps.contingencies(grid_of("case30"), order=2, selector="neighbours")
    finally:
        pps.unregister("Plugin")
    assert (len(result.cases), result.n_evaluated, result.selector) == (40, 80, "neighbours")


@pytest.mark.parametrize("vectors", [[[0, 0]], [[0, 41]], [[-1, 2]], [[0, 1, 2]], [0, 1], [[0.5, 1]]])
def test_a_selector_that_names_no_case_is_refused(vectors):
    class Faulty:
        name = "faulty"

        def select(self, scan):
            scan.evaluate(vectors)

    with pytest.raises(pps.OptionError, match="a selector must name"):
        pps.contingencies(grid_of("case30"), order=2, selector=Faulty())


def test_the_capture_curve():
    reference = exhaustive("case30", "flow_mva")
    result = pps.contingencies(
        grid_of("case30"), order=2, index="flow_mva", selector="exhaustive", max_evaluations=300
    )
    hits = result.cases.evaluation[result.cases.outage.isin(reference.solved.outage[:10])].sort_values()
    curve = capture_curve(result, reference)
    assert 0 < len(hits) < 10
    np.testing.assert_allclose(curve.scanned_percent, np.array([0, *hits, 300]) / 8.2)
    assert curve.capture_percent.tolist() == [*range(0, 10 * len(hits) + 1, 10), 10 * len(hits)]
    assert len(plot_capture({"a": result, "b": reference}, reference).lines) == 3
    with pytest.raises(pps.OptionError, match="must be exhaustive"):
        capture_rate(reference, result)
    with pytest.raises(pps.OptionError, match="top=50"):
        capture_rate(result, reference, 50)
    # Only six pairs of case30 have an overload in MW.
    few = exhaustive("case30", "flow_mw")
    assert capture_curve(few, few).capture_percent.nunique() == 7
