"""What a result says of violations and of figures, in one form. It may be a saved one."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_security import Result
from pp_security.outages import outage_label
from pp_security_planning._criteria import LEAST_MW

INTACT, ANY_OUTAGE, ANY_STEP = "intact", "any outage", "any step"
# How a run went, and not what it found.
_NO_FINDINGS = ("seconds", "n_evaluated", "n_screened", "critical_point", "order", "step_hours")
_CASE_TABLES = ("cases", "n1_cases")


class Violation(NamedTuple):
    case: str
    element: str
    kind: str


class Findings:
    """The `violations` with value and limit, the `figures` by name and subject, and the cases `solved`.

    `solved` is None if the result does not list its cases.
    """

    def __init__(self, result: Result) -> None:
        self._result, self._tables = result, result.tables()
        self.violations: dict[Violation, tuple[float, float]] = {}
        for key, value, limit in (*self._limits(), *self._failures()):
            self.violations[key] = float(value), float(limit)
        self.figures = {(name, subject): float(value) for name, subject, value in self._figures()}
        self.listed = self.solved = None
        if result.study == "contingencies":
            cases, listed = self._tables["cases"], self._tables["violations"]["case"].value_counts()
            is_whole = cases["converged"] & (
                cases["n_violations"] == listed.reindex(cases.index, fill_value=0)
            )
            self.listed = {INTACT, *map(_case, cases["outage"])}
            self.solved = {INTACT, *map(_case, cases["outage"][is_whole])}
        # With `top`, the table does not show what was studied.
        tables = [] if result.options.get("top") else [self._tables.get(name, {}) for name in _CASE_TABLES]
        self.outages = {_case(outage) for table in tables for outage in table.get("outage", ())}
        self.verdict = ""
        if result.study in ("assess", "contingencies", "over_time"):
            self.verdict = result.values().get("verdict") or ("insecure" if result.insecure else "secure")

    def _limits(self) -> Iterator[tuple[Violation, float, float]]:
        for name, table in self._tables.items():
            if name == "by_element" and "hours" in table:
                table = table[table["hours"] > 0].reset_index().drop(columns="outage")
            elif not (name.endswith("violations") or name == "existing") or "kind" not in table:
                continue
            usual = ANY_STEP if name == "by_element" else ANY_OUTAGE if "worst_outage" in table else INTACT
            for row in table.to_dict("records"):
                case = f"level {row['level']}" if "level" in row else usual
                case = _case(row["outage"]) if "outage" in row else case
                value = _first(row, "value", "loading_percent", "vm_pu")
                limit = _first(row, "limit", "limit_percent", "limit_pu")
                yield Violation(case, _element(row), row["kind"]), value, limit

    def _failures(self) -> Iterator[tuple[Violation, float, float]]:
        for table in (self._tables[name] for name in _CASE_TABLES if name in self._tables):
            for row in table.to_dict("records") if "outage" in table else ():
                case = _case(row["outage"])
                if not row.get("converged", True) or "no solution" in row.get("outcome", ""):
                    yield Violation(case, "", "no_solution"), np.nan, np.nan
                for kind in ("lost_load", "shortfall"):
                    if row.get(f"{kind}_mw", 0) > LEAST_MW:
                        yield Violation(case, "", kind), row[f"{kind}_mw"], 0.0

    def _figures(self) -> Iterator[tuple[str, str, float]]:
        for name, value in self._result.values().items():
            if isinstance(value, numbers.Real) and not isinstance(value, bool) and name not in _NO_FINDINGS:
                yield name, "", float(value)
        if (curve := getattr(self._result, "parts", {}).get("margin")) is not None:
            yield "margin_percent", INTACT, curve.margin_percent
        for name, table in self._tables.items():
            for column in (c for c in ("margin_percent", "limit_mw") if c in table and "outage" in table):
                if not name.startswith("plan"):
                    yield from zip(
                        [column] * len(table), map(_case, table["outage"]), table[column], strict=True
                    )
            for column in (c for c in ("capacity_mw", "vm_pu") if name == "bus" and c in table):
                yield from ((column, f"bus {bus}", value) for bus, value in table[column].items())
            if name == "steps" and "secure" in table:
                yield "insecure_hours", "", (~table["secure"]).sum() * self._result.values()["step_hours"]
                yield "max_loading_percent", "", table["max_loading_percent"].max()
                yield "min_vm_pu", "", table["min_vm_pu"].min()
                yield "max_vm_pu", "", table["max_vm_pu"].max()


def _case(outage: Any) -> str:
    return outage if isinstance(outage, str) else outage_label(outage) if outage else INTACT


def _element(row: dict[str, Any]) -> str:
    index = row.get("element_index")
    return str(row.get("element", "")) + ("" if pd.isna(index) else f" {index}")


def _first(row: dict[str, Any], *names: str) -> float:
    return next((row[name] for name in names if pd.notna(row.get(name))), np.nan)
