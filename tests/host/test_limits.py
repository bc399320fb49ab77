import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from pp_security.limits import node_limits, voltage_limits
from random_nets import two_buses

INF = np.inf


@pytest.fixture
def net():
    net = two_buses()
    fused = pp.create_bus(net, 100.0, min_vm_pu=0.97, max_vm_pu=1.08)
    pp.create_switch(net, 1, fused, "b")
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu", "emergency_min_vm_pu"]] = 0.92, 1.04, 0.9
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.0, 2.0
    return net


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [[-INF, INF], [0.92, 1.04], [0.97, 1.08]]),
        ({"otherwise": (0.95, 1.05), "emergency": True}, [[0.95, 1.05], [0.9, 1.04], [0.97, 1.08]]),
        ({"min_vm_pu": None, "max_vm_pu": 1.1, "otherwise": (0.95, 1.05)}, [[-INF, 1.1]] * 3),
        ({"min_vm_pu": 0, "max_vm_pu": INF}, [[0, INF]] * 3),
    ],
)
def test_limits_by_bus(net, options, expected):
    assert voltage_limits(pps.Grid(net), **options).to_numpy().tolist() == expected


def test_fused_buses_take_the_tighter_limits(net):
    grid = pps.Grid(net)
    assert node_limits(grid, voltage_limits(grid))[grid.nodes(1)].tolist() == [[0.97, 1.04]]


def test_bad_limits(net):
    for given, message in (("own", "must be a voltage"), (np.nan, "must be a voltage"), (1.06, "at bus 1")):
        with pytest.raises(pps.OptionError, match=message):
            voltage_limits(pps.Grid(net), given)
    for value, message in ((1.2, "is above max_vm_pu"), ("low", "not a number")):
        net.bus["min_vm_pu"] = [0.9, value, 0.9]
        with pytest.raises(pps.DataError, match=f"min_vm_pu, row 1: {message}"):
            voltage_limits(pps.Grid(net))
