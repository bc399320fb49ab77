"""Small runs of every study. The reference takes the columns of each table from their results."""

from collections.abc import Iterator

import pandapower.networks as pn
import pandas as pd
from pandapower import pandapowerNet

import pp_security as pps
from pp_security_dynamics import Fault


def sample_results() -> Iterator[pps.Result]:
    """At least one for each study, and another for each option that adds columns."""
    yield from _steady_state()
    yield from _areas()
    yield from _planning()
    yield from _planners()
    yield from _dynamics()


def _regulated_net() -> pandapowerNet:
    net = pn.case14()
    net.shunt.loc[0, ["q_mvar", "step", "max_step"]] = -5.0, 2, 8
    pps.create_regulator(net, "shunt", 0, vm_pu=(1.04, 1.06))
    return net


def _steady_state() -> Iterator[pps.Result]:
    net, ieee14 = _regulated_net(), pps.cases.load("ieee14")
    yield pps.power_flow(net, flow="realistic")
    yield pps.cpf(net, flow="realistic")
    yield pps.qv_curves(ieee14, buses=[14])
    yield pps.contingencies(net, flow="realistic")
    yield pps.contingencies(ieee14, outages="published", index="margin")
    yield pps.contingencies(ieee14, order=2, selector="genetic", max_evaluations=60, seed=1)
    yield pps.assess(pn.case9(), max_seconds=None)


def _areas() -> Iterator[pps.Result]:
    net = pps.cases.load("new_england39")
    yield pps.sensitivities(net, buses=[12])
    yield pps.qv_modes(net, n_modes=2)
    yield pps.all_bus_modes(net, n_modes=2)
    yield pps.voltage_areas(net, n_areas=3)
    yield pps.voltage_areas(net, method="mode_shape", sub_areas=True)
    yield pps.voltage_areas(pn.case30(), method="given")
    yield pps.area_sweep(net, values=[2, 3])
    yield pps.area_decoupling(net, curve=[0.8, 1.0])
    yield pps.compare_areas(net, n_areas=3, methods="mode_shape")
    yield pps.secondary_control(net)


def _planning() -> Iterator[pps.Result]:
    net, ieee14 = pn.case9(), pps.cases.load("ieee14")
    yield pps.transfer_limit(net, from_buses=[1], to_buses=[4])
    yield pps.connection_capacity(net, buses=[4])
    yield pps.over_time(net, profiles={("load", "p_mw"): pd.DataFrame({0: [90.0, 100.0]})}, margin=True)
    yield pps.compare(ieee14, ieee14, run="contingencies")


def _planners() -> Iterator[pps.Result]:
    ieee14, feeder = pps.cases.load("ieee14"), pps.cases.load("feeder34")
    yield pps.remedies(pn.case39(), outages="line 26")
    yield pps.select_controls(ieee14, outages="line 3", budget=[1], per_outage=True, seed=1)
    yield pps.place_capacitors(feeder, candidates=[24], min_vm_pu=0.99, seed=1)
    profiles = {("load", "scaling"): pd.DataFrame({24: [0.5, 1.0]})}
    yield pps.place_capacitors(feeder, candidates=[24], profiles=profiles, seed=1)


def _dynamics() -> Iterator[pps.Result]:
    net, fault = pps.cases.load("kundur"), Fault(8, duration_s=0.1, trip="line 9")
    yield pps.simulate(net, events=fault, end_s=2)
    yield pps.small_signal(net)
    yield pps.clearing_time(net, bus=7, max_s=0.1)
    yield pps.screen_faults(net, faults=["line 6"], end_s=2)
    yield pps.place_facts(net, disturbances=[fault], candidates="bus 7, line 5", cost_divisor=1e6, seed=1)
