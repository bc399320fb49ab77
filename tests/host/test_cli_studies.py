"""The built-in studies through the command line."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from pp_security.studies import study_names

STUDIES = ["power-flow", "cpf"]


@pytest.fixture(scope="module")
def pristine():
    return pps.cases.load("ieee14")


@pytest.mark.parametrize("name", study_names())
def test_every_study_has_help(cli, name):
    done = cli(name, "--help")
    assert (done.code, done.err) == (0, "")
    assert getattr(pps, name).__doc__.split()[0] in done.out


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(
    ("table", "row", "values", "message"),
    [
        ("ext_grid", 1, {"in_service": False}, "no slack"),
        ("load", 9, {"p_mw": np.nan}, "net.load.p_mw, row 9"),
        ("line", 4, {"r_ohm_per_km": 0.0, "x_ohm_per_km": 0.0}, "row 4"),
        ("gen", 2, {"min_q_mvar": 50.0, "max_q_mvar": -40.0}, "row 2"),
    ],
)
def test_bad_data_is_one_line(cli_error, pristine, study, table, row, values, message):
    net = copy.deepcopy(pristine)
    net[table].loc[row, list(values)] = list(values.values())
    pp.to_json(net, "net.json")
    assert message in cli_error(study, "net.json", "--enforce-q-lims")


@pytest.mark.parametrize("study", STUDIES)
def test_an_empty_net_and_misspellings(cli_error, study):
    pp.to_json(pp.create_empty_network(), "net.json")
    assert "no bus" in cli_error(study, "net.json")
    assert "Did you mean '--enforce-q-lims'?" in cli_error(study, "ieee14", "--enforce-q-limits")
    assert f"Did you mean '{study}'?" in cli_error(f"{study}s", "ieee14")


def test_a_growth_direction_of_zero(cli_error, pristine):
    net = copy.deepcopy(pristine)
    net.load[["p_mw", "q_mvar"]] = 0.0
    pp.to_json(net, "net.json")
    assert "zero" in cli_error("cpf", "net.json", "--growth", "slack")


def test_power_flow_applies_what_runpp_finds(cli, pristine):
    assert cli("power-flow", "ieee14", "--enforce-q-lims", "--apply", "net.json").code == 0
    net = copy.deepcopy(pristine)
    pp.runpp(net, enforce_q_lims=True, numba=False)
    np.testing.assert_allclose(pp.from_json("net.json").res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-6)


def test_cpf_gives_the_margin_of_silva(cli):
    done = cli("cpf", "ieee14", "--growth", "slack", "--json")
    assert json.loads(done.out)["max_loading"] == pytest.approx(1.6071, abs=3e-4)


def test_cpf_towards_a_target_net_in_a_file(cli, pristine):
    target = copy.deepcopy(pristine)
    target.load[["p_mw", "q_mvar"]] *= 2
    pp.to_json(target, "target.json")
    done = cli("cpf", "ieee14", "--growth", "target.json", "--json")
    assert json.loads(done.out)["max_loading"] == pytest.approx(1.6071, abs=3e-4)


@pytest.mark.slow
def test_one_options_file_serves_several_studies(cli, cli_error, tmp_path):
    text = """
        seed = 1
        growth = "slack"
        [contingencies]
        top = 1
        index = { type = "margin", growth = "slack" }
    """
    (tmp_path / "all.toml").write_text(text)
    assert "60.72 %" in cli("cpf", "ieee14", "--options", "all.toml").out
    assert "N-1 by margin" in cli("contingencies", "ieee14", "--options", "all.toml").out
    (tmp_path / "all.toml").write_text("sead = 1\n")
    assert "no option 'sead'" in cli_error("cpf", "ieee14", "--options", "all.toml")
