import os
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from contingency.helpers import same_tables
from pp_security_contingency import FlowIndex, MarginIndex
from pp_security_contingency._run import scan as _scan
from random_nets import network

TRIPLES = {"order": 3, "selector": "exhaustive", "top": 20, "seed": 1}


@pytest.fixture(scope="module")
def grid():
    return pps.Grid(network("case30"))


@pytest.fixture(scope="module")
def whole(grid):
    return pps.contingencies(grid, index="flow_mva", **TRIPLES)


def index_that(acts, *, after, counts=lambda states: True):
    """The MVA index, with a mishap after some batches. It is defined here so that it travels by value."""

    class Eventful:
        name, calls = "flow_mva", 0

        def severity(self, states):
            self.calls += counts(states)
            if self.calls == after:
                acts()
            return FlowIndex("mva").severity(states)

    return Eventful()


def interrupt():
    raise KeyboardInterrupt


def test_threads_and_chunks_do_not_change_a_digit(grid, whole, monkeypatch):
    monkeypatch.setattr(_scan, "_MOST_CASES_PER_BATCH", 104)
    same_tables(whole, pps.contingencies(grid, index="flow_mva", n_jobs=3, **TRIPLES))


@pytest.mark.slow
def test_memory_stays_flat_with_top(grid):
    peaks = []
    for budget in (35_000, 70_000):
        tracemalloc.start()
        pps.contingencies(grid, order=4, selector="exhaustive", top=5, solver="dc", max_evaluations=budget)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.25 * peaks[0]


@pytest.mark.parametrize("selector", ["exhaustive", "screening", "genetic_ieee30_voltage_n2"])
def test_ctrl_c_returns_what_was_found_and_a_checkpoint_goes_on(grid, tmp_path, selector):
    options = {**TRIPLES, "selector": selector, "checkpoint": tmp_path / "run.npz"}
    # Only full cases count, and not the many estimates and single outages that screening begins with.
    counts = {"screening": lambda states: len(states) < 100 and len(states.outages[0]) == 3}
    index = index_that(interrupt, after=3, counts=counts.get(selector, lambda states: True))
    first = pps.contingencies(grid, index=index, **options)
    assert (first.partial, first.exhaustive, first.stop_reason) == (True, False, "interrupted")
    assert len(first.cases)
    resumed = pps.contingencies(grid, index=index_that(None, after=0), **{**options, "seed": None})
    straight = pps.contingencies(grid, index="flow_mva", **{**options, "checkpoint": None})
    assert first.n_evaluated < resumed.n_evaluated == straight.n_evaluated
    assert resumed.options["seed"] == 1
    same_tables(resumed, straight)


@pytest.mark.slow
def test_a_run_goes_on_after_a_kill(whole, tmp_path):
    net, path = tmp_path / "net.json", tmp_path / "run.npz"
    pps.write_net(network("case30"), net)
    code = f"""
import os, pp_security as pps
from pp_security_contingency import FlowIndex
from pp_security_contingency._run import checkpoint
checkpoint.SECONDS_BETWEEN_SAVES = checkpoint._LEAST_WORK_PER_SAVE = 0
class Killed:
    name, calls = "flow_mva", 0
    def severity(self, states):
        self.calls += 1
        return os._exit(9) if self.calls == 6 else FlowIndex("mva").severity(states)
pps.contingencies(pps.read_net({str(net)!r}), index=Killed(), checkpoint={str(path)!r}, **{TRIPLES!r})
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 9
    counting = index_that(None, after=0)
    resumed = pps.contingencies(network("case30"), index=counting, checkpoint=path, **TRIPLES)
    assert counting.calls < whole.n_evaluated / 1024
    assert (resumed.exhaustive, resumed.n_evaluated) == (True, whole.n_evaluated)
    assert resumed.cases.outage.tolist() == whole.cases.outage.tolist()


def test_a_checkpoint_serves_only_its_own_study(grid, tmp_path):
    path = tmp_path / "run"
    assert pps.contingencies(grid, checkpoint=path, max_evaluations=10).n_evaluated == 10
    same_tables(pps.contingencies(grid, checkpoint=path), pps.contingencies(grid))
    saved, heavier = path.read_bytes(), network("case30")
    heavier.load.p_mw *= 1.01
    for net, options in ((grid, {"index": "voltage"}), (grid, {"order": 2}), (heavier, {})):
        with pytest.raises(pps.FileError, match="another net or other options"):
            pps.contingencies(net, checkpoint=path, **options)
    assert path.read_bytes() == saved
    for content in (saved[: len(saved) // 2], b"my notes"):
        path.write_bytes(content)
        with pytest.raises(pps.FileError, match="not a checkpoint"):
            pps.contingencies(grid, checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.slow
def test_dask_gives_equal_results_also_when_a_worker_is_lost(grid, whole, tmp_path):
    distributed, marker, here = pytest.importorskip("distributed"), tmp_path / "lost", os.getpid()

    def lose_a_worker():
        if os.getpid() != here and not marker.exists():
            marker.touch()
            os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    searches = [
        {"order": 2, "selector": "genetic", "seed": 1, "max_evaluations": 40},
        {"index": "margin", "top": 2},
    ]
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        result = pps.contingencies(grid, index=index_that(lose_a_worker, after=3), **TRIPLES)
        remote = [pps.contingencies(grid, **search) for search in searches]
    assert marker.exists()
    same_tables(result, whole)
    for search, answer in zip(searches, remote, strict=True):
        same_tables(answer, pps.contingencies(grid, **search))


class Scaled:
    name = "scaled"

    def __init__(self, factor):
        self._factor = factor

    def severity(self, states):
        return self._factor * np.nanmax(states.vm_pu, axis=1)


def _towards(rows):
    target = network("case9")
    target.load.loc[rows, "p_mw"] *= 1.5
    return {"index": MarginIndex(growth=target)}


def _load_beside_an_sgen(net):
    pp.create_load(net, 1, 10.0)
    pp.create_sgen(net, 1, 10.0)


def _other_normal_ratings(net):
    net.line["rating_mva"] = 100.0


@pytest.mark.parametrize(
    ("first", "second", "change"),
    [
        (_towards([0]), _towards([2]), None),
        ({"index": Scaled(1)}, {"index": Scaled(100)}, None),
        ({}, {"flow": {"islands": "live"}}, None),
        ({}, {"tolerance_percent": 1.0}, None),
        ({}, {}, _load_beside_an_sgen),
        ({}, {}, _other_normal_ratings),
    ],
)
def test_a_checkpoint_sees_every_input(first, second, change, tmp_path):
    net, path = network("case9"), tmp_path / "run.npz"
    net.line["emergency_rating_mva"] = 300.0
    pps.contingencies(net, checkpoint=path, max_evaluations=5, **first)
    assert pps.contingencies(net, checkpoint=path, **first).exhaustive
    if change:
        change(net)
    with pytest.raises(pps.FileError, match="another net or other options"):
        pps.contingencies(net, checkpoint=path, **second)
