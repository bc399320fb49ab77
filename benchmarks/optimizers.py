"""Every optimizer on every planning problem, at equal evaluations. For docs/validation/optimizers.md."""

import warnings

import numpy as np
import pandapower.networks as pn

import pp_security as pps
from pp_security.registry import default_registry
from pp_security.search import ScoreCache, Stop, minimize
from pp_security_capacitors import CapacitorProblem
from pp_security_contingency import capture_rate
from pp_security_controls import ControlProblem
from pp_security_dynamics import Fault
from pp_security_facts import FactsProblem

SEEDS = range(10)
# The genetic algorithm's presets differ from it only in their numbers.
OPTIMIZERS = [
    name for name in default_registry().names("register_optimizers") if not name.startswith("genetic_")
]


def outages(evaluations=600):
    grid, options = pps.Grid(pn.case_illinois200()), {"order": 2, "index": "voltage", "top": 10}
    everything = pps.contingencies(grid, selector="exhaustive", **options)

    def cell(name):
        runs = [
            pps.contingencies(grid, selector=name, seed=s, max_evaluations=evaluations, **options)
            for s in SEEDS
        ]
        return f"{np.mean([capture_rate(run, everything) for run in runs]):.0f}"

    return cell


def planner(problem, evaluations, best=None):
    """The mean share of the best plan's gain over the present state, and the runs that reach that plan."""
    cache = ScoreCache()
    present = minimize(problem, "greedy", cache=cache, stop=Stop(max_evaluations=1)).objective
    best = minimize(problem, "exhaustive", cache=cache).objective if best is None else best

    def cell(name):
        runs = [
            minimize(problem, name, seed=s, cache=cache, stop=Stop(max_evaluations=evaluations))
            for s in SEEDS
        ]
        shares = np.array([(present - run.objective) / (present - best) * run.feasible for run in runs])
        return f"{100 * shares.mean():.1f} ({(shares > 1 - 1e-6).sum()})"

    return cell


def controls():
    net, no_limits = pps.cases.load("ieee14"), {"min_vm_pu": None, "max_vm_pu": None}
    return planner(ControlProblem(net, outages="published", budget=5, **no_limits), 200)


def capacitors():
    levels = [(0.6, 1000), (0.8, 6760), (1.1, 1000)]
    problem = CapacitorProblem(pps.cases.load("feeder34"), levels=levels, guided=False)
    return planner(
        problem, 1000, best=pps.place_capacitors(pps.cases.load("feeder34"), levels=levels, seed=1).objective
    )


def facts():
    net = pps.cases.load("kundur")
    net.pss["in_service"] = False
    fault = Fault(8, duration_s=0.1, trip=("line", 9))
    sites = {"bus": [7, 8, 9], "line": [5, 6, 8]}
    return planner(FactsProblem(net, disturbances=fault, candidates=sites, cost_divisor=1e5), 100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pps.SecurityWarning)
    columns = [outages(), controls(), capacitors(), facts()]
    print("| Optimizer | Outages | Controls | Capacitors | FACTS |\n|---|---|---|---|---|")
    for name in OPTIMIZERS:
        print(f"| `{name}` | {' | '.join(cell(name) for cell in columns)} |", flush=True)
