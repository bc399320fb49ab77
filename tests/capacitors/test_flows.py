"""The sweep and Newton's method against runpp, on grids with every kind of element."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_security as pps
from capacitors.feeders import PUBLISHED_LEVELS, random_feeder
from pp_security_capacitors import CapacitorProblem
from random_nets import network, random_net, solved, two_buses

LEVELS = [(1.2, 2000), (0.5, 6760)]
MIXED = pd.DataFrame({"factor": [1.1, 0.7], "hours": [3000, 5760], "generation_factor": [0.9, 0.6]})


def substation():
    """Two radial islands on gapped indices: a tapped transformer, switches, sgens, ZIP loads, a bank."""
    net = network("empty")
    net.sn_mva = 7.0
    pp.create_bus(net, 110, index=900)
    pp.create_buses(net, 11, 20, index=[70, 12, 55, 8, 31, 44, 3, 99, 61, 62, 5])
    pp.create_ext_grid(net, 900, 1.01, va_degree=10)
    pp.create_ext_grid(net, 61, 1.0)
    pp.create_transformer(net, 900, 70, "25 MVA 110/20 kV", tap_pos=-1, index=4)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pairs = [(70, 12), (55, 12), (55, 12), (8, 31), (70, 44), (44, 3), (3, 31), (61, 62), (99, 3)]
    for number, (a, b) in enumerate(pairs):
        pp.create_line(net, a, b, 4.0, cable, index=50 - 3 * number, in_service=a != 99)
    pp.create_switch(net, 55, 8, "b")
    pp.create_switch(net, 31, 32, "l", closed=False)
    pp.create_switch(net, 3, 5, "b", z_ohm=0.4)
    pp.create_loads(net, [12, 8, 44, 5, 62, 99], 1.3, 0.9, scaling=0.9)
    pp.create_load(net, 31, 1.5, 1.2, const_z_p_percent=40, const_i_q_percent=60)
    pp.create_load(net, 31, 0.3, 0.1)
    pp.create_sgens(net, [31, 3], 0.6, 0.1)
    pp.create_shunt(net, 44, -0.2, 0.001, step=2, max_step=3, index=17, name="old")
    return net


def solved_at(net, result, level):
    """The check as a user would make it."""
    net = copy.deepcopy(net)
    result.apply(net, level=level)
    net.load.scaling *= result.levels.factor[level]
    return solved(net)


@pytest.mark.parametrize("bank_model", ["shunt", "constant_q"])
@pytest.mark.parametrize("power_flow", ["sweep", "newton"])
def test_both_power_flows_agree_with_runpp(power_flow, bank_model):
    problem = CapacitorProblem(substation(), levels=MIXED, bank_model=bank_model, power_flow=power_flow)
    assert problem.buses.tolist() == [3, 5, 8, 12, 31, 44, 62, 70]
    vector = problem.vector({31: [4, 1], 8: 2, 62: [0, 3]})
    ours, theirs = problem.outcomes(vector[None]), problem.result(vector).levels
    for name in ("loss_mw", "min_vm_pu", "max_vm_pu", "max_loading_percent"):
        assert getattr(ours, name)[0] == pytest.approx(theirs[name].to_numpy(), rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_meshed_grids_with_every_element(seed):
    net = random_net(seed)
    pp.set_user_pf_options(net, trafo3w_losses=["hv", "star"][seed % 2], distributed_slack=False)
    prices = {"bank_mvar": 1.0, "bank_cost": 500, "min_vm_pu": 0.5, "max_vm_pu": 1.5}
    result = pps.place_capacitors(
        net, levels=MIXED, enforce_q_lims=seed > 1, seed=0, optimizer="local_search", **prices
    )
    assert (result.power_flow, result.verified, result.feasible) == ("newton", True, True)
    assert result.objective == pytest.approx(result.total_cost, rel=1e-6)
    assert result.savings > 0


@pytest.mark.slow
@pytest.mark.parametrize(("meshed", "power_flow"), [(False, "sweep"), (True, "newton")])
def test_mv_oberrhein(meshed, power_flow):
    net = network("mv_oberrhein")
    net.switch.closed |= meshed
    result = pps.place_capacitors(net, levels=PUBLISHED_LEVELS["feeder136"], seed=1, max_evaluations=300)
    assert (result.power_flow, result.feasible, result.verified) == (power_flow, True, True)
    assert result.savings > 0
    loss_mw = []
    for level in result.levels.index:
        after = solved_at(net, result, level)
        assert after.res_bus.vm_pu.between(0.93, 1.05).all()
        loss_mw.append(after.res_line.pl_mw.sum() + after.res_trafo.pl_mw.sum())
    cost = 60 * result.levels.hours @ loss_mw + result.investment
    assert result.total_cost == pytest.approx(cost, rel=1e-7)


def test_a_pv_bus_or_a_second_slack_needs_newton():
    for add in (lambda net: pp.create_gen(net, 7, 0.1, 0.97), lambda net: pp.create_ext_grid(net, 7)):
        net = random_feeder(12, 0)
        pp.create_line_from_parameters(net, 7, pp.create_bus(net, 12.66), 1, 1, 1, 0, 1)
        add(net)
        problem = CapacitorProblem(net)
        assert problem.power_flow == "newton"
        assert 7 not in problem.buses
        with pytest.raises(pps.OptionError, match="needs radial feeders"):
            CapacitorProblem(net, power_flow="sweep")


def test_newton_takes_over_from_the_sweep_near_collapse():
    # A lossless line of x pu carries at most 1 / 2x at unity power factor; V⁴ - (1 + 2 Q x) V² + x² S² = 0.
    problem = CapacitorProblem(two_buses(99.9, 0.0), bank_mvar=0.1, bank_model="constant_q")
    assert problem.power_flow == "sweep"
    half = (1 + 2 * 0.001 * 0.5) / 2
    expected = np.sqrt(half + np.sqrt(half**2 - 0.25 * (0.999**2 + 0.001**2)))
    assert problem.outcomes(problem.vector({1: 1})[None]).min_vm_pu[0, 0] == pytest.approx(expected, abs=1e-6)


def test_a_plan_without_a_solution_is_a_failed_evaluation():
    net = two_buses(r_pu=0.5)
    net.load[["p_mw", "q_mvar"]] = 5.0
    result = pps.place_capacitors(net, bank_mvar=400, bank_model="constant_q", min_vm_pu=0.9)
    assert result.plan.empty
    assert (result.proven, result.feasible) == (True, True)


def test_generation_and_prices_by_level():
    net = substation()
    result = pps.place_capacitors(net, levels=MIXED.assign(energy_price_per_mwh=[200, None]), budget=0)
    loss_mw = []
    for level in MIXED.itertuples():
        scaled = copy.deepcopy(net)
        scaled.load.scaling *= level.factor
        scaled.sgen.scaling *= level.generation_factor
        done = solved(scaled)
        in_switch = done.res_switch.loc[2, ["p_from_mw", "p_to_mw"]].sum()
        loss_mw.append(done.res_line.pl_mw.sum() + done.res_trafo.pl_mw.sum() + in_switch)
    assert result.objective == pytest.approx(np.dot([200 * 3000, 60 * 5760], loss_mw), rel=1e-7)


def test_a_plan_at_its_limit_passes_runpp_among_zip_loads_and_sgens():
    net = substation()
    result = pps.place_capacitors(net, levels=LEVELS, min_vm_pu=0.975, seed=0, max_evaluations=500)
    assert (result.base_feasible, result.feasible, result.verified) == (False, True, True)
    for level in (0, 1):
        vm_pu = solved_at(net, result, level).res_bus.vm_pu
        np.testing.assert_allclose(result.bus[f"vm_pu_{level}"], vm_pu, atol=1e-7)
        assert vm_pu.min() >= 0.975
