"""How well the selectors do, against exhaustive AC runs.

Run it as `python benchmarks/contingency_selection.py [default genetic triples large presets seeded parts]`.
`genetic` and the grid brazil730 need the reference data, and `large` takes a quarter of an hour. The last
three replay tables of every pair, which take about as long to make and are then kept in the temporary folder.
"""

import functools
import warnings

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_security as pps
from _measure import matpower_case, reference_data, run_parts
from _pair_tables import Replay, pair_tables, worst_of
from pp_security_contingency import SeededGenetic, capture_rate
from pp_security_contingency._selection.selectors import Genetic

warnings.simplefilter("ignore")

# Grids with their load levels. The rules of `genetic_seeded` were fixed before it ran on the second group.
TUNED = {"case_illinois200": (0.8, 1.0, 1.1), "case_ACTIVSg500": (0.8, 1.0, 1.1), "case1354pegase": (1.0,)}
UNSEEN = {
    "case1354pegase": (0.9,),
    "case89pegase": (0.8, 1.0, 1.1),
    "brazil730": (0.8, 1.0),
    "case1888rte": (1.0,),
}


def score(name, net, order=2):
    grid = pps.Grid(net)
    for index in ("flow_mw", "voltage"):
        run = functools.partial(pps.contingencies, grid, order=order, index=index)
        found, reference = run(top=10), run(selector="exhaustive", top=5000, n_jobs=-1)
        connected = reference.n_solved + reference.n_diverged
        new = set(reference.cases.query("status == 'diverged' and not fails_in_part").outage)
        everything = run(selector="screening", top=None).cases
        has_worst = np.isclose(found.solved.severity.iloc[0], reference.solved.severity.iloc[0])
        print(
            f"  {name}, {index}: {capture_rate(found, reference):.0f} % of the top 10, "
            f"{'with' if has_worst else 'WITHOUT'} the worst; {found.n_evaluated:,} power flows, "
            f"{100 * found.n_evaluated / connected:.2f} % of the {connected:,} connected cases and "
            f"{found.share_scanned_percent:.2f} % of all; {found.n_screened:,} estimates; "
            f"{found.n_diverged} of {reference.n_diverged} diverging, and "
            f"{len(new & set(everything.outage))} of the {len(new)} that fail only together; "
            f"{found.seconds:.1f} s against {reference.seconds:.1f} s"
        )


def default():
    score("case_illinois200", pn.case_illinois200())
    score("case_ACTIVSg500", matpower_case("case_ACTIVSg500"))


def large():
    for name in ("case1354pegase", "case1888rte"):
        score(name, getattr(pn, name)())


def triples():
    for name in ("case89pegase", "case_illinois200"):
        score(name, getattr(pn, name)(), order=3)


def genetic():
    ratings = pd.read_csv(reference_data() / "contingency-selection" / "ieee30_branch_ratings.csv")
    ratings = ratings.rename(columns={"case_ieee30_element": "element", "case_ieee30_index": "element_index"})
    net = pn.case_ieee30()
    for row in ratings.itertuples():
        net[row.element].loc[row.element_index, "rating_mva"] = row.rating_mva
    grid = pps.Grid(net)
    for index in ("flow_mw", "voltage"):
        run = functools.partial(pps.contingencies, grid, order=2, index=index, top=10)
        reference, results = run(), [run(selector="genetic", seed=seed) for seed in range(100)]
        worst = np.mean([r.solved.outage.iloc[0] == reference.solved.outage.iloc[0] for r in results])
        print(
            f"  IEEE 30, {index}, 100 seeds: "
            f"capture {np.mean([capture_rate(r, reference) for r in results]):.1f} % "
            f"at {np.mean([r.share_scanned_percent for r in results]):.1f} % scanned (target 85 at 65); "
            f"the worst in {100 * worst:.0f} %"
        )


def replayed(grids, selectors, n_seeds):
    """For each (selector, whether to shuffle the outages): capture, share scanned and worst found, in %."""
    rows = []
    for name, levels in grids.items():
        for level in levels:
            scan, tables = pair_tables(name, level)
            for index, table in tables.items():
                if not len(worst := worst_of(table)):
                    continue
                runs = [
                    [Replay(scan, index, table, seed, shuffle=mix).run(one, worst) for seed in range(n_seeds)]
                    for one, mix in selectors
                ]
                rows.append(np.mean(runs, axis=1))
                print(f"  {name:17} {level} {index:8}", cells(rows[-1]), flush=True)
    print(f"  {'mean':30}", cells(np.mean(rows, axis=0)))


def cells(figures):
    return " | ".join("{:5.1f} at {:5.2f}, worst {:3.0f}".format(*row) for row in figures)


def presets(n_seeds=5):
    print("Costa's presets for large grids. He reports 99.48 at 3.86 by flow, and 95.79 at 6.70 by voltage")
    replayed(TUNED | {"case1354pegase": (0.9, 1.0), "brazil730": (0.8, 1.0)}, [(Genetic(), False)], n_seeds)


def seeded(n_seeds=10):
    for title, grids in (("Tuned on", TUNED), ("Not tuned on", UNSEEN)):
        print(f"{title}: as numbered | shuffled anew for each seed (target 99.5 at 3.86)")
        replayed(grids, [(SeededGenetic(), False), (SeededGenetic(), True)], n_seeds)


def parts(n_seeds=3):
    print("Without the detours | without tabu search | the promising cases alone, with no evolution")
    changes = ({"detours": False}, {"tabu_steps": 0}, {"seeded_share": 1})
    for grids in (TUNED, UNSEEN):
        replayed(grids, [(SeededGenetic(**change), True) for change in changes], n_seeds)


if __name__ == "__main__":
    run_parts(default, genetic, triples, large, presets, seeded, parts)
