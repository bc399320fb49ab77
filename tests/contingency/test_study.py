import dataclasses

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
from pp_security.cli import main
from pp_security.testing import check_study
from pp_security_contingency import register_severity_indices
from pp_security_contingency._run import worst_cases
from pp_security_contingency.testing import check_index
from random_nets import network, two_buses


@pytest.fixture(scope="module")
def grid():
    return pps.Grid(network("case30"))


def test_the_contract_of_a_study():
    check_study("contingencies", options={"enforce_q_lims": True, "top": 5})


@pytest.mark.parametrize("index", register_severity_indices(), ids=lambda index: index.name)
def test_the_contract_of_an_index(index):
    check_index(index.name)


@dataclasses.dataclass(frozen=True)
class Faulty:
    name: str

    def severity(self, states):
        lowest = np.nanmin(states.vm_pu, axis=1)
        if self.name == "counts":
            object.__setattr__(self, "calls", getattr(self, "calls", 0) + 1)
        return {"nan": states.vm_pu.sum(axis=1), "scalar": 1.0, "relative": lowest / lowest.max()}.get(
            self.name, lowest
        )


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("nan", "gave NaN"),
        ("scalar", "one number for each"),
        ("relative", "whatever others"),
        ("counts", "only settings"),
    ],
)
def test_a_faulty_index_is_caught(name, rule):
    with pytest.raises(pps.PluginError, match=rule):
        check_index(Faulty(name))


def test_failures_stand_first_and_top_keeps_the_worst_of_each_status():
    net = pps.cases.load("ieee14")
    whole, top = (pps.contingencies(net, order=2, enforce_q_lims=True, top=top) for top in (None, 4))
    assert whole.cases.status.drop_duplicates().tolist() == ["diverged", "islanded", "solved"]
    assert len(whole.cases) == whole.n_evaluated == 190
    assert whole.solved.severity.is_monotonic_decreasing
    assert top.cases.outage.tolist() == whole.cases.groupby("status").head(4).outage.tolist()
    assert (top.n_solved, top.n_diverged, top.n_violating) == (
        whole.n_solved,
        whole.n_diverged,
        whole.n_violating,
    )
    assert len(top.violations) == top.cases.n_violations.sum()
    assert "diverged" in top.summary().splitlines()[1]


def test_a_secure_grid():
    result = pps.contingencies(network("case9"), outages="line 2, line 4", min_vm_pu=0.8)
    assert not result.insecure
    assert result.violations.empty
    assert result.by_element().empty
    assert "zero in every solved case" in result.summary()
    assert result.cases.max_loading_percent.is_monotonic_decreasing


def test_the_smallest_grid():
    result = pps.contingencies(two_buses())
    assert result.cases[["status", "lost_load_mw"]].to_numpy().tolist() == [["islanded", 40]]
    assert result.insecure
    assert pps.contingencies(two_buses(), selector="screening").n_islanded == 1


def test_stored_common_tower_sets_and_their_pairs():
    net = network("case30")
    for lines in ([0, 1], [1, 4], [20]):
        pps.create_outage(net, [("line", line) for line in lines], list_name="towers")
    net.line.loc[20, "in_service"] = False
    result = pps.contingencies(net, outages="towers", order=2)
    assert sorted([index for _, index in outage] for outage in result.cases.outage) == [
        [0, 1, 4],
        [0, 1, 20],
        [1, 4, 20],
    ]
    assert "already: line 20" in result.summary()
    direct = pps.contingencies(net, outages=list(result.cases.outage))
    np.testing.assert_allclose(direct.cases.min_vm_pu, result.cases.min_vm_pu)


def test_too_many_violations_are_cut_from_the_mildest(grid, monkeypatch):
    whole = pps.contingencies(grid, order=2)
    monkeypatch.setattr(worst_cases, "MOST_VIOLATIONS", 100)
    cut = pps.contingencies(grid, order=2)
    pd.testing.assert_frame_equal(cut.cases, whole.cases)
    assert 80 < len(cut.violations) <= 100
    assert cut.solved.index[0] in cut.violations.case.to_numpy()
    assert "of the most severe cases are listed" in cut.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order must be"),
        ({"order": 42}, "at most 20"),
        ({"order": 2, "outages": ("line", 1)}, "there are 1 outages"),
        ({"order": 9, "selector": "exhaustive"}, "too many. Give top="),
        ({"order": 15, "selector": "exhaustive", "top": 1}, "too many. Give a budget"),
        ({"outages": []}, "outages is empty"),
        ({"outages": ("line", 99)}, "row 99"),
        ({"outages": {"line": 1}}, "a mapping of outages is written"),
        ({"elements": "lines"}, "Did you mean 'line'"),
        ({"elements": 3}, "not one"),
        ({"index": "volts"}, "Did you mean 'voltage'"),
        ({"index": len}, "index must be"),
        ({"selector": "genetik"}, "Did you mean 'genetic'"),
        ({"selector": 3}, "selector must be"),
        ({"top": 0}, "top must be"),
        ({"max_seconds": -1}, "max_seconds must be"),
        ({"min_vm_pu": 1.0, "max_vm_pu": 0.9}, "is above max_vm_pu"),
        ({"min_vm_pu": 95, "max_vm_pu": 105}, "in per unit"),
        ({"ratings": {"line": 3}}, "file or a DataFrame"),
        ({"checkpoint": 3}, "checkpoint must be"),
        ({"solver": "dc", "index": "voltage"}, "no voltages"),
        ({"solver": "dc", "enforce_q_lims": True}, "no reactive power"),
        ({"solver": "dc", "distributed_slack": True}, "needs solver='newton'"),
    ],
)
def test_bad_options_are_named(grid, options, message):
    with pytest.raises(pps.SecurityError, match=message):
        pps.contingencies(grid, **options)


def test_an_intact_grid_without_a_solution():
    with pytest.raises(pps.ConvergenceError, match="intact grid"):
        pps.contingencies(two_buses(p_mw=500))


def test_the_command_line(tmp_path, capsys):
    out = tmp_path / "cases.csv"
    assert (
        main(
            ["contingencies", "ieee14", "--order", "2", "--index", "voltage", "--top", "3", "--out", str(out)]
        )
        == 1
    )
    assert "N-2 by voltage" in capsys.readouterr().out
    assert pd.read_csv(out).outage[0] == "line 1 + line 7"
