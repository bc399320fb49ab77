"""A tap changer takes over a bus from a unit that has run out of reactive power."""

import pandapower as pp
import pytest

import pp_security as pps
from random_nets import two_buses


def test_the_curve_goes_on_where_a_tap_takes_over_from_a_unit():
    net = two_buses(p_mw=0, q_mvar=0, x_pu=0.1)
    bus, terminal = pp.create_bus(net, 100.0), pp.create_bus(net, 100.0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -16, "tap_max": 16}
    taps |= {"tap_step_percent": 0.625, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 1, bus, 100, 100, 100, 0, 10, 0, 0, **taps)
    pp.create_line_from_parameters(net, bus, terminal, 1.0, 0.0, 10.0, 0.0, 1.0)
    pp.create_load(net, bus, 50, 20)
    pp.create_gen(net, terminal, 0, vm_pu=1.0, min_q_mvar=-50, max_q_mvar=20)
    pps.create_regulator(net, "gen", 0, bus=bus, vm_pu=0.98)
    pps.create_regulator(net, "trafo", 0, bus=bus, vm_pu=(0.98, 1.0), continuous=True)
    result = pps.cpf(net, flow={"regulate": True})

    # By the nose the tap is at its end and the unit at its limit.
    net.trafo["tap_pos"] = -16
    net.gen["min_q_mvar"] = 20
    assert result.stop_reason == "nose"
    assert result.max_loading == pytest.approx(pps.cpf(net, flow={"regulate": False}).max_loading, rel=1e-6)


@pytest.mark.filterwarnings("ignore::pp_security.errors.SecurityWarning")
def test_a_hunting_phase_shifter_does_not_stall_the_handover(reference_data):
    net = pps.read_net(reference_data / "real-files" / "savnw.raw")
    results = [pps.cpf(net, flow="realistic", max_step_pu=step) for step in (0.01, 0.1)]
    assert [result.stop_reason for result in results] == ["regulator_induced"] * 2
    assert results[0].max_loading == pytest.approx(results[1].max_loading, abs=1e-5)
