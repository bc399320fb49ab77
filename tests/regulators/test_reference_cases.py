"""OpenLoadFlow's solutions with each kind of control, and real files that hold regulators."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
from contingency.helpers import recorded
from engine.test_after_outage import outage_of
from pp_security.outages import net_after
from regulators.regulated_nets import ACTING

FOLDERS = ["a_remote", "b_shared", "c_tap", "d_shunt", "f_phase_steps", "f_phase_continuous"]


def reference(reference_data, folder):
    path = reference_data / "regulation" / folder
    tables = (pd.read_csv(path / f"{name}.csv").set_index(["case", "bus"]) for name in ("bus", "gen"))
    return pps.read_net(path / "grid.raw"), pd.read_csv(path / "cases.csv"), *tables


@pytest.mark.parametrize("folder", FOLDERS)
def test_power_flow(reference_data, folder):
    net, cases, buses, gens = reference(reference_data, folder)
    # Each outage starts from the positions of the intact grid.
    pps.power_flow(net, flow=ACTING).apply(net)
    for case in cases.itertuples():
        result = pps.power_flow(net_after(net, outage_of(net, case)), flow=ACTING)
        bus, gen = buses.loc[case.case], gens.loc[case.case]
        assert result.bus.vm_pu[bus.index].values == pytest.approx(bus.vm_pu.values, abs=1e-6), case.case
        assert result.bus.va_degree[bus.index].values == pytest.approx(bus.va_degree.values, abs=1e-4)
        q_mvar = result.generator.set_index("bus").q_mvar[gen.index]
        assert q_mvar.values == pytest.approx(gen.q_mvar.values, abs=1e-3)
        if hasattr(case, "outcome"):
            assert set(result.regulators.status) <= {case.outcome.removeprefix("device_")}


@pytest.mark.parametrize("folder", FOLDERS)
def test_contingencies(reference_data, folder):
    net, cases, buses, _ = reference(reference_data, folder)
    outages = {outage_of(net, case): case.case for case in cases[1:].itertuples()}
    result, recorder = recorded(net, outages=list(outages), flow=ACTING)
    assert result.cases.converged.all()
    for outage, name in outages.items():
        bus = buses.loc[name]
        assert recorder[outage]["vm_pu"][bus.index].values == pytest.approx(bus.vm_pu.values, abs=1e-6), name
        assert recorder[outage]["va_degree"][bus.index].values == pytest.approx(
            bus.va_degree.values, abs=1e-4
        )
    if "position" in cases:
        moved = cases.case[(cases.position != cases.start_position) & cases.position.notna()][1:]
        listed = result.moves[result.moves.before != result.moves.after]
        assert {outages[outage] for outage in listed.outage} == set(moved)


def read_quietly(path):
    with warnings.catch_warnings(action="ignore"):
        return pps.read_net(path)


@pytest.mark.parametrize(
    ("name", "least_share"), [("107.pwf", 0.98), ("go_617.raw", 1.0), ("brazil_7282.pwf", 0.9)]
)
def test_real_files_come_near_their_stored_states(reference_data, name, least_share):
    net = read_quietly(reference_data / "real-files" / name)
    result = pps.power_flow(net, flow="realistic")
    assert np.mean((result.bus.vm_pu - net.bus.stored_vm_pu).dropna().abs() <= 0.01) >= least_share
    assert "hunting" not in set(result.regulators.status)
