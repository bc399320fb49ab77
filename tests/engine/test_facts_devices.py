import copy

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from random_nets import network, solved


def assert_agrees(net, reference=None):
    result, reference = (
        pps.power_flow(net),
        solved(net if reference is None else reference, max_iteration=100),
    )
    np.testing.assert_allclose(result.bus.vm_pu, reference.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(result.bus.va_degree, reference.res_bus.va_degree, atol=1e-4)
    return result, reference


def with_svc(vm_pu, **columns):
    net = network("case9")
    pp.create_svc(net, 4, 1000, -2000, vm_pu, 140, **columns)
    return net


def with_tcsc(p_to_mw, **columns):
    net = network("case9")
    middle = pp.create_bus(net, 345)
    net.line.loc[1, "to_bus"] = middle
    pp.create_tcsc(net, middle, 4, 10, -40, p_to_mw, 160, **columns)
    return net


@pytest.mark.parametrize("controllable", [True, False])
def test_svc(controllable):
    net = with_svc(1.0, controllable=controllable)
    result, reference = assert_agrees(net)
    result.apply(net)
    assert net.res_svc.q_mvar[0] == pytest.approx(reference.res_svc.q_mvar[0], abs=1e-4)
    assert (result.bus.vm_pu[4] == pytest.approx(1.0)) == controllable


@pytest.mark.parametrize(("vm_pu", "angle", "limit"), [(1.1, 150, "max"), (0.85, 100, "min")])
def test_an_svc_at_its_limit_is_a_fixed_susceptance(vm_pu, angle, limit):
    net = with_svc(vm_pu, min_angle_degree=100, max_angle_degree=150)
    fixed = copy.deepcopy(net)
    fixed.svc[["controllable", "thyristor_firing_angle_degree"]] = False, angle
    assert assert_agrees(net, fixed)[0].generator.at_limit["svc", 0] == limit


@pytest.mark.parametrize("controllable", [True, False])
def test_ssc(controllable):
    net = network("case9")
    pp.create_ssc(net, 4, 5, 120, 1.0, vm_internal_pu=1.04, controllable=controllable)
    result, reference = assert_agrees(net)
    result.apply(net)
    for column in ("q_mvar", "vm_internal_pu", "va_internal_degree"):
        assert net.res_ssc[column][0] == pytest.approx(reference.res_ssc[column][0], abs=1e-4)


def test_an_ssc_beside_a_generator_is_refused():
    net = network("case9")
    pp.create_ssc(net, 1, 0, 120, 1.0)
    with pytest.raises(pps.UnsupportedError, match=r"net\.ssc, row 0: another source"):
        pps.power_flow(net)


def test_a_fixed_tcsc():
    assert_agrees(with_tcsc(0, controllable=False))


@pytest.mark.parametrize("angle", [100, 128, 142, 170])
def test_a_tcsc_finds_the_angle_that_gives_its_flow(angle):
    fixed = with_tcsc(0, controllable=False)
    fixed.tcsc["thyristor_firing_angle_degree"] = angle
    p_to_mw = solved(fixed).res_tcsc.p_to_mw[0]
    result = assert_agrees(with_tcsc(p_to_mw), fixed)[0]
    assert result.branch.p_to_mw["tcsc", 0] == pytest.approx(p_to_mw, abs=1e-5)


def test_a_tcsc_that_cannot_reach_its_flow_stays_at_the_nearer_limit():
    flows = {}
    for angle in (150, 180):
        fixed = with_tcsc(0, controllable=False)
        fixed.tcsc["thyristor_firing_angle_degree"] = angle
        flows[solved(fixed).res_tcsc.p_to_mw[0]] = fixed
    for beyond, nearest in ((min(flows) - 5, min(flows)), (max(flows) + 5, max(flows))):
        assert_agrees(with_tcsc(beyond, min_angle_degree=150), flows[nearest])


@pytest.mark.parametrize("p_to_mw", [-150, -20, 60])
def test_a_tcsc_ends_alike_from_a_warm_start_and_a_fresh_one(p_to_mw):
    net = with_tcsc(p_to_mw, min_angle_degree=100, max_angle_degree=165)
    warm, fresh = pps.Solver(net).solve(), pps.Solver(net)
    for solver in (warm, fresh):
        solver.set_in_service("line", 8, False)
    np.testing.assert_allclose(warm.vm_pu, fresh.vm_pu, atol=1e-7)
