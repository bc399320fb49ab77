"""The status and the value of each element."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_security.grid import Grid


@dataclass
class State:
    """What a solver's setters change, row for row with the grid's elements. Read it; do not write to it."""

    branch_on: np.ndarray
    branch_admittance: np.ndarray
    injection_on: np.ndarray
    injection_power: np.ndarray
    source_on: np.ndarray
    source_p: np.ndarray
    source_vm_pu: np.ndarray
    shunt_on: np.ndarray
    shunt_admittance: np.ndarray
    added_power: np.ndarray  # per node
    added_admittance: np.ndarray
    branch_share: np.ndarray  # the share of its `parallel` circuits that a branch still has
    is_stopped: np.ndarray  # per source: an end of a DC link that is off only because one end is dead
    held_vm_pu: dict[int, float] = field(default_factory=dict)
    # Whether `source_p` is the solved dispatch of the intact grid, from which all units make up a change.
    is_dispatched: bool = False
    keeps_p_limits: bool = True
    # Of each regulator that moves through positions, and the set point of each unit that has a regulator.
    position: np.ndarray = field(default_factory=lambda: np.empty(0))
    remote_vm_pu: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, grid: Grid, enforce_q_lims: bool) -> State:
        alive, injections = grid.node_in_service, grid.injections
        branch_on = grid.branches.in_service & alive[grid.branches.nodes].all(axis=1)
        has_its_branch = np.append(branch_on, True)[grid.shunt_branch]
        return cls(
            branch_on=branch_on,
            branch_admittance=grid.branches.admittance.copy(),
            injection_on=injections.in_service & alive[injections.node],
            injection_power=(injections.limited_power if enforce_q_lims else injections.power).copy(),
            source_on=grid.sources.in_service & alive[grid.sources.node],
            source_p=grid.sources.p.copy(),
            source_vm_pu=grid.sources.vm_pu.copy(),
            shunt_on=grid.shunts.in_service & alive[grid.shunts.node] & has_its_branch,
            shunt_admittance=grid.shunts.admittance.copy(),
            added_power=np.zeros(grid.n_nodes, dtype=complex),
            added_admittance=np.zeros(grid.n_nodes, dtype=complex),
            branch_share=np.ones(len(grid.branches)),
            is_stopped=np.zeros(len(grid.sources), dtype=bool),
        )

    def copy(self) -> State:
        return State(**{name: copy.copy(value) for name, value in vars(self).items()})


def total(index: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Sum real or complex values by index."""
    real = np.bincount(index, values.real, n).astype(float, copy=False)
    return real + 1j * np.bincount(index, values.imag, n) if np.iscomplexobj(values) else real


def islands_of(grid: Grid, branch_on: np.ndarray) -> np.ndarray:
    ends = grid.branches.nodes[branch_on]
    graph = sparse.csr_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(grid.n_nodes,) * 2)
    return connected_components(graph, directed=False)[1]
