"""Each quick way through a case gives what a solver of its own gives, and is really taken."""

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from pp_security.limits import Limits
from pp_security_contingency import LOST_LOAD, SHORTFALL, Engine, Settings
from pp_security_cpf import margin
from random_nets import network, random_net, two_buses
from regulators.regulated_nets import remote_case14

FLOWS = {
    "free": pps.FlowOptions(),
    "released": pps.FlowOptions(enforce_q_lims=True, release_q_lims=True),
    "held": pps.FlowOptions(enforce_q_lims=True),
    "realistic": pps.Solver(two_buses(), flow="realistic").flow,
    "headroom": pps.FlowOptions(enforce_q_lims=True, release_q_lims=True, balance="headroom"),
}


def engine_of(net, tables, flow):
    grid = pps.Grid(net)
    elements = [(table, int(index)) for table in tables for index in net[table].index[net[table].in_service]]
    return Engine(grid, elements, Settings("newton", flow, (0.95, 1.05)), Limits.of(grid))


def singles(engine):
    return np.arange(len(engine.elements))[:, None]


def compare_with_solvers(engine, cases):
    """Return in how many cases some source has reached or left a limit."""
    solutions, n_switched = engine.solve(cases), 0
    found = {row: (states, k) for rows, states in solutions.groups for k, row in enumerate(rows.tolist())}
    for row, case in enumerate(cases):
        after = engine.base.after(outage := engine.outage(case))
        solves = after.try_solve() and after.settled
        assert solves == (row in found), outage
        if not solves:
            continue
        states, k = found[row]
        assert states.vm_pu[k] == pytest.approx(after.vm_pu.to_numpy(), abs=1e-7, nan_ok=True), outage
        values = engine.limits.values(after)
        assert states.check_values[k] == pytest.approx(values, abs=1e-3, nan_ok=True), outage
        reactive_loss = after.branch_power().imag.sum()
        assert states._figure("reactive_loss")[k] == pytest.approx(reactive_loss, abs=1e-4, rel=1e-5), outage
        lost_mw = engine.base.demand_mw().sum() - after.demand_mw().sum()
        assert solutions.lost[row, LOST_LOAD] == pytest.approx(lost_mw, abs=1e-6), outage
        assert solutions.lost[row, SHORTFALL] == pytest.approx(after.shortfall_mw, abs=1e-3), outage
        n_switched += (after.system.kind > 3).sum() != (engine.base.system.kind > 3).sum()
    return n_switched


def with_tight_limits(net, seed):
    """Each unit gets limits close to what it gives, so that most outages move some."""
    rng, units = np.random.default_rng(seed), pps.power_flow(net).generator.loc["gen"].reindex(net.gen.index)
    q_mvar, span = units.q_mvar.fillna(0), units.q_mvar.abs().mean()
    net.gen["max_q_mvar"] = q_mvar + span * rng.choice([-0.02, 0.01, 0.1, 3], len(q_mvar))
    net.gen["min_q_mvar"] = net.gen.max_q_mvar - span * rng.choice([0.05, 0.2, 6], len(q_mvar))
    net.gen.loc[net.gen.max_q_mvar > q_mvar + span, "min_q_mvar"] = q_mvar - 3 * span
    net.gen.loc[net.gen.slack | (q_mvar == 0), ["min_q_mvar", "max_q_mvar"]] = np.nan
    return net


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["released", "held", "realistic"])
def test_the_chord_method_meets_q_limits_as_newtons_does(flow):
    engine = engine_of(with_tight_limits(network("case118"), 1), ("line", "gen"), FLOWS[flow])
    pairs = np.sort(np.random.default_rng(0).permutation(len(engine.elements))[:120].reshape(-1, 2))
    assert compare_with_solvers(engine, singles(engine)[::2].copy()) > 30
    compare_with_solvers(engine, pairs)
    assert engine.n_by_path["chord"] > 0.9 * engine.n_by_path.total()


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("seed", range(3))
def test_every_path_agrees_with_a_solver_on_random_nets(seed, flow):
    engine = engine_of(with_tight_limits(random_net(seed), seed), ("line", "gen", "load", "bus"), FLOWS[flow])
    compare_with_solvers(engine, singles(engine))


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["free", "realistic"])
def test_busbars_are_solved_in_kernels_with_their_lines_still_charged(flow):
    engine = engine_of(network("case39"), ("bus",), FLOWS[flow])
    compare_with_solvers(engine, singles(engine))
    assert engine.n_by_path["chord"] > 20


def test_a_cable_that_its_own_charging_overloads_is_found_when_its_far_bus_is_out():
    net = two_buses(x_pu=0.05)
    net.line["c_nf_per_km"], net.line["max_i_ka"] = 20_000.0, 0.2
    result = pps.contingencies(net, outages=[("bus", 1)])
    net.bus.loc[1, "in_service"] = False
    pp.runpp(net, numba=False, lightsim2grid=False)
    assert result.cases.max_loading_percent.iloc[0] == pytest.approx(net.res_line.loading_percent[0])
    assert result.cases.n_violations.iloc[0] == 1


def test_a_line_keeps_its_reactors_when_a_bus_at_its_end_is_out():
    net = network("case39")
    for bus in net.line.loc[3, ["from_bus", "to_bus"]]:
        pp.create_shunt(net, bus, 40.0, branch_element="line", branch_index=3)
    engine = engine_of(net, ("bus",), FLOWS["free"])
    compare_with_solvers(engine, singles(engine))


def test_units_that_hold_a_remote_bus_stay_on_the_chord_method():
    engine = engine_of(remote_case14(), ("line",), FLOWS["realistic"])
    compare_with_solvers(engine, singles(engine))
    assert engine.n_by_path["chord"] >= len(engine.elements) - 3


def test_a_shortfall_is_found_on_the_chord_method():
    net = network("case39")
    net.gen["max_p_mw"], net.ext_grid["max_p_mw"] = net.gen.p_mw + 30, 700.0
    engine = engine_of(net, ("gen",), FLOWS["realistic"])
    compare_with_solvers(engine, singles(engine))
    assert (engine.solve(singles(engine)).lost[:, SHORTFALL] > 100).sum() >= 4
    assert engine.n_by_path["chord"] >= 12
    few = pps.contingencies(net, elements=["gen", "line"], flow="realistic", top=1)
    assert few.n_short
    assert "lack 0 MW" not in few.summary()


@pytest.mark.parametrize(("p_mw", "solves"), [(99.0, True), (101.0, False), (150.0, False)])
def test_a_case_past_the_nose_is_given_up_without_a_solver(p_mw, solves):
    """One lossless line of 0.5 pu carries at most 1 / (2 x) = 100 MW at unity power factor."""
    net = two_buses(p_mw, 0.0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 50.0, 0.0, 1.0)
    engine = engine_of(net, ("line",), FLOWS["free"])
    assert bool(engine.solve(singles(engine)).groups) == solves
    assert engine.n_by_path["solver"] == 0


def test_a_root_past_a_collapse_at_a_limit_is_no_solution():
    """This net is 6 % from collapse. A continuation from a lower load tells which outages it survives."""
    net = network("case24_ieee_rts")
    cases, intact = pps.contingencies(net, flow="realistic").cases, pps.Solver(net, flow="realistic")
    assert cases.converged.tolist() == [margin(intact.after(one)).max_loading >= 1 for one in cases.outage]
    assert pps.contingencies(net, order=2, flow="realistic").cases.max_vm_pu.max() < 1.2
