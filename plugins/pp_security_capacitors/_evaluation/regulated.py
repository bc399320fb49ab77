"""Plans judged with the regulators acting, so that no bank is bought for what a tap changer does anyway."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_security import ConvergenceError, Solver
from pp_security.solver.kernels import Regulators, Work, solve_persistently, solve_regulated
from pp_security_capacitors._evaluation.flows import no_base_case, pool_zip_shares, set_level
from pp_security_capacitors._evaluation.meters import N_READINGS, Meters, measure, metered_branches
from pp_security_planning import Profiles


def has_acting_regulators(solver: Solver) -> bool:
    return solver.regulators is not None or bool(len(solver.system.droop))


class RegulatedFlows:
    """At each level the devices start where the net has them, as in a power flow of the planned net."""

    def __init__(
        self, solver: Solver, levels: pd.DataFrame, sites: np.ndarray, exponent: int, powers: Profiles | None
    ) -> None:
        self._sites, self._exponent, self._base_mva = sites, exponent, solver.grid.base_mva
        self._n_nodes = solver.grid.n_nodes
        is_metered = metered_branches(solver)
        self._meter_of = np.where(is_metered, np.cumsum(is_metered) - 1, -1)
        self._levels = []
        for level, row in levels.iterrows():
            set_level(solver, row, powers)
            pool_zip_shares(solver)
            system, regulators = solver.system.copy(), solver.regulators and solver.regulators.copy()
            if not solver.try_solve():
                raise ConvergenceError(no_base_case(level, row))
            self._levels.append((system, regulators, solver.x.copy()))

    def readings(self, meters: Meters, mvar: np.ndarray) -> np.ndarray:
        """As `measure`, for `mvar` (plans, sites, levels)."""
        found = np.full((N_READINGS, len(mvar), len(self._levels)), np.nan)
        work = Work.like(self._levels[0][0].pattern)
        for plan, level in np.ndindex(found.shape[1:]):
            system, regulators, x = self._levels[level]
            system, regulators, x = system.copy(), regulators and regulators.copy(), x.copy()
            np.add.at(
                system.power[:, self._exponent], self._sites, 1j * mvar[plan, :, level] / self._base_mva
            )
            if regulators is None:
                solved = solve_persistently(system, x, work) >= 0
                own = meters
            else:
                solved = solve_regulated(system, regulators, x, work) >= 0
                own = self._after_moves(meters, regulators)
            if solved:
                found[:, plan, level] = measure(own, work.v[None, None, : self._n_nodes].copy())[:, 0, 0]
        return found

    def _after_moves(self, meters: Meters, regulators: Regulators) -> Meters:
        admittance, ladders = meters.admittance.copy(), regulators.ladders
        parts = np.flatnonzero((ladders.part_shunt < 0) & (self._meter_of[ladders.part_branch] >= 0))
        admittance[self._meter_of[ladders.part_branch[parts]]] = regulators.stamped[parts]
        return meters._replace(admittance=admittance)
