"""Reading DYR files."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.records import RECORDS, write_case
from pp_security.cli import main

FAULT = dyn.Fault(3, duration_s=0.08)


def test_records_find_their_units_and_survive_saving(tmp_path):
    raw, dyr = write_case(tmp_path, ["GENSAL", "ESST4B", "GGOV1"])
    net = pps.read_net(raw)
    expected = pps.simulate(net, data=dyr, events=FAULT, end_s=2).vm_pu
    assert not dyn.has_dynamic_data(net)
    dyn.load_dynamics(net, dyr)
    dyn.load_dynamics(net, dyr)
    assert net.unit_model.groupby("element").model.agg(list).to_dict() == {
        "ext_grid": ["GENROU", "SEXS", "TGOV1"],
        "gen": ["GENSAL", "ESST4B", "GGOV1"],
    }
    net.unit_model.to_csv(tmp_path / "unit_model.csv", index=False)
    for result in (
        pps.simulate(pp.from_json_string(pp.to_json(net)), events=FAULT, end_s=2),
        pps.simulate(pps.read_net(raw), data=tmp_path / "unit_model.csv", events=FAULT, end_s=2),
    ):
        assert result.vm_pu.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-9)
        assert (result.assumed, result.notes) == (False, ())
    assert main(["small-signal", str(raw), "--data", str(dyr)]) == 0


def test_commas_line_breaks_comments_and_quotes_change_nothing(tmp_path):
    raw, dyr = write_case(tmp_path, ["GENROU", "SEXS"])
    plain, other = pps.read_net(raw), pps.read_net(raw)
    dyn.load_dynamics(plain, dyr)
    text = dyr.read_text().replace("' 7 ", "' '7 ' ").replace(" 0.", ",\r\n 0.").replace("/", "/ it's 1 2")
    dyr.write_text("@! made by hand\n" + text.replace("SEXS", "sexs").replace(" 80", " 0.8D+02"))
    dyn.load_dynamics(other, dyr)
    assert other.unit_model.equals(plain.unit_model)


def test_what_is_lacking_is_counted_with_what_took_its_place_in_every_result(tmp_path):
    more = "2 'ESST6B' 7 1 2 /\n2 'PSS2A' 7 1 /\n1 'PSS2A' 1 1 /\n2 'USRMDL' 7 'MYRELAY' 0 /\n"
    raw, dyr = write_case(tmp_path, ["GENROU"], more=more + f"9 'SEXS' 1 {RECORDS['SEXS']} /")
    net = pps.read_net(raw)
    with pytest.warns(pps.SecurityWarning, match="ESST6B"):
        dyn.load_dynamics(net, dyr)
    result = pps.simulate(net, events=FAULT, end_s=2)
    assert result.assumed
    assert np.ptp(result.efd_pu["gen", 0]) > 0.1
    assert set(result.notes) >= {
        "ESST6B (1 record): not modelled, so a typical exciter is assumed.",
        "PSS2A (2 records): not modelled, and nothing takes its place.",
        "MYRELAY (1 record): not modelled, and nothing takes its place.",
        "SEXS (1 record): left out, as the net has no such unit.",
    }


def test_a_limit_that_does_not_hold_the_start_is_moved_and_named(tmp_path):
    raw, dyr = write_case(tmp_path, ["GENROU"], more="2 'TGOV1' 7 0.05 0.4 0.5 0 2 7 0 /")
    result = pps.simulate(pps.read_net(raw), data=dyr, events=dyn.LoadStep(3, p_mw=30))
    assert result.pm_mw["gen", 0].iloc[-1] == pytest.approx(70, abs=0.01)
    assert "TGOV1 (1 unit: gen 0): valve starts past a limit" in result.summary()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("2 'SEXS' 7 1 2 3 /", "line 5: SEXS has 6 values, and this record 3"),
        ("2 'SEXS' 7 1 2 x 4 5 6 /", "k of SEXS: 'x' is not a number"),
        ("2 'SEXS' 7 1 2 nan 4 5 6 /", "finite number for k"),
        ("2 'SEXS' 7 1 2 0 4 5 6 /", "k of SEXS must be positive"),
        ("2 'SEXS' 7 1 2 3", "no closing slash"),
        ("2 'SEXS 7 /", "quotation mark"),
        (f"2 'GENSAL' 7 {RECORDS['GENSAL']} /", "line 4 has given this unit its machine"),
    ],
)
def test_a_malformed_file_is_refused_and_loads_nothing(tmp_path, more, message):
    raw, dyr = write_case(tmp_path, ["GENROU"], more=more)
    net = pps.read_net(raw)
    before = copy.copy(net)
    with pytest.raises(pps.FileError, match=message):
        dyn.load_dynamics(net, dyr)
    assert net.keys() == before.keys()


def test_a_placement_runs_from_a_raw_and_a_dyr_file(tmp_path):
    raw, dyr = write_case(tmp_path, ["REGCA1", "REECB1"])
    net, fault = pps.read_net(raw), dyn.Fault(3, duration_s=0.08, trip="line 0")
    result = pps.place_facts(net, data=dyr, disturbances=fault, candidates=[3], end_s=11, cost_divisor=np.inf)
    assert result.penalty < result.bare_penalty
    result.apply(net)
    again = pps.simulate(net, data=dyr, events=fault, end_s=11).vm_pu.iloc[-1]
    assert again.to_numpy() == pytest.approx(result.after().vm_pu.iloc[-1].to_numpy())
