"""Running a command: its input, output and exit."""

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from pp_security.errors import warn


@dataclass(frozen=True, kw_only=True)
class Census(pps.Result):
    bus: pd.DataFrame
    line: pd.DataFrame
    too_many: bool

    @property
    def insecure(self):
        return self.too_many


@pytest.fixture
def runs(add_study):
    nets = []

    @add_study
    def census(net, *, most: int = 1000, chatty: bool = False, crash: bool = False):
        nets.append(net)
        if chatty:
            print("counting")
            logging.getLogger("pp_security.census").info("still counting")
            for _ in range(2):
                warn("a bus\n  is odd")
        if crash:
            raise KeyError("vm")
        return Census(bus=net.bus[["vn_kv"]], line=net.line[["from_bus"]], too_many=len(net.bus) > most)

    return nets


def test_network_is_a_file_a_case_or_a_pandapower_network(runs, cli):
    assert cli("census", "feeder34").code == cli("census", "case9").code == 0
    pp.to_json(runs[1], "nine.json")
    os.mkdir("feeder34")
    Path("ieee14").write_text(Path("nine.json").read_text())
    for name in ("nine.json", "feeder34", "ieee14"):
        cli("census", name)
    assert [len(net.bus) for net in runs] == [34, 9, 9, 34, 9]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["cencus", "case9"], "Did you mean 'census'?"),
        (["plugin"], "Did you mean 'plugins'?"),
        (["--json", "census"], "the command comes first"),
        (["census"], "NETWORK"),
        (["census", "case1188"], "Did you mean 'case118'?"),
        (["census", "create_empty_network"], "is not a file, a bundled case"),
        (["census", "sorted_from_json"], "is not a file, a bundled case"),
        (["census", "absent.json"], "no such file"),
        (["census", "ieee14", "--out", "absent/result.json"], "does not exist"),
        (["census", "ieee14", "--out", "result.docx"], "use .json"),
        (["census", "ieee14", "--apply", "net.csv"], "must end in .json"),
        (["census", "ieee14", "--apply", "absent/net.json"], "does not exist"),
        (["census", "ieee14", "--out", "a.json", "--apply", "./a.json"], "both name"),
        (["census", "net.json", "--out", "./net.json"], "would replace an input"),
        (["cases", "ieee41"], "Did you mean 'ieee14'?"),
    ],
)
def test_refused_before_the_study_runs(runs, cli_error, words, message):
    Path("net.json").write_text("{}")
    assert message in cli_error(*words)
    assert not runs
    assert os.listdir() == ["net.json"]


def test_stdout_holds_only_the_result(runs, cli):
    done = cli("census", "areas10", "--json", "--chatty")
    assert json.loads(done.out)["options"]["chatty"] is True
    assert done.err == "counting\nstill counting\nwarning: a bus is odd\n"


def test_text_output(runs, cli):
    assert "bus (first 20 of 34 rows):" in cli("census", "feeder34").out
    assert len(cli("census", "feeder34", "--table", "line").out.splitlines()) == 34


def test_out_and_apply(runs, cli):
    outputs = ["--out", "result.json", "--out", "line.csv", "--table", "line", "--apply", "net.json"]
    assert cli("census", "areas10", "--most", "3", *outputs).code == 1
    saved = pps.read_result("result.json")
    assert saved.insecure
    assert list(pd.read_csv("line.csv").from_bus) == list(saved.line.from_bus)
    assert list(pp.from_json("net.json").res_census.index) == list(saved.bus.index)


def test_a_wrong_table_name_does_not_lose_the_result(runs, cli):
    done = cli("census", "areas10", "--table", "lines", "--out", "result.json", "--out", "lines.csv")
    assert done.code == 2
    assert "Did you mean 'line'?" in done.err
    assert os.listdir() == ["result.json"]


def test_a_bug_in_a_plugin_is_an_error_not_a_verdict(runs, cli):
    done = cli("census", "areas10", "--crash")
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert "KeyError: 'vm'" in done.err
    assert "Traceback" in cli("census", "areas10", "--crash", "--debug").err


def test_a_study_that_survives_ctrl_c_keeps_its_result(add_study, cli):
    @add_study
    def stubborn(net):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return pps.Result()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert cli("stubborn", "areas10", "--out", "result.json").code == 130
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert pps.read_result("result.json").study == "stubborn"


def test_convert(cli):
    assert cli("convert", "areas10", "net.json").code == 0
    assert list(pp.from_json("net.json").bus.index) == list(pps.cases.load("areas10").bus.index)


def test_listings(runs, cli):
    assert cli("--version").out == f"pp-security {pps.__version__}\n"
    assert cli().code == 2
    assert "Silva" in cli("cases", "ieee14").out
    assert [case["name"] for case in json.loads(cli("cases", "--json").out)] == pps.cases.names()
    assert "  studies: census\n" in cli("plugins").out


@pytest.fixture
def start(install):
    """Start the real command on a study that waits for a line on its standard input."""
    site = install(
        "grid-wait",
        """
        def wait(net):
            print("ready", flush=True)
            input()
            return pps.Result()

        @pps.hookimpl
        def register_studies():
            return [wait]
        """,
    )
    command = [sys.executable, "-m", "pp_security", "wait", "areas10", "--out", "result.json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        command,
        cwd=site,
        text=True,
        # A background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as process:
        assert process.stderr.readline() == "ready\n"
        yield process, site / "result.json"


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_ctrl_c(start):
    process, file = start
    process.send_signal(signal.SIGINT)
    assert (process.wait(30), process.stderr.read().strip(), file.exists()) == (130, "interrupted", False)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_a_closed_pipe_is_quiet_and_the_file_is_written(start):
    process, file = start
    process.stdout.close()
    print(file=process.stdin, flush=True)
    assert (process.wait(30), process.stderr.read(), file.exists()) == (141, "wrote result.json\n", True)


def test_the_command_line_takes_every_core_unless_told(add_study, cli):
    seen = []

    def cores(net, *, n_jobs: int | None = None):
        """Count."""
        seen.append(n_jobs)
        return pps.power_flow(net)

    add_study(cores)
    cli("cores", "case9")
    cli("cores", "case9", "--n-jobs", "1")
    assert seen == [-1, 1]
