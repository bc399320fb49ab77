"""Plans against closed forms, and against brute force through `pps.cpf` on nets edited by hand."""

import copy
import functools
import itertools
import math

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from random_nets import solved, two_buses

OUTAGES = [(), (("line", 3),), (("line", 15),), (("line", 17),)]
BANKS = [(3, -12.0, 2, 0), (14, -19.0, 1, 0), (14, -5.0, 1, 1), (10, 6.0, 1, 1)]  # bus, Mvar, max_step, step
ROWS = [21, 22, 23, 24]
NOW = tuple(bank[3] for bank in BANKS)
PRICES = {21: 3.0, 22: 2.0, 23: 0.5, 24: 1.25}


def small_case():
    net = pps.cases.load("ieee14")
    for index, (bus, q_mvar, max_step, step) in zip(ROWS, BANKS, strict=True):
        pp.create_shunt(net, bus, q_mvar, step=step, max_step=max_step, index=index)
    return net


def select(net=None, **options):
    controls = {"shunt": {"index": ROWS, "cost_per_step": PRICES}}
    return pps.select_controls(net or small_case(), **{"outages": OUTAGES, "controls": controls, **options})


def with_outage(net, outage):
    net = copy.deepcopy(net)
    for table, index in outage:
        net[table].loc[index, "in_service"] = False
    return net


@functools.cache
def brute_force():
    """For each tuple of steps, a row per case: the loading, the lowest voltage and the highest."""
    table, nets = {}, [with_outage(small_case(), outage) for outage in OUTAGES]
    for steps in itertools.product(*(range(bank[2] + 1) for bank in BANKS)):
        for net in nets:
            net.shunt.loc[ROWS, "step"] = steps
        curves = [pps.cpf(net) for net in nets]
        table[steps] = np.array(
            [[c.max_loading, c.vm_pu.iloc[0].min(), c.vm_pu.iloc[0].max()] for c in curves]
        )
    return table


def steps_of(result, **which):
    net = small_case()
    result.apply(net, **which)
    return tuple(net.shunt.step[ROWS].astype(int))


def n_changes(steps):
    return sum(a != b for a, b in zip(steps, NOW, strict=True))


def cost(steps):
    return sum(abs(a - b) * price for a, b, price in zip(steps, NOW, PRICES.values(), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "used"), [("changes", n_changes), ("energised", sum)])
def test_each_budget_of_a_sweep_gets_the_best_plan_within_the_limits(count, used):
    result = select(budget="all", count=count, max_vm_pu=1.005)
    allowed = {steps: rows for steps, rows in brute_force().items() if rows[:, 2].max() <= 1.005}
    assert 0 < len(allowed) < len(brute_force())
    assert list(result.sweep.index) == list(range(5 if count == "changes" else 6))
    for budget, row in result.sweep.iterrows():
        best = max((s for s in allowed if used(s) <= budget), key=lambda s: allowed[s][:, 0].min())
        assert steps_of(result, budget=budget) == best
        assert row.cost == cost(best)
        assert row.n_changes == n_changes(best) == (result.sweep_plans.budget == budget).sum()
        np.testing.assert_allclose(result.sweep_margins.loc[budget], allowed[best][:, 0], atol=1e-7)
    assert result.sweep[["feasible", "proven", "verified"]].all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("required", [(60, 18), (64, 10), (60, 24), (66, 25)])
def test_the_cheapest_plan_for_required_margins(required):
    least = 1 + np.array([required[0], *[required[1]] * 3]) / 100
    enough = [steps for steps, rows in brute_force().items() if (rows[:, 0] >= least).all()]
    result = select(required_margin_percent=required)
    assert result.feasible
    assert result.proven
    assert result.cost == min(map(cost, enough))
    assert (result.n_evaluated == 1) == (NOW in enough)
    assert steps_of(result) in enough


def test_an_impossible_margin_gives_the_nearest_plan_that_keeps_the_voltage_limits():
    result = select(required_margin_percent=90, max_vm_pu=1.005)
    allowed = [rows[:, 0].min() for rows in brute_force().values() if rows[:, 2].max() <= 1.005]
    assert result.insecure
    assert result.worst_loading == pytest.approx(max(allowed), abs=1e-7)
    assert result.violations.empty
    assert result.summary().startswith("No plan meets the limits")
    assert set(result.margins.status) == {"low_margin"}


def test_impossible_voltage_limits_are_reported_as_runpp_sees_them():
    net = small_case()
    result = select(net, min_vm_pu=0.97, budget=1)
    result.apply(net)
    assert not result.feasible
    for outage in OUTAGES:
        vm_pu = solved(with_outage(net, outage), enforce_q_lims=True).res_bus.vm_pu
        listed = result.violations[[o == outage for o in result.violations.outage]].set_index("bus")
        assert set(listed.index) == set(vm_pu.index[vm_pu < 0.97])
        np.testing.assert_allclose(listed.vm_pu, vm_pu[listed.index], atol=1e-6)
    assert set(result.violations.limit_pu) == {0.97}


@pytest.mark.slow
def test_limits_default_to_the_nets_own_with_emergency_ones_after_an_outage():
    def cheapest(intact, after):
        least = [intact, after, after, after]
        return min(cost(steps) for steps, rows in brute_force().items() if (rows[:, 1] >= least).all())

    net = small_case()
    net.bus["min_vm_pu"] = 0.96
    assert not select(net, objective="cost").feasible
    assert select(net, objective="cost", min_vm_pu=None).cost == 0
    assert select(net, objective="cost", emergency_min_vm_pu=0.85).cost == cheapest(0.96, 0.85)
    net.bus["emergency_min_vm_pu"] = 0.85
    assert select(net, objective="cost").cost == cheapest(0.96, 0.85) > 0


