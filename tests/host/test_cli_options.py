"""How a study's signature becomes flags."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pandas as pd
import pytest

import pp_security as pps
from pp_security.outages import Outage, Outages, resolve_outages

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True)
class Event:
    time_s: float


@dataclass(frozen=True)
class Fault(Event):
    buses: Sequence[int] = ()


@pytest.fixture
def calls(add_study, monkeypatch):
    seen = []
    monkeypatch.setattr("pp_security.cli._study.load_network", lambda name, format: name)

    @add_study
    def try_out(
        net: pandapowerNet,
        *,
        q_lims: bool = True,
        seed: int | None = None,
        step_pu: float = 0.1,
        label: str = "",
        growth: Literal["slack", "all_loads"] | Mapping[int, float] | pandapowerNet = "slack",
        buses: Sequence[int] | Literal["all"] = "all",
        levels: Sequence[tuple[float, float]] | os.PathLike[str] = ((1.0, 8760.0),),
        zones: Mapping[str, list[int]] | None = None,
        index: str | Sequence[str] = "flow",
        outages: Outages | None = None,
        trip: Outage | None = None,
        ratings: pd.DataFrame | None = None,
        events: Sequence[Event] = (),
        callback: Callable[[], None] | None = None,
        out: int = 0,
        untyped=None,
    ):
        """Try things out.

        A second paragraph.

        Args:
            net: The net.
            q_lims: Hold 100% of the limits,
                default: as the grid says.
            step_pu (float): The first step.

        Returns:
            seed: Not an argument.
        """
        seen.append(locals())
        return pps.Result()

    return seen


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        (["--no-q-lims"], "q_lims", False),
        (["--q_lims"], "q_lims", True),
        (["--seed", "12345678901234567891"], "seed", 12345678901234567891),
        (["--seed=1e3"], "seed", 1000),
        (["--seed", "3", "--seed", "none"], "seed", None),
        (["--step-pu", "-1e-3"], "step_pu", -0.001),
        (["--label", "[1,2]"], "label", "[1,2]"),
        (["--growth", "all-loads"], "growth", "all_loads"),
        (["--growth", "3=0.5,4=1"], "growth", {3: 0.5, 4: 1.0}),
        (["--growth", "3=0.5", "4=1"], "growth", {3: 0.5, 4: 1.0}),
        (["--growth", '{"3": 2}'], "growth", {3: 2.0}),
        (["--buses", "4"], "buses", [4]),
        (["--buses", "4,5", "6", "--buses", "[7]"], "buses", [4, 5, 6, 7]),
        (["--buses", "4,", "5"], "buses", [4, 5]),
        (["--buses", "all"], "buses", "all"),
        (["--levels", "0.6:1000,1:7760"], "levels", [(0.6, 1000.0), (1.0, 7760.0)]),
        (["--levels", "[(0.6, 1000)]"], "levels", [(0.6, 1000.0)]),
        (["--levels", "levels.csv"], "levels", Path("levels.csv")),
        (["--zones", "north=1,2,south=3"], "zones", {"north": [1, 2], "south": [3]}),
        (["--index", "voltage"], "index", "voltage"),
        (["--index", "voltage,flow"], "index", ["voltage", "flow"]),
        (["--outages", "published"], "outages", "published"),
        (["--outages", "my list, new.xlsx"], "outages", "my list, new.xlsx"),
        (["--outages", "line 3 + trafo 8, line:4"], "outages", ["line 3 + trafo 8", "line:4"]),
        (["--trip", "line 3"], "trip", (("line", 3),)),
        (["--events", '[{"type": "fault", "time_s": 1, "buses": 4}]'], "events", [Fault(1.0, [4])]),
        (
            ["--events", "type=fault,time_s=1,buses=4,5", "time_s=2"],
            "events",
            [Fault(1.0, [4, 5]), Event(2.0)],
        ),
        (["--study-out", "2"], "out", 2),
        (["--untyped", "1,2.5,a,true,1:2"], "untyped", [1, 2.5, "a", True, (1, 2)]),
    ],
)
def test_values(calls, cli, words, name, value):
    assert cli("try-out", "net", *words).err == ""
    assert repr(calls[0][name]) == repr(value)


def test_flags_may_precede_the_network(calls, cli):
    cli("try_out", "--buses", "4,5", "net")
    assert (calls[0]["net"], calls[0]["buses"]) == ("net", [4, 5])


def test_side_tables_and_nets(calls, cli):
    Path("ratings.csv").write_text("Line;Rating (MVA)\n4;12,5\n")
    Path("outages.csv").write_text("outage\nline 4\n")
    cli("try-out", "net", "--ratings", "ratings.csv", "--outages", "outages.csv", "--growth", "ieee14")
    assert calls[0]["ratings"].rating_mva[0] == 12.5
    assert resolve_outages(calls[0]["growth"], calls[0]["outages"]) == [(("line", 4),)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--step", "1"], "no option --step. Did you mean '--step-pu'?"),
        (["--step-pu", "fast"], "--step-pu: expected a number, not 'fast'"),
        (["--step-pu", "nan"], "expected a number"),
        (["--step-pu"], "expected one argument"),
        (["--seed", "1.5"], "a whole number"),
        (["--seed", "1", "2"], "unrecognized arguments: 2"),
        (["--growth", "slak"], "Did you mean 'slack'?"),
        (["--growth", "3=x"], "not 'x'"),
        (["--growth", "3=1,3=2"], "3 twice"),
        (["--growth", "2,3=1"], "--growth"),
        (["--buses", "1,x"], "not 'x'"),
        (["--buses", "[1,"], "neither JSON"),
        (["--buses", "[__import__('os')]"], "neither JSON"),
        (["--levels", "0.6"], "colons"),
        (["--events", "tim_s=1"], "time_s"),
        (["--options", "absent.toml"], "no such file"),
    ],
)
def test_bad_flags(calls, cli_error, words, message):
    assert message in cli_error("try-out", "net", *words)
    assert not calls


def test_help_comes_from_the_docstring(calls, cli):
    done = cli("try-out", "--help")
    text = " ".join(done.out.split())
    assert done.code == 0
    assert "Try things out. A second paragraph." in text
    assert "--q-lims, --no-q-lims Hold 100% of the limits, default: as the grid says. (default: on)" in text
    assert "--step-pu X The first step. (default: 0.1)" in text
    assert "--levels X:X,...|FILE (default: 1.0:8760.0)" in text
    assert "Not an argument" not in text
    assert "callback" not in text
    assert "try-out Try things out. " in " ".join(cli("--help").out.split())


def test_toml_file(calls, cli, add_study):
    @add_study
    def other(net):
        return pps.Result()

    Path("job").mkdir()
    Path("job/outages.csv").touch()
    Path("job/run.toml").write_text(
        """
        seed = 1
        step-pu = 1
        outages = "outages.csv"
        [other]
        unknown_here = 1
        [try-out]
        seed = 2
        q_lims = false
        levels = [[0.6, 1000]]
        growth = { 3 = 0.5 }
        events = [{ type = "Fault", time_s = 1, buses = [4] }]
        """,
        encoding="utf-8-sig",
    )
    assert cli("try-out", "net", "--options", "job/run.toml", "--q-lims").code == 0
    expected = {"seed": 2, "step_pu": 1.0, "q_lims": True, "levels": [(0.6, 1000.0)], "growth": {3: 0.5}}
    expected |= {"events": [Fault(1.0, [4])], "outages": str(Path("job/outages.csv"))}
    assert {name: calls[0][name] for name in expected} == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sed = 1", "Did you mean 'seed'?"),
        ("seed = ", "not valid TOML"),
        ("seed = true", "run.toml, seed: expected"),
        ("[try-outt]\nseed = 1", "Did you mean 'try_out'?"),
    ],
)
def test_bad_toml(calls, cli_error, text, message):
    Path("run.toml").write_text(text)
    assert message in cli_error("try-out", "net", "--options", "run.toml")


def test_a_required_option(add_study, cli_error):
    @add_study
    def needy(net, *, bus: int):
        return pps.Result()

    assert "needy needs --bus" in cli_error("needy", "ieee14")
