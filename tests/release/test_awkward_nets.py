"""Every study on nets at the edge of what a grid is. CI also runs this file with NUMBA_BOUNDSCHECK=1."""

import os
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from pp_security.outages import OUTAGE_TABLES
from pp_security.solver import kernel
from pp_security.studies import study_names
from pp_security_dynamics import Fault
from random_nets import network, two_buses


def one_bus_island():
    net = network("case9")
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    return net


def islands_of_every_kind():
    net = one_bus_island()
    pp.create_gen(net, loaded := pp.create_bus(net, 20), 2.0, slack=True, max_p_mw=5)
    pp.create_load(net, loaded, 1.0, 0.2)
    pp.create_gen(net, without_slack := pp.create_bus(net, 20), 2.0, max_p_mw=5)
    pp.create_load(net, without_slack, 1.0, 0.2)
    return net


def no_pq_bus():
    net = two_buses()
    pp.create_gen(net, 1, 10.0, max_p_mw=60)
    return net


def no_branch():
    net = network("empty")
    pp.create_ext_grid(net, bus := pp.create_bus(net, 20), max_p_mw=5)
    pp.create_gen(net, bus, 0.5, max_p_mw=5)
    pp.create_load(net, bus, 1.0, 0.2)
    return net


def no_load():
    net = no_pq_bus()
    net.load["in_service"] = False
    return net


def dead_parts():
    net = network("case9")
    first, second, off = (pp.create_bus(net, 345, in_service=on) for on in (True, True, False))
    for ends in ((first, second), (4, off)):
        pp.create_line_from_parameters(net, *ends, 1.0, 1.0, 10.0, 10.0, 1.0)
    pp.create_load(net, second, 5.0)
    pp.create_gen(net, off, 5.0)
    pp.create_dcline(net, 5, first, 3.0, 1.0, 0.1, 1.0, 1.0)
    pp.create_bus(net, 345)
    return net


NETS = [one_bus_island, islands_of_every_kind, no_pq_bus, no_branch, no_load, dead_parts]
SEARCH = {"seed": 0, "max_evaluations": 20}
DYNAMIC = {"typical_data": True, "end_s": 0.5}
DAY = pd.DataFrame({0: np.linspace(0.0, 1.1, 20)})
PROFILES = {"load.scaling": DAY}
OPTIONS = {
    "contingencies": [
        {"elements": OUTAGE_TABLES},
        {"elements": ["default", "generator"], "order": 2, "selector": "screening"},
        {"elements": ["default", "generator"], "index": "margin"},
        {"solver": "dc"},
        {"solver": "fast_decoupled"},
    ],
    "voltage_areas": [{}, {"n_areas": 3}, {"method": "electrical_distance"}, {"method": "mode_shape"}],
    "area_sweep": [{}],
    "compare_areas": [{"load_levels": [0.5], "outages": "gen 0"}],
    "cpf": [{"stop_at": "full", "max_loading_percent": 300}],
    "select_controls": [{"controls": ["set_point", "redispatch"], "n_outages": 2, **SEARCH}],
    "place_capacitors": [SEARCH, {"profiles": PROFILES, **SEARCH}],
    "transfer_limit": [{"from_buses": [0], "to_buses": [1]}, {"from_buses": [0], "to_buses": [4]}],
    "connection_capacity": [{}, {"kind": "generation", "buses": [0], "elements": OUTAGE_TABLES}],
    "over_time": [{"profiles": PROFILES}, {"profiles": {"load.scaling": DAY[:2]}, "margin": True}],
    "compare": [{"after": "case9", "run": "contingencies"}],
    "simulate": [
        {"events": [Fault(0, duration_s=0.05)], **DYNAMIC},
        {"events": [Fault(1, duration_s=0.05)], **DYNAMIC},
    ],
    "small_signal": [{"typical_data": True}],
    "clearing_time": [{"bus": 1, "max_s": 0.2, "tolerance_s": 0.1, **DYNAMIC}],
    "place_facts": [
        {"disturbances": [Fault(1, duration_s=0.05)], "seed": 0, "max_evaluations": 3, **DYNAMIC}
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["runpp", "realistic"])
@pytest.mark.parametrize("build", NETS)
@pytest.mark.parametrize("name", study_names())
def test_a_study_gives_a_result_or_a_clear_error(name, build, flow):
    for options in OPTIONS.get(name, [{}]):
        with warnings.catch_warnings(action="ignore", category=pps.SecurityWarning):
            try:
                result = getattr(pps, name)(build(), flow=flow, **options)
            except pps.SecurityError:
                continue
        assert result.summary()
        if name == "assess":
            assert not result.sections.reason.str.contains("nexpected").any(), result.sections.reason.tolist()


def test_a_one_bus_island_is_an_area_of_its_own():
    area = pps.voltage_areas(one_bus_island()).bus.area
    assert (area == area[9]).sum() == 1


@kernel(allocates=False)
def _entry(values, place):
    return values[place]


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="bounds are not being checked")
def test_the_check_of_bounds_is_really_on():
    with pytest.raises(IndexError):
        _entry(np.zeros(8)[:2], 2)
