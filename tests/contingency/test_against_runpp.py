import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.topology import create_nxgraph
from pandapower.topology import unsupplied_buses as _unsupplied

import pp_security as pps
from contingency.helpers import recorded
from pp_security.outages import OUTAGE_TABLES
from random_nets import network, random_net, solved


def unsupplied_buses(net):
    return _unsupplied(net, mg=create_nxgraph(net, include_dclines=False))


def without(net, outage):
    net = copy.deepcopy(net)
    for table, index in outage:
        net[table].loc[index, "closed" if table == "switch" else "in_service"] = False
    # runpp would leave the other end of a DC link running.
    supplied = net.bus.index[net.bus.in_service].difference(list(unsupplied_buses(net)))
    net.dcline["in_service"] &= net.dcline.from_bus.isin(supplied) & net.dcline.to_bus.isin(supplied)
    return net


def assert_as_runpp(net, result, seen, *, every=1, **options):
    intact = solved(net, **options)
    for case in result.cases.iloc[::every].itertuples():
        if not case.converged:
            with pytest.raises((pp.LoadflowNotConverged, UserWarning)):
                solved(without(net, case.outage), **options)
            continue
        reference, ours = solved(without(net, case.outage), **options), seen[case.outage]
        np.testing.assert_allclose(
            ours["vm_pu"], reference.res_bus.vm_pu, atol=2e-6, err_msg=str(case.outage)
        )
        loadings = []
        for table in ("line", "trafo"):
            theirs = reference[f"res_{table}"].loading_percent.fillna(0)
            if len(theirs):
                np.testing.assert_allclose(
                    ours["loading"][table], theirs, atol=1e-3, err_msg=str(case.outage)
                )
                loadings.append(theirs.max())
        cut = reference.res_bus.vm_pu.isna() & intact.res_bus.vm_pu.notna() & reference.bus.in_service
        assert (case.lost_buses, case.status) == (cut.sum(), "islanded" if cut.any() else "solved")
        assert case.min_vm_pu == pytest.approx(reference.res_bus.vm_pu.min(), abs=2e-6)
        assert case.max_loading_percent >= max(loadings) - 1e-3


@pytest.mark.slow
def test_every_branch_of_example_multivoltage():
    net = network("example_multivoltage")
    result, seen = recorded(net)
    assert {outage[0][0] for outage in result.cases.outage} == {"line", "trafo", "trafo3w", "impedance"}
    assert result.n_islanded
    assert_as_runpp(net, result, seen)


def test_every_kind_of_element():
    net = random_net(2)
    result, seen = recorded(net, elements=OUTAGE_TABLES, min_vm_pu=0.9)
    assert {outage[0][0] for outage in result.cases.outage} == set(OUTAGE_TABLES) - {"svc", "ssc", "tcsc"}
    # The others are checked against a solver below; runpp is slow.
    assert_as_runpp(net, result, seen, every=4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"enforce_q_lims": True},
        {"enforce_q_lims": True, "release_q_lims": True},
        {"distributed_slack": True},
        {"solver": "fast_decoupled"},
        {"solver": "fast_decoupled", "enforce_q_lims": True},
    ],
    ids=lambda options: "-".join(map(str, options.items())),
)
def test_outages_of_any_size_equal_a_fresh_solver(options):
    grid, rng = pps.Grid(random_net(4 + len(options))), np.random.default_rng(1)
    tables = [table for table in OUTAGE_TABLES if table not in ("bus", "switch")]
    singles = [outage[0] for outage in pps.contingencies(grid, elements=tables).cases.outage]
    several = [[singles[n] for n in rng.choice(len(singles), size, False)] for size in [2, 3, 4, 5, 8] * 6]
    result, seen = recorded(grid, outages=[*singles, *several], **options)
    rules = {"release_q_lims": False, **options}
    rules.pop("solver", None)
    assert result.cases.converged.mean() > 0.8
    for case in result.cases.itertuples():
        solver = pps.Solver(grid, **rules)
        for element in case.outage:
            solver.set_in_service(*element, False)
        assert case.converged == solver.try_solve(), case.outage
        if case.converged:
            np.testing.assert_allclose(
                seen[case.outage]["vm_pu"], solver.vm_pu, atol=1e-6, err_msg=str(case.outage)
            )
            power = solver.branch_power() * grid.base_mva
            np.testing.assert_allclose(seen[case.outage]["power"], power, atol=1e-3, err_msg=str(case.outage))


