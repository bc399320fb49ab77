"""What each control does to the power-flow equations, found by trying it on a solver.

So a kind of control needs no derivatives of its own to take part in the sensitivity ranking.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pp_security import Grid, Solver
from pp_security_controls._actions.control import Control

# For each quantity of `_quantities`: the rows that change, and by how much per unit of the control's value.
Effect = dict[str, tuple[np.ndarray, np.ndarray]]


class Term(NamedTuple):
    """Controls' effects on one quantity: a change of set point, or else of the power into a node."""

    name: str
    genes: np.ndarray
    rows: np.ndarray  # of the elements; for branches, twice the row plus the end
    nodes: np.ndarray
    change: np.ndarray


def _quantities(solver: Solver) -> dict[str, np.ndarray]:
    state, held = solver.state, np.zeros(solver.grid.n_nodes)
    held[list(state.held_vm_pu)] = list(state.held_vm_pu.values())
    return {
        "branch": np.where(state.branch_on[:, None], state.branch_admittance, 0),
        "shunt": np.where(state.shunt_on, state.shunt_admittance, 0),
        "injection": np.where(state.injection_on, state.injection_power, 0),
        "source": np.where(state.source_on, state.source_p, 0),
        "set_point": np.where(state.source_on, state.source_vm_pu, 0),
        "added_power": state.added_power.copy(),
        "added_shunt": state.added_admittance.copy(),
        "held": held,
    }


class Probe:
    """Tries controls, one at a time, on the grid as it is."""

    def __init__(self, grid: Grid) -> None:
        self._solver = Solver(grid, flow={"enforce_q_lims": True, "distributed_slack": False})
        self._before = _quantities(self._solver)

    def effect(self, control: Control) -> Effect:
        """From the nearest setting that changes anything, or else the two ends. Empty if none does."""
        ends = (control.span.low, control.span.high) if control.span and not len(control.values) else ()
        others = sorted({*control.values, *ends} - {control.present}, key=lambda v: abs(v - control.present))
        for value in dict.fromkeys([*others[:1], min(others), max(others)] if others else []):
            self._solver.reset()
            control.set(self._solver, value)
            effect = {}
            for name, after in _quantities(self._solver).items():
                before = self._before[name]
                if np.array_equal(after, before):
                    continue
                rows = np.unique(np.nonzero(np.abs(after - before) > 1e-12 * np.abs(before))[0])
                if name == "set_point":
                    rows = rows[np.unique(self._solver.grid.sources.node[rows], return_index=True)[1]]
                if len(rows):
                    effect[name] = rows, (after[rows] - before[rows]) / (value - control.present)
            if effect:
                return effect
        return {}


class Effects:
    """The effects of all controls, side by side."""

    def __init__(self, grid: Grid, effects: Sequence[Effect]) -> None:
        self._grid, self._count = grid, len(effects)
        self._parts: dict[str, tuple[np.ndarray, ...]] = {}
        for name in dict.fromkeys(name for effect in effects for name in effect if name != "held"):
            found = [(gene, *effect[name]) for gene, effect in enumerate(effects) if name in effect]
            pieces = [(np.full(len(rows), gene), rows, change) for gene, rows, change in found]
            self._parts[name] = tuple(np.concatenate(column) for column in zip(*pieces, strict=True))

    def __len__(self) -> int:
        return self._count

    def terms(self, solver: Solver, voltages: np.ndarray) -> Iterator[Term]:
        """What a unit of each control does at the nodes of a solver, while its voltages stand still."""
        grid = solver.grid
        state = solver.state
        v = np.nan_to_num(voltages)
        for name, (genes, rows, change) in self._parts.items():
            if name == "branch":
                ends = grid.branches.nodes[rows]
                currents = np.einsum("kij,kj->ki", change.reshape(-1, 2, 2), v[ends])
                lost = grid.branches.in_service[rows] & ~state.branch_on[rows]
                power = -v[ends] * currents.conj() * ~lost[:, None]
                yield Term(
                    name, genes.repeat(2), (2 * rows[:, None] + [0, 1]).ravel(), ends.ravel(), power.ravel()
                )
            elif name in ("set_point", "source"):
                yield Term(name, genes, rows, grid.sources.node[rows], change * state.source_on[rows])
            elif name == "injection":
                yield Term(name, genes, rows, grid.injections.node[rows], change * state.injection_on[rows])
            elif name == "shunt":
                nodes, lost = grid.shunts.node[rows], grid.shunts.in_service[rows] & ~state.shunt_on[rows]
                yield Term(name, genes, rows, nodes, -(np.abs(v[nodes]) ** 2) * change.conj() * ~lost)
            else:
                # A bus outage numbers the nodes anew.
                nodes = grid.nodes(self._grid.node_bus[rows])
                power = change if name == "added_power" else -(np.abs(v[nodes]) ** 2) * change.conj()
                yield Term(name, genes, rows, nodes, power)

    def power_mw(self) -> np.ndarray:
        """The active power that a unit of each control feeds in."""
        power = np.zeros(self._count)
        for name in {"source", "injection", "added_power"} & set(self._parts):
            genes, _, change = self._parts[name]
            power += np.bincount(genes, change.real, self._count)
        return power * self._grid.base_mva

    def slopes(
        self,
        solver: Solver,
        voltages: np.ndarray,
        per_p: np.ndarray,
        per_q: np.ndarray,
        per_vm_set: np.ndarray,
        multiplier: float = 1.0,
    ) -> np.ndarray:
        """The derivative of some quantity by each control, from its derivatives by node.

        A change of load is taken to grow with the `multiplier`. This only ranks moves, so it may be rough.
        """
        weight, slopes = np.nan_to_num(per_p - 1j * per_q), np.zeros(self._count)
        for term in self.terms(solver, voltages):
            per_unit = np.nan_to_num(per_vm_set) if term.name == "set_point" else weight
            gain = per_unit[term.nodes] * term.change * (multiplier if term.name == "injection" else 1.0)
            slopes += np.bincount(term.genes, gain.real, self._count)
        return slopes
