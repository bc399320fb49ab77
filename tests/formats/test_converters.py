"""The reactive power of line-commutated converters."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from formats import sample
from formats.sample import PWF_CARDS, RAW_RECORDS
from pp_security_formats._commutation import Converter

pytestmark = pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")


def simulated(e_kv, x_ohm, capacitor_ohm, i_ka, alpha):
    """MW and Mvar of a bridge, from the fundamental of the current that the commutation circuit gives."""
    peak_kv, charge_out = math.pi / 3 * capacitor_ohm * i_ka, 0.0

    def slope(angle, state):
        current, charge = state
        capacitors_kv = 2 * peak_kv + capacitor_ohm * (i_ka * angle - 2 * charge - charge_out)
        return (math.sqrt(2) * e_kv * math.sin(alpha + angle) + capacitors_kv) / (2 * x_ohm), current

    def done(_, state):
        return state[0] - i_ka

    done.terminal = True
    for _ in range(8):
        run = solve_ivp(slope, (0, 1), [0, 0], events=done, max_step=0.002)
        charge_out = i_ka * run.t[-1] - run.y[1, -1]
    # Each of the four edges of the current has this shape, so its transform is that of one edge.
    edge = np.sum(np.diff(run.y[0]) * np.exp(1j * (alpha + (run.t[1:] + run.t[:-1]) / 2)))
    return 3 * math.sqrt(2) / math.pi * e_kv * edge


@pytest.mark.parametrize("capacitor_ohm", [0, 0.01, 1.9, 4.75])
def test_a_rectifier_agrees_with_its_circuit(capacitor_ohm):
    s_mva = simulated(40, 0.96, capacitor_ohm, 2.0, math.radians(18))
    converter, v_kv = Converter(0.96, capacitor_ohm), s_mva.real / 2.0
    no_load_kv = converter.no_load_kv(v_kv, 2.0, 18)
    assert no_load_kv == pytest.approx(3 * math.sqrt(2) / math.pi * 40, rel=1e-3)
    assert converter.mvar(v_kv, 2.0, no_load_kv) == pytest.approx(s_mva.imag, rel=5e-3)


def test_the_capacitors_of_dcnv_lower_the_mvar(read):
    cards = {name: PWF_CARDS[name] for name in ("DELO", "DCBA", "DCLI", "DCNV", "DCCV")}
    plain = read(sample.pwf(*([name, *rows] for name, rows in cards.items())), "pwf").ward
    cards["DCNV"] = [f"{row:63} 100. 60" for row in cards["DCNV"]]
    compensated = read(sample.pwf(*([name, *rows] for name, rows in cards.items())), "pwf").ward
    assert compensated.ps_mw.tolist() == plain.ps_mw.tolist()
    assert (compensated.qs_mvar < 0.95 * plain.qs_mvar).all()


def test_a_rectifier_at_the_end_of_its_taps_lowers_the_dc_voltage(read):
    link = ["'DC',1,0,50,250", "70,1,40,10,0,0,138,1,1,1.1,1", "4,1,40,10,0,0,138,1.1,1,1.1,1"]
    net = read(sample.raw(two_terminal_dc=link), "raw")
    rectifier_pu, inverter_pu = net.bus.stored_vm_pu[[70, 4]]
    gamma = math.acos(rectifier_pu * math.cos(math.radians(10)) / (1.1 * inverter_pu))
    assert net.ward.qs_mvar.tolist() == pytest.approx([50 * math.tan(math.radians(10)), 50 * math.tan(gamma)])


def test_a_multi_terminal_link_has_the_losses_of_its_lines(read):
    ward = read(sample.raw(multi_terminal_dc=RAW_RECORDS["multi_terminal_dc"]), "raw").ward
    assert ward.ps_mw.sum() == pytest.approx(5 * (ward.ps_mw[1] / 200) ** 2)
