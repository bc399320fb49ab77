"""How remedies stay few and quick: shortlisted programs, savings, and the sharing of time."""

import time

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from scipy.optimize import linprog

import pp_security as pps
from controls.remedy_nets import after, corridor, keeps_limits, moves, only, unit
from pp_security import parallel
from pp_security_controls._remedies import curative
from pp_security_controls._remedies.program import Program
from pp_security_controls._remedies.shortlist import Shortlist

LINE = ("line", 0)


@pytest.mark.parametrize("seed", range(5))
def test_a_shortlist_comes_near_the_optimum_of_the_whole_program(seed):
    rng, n = np.random.default_rng(seed), 300
    slopes, price = rng.normal(size=(200, n)) * rng.random(n) ** 2, rng.uniform(1, 3, n)
    room = np.concatenate([-rng.uniform(1, 2, 4), rng.uniform(2, 20, 196)])
    knots, balance = np.tile([-1.0, 0.0, 1.0], (n, 1)), np.ones((1, n))
    program = Program(knots, price[:, None] * np.abs(knots), slopes, room, balance, room > np.inf, 1e5)
    none = np.zeros(n, dtype=bool)
    shortlist = Shortlist(program, np.zeros(n), none, is_action=~none, is_local=none)
    change = shortlist.solve().change
    both = [np.hstack([matrix, -matrix]) for matrix in (slopes, balance)]
    whole = linprog(np.tile(price, 2), both[0], room, both[1], [0.0], (0, 1))
    assert (slopes @ change <= room + 1e-6).all()
    assert change.sum() == pytest.approx(0, abs=1e-7)
    assert price @ np.abs(change) == pytest.approx(whole.fun, rel=0.05)
    assert shortlist.variables.sum() < n / 3


def test_many_small_loads_together_clear_what_none_can_alone():
    net = corridor(p_mw=0.0)
    pp.create_loads(net, [1] * 300, 0.4)
    assert only(pps.remedies(net, outages=[LINE])).shed_mw == pytest.approx(30.0, abs=0.05)


def test_savings_are_sought_only_on_request():
    net = corridor()
    unit(net, 1, price=10.0)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=30.0)
    assert moves(pps.remedies(net, outages=[LINE])) == pytest.approx({("gen", 0): 100.0})
    least = pps.remedies(net, outages=[LINE], savings="ignore")
    assert moves(least) == pytest.approx({("gen", 0): 30.0}, abs=0.02)
    assert only(least).cost == pytest.approx(-20 * 30, abs=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:placeholder ratings")
def test_a_dispatch_near_the_economic_one_gets_few_actions():
    net, outages = pn.case118(), [("line", index) for index in (1, 26, 67)]
    result = pps.remedies(net, outages=outages, existing="tolerate")
    assert set(result.cases.status) == {"cleared"}
    assert result.cases.n_actions.max() <= 4


def test_an_sgen_holds_the_voltage_with_its_reactive_power():
    """Behind x = 0.5 pu, Q = (V² - sqrt(V² - x² P²)) / x."""
    net = corridor(p_mw=80.0, mva=1000.0, x_pu=0.5, min_vm_pu=0.95)
    pp.create_sgen(net, 1, 0.0, min_q_mvar=-30.0, max_q_mvar=30.0, controllable=True)
    result = pps.remedies(net, outages=[LINE])
    assert moves(result) == pytest.approx({("sgen", 0): 200 * (0.95**2 - (0.95**2 - 0.16) ** 0.5)}, abs=0.02)
    assert only(result).remedy.endswith("Mvar")
    assert keeps_limits(after(net, result, LINE))
    net.sgen["controllable"] = False
    assert only(pps.remedies(net, outages=[LINE])).shed_mw > 0


def test_a_case_that_takes_long_leaves_time_for_the_others(monkeypatch):
    net, clock, plan = pn.case39(), [0.0], curative.best_plan

    def endless_for_the_first(situation):
        if situation.cases[0].outage == (("line", 0),):
            clock[0] = situation.setting.deadline + 1e-3
        return plan(situation)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(parallel._Stops, "seconds", 0.0)
    monkeypatch.setattr(curative, "best_plan", endless_for_the_first)
    result = pps.remedies(net, outages=[("line", index) for index in range(6)], max_seconds=10, verify=False)
    assert result.cases.outage[result.cases.status == "not_studied"].tolist() == [(("line", 0),)]
    assert "time limit" in result.summary()
