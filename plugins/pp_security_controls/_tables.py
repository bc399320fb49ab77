"""The tables that describe a plan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security.outages import Outage
from pp_security_controls._criteria.cases import Trial

if TYPE_CHECKING:
    from pp_security_controls._criteria.scores import Scorer


def outage_column(outages: Sequence[Outage]) -> pd.Series:
    return pd.Series(list(outages), dtype=object)


def margins_table(scorer: Scorer, cases: Sequence[int], trials: Sequence[Trial]) -> pd.DataFrame:
    supplied = scorer.cases[0].start.demand_mw()
    rows = [_margin_row(trial) for trial in trials]
    table = pd.DataFrame(rows).astype({"weakest_bus": "Int64"})
    table.insert(0, "outage", outage_column([trial.case.outage for trial in trials]))
    table.insert(2, "loading_before", scorer.figures(scorer.space.present, cases)[:, 1])
    return table.assign(lost_load_mw=[round((supplied - t.case.start.demand_mw()).sum(), 9) for t in trials])


def _margin_row(trial: Trial) -> dict[str, Any]:
    end, grid = trial.collapse, trial.solver.grid
    return {
        "status": _status(trial),
        "max_loading": trial.loading,
        "margin_percent": trial.case.percent_per_step * (trial.loading - 1),
        "margin_mw": math.nan if end is None else end.margin_mw,
        "required_percent": round(trial.case.percent_per_step * (trial.case.required - 1), 9),
        "min_vm_pu": np.fmin.reduce(trial.vm_pu),
        "max_vm_pu": np.fmax.reduce(trial.vm_pu),
        "stop_reason": None if end is None else end.stop_reason,
        "weakest_bus": None if end is None else grid.by_bus(np.abs(end.voltages)).round(9).idxmin(),
    }


def _status(trial: Trial) -> str:
    if trial.voltages is None or trial.collapse is None:
        return "no_solution"
    if trial.excess_pu > 0:
        return "voltage_violation" if trial.beyond_pu.any() else "overload"
    return "ok" if trial.loading >= trial.case.required else "low_margin"


def _tolerated_pu(trial: Trial) -> np.ndarray:
    """How far each bus is outside a limit that is only assumed, where the plan may leave it there."""
    limits = trial.case.demands.rules.limits
    beyond = trial.vm_pu - np.clip(trial.vm_pu, *limits.vm_pu.T)
    return np.where((np.abs(beyond) > limits.tolerance_percent / 100) & (trial.beyond_pu == 0), beyond, 0.0)


def overloads_table(trials: Sequence[Trial]) -> pd.DataFrame:
    """The ratings that are exceeded under the plan, the furthest first."""
    outages, rows = [], []
    for trial in trials:
        rules, before = trial.case.demands.rules, trial.case.overload_before
        percent = rules.value_of(trial.overload)
        earlier = np.full(len(rules), np.nan) if before is None else rules.value_of(before)
        for row in np.union1d(np.flatnonzero(trial.overload > rules.tolerance), trial.overloaded).tolist():
            outages.append(trial.case.outage)
            rows.append((*rules.labels[row][1:], percent[row], earlier[row], rules.limit[row]))
    figures = dict.fromkeys(("loading_percent", "before_percent", "limit_percent"), float)
    columns = {"element": object, "element_index": "int64", **figures}
    table = pd.DataFrame(rows, columns=list(columns)).astype(columns)
    table.insert(0, "outage", outage_column(outages))
    order = np.argsort(-(table.loading_percent / table.limit_percent).to_numpy(), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def violations_table(trials: Sequence[Trial], *, tolerated: bool = False) -> pd.DataFrame:
    """The voltages outside their limits, the furthest first."""
    outside = [_tolerated_pu(trial) if tolerated else trial.beyond_pu for trial in trials]
    found = [(trial, np.flatnonzero(own)) for trial, own in zip(trials, outside, strict=True)]
    vm_pu = np.concatenate([trial.vm_pu[rows] for trial, rows in found])
    beyond = np.concatenate([own[own != 0] for own in outside])
    table = pd.DataFrame(
        {
            "outage": outage_column([trial.case.outage for trial, rows in found for _ in rows]),
            "bus": np.concatenate([trial.solver.grid.buses[rows] for trial, rows in found]),
            "vm_pu": vm_pu,
            "limit_pu": (vm_pu - beyond).round(9),
        }
    )
    return table.iloc[np.argsort(-np.abs(beyond).round(7), kind="stable")].reset_index(drop=True)


def bus_table(before: Trial, after: Trial) -> pd.DataFrame:
    limits = after.case.demands.rules.limits.vm_pu
    band = np.where(np.isfinite(limits), limits, np.nan)
    columns = {
        "vm_before_pu": before.vm_pu,
        "vm_pu": after.vm_pu,
        "min_vm_pu": band[:, 0],
        "max_vm_pu": band[:, 1],
    }
    return pd.DataFrame(columns, index=after.solver.grid.buses)
