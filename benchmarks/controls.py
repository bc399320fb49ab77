"""Control selection on Silva's two systems and on case1354pegase. Times are warm, on one core.

Run it as `python benchmarks/controls.py [sweeps cap binary_de local_search large everything]`. All but the
last two read the exhaustive optima from the folder that PP_SECURITY_REFERENCE_DATA names.
"""

import functools
import itertools
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_security as pps
from _measure import reference_data, run_parts, runpp_seconds, timed
from pp_security.search import ScoreCache, minimize
from pp_security_controls import ControlProblem

THESIS = {"outages": "published", "count": "energised"}
SYSTEMS = list(itertools.product(("ieee14", "brazil107"), ("slack", "proportional")))


def optima(case, growth):
    expected = json.loads((reference_data() / "corrective-control" / "expected.json").read_text())
    return np.array([row["lambda_min"] for row in expected[case]["exhaustive_optimum"][growth]])


def selected(net, **options):
    """The result, its seconds, and those in calls of runpp."""
    unit = runpp_seconds(net, repeats=10)
    result, seconds = timed(lambda: pps.select_controls(net, **options))
    return result, f"{seconds:.1f} s, or {seconds / unit:.0f} runpp calls"


def sweeps():
    pps.select_controls(pps.cases.load("ieee14"), budget=1, **THESIS)
    for case, growth in SYSTEMS:
        result, cost = selected(pps.cases.load(case), budget="all", growth=growth, **THESIS)
        error = np.abs(result.sweep.worst_loading[1:] - optima(case, growth)).max()
        print(
            f"  {case}, {growth}: {result.worst_loading:.4f}, each budget within {error:.5f} of the optimum, "
            f"proven {result.sweep.proven.all()}; {cost}" + (" (target 1000)" if case == "brazil107" else "")
        )


def cap():
    for growth in ("slack", "proportional"):
        limits = {"max_vm_pu": 1.10, "required_margin_percent": (7, 4)}
        result, cost = selected(pps.cases.load("brazil107"), growth=growth, **limits, **THESIS)
        best = optima("brazil107", f"{growth}_intact_vm_at_most_1.10")[-1]
        print(f"  {growth}, against {best} with the cap on the intact grid alone; {cost}\n{result.summary()}")


def binary_de(runs=20):
    for case, growth in SYSTEMS:
        grid, cache, hits = pps.Grid(pps.cases.load(case)), ScoreCache(), []
        for budget, optimum in enumerate(optima(case, growth), start=1):
            problem = ControlProblem(grid, budget=budget, growth=growth, **THESIS)
            search = functools.partial(minimize, problem, cache=cache)
            best = search("exhaustive").objective
            assert abs(best + optimum) < 2e-4
            hits += [search("binary_de", seed=seed).objective < best + 5e-5 for seed in range(runs)]
        print(
            f"  {case}, {growth}: {100 * np.mean(hits):.1f} % of {len(hits)} runs at the optimum (target 85)"
        )


def local_search():
    """The search that larger problems get, where the optimum is known."""
    for case, growth in SYSTEMS:
        options = {"budget": "all", "optimizer": "local_search", "growth": growth, "seed": 0}
        result, cost = selected(pps.cases.load(case), **options, **THESIS)
        gaps = optima(case, growth) - result.sweep.worst_loading[1:]
        print(
            f"  {case}, {growth}: one descent each reaches {(gaps < 1e-4).sum()} of {len(gaps)} optima, "
            f"largest gap {gaps.max():.4f}; {result.n_evaluated} plans; {cost}"
        )


def pegase_outages(net, count=20):
    """The worst outages that cut nothing off and have a solution at the present load."""
    return list(pps.contingencies(net, index="margin", top=count).solved.outage)


def large():
    """Banks of 3 x 50 Mvar at the 60 buses with the most reactive load."""
    net = pn.case1354pegase()
    buses = net.load.groupby("bus").q_mvar.sum().nlargest(60).index
    banks = [pp.create_shunt(net, bus, -50.0, step=0, max_step=3) for bus in buses]
    result, cost = selected(net, outages=pegase_outages(net), controls={"shunt": banks}, budget=10, seed=0)
    print(f"  {len(result.controls)} controls, {result.n_evaluated} plans; {cost}\n{result.summary()}")


def everything():
    """The net as it comes: its own shunts, set points and units, for the cheapest 10 % after an outage."""
    net, controls = pn.case1354pegase(), ["shunt", "set_point", "redispatch"]
    goal = {"required_margin_percent": (15, 10), "seed": 0}
    result, cost = selected(net, outages=pegase_outages(net), controls=controls, **goal)
    print(f"  {len(result.controls)} controls, {result.n_evaluated} plans; {cost}\n{result.summary()}")


if __name__ == "__main__":
    run_parts(sweeps, cap, binary_de, local_search, large, everything)
