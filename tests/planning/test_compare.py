"""What a change did, against runpp before and after."""

import pandapower as pp
import pytest

import pp_security as pps
from planning_nets import day, extremes, ring
from pp_security.cli import main


def overloads(net):
    found = extremes(net).query("loading > 100")
    return {(f"line {outage}", f"line {row.line:.0f}"): row.loading for outage, row in found.iterrows()}


def test_violations_appear_and_grow_with_the_load_and_the_reverse():
    light, heavy = ring(120.0), ring(145.0)
    before, after = pps.contingencies(light), pps.contingencies(heavy)
    result, back = pps.compare(before, after), pps.compare(after, before)
    rows = result.violations.query("kind == 'overload'").set_index(["case", "element"])
    assert overloads(light)
    for key, loading in overloads(heavy).items():
        assert rows.after[key] == pytest.approx(loading)
        assert rows.change[key] == ("grew" if key in overloads(light) else "appeared")
    assert len(back.vanished) == len(result.appeared) > 0
    assert len(back.shrank) == len(result.grew) > 0
    assert set(pps.compare(before, before).violations.change) == {"unchanged"}


def test_a_violation_whose_outage_lost_its_solution_has_not_vanished():
    result = pps.compare(pps.contingencies(ring(145.0)), pps.contingencies(ring(420.0)))
    assert result.vanished.empty
    assert "no_solution" in set(result.appeared.kind)
    assert "unknown" in set(result.violations.change)


def test_margins_capacities_and_hours():
    light, heavy = ring(), ring(40.0)
    margin = pps.compare(pps.cpf(light), heavy).figures.set_index("figure").loc["margin_percent"]
    assert (margin.after, margin.effect) == (pps.cpf(heavy).margin_percent, "worse")
    capacity = pps.compare(light, heavy, run="connection_capacity").figures.set_index("subject")
    assert capacity.difference["bus 2"] == pytest.approx(-10, abs=0.7)
    heavy.line["max_i_ka"] = 2.0
    hours = pps.compare(light, heavy, run="over_time", run_options={"profiles": day()})
    assert (hours.verdict_before, hours.verdict_after) == ("insecure", "secure")
    assert len(hours.vanished) == len(hours.violations) > 0


def test_other_options_are_noted_and_other_studies_refused():
    before = pps.contingencies(ring())
    assert "min_vm_pu" in pps.compare(before, pps.contingencies(ring(), min_vm_pu=0.99)).notes[0]
    with pytest.raises(pps.OptionError, match="one study"):
        pps.compare(before, pps.power_flow(ring()))


def test_the_command_takes_grids_and_saved_results(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(ring(), "a.json")
    pp.to_json(ring(130.0), "b.json")
    quick = ["--run-options", '{"skip": ["areas", "n2", "plan"], "max_seconds": null}']
    assert main(["compare", "a.json", "b.json", *quick, "--out", "change.html"]) == 1
    assert "secure -> insecure" in capsys.readouterr().out
    assert "Violations: appeared" in (tmp_path / "change.html").read_text()
    pps.contingencies(ring(130.0)).to_json("saved.json")
    assert main(["compare", "saved.json", "a.json", "--out", "back.json"]) == 0
    saved = pps.read_result("back.json")
    assert (set(saved.violations.change), saved.notes) == ({"vanished"}, [])
    assert main(["compare", "a.json", "b.json", "--out", "b.json"]) == 2


def test_a_verdict_on_fewer_outages_says_so():
    net = ring()
    result = pps.compare(pps.contingencies(net), pps.contingencies(net, outages="line 1"))
    assert f"does not cover {len(net.line) - 1} outages studied before: line 0" in result.summary()
    assert "does not cover" not in pps.compare(pps.contingencies(net), pps.contingencies(net)).summary()


def test_a_saved_result_is_no_grid(tmp_path):
    pps.power_flow(ring()).to_json(tmp_path / "saved.json")
    with pytest.raises(pps.FileError, match="is a saved result, and holds no grid"):
        pps.read_net(tmp_path / "saved.json")
