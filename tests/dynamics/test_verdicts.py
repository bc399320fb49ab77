"""Criteria, busbars and circuits, and the screening of many faults."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import case, equal_area_s, single_machine
from pp_security.testing import check_study


def violated(result):
    return result.criteria.index[result.criteria.status == "violated"].tolist()


def _feeder():
    net = single_machine(d_pu=30)
    far = pp.create_bus(net, 100.0)
    pp.create_lines_from_parameters(net, [1, 1], [far, far], 1.0, 0.0, [10.0, 60.0], 0.0, 1.0)
    pp.create_load(net, far, 20.0, 45.0)
    return net


def test_a_run_that_stays_in_synchronism_at_a_low_voltage_is_insecure():
    result = pps.simulate(_feeder(), events=dyn.Trip("line 2"))
    assert (result.stable, result.insecure) == (True, True)
    assert violated(result) == ["voltage_recovery", "final_voltage"]
    assert "bus 2 ends at 0.76" in result.summary()
    assert pps.simulate(_feeder(), events=dyn.Trip("line 2"), end_s=1.5).insecure
    lax = {"min_vm_pu": 0.7, "recovery_vm_pu": 0.7}
    assert not pps.simulate(_feeder(), events=dyn.Trip("line 2"), criteria=lax).insecure
    with pytest.raises(pps.OptionError, match="min_vm_pu"):
        pps.simulate(_feeder(), criteria={"min_vm": 0.7})


def test_voltages_that_are_out_of_band_before_the_fault_are_named():
    # Most units of this case are sgens without Q, so the Q limits of the others leave it sagging.
    net = pn.case24_ieee_rts()
    options = {"faults": "line 0", "typical_data": True, "max_s": 0.05, "tolerance_s": 0.05}
    result = pps.screen_faults(net, **options)
    vm_pu = pps.Solver(net, flow="realistic").vm_pu
    assert set(result.faults.status) == {"violation"}
    assert f"{(vm_pu < 0.89).sum()} buses outside 0.9 to 1.1 pu" in result.notes[0]
    assert f"bus {vm_pu.idxmin()} is at {vm_pu.min():.3f} pu" in result.summary()
    assert result.faults.violations.str.endswith(f"and began at {vm_pu.min():.3f}").all()
    assert pps.simulate(net, typical_data=True, flow="realistic", end_s=0.1).notes == result.notes
    unlimited = pps.screen_faults(net, flow="runpp", **options)
    assert not unlimited.insecure
    assert "Before any event" not in unlimited.summary()


def test_a_falling_frequency_is_insecure():
    result = pps.simulate(case("wscc9"), events=dyn.LoadStep(5, p_mw=40))
    assert {"frequency", "final_frequency"} <= set(violated(result))


@pytest.mark.parametrize("d_pu", [0.0, 1.0, 5.0, 8.0])
def test_the_damping_of_the_curves_is_that_of_the_mode(d_pu):
    net = single_machine(d_pu=d_pu)
    result = pps.simulate(net, events=dyn.Fault(0, duration_s=0.03))
    expected = pps.small_signal(net).min_damping_ratio
    assert result.criteria.value["damping"] == pytest.approx(expected, abs=0.003)
    assert result.insecure == (expected < 0.03)


def test_a_grid_without_machines_is_not_in_synchronism():
    net = _feeder()
    net.gen["in_service"] = False
    result = pps.simulate(net, events=dyn.Fault(2, duration_s=0.1))
    assert "in synchronism" not in result.summary() + result.plot().get_title().lower()
    assert result.criteria.status["synchronism"] == "not_checked"


def test_a_busbar_with_breakers_trips_with_what_no_breaker_parts_from_it():
    net = single_machine(d_pu=5)
    bar, bay, beyond = pp.create_buses(net, 3, 100.0)
    for one, other, kind in ((0, bar, "CB"), (bar, bay, "DS"), (bar, beyond, "CB")):
        pp.create_switch(net, one, other, "b", type=kind)
    net.line.loc[1, "from_bus"] = bay
    result = pps.simulate(net, events=dyn.Fault(bar, duration_s=0.05, trip=("bus", bar)), end_s=3)
    twin = pps.simulate(single_machine(d_pu=5), events=dyn.Fault(0, duration_s=0.05, trip="line 1"), end_s=3)
    assert result.delta_degree.to_numpy() == pytest.approx(twin.delta_degree.to_numpy(), abs=0.01)
    assert (result.n_lost_buses, result.vm_pu[[bar, bay, beyond]].iloc[-1].max()) == (3, 0)


def test_one_circuit_of_a_parallel_row_opens_and_closes_like_a_row_of_its_own():
    bundled = single_machine()
    bundled.line = bundled.line.iloc[:1].assign(parallel=2)
    one, other = (
        pps.simulate(net, events=[dyn.Trip(element), dyn.Close(element, time_s=1.5)], end_s=3)
        for net, element in ((bundled, "line_circuit 0"), (single_machine(), "line 1"))
    )
    assert one.delta_degree.to_numpy() == pytest.approx(other.delta_degree.to_numpy())
    with pytest.raises(pps.OptionError, match="every circuit of line 0 is already out"):
        pps.simulate(bundled, events=[dyn.Trip("line_circuit 0", time_s=t) for t in (1, 2, 3)])
    (trip,) = pps.screen_faults(bundled).faults["trip"]
    assert trip == (("line_circuit", 0),)


def test_screening_finds_the_equal_area_time_and_judges_each_duration():
    critical_s = equal_area_s(60)
    faults = [dyn.Fault(0, duration_s=critical_s + gap, trip="line 1", x_pu=1e-7) for gap in (-0.01, 0.01)]
    rows = pps.screen_faults(single_machine(), faults=faults, tolerance_s=2e-4).faults
    assert rows.status.tolist() == ["lost_synchronism", "violation"]
    assert rows.margin_s.to_numpy() == pytest.approx([-0.01, 0.01], abs=5e-4)
    assert "damping" in rows.violations[1]


def test_screening_covers_both_ends_of_all_branches_on_any_number_of_threads():
    net = case("wscc9")
    result = pps.screen_faults(net, n_jobs=2)
    assert len(result.faults) == 2 * (len(net.line) + len(net.trafo))
    assert result.faults.equals(pps.screen_faults(net).faults)
    for row in result.faults[np.isfinite(result.faults.critical_s)].iloc[::6].itertuples():
        assert row.critical_s == pytest.approx(
            pps.clearing_time(net, bus=row.bus, trip=row.trip).seconds, abs=3e-3
        )
    cut = pps.screen_faults(net, max_seconds=1e-6)
    assert (cut.complete, cut.insecure, set(cut.faults.status)) == (False, True, {"not_run"})
    check_study("screen_faults", net, {"faults": "line 3"})


def test_assess_screens_faults_only_where_there_is_dynamic_data():
    net = single_machine(d_pu=10, h_s=0.4, p_mw=90)
    plain = copy.copy(net)
    del plain["machine"]
    assert pps.assess(plain, skip=["n2", "plan", "areas"]).parts.get("faults") is None
    report = pps.assess(net, skip=["n2", "plan", "areas"])
    assert set(report.parts["faults"].faults.status) == {"lost_synchronism"}
    assert report.insecure
    assert "Synchronism is lost after 2 of 2 faults" in report.summary()


def test_a_classical_machine_without_damping_is_named_as_the_cause():
    net = pps.cases.load("wscc9")
    net.machine["d_pu"] = 0.0
    options = {"faults": [7], "max_s": 0.05, "tolerance_s": 0.05}
    assert "d_pu = 0 in 3 classical machines" in pps.screen_faults(net, **options).summary()
    net.machine["d_pu"] = 2.0
    assert "d_pu" not in pps.screen_faults(net, **options).summary()
