"""FACTS placement: the optimum of the two-area system, the thesis's 14-bus studies, and a large grid.

Run it as `python benchmarks/facts.py [kundur ieee14 large]`. The first two need the reference data.
"""

import itertools
import json
from functools import partial

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_security as pps
from _measure import in_fresh_process, peak_mb, reference_data, run_parts, timed
from pp_security.search import ScoreCache, minimize
from pp_security_dynamics import Fault
from pp_security_facts import FactsProblem, plan_score

SEEDS = 100


def sites(net, names):
    branches = {net[t].name[i]: (t, i) for t in ("line", "trafo") for i in net[t].index}
    return [branches[name] if "-" in name else ("bus", int(name)) for name in names]


class Rescored(FactsProblem):
    """Simulates each plan once, whatever the cost divisor and however many searches ask for it."""

    def outcome(self, vector):
        known = self.outcomes.get(tuple(vector.tolist())) or super().outcome(vector)
        return known._replace(score=plan_score(known.penalty, known.investment, self.cost_divisor))


def kundur():
    """How often each optimizer ends at the reference's optimum."""
    net = pps.cases.load("kundur")
    net.pss["in_service"] = False
    fault = Fault(8, duration_s=0.1, trip=sites(net, ["8-9b"]))
    candidates = sites(net, ["7", "8", "9", "6-7", "7-8a", "8-9a"])
    # The reference has no least size.
    problem = Rescored(net, disturbances=fault, candidates=candidates, min_size_mvar=0)
    _, seconds = timed(lambda: minimize(problem, "exhaustive"))
    print(f"  729 plans in {seconds:.1f} s of CPU")
    expected = json.loads((reference_data() / "facts-placement/expected.json").read_text())
    for optimum in expected["benchmarks"]["placement"]["optima"]:
        problem.cost_divisor, cache = optimum["cost_divisor"] or np.inf, ScoreCache()
        pairs = (text.split(":") for text in optimum["plan"].split())
        wanted = [(device, *sites(net, [name])) for device, name in pairs]
        best = minimize(problem, "exhaustive", cache=cache).objective
        print(f"  divisor {problem.cost_divisor:g}: {best:.4f} against {optimum['fa']}")
        for name in ("auto", "clonal", "clonal_improved"):
            runs = [minimize(problem, name, seed=seed, cache=cache) for seed in range(SEEDS)]
            hits = sum([(d.device, d.site) for d in problem.devices(run.vector)] == wanted for run in runs)
            print(f"    {name}: {hits} of {SEEDS}, {np.mean([run.n_evaluated for run in runs]):.0f} plans")


def ieee14():
    net = pps.cases.load("ieee14_dynamic")
    fault = Fault(5, duration_s=0.15, trip=sites(net, ["5-6"]))
    published = pd.read_csv(reference_data() / "facts-placement/thesis/ieee14_candidates.csv").site
    options = {"disturbances": fault, "candidates": sites(net, [*published, "13"])}
    for divisor, seed in itertools.product((np.inf, 1e4), range(1, 5)):
        result, seconds = timed(
            partial(pps.place_facts, net, cost_divisor=divisor, optimizer="clonal", seed=seed, **options)
        )
        print(f"  divisor {divisor:g}, seed {seed}, {seconds:.1f} s: {result.summary()}")


def place_on_case300():
    net = pn.case300()
    before_mb = peak_mb()
    result, seconds = timed(lambda: pps.place_facts(net, typical_data=True, candidates=2, seed=1))
    print(result.summary(), result.disturbances.to_string(), sep="\n")
    print(f"{seconds:.0f} s of CPU; peak {peak_mb():.0f} MB, from {before_mb:.0f} MB")


def large():
    """case300 with typical data, three screened disturbances of 20 s, and all plans on four sites."""
    print(in_fresh_process("import facts; facts.place_on_case300()"))


if __name__ == "__main__":
    run_parts(kundur, ieee14, large)
