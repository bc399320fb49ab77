"""Whether each outage keeps a required margin, and which leave the least, for about one more N-1 run.

A few likely outages are traced first. All are then solved at the load where the mildest of those collapses,
or at the required one if that is higher. Only those that are not cleared there are traced, and no further.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pp_security import Solver
from pp_security.parallel import clock
from pp_security_contingency._result import ContingencyResult
from pp_security_contingency._severity.loaded import CLEARED, SOLVED, UNSOLVED, UNTRIED
from pp_security_contingency._severity.outage_margins import OutageMargins, one_by_one
from pp_security_cpf import GrowthOption

# To solve fewer cases than this at another load saves nothing.
_FEW = 12
# Closer to the intact grid's collapse, power flows are slow. They go there only if no outage ends before.
_HIGHEST_SHARE, _VERY_HIGHEST_SHARE = 0.9, 0.999
# Once a miss is certain, more tracing only sharpens the count. A large grid gets a curve per so many cases.
_MOST_TRACED_AFTER_A_MISS, _CASES_PER_TRACE = 50, 50
# A small one, whose curves are cheap, gets as many as have this many nodes together.
_MOST_NODES_TRACED = 20_000
# A case without a solution misses the margin anyway, and its curve is the dearest. This is their share of
# the time that is left.
_SHARE_FOR_UNSOLVED = 0.1


def check_margins(
    intact: Solver,
    outages: ContingencyResult,
    required_percent: float,
    *,
    growth: GrowthOption = "proportional",
    lowest: int = 5,
    known: Mapping[int, float] | None = None,
    n_jobs: int | None = None,
    max_seconds: float | None = None,
) -> ContingencyResult:
    """Rank the cases of a contingency run by margin, tracing only what the verdict and the lowest need.

    The cases gain the columns of the margin index, and `least_margin_percent`: what each is known to keep.
    That is NaN for a case that was left undecided, for lack of time or because others already miss. A case
    whose curve was lost is not `traced`, and is known to keep only as much as the curve got to.

    Args:
        intact: The grid that the run was made on, with its `flow`.
        outages: The run.
        required_percent: The margin that each case should keep.
        growth: How the load grows, as in `pps.cpf`.
        lowest: How many of the lowest margins to find exactly.
        known: The greatest load multiplier of cases that were traced otherwise, by their labels.
        n_jobs: Threads, as in `pps.contingencies`.
        max_seconds: Stop after about this long.
    """
    began, table = clock(), outages.cases
    margins, cases = OutageMargins.of(intact, table["outage"].tolist(), growth)
    per_step = margins.intact.percent_per_step
    required, deadline = 1 + required_percent / per_step, began + (max_seconds or math.inf)
    check = _Check(margins, cases, table["converged"].to_numpy(), required, lowest, n_jobs, deadline)
    for label, multiplier in (known or {}).items():
        check.note(table.index.get_loc(label), multiplier)
    check.run(table["min_vm_pu"].to_numpy())

    ranked = table.assign(severity=per_step * (margins.intact.max_loading - check.loading))
    columns = {
        "max_loading": check.loading,
        "margin_percent": per_step * (check.loading - 1),
        "traced": check.is_exact,
        "least_margin_percent": per_step * (check.least - 1),
    }
    for place, (name, values) in enumerate(columns.items(), start=table.columns.get_loc("severity") + 1):
        ranked.insert(place, name, values)
    n_estimates = int((~check.is_exact).sum())
    return replace(
        outages,
        cases=ranked.sort_values("max_loading", kind="stable"),
        index="margin",
        base_severity=0.0,
        stop_reason="max_seconds" if check.is_late else outages.stop_reason,
        notes=(f"{n_estimates:,} margins are estimates; see the column traced",) if n_estimates else (),
        seconds=clock() - began,
    )


class _Check:
    """For each case: its multiplier, whether that is exact or an estimate, and the least that it can be."""

    def __init__(
        self,
        margins: OutageMargins,
        cases: np.ndarray,
        solves_now: np.ndarray,
        required: float,
        n_lowest: int,
        n_jobs: int | None,
        deadline: float,
    ) -> None:
        self._margins, self._cases, self._solves_now, self._required = margins, cases, solves_now, required
        self._n_lowest, self._n_jobs, self._deadline = n_lowest, n_jobs, deadline
        guess = np.maximum(margins.intact.max_loading + margins.first_order(cases), 1.0)
        self.loading = np.where(solves_now, guess, np.nextafter(1.0, 0.0))
        self.is_exact, self.least = np.zeros(len(cases), dtype=bool), np.full(len(cases), np.nan)
        self.is_late = False
        self._is_lost = np.zeros(len(cases), dtype=bool)
        self._is_suspect = margins.is_suspect(cases, required)
        self._enough = margins.with_caution(required)

    def run(self, min_vm_pu: np.ndarray) -> None:
        solved, unsolved = np.flatnonzero(self._solves_now), np.flatnonzero(~self._solves_now)
        # The first-order change sees only the intact grid's weakest area. Low voltages point to others.
        by_rank = np.column_stack([self._lowest_first(solved), solved[np.argsort(min_vm_pu[solved])]])
        likely = np.array([*dict.fromkeys(by_rank.ravel().tolist())], dtype=np.int64)
        self._trace(likely[: max(self._n_lowest - len(unsolved), 0)])
        level, grades = self._screen()
        self._confirm(np.flatnonzero(grades == SOLVED), level)
        self._trace_doubtful(level, grades)
        now = clock()
        soon = now + _SHARE_FOR_UNSOLVED * (self._deadline - now)
        self._trace(unsolved[:_MOST_TRACED_AFTER_A_MISS], deadline=soon)
        if not self._is_missed:
            # A curve has found the solution that a power flow did not.
            self._trace_doubtful(level, grades)
        self.is_late = len(self._open) > 0 and clock() > self._deadline
        self._seek_least(level)
        for _ in range(2):
            rows = self._lowest_first(np.arange(len(self._cases)))[: self._n_lowest]
            self._trace(rows[self._solves_now[rows]])

    def note(self, row: int, multiplier: float) -> None:
        self.least[row], self.loading[row], self.is_exact[row] = multiplier, multiplier, True

    def _lowest_first(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort(self.loading[rows], kind="stable")]

    @property
    def _open(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.least) & self._solves_now)

    @property
    def _is_missed(self) -> bool:
        # A case that solves and has no curve has lost all that could grow.
        is_certain = (self.is_exact & np.isfinite(self.loading)) | ~self._solves_now
        return bool((is_certain & (self.loading < self._required)).any())

    def _level(self) -> float:
        """The load that a case must reach to keep the margin, and to be none of the lowest."""
        known = np.sort(self.loading[(self.is_exact & np.isfinite(self.loading)) | ~self._solves_now])
        lowest = min(known[: self._n_lowest].max(initial=1.0), self._margins.at_share(_HIGHEST_SHARE))
        return max(lowest, self._enough)

    def _screen(self) -> tuple[float, np.ndarray]:
        """Solve the open cases at the level. Where many fail, tracing some lowers it for the others."""
        grades, level, rows = np.full(len(self._cases), UNTRIED), math.inf, self._open
        while len(rows) and self._level() < level:
            level = self._level()
            grades[rows] = self._margins.grades(self._cases[rows], level, self._n_jobs, self._deadline)
            solved, shown = rows[grades[rows] >= SOLVED], self._required + (level - self._enough)
            self.loading[solved] = np.maximum(self.loading[solved], level)
            self.least[rows[(grades[rows] == CLEARED) & ~self._is_suspect[rows]]] = shown
            rows = self._lowest_first(rows[grades[rows] == UNSOLVED])
            if len(rows) <= 2 * _FEW:
                break
            self._trace(rows[: self._n_lowest], level)
            rows = rows[self._n_lowest :]
        return self._level(), grades

    def _confirm(self, rows: np.ndarray, level: float) -> None:
        """A solution that is far from the intact grid's at the level may be near it at the required load."""
        if level > self._enough and len(rows := rows[~self._is_suspect[rows]]) > _FEW:
            grades = self._margins.grades(self._cases[rows], self._enough, self._n_jobs, self._deadline)
            self.least[rows[grades == CLEARED]] = self._required

    def _trace_doubtful(self, level: float, grades: np.ndarray) -> None:
        """First those that may be among the lowest. The others need only get to the required load."""
        rows = self._open
        grades = np.where(self._is_suspect & (grades >= SOLVED), UNTRIED, grades)
        failed, untried = rows[grades[rows] == UNSOLVED], rows[grades[rows] == UNTRIED]
        if level >= self._margins.intact.max_loading:
            failed, untried = rows, rows[:0]
        if len(failed) > _MOST_TRACED_AFTER_A_MISS:
            self.loading[failed] = self._margins.estimate(self._cases[failed], level, self._deadline)
        self._trace_until_missed(np.append(self._lowest_first(failed), self._lowest_first(untried)), level)
        self._trace_until_missed(self._lowest_first(rows[grades[rows] >= SOLVED]), self._required)

    def _trace_until_missed(self, rows: np.ndarray, stop_at: float) -> None:
        while len(rows) and not self._is_missed and clock() < self._deadline:
            self._trace(rows[: 2 * _FEW], min(stop_at, self._level()))
            rows = rows[2 * _FEW :]
        most = max(_MOST_TRACED_AFTER_A_MISS, len(self._cases) // _CASES_PER_TRACE)
        most = max(most, _MOST_NODES_TRACED // self._margins.engine.grid.n_nodes)
        self._trace(rows[:most], min(stop_at, self._level()))

    def _seek_least(self, level: float) -> None:
        """Where all outages are mild, the least margin may lie above the level."""
        least = self.loading[self.is_exact & np.isfinite(self.loading)].min(initial=np.inf)
        higher = min(least, self._margins.at_share(_VERY_HIGHEST_SHARE))
        if higher > level and self._solves_now.all():
            rows = np.flatnonzero(~self.is_exact)
            grades = self._margins.grades(self._cases[rows], higher, self._n_jobs, self._deadline)
            self._trace(self._lowest_first(rows[grades < SOLVED])[:_MOST_TRACED_AFTER_A_MISS], higher)

    def _trace(self, rows: np.ndarray, stop_at: float = math.inf, deadline: float = math.inf) -> None:
        rows, deadline = rows[~(self.is_exact | self._is_lost)[rows]], min(deadline, self._deadline)
        trace = partial(self._margins._ends, stop_at=stop_at)
        for row, (found, is_lost) in one_by_one(trace, self._cases, rows, self._n_jobs, deadline):
            if is_lost:
                self.least[row] = self.loading[row] = np.fmax(self.least[row], found)
                self._is_lost[row] = True
            elif found == math.inf:
                self.least[row] = np.fmax(self.least[row], stop_at)
                self.loading[row] = max(self.loading[row], stop_at)
            else:
                self.note(row, found)
