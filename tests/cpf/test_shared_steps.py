"""Q limits that share a step, against the trace that stops at each."""

import math

import numpy as np
import pandapower as pp
import pytest

import pp_security as pps
from many_units import many_units
from pp_security_cpf import _sharing, margin
from random_nets import two_buses


@pytest.fixture
def one_by_one(monkeypatch):
    def call(study, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(_sharing, "_FEWEST_LIMITS", math.inf)
            return study(*arguments, **options)

    return call


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("flow", [{"enforce_q_lims": True, "release_q_lims": True}, "realistic"])
def test_the_end_is_that_of_one_event_at_a_time(one_by_one, seed, flow):
    solver = pps.Solver(many_units(seed), flow=flow)
    stops = [{}, {"growth": "slack"}, {"min_vm_pu": 0.93}, {"enforce_p_lims": True}, {"stop_at": 1.3}]
    for line, options in enumerate(stops):
        shared = margin(solver.after(("line", line)), **options)
        plain = one_by_one(margin, solver.after(("line", line)), **options)
        assert shared.stop_reason == plain.stop_reason
        assert shared.max_loading == pytest.approx(plain.max_loading, abs=1e-7)
        np.testing.assert_allclose(shared.voltages, plain.voltages, atol=1e-4)
        np.testing.assert_allclose(shared.per_q, plain.per_q, atol=1e-3)


def numbered(events):
    """The loadings by event, unit, and how often that unit has had that event before."""
    keys = ["event", "element_index"]
    return events.set_index([*keys, events.groupby(keys, dropna=False).cumcount()]).loading.sort_index()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_large_grid_shares_steps_and_still_lists_every_limit(one_by_one, seed):
    grid = pps.Grid(many_units(seed, side=22))
    shared, plain = pps.cpf(grid), one_by_one(pps.cpf, grid)
    assert shared.max_loading == pytest.approx(plain.max_loading, abs=1e-7)
    assert len(shared.curve) < len(plain.curve) / 2
    assert shared.events.interpolated.sum() > len(plain.curve) / 2
    assert not plain.events.interpolated.any()
    assert numbered(shared.events).index.equals(numbered(plain.events).index)
    error = (numbered(shared.events) - numbered(plain.events)).abs() / (plain.max_loading - 1)
    assert error.max() < 0.01
    assert error.median() < 2e-4

    events, loading = shared.events[shared.events.point > 0], shared.curve.loading.to_numpy()
    assert events.loading.is_monotonic_increasing
    assert events.loading.between(loading[events.point - 1], loading[events.point] + 1e-12).all()
    np.testing.assert_allclose(events.load_mw, events.loading * shared.curve.load_mw[0])
    point = events.point[events.interpolated].iloc[-1]
    assert shared.solver_at(point).settled


def test_limits_that_are_never_released_keep_their_own_steps():
    assert not pps.cpf(many_units(0, side=13), release_q_lims=False).events.interpolated.any()


def test_a_collapse_is_not_stepped_over_where_the_curve_recovers_after_it():
    # The first condenser's limit collapses the voltage, until a second one with a lower set point catches it.
    net = two_buses(p_mw=50, q_mvar=0)
    pp.create_gen(net, 1, 0, vm_pu=1.0, min_q_mvar=-300, max_q_mvar=150)
    collapse = 2 * np.sin(np.arccos(1 - 0.75)) / 0.5

    def unit_behind(bus, x_ohm, **columns):
        own = pp.create_bus(net, 100.0)
        pp.create_line_from_parameters(net, bus, own, 1.0, 0.0, x_ohm, 0.0, 1.0)
        pp.create_gen(net, own, 0, **columns)
        return own

    unit_behind(1, 1.0, vm_pu=0.9995, min_q_mvar=0, max_q_mvar=500)
    # Feeders of their own, whose limits come close before and after it.
    for loading in collapse + np.linspace(-0.05, 0.05, 20):
        bus = unit_behind(0, 10.0, vm_pu=1.0, min_q_mvar=-50, max_q_mvar=loading)
        pp.create_load(net, bus, 0, 1.0)
    found = margin(pps.Solver(net, enforce_q_lims=True))
    assert found.stop_reason == "limit_induced"
    assert found.max_loading == pytest.approx(collapse, rel=1e-8)
    beyond = pps.cpf(net, stop_at="full").curve.loading
    assert beyond.max() > collapse + 0.05
