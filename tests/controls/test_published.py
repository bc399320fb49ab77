"""Silva's two systems, against margins and exhaustive optima computed by another program."""

import json

import numpy as np
import pytest

import pp_security as pps
from pp_security.search import minimize
from pp_security_controls import ControlProblem

THESIS = {"outages": "published", "count": "energised"}
TOLERANCE = 5e-4


@pytest.fixture(scope="module")
def expected(reference_data):
    return json.loads((reference_data / "corrective-control" / "expected.json").read_text())


@pytest.mark.parametrize("growth", ["slack", "proportional"])
@pytest.mark.parametrize(("case", "table"), [("ieee14", "tables9_10"), ("brazil107", "tables13_14")])
def test_margins_of_the_published_sets(expected, case, table, growth):
    problem = ControlProblem(pps.cases.load(case), growth=growth, **THESIS)
    for row in expected[case][f"margins_{table}"]["rows"]:
        vector = [int(gene + 1 in row["capacitors_on"]) for gene in range(problem.n_genes)]
        found = problem.margins(vector).max_loading
        np.testing.assert_allclose(found, row[f"reference_{growth}"], atol=TOLERANCE)


@pytest.mark.slow
# benchmarks/controls.py has every budget in both conventions.
@pytest.mark.parametrize(("case", "growth"), [("ieee14", "proportional"), ("brazil107", "slack")])
def test_the_sweep_reaches_the_exhaustive_optimum(expected, case, growth):
    result = pps.select_controls(pps.cases.load(case), budget=range(1, 6), growth=growth, **THESIS)
    optimum = [row["lambda_min"] for row in expected[case]["exhaustive_optimum"][growth]]
    np.testing.assert_allclose(result.sweep.worst_loading, optimum[:5], atol=1e-4)
    assert result.sweep[["proven", "verified"]].all(axis=None)


@pytest.mark.slow
def test_the_local_search_beats_the_published_sets():
    net = pps.cases.load("brazil107")
    result = pps.select_controls(net, optimizer="local_search", seed=0, **THESIS)
    assert result.worst_loading == pytest.approx(1.1231, abs=1e-4)
    assert result.n_evaluated < 200
    assert not result.proven


@pytest.mark.slow
def test_four_percent_cannot_be_had_under_a_cap():
    net = pps.cases.load("brazil107")
    # Without three large banks, to be quick. The benchmark has all twelve banks.
    controls = {"shunt": [unit for unit in range(1, 13) if unit not in (1, 9, 10)]}
    options = {"required_margin_percent": (7, 4), "max_vm_pu": 1.10, "controls": controls}
    result = pps.select_controls(net, growth="slack", **options, **THESIS)
    assert result.proven
    assert not result.feasible
    assert result.worst_loading == pytest.approx(1.0252, abs=1e-4)
    assert "2.52 % of the 4 % required" in result.summary()
    result.apply(net)
    banks = net.shunt[net.shunt.controllable]
    assert list(banks.index[banks.step > 0]) == [2, 5, 6, 7, 11, 12]


def test_binary_differential_evolution_finds_the_optimum():
    problem = ControlProblem(pps.cases.load("ieee14"), budget=3, growth="slack", **THESIS)
    found = [-minimize(problem, "binary_de", seed=seed).objective for seed in range(20)]
    assert np.mean(np.abs(np.array(found) - 1.3915) < 1e-4) >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize(("case", "least_percent"), [("ieee14", 24.0), ("brazil107", 2.5)])
def test_the_defaults_raise_the_worst_margin(case, least_percent):
    net = pps.cases.load(case)
    result = pps.select_controls(net, seed=0)
    assert (result.feasible, result.verified) == (True, True)
    assert result.worst_loading > 1 + least_percent / 100 > result.worst_loading_before + 0.015
    assert result.margins.max_vm_pu.max() < 1.112


def test_an_outage_that_lowers_every_voltage_does_not_lower_the_assumed_ceiling():
    result = pps.select_controls(pps.cases.load("brazil107"), outages="line 16", budget=1)
    assert len(result.plan) == 1
    assert result.worst_loading > result.worst_loading_before + 0.01
