"""The cases that a run keeps, and counts of all that it has seen."""

from __future__ import annotations

import functools

import numpy as np

STATUSES = ("diverged", "islanded", "solved")
DIVERGED, ISLANDED, SOLVED = range(3)
VIOLATION = np.dtype([("evaluation", np.int64), ("check", np.int32), ("value", float)])
# Past this many, the mildest cases keep their counts of violations but not the list.
MOST_VIOLATIONS = 1_000_000
COUNTS = (
    *STATUSES,
    *("lower_order", "violating", "newly_violating", "worsening", "load_lost", "short", "unsolved_islanded"),
)
_ROWS_BETWEEN_PRUNINGS = 4096


@functools.cache
def row_type(order: int) -> np.dtype:
    counted = ("n_violations", "n_new_violations", "n_worsened_violations", "lost_buses", "live_islands")
    counts = [(name, np.int32) for name in (*counted, "n_moves")]
    figures = (
        "severity",
        "min_vm_pu",
        "max_vm_pu",
        "max_loading_percent",
        "lost_load_mw",
        "lost_generation_mw",
        "shortfall_mw",
        "surplus_mw",
    )
    marks = [
        ("status", np.int8),
        ("converged", bool),
        ("fails_in_part", bool),
        ("exact", bool),
        ("evaluation", np.int64),
    ]
    return np.dtype(
        [*((name, float) for name in figures), ("vector", np.int32, (order,)), *counts, *marks], align=True
    )


def blank_rows(vectors: np.ndarray) -> np.ndarray:
    """The rows of cases that have no solution."""
    rows = np.zeros(len(vectors), row_type(vectors.shape[1]))
    rows["vector"], rows["severity"], rows["exact"] = vectors, np.inf, True
    rows["min_vm_pu"] = rows["max_vm_pu"] = rows["max_loading_percent"] = np.nan
    return rows


def worst_first(rows: np.ndarray, top: int | None = None) -> np.ndarray:
    """The places of the worst rows of each status. Islanded cases rank by the power that they cut off."""
    lost = (np.abs(rows["lost_load_mw"]) + np.abs(rows["lost_generation_mw"])) * (rows["status"] == ISLANDED)
    ties = (*rows["vector"].T[::-1], rows["min_vm_pu"], -rows["max_loading_percent"])
    # A case that fails because one of its outages does says nothing new, so it follows the other failures.
    short = -rows["shortfall_mw"].round(6)
    keys = (
        -rows["severity"],
        -lost.round(6),
        short,
        rows["converged"],
        rows["fails_in_part"],
        rows["status"],
    )
    order = np.lexsort((*ties, *keys))
    if top is None:
        return order
    status = rows["status"][order]
    return order[np.arange(len(order)) - np.searchsorted(status, status) < top]


class WorstCases:
    """With `top`, memory stays flat however many cases pass through."""

    def __init__(self, order: int, top: int | None) -> None:
        self.order, self.top = order, top
        self.counts = dict.fromkeys(COUNTS, 0)
        self.rows, self.violations = [np.empty(0, row_type(order))], [np.empty(0, VIOLATION)]
        self._new_rows = self._new_violations = 0

    @property
    def n_cases(self) -> int:
        return sum(self.counts[status] for status in STATUSES)

    @property
    def n_evaluated(self) -> int:
        return self.n_cases + self.counts["lower_order"]

    def add(self, rows: np.ndarray, violations: np.ndarray) -> None:
        """Cases of a lower order, which a selector solved to guide itself, are only counted."""
        if rows["vector"].shape[1] != self.order:
            self.counts["lower_order"] += len(rows)
            return
        rows["evaluation"] = self.n_evaluated + 1 + np.arange(len(rows))
        violations["evaluation"] += self.n_evaluated + 1
        self.rows.append(rows)
        self.violations.append(violations)
        self.count(rows)
        self._new_rows += len(rows)
        self._new_violations += len(violations)
        if self.top is not None and self._new_rows > max(_ROWS_BETWEEN_PRUNINGS, self.top):
            self.settle(self.top)
        elif self._new_violations > MOST_VIOLATIONS:
            self._shorten_violations()

    def count(self, rows: np.ndarray, sign: int = 1) -> None:
        flags = {
            **{status: rows["status"] == code for code, status in enumerate(STATUSES)},
            "violating": rows["n_violations"],
            "newly_violating": rows["n_new_violations"],
            "worsening": rows["n_worsened_violations"],
            "short": rows["shortfall_mw"] > 0,
            "load_lost": rows["lost_load_mw"] > 0,
            "unsolved_islanded": (rows["status"] == ISLANDED) & ~rows["converged"],
        }
        for name, flag in flags.items():
            self.counts[name] += sign * int(np.count_nonzero(flag))

    def settle(self, top: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Keep the worst `top` of each status, in order, with their violations, and return both."""
        rows = np.concatenate(self.rows)
        self.rows = [rows]
        self.rows = [rows := rows[worst_first(rows, top)]]
        self._new_rows = 0
        self._shorten_violations()
        return rows, self.violations[0]

    def _shorten_violations(self) -> None:
        severity, evaluation = (self._column(name) for name in ("severity", "evaluation"))
        order, violations = np.lexsort((evaluation, -severity)), np.concatenate(self.violations)
        is_kept = np.zeros(len(violations), dtype=bool)
        # Moves of regulators have room of their own, and never displace a violation.
        for name, own in (("n_violations", violations["check"] >= 0), ("n_moves", violations["check"] < 0)):
            fits = np.cumsum(self._column(name)[order], dtype=np.int64) <= MOST_VIOLATIONS
            is_kept[own] = np.isin(violations["evaluation"][own], evaluation[order[fits]])
        self.violations, self._new_violations = [violations[is_kept]], 0

    def _column(self, name: str) -> np.ndarray:
        return np.concatenate([part[name] for part in self.rows])
