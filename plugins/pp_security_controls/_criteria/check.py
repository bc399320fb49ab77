"""A plan written into a copy of the net, and solved there by pandapower."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, Grid, Solver, UnsupportedError
from pp_security.confirm import run_pandapower
from pp_security.outages import Outage, net_after
from pp_security_controls._actions.control import Cells, edited_tables
from pp_security_controls._criteria.cases import Trial
from pp_security_controls._tables import outage_column

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_AGREEMENT_PU = 1e-5


def net_with(grid: Grid, cells: Cells, outage: Outage, scratch: pandapowerNet | None = None) -> pandapowerNet:
    """A copy of the net with a plan and an outage. A `scratch` copy saves copying the other tables again."""
    net = copy.deepcopy(grid.net) if scratch is None else copy.copy(scratch)
    net.update(edited_tables(net, cells))
    return net_after(net, outage)


class Checker:
    """Collects a row for each check."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._scratch = grid, copy.deepcopy(grid.net)
        self._rows: list[dict[str, Any]] = []

    def check(self, name: str, cells: Cells, trials: Sequence[Trial]) -> bool:
        """Whether runpp confirms every one of a plan's cases."""
        rows = [
            {"plan": name, "outage": trial.case.outage, **self._compare(cells, trial)} for trial in trials
        ]
        self._rows += rows
        return all(row["confirmed"] for row in rows)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows).assign(outage=outage_column([row["outage"] for row in self._rows]))

    def _compare(self, cells: Cells, trial: Trial) -> dict[str, Any]:
        plain = self._runpp(cells, trial)
        error = _difference(plain, trial.vm_pu)
        if trial.voltages is None:
            # Holding every unit that ever met a limit, runpp can converge beyond the collapse.
            status, error = "no_solution", math.nan
        elif error <= _AGREEMENT_PU:
            status = "agrees"
        elif self._agrees(cells | released_set_points(trial.solver, trial.voltages), trial):
            status = "agrees_when_released"
        else:
            status = "diverged" if np.isnan(plain).all() else "differs"
        within = bool(np.fmax.reduce(np.abs(plain - np.clip(plain, *trial.case.band.T))) <= _AGREEMENT_PU)
        # Where runpp's own answer differs, it must at least keep the limits that ours keeps.
        excused = status == "agrees_when_released" and (within or trial.excess_pu > 0)
        return {
            "status": status,
            "vm_error_pu": error,
            "min_vm_pu": np.fmin.reduce(plain),
            "max_vm_pu": np.fmax.reduce(plain),
            "within_limits": within,
            "confirmed": excused or status in ("agrees", "no_solution"),
        }

    def _agrees(self, cells: Cells, trial: Trial) -> bool:
        return _difference(self._runpp(cells, trial), trial.vm_pu) <= _AGREEMENT_PU

    def _runpp(self, cells: Cells, trial: Trial) -> np.ndarray:
        """The voltage of each bus, or all NaN if runpp finds none."""
        net = net_with(self._grid, cells, trial.case.outage, self._scratch)
        try:
            net = run_pandapower(net, trial.solver.flow, trial.solver if trial.solved else None)
        except (ConvergenceError, UnsupportedError):
            return np.full(len(self._grid.buses), np.nan)
        return net.res_bus.vm_pu.reindex(self._grid.buses).to_numpy(float)


def _difference(theirs: np.ndarray, ours: np.ndarray) -> float:
    if (np.isnan(theirs) != np.isnan(ours)).any():
        return math.inf
    return float(np.fmax.reduce(np.abs(theirs - ours)))


def released_set_points(solver: Solver, voltages: np.ndarray) -> Cells:
    """Set points with which no unit starts beyond a Q limit, so that runpp traps none there.

    runpp puts every unit that is past a limit on it at once, and never lets one go. A unit that truly sits
    at a limit gets the voltage that it has there. runpp still enforces the limits.
    """
    cells = {}
    sources, vm_pu = solver.grid.sources, np.abs(voltages)
    off_set_point = np.abs(vm_pu[sources.node] - solver.state.source_vm_pu) > 1e-9
    for row in np.flatnonzero(off_set_point & solver.state.source_on):
        column = {"gen": "vm_pu", "dcline": f"vm_{sources.part[row]}_pu"}.get(sources.table[row])
        if column:
            cells[str(sources.table[row]), int(sources.index[row]), column] = vm_pu[sources.node[row]]
    return cells
