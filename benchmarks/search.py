"""The optimizers on look-up tables and synthetic problems: how well they search, and what they cost.

Run it as `python benchmarks/search.py [overhead genetic clonal budget]`. The tables of `genetic` and `clonal`
are read from the folder that PP_SECURITY_REFERENCE_DATA names.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "search"))

from problems import Function, Ieee30Outages, KundurPlans, coupled_budget, parabola, rugged

from _measure import reference_data, run_parts
from pp_security.search import Stop, minimize
from pp_security_optimizers import ClonalSelection

GENERAL = [
    "greedy",
    "local_search",
    "iterated_local_search",
    "genetic",
    "binary_de",
    "brkga",
    "clonal_improved",
]


def runs(problem, optimizer, n_seeds):
    return [minimize(problem, optimizer, seed=seed, progress=False) for seed in range(n_seeds)]


def overhead():
    print("CPU microseconds per distinct vector, on 40 genes that cost nearly nothing to score")
    for name in ["exhaustive", *GENERAL]:
        problem = Function(rugged, 0, [3] * 40, origin=0)
        problem.record = lambda vectors, scores: None
        minimize(problem, name, seed=0, stop=Stop(max_evaluations=10))
        began = time.process_time()
        count = sum(
            minimize(problem, name, seed=seed, stop=Stop(max_evaluations=30_000)).n_evaluated
            for seed in range(3)
        )
        print(f"  {name:24}{(time.process_time() - began) / count * 1e6:7.1f}")


def genetic():
    print("IEEE 30, 100 seeds: capture %, scanned %, worst found %")
    for k, top in ((1, 5), (2, 10)):
        for index, column in (("flow", "pi_flow_mw"), ("voltage", "pi_voltage")):
            problem, name = Ieee30Outages(reference_data(), column, k), f"genetic_ieee30_{index}_n{k}"
            print(f"  {name:28}", problem.statistics(runs(problem, name, 100), top).round(1), flush=True)


def clonal():
    print("Kundur's 729 plans, 200 seeds: % at the optimum (mean plans tried), at D = inf, 1e5, 3e4, 1e4")
    problems = [KundurPlans(reference_data(), divisor) for divisor in (np.inf, 1e5, 3e4, 1e4)]
    two_clones = ClonalSelection(clones=2, name="clonal, 2 clones")
    for optimizer in (two_clones, "clonal", "clonal_improved", "iterated_local_search"):
        cells = []
        for problem in problems:
            results = runs(problem, optimizer, 200)
            found = np.mean([result.objective == np.nanmin(problem.table) for result in results])
            cells.append(f"{100 * found:6.1f} ({np.mean([result.n_evaluated for result in results]):3.0f})")
        print(f"  {results[0].optimizer:24}", *cells, flush=True)
    errors = [abs(result.vector[0] / 1000 + 15) for result in runs(parabola(), "clonalg", 200)]
    print(f"Worked example, 200 seeds: median |x + 15| {np.median(errors):.3f}, worst {max(errors):.3f}")


def budget():
    print("At most 6 of 20 interacting units, 20 problems x 5 seeds: % at the optimum, mean evaluations")
    problems = [coupled_budget(seed, n_genes=20) for seed in range(20)]
    optima = [minimize(problem, "exhaustive").objective for problem in problems]
    for name in GENERAL:
        pairs = [(r, best) for p, best in zip(problems, optima, strict=True) for r in runs(p, name, 5)]
        found = np.mean([result.objective <= best + 1e-9 for result, best in pairs])
        print(f"  {name:24}{100 * found:5.0f}{np.mean([r.n_evaluated for r, _ in pairs]):8.0f}", flush=True)


if __name__ == "__main__":
    run_parts(overhead, genetic, clonal, budget)
