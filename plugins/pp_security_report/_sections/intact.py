"""The intact grid against its limits, and the wording of violations."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_security import Solver
from pp_security_contingency import States, contingencies
from pp_security_report._context import Context
from pp_security_report._names import Names
from pp_security_report._section import Part
from pp_security_report._words import against

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
UNSOLVABLE = Part(status="skipped", reason="The base case has no solution.")
BEYOND_Q_LIMITS = "The base case has no solution within the reactive limits."


@dataclass(frozen=True)
class _Reader:
    """A severity index that keeps what it is shown."""

    name: str = "intact"
    seen: list[States] = field(default_factory=list)

    def severity(self, states: States) -> np.ndarray:
        self.seen.append(states)
        return np.zeros(len(states))


def live_branches(context: Context) -> np.ndarray:
    """Which of `grid.branches` are lines, transformers or impedances in service and supplied."""
    solver, branches = Solver(context.grid), context.grid.branches
    live = solver.state.branch_on & solver.energised[branches.nodes[:, 0]]
    return live & np.isin(branches.table, BRANCH_TABLES)


def has_outages(context: Context) -> bool:
    criteria = context.criteria
    return criteria.outages is not None or criteria.elements is not None or bool(live_branches(context).any())


def read_intact(context: Context) -> tuple[States, pd.DataFrame]:
    """Its state and its violations as `contingencies` sees them, so that all parts judge by one rule."""
    reader, sources = _Reader(), context.grid.sources
    options = context.contingency_options(emergency_limits=False, max_evaluations=1, max_seconds=None)
    if not has_outages(context):
        options["elements"] = sorted(set(sources.table[sources.is_slack].tolist()))
    violations = contingencies(context.grid, index=reader, **options).base_violations
    return next(states for states in reader.seen if states.outages == [()]), violations


def worst_first(violations: pd.DataFrame) -> pd.DataFrame:
    """By the distance from the limit, where 0.01 pu of voltage weighs as much as 5 % of overload."""
    excess = (violations["value"] / violations["limit"] - 1).abs()
    weighted = excess.where(violations["kind"] == "overload", 5 * excess)
    return violations.iloc[np.argsort(-weighted.to_numpy(), kind="stable")]


def describe(names: Names, violation: Any) -> str:
    label, value, limit = (
        names.label(violation.element, violation.element_index),
        violation.value,
        violation.limit,
    )
    if violation.kind == "overload":
        return f"{label} at {against(value, limit, 0)} % of its rating"
    side = "below" if violation.kind == "undervoltage" else "above"
    return f"{label} at {against(value, limit, 3)} pu, {side} {limit:g}"


def violation_columns(names: Names, violations: pd.DataFrame) -> pd.DataFrame:
    """Voltages and loadings in columns of their own, so that each has one unit and can be sorted."""
    overload, value = violations["kind"] == "overload", violations["value"]
    return names.element_columns(violations).assign(
        kind=violations["kind"],
        vm_pu=value.mask(overload),
        limit_pu=violations["limit"].mask(overload),
        loading_percent=value.where(overload),
    )
