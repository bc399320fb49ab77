"""Which voltages and loadings a plan of `select_controls` may leave in a case."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_security import Grid, Solver
from pp_security.limits import Limit, voltage_limits
from pp_security_controls._criteria.rules import Rules

# Without it, a voltage that is outside an assumed limit would forbid nearly every change.
LEEWAY_PU = 0.01
# What equipment commonly stands.
HIGH_VM_PU = 1.1
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Demands:
    """The limits of the intact grid, or those after an outage.

    Attributes:
        rules: All of them, as `assess` reads them.
        stated: By bus, the voltage limits that the net or the user states. The others are assumed.
        assumed, overloads: What holds for those: "forbid" a violation, "no_worse", or "allow".
    """

    rules: Rules
    stated: np.ndarray
    assumed: str
    overloads: str

    @classmethod
    def of(
        cls,
        grid: Grid,
        bounds: tuple[Limit, Limit],
        *,
        after_outage: bool,
        assumed: str,
        overloads: str,
        **ratings: Any,
    ) -> Demands:
        stated = voltage_limits(grid, *bounds, emergency=after_outage).to_numpy()
        low, high = bounds
        rules = Rules(grid, after_outage=after_outage, min_vm_pu=low, max_vm_pu=high, **ratings)
        return cls(rules, stated, assumed, overloads)

    def band(self, vm_pu: np.ndarray | None, intact_pu: np.ndarray) -> np.ndarray:
        """What a plan must keep, in a case with these voltages by bus, or with no solution."""
        band = self.rules.limits.vm_pu
        if self.assumed != "no_worse":
            return band if self.assumed == "forbid" else self.stated
        lowest = np.zeros(len(band)) if vm_pu is None else vm_pu
        highest = intact_pu if vm_pu is None else np.fmax(vm_pu, intact_pu)
        low = np.where(lowest < band[:, 0], lowest - LEEWAY_PU, band[:, 0])
        # A grid that is run above the assumed limit evidently has a higher one, also after an outage.
        above = highest[(highest > band[:, 1]) & np.isinf(self.stated[:, 1])]
        ceiling = max(above.max() + LEEWAY_PU, HIGH_VM_PU) if len(above) else -np.inf
        high = np.maximum(band[:, 1], ceiling)
        return np.where(np.isfinite(self.stated), self.stated, np.column_stack([low, high]))

    def overload(self, solver: Solver, voltages: np.ndarray, *, solved: bool) -> np.ndarray:
        """The excess over each rating, by row of `rules`. Unless `solved`, switches are left out."""
        rules, values = self.rules, np.full(len(self.rules), np.nan)
        if not rules.has_ratings:
            return np.full(len(rules), -np.inf)
        if solved:
            values[:-2] = rules.limits.values(solver)
        else:
            state, v = solver.state, np.nan_to_num(voltages)[solver.grid.branches.nodes]
            currents = np.einsum("kij,kj->ki", state.branch_admittance.reshape(-1, 2, 2), v)
            power = np.where(state.branch_on[:, None], v * currents.conj(), 0) / state.branch_share[:, None]
            rows = rules.branch_rows(solver.grid)
            values[: len(rows)] = np.where(
                rows >= 0, rules.limits.loading_of(power[rows], np.abs(v[rows])), 0
            )
        return np.where(rules.is_rating, rules.excess(values), -np.inf)

    def allowed(self, before: np.ndarray | None) -> np.ndarray | float:
        """The `overload` that a plan may leave, given that without one."""
        if self.overloads == "allow":
            return np.inf
        if before is None:
            return _ROUNDING
        stays = (before <= self.rules.tolerance) | (self.overloads == "no_worse")
        return np.where(stays, np.maximum(before, 0.0), 0.0) + _ROUNDING
