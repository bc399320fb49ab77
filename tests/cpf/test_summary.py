"""The wording of a margin where the load is unusual."""

import pandapower as pp
import pytest

import pp_security as pps
from pp_security.readers import empty_net
from random_nets import two_buses


def feeder(p_mw, q_mvar):
    """A load behind 0.1 pu of reactance, through which at most 500 MW pass at unity power factor."""
    net = empty_net(sn_mva=100)
    source, far = pp.create_buses(net, 2, 100)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, far, 1, 0, 10, 0, 1)
    pp.create_load(net, far, p_mw, q_mvar)
    return net


def test_a_negative_load_grows_as_infeed():
    result = pps.cpf(feeder(-100, 0))
    assert result.margin_mw == pytest.approx(-400)
    assert "400.00 % (400 MW more net infeed), as all loads grow and the slack takes" in result.summary()


def test_a_curve_without_a_nose_says_so_first():
    summary = pps.cpf(feeder(0, -50)).summary()
    assert summary.startswith("No collapse was found")
    assert "no change in the net load" in summary
    assert "weakest" not in summary


def test_a_bus_that_is_an_island_by_itself_does_not_end_the_curve():
    net = two_buses()
    alone = pp.create_bus(net, 110)
    pp.create_gen(net, alone, 10.0, max_p_mw=50.0)
    pp.create_load(net, alone, 10.0)
    result = pps.cpf(net, flow="realistic", growth={"buses": [1, alone]})
    assert result.max_loading == pytest.approx(pps.cpf(two_buses()).max_loading, abs=1e-6)
