"""From the rows that a run kept to labelled tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_security_contingency._assessor import Assessor
from pp_security_contingency._engine import Engine
from pp_security_contingency._ledger import STATUSES
from pp_security_contingency._limits import Limits

_KINDS = np.array(["overload", "undervoltage", "overvoltage"], dtype=object)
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
)


@dataclass(frozen=True, eq=False)
class Checks:
    """For each check of a `Monitor`: what it watches, and how the intact grid fares by its normal limits."""

    kind: np.ndarray
    element: np.ndarray
    element_index: np.ndarray
    base_value: np.ndarray
    violated: np.ndarray
    normal: Limits

    @staticmethod
    def of(engine: Engine, normal: Limits) -> Checks:
        labels, buses, intact = engine.grid.branches.labels, engine.grid.buses, engine.intact(normal)
        sizes = [len(labels), len(buses), len(buses)]
        violated = np.zeros(sum(sizes), dtype=bool)
        violated[intact._violations()[1]] = True
        return Checks(
            kind=np.repeat(_KINDS, sizes),
            element=np.concatenate(
                [labels.get_level_values(0), np.full(2 * len(buses), "bus", dtype=object)]
            ),
            element_index=np.concatenate([engine.grid.branches.index, buses, buses]),
            base_value=np.concatenate([intact.loading_percent[0], intact.vm_pu[0], intact.vm_pu[0]]),
            violated=violated,
            normal=normal,
        )

    def _named(self, check: np.ndarray) -> dict[str, np.ndarray]:
        return {name: getattr(self, name)[check] for name in ("kind", "element", "element_index")}

    def of_base(self) -> pd.DataFrame:
        check = np.flatnonzero(self.violated)
        return pd.DataFrame(
            {**self._named(check), "value": self.base_value[check], "limit": self.normal.by_check()[check]}
        )

    def of_cases(self, violations: np.ndarray, cases: pd.DataFrame, limits: Limits) -> pd.DataFrame:
        case = pd.Index(cases["evaluation"]).get_indexer(violations["evaluation"])
        order = np.lexsort((violations["check"], case))
        case, check = case[order], violations["check"][order]
        columns = {
            "case": case,
            "outage": cases["outage"].to_numpy()[case],
            **self._named(check),
            "value": violations["value"][order],
            "limit": limits.by_check()[check],
            "base_value": self.base_value[check],
            "new": ~self.violated[check],
        }
        return pd.DataFrame(columns, copy=False)


def case_table(assessor: Assessor, rows: np.ndarray) -> pd.DataFrame:
    own = list(map(assessor.engine.outage, assessor.candidates))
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
    if not np.isfinite(assessor.engine.limits.rating_mva).any():
        columns["max_loading_percent"][:] = np.nan
    return pd.DataFrame(columns, copy=False).rename_axis("case")
