"""The speed and memory of contingency analysis, beside lightsim2grid.

Run it as `python benchmarks/contingency.py [peer threads solvers exhaustive]`.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandapower.networks as pn

import pp_security as pps
from _measure import best_seconds, in_fresh_process, run_parts, timed

warnings.simplefilter("ignore")
TOLERANCE_PU = 1e-8


def lightsim(model, start, numbers):
    """Solve the outages of some branches in its fastest mode, and work out their flows."""
    from lightsim2grid.algorithm import AlgorithmType, RefactorPolicyType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

    analysis = ContingencyAnalysisCPP(model)
    analysis.change_algorithm(AlgorithmType.NRSing_KLU)
    config = analysis.get_algo_config()
    config.int_params = [config.int_params[0], int(RefactorPolicyType.Chord), *config.int_params[2:]]
    analysis.set_algo_config(config)
    analysis.add_multiple_n1(numbers)
    analysis.compute(start.copy(), 30, TOLERANCE_PU)
    analysis.compute_flows()
    return analysis


def peer():
    """Each side starts from its converted grid. Ours also rates the cases and builds its tables."""
    _beside_lightsim("case1354pegase", 5)
    _beside_lightsim("case9241pegase", 1, stride=5)


def _beside_lightsim(name, repeats, stride=1):
    from lightsim2grid.network import init_from_pandapower

    net = getattr(pn, name)()
    grid, model = pps.Grid(net), init_from_pandapower(net)
    start = model.ac_pf(pps.Solver(grid).voltages[grid.bus_node], 20, TOLERANCE_PU)
    branches = [(table, index) for table in ("line", "trafo") for index in net[table].index]
    solved = pps.contingencies(grid).solved
    lowest = dict(zip(solved.outage, solved.min_vm_pu, strict=True))
    numbers = [number for number, branch in enumerate(branches) if (branch,) in lowest][::stride]
    analysis, theirs = timed(lambda: lightsim(model, start, numbers))
    vm_pu = np.abs(analysis.get_voltages()).min(axis=1)
    both = [number for number, least in zip(numbers, vm_pu, strict=True) if least > 0]
    if repeats > 1 or len(both) < len(numbers):
        _, theirs = timed(lambda: lightsim(model, start, both), repeats)
    outages = [(branches[number],) for number in both]
    _, ours = timed(lambda: pps.contingencies(grid, outages=outages), max(repeats, 2))
    difference = np.abs(vm_pu[vm_pu > 0] - [lowest[outage] for outage in outages]).max()
    print(
        f"  {name}: {len(both):,} cases that both solve, {len(both) / ours:,.0f} a second against "
        f"{len(both) / theirs:,.0f}: {theirs / ours:.1f} times (target 8); lowest voltages agree to "
        f"{difference:.0e} pu"
    )


def threads():
    for name, options in (("case9241pegase", {}), ("case_illinois200", {"order": 2, "top": 10})):
        grid = pps.Grid(getattr(pn, name)())
        run = partial(pps.contingencies, grid, selector="exhaustive", **options)
        one, two = (best_seconds(partial(run, n_jobs=n_jobs), 2, time.perf_counter) for n_jobs in (1, 2))
        print(
            f"  {name} N-{options.get('order', 1)}: {one:.2f} s, {two:.2f} s on two threads: "
            f"{one / two:.2f} times (target 1.7)"
        )


def solvers():
    grid = pps.Grid(pn.case1354pegase())
    for options in (
        {},
        {"solver": "dc"},
        {"solver": "fast_decoupled"},
        {"enforce_q_lims": True},
        {"distributed_slack": True},
        {"elements": "gen"},
        {"index": "margin", "top": 10},
        {"order": 2, "top": 10},
    ):
        _, seconds = timed(partial(pps.contingencies, grid, **options), 2)
        print(f"  case1354pegase, {options}: {seconds:.2f} s")


def exhaustive():
    code = """
import time, warnings, pandapower.networks as pn, pp_security as pps
from _measure import peak_mb
warnings.simplefilter("ignore")
r = pps.contingencies(pn.case1354pegase(), order=2, selector="exhaustive", top=100)
print(f"{r.n_solved:,} solved, {r.n_islanded:,} islanded and solved, {r.n_diverged:,} diverged: "
      f"{r.seconds:.0f} s ({time.process_time():.0f} s of CPU), peak {peak_mb():.0f} MB (target 1,000)")
"""
    print("  case1354pegase N-2:", in_fresh_process(code), end="")


if __name__ == "__main__":
    run_parts(peer, threads, solvers, exhaustive)
