"""A net saved by each format version must open whole, and mean what it meant. Never rewrite these files."""

from pathlib import Path

import pandapower as pp
import pytest

import pp_security as pps
from pp_security.outages import resolve_outages
from pp_security.testing import changed_entries
from pp_security_dynamics import Fault

VERSION_1 = Path(__file__).with_name("net_v1.json")
ROWS = {"machine": 4, "exciter": 4, "governor": 1, "pss": 4, "facts": 2, "facts_type": 4, "outage": 3}


@pytest.mark.parametrize("read", [pps.read_net, lambda path: pp.from_json(str(path))], ids=["ours", "theirs"])
def test_version_1(read):
    net = read(VERSION_1)
    assert {name: len(net[name]) for name in net.pp_security_format.table} == ROWS
    assert resolve_outages(net, "towers") == [(("line", 6), ("line", 7)), (("line", 9),)]
    assert net.facts.name[0] == "=1+1"
    assert set(net.bus.voltage_area) == {1, 2}
    assert net.res_contingency.outage.tolist().count("line 6 + line 7") == 1
    # The figures that this net gave when it was saved. Every dynamic table has a part in them.
    assert pps.small_signal(net).eigenvalues.iloc[0] == pytest.approx(-0.78702 + 3.76192j, abs=1e-4)
    swing = pps.simulate(net, events=[Fault(8, duration_s=0.1)], end_s=3).max_spread_degree
    assert swing == pytest.approx(41.300, abs=0.01)


def test_saving_it_again_loses_nothing(tmp_path):
    net = pps.read_net(VERSION_1)
    pps.write_net(net, tmp_path / "again.json")
    assert changed_entries(net, pps.read_net(tmp_path / "again.json")) == []
