"""One rule settles the options of every study: its default, then the net's, then what is given."""

import inspect
import json

import pandapower as pp
import pytest

import pp_security as pps
from pp_security.cli import main
from pp_security.studies import find_study, study_names
from random_nets import network

REALISTIC = pps.FlowOptions(
    enforce_q_lims=True, release_q_lims=True, balance="max_p_mw", islands="live", regulate=True
)


def test_every_study_takes_flow():
    assert [
        name for name in study_names() if "flow" not in inspect.signature(find_study(name)).parameters
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "default"),
    [
        ("power_flow", pps.FlowOptions()),
        ("qv_modes", pps.FlowOptions()),
        ("contingencies", pps.FlowOptions()),
        ("cpf", pps.FlowOptions(enforce_q_lims=True, release_q_lims=True)),
        ("assess", REALISTIC),
    ],
)
def test_each_source_overrides_those_before_it(study, default):
    net, run = network("case9"), find_study(study)
    assert run(net).options["flow"] == default
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert run(net).options["flow"].enforce_q_lims
    assert run(net, flow="runpp").options["flow"] == pps.FlowOptions()
    assert not run(net, enforce_q_lims=False).options["flow"].enforce_q_lims
    options = run(net, flow="realistic", enforce_q_lims=False).options
    assert (options["enforce_q_lims"], options["flow"].balance) == (False, "max_p_mw")
    partial = run(net, flow={"balance": "headroom"}).options["flow"]
    assert (partial.enforce_q_lims, partial.balance, partial.islands) == (True, "headroom", default.islands)


@pytest.mark.slow
def test_what_is_given_decides_the_solution_and_not_only_the_record():
    net = network("case39")
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert (pps.power_flow(net).generator.at_limit != "").any()
    assert (pps.power_flow(net, enforce_q_lims=False).generator.at_limit == "").all()
    assert pps.assess(net, enforce_q_lims=False, skip=["n2", "areas"]).sections.status.base_case == "complete"


@pytest.mark.parametrize(
    ("flow", "words"),
    [
        ("realistik", "Did you mean 'realistic'"),
        ({"island": "live"}, "Did you mean 'islands'"),
        ({"balance": "pmax"}, "balance cannot be 'pmax'"),
        ({"enforce_q_lims": "no"}, "must be True or False"),
        (3, "flow must be a FlowOptions"),
    ],
)
def test_a_wrong_flow_is_named(flow, words):
    with pytest.raises(pps.OptionError, match=words):
        pps.power_flow(network("case9"), flow=flow)


def test_a_distributed_slack_that_shares_nothing_is_warned_of():
    with pytest.warns(pps.SecurityWarning, match="distributed_slack changes nothing"):
        pps.contingencies(network("case9"), distributed_slack=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "changed"),
    [
        (["--flow", "realistic"], {"balance": "max_p_mw", "islands": "live", "regulate": True}),
        (
            ["--flow", "balance=headroom,release_q_lims=false"],
            {"balance": "headroom", "release_q_lims": False},
        ),
    ],
)
def test_the_command_line_takes_a_preset_or_fields(flags, changed, tmp_path):
    assert main(["cpf", "case9", *flags, "--out", str(tmp_path / "out.json")]) == 0
    recorded = json.loads((tmp_path / "out.json").read_text())["options"]["flow"]
    assert pps.Solver(network("case9"), flow=recorded).flow == pps.FlowOptions(
        **{"enforce_q_lims": True, "release_q_lims": True, **changed}
    )
