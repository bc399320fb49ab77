"""The derivatives of limited quantities by the controls, in full AC: one transposed solve for each
quantity.
"""

from __future__ import annotations

import numpy as np

from pp_security import Solver
from pp_security.solver.kernels import PQ, PV, REF
from pp_security_controls._actions.effects import Effects
from pp_security_controls._criteria.rules import Rules, lacking, shared_parts

# One quantity, or one for each entry of the arrays that go with it.
Places = int | np.ndarray


class Quantities:
    """Some numbers of a solved grid. Say what each is with the `add_` methods, and then ask for `slopes`."""

    def __init__(self, solver: Solver, count: int) -> None:
        self._solver, self._grid = solver, solver.grid
        self._voltages = np.nan_to_num(solver.voltages, nan=1.0)
        self._power = solver.branch_power()
        self._by_state = np.zeros((count, len(solver.x), 2))
        # What a quantity owes to a control directly, by the name of the control's `Term`: (quantities, rows,
        # weights).
        self._direct: list[tuple[str, Places, np.ndarray, np.ndarray]] = []
        self._by_node: list[tuple[Places, np.ndarray, complex, tuple[str, ...]]] = []

    def _add_ends(self, place: Places, ends: np.ndarray, weights: np.ndarray) -> None:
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
        places = np.broadcast_to(place, len(ends))
        np.add.at(self._by_state, (places, near), own)
        np.add.at(self._by_state, (places, far), other)
        self._direct.append(("branch", place, ends, -weights))

    def add_voltage(self, place: Places, node: int | np.ndarray, scale: float | np.ndarray = 1.0) -> None:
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

    def add_reactive(self, first: int, nodes: np.ndarray) -> None:
        """The Q that the sources give at each of some nodes, in per unit."""
        grid = self._grid
        state = self._solver.state
        places = first + np.arange(len(nodes))
        own, ends = np.nonzero(nodes[:, None] == grid.branches.nodes.ravel())
        self._add_ends(places[own], ends, np.full(len(ends), -1j))
        susceptance = np.bincount(
            grid.shunts.node, state.shunt_admittance.imag * state.shunt_on, grid.n_nodes
        )
        self.add_voltage(places, nodes, -2 * susceptance[nodes] * np.abs(self._voltages[nodes]))
        self._by_node.append((places, nodes, 1j, ("injection", "shunt", "added_power", "added_shunt")))

    def add_limits(
        self, rows: np.ndarray, rules: Rules, excess: np.ndarray, max_p_mw: np.ndarray | None = None
    ) -> None:
        """The excess over some of the `rules`, as the first quantities."""
        grid, sizes = self._grid, rules.value_of(excess) * rules.scale
        first_interface = rules.n_branches + 2 * rules.n_buses
        first_switch = first_interface + len(rules.limits.interfaces)
        places = np.flatnonzero(rows < rules.n_branches)
        self._add_branches(places, rows[places], rules, sizes[rows[places]])
        places = np.flatnonzero((rows >= rules.n_branches) & (rows < first_interface))
        nodes = grid.bus_node[(rows[places] - rules.n_branches) % rules.n_buses]
        self.add_voltage(places, nodes, rules.scale[rows[places]])
        for place in np.flatnonzero(rows >= first_interface).tolist():
            row = rows[place]
            size = sizes[row]
            if row < first_switch:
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
        sizes = (rules.value_of(excess) * rules.scale)[rows]
        self._add_branches(first + np.arange(len(rows)), rows, rules, -1j * sizes)

    def _add_branches(self, places: np.ndarray, rows: np.ndarray, rules: Rules, sizes: np.ndarray) -> None:
        if not len(rows):
            return
        limits = rules.limits
        branches = rules.branch_rows(self._grid)[rows]
        each = np.arange(len(rows))
        nodes, by_current = self._grid.branches.nodes[branches], limits.by_current[rows]
        vm_pu = np.where(by_current[:, None], np.abs(self._voltages[nodes]), 1.0)
        side = (np.abs(self._power[branches]) / vm_pu * limits.per_rating[rows]).argmax(axis=1)
        power = self._power[branches, side]
        flows = (branches >= 0) & (power != 0)
        self._add_ends(places[flows], (2 * branches + side)[flows], sizes[flows] / power[flows])
        self.add_voltage(places, nodes[each, side], -sizes.real / vm_pu[each, side] * (flows & by_current))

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
                    _add_matches(weights, place, rows, direct, term.rows)
            for place, nodes, weight, names in self._by_node:
                if term.name in names:
                    _add_matches(weights, place, nodes, np.full(len(nodes), weight), term.nodes)
            np.add.at(slopes, term.genes, (weights * term.change).real.T)
        return slopes.T, by_power


def _add_matches(
    weights: np.ndarray, place: Places, keys: np.ndarray, values: np.ndarray, columns: np.ndarray
) -> None:
    """Add each value in its quantity's row of `weights`, in the columns that have its key."""
    own, matching = np.nonzero(keys[:, None] == columns)
    np.add.at(weights, (np.broadcast_to(place, len(keys))[own], matching), values[own])
