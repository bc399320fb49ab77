"""The limits as numbers that must not be above zero."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_security import Grid, Solver
from pp_security.limits import Limits
from pp_security.solver.kernels import DEAD

# 0.01 pu of voltage weighs as much as 5 % of overload.
PER_VM_PU = 5.0
# Sums of limits and losses leave about this much, in per unit.
_SHORTFALL_ROUNDING = 1e-6


class Rules:
    """The excess over each limit of a `Limits`, as a share of a rating or its like.

    The rows are those of `Limits.checks`, and two more: the highest loading among switches with an impedance
    that a plan has closed, and the power that the units lack, in per unit.

    Attributes:
        scale: The excess for a unit of each row's value.
        tolerance: The excess above which a limit is violated.
    """

    def __init__(self, grid: Grid, *, after_outage: bool, **options: Any) -> None:
        self._options = {"after_outage": after_outage, **options}
        self.limits = Limits.of(grid, **self._options)
        more = {
            "kind": ["overload", "shortfall"],
            "element": ["switch", "gen"],
            "element_index": -1,
            "limit": [100.0, 0.0],
            "threshold": [100.0, _SHORTFALL_ROUNDING],
        }
        checks = pd.concat([self.limits.checks, pd.DataFrame(more)], ignore_index=True)
        self.limit, kind = checks["limit"].to_numpy(float), checks["kind"].to_numpy()
        self._applies = np.isfinite(self.limit)
        self.limit = np.where(self._applies, self.limit, 1.0)
        self.scale = np.select(
            [kind == "undervoltage", kind == "overvoltage", kind == "shortfall"],
            [-PER_VM_PU, PER_VM_PU, 1.0],
            1 / np.maximum(self.limit, 1e-9),
        )
        leeway = (checks["threshold"].to_numpy(float) - self.limit) * self.scale
        self.tolerance = np.where(self._applies, leeway, 0.0)
        self.labels = list(zip(kind, checks["element"], checks["element_index"].tolist(), strict=True))
        self.is_rating = kind == "overload"
        self.is_voltage = (kind == "undervoltage") | (kind == "overvoltage")
        limits = self.limits
        self.has_ratings = bool(limits.is_rated.any() or len(limits.switches) or len(limits.interfaces))
        self.n_branches, self.n_buses = len(grid.branches), len(grid.buses)
        self._of_grids: dict[Grid, Limits] = {grid: self.limits}

    def __len__(self) -> int:
        return len(self.scale)

    def branch_rows(self, grid: Grid) -> np.ndarray:
        """Where each of these branches stands in a grid with other switches closed, or -1."""
        ours, theirs = self.limits.grid.branches, grid.branches
        if len(ours) == len(theirs) and np.array_equal(ours.index, theirs.index):
            return np.arange(len(ours))
        return theirs.labels.get_indexer(ours.labels)

    def _limits_in(self, grid: Grid) -> Limits:
        if grid not in self._of_grids:
            self._of_grids = {self.limits.grid: self.limits, grid: Limits.of(grid, **self._options)}
        return self._of_grids[grid]

    def switches_in(self, grid: Grid) -> Any:
        """`Limits.switches` of a grid with other switches closed."""
        return self._limits_in(grid).switches

    def values(self, solver: Solver, max_p_mw: np.ndarray) -> np.ndarray:
        grid = solver.grid
        rows = self.branch_rows(solver.grid)
        closed = 0.0
        if (rows >= 0).sum() == len(grid.branches):
            values = self.limits.values(solver)
        else:
            own, count = self._limits_in(grid), len(grid.branches)
            values = own.values(solver)
            closed = np.delete(100 * values[:count] / own.allowed_percent, rows[rows >= 0]).max()
            values = np.concatenate([np.where(rows >= 0, values[rows], 0.0), values[count:]])
        return np.append(values, [closed, lacking(solver, max_p_mw)[0]])

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Minus infinity where there is no limit or no supply."""
        return np.where(self._applies & ~np.isnan(values), (values - self.limit) * self.scale, -np.inf)

    def value_of(self, excess: np.ndarray) -> np.ndarray:
        return self.limit + excess / self.scale


def shared_parts(solver: Solver) -> np.ndarray:
    """The control node and the island of each part whose units share its imbalance."""
    nodes = solver.system.controls.slack_nodes
    nodes = nodes[solver.system.kind[nodes[:, 0]] != DEAD]
    return np.column_stack([nodes[:, 0], solver.islands[nodes[:, 1]]])


def lacking(solver: Solver, max_p_mw: np.ndarray) -> tuple[float, int]:
    """The most that the units of a part give beyond their limits together, in per unit; and that part."""
    parts, sources = shared_parts(solver), solver.grid.sources
    if not solver.flow.redispatches or not len(parts):
        return np.nan, -1
    shares = solver.state.source_on & np.isin(sources.table, ("gen", "ext_grid"))
    beyond = solver.state.source_p - max_p_mw / solver.grid.base_mva
    island = solver.islands[sources.node]
    sums = [beyond[shares & (island == label)].sum() + solver.x[control, 0] for control, label in parts]
    worst = int(np.argmax(sums))
    return (sums[worst] if np.isfinite(sums[worst]) else np.nan), int(parts[worst, 1])
