import subprocess
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pytest

import pp_security as pps
from pp_security.registry import Registry, default_registry

if TYPE_CHECKING:
    from pandapower import pandapowerNet

STUDY = """
def count(net):
    return pps.Result()

@pps.hookimpl
def register_studies():
    return [count]
"""


@dataclass(frozen=True, kw_only=True)
class Answer(pps.Result):
    value: int


def test_an_installed_plugin_becomes_an_attribute(install):
    install("grid-count", STUDY)
    assert pps.count(None).study == "count"
    assert "count" in dir(pps)
    info = next(info for info in default_registry().plugins() if info.name == "grid_count")
    assert (info.distribution, info.provides) == ("grid-count 1.2", {"register_studies": ["count"]})


def test_a_clash_names_both_distributions_and_can_be_blocked(install, monkeypatch, cli, cli_error):
    install("first-count", STUDY)
    install("second-count", STUDY + STUDY.replace("count", "other").replace("[other]", "[count, other]"))
    with pytest.raises(pps.PluginError, match=r"first-count 1\.2.*second-count 1\.2"):
        pps.count(None)
    assert pps.other(None).study == "other"
    assert "claimed by" in cli_error("count", "ieee14")
    assert "claimed by two plugins" in cli("--help").out

    monkeypatch.setenv("PP_SECURITY_BLOCK", "second-count")
    default_registry.cache_clear()
    assert pps.count.__module__ == "first_count"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import absent_dependency", "failed to load: ModuleNotFoundError"),
        ("raise SystemExit(3)", "failed to load: SystemExit"),
        ("def register_studies(): return []", "no function marked"),
        ("@pps.hookimpl\ndef register_study(): return []", "Did you mean 'register_studies'"),
        ("@pps.hookimpl\ndef register_studies(net): return []", "breaks the contract"),
        ("@pps.hookimpl\ndef register_studies(): return 1 / 0", "ZeroDivisionError"),
        ("@pps.hookimpl\ndef register_studies(): return [5]", "without a name"),
    ],
)
def test_a_broken_plugin_is_named_and_the_rest_work(install, cli, source, message):
    install("grid-count", STUDY)
    install("grid-broken", source)
    with pytest.warns(pps.SecurityWarning, match=rf"grid-broken 1\.2.*{message}"):
        assert pps.count(None).study == "count"
    with pytest.raises(pps.OptionError, match="grid-broken"):
        pps.its_study(None)
    listing = cli("plugins")
    assert (listing.code, listing.err) == (0, "")
    assert message in listing.out


def test_a_notebook_cell_can_run_again(fresh_registry):
    def cell(value):
        class Mine:
            @pps.hookimpl
            def register_studies(self):
                def answer(net):
                    return Answer(value=value)

                return [answer]

        pps.register(Mine)

    class Misspelt:
        @pps.hookimpl
        def register_study(self):
            return []

    cell(1)
    assert pps.answer(None).value == 1
    cell(2)
    with pytest.raises(pps.PluginError, match="unknown hook"):
        pps.register(Misspelt, "Mine")
    assert pps.answer(None).value == 2
    pps.unregister("Mine")
    assert not hasattr(pps, "answer")


def test_a_plugin_opens_its_own_hook_in_any_order(install):
    install("a-user", "@pps.hookimpl\ndef register_colours():\n    return [len]")
    install(
        "z-owner",
        """
        class Specs:
            @pps.hookspec
            def register_colours(self): ...

        @pps.hookimpl
        def register_hookspecs():
            return [Specs]
        """,
    )
    assert default_registry().get("register_colours", "len", kind="colour") is len
    assert default_registry().get("register_colours", abs, kind="colour") is abs
    assert Registry(discover=False).plugins() == []


def test_a_study_cannot_take_a_name_of_the_host(install, cli):
    install("grid-count", STUDY.replace("count", "cases"))
    assert "ieee14" in pps.cases.names()
    assert "has a name that pp_security itself uses" in cli("plugins").out


@pps.study
def typed(
    net: "pandapowerNet",
    *,
    steps: int = 3,
    size_pu: float | None = None,
    fast: bool = False,
    mode: Literal["nose", "full"] = "nose",
    target: "pandapowerNet | None" = None,
):
    return Answer(value=steps, options={"size_pu": 0.5})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 1}, "Did you mean 'steps'"),
        ({"steps": 1.5}, "a whole number"),
        ({"steps": True}, "a whole number"),
        ({"size_pu": float("nan")}, "a number or None"),
        ({"fast": "no"}, "True or False"),
        ({"mode": "ful"}, "Did you mean 'full'"),
    ],
)
def test_options_are_checked(options, message):
    with pytest.raises(pps.OptionError, match=message):
        typed(None, **options)


def test_a_result_records_the_options_used():
    result = typed(None, steps=np.int64(4), target="anything")
    assert result.options == {"steps": 4, "size_pu": 0.5, "fast": False, "mode": "nose", "target": "anything"}
    with pytest.raises(pps.OptionError, match="option=value"):
        typed(None, 4)


@pytest.mark.parametrize(
    "code", ["import pp_security", "from pp_security.cli import main; main(['--help']); main(['cases'])"]
)
def test_starting_loads_neither_pandapower_nor_a_plotting_library(code):
    heavy = "{'pandapower', 'matplotlib', 'plotly'}"
    script = f"{code}\nimport sys; sys.exit(str({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == "set()\n"
