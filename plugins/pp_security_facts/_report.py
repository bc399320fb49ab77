"""From the plans that a search has scored to the tables of the result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from pp_security_dynamics import Trajectory
from pp_security_facts._fixed import regulated
from pp_security_facts._problem import FactsProblem, Outcome

Vector = tuple[int, ...]

_SIDES = ("before", "after")
_CURVE_STRIDE = 4


def _known(problem: FactsProblem, vector: Vector) -> Outcome:
    if vector not in problem.outcomes:
        problem.outcomes[vector] = problem.outcome(vector)
    return problem.outcomes[vector]


def _without_each(vector: Vector) -> list[Vector]:
    return [(*vector[:gene], 0, *vector[gene + 1 :]) for gene, value in enumerate(vector) if value]


def best_plan(problem: FactsProblem) -> Vector:
    """The best plan scored and the cheapest of equals, less any device that does not earn its place."""
    _known(problem, (0,) * problem.n_genes)
    best = min(problem.outcomes, key=lambda vector: problem.outcomes[vector].rank)
    while (leaner := min([best, *_without_each(best)], key=lambda v: _known(problem, v).rank)) != best:
        best = leaner
    return best


def _name(problem: FactsProblem, element: str, index: int) -> str:
    name = problem.system.grid.net[element].get("name", {}).get(index)
    return "" if pd.isna(name) else str(name)


def plan_tables(problem: FactsProblem, vector: Vector) -> dict[str, pd.DataFrame]:
    devices, chosen = problem.devices(vector), _known(problem, vector)
    sizes = problem._simulations.performance(devices).sizes_mvar
    others = [_known(problem, other) for other in _without_each(vector)]
    plan = {
        "device": np.array([device.device for device in devices], dtype=object),
        "element": np.array([device.element for device in devices], dtype=object),
        "element_index": np.array([device.element_index for device in devices], dtype=np.int64),
        "name": np.array([_name(problem, *device.site) for device in devices], dtype=object),
        "size_mvar": sizes.max(axis=0),
        "cost": problem.prices.costs([device.device for device in devices], sizes),
        "penalty_gain": np.array([other.penalty - chosen.penalty for other in others], dtype=float),
        "score_gain": np.array([other.score - chosen.score for other in others], dtype=float),
    }
    names = pd.Index([disturbance.name for disturbance in problem.disturbances], name="disturbance")
    return {"plan": pd.DataFrame(plan), "sizes_mvar": pd.DataFrame(sizes.T, columns=names)}


def search_tables(problem: FactsProblem) -> dict[str, pd.DataFrame]:
    plans = pd.DataFrame(list(problem.outcomes.values()))[["investment", "penalty", "score", "status"]]
    plans.insert(3, "n_devices", [np.count_nonzero(vector) for vector in problem.outcomes])
    plans["devices"] = [", ".join(map(str, problem.devices(vector))) or "none" for vector in problem.outcomes]
    feasible = plans[plans["status"] == "stable"].sort_values(["investment", "penalty"])
    improves = feasible["penalty"] < feasible["penalty"].cummin().shift(fill_value=math.inf)
    sites = [
        {
            "element": site.element,
            "element_index": site.element_index,
            "name": _name(problem, site.element, site.element_index),
            "devices": ", ".join(device.device for device in site.devices),
            "sensitivity": site.sensitivity,
            "penalty_alone": site.penalty_alone,
        }
        for site in problem.sites
    ]
    return {
        "pareto": feasible[improves].drop(columns="status").reset_index(drop=True),
        "evaluated": plans,
        "candidates": pd.DataFrame(sites),
    }


def comparison_tables(problem: FactsProblem, vector: Vector) -> dict[str, pd.DataFrame]:
    """Each disturbance without the plan and with it."""
    verdicts, curves = {}, {}
    terms: dict[tuple[str, str, str], dict[str, float]] = {}
    for number, disturbance in enumerate(problem.disturbances):
        verdict: dict[str, Any] = {"weight": float(disturbance.weight)}
        columns: dict[str, pd.Series] = {}
        for side, devices in zip(_SIDES, ([], problem.devices(vector)), strict=True):
            simulations = problem._simulations.of_plan(devices)
            run = simulations.scenarios[number].run(regulated(devices))
            verdict |= {f"status_{side}": run.status, f"penalty_{side}": simulations.penalty(number, run)}
            columns |= {f"{name}_{side}": curve for name, curve in _envelopes(run).items()}
            for term, values in (simulations.terms(number, run) if run.status == "stable" else {}).items():
                for element, value in values.items() if isinstance(values, pd.Series) else [("", values)]:
                    if value:
                        row = terms.setdefault((disturbance.name, term, str(element)), {})
                        row[side] = row.get(side, 0.0) + float(value)
        verdicts[disturbance.name], curves[disturbance.name] = verdict, pd.DataFrame(columns)
    rows, names = [], list(verdicts)
    for key in sorted(terms, key=lambda key: (names.index(key[0]), key[1])):
        # A term that is missing is zero, unless its run failed.
        blank = {side: 0.0 if verdicts[key[0]][f"status_{side}"] == "stable" else np.nan for side in _SIDES}
        rows.append((*key, *(blank | terms[key]).values()))
    return {
        "disturbances": pd.DataFrame.from_dict(verdicts, orient="index").rename_axis("disturbance"),
        "terms": pd.DataFrame(rows, columns=["disturbance", "term", "element", *_SIDES]),
        "curves": pd.concat(curves, names=["disturbance", "time_s"]),
    }


def _envelopes(run: Trajectory) -> dict[str, pd.Series]:
    grid = run.scenario.system.grid
    kept = ~run.uniform | (np.cumsum(run.uniform) % _CURVE_STRIDE == 1)
    vm_pu = run.vm_pu[kept][:, grid.bus_node]
    lowest = vm_pu.min(axis=1, where=vm_pu > 0, initial=np.inf)
    curves = {
        "spread_degree": run.spread_degree[kept],
        "min_vm_pu": np.where(np.isfinite(lowest), lowest, 0.0),
    }
    return {name: pd.Series(values, run.time_s[kept]) for name, values in curves.items()}
