"""What each format version saved must open whole, and mean what it meant. Never rewrite these files."""

import shutil
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from planning_nets import day, ring
from pp_security.outages import resolve_outages
from pp_security.testing import changed_entries
from pp_security_dynamics import Fault

VERSION_1 = Path(__file__).with_name("net_v1.json")
ROWS = {"machine": 4, "exciter": 4, "governor": 1, "pss": 4, "facts": 2, "facts_type": 4, "outage": 3}


@pytest.mark.parametrize("read", [pps.read_net, lambda path: pp.from_json(str(path))], ids=["ours", "theirs"])
def test_version_1(read):
    net = read(VERSION_1)
    assert {name: len(net[name]) for name in net.pp_security_format.table} == ROWS
    assert resolve_outages(net, "towers") == [(("line", 6), ("line", 7)), (("line", 9),)]
    assert net.facts.name[0] == "=1+1"
    assert set(net.bus.voltage_area) == {1, 2}
    assert net.res_contingency.outage.tolist().count("line 6 + line 7") == 1
    # The figures that this net gave when it was saved. Every dynamic table has a part in them.
    assert pps.small_signal(net).eigenvalues.iloc[0] == pytest.approx(-0.78702 + 3.76192j, abs=1e-4)
    swing = pps.simulate(net, events=[Fault(8, duration_s=0.1)], end_s=3).max_spread_degree
    assert swing == pytest.approx(41.300, abs=0.01)


def test_saving_it_again_loses_nothing(tmp_path):
    net = pps.read_net(VERSION_1)
    pps.write_net(net, tmp_path / "again.json")
    assert changed_entries(net, pps.read_net(tmp_path / "again.json")) == []


def test_regulators_interfaces_and_models_of_version_1():
    net = pps.read_net(VERSION_1.with_name("net_regulated_v1.json"))
    counts = {name: len(net[name]) for name in net.pp_security_format.table}
    assert counts == {"regulator": 2, "interface": 1, "interface_branch": 2, "unit_model": 1}
    table = pps.power_flow(net, flow={"regulate": True}).regulators
    assert table.held.iloc[0] == pytest.approx(1.01, abs=1e-6)
    assert table.status.tolist() == ["in_band", "in_band"]
    assert "interface" in set(pps.contingencies(net).base_violations.element)
    assert net.unit_model.p_power[0] == 0.5


def test_a_result_of_version_1():
    stored = pps.read_result(VERSION_1.with_name("result_v1.json"))
    fresh = pps.contingencies(weighted_net())
    assert (stored.study, stored.insecure, stored.n_islanded) == ("contingencies", True, 1)
    pd.testing.assert_frame_equal(stored.violations, fresh.violations[stored.violations.columns], atol=1e-6)


def weighted_net():
    net = pps.cases.load("ieee14")
    net.gen["slack_weight"] = 0.2
    return net


PAIRS = {"order": 2, "selector": "exhaustive"}


@pytest.mark.parametrize(
    ("name", "options", "n_saved"),
    [
        ("checkpoint_v1.npz", PAIRS, 150),
        ("checkpoint_v1_distributed.npz", {"distributed_slack": True, "enforce_q_lims": True}, 8),
        ("checkpoint_v2.npz", {**PAIRS, "flow": "realistic"}, 60),
    ],
)
def test_a_checkpoint_of_each_version_resumes(name, options, n_saved, tmp_path):
    path = shutil.copy(VERSION_1.with_name(name), tmp_path)
    net = weighted_net()
    assert pps.contingencies(net, checkpoint=path, max_evaluations=1, **options).n_evaluated == n_saved
    resumed, fresh = pps.contingencies(net, checkpoint=path, **options), pps.contingencies(net, **options)
    assert resumed.exhaustive
    for count in ("n_solved", "n_islanded", "n_violating", "n_newly_violating", "n_worsening"):
        assert getattr(resumed, count) == getattr(fresh, count)
    ours, theirs = (
        r.cases.drop(columns="evaluation").set_index("outage").sort_index() for r in (resumed, fresh)
    )
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-5)


def test_a_checkpoint_of_over_time_opens(tmp_path):
    path = shutil.copy(VERSION_1.with_name("over_time_v1.npz"), tmp_path)
    # Whole numbers, since the last digit of a sine differs between machines.
    profiles = {key: frame.round() for key, frame in day().items()}
    saved, fresh = (pps.over_time(ring(), profiles=profiles, checkpoint=file) for file in (path, None))
    pd.testing.assert_frame_equal(saved.steps, fresh.steps)


def test_a_checkpoint_of_version_1_is_refused_if_its_rows_disagree(tmp_path):
    path = shutil.copy(VERSION_1.with_name("checkpoint_v1.npz"), tmp_path)
    net = weighted_net()
    # That version's digest did not see the limits of the intact grid.
    net.bus["emergency_min_vm_pu"] = net.bus.get("min_vm_pu", 0.95)
    net.bus["min_vm_pu"] = 0.99
    with pytest.raises(pps.FileError, match="another net or other options"):
        pps.contingencies(net, checkpoint=path, **PAIRS)
