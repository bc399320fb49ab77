import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from random_nets import network, random_net, solved, two_buses


@pytest.mark.parametrize("q_mvar", [15, 60])
def test_the_two_bus_closed_form_with_and_without_a_solution(q_mvar):
    result = pps.qv_curves(two_buses(40, q_mvar))
    curve = result.curves.loc[1]
    needed = (curve.vm_pu**2 - np.sqrt(curve.vm_pu**2 - 0.2**2)) / 0.5
    np.testing.assert_allclose(curve.q_mvar, 100 * needed + q_mvar, atol=1e-5)
    assert curve.vm_pu.is_monotonic_decreasing
    assert result.margins.margin_mvar[1] == pytest.approx(100 * (0.5 - 0.5 * 0.4**2) - q_mvar, abs=1e-5)
    assert result.margins.critical_vm_pu[1] == pytest.approx(np.sqrt(0.25 + 0.2**2), abs=1e-5)


@pytest.mark.parametrize("bus", [13, 5])
def test_the_curve_is_what_a_condenser_gives_in_runpp(bus):
    net = network("case14")
    result = pps.qv_curves(net, buses=[bus])
    curve, own = result.curves.loc[bus], net.gen[net.gen.bus == bus]
    assert curve.q_mvar.min() == pytest.approx(-result.margins.margin_mvar[bus])
    assert curve.vm_pu.min() == pytest.approx(result.margins.critical_vm_pu[bus] - 0.1)
    net.gen = net.gen.drop(own.index)
    condenser = pp.create_gen(net, bus, 0)
    for vm_pu, q_mvar in curve[curve.vm_pu < 1.0].iloc[::4].itertuples(index=False):
        net.gen.loc[condenser, "vm_pu"] = vm_pu
        reference = solved(net, enforce_q_lims=True)
        assert reference.res_gen.q_mvar[condenser] - own.max_q_mvar.sum() == pytest.approx(q_mvar, abs=1e-4)


def test_all_buses_of_a_net_with_every_element():
    net = random_net(1)
    result = pps.qv_curves(net)
    margins = result.margins
    assert set(margins.index) == set(net.bus.index)
    assert set(margins.status[net.ext_grid.bus]) == {"held"}
    assert set(margins.index[margins.status == "dead"]) == set(
        net.bus.index[solved(net).res_bus.vm_pu[net.bus.index].isna()]
    )
    solver = pps.Solver(net, enforce_q_lims=True)
    for bus, mvar in margins.margin_mvar[np.isfinite(margins.margin_mvar)].items():
        for factor, solvable in ((0.999, True), (1.001, False)):
            solver.reset()
            solver.set_injection(bus, q_mvar=-factor * mvar)
            assert solver.try_solve() == solvable
    pd.testing.assert_frame_equal(pps.qv_curves(net, n_jobs=2).curves, result.curves)
    assert len(result.plot().get_legend().texts) == 5
    result.apply(net)
    assert net.res_bus_qv.margin_mvar.idxmin() == margins.index[0]


def test_bad_buses():
    for buses, message in (([7], "no row 7"), ([], "empty")):
        with pytest.raises(pps.OptionError, match=message):
            pps.qv_curves(two_buses(), buses=buses)
    with pytest.raises(pps.ConvergenceError, match="restores none"):
        pps.qv_curves(two_buses(p_mw=500))


def test_a_curve_has_one_value_for_each_voltage():
    result = pps.qv_curves(network("case39"), buses=5)
    vm_pu = result.curves.vm_pu[5]
    assert vm_pu.is_monotonic_decreasing
    assert vm_pu.iloc[-1] < result.margins.critical_vm_pu[5]
