"""One plan for many outages, judged by runpp on each of them."""

import copy

import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_security as pps
from controls.remedy_nets import buses, keeps_limits, line, moves, unit


def passing(net, lines):
    found = set()
    for index in lines:
        trial = copy.copy(net)
        trial.line = net.line.assign(in_service=net.line.index != index)
        pp.runpp(trial, numba=False, enforce_q_lims=True)
        if keeps_limits(trial):
            found.add(index)
    return found


def with_status(result, *statuses):
    return {outage[0][1] for outage in result.cases.outage[result.cases.status.isin(statuses)] if outage}


def star(loads_mw):
    """Each load hangs on two lines of 90 MVA."""
    net = buses(len(loads_mw) + 1)
    for bus, p_mw in enumerate(loads_mw, 1):
        line(net, 0, bus, 90.0), line(net, 0, bus, 90.0)
        pp.create_load(net, bus, p_mw)
    return net


def test_one_plan_holds_in_runpp_for_every_outage():
    net, lines = pn.case39(), {9, 10, 14, 18, 26, 27, 28}
    outages = [("line", index) for index in sorted(lines)]
    result = pps.remedies(net, outages=outages, mode="preventive", flow={"balance": "slack"})
    assert not result.insecure
    assert (result.cases.status == "cleared").sum() >= 4
    result.apply(net)
    assert passing(net, lines) == lines


def test_a_case_that_cannot_be_cleared_is_named_and_spoils_nothing():
    net = star([120.0, 150.0, 100.0])
    unit(net, 1), unit(net, 2, max_p_mw=20.0), unit(net, 3)
    result = pps.remedies(net, elements="line", mode="preventive", controls="redispatch")
    assert moves(result) == pytest.approx({("gen", 0): 30.0, ("gen", 2): 10.0}, abs=0.1)
    assert with_status(result, "not_cleared") == {2, 3}
    assert "line 2: it remains that line 3 is at" in result.summary()
    result.apply(net)
    assert passing(net, range(6)) == with_status(result, "cleared") == {0, 1, 4, 5}


def test_only_the_case_that_needs_it_gets_shedding():
    net = star([120.0, 150.0])
    unit(net, 1), unit(net, 2, max_p_mw=20.0)
    result = pps.remedies(net, elements="line", mode="preventive")
    assert moves(result) == pytest.approx({("gen", 0): 30.0, ("gen", 1): 20.0, ("load", 1): 110.0}, abs=0.1)


def test_an_outage_that_passes_is_not_traded_for_others():
    """Only a unit behind lines 2 and 3 relieves lines 0 and 1, and line 3 alone cannot carry enough of it."""
    net = buses(3)
    for ends, mva in (((0, 1), 90.0), ((0, 1), 90.0), ((1, 2), 200.0), ((1, 2), 25.0)):
        line(net, *ends, mva, x_pu=0.01 if mva > 25 else 0.1)
    pp.create_load(net, 1, 130.0)
    unit(net, 2)
    options = {"elements": "line", "mode": "preventive", "controls": "redispatch"}
    result = pps.remedies(net, **options)
    assert with_status(result, "secure") == {2, 3}
    assert result.actions.empty
    net.line.loc[3, "max_i_ka"] *= 2
    assert moves(pps.remedies(net, **options)) == pytest.approx({("gen", 0): 40.0}, abs=0.1)


def test_a_case_that_the_plan_makes_worse_is_named():
    """The unit relieves the feed of bus 1, and adds to an export that line 3 alone cannot carry as it is."""
    net = buses(3)
    for ends, mva in (((0, 1), 90.0), ((0, 1), 90.0), ((1, 2), 200.0), ((1, 2), 25.0)):
        line(net, *ends, mva, x_pu=0.01 if mva > 25 else 0.1)
    pp.create_load(net, 1, 160.0)
    pp.create_sgen(net, 2, 30.0)
    unit(net, 2)
    result = pps.remedies(net, elements="line", mode="preventive", controls="redispatch")
    assert (with_status(result, "cleared"), with_status(result, "not_cleared")) == ({0, 1}, {2})
    assert "makes them worse: line 2" in result.summary()


def test_a_limit_that_nothing_mends_does_not_keep_the_plan_from_the_others():
    net = star([120.0, 60.0])
    unit(net, 1)
    net.bus.loc[0, "max_vm_pu"] = 0.99
    result = pps.remedies(net, elements="line", mode="preventive", controls="redispatch")
    assert moves(result) == pytest.approx({("gen", 0): 30.0}, abs=0.1)
    assert set(result.violations.kind) == {"overvoltage"}


@pytest.mark.slow
@pytest.mark.parametrize("build", [pn.case30, pn.case39])
def test_a_plan_for_all_lines_says_what_runpp_says(build):
    net = build()
    lines = [i for i in net.line.index if not pps.Solver(net).after(("line", i)).islands.any()]
    outages = [("line", index) for index in lines]
    result = pps.remedies(net, outages=outages, mode="preventive", flow={"balance": "slack"})
    result.apply(net)
    assert passing(net, lines) == with_status(result, "cleared", "secure") == set(lines)
