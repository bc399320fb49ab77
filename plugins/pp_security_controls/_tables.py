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
    from pp_security_controls._criteria.scores import Assessor


def outage_column(outages: Sequence[Outage]) -> pd.Series:
    return pd.Series(list(outages), dtype=object)


def margins_table(assessor: Assessor, cases: Sequence[int], trials: Sequence[Trial]) -> pd.DataFrame:
    supplied = assessor.cases[0].start.demand_mw()
    rows = [_margin_row(trial) for trial in trials]
    table = pd.DataFrame(rows).astype({"weakest_bus": "Int64"})
    table.insert(0, "outage", outage_column([trial.case.outage for trial in trials]))
    table.insert(2, "loading_before", assessor.figures(assessor.space.present, cases)[:, 1])
    return table.assign(lost_load_mw=[round((supplied - t.case.start.demand_mw()).sum(), 9) for t in trials])


def _margin_row(trial: Trial) -> dict[str, Any]:
    end, grid = trial.collapse, trial.solver.grid
    return {
        "status": status_of(trial),
        "max_loading": trial.loading,
        "margin_percent": trial.case.percent_per_step * (trial.loading - 1),
        "margin_mw": math.nan if end is None else end.margin_mw,
        "required_percent": round(trial.case.percent_per_step * (trial.case.required - 1), 9),
        "min_vm_pu": np.fmin.reduce(trial.vm_pu),
        "max_vm_pu": np.fmax.reduce(trial.vm_pu),
        "stop_reason": None if end is None else end.stop_reason,
        "weakest_bus": None if end is None else grid.by_bus(np.abs(end.voltages)).round(9).idxmin(),
    }


def status_of(trial: Trial) -> str:
    if trial.voltages is None or trial.collapse is None:
        return "no_solution"
    if trial.excess_pu > 0:
        return "voltage_violation"
    return "ok" if trial.loading >= trial.case.required else "low_margin"


def violations_table(trials: Sequence[Trial]) -> pd.DataFrame:
    """The voltages outside their limits, the furthest first."""
    found = [(trial, np.flatnonzero(trial.beyond_pu)) for trial in trials]
    vm_pu = np.concatenate([trial.vm_pu[rows] for trial, rows in found])
    beyond = np.concatenate([trial.beyond_pu[rows] for trial, rows in found])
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
    band = np.where(np.isfinite(after.case.band), after.case.band, np.nan)
    columns = {
        "vm_before_pu": before.vm_pu,
        "vm_pu": after.vm_pu,
        "min_vm_pu": band[:, 0],
        "max_vm_pu": band[:, 1],
    }
    return pd.DataFrame(columns, index=after.solver.grid.buses)
