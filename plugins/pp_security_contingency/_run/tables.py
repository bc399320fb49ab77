"""From the rows that a run kept to labelled tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security.outages import Outage, outage_label, outage_name
from pp_security_contingency._batch.regulation import MOVE_COLUMNS
from pp_security_contingency._run.evaluation import Assessor
from pp_security_contingency._run.worst_cases import MOST_VIOLATIONS, STATUSES

_COLUMNS = (
    "min_vm_pu",
    "max_vm_pu",
    "max_loading_percent",
    "n_violations",
    "n_new_violations",
    "lost_buses",
    "lost_load_mw",
    "lost_generation_mw",
    "converged",
    "fails_in_part",
    "evaluation",
    "n_worsened_violations",
    "shortfall_mw",
    "surplus_mw",
    "live_islands",
)


def violation_table(assessor: Assessor, violations: np.ndarray, cases: pd.DataFrame) -> pd.DataFrame:
    checks, baseline = assessor.engine.limits.checks, assessor.baseline
    case = pd.Index(cases["evaluation"]).get_indexer(violations["evaluation"])
    order = np.lexsort((violations["check"], case))
    case, check, value = case[order], violations["check"][order], violations["value"][order]
    columns = {
        "case": case,
        "outage": cases["outage"].to_numpy()[case],
        **{name: checks[name].to_numpy()[check] for name in ("kind", "element", "element_index")},
        "value": value,
        "limit": checks["limit"].to_numpy()[check],
        "base_value": baseline.value[check],
        "new": ~baseline.violated[check],
        "worsened": baseline.is_worsened(check, value),
    }
    return pd.DataFrame(columns, copy=False)


def move_table(assessor: Assessor, coded: np.ndarray, cases: pd.DataFrame) -> pd.DataFrame:
    if (devices := assessor.engine.devices) is None:
        return pd.DataFrame(columns=["case", "outage", *MOVE_COLUMNS])
    move, table = devices.decoded(coded["check"], coded["value"])
    case = pd.Index(cases["evaluation"]).get_indexer(coded["evaluation"][move])
    table.insert(0, "case", case)
    table.insert(1, "outage", cases["outage"].to_numpy()[case])
    return table.sort_values(["case", "element", "element_index"], ignore_index=True)


def cut_off_table(assessor: Assessor, rows: np.ndarray, cases: pd.DataFrame) -> pd.DataFrame:
    """The buses that each case cuts off. Like the violations, it lists those of the first cases."""
    engine, grid = assessor.engine, assessor.engine.grid
    fits = np.cumsum(rows["lost_buses"], dtype=np.int64) <= MOST_VIOLATIONS
    listed = np.flatnonzero((rows["lost_buses"] > 0) & fits)
    row, place = engine.cut_off_buses(assessor.cases(rows["vector"][listed]))
    order = np.lexsort((place, row))
    case, place = listed[row[order]], place[order]
    load_mw = np.bincount(
        grid.buses.get_indexer(grid.injections.bus), engine.base.demand_mw(), len(grid.buses)
    )
    columns = {
        "case": case,
        "outage": cases["outage"].to_numpy()[case],
        "bus": grid.buses.to_numpy()[place],
        "load_mw": load_mw[place].astype(float),
    }
    return pd.DataFrame(columns, copy=False)


def case_table(assessor: Assessor, rows: np.ndarray, own: list[Outage]) -> pd.DataFrame:
    """`own` has the outage of each candidate, under its name if it has one."""
    outages = np.empty(len(rows), dtype=object)
    pick = own.__getitem__
    for place, vector in enumerate(zip(*(map(int, column) for column in rows["vector"].T), strict=True)):
        outages[place] = (
            pick(*vector) if len(vector) == 1 else tuple(dict.fromkeys(sum(map(pick, vector), ())))
        )
    columns = {
        "outage": outages,
        "status": np.array(STATUSES, dtype=object)[rows["status"]],
        "severity": rows["severity"].copy(),
        **assessor.columns(rows),
        **{
            name: rows[name].astype(np.int64 if rows[name].dtype.kind == "i" else rows[name].dtype)
            for name in _COLUMNS
        },
    }
    if any(map(outage_name, own)):
        names = [outage_name(outage) or outage_label(outage) for outage in own]
        columns["name"] = [" + ".join(names[n] for n in vector) for vector in rows["vector"].tolist()]
    limits = assessor.engine.limits
    if not limits.is_rated.any() and not len(limits.switches) and not len(limits.interfaces):
        columns["max_loading_percent"][:] = np.nan
    return pd.DataFrame(columns, copy=False).rename_axis("case")
