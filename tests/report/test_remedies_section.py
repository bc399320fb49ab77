"""Remedies in the report, the verdict by criterion, and the map."""

import pandapower as pp
import pandapower.networks as pn
import pytest
from matplotlib.figure import Figure

import pp_security as pps
from pp_security.cli import main
from random_nets import solved
from report.grids import corridor, texts

QUICK = {"skip": ["areas", "n2", "plan"], "max_seconds": None}


def verdicts(result):
    return dict(zip(result.criteria.criterion, result.criteria.verdict, strict=True))


def test_an_open_ring_passes_with_remedies_only_while_the_tie_can_carry_the_load():
    net = pn.simple_mv_open_ring_net()
    plain = pps.assess(net, elements="line", **QUICK)
    assert (plain.verdict, verdicts(plain)["Supply after an outage"]) == ("insecure", "fails")
    assert "Remedy: close switch 6" in texts(plain, "info", "remedies")
    allowed = pps.assess(net, elements="line", allow_remedies=True, **QUICK)
    assert allowed.secure
    assert set(allowed.criteria.verdict) == {"passes"}
    # The margin is that of the resupplied ring, which is one long feeder.
    least = [one.parts["n1_margin"].cases.margin_percent.min() for one in (allowed, plain)]
    assert least[0] < 0.95 * least[1]

    net.load["scaling"] = 2.6
    heavy = pps.assess(net, elements="line", allow_remedies=True, **QUICK)
    assert heavy.insecure
    assert "only by shedding" in texts(heavy, "caution", "remedies")


def test_failures_without_a_remedy_are_counted():
    result = pps.assess(corridor(circuits=1), allow_remedies=True, **QUICK)
    assert result.insecure
    assert "Of 1 failure, 1 has no remedy." in result.summary()


@pytest.mark.parametrize("placed", [True, False])
def test_the_map_marks_the_overloaded_lines(placed):
    net = corridor(max_i_ka=0.2)
    if placed:
        net.bus["geo"] = [
            '{"coordinates": [1, 2], "type": "Point"}',
            '{"coordinates": [4, 6], "type": "Point"}',
        ]
    result = pps.assess(net, **QUICK)
    assert [name for name, verdict in verdicts(result).items() if verdict == "fails"] == [
        "Limits after an outage"
    ]
    result._map.draw(ax := Figure().add_subplot())
    (marked,) = (one for one in ax.collections if one.get_label() == "Overload after an outage")
    assert len(marked.get_segments()) == 2
    assert (marked.get_segments()[0].tolist() == [[1, 2], [4, 6]]) == placed


def test_apply_without_a_plan_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(corridor(), "net.json")
    assert main(["assess", "net.json", "--skip", "areas,n2", "--apply", "mended.json"]) == 0
    assert (
        "did not write mended.json: there is no plan. No required margin is missed" in capsys.readouterr().err
    )
    assert not (tmp_path / "mended.json").exists()


@pytest.mark.parametrize(("max_p_mw", "verdict"), [(25.0, "insecure"), (40.0, "secure")])
def test_a_remedy_keeps_a_limit_for_after_an_outage_that_is_below_the_intact_flow(max_p_mw, verdict):
    # Each circuit carries 20 of the 40 MW now, and may carry 8.7 MVA after an outage.
    net = corridor(x_pu=0.05, max_i_ka=0.5)
    net.line["max_loading_percent_nminus1"] = 10.0
    pp.create_sgen(net, 3, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=max_p_mw)
    result = pps.assess(net, allow_remedies=True, remedy_controls="redispatch", skip=["areas", "n2"])
    assert result.verdict == verdict
    if result.secure:
        result.parts["remedies"].apply(net, outage="line 20")
        assert solved(net).res_line.loading_percent[17] <= 10.001