def test_a_distributed_slack_takes_up_a_lost_generator():
    net = network("case9")
    net.gen["slack_weight"] = [1.0, 2.0]
    result, seen = recorded(net, elements=["gen", "line"], distributed_slack=True)
    for outage in result.cases.outage[(result.cases.lost_load_mw == 0) & (result.cases.live_islands == 0)]:
        reference = solved(without(net, outage), distributed_slack=True)
        np.testing.assert_allclose(
            seen[outage]["power"][0]["line"].to_numpy().real, reference.res_line.p_from_mw, atol=1e-4
        )


@pytest.mark.parametrize("device", ["tcsc", "svc", "ssc"])
def test_facts_devices(device):
    net = network("case9")
    if device == "tcsc":
        net.line.loc[1, "to_bus"] = middle = pp.create_bus(net, 345)
        pp.create_tcsc(net, middle, 4, 10, -40, -35, 160, controllable=True)
    elif device == "svc":
        pp.create_svc(net, 4, 500, -1000, 1.0, 140)
    else:
        pp.create_ssc(net, 4, 5, 120, 1.0)
    result, seen = recorded(net, outages=[("line", 5), ("load", 1), ("line", 7), ("gen", 1), (device, 0)])
    for outage in result.cases.outage:
        solver = pps.Solver(without(net, outage))
        np.testing.assert_allclose(seen[outage]["vm_pu"], solver.vm_pu, atol=1e-6)
        np.testing.assert_allclose(seen[outage]["power"], solver.branch_power() * net.sn_mva, atol=1e-3)
    if device != "tcsc":
        assert_as_runpp(net, result, seen, every=2)


def test_dc_equals_rundcpp():
    net = random_net(1, zip_loads=False)
    # rundcpp leaves these out, though runpp counts them.
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    result, seen = recorded(net, solver="dc", elements=["line", "trafo", "trafo3w", "gen", "shunt", "bus"])
    assert (result.violations.kind == "overload").all()
    for outage in result.cases.outage[result.cases.converged].iloc[::5]:
        pp.rundcpp(reference := without(net, outage), numba=False)
        for table, column in (("line", "p_from_mw"), ("trafo", "p_hv_mw")):
            theirs = reference[f"res_{table}"][column].fillna(0)
            np.testing.assert_allclose(
                seen[outage]["power"][0][table].to_numpy(), theirs, atol=1e-6, err_msg=str(outage)
            )


def test_what_is_lost():
    net = network("case9")
    spur = pp.create_bus(net, 345)
    feeder = pp.create_line_from_parameters(net, 4, spur, 1, 1, 10, 0, 1)
    load, sgen = pp.create_load(net, spur, 7, scaling=2), pp.create_sgen(net, spur, 3)
    expected = {
        (("line", feeder),): ("islanded", 1, 14, 3, True),
        (("line", feeder), ("load", load)): ("islanded", 1, 14, 3, True),
        (("sgen", sgen),): ("solved", 0, 0, 3, True),
        (("bus", spur),): ("solved", 0, 14, 3, True),
        (("bus", 4),): ("islanded", 1, 104, 3, True),
        (("line", 6),): ("islanded", 1, 0, 163, True),
        (("line", 0),): ("islanded", 9, 329, 251, True),
        (("ext_grid", 0),): ("islanded", 10, 329, 251 + solved(net).res_ext_grid.p_mw[0], False),
    }
    columns = ["status", "lost_buses", "lost_load_mw", "lost_generation_mw", "converged"]
    cases = pps.contingencies(net, outages=list(expected)).cases
    for outage, found in zip(cases.outage, cases[columns].to_numpy().tolist(), strict=True):
        assert found == pytest.approx(list(expected[outage])), outage
    assert cases.outage[:2].tolist() == [(("ext_grid", 0),), (("line", 0),)]
