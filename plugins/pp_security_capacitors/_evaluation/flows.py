"""Power flows of many plans at every load level."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, OptionError, Solver
from pp_security.solver.kernels import System, Work
from pp_security_capacitors._evaluation.newton import Base, linearise, newton_plans
from pp_security_capacitors._evaluation.sweep import build_tree, sweep_plans
from pp_security_capacitors._inputs.levels import SCALED_TABLES
from pp_security_planning import Profiles


class Flows:
    """Solves plans, by sweeps where the grid allows. Its methods are safe on several threads at once.

    Args:
        solver: A solver with no changes. It is left at the last level.
        levels: The table of `read_levels`.
        sites: The node of each site.
        exponent: A bank gives its rating times the voltage to this power.
        method: "auto", "sweep" or "newton".
        powers: Each element's own power at each level, in place of the levels' factors.
    """

    def __init__(
        self,
        solver: Solver,
        levels: pd.DataFrame,
        sites: np.ndarray,
        exponent: int,
        method: str,
        powers: Profiles | None = None,
    ) -> None:
        kind = solver.system.kind.copy()
        solutions = []
        for level, row in levels.iterrows():
            set_level(solver, row, powers)
            pool_zip_shares(solver)
            if not solver.try_solve():
                raise ConvergenceError(no_base_case(level, row))
            solutions.append((solver.system.power.copy(), solver.x.copy(), solver.voltages))
        power, x, voltages = map(np.array, zip(*solutions, strict=True))
        self._base, self._system = Base(power, x, kind, sites, exponent), solver.system
        # NaN marks a flow that failed, so a dead node gets a number, which no meter reads.
        self._voltages = np.nan_to_num(voltages, nan=1.0)
        self.base_mva, self.n_nodes, self.sites = solver.grid.base_mva, solver.grid.n_nodes, sites
        self._tree = None if method == "newton" else build_tree(solver, kind)
        if method == "sweep" and self._tree is None:
            raise OptionError(
                "power_flow='sweep' needs radial feeders in which only the slacks hold a voltage; use 'auto'"
            )
        self.method = "newton" if self._tree is None else "sweep"

    def solve(self, mvar: np.ndarray) -> np.ndarray:
        """Complex voltages (plans, levels, nodes) for `mvar` (plans, sites, levels); NaN if unsolved."""
        base, q = self._base, mvar / self.base_mva
        voltages = np.empty((len(q), *self._voltages.shape), dtype=complex)
        voltages[:] = np.nan if self._tree is None else self._voltages
        if self._tree is not None:
            sweep_plans(self._tree, base.power, base.sites, q, base.exponent, voltages)
        # Newton also takes over where a sweep fails, as it does close to voltage collapse.
        if np.isnan(voltages[:, :, 0]).any():
            newton_plans(*self._scratch(), base, q, voltages)
        return voltages

    def responses(
        self, mvar: np.ndarray, pool: np.ndarray, order: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """What `linearise` finds for one plan, with the levels in that order; None if it does not solve."""
        n_levels, n_nodes = self._voltages.shape
        voltages, changes = np.empty_like(self._voltages), np.empty((n_levels, len(pool), n_nodes), complex)
        solved = linearise(*self._scratch(), self._base, mvar / self.base_mva, pool, order, voltages, changes)
        return (voltages, changes) if solved else None

    def _scratch(self) -> tuple[System, Work]:
        return self._system.copy(), Work.like(self._system.pattern)


def no_base_case(level: int, row: pd.Series) -> str:
    return (
        f"the base case does not solve at level {level} (load factor {row.factor:g}), before any bank is "
        "added. pps.cpf(net) tells how much load the grid can carry"
    )


def pool_zip_shares(solver: Solver) -> None:
    """Give all that is at a node the plain mean of its loads' ZIP shares.

    That is what runpp does, even to sgens. It judges the plan, and one that sits at a limit must pass.
    """
    injections, power = solver.grid.injections, solver.system.power
    loads = (injections.table == "load") & solver.state.injection_on
    nodes, shares = injections.node[loads], injections.zip_shares[loads]
    if not shares[:, 1:].any():
        return
    count, mean = np.bincount(nodes, minlength=len(power)), np.zeros_like(power)
    np.add.at(mean, nodes, shares / count[nodes, None])
    mean[count == 0, 0] = 1 + 1j
    total = np.zeros(len(power), dtype=complex)
    np.add.at(total, injections.node, np.where(solver.state.injection_on, solver.state.injection_power, 0))
    generated = power.sum(axis=1) - total
    power[:] = total.real[:, None] * mean.real + 1j * total.imag[:, None] * mean.imag
    power[:, 0] += generated


def set_level(solver: Solver, level: pd.Series, powers: Profiles | None) -> None:
    grid = solver.grid
    solver.reset()
    if powers is not None:
        injections, sources = powers.take(np.array([level.name])).schedule(solver)
        solver.set_schedule(injections[0], sources[0])
        return
    for column, tables in SCALED_TABLES.items():
        for table in tables:
            scale = level[column] * grid.base_mva
            if table == "gen":
                rows = (grid.sources.table == table) & solver.state.source_on
                solver.set_power(table, grid.sources.index[rows], p_mw=grid.sources.p[rows] * scale)
                continue
            rows = (grid.injections.table == table) & solver.state.injection_on
            power = grid.injections.power[rows] * (scale if column == "generation_factor" else -scale)
            if table == "sgen" and solver.enforce_q_lims:
                power.imag = grid.injections.limited_power[rows].imag * scale
            solver.set_power(table, grid.injections.index[rows], p_mw=power.real, q_mvar=power.imag)
