"""Every study judges by the same ratings and limits, and by all that the net states."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.contingency import run_contingency

import pp_security as pps
from contingency.helpers import recorded
from pp_security.limits import Limits
from pp_security_capacitors import CapacitorProblem
from random_nets import network, random_net, solved, two_buses

QUICK = {"skip": ["areas", "n2", "plan"]}


def twin_lines(p_mw=80.0, max_i_ka=0.5):
    net = network("empty")
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 20, 0.1, 0.4, 10, max_i_ka)
    pp.create_load(net, 1, p_mw, p_mw / 4)
    return net


@pytest.mark.slow
@settings(max_examples=6, deadline=None)
@given(st.integers(0, 1000))
def test_all_studies_agree_on_loadings_and_limits(seed):
    net, rng = random_net(seed % 4, zip_loads=False), np.random.default_rng(seed)
    pp.set_user_pf_options(net, trafo_loading=str(rng.choice(["current", "power"])))
    net.line["rating_mva"] = np.where(
        rng.random(len(net.line)) < 0.5, rng.uniform(20, 120, len(net.line)), np.nan
    )
    net.line["rated_by_current"] = rng.random(len(net.line)) < 0.3
    net.impedance["rating_mva"] = rng.uniform(5, 40)
    net.line["max_loading_percent"] = rng.choice([60.0, 100.0], len(net.line))
    loading = pps.power_flow(net).branch.loading_percent.fillna(0)
    reference = solved(net)
    np.testing.assert_allclose(loading["trafo"], reference.res_trafo.loading_percent.fillna(0), atol=1e-4)
    by_power = net.line.index[net.line.rating_mva.notna() & ~net.line.rated_by_current]
    flows = reference.res_line.loc[by_power].fillna(0)
    mva = np.maximum(np.hypot(flows.p_from_mw, flows.q_from_mvar), np.hypot(flows.p_to_mw, flows.q_to_mvar))
    np.testing.assert_allclose(
        loading["line"][by_power], 100 * mva / net.line.rating_mva[by_power], atol=1e-4
    )

    result, seen = recorded(net, outages=[()])
    np.testing.assert_allclose(seen[()]["loading"], loading, atol=1e-4)
    violations = Limits.of(net).violations(pps.Solver(net))
    assert violations.drop(columns="value").equals(result.base_violations.drop(columns="value"))
    report = pps.assess(net, flow="runpp", outages=[()], **QUICK).tables()
    assert len(report["base_case_violations"]) == len(violations)
    assert report["base_case_loading"].loading_percent.max() == pytest.approx(loading.max())
    problem = CapacitorProblem(net, min_vm_pu=None, max_vm_pu=None)
    empty = problem.vector({})
    assert problem.outcomes(empty[None]).max_loading_percent[0, 0] == pytest.approx(loading.max())
    assert problem.result(empty).levels.max_loading_percent[0] == pytest.approx(loading.max())
    curve = pps.cpf(net, flow="runpp", max_loading_percent=1.1 * loading.max())
    at_the_end = curve.solver_at().tables()["branch"].loading_percent.max()
    assert (curve.stop_reason, at_the_end) == ("loading_limit", pytest.approx(1.1 * loading.max()))


@pytest.mark.parametrize(
    ("p_mw", "normal", "after", "secure"), [(80, 100.0, 70.0, False), (100, 60.0, 120.0, True)]
)
def test_the_nminus1_loading_is_read_as_pandapower_reads_it(p_mw, normal, after, secure):
    net = twin_lines(p_mw)
    net.line[["max_loading_percent", "max_loading_percent_nminus1"]] = normal, after
    theirs = run_contingency(copy.deepcopy(net), {"line": {"index": [0, 1]}}, numba=False)["line"]
    assert pps.assess(net, **QUICK).secure == secure == (not theirs["causes_overloading"].any())


def test_a_percentage_for_after_an_outage_is_not_added_to_an_emergency_rating():
    net = twin_lines(100)
    net.line[["rating_mva", "emergency_rating_mva", "max_loading_percent_nminus1"]] = 80.0, 100.0, 120.0
    assert pps.contingencies(net).violations.limit.tolist() == [120, 120]


def test_the_nminus1_voltages_hold_only_after_an_outage():
    net = twin_lines(150, max_i_ka=2)
    net.bus["min_vm_nminus1_pu"] = 0.99
    result = pps.contingencies(net)
    assert (len(result.base_violations), result.violations.limit.tolist()) == (0, [0.99, 0.99])


def substation(z_ohm):
    """Three sections in a row, with a unit at each end, and rated breakers everywhere."""
    net = twin_lines(30)
    middle, far = pp.create_buses(net, 2, 110)
    for ends in ((1, middle), (far, middle)):
        pp.create_switch(net, *ends, "b", z_ohm=z_ohm, in_ka=0.1)
    pp.create_switch(net, 0, 0, "l", in_ka=0.2)
    pp.create_line_from_parameters(net, 0, far, 50, 0.1, 0.4, 10, 0.5)
    pp.create_load(net, middle, 25.0, 8.0)
    pp.create_shunt(net, far, -6.0)
    pp.create_sgen(net, far, 5.0)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("with_units", [False, True])
def test_a_switch_without_impedance_is_loaded_as_one_with_a_tiny_one(with_units):
    ideal, real = substation(0.0), substation(1e-5)
    for net in (ideal, real) if with_units else ():
        for bus in (1, 3):
            pp.create_gen(net, bus, 4.0, 1.0, min_q_mvar=bus, max_q_mvar=bus)
    result = pps.contingencies(
        ideal, elements=["line", "load", "sgen", "shunt"], max_loading_percent=1, enforce_q_lims=True
    )
    for outage, found in result.violations[result.violations.element == "switch"].groupby("outage"):
        ((table, index),) = outage
        case = copy.deepcopy(real)
        case[table].loc[index, "in_service"] = False
        theirs = solved(case, enforce_q_lims=True, tolerance_mva=1e-5).res_switch.loading_percent
        assert found.set_index("element_index").value.to_dict() == pytest.approx(
            theirs[theirs > 1].to_dict(), abs=0.01
        )
    assert result.violations.outage[result.violations.element == "switch"].nunique() == 7


def test_a_curve_stops_at_the_rating_of_a_switch():
    net = substation(0.0)
    curve = pps.cpf(net, max_loading_percent=100, growth="slack")
    assert (curve.stop_reason, curve.events.element.iloc[-1]) == ("loading_limit", "switch")
    net = substation(1e-5)
    net.load["scaling"] = curve.max_loading
    assert solved(net, tolerance_mva=1e-5).res_switch.loading_percent.max() == pytest.approx(100, abs=0.01)


def test_switches_in_a_loop_are_said_to_be_estimated():
    net = substation(0.0)
    pp.create_switch(net, 1, 3, "b")
    with pytest.warns(pps.SecurityWarning, match="form a loop"):
        assert any("form a loop" in note for note in pps.contingencies(net).notes)


def test_the_tolerance_is_stated_and_adjustable():
    net = twin_lines()
    net.line["max_i_ka"] *= pps.contingencies(net).cases.max_loading_percent.max() / 100.001
    result = pps.assess(net, **QUICK)
    assert result.secure
    assert "0.01 %" in result.assumptions["Tolerance"]
    strict = pps.assess(net, tolerance_percent=0, **QUICK)
    assert "at 100.001 % of its rating, above the limit of 100 %" in strict.findings.text[0]
    assert pps.assess(net, tolerance_percent=0, max_loading_percent=101, **QUICK).secure
    with pytest.raises(pps.OptionError, match="tolerance_percent"):
        pps.assess(net, tolerance_percent=-1)


def test_the_headline_names_a_worsened_violation_if_it_is_the_worst():
    net = twin_lines(100, max_i_ka=0.27)
    result = pps.contingencies(net)
    assert (result.n_newly_violating, result.n_worsening, result.violations.worsened.all()) == (0, 2, True)
    net.line.loc[0, "in_service"] = False
    worst = solved(net).res_line.loading_percent.max()
    assert f"at {worst:.0f} % of its rating" in pps.assess(twin_lines(100, 0.27), **QUICK).findings.text[1]


def test_a_margin_towards_a_forecast_is_a_share_of_the_load():
    net = two_buses(p_mw=90.0, q_mvar=0.0)  # its nose is at V² / 2X = 100 MW
    forecast = copy.deepcopy(net)
    forecast.load["p_mw"] *= 1.02
    curve = pps.cpf(net, growth=forecast)
    assert (curve.margin_percent, curve.max_loading) == pytest.approx((100 / 9, 1 + 10 / 1.8))
    assert "target net" in curve.summary()
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 50.0, 0.0, 1.0)
    forecast.line = net.line.copy()
    options = {"growth": forecast, "min_vm_pu": None, **QUICK}
    assert pps.assess(net, required_margin_percent=(7, 11), **options).secure
    assert pps.assess(net, required_margin_percent=(7, 11.2), **options).insecure
    pp.create_shunt(net, 1, -10.0, step=0, max_step=1)
    forecast.shunt = net.shunt.copy()
    plan = pps.select_controls(net, growth=forecast, required_margin_percent=12, min_vm_pu=None, seed=0)
    assert (len(plan.plan), plan.margins.margin_percent.min()) == (
        1,
        pytest.approx(100 * (100 / 0.95 / 90 - 1)),
    )