@pytest.mark.slow
def test_each_outage_gets_a_plan_of_its_own():
    result = select(budget=1, per_outage=True)
    assert list(result.per_outage.outage) == OUTAGES[1:]
    within = [steps for steps in brute_force() if n_changes(steps) <= 1]
    best = [max(within, key=lambda steps: brute_force()[steps][case, 0]) for case in (1, 2, 3)]
    assert [steps_of(result, outage=outage) for outage in OUTAGES[1:]] == best
    assert len(set(best)) > 1
    assert list(result.per_outage_plans.outage) == OUTAGES[1:]
    assert result.per_outage.verified.all()


def two_bus_loading(p_pu, q_pu, x_pu, b_pu=0.0, e_pu=1.0):
    """The nose of a lossless line, with the capacitor folded into a Thévenin source."""
    e_pu, x_pu = e_pu / (1 - x_pu * b_pu), x_pu / (1 - x_pu * b_pu)
    return e_pu**2 / (2 * x_pu * (q_pu + math.hypot(p_pu, q_pu)))


def test_a_bank_goes_as_far_as_the_voltage_limit_allows():
    net = two_buses()
    pp.create_shunt(net, 1, -10.0, step=0, max_step=6)
    result = pps.select_controls(net, outages=[], max_vm_pu=1.05)
    steps = result.plan.after.item()
    assert result.worst_loading == pytest.approx(two_bus_loading(0.4, 0.15, 0.5, 0.1 * steps), abs=1e-7)
    assert result.worst_loading_before == pytest.approx(two_bus_loading(0.4, 0.15, 0.5), abs=1e-7)
    result.apply(net)
    assert solved(net).res_bus.vm_pu[1] <= 1.05
    net.shunt.step += 1
    assert solved(net).res_bus.vm_pu[1] > 1.05


@pytest.mark.parametrize("optimizer", ["auto", "local_search"])
def test_load_is_shed_only_as_a_last_resort_and_as_little_as_possible(optimizer):
    net = two_buses()
    pp.create_shunt(net, 1, -20.0, step=0)
    controls = {"shunt": {"cost": 1e6}, "load_shedding": {"cost_per_mw": 0.01}}
    options = {"outages": [], "controls": controls, "optimizer": optimizer}
    with_bank = two_bus_loading(0.4, 0.15, 0.5, 0.2)
    assert list(pps.select_controls(net, **options).plan.kind) == ["shunt"]
    enough = pps.select_controls(net, required_margin_percent=100 * (with_bank - 1.01), **options)
    assert list(enough.plan.kind) == ["shunt"]
    for objective in ("cost", "margin"):
        required = 100 * (with_bank / 0.85 - 1)
        result = pps.select_controls(net, required_margin_percent=required, objective=objective, **options)
        assert result.feasible
        assert result.plan.after.tolist() == pytest.approx([1, 32.0])
        assert result.worst_loading == pytest.approx(with_bank / 0.8, abs=1e-7)
    result.apply(net)
    assert net.load.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([32.0, 12.0])


def test_an_outage_with_no_solution_is_restored():
    net, outage = pps.cases.load("ieee14"), (("line", 1),)
    plain = pps.select_controls(net, outages=[outage], budget=1)
    assert list(plain.margins.status) == ["ok", "no_solution"]
    assert plain.worst_loading_before < plain.worst_loading < 1
    assert "No solution at the present load: line 1" in plain.summary()
    result = pps.select_controls(net, outages=[outage], controls=["shunt", "load_shedding"], budget=1)
    assert result.feasible
    result.apply(net)
    assert solved(with_outage(net, outage), enforce_q_lims=True).converged


def test_useless_changes_stay_out_of_the_plan():
    net = two_buses()
    pp.create_shunt(net, 0, -10.0, step=0)
    pp.create_shunt(net, 1, -10.0, step=0)
    for options in ({}, {"required_margin_percent": 500}, {"min_vm_pu": 0.99}):
        assert list(pps.select_controls(net, outages=[], **options).plan.element_index) == [1]


def test_outages_of_buses_units_and_the_controls_themselves():
    net = small_case()
    outages = [(("bus", 12),), (("gen", 3),), (("shunt", 22),), (("line", 14),), (("bus", 14), ("line", 4))]
    result = select(net, outages=outages)
    result.apply(net)
    assert 22 in result.plan.element_index.tolist()
    expected = [pps.cpf(with_outage(net, outage)).max_loading for outage in [(), *outages]]
    np.testing.assert_allclose(result.margins.max_loading, expected, atol=1e-7)
    assert result.margins.lost_load_mw.tolist() == pytest.approx([0, 6.1, 0, 0, 0, 14.9])
    assert result.verified


def test_the_default_outages_are_the_worst_by_margin():
    net = pps.cases.load("ieee14")
    grid = pps.Grid(net)
    every = [((table, index),) for table in ("line", "trafo") for index in net[table].index]
    worst = sorted(every, key=lambda outage: pps.cpf(grid.without(outage), growth="slack").max_loading)
    result = pps.select_controls(net, n_outages=5, growth="slack", budget=0)
    assert list(result.margins.outage) == [(), *worst[:5]]
    assert result.options["outages"] == worst[:5]
