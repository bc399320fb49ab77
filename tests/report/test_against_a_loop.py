"""The verdict against a plain loop over runpp, and against itself with the reference on another unit."""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pandapower.topology import create_nxgraph

import pp_security as pps
from random_nets import network, random_net, solved

QUICK = {"skip": ["remedies", "areas", "n2", "plan"], "max_seconds": None}
CONSUMERS = ("load", "motor", "storage", "asymmetric_load", "ward", "xward")


def limited_net(seed):
    """Every kind of element, with limits near the flows, and a slack that is a unit like the others."""
    net, rng = random_net(3 * (seed % 4), islands=False, zip_loads=False), np.random.default_rng(seed)
    net.gen["max_p_mw"] = net.gen.p_mw * rng.uniform(1.05, 2.5, len(net.gen))
    net.gen["min_p_mw"] = 0.0
    net.gen.loc[net.gen.slack, "max_p_mw"] = rng.uniform(110, 220)
    net.line["max_i_ka"] *= rng.uniform(0.6, 2.0, len(net.line))
    net.line["max_loading_percent_nminus1"] = rng.choice([90.0, 120.0], len(net.line))
    net.bus[["min_vm_pu", "max_vm_pu", "min_vm_nminus1_pu"]] = 0.9, 1.12, rng.uniform(0.9, 0.96)
    net.switch["in_ka"] = np.where(net.switch.et == "l", 0.15, net.switch.in_ka)
    pp.create_svc(net, net.load.bus.iloc[2], 2000, -4000, 1.0, 140, controllable=False)
    return net


def gross_load(net, buses):
    def at(table):
        return net[table][net[table].in_service & net[table].bus.isin(buses)]

    powers = [at(table).p_mw * at(table).scaling for table in ("load", "storage")]
    powers += [at(table).ps_mw + at(table).pz_mw for table in ("ward", "xward")]
    powers.append(at("motor").eval("pn_mech_mw * loading_percent / efficiency_percent * scaling"))
    powers.append(at("asymmetric_load").eval("(p_a_mw + p_b_mw + p_c_mw) * scaling"))
    return sum(power.clip(lower=0).sum() for power in powers)


def balanced(net, output):
    """Each part with load and a unit, solved with P = clip(P0 + level Pmax). Returns it and its shortfall."""
    net.gen["slack"], net.gen["scaling"], net.gen["p_mw"] = False, 1.0, output
    parts, live = [], set()
    for buses in nx.connected_components(create_nxgraph(net, include_dclines=False)):
        units = net.gen.index[net.gen.in_service & net.gen.bus.isin(buses)]
        if len(units) and gross_load(net, buses):
            net.gen.loc[units[0], "slack"] = True
            parts.append(units)
            live |= buses
    net.dcline["in_service"] &= net.dcline.from_bus.isin(live) & net.dcline.to_bus.isin(live)
    for _ in range(20):
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=40, init="dc")
        before, shortfall = net.gen.p_mw.copy(), 0.0
        for units in parts:
            needed, most = net.res_gen.p_mw[units].sum(), net.gen.max_p_mw[units]
            levels = np.sort(np.concatenate([1 - output[units] / most, -output[units] / most, [0]]))
            dispatch = np.clip(output[units].to_numpy() + np.outer(levels, most), 0, most.to_numpy())
            within = np.array([np.interp(needed, dispatch.sum(axis=1), column) for column in dispatch.T])
            net.gen.loc[units, "p_mw"] = within + (needed - within.sum()) * most / most.sum()
            shortfall += max(needed - most.sum(), 0)
        if np.allclose(net.gen.p_mw, before, atol=1e-5, rtol=0):
            return live, shortfall
    raise AssertionError("the loop does not settle")


def violated(net, after_outage):
    found, vm_pu = set(), net.res_bus.vm_pu
    low = net.bus.min_vm_nminus1_pu if after_outage else net.bus.min_vm_pu
    found |= {
        ("bus", bus) for bus in vm_pu.index[(vm_pu < low * 0.9999) | (vm_pu > net.bus.max_vm_pu * 1.0001)]
    }
    for table in ("line", "trafo", "trafo3w", "switch"):
        limit = net.line.max_loading_percent_nminus1 if after_outage and table == "line" else 100
        loading = net[f"res_{table}"].loading_percent
        found |= {(table, index) for index in loading.index[loading > limit * 1.0001]}
    return found


