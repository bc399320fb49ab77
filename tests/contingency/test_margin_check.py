"""Clearing outages by a power flow at a higher load, against tracing every one."""

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from many_units import many_units
from pp_security_contingency import OutageMargins, check_margins
from pp_security_cpf import margin, solver_at_loading
from random_nets import network, random_net, two_buses

pytestmark = pytest.mark.filterwarnings("ignore:placeholder ratings")

ELEMENTS = ["line", "trafo", "generator"]
RELEASED = {"enforce_q_lims": True, "release_q_lims": True}
HEADROOM = {**RELEASED, "balance": "headroom", "islands": "dead"}
STUDIES = {
    "realistic": (lambda: many_units(1, side=4), "realistic", "proportional"),
    "headroom": (lambda: many_units(2, side=4), HEADROOM, "proportional"),
    "slack growth": (lambda: many_units(3, side=4), "realistic", "slack"),
    "never released": (lambda: many_units(4, side=4), {**RELEASED, "release_q_lims": False}, "proportional"),
    "some loads": (lambda: many_units(5, side=4), RELEASED, {"loads": [0, 1, 5, 16, 17, 18]}),
    "every element": (lambda: random_net(3), "realistic", "proportional"),
    "distributed": (lambda: random_net(1), {**RELEASED, "distributed_slack": True}, "proportional"),
    "no limits": (lambda: network("case30"), "runpp", "slack"),
    "recovering curves": (lambda: network("case14"), "realistic", "proportional"),
    "case39": (lambda: network("case39"), "realistic", "proportional"),
}


def run(net, flow):
    grid = pps.Grid(net)
    singles = pps.contingencies(grid, flow=flow, elements=ELEMENTS)
    return pps.Solver(grid, flow=flow).after(()), singles


def traced(intact, outage, growth):
    try:
        return margin(intact.after(outage), growth).margin_percent
    except (pps.ConvergenceError, pps.OptionError):
        return -np.inf


SLOW = ("headroom", "slack growth", "distributed", "case39")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in STUDIES])
def test_the_misses_and_the_lowest_are_those_of_tracing_everything(name):
    build, flow, growth = STUDIES[name]
    intact, singles = run(build(), flow)
    true = singles.cases.outage.map(lambda outage: traced(intact, outage, growth))
    has_a_curve = np.isfinite(true)
    ordered = np.sort(true[true > 0])
    margins, cases = OutageMargins.of(intact, singles.cases.outage.tolist(), growth)
    for required in ordered[[0, 1, 2, 3, 5, 8, 12, len(ordered) // 2]] + 1e-3:
        doubtful = margins.doubtful(cases, 1 + required / margins.intact.percent_per_step)
        assert doubtful[has_a_curve & (true < required)].all()
    for required in (ordered[0] - 1e-3, ordered[8] + 1e-3):
        found = check_margins(intact, singles, required, growth=growth).cases.loc[true.index]
        assert ((found.margin_percent < required) == (true < required))[has_a_curve].all()
        assert (found.least_margin_percent >= required - 1e-9)[true >= required].all()
        assert found.traced[has_a_curve & (true < required)].all()
        np.testing.assert_allclose(found.margin_percent[found.traced], true[found.traced], atol=1e-5)
        assert found.margin_percent[has_a_curve].min() == pytest.approx(true[has_a_curve].min(), abs=1e-5)


def test_a_solution_beyond_a_collapse_clears_nothing():
    # Without the line all units meet their limits at 1.21. The slack then leaves its lower one.
    intact, outage = pps.Solver(network("case14"), flow="realistic").after(()), (("line", 6),)
    assert margin(intact.after(outage)).max_loading < 1.21
    assert solver_at_loading(intact, 1.23).after(outage).try_solve()
    margins, cases = OutageMargins.of(intact, [outage])
    assert margins.doubtful(cases, 1.215).all()
    assert not margins.doubtful(cases, 1.04).any()


def test_a_unit_left_at_its_limit_above_its_set_point_clears_nothing():
    # With one circuit the limit induces the collapse at 3.873. Held there, the unit would carry 4.0.
    net = two_buses(p_mw=50, q_mvar=0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 2000.0, 0.0, 1.0)
    pp.create_gen(net, 1, 0, vm_pu=1.0, min_q_mvar=-300, max_q_mvar=150)
    margins, cases = OutageMargins.of(pps.Solver(net, flow=RELEASED), [(("line", 1),)])
    assert margins.trace(cases)[0] == pytest.approx(3.873, abs=1e-3)
    assert margins.grades(cases, 3.88)[0] < margins.grades(cases, 3.0)[0]
    assert margins.doubtful(cases, 3.874).all()


def test_few_outages_are_traced(monkeypatch):
    intact, singles = run(many_units(0, side=14), "realistic")
    curves, trace = [], OutageMargins._ends

    def counted(margins, cases, stop_at):
        curves.extend(cases)
        return trace(margins, cases, stop_at)

    monkeypatch.setattr(OutageMargins, "_ends", counted)
    found = check_margins(intact, singles, 4.0, n_jobs=2).cases
    assert (found.least_margin_percent[~found.traced] > 3.999).all()
    assert found.traced.head(5).all()
    assert len(curves) < len(found) / 10


def test_a_case_that_was_traced_otherwise_keeps_that_margin():
    intact, singles = run(network("case30"), "realistic")
    worst = check_margins(intact, singles, 4.0).cases.index[:2]
    found = check_margins(intact, singles, 4.0, known={worst[0]: 9.0}).cases
    assert found.index[0] == worst[1]
    assert found.margin_percent[worst[0]] == pytest.approx(800)


def test_the_solver_at_a_loading_is_on_the_curve():
    net = network("case39")
    solver = pps.Solver(net, flow=RELEASED)
    np.testing.assert_allclose(solver_at_loading(solver, 1.2).vm_pu, pps.cpf(net, stop_at=1.2).vm_pu.iloc[-1])
    assert solver_at_loading(solver, 2.0) is None
