"""The oracles for Costa's 30-bus studies, and the worst pairs of two larger grids."""

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
from contingency.helpers import outages_of, rated_ieee30
from pp_security_contingency import Screening, VoltageIndex
from random_nets import network

INDICES = {
    "pi_flow_mw": "flow_mw",
    "pi_flow_mva": "flow_mva",
    "pi_voltage": "voltage",
    "pi_voltage_linear": VoltageIndex(exponent=1),
}


def in_order(result, outages):
    place = {outage: k for k, outage in enumerate(result.cases.outage)}
    return result.cases.iloc[[place[outage] for outage in outages]].reset_index(drop=True)


@pytest.mark.parametrize("name", ["ieee30", "ieee30_qlim", "case30"])
def test_the_oracles(reference_data, name):
    oracle, limited = pd.read_csv(reference_data / f"contingency-selection/oracle_{name}.csv"), "qlim" in name
    grid = pps.Grid(network(name) if name == "case30" else rated_ieee30(reference_data, q_limits=limited))
    outages, solved = outages_of(oracle), oracle.status == "solved"
    assert len(outages) == 862
    for column, index in INDICES.items():
        ours = in_order(
            pps.contingencies(grid, outages=outages, index=index, enforce_q_lims=limited), outages
        )
        assert ours.status.tolist() == oracle.status.tolist()
        np.testing.assert_allclose(ours.severity[solved], oracle[column][solved], rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(ours.min_vm_pu[solved], oracle.min_vm_pu[solved], atol=2e-6)
    assert ours.lost_buses.tolist() == oracle.isolated_buses.tolist()
    np.testing.assert_allclose(ours.lost_load_mw, oracle.isolated_load_mw, atol=1e-6)


def test_fast_decoupled_ranks_as_newton(reference_data):
    grid = pps.Grid(rated_ieee30(reference_data))
    newton, decoupled = (
        pps.contingencies(grid, order=2, index="flow_mw", solver=solver)
        for solver in ("newton", "fast_decoupled")
    )
    assert (newton.n_solved, newton.n_islanded, newton.n_diverged) == (676, 143, 1)
    np.testing.assert_allclose(in_order(decoupled, newton.cases.outage).severity, newton.cases.severity, 1e-5)


@pytest.mark.filterwarnings("ignore:placeholder ratings")
@pytest.mark.parametrize(
    ("case", "column", "options"),
    [
        ("case_illinois200", "pi_flow_mw", {"selector": "exhaustive"}),
        ("case_illinois200", "pi_voltage", {"selector": "exhaustive"}),
        ("case1354pegase", "pi_flow_mw", {"solver": "dc"}),
    ],
)
def test_the_twenty_worst_pairs(reference_data, case, column, options):
    listed = pd.read_csv(reference_data / "contingency-selection/oracle_large_cases_top20.csv")
    listed = listed[(listed.case == case) & (listed.index_name == column)]
    options = {"selector": Screening(share=0.003, pool=8000), **options}
    result = pps.contingencies(network(case), order=2, index=INDICES[column], top=20, **options)
    np.testing.assert_allclose(result.solved.severity, listed.index_value, rtol=1e-4, atol=1e-3)
    # The last ranks may be ties.
    clear = listed[listed.index_value > listed.index_value.min() * 1.001]
    assert set(outages_of(clear)) <= set(result.solved.outage)
    if result.exhaustive:
        assert (result.n_solved + result.n_diverged, result.n_diverged) == (14_723, 6)
