"""The built-ins pass the contract checks, and each check catches the fault that it is for."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.io import savemat

import pp_security as pps
from formats import sample
from pp_security.readers import read_text, write_net
from pp_security.registry import default_registry
from pp_security.testing import check_optimizer, check_reader, check_study


@pytest.fixture(scope="module")
def net():
    return pps.cases.load("areas10")


@pytest.mark.parametrize("name", default_registry().names("register_optimizers"))
def test_built_in_optimizers(name):
    check_optimizer(name)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "suffix"), [("pandapower-json", ".json"), ("pandapower-excel", ".xlsx")])
def test_built_in_readers_of_saved_nets(net, tmp_path, name, suffix):
    write_net(net, tmp_path / f"net{suffix}")
    assert len(check_reader(name, tmp_path / f"net{suffix}", text=suffix == ".json").bus) == 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")
@pytest.mark.parametrize(("suffix", "text"), sample.TEXTS.items(), ids=list(sample.TEXTS))
def test_built_in_readers_of_text(tmp_path, suffix, text):
    (tmp_path / f"case.{suffix}").write_text(text, encoding="utf-8")
    net = check_reader("matpower" if suffix == "m" else suffix, tmp_path / f"case.{suffix}")
    assert net.bus.name[sample.BUSES[0].number] == sample.BUSES[0].name


def test_built_in_reader_of_mat_files(tmp_path):
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], [2, 1, 9, 3, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]]
    gen, branch = [[1, 0, 0, 99, -99, 1, 100, 1, 99, 0]], [[1, 2, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360]]
    case = {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}
    savemat(tmp_path / "case.mat", {"mpc": case}, do_compression=True)
    assert len(check_reader("matpower-mat", tmp_path / "case.mat", text=False).bus) == 2


@dataclass(frozen=True, kw_only=True)
class Loads(pps.Result):
    load: pd.DataFrame


class Compounding(Loads):
    def changes(self, net):
        return {"load": net.load.assign(p_mw=2 * net.load.p_mw)}


class Meddling(Loads):
    def changes(self, net):
        net.load.p_mw = 0.0
        return {}


def loads_study(fault):
    calls = itertools.count()

    def loads(net):
        """List the loads."""
        if net.bus.empty and fault != "accepts empty":
            raise KeyError(0) if fault == "crashes on empty" else pps.DataError("the net is empty")
        if fault == "changes net":
            net.load.scaling = 2.0
        table = net.load[["p_mw"]] + (next(calls) if fault == "drifts" else 0)
        kind = {"compounds": Compounding, "meddles": Meddling, "plain dict": dict}.get(fault, Loads)
        return kind(load=table)

    return loads


def test_a_sound_study_passes(net):
    assert list(check_study(loads_study(None), net, takes_grid=False).load.p_mw) == [120, 110]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("changes net", "untouched, but it changed: load"),
        ("plain dict", "return a pps.Result"),
        ("drifts", "same result for a second run"),
        ("accepts empty", "refuse an empty net"),
        ("crashes on empty", "with a pps.SecurityError: KeyError"),
        ("compounds", "applied twice"),
        ("meddles", r"leave the net alone in changes\(\)"),
    ],
)
def test_faults_of_a_study(net, fault, message):
    with pytest.raises(pps.PluginError, match=message):
        check_study(loads_study(fault), net, takes_grid=False)


def test_faults_of_a_signature(net):
    def loose(net, top=3):
        """Take an option by position."""

    def silent(net, *, top=3):
        """Say nothing of an option."""

    for study, message in ((loose, "named keywords"), (silent, "missing: top")):
        with pytest.raises(pps.PluginError, match=message):
            check_study(study, net)


class RandomSearch:
    name = "random"

    def __init__(self, fault):
        self.fault, self.runs = fault, 0

    def run(self, search):
        rng = np.random.default_rng() if self.fault == "own rng" else search.rng
        vectors = search.problem.sample(20, rng)
        self.runs += self.fault == "state"
        if self.fault == "bypass":
            search.problem.evaluate(vectors)
        if self.fault == "needs origin":
            vectors[0] = search.origin.vector
        if self.fault != "idle":
            search.score(vectors)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("own rng", "from its seed"),
        ("state", "a run changed: runs"),
        ("bypass", "only through search.score"),
        ("needs origin", "no origin: AttributeError"),
        ("idle", "propose a vector"),
    ],
)
def test_faults_of_an_optimizer(fault, message):
    check_optimizer(RandomSearch(None))
    with pytest.raises(pps.PluginError, match=message):
        check_optimizer(RandomSearch(fault))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("own decoding", "with a byte-order mark"),
        ("takes anything", "refuse a file"),
        ("dangling", "load.bus"),
        ("greedy", "not detect"),
    ],
)
def test_faults_of_a_reader(net, tmp_path, fault, message):
    def read(path):
        text = path.read_text("utf-8") if fault == "own decoding" else read_text(path)
        if text != "GRID\n" and fault != "takes anything":
            raise pps.FileError("not a grid")
        found = pp.pandapowerNet(net)
        found.load = net.load.assign(bus=99) if fault == "dangling" else net.load
        return found

    (tmp_path / "sample.grid").write_text("GRID\n")
    reader = pps.Reader("grid", (".grid",), read, lambda head: fault == "greedy" or head.startswith("GRID"))
    with pytest.raises(pps.PluginError, match=message):
        check_reader(reader, tmp_path / "sample.grid")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"), [("power_flow", {}), ("cpf", {}), ("qv_curves", {"buses": [14]})]
)
def test_built_in_studies(name, options):
    assert check_study(name, options=options).study == name