def single_outages(net, live):
    for table, end in (
        ("line", "from_bus"),
        ("trafo", "hv_bus"),
        ("trafo3w", "hv_bus"),
        ("impedance", "from_bus"),
    ):
        for index, row in net[table][net[table].in_service & net[table][end].isin(live)].iterrows():
            yield (f"{table}_circuit" if row.get("parallel", 1) > 1 else table), index
    yield from (("dcline", index) for index in net.dcline.index)
    yield from (("sgen", index) for index in net.sgen.index)
    main = max(nx.connected_components(create_nxgraph(net, include_dclines=False)), key=len)
    yield from (("gen", index) for index in net.gen.index[net.gen.in_service & net.gen.bus.isin(main)])


@pytest.mark.slow
@settings(max_examples=2, deadline=None, phases=[Phase.generate])
@given(st.integers(1, 1000))
def test_the_verdict_lost_load_and_violations_are_those_of_a_loop_over_runpp(seed):
    net = limited_net(seed)
    result = pps.assess(net, enforce_q_lims=False, required_margin_percent=0, **QUICK)
    cases, violations = result.parts["n1"].cases, result.parts["n1"].violations
    # runpp cannot solve this net with its svc, which is a shunt at that firing angle.
    angle, svc = np.deg2rad(140), net.svc.iloc[0]
    siemens = -(2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * svc.x_l_ohm) - 1 / svc.x_cvar_ohm
    pp.create_shunt(net, svc.bus, -siemens * net.bus.vn_kv[svc.bus] ** 2)
    net.svc = net.svc.iloc[:0]
    output = solved(net).res_gen.p_mw.where(net.gen.slack, net.gen.p_mw * net.gen.scaling)
    live, _ = balanced(intact := copy.deepcopy(net), output)
    output, fails = intact.gen.p_mw.copy(), bool(violated(intact, False))
    elements = list(single_outages(net, live))
    assert sorted(cases.outage) == sorted((element,) for element in elements)
    for kind, index in elements:
        case, ours = copy.deepcopy(net), cases[cases.outage.map(((kind, index),).__eq__)].iloc[0]
        if kind.endswith("_circuit"):
            case[kind.removesuffix("_circuit")].loc[index, "parallel"] -= 1
        else:
            case[kind].loc[index, "in_service"] = False
        supplied, shortfall = balanced(case, output)
        lost_mw, theirs = gross_load(net, live - supplied), violated(case, True)
        assert (ours.lost_load_mw, ours.shortfall_mw) == pytest.approx((lost_mw, shortfall), abs=1e-3), (
            kind,
            index,
        )
        own = violations[violations.case == ours.name]
        assert {
            (e.partition("_")[0], i) for e, i in zip(own.element, own.element_index, strict=True)
        } == theirs
        fails |= bool(lost_mw or shortfall or theirs)
    assert result.verdict == ("insecure" if fails else "secure")


def with_reference_at(net, gen):
    """The same dispatch, with the ext_grid as a gen and another gen as the slack."""
    net, dispatch = copy.deepcopy(net), pps.power_flow(net, flow="realistic").generator.p_mw
    slack = net.ext_grid.iloc[0]
    limits = slack[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]].to_dict()
    pp.create_gen(net, slack.bus, dispatch["ext_grid", 0], slack.vm_pu, index=99, **limits)
    net.ext_grid = net.ext_grid.iloc[:0]
    net.gen["slack"] = net.gen.index == gen
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gen"), [("case39", 0), ("case39", 8), ("case30", 2), ("case24_ieee_rts", 3)]
)
@pytest.mark.parametrize(
    "flow", [None, {"balance": "headroom", "islands": "dead"}], ids=["realistic", "other"]
)
def test_moving_the_reference_changes_no_finding(name, gen, flow):
    net = network(name)
    results = [pps.assess(one, flow=flow, **QUICK) for one in (net, with_reference_at(net, gen))]
    assert results[0].headline == results[1].headline
    assert results[0].parts["margin"].margin_percent == pytest.approx(
        results[1].parts["margin"].margin_percent, abs=1e-3
    )
    for table in ("n1_cases", "n1_margin_cases"):
        here, there = (
            r.tables()[table].replace({"outage": {"ext_grid 0": "gen 99"}}).set_index("outage").sort_index()
            for r in results
        )
        if table == "n1_margin_cases":
            traced = (here.method == "traced") & (there.method == "traced")
            assert (here.breach == there.breach).all()
            here, there = here[traced], there[traced]
        pd.testing.assert_frame_equal(here.drop(columns="name"), there.drop(columns="name"), atol=2e-3)
