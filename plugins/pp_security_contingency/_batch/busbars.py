"""Bus outages that kernels can do: those of a bus that is a node by itself.

Its node dies and its branches go out. As in runpp, a line stays charged from its other end, where it is then
a shunt: a *stub*. Any other bus outage may split a node, which takes a `Solver`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security import Solver
from pp_security.limits import Limits

# Kernels do not list a stub's overload, so a `Solver` takes the lines that could have one at this voltage.
_HIGHEST_VM_PU = 1.5


class Stubs(NamedTuple):
    """A row for each line of some cases that is charged from one end only."""

    case: np.ndarray
    branch: np.ndarray
    end: np.ndarray
    admittance: np.ndarray


def stub_admittance(base: Solver) -> np.ndarray:
    """(branches, 2): what is left at each end of a line when the other is open; zero for other branches."""
    y, is_line = base.state.branch_admittance, (base.grid.branches.table == "line") & base.state.branch_on
    left = np.zeros((len(y), 2), dtype=complex)
    left[is_line] = y[is_line, ::3] - (y[is_line, 1] * y[is_line, 2])[:, None] / y[is_line, ::-3]
    return left


def lone_nodes(base: Solver, limits: Limits, buses: np.ndarray) -> np.ndarray:
    """For each bus its node, or -1 if its outage takes a `Solver`."""
    grid, branches = base.grid, base.grid.branches
    is_plain = (np.bincount(grid.bus_node, minlength=grid.n_nodes) == 1) & base.energised
    power = np.abs(stub_admittance(base)) * _HIGHEST_VM_PU**2
    allowed = np.minimum(limits.checks["threshold"].to_numpy()[: len(branches)], 100)
    is_special = limits.loading_of(power, np.full(power.shape, _HIGHEST_VM_PU)) > allowed
    is_special |= (power * grid.base_mva > limits.rating_mva).any(axis=1)
    is_special |= branches.nodes[:, 0] == branches.nodes[:, 1]
    if base.regulators is not None:
        of_banks = np.isin(np.arange(len(branches)), base.regulators.ladders.part_branch)
        is_special |= of_banks & (branches.table == "line")
    is_plain[branches.nodes[is_special]] = False
    nodes = grid.nodes(buses.tolist())
    return np.where(is_plain[nodes] & (len(limits.switches) == 0), nodes, -1)
