"""The derivatives of limited quantities by the controls, in full AC: one transposed solve for each
quantity.
"""

from __future__ import annotations

import numpy as np

from pp_security import Solver
from pp_security.solver.kernels import PQ, PV, REF
from pp_security_controls._actions.effects import Effects
from pp_security_controls._criteria.rules import Rules, lacking, shared_parts


class Quantities:
    """Some numbers of a solved grid. Say what each is with the `add_` methods, and then ask for `slopes`."""

    def __init__(self, solver: Solver, count: int) -> None:
        self._solver, self._grid = solver, solver.grid
        self._voltages, self._power = np.nan_to_num(solver.voltages, nan=1.0), solver.branch_power()
        self._by_state = np.zeros((count, len(solver.x), 2))
        # What a quantity owes to a control directly, by the name of the control's `Term`: (quantity, rows,
        # weights).
        self._direct: list[tuple[str, int, np.ndarray, np.ndarray]] = []
        self._by_node: list[tuple[int, np.ndarray, complex, tuple[str, ...]]] = []

    def _add_ends(self, place: int, ends: np.ndarray, weights: np.ndarray) -> None:
        """The real part of a weighted sum of the power into branch ends, numbered as in a `Term`."""
        rows, side = np.divmod(ends, 2)
        nodes, state = self._grid.branches.nodes, self._solver.state
        near, far = nodes[rows, side], nodes[rows, 1 - side]
        v, power = self._voltages, self._power[rows, side]
        across = v[near] * (state.branch_admittance[rows, 1 + side] * v[far]).conj()
        across = np.where(state.branch_on[rows], across, 0)
        by_angle = (weights * 1j * across).real
        own = np.column_stack([by_angle, (weights * (2 * power - across)).real / np.abs(v[near])])
        other = np.column_stack([-by_angle, (weights * across).real / np.abs(v[far])])
        np.add.at(self._by_state[place], np.concatenate([near, far]), np.vstack([own, other]))
        self._direct.append(("branch", place, ends, -weights))

    def add_voltage(self, place: int, node: int, scale: float = 1.0) -> None:
        self._by_state[place, node, 1] += scale

    def add_balance(self, place: int, unit: int) -> None:
        """The output of a source that takes the imbalance of its node or its part, in per unit."""
        solver, grid = self._solver, self._grid
        node = grid.sources.node[unit]
        if solver.system.kind[node] != REF:
            parts = shared_parts(solver)
            self._by_state[place, parts[parts[:, 1] == solver.islands[node], 0], 0] = 1.0
            return
        share = 1 / (grid.sources.is_slack & solver.state.source_on & (grid.sources.node == node)).sum()
        ends = np.flatnonzero(grid.branches.nodes.ravel() == node)
        self._add_ends(place, ends, np.full(len(ends), share, dtype=complex))
        self._by_node.append(
            (place, np.array([node]), -share, ("injection", "source", "shunt", "added_power"))
        )

    def add_reactive(self, place: int, node: int) -> None:
        """The Q that the sources of a node give, in per unit."""
        grid, state = self._grid, self._solver.state
        ends = np.flatnonzero(grid.branches.nodes.ravel() == node)
        self._add_ends(place, ends, np.full(len(ends), -1j))
        susceptance = state.shunt_admittance[state.shunt_on & (grid.shunts.node == node)].imag.sum()
        self.add_voltage(place, node, -2 * susceptance * np.abs(self._voltages[node]))
        self._by_node.append(
            (place, np.array([node]), 1j, ("injection", "shunt", "added_power", "added_shunt"))
        )

    def add_limits(
        self, rows: np.ndarray, rules: Rules, excess: np.ndarray, max_p_mw: np.ndarray | None = None
    ) -> None:
        """The excess over some of the `rules`, as the first quantities."""
        grid, values, branch_rows = self._grid, rules.value_of(excess), rules.branch_rows(self._grid)
        first_interface = rules.n_branches + 2 * rules.n_buses
        first_switch = first_interface + len(rules.limits.interfaces)
        for place, row in enumerate(rows.tolist()):
            size = values[row] * rules.scale[row]
            if row < rules.n_branches:
                self._add_branch(place, branch_rows[row], rules, row, size)
            elif row < first_interface:
                self.add_voltage(
                    place, grid.bus_node[(row - rules.n_branches) % rules.n_buses], rules.scale[row]
                )
            elif row < first_switch:
                self._add_interface(place, row - first_interface, rules, size)
            elif row < len(rules) - 2:
                self._add_switch(place, row - first_switch, rules, size)
            elif row == len(rules) - 1 and max_p_mw is not None:
                island = lacking(self._solver, max_p_mw)[1]
                nodes = np.flatnonzero(self._solver.islands == island)
                self.add_balance(place, int(np.isin(grid.sources.node, nodes).argmax()))
                self._by_node.append((place, nodes, 1.0, ("source",)))

    def add_across(self, first: int, rows: np.ndarray, rules: Rules, excess: np.ndarray) -> None:
        """For some branches, the flow at right angles to the present one, which a loading's slope misses."""
        sizes, branch_rows = rules.value_of(excess) * rules.scale, rules.branch_rows(self._grid)
        for place, row in enumerate(rows.tolist(), first):
            self._add_branch(place, branch_rows[row], rules, row, -1j * sizes[row])

    def _add_branch(self, place: int, branch: int, rules: Rules, row: int, size: complex) -> None:
        limits, nodes = rules.limits, self._grid.branches.nodes[branch]
        vm_pu = np.abs(self._voltages[nodes]) if limits.by_current[row] else np.ones(2)
        side = int((np.abs(self._power[branch]) / vm_pu * limits.per_rating[row]).argmax())
        if branch >= 0 and (power := self._power[branch, side]):
            self._add_ends(place, np.array([2 * branch + side]), np.array([size / power]))
            if limits.by_current[row]:
                self.add_voltage(place, nodes[side], -size.real / vm_pu[side])

    def _add_interface(self, place: int, interface: int, rules: Rules, size: float) -> None:
        rows, side = np.divmod(rules.limits.interfaces.of_ends[interface].indices, 2)
        rows = rules.branch_rows(self._grid)[rows]
        if flow := self._power[rows, side].real.sum():
            self._add_ends(place, 2 * rows + side, np.full(len(rows), size / flow, dtype=complex))

    def _add_switch(self, place: int, switch: int, rules: Rules, size: float) -> None:
        solver, grid = self._solver, self._grid
        switches = rules.switches_in(grid)
        absorbed = np.where(solver.state.shunt_on, solver.state.shunt_admittance.conj(), 0)
        parts = {
            "branch": (switches.of_ends[switch], self._power.ravel()),
            "shunt": (switches.of_shunts[switch], absorbed * np.abs(self._voltages[grid.shunts.node]) ** 2),
            "injection": (switches.of_injections[switch], -solver.injection_power()),
            "source": (switches.of_sources[switch], -solver.source_power()),
        }
        power = sum(shares.data @ drawn[shares.indices] for shares, drawn in parts.values())
        if not power:
            return
        for name, (shares, _) in parts.items():
            if name == "branch":
                self._add_ends(place, shares.indices, shares.data * size / power)
            else:
                self._direct.append((name, place, shares.indices, -shares.data * size / power))
        node = switches.node[switch]
        self.add_voltage(place, node, -size / np.abs(self._voltages[node]))

    def slopes(self, effects: Effects) -> tuple[np.ndarray, np.ndarray]:
        """By unit of each control; and by node, such that the real part of slope times injected power
        is the change.

        Raises:
            ConvergenceError: The Jacobian is singular.
        """
        solver, n_nodes = self._solver, self._grid.n_nodes
        adjoint = solver.factorize().solve(self._by_state, transposed=True)[:, :n_nodes]
        kind = solver.system.kind[:n_nodes]
        by_power = adjoint[..., 0] * (kind >= PV) - 1j * adjoint[..., 1] * (kind >= PQ)
        by_set_point = adjoint[..., 1] * ((kind == PV) | (kind == REF))
        slopes = np.zeros((len(effects), len(adjoint)))
        for term in effects.terms(solver, solver.voltages):
            weights = (by_set_point if term.name == "set_point" else by_power)[:, term.nodes].astype(complex)
            for name, place, rows, direct in self._direct:
                if name == term.name:
                    weights[place] += (term.rows[:, None] == rows) @ direct
            for place, nodes, weight, names in self._by_node:
                if term.name in names:
                    weights[place] += weight * (
                        term.nodes == nodes[0] if len(nodes) == 1 else np.isin(term.nodes, nodes)
                    )
            np.add.at(slopes, term.genes, (weights * term.change).real.T)
        return slopes.T, by_power
