"""What `select_controls` does about overloads and assumed limits, and an objective of one's own."""

import pandapower as pp
import pytest

import pp_security as pps
from controls.remedy_nets import corridor, unit
from pp_security_controls import Redispatch


def test_an_overload_is_reported_and_cleared_on_request():
    net = corridor(p_mw=115.0)
    unit(net, 1)
    options = {"outages": "line 0", "controls": "redispatch", "required_margin_percent": 5}
    plain = pps.select_controls(net, **options)
    assert (len(plain.plan), plain.feasible, plain.insecure) == (0, True, True)
    assert "line 1 at 128 %" in plain.summary()
    for asked in ({"max_loading_percent": 100}, {"overloads": "forbid"}):
        result = pps.select_controls(net, **options, **asked)
        assert (result.plan.after.tolist(), len(result.overloads)) == ([30.0], 0)
    assert not pps.select_controls(net, **options, max_loading_percent=50).feasible


def test_no_overload_is_made_for_the_sake_of_the_objective():
    net = corridor(p_mw=100.0)
    unit(net, 1, p_mw=35.0)
    options = {
        "outages": "line 0",
        "controls": Redispatch(),
        "objective": lambda plan: plan.solvers[0].source_power().real[1],
    }
    assert pps.select_controls(net, **options).plan.after.tolist() == [15.0]
    allowed = pps.select_controls(net, overloads="allow", **options)
    assert (allowed.plan.after.tolist(), len(allowed.overloads)) == ([5.0], 1)


def test_the_least_voltage_deviation_as_an_objective():
    net = corridor(p_mw=60.0, x_pu=0.4)
    pp.create_shunt(net, 1, -1.2, step=0, max_step=8)
    result = pps.select_controls(net, outages=[], objective=lambda plan: ((plan.vm_pu - 1) ** 2).sum())
    # At 1 pu the lines take (1 - sqrt(1 - (P x)²)) / x = 3.6 Mvar from this end.
    assert result.plan.after.tolist() == [3]
    with pytest.raises(pps.OptionError, match="finite number"):
        pps.select_controls(net, outages=[], objective=lambda plan: None)


def test_buses_without_limits_get_those_of_assess():
    net = corridor(p_mw=80.0, mva=1000.0, x_pu=0.4)
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    pp.create_shunt(net, 1, -10.0, step=0, max_step=8)
    kept = pps.select_controls(net, outages="line 0", objective="cost")
    assert kept.plan.after.tolist() == [1]
    assert 1.0 < pps.select_controls(net, outages=[]).bus.vm_pu.max() <= 1.05
    assert "assumed limits" in pps.select_controls(net, outages="line 0", budget=0).summary()


def test_the_default_outages_leave_out_what_no_plan_can_carry():
    result = pps.select_controls(pps.cases.load("ieee14"), n_outages=2, budget=1)
    assert result.feasible
    assert result.worst_loading > result.worst_loading_before > 1
    assert "within the limits: line 1" in result.summary()
