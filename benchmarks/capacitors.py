"""Capacitor placement: how reliably the default finds the best plan, and what it costs in `runpp` calls.

Run it as `python benchmarks/capacitors.py [seeds exhaustive agreement speed optimizers brkga]`.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandapower.networks as pn

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "capacitors"))

from feeders import PUBLISHED_LEVELS, optimum, random_feeder, random_options, small_case

import pp_security as pps
from _measure import run_parts, runpp_seconds, timed
from pp_security.search import Stop, minimize
from pp_security_capacitors import CapacitorProblem

BEST_KNOWN = {
    ("feeder34", "constant_q"): 64_572.49,
    ("feeder34", "shunt"): 65_017.71,
    ("feeder136", "constant_q"): 174_459.38,
    ("feeder136", "shunt"): 175_362.06,
}


def seeds():
    for (name, bank_model), best in BEST_KNOWN.items():
        net, options = pps.cases.load(name), {"levels": PUBLISHED_LEVELS[name], "bank_model": bank_model}
        runs = [pps.place_capacitors(net, seed=seed, progress=False, **options) for seed in range(30)]
        hits = sum(run.feasible and run.verified and run.total_cost < best + 0.01 for run in runs)
        plans = np.mean([run.n_evaluated for run in runs])
        print(
            f"{name}, {bank_model}: {hits} of 30 seeds reach {best:,.2f}; {plans:,.0f} plans solved",
            flush=True,
        )


def exhaustive(count=120):
    hits = impossible = 0
    for seed in range(count):
        net, options = small_case(seed)
        best, found = (
            optimum(net, options),
            minimize(CapacitorProblem(net, **options), seed=seed, progress=False),
        )
        hits += np.isclose(found.objective if found.feasible else np.inf, best, rtol=1e-7)
        impossible += np.isinf(best)
    print(f"{hits} of {count} random feeders match exhaustive search; {impossible} have no feasible plan")


def agreement(count=10, runs=3):
    gaps = []
    for case in range(count):
        net = random_feeder(100, case, load_mw=6.5)
        problem = CapacitorProblem(net, **random_options(net, case))
        found = [minimize(problem, seed=seed, progress=False) for seed in range(runs)]
        costs = np.array([run.objective if run.feasible else np.inf for run in found])
        gaps += list(costs / costs.min() - 1)
    same = np.sum(np.array(gaps) < 1e-9)
    print(
        f"100 buses: {same} of {len(gaps)} runs reach their feeder's best; the worst is {max(gaps):.3%} above"
    )


def speed():
    levels, large = PUBLISHED_LEVELS["feeder136"], random_feeder(1200, 0, load_mw=34)
    meshed = pn.mv_oberrhein()
    meshed.switch.closed = True
    cases = {
        "feeder136 (target 50)": (pps.cases.load("feeder136"), {"levels": levels}),
        "1,200 buses (target 2,000)": (large, {"levels": levels}),
        "1,200 buses, small banks, both limits bind (target 2,000)": (large, random_options(large, 0)),
        "mv_oberrhein": (pn.mv_oberrhein(), {"levels": levels}),
        "mv_oberrhein, meshed": (meshed, {"levels": levels}),
    }
    for name, (net, options) in cases.items():
        study = partial(pps.place_capacitors, net, seed=1, progress=False, **options)
        study()
        found, seconds = timed(study, 1 if net is large else 3)
        print(
            f"{name}: {seconds:.2f} s = {seconds / runpp_seconds(net):.0f} runpp calls; "
            f"{len(found.plan)} sites, {found.n_evaluated:,} plans by {found.power_flow}, "
            f"feasible: {found.feasible}",
            flush=True,
        )


def optimizers(runs=10, evaluations=5000):
    net, best = pps.cases.load("feeder136"), BEST_KNOWN["feeder136", "constant_q"]
    for guided in (True, False):
        problem = CapacitorProblem(
            net, levels=PUBLISHED_LEVELS["feeder136"], bank_model="constant_q", guided=guided
        )
        for name in ("auto", "brkga"):
            stop = Stop(max_evaluations=evaluations)
            found = [minimize(problem, name, seed=seed, stop=stop, progress=False) for seed in range(runs)]
            costs = np.array([run.objective if run.feasible else np.inf for run in found])
            hits = (costs < best + 0.01).sum()
            print(f"{name}, {guided=}: {hits} of {runs} at the best; mean {costs.mean():,.0f}")


def brkga(runs=10):
    print("BRKGA to its own end, with constant Q")
    for name, published in (("feeder34", 64_677.06), ("feeder136", 174_735.47)):
        grid, best = pps.Grid(pps.cases.load(name)), BEST_KNOWN[name, "constant_q"]
        for ours in (False, True):
            options = {"levels": PUBLISHED_LEVELS[name], "bank_model": "constant_q"}
            problem = CapacitorProblem(grid, guided=ours, far_moves=ours, **options)
            found = [minimize(problem, "brkga", seed=seed, progress=False) for seed in range(runs)]
            costs = np.array([run.objective if run.feasible else np.inf for run in found])
            print(
                f"{name}, {'guided' if ours else 'as published'}: {(costs < best + 0.01).sum()} of {runs} at "
                f"the best, {(costs < published).sum()} below the published cost; mean {costs.mean():,.0f} "
                f"after {np.mean([run.n_evaluated for run in found]):,.0f} plans",
                flush=True,
            )


if __name__ == "__main__":
    # The random feeders draw their hours freely.
    warnings.filterwarnings("ignore", "the hours of the levels add up")
    run_parts(seeds, exhaustive, agreement, speed, optimizers, brkga)
