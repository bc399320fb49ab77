"""Remedies on real grids, in calls of runpp. Times are CPU time, warm, on one core.

Run it as `python benchmarks/remedies.py [curative preventive confirmed optimum]`. It needs matpower and
simbench. `confirmed` has a plain runpp judge every case of `curative` that is called cleared.
"""

import copy
import logging
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import simbench

import pp_security as pps
from _measure import matpower_case, run_parts, runpp_seconds, timed
from pp_security.confirm import branch_results
from pp_security.limits import Limits


def windy_grid():
    net = simbench.get_simbench_net("1-HV-mixed--0-sw")
    for (table, column), values in simbench.get_absolute_values(
        net, profiles_instead_of_study_cases=False
    ).items():
        if values.shape[1]:
            net[table][column] = values.loc["lW"]
    del net["profiles"]
    return net


def remedied(net, **options):
    """The result, and its time in calls of runpp."""
    unit = runpp_seconds(net)
    pps.remedies(net, outages=[("line", index) for index in net.line.index[:10]], max_seconds=1)
    result, seconds = timed(lambda: pps.remedies(net, **options))
    return result, seconds / unit


def holds_in_runpp(net, result, outage, limits):
    net = copy.deepcopy(net)
    result.apply(net, outage=outage)
    try:
        pp.runpp(net, enforce_q_lims=True)
    except pp.LoadflowNotConverged:
        return False
    vm_pu = net.res_bus.vm_pu.to_numpy()
    values = np.full(len(limits.checks), np.nan)
    known = np.concatenate([limits.loading_of(*branch_results(limits.grid, net)), vm_pu, vm_pu])
    values[: len(known)] = known
    return not limits.exceeded(values).any()


def curative_studies():
    """The name, net and outages of each. Most outages of case_ACTIVSg500 fail, so it gets a sample."""
    yield "1-HV-mixed--0-sw, lW", windy_grid(), None
    yield "case_RTS_GMLC", matpower_case("case_RTS_GMLC"), None
    net = matpower_case("case_ACTIVSg500")
    singles = pps.contingencies(net, elements=["default", "generator"], progress=False).cases.outage
    yield "case_ACTIVSg500, every tenth outage", net, sorted(singles)[::10]


def curative():
    pps.remedies(pn.case39(), elements="line")
    for name, net, outages in curative_studies():
        result, calls = remedied(net, outages=outages)
        failing = (result.cases.status != "secure").sum()
        print(
            f"  {name}: {calls / failing:.1f} runpp calls for each of {failing} failures (target 5)",
            flush=True,
        )


def confirmed():
    for name, net, outages in curative_studies():
        result, limits = pps.remedies(net, outages=outages), Limits.of(net, after_outage=True)
        cleared = result.cases[result.cases.status == "cleared"]
        held = sum(holds_in_runpp(net, result, outage, limits) for outage in cleared.outage)
        print(
            f"  {name}: {result.cases.status.value_counts().to_dict()}; runpp confirms {held} of "
            f"{len(cleared)}; a median of {cleared.n_actions.median():g} actions",
            flush=True,
        )


def preventive():
    pps.remedies(pn.case39(), elements="line", mode="preventive")
    result, calls = remedied(matpower_case("case_ACTIVSg2000"), mode="preventive")
    left = result.cases[result.cases.status == "not_cleared"]
    print(f"  {result.summary()}\n  {(left.lost_load_mw > 0).sum()} of those not cleared cut off load")
    print(f"  runpp's checks: {result.cases.check.value_counts().to_dict()}")
    print(f"  {calls:.0f} runpp calls (target 2000)")


def running_cost(net):
    outputs = [net[f"res_{row.et}"].p_mw[row.element] for row in net.poly_cost.itertuples()]
    terms = net.poly_cost[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy()
    return (terms * np.power.outer(outputs, range(3))).sum()


def optimum():
    for build in (pn.case30, pn.case39, pn.case14, pn.case24_ieee_rts):
        net, ratios, missed = build(), [], 0
        result = pps.remedies(net, elements="line", controls=["redispatch", "set_point", "reactive_power"])
        for row in result.cases[
            (result.cases.status != "secure") & (result.cases.lost_load_mw == 0)
        ].itertuples():
            ours, theirs = copy.deepcopy(net), copy.deepcopy(net)
            theirs.line.loc[row.outage[0][1] if row.outage else [], "in_service"] = False
            try:
                pp.runopp(theirs)
            except pp.OPFNotConverged:
                continue
            if theirs.res_load.p_mw.sum() < net.load.p_mw.sum() - 1e-6:
                # The OPF drops a part without a slack, which the remedy goes on supplying.
                continue
            if row.status != "cleared":
                missed += 1
                continue
            result.apply(ours, outage=row.outage)
            pp.runpp(ours, enforce_q_lims=True)
            ratios.append(100 * (running_cost(ours) / theirs.res_cost - 1))
            if ratios[-1] > 2:
                print(f"  {row.outage}: {ratios[-1]:+.2f} %")
        print(
            f"  {build.__name__}: "
            f"{len(ratios)} cases cost {min(ratios):+.2f} to {max(ratios):+.2f} % against the OPF "
            f"(target 2); {missed} that it solves are not cleared",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    run_parts(curative, preventive, confirmed, optimum)
