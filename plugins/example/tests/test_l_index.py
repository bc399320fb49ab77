# mypy: allow-untyped-defs
import math

import pandapower as pp
import pytest

import pp_security as pps
from pp_security.testing import check_study


def two_buses(p_pu, q_pu, r_pu, x_pu):
    net = pp.create_empty_network(sn_mva=100)
    source, load = pp.create_buses(net, 2, vn_kv=110, index=[7, 3])
    pp.create_ext_grid(net, source)
    pp.create_impedance(net, source, load, rft_pu=r_pu, xft_pu=x_pu, sn_mva=100)
    pp.create_load(net, load, p_mw=100 * p_pu, q_mvar=100 * q_pu)
    return net


@pytest.mark.parametrize(("p", "q", "r", "x"), [(0, 0, 0, 0.2), (1, 0.4, 0.05, 0.2), (2.4999, 0, 0, 0.2)])
def test_two_bus_closed_form(p, q, r, x):
    """L = |S| |Z| / V², where V⁴ - (1 - 2 (P R + Q X)) V² + |S Z|² = 0. The last case is near the nose."""
    drop, half = math.hypot(p, q) * math.hypot(r, x), 0.5 - (p * r + q * x)
    expected = drop / (half + math.sqrt(half**2 - drop**2))
    result = pps.l_index(two_buses(p, q, r, x), limit=0.99)
    assert result.bus["l_index"].to_dict() == pytest.approx({3: expected, 7: 0}, abs=1e-6)
    assert result.insecure == (expected > 0.99)


def test_a_generator_at_its_limit_is_a_load_and_a_dead_bus_has_no_index():
    net = two_buses(1, 0.5, 0.05, 0.2)
    pp.create_gen(net, 3, p_mw=0, min_q_mvar=-10, max_q_mvar=10)
    dead = pp.create_bus(net, vn_kv=110)
    result = pps.l_index(net)
    assert result.max_l_index == pytest.approx(pps.l_index(two_buses(1, 0.4, 0.05, 0.2)).max_l_index)
    assert math.isnan(result.bus["l_index"][dead])
    assert pps.l_index(net, enforce_q_lims=False).max_l_index == 0


def test_contract():
    assert check_study("l_index").study == "l_index"
