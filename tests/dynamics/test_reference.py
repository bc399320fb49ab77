"""Against figures computed with ANDES 2.0.0, at the tolerances that come with them."""

import json

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import branch, case, reference_scenario, site

KUNDUR_DEVICES = [f"kundur_avr_{device}" for device in ("svc7", "statcom7", "tcsc78a", "sssc78a")]
TRAJECTORIES = ["wscc9", "kundur_pss", "kundur_avr", *KUNDUR_DEVICES, "ieee14", "ieee14_facts"]


@pytest.fixture(scope="module")
def folder(reference_data):
    return reference_data / "facts-placement"


@pytest.fixture(scope="module")
def expected(folder):
    return json.loads((folder / "expected.json").read_text())["benchmarks"]


def scenario(folder, name):
    rows = pd.read_csv(folder / "reference/scenarios.csv", dtype=str, keep_default_na=False, index_col=0)
    return reference_scenario(rows.loc[name])


def trajectory_gaps(folder, name):
    """The largest gap from the reference for each kind of curve."""
    net, events = scenario(folder, name)
    reference = pd.read_csv(folder / f"reference/trajectory_{name}.csv", index_col=0)
    result = pps.simulate(net, events=events, end_s=reference.index[-1])
    delta, frequency = (table.droplevel(0, axis=1) for table in (result.delta_degree, result.frequency_hz))
    gaps = {}
    for column, values in reference.items():
        words = column.split("_")
        if words[0] == "delta":
            kind, ours = "delta_deg", delta[int(words[1])] - delta[1]
        elif words[0] == "f":
            kind, ours = "f_hz", frequency[int(words[1])]
        elif words[0] == "vm":
            kind, ours = "vm_pu", result.vm_pu[int(words[1])]
        else:
            kind = "u_series_pu" if "-" in words[2] else "u_shunt_pu"
            ours = result.facts_u_pu[site(net, words[2])]
        gaps[kind] = max(
            gaps.get(kind, 0), np.abs(ours.loc[reference.index].to_numpy() - values.to_numpy()).max()
        )
    return gaps


@pytest.mark.parametrize("system", ["wscc9", "kundur", "ieee14"])
def test_initial_state(folder, expected, system):
    reference = pd.read_csv(folder / "reference/initial_state.csv").query("system == @system")
    ours = dyn.DynamicSystem(case(system)).initial_state().set_index("bus").loc[reference.bus]
    tolerance = expected["initial_state"]["tolerance"]
    np.testing.assert_allclose(ours.delta_degree, reference.delta_deg, rtol=0, atol=tolerance["delta_deg"])
    np.testing.assert_allclose(ours.efd_pu, reference.efd_pu, rtol=0, atol=tolerance["efd_pu"])
    np.testing.assert_allclose(ours[["p_mw", "q_mvar"]], reference[["p_mw", "q_mvar"]], rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", sorted({*TRAJECTORIES, "kundur_manual"}))
def test_modes(folder, expected, name):
    reference = pd.read_csv(folder / "reference/modes.csv").query("scenario == @name")
    modes = pps.small_signal(scenario(folder, name)[0]).modes
    ours = modes.query("2 < imag_rad_per_s < 16 and damping_ratio < 0.45").sort_values("imag_rad_per_s")
    columns, tolerance = ["real_per_s", "imag_rad_per_s"], expected["modes"]["tolerance"]["absolute"]
    np.testing.assert_allclose(ours[columns], reference[columns], rtol=0, atol=tolerance)
    assert ours.electromechanical.all()


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_trajectory(folder, expected, name):
    for kind, gap in trajectory_gaps(folder, name).items():
        assert gap <= expected["trajectories"]["tolerance"][kind], kind


@pytest.mark.parametrize("number", [0, 1])
def test_clearing_time(expected, number):
    reference, net = expected["critical_clearing_time"]["cases"][number], case("wscc9")
    result = pps.clearing_time(net, bus=reference["fault_bus"], trip=branch(net, reference["opened_branch"]))
    assert result.seconds == pytest.approx(reference["value_s"], abs=0.002)
    assert reference["andes_stable_s"] < result.unstable_s <= result.seconds + 0.0005


@pytest.mark.parametrize("system", ["wscc9", "kundur", "ieee14"])
def test_the_source_files_load_as_the_bundled_tables(folder, system):
    bundled = case(system)
    net = case(
        system, [name for name in ("machine", "exciter", "governor", "pss", "facts_type") if name in bundled]
    )
    dyn.load_dynamics(net, folder / system)
    for name in (name for name in ("machine", "exciter", "governor", "pss", "facts_type") if name in bundled):
        known = bundled[name].notna()
        assert ((net[name][bundled[name].columns] == bundled[name]) | ~known).all().all()
