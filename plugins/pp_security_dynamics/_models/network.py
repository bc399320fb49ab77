"""The network as the simulator sees it: admittances on 100 MVA, and their factors for one topology."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.sparse.linalg import splu

from pp_security import ConvergenceError, Grid, Solver
from pp_security_dynamics._kernels.layout import BASE_MVA, Factors
from pp_security_dynamics._kernels.network import substitute

TIE_ADMITTANCE = 1 / 1e-7j * np.array([1, -1, -1, 1])


class Network:
    """The solved grid. Whatever is neither a machine nor an infinite bus has become an admittance.

    Attributes:
        v: The voltage of each node, zero where it is dead.
        source_power, injection_power: The output of each of the grid's sources and injections.
        on: For "branches", "injections", "shunts" and "sources", which rows are in service at the start.
        admittance: For the same groups, each row's admittance. That of a gen or an ext_grid is zero.
    """

    def __init__(self, solver: Solver) -> None:
        self.grid = grid = solver.grid
        state, scale = solver.state, grid.base_mva / BASE_MVA
        self.v = np.nan_to_num(solver.voltages)
        self.energised = solver.energised
        self.vm_squared = np.where(self.energised, np.abs(self.v) ** 2, 1.0)
        self.source_power = solver.source_power() * scale
        self.is_unit = np.isin(grid.sources.table, ("gen", "ext_grid"))
        self.on = {
            "branches": state.branch_on,
            "injections": state.injection_on,
            "shunts": state.shunt_on,
            "sources": state.source_on & self.energised[grid.sources.node],
        }
        # What is off or dead takes its scheduled power if an event brings it in.
        running = state.injection_on & self.energised[grid.injections.node]
        injected = np.where(running, solver.injection_power(), state.injection_power) * scale
        self.injection_power = injected
        held = np.where(self.is_unit, 0, self.source_power)
        self.admittance = {
            "branches": state.branch_admittance * scale,
            "injections": -injected.conj() / self.vm_squared[grid.injections.node],
            "shunts": state.shunt_admittance * scale,
            "sources": -held.conj() / self.vm_squared[grid.sources.node],
        }
        for row in np.flatnonzero(grid.branches.table == "tcsc"):
            # The power flow may have moved its reactance.
            start, end = self.v[grid.branches.nodes[row]]
            if state.branch_on[row] and abs(start - end) > 1e-9:
                current = (solver.branch_power()[row, 0] * scale / start).conjugate()
                self.admittance["branches"][row] = current / (start - end) * np.array([1, -1, -1, 1])

    def with_breakers(self, switches: list[int]) -> Network:
        """The same operating point, with these closed bus-bus switches as branches that can open."""
        net, old = copy.copy(self.grid.net), self.grid
        net["switch"] = net["switch"].copy()
        # Any impedance makes a branch of it. Its admittance is replaced below.
        net["switch"].loc[switches, "z_ohm"] = 1.0
        split = copy.copy(self)
        split.grid = grid = Grid.of(net)
        added = (grid.branches.table == "switch") & np.isin(grid.branches.index, switches)
        was = np.zeros(grid.n_nodes, dtype=np.int64)
        was[grid.branches.nodes[~added]], was[grid.bus_node] = old.branches.nodes, old.bus_node
        was[grid.sources.node] = old.sources.node
        split.v, split.energised, split.vm_squared = self.v[was], self.energised[was], self.vm_squared[was]
        on, admittance = added.copy(), np.tile(TIE_ADMITTANCE, (len(added), 1))
        on[~added], admittance[~added] = self.on["branches"], self.admittance["branches"]
        split.on, split.admittance = self.on | {"branches": on}, self.admittance | {"branches": admittance}
        return split

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's angle without jumps of 360 degrees, and the part of it that vector groups cause.

        The tree crosses a phase shift only where no plain branch leads, so a shifter in a mesh adds nothing.
        """
        branches, n = self.grid.branches, self.grid.n_nodes
        angle, offset = np.angle(self.v), np.zeros(n)
        on = self.on["branches"] & self.energised[branches.nodes[:, 0]]
        nodes, shift = branches.nodes[on], np.angle(branches.ratio[on])
        if not shift.any() and np.ptp(angle) < np.pi:
            return angle, offset
        shifts: dict[tuple[int, int], float] = {}
        for k in np.argsort(-np.abs(shift)):
            start, end = nodes[k].tolist()
            shifts[start, end], shifts[end, start] = -shift[k], shift[k]
        weights = [1 + abs(value) for value in shifts.values()]
        tree = minimum_spanning_tree(
            sparse.csr_matrix((weights, np.array(list(shifts)).reshape(-1, 2).T), (n, n))
        )
        seen = np.zeros(n, dtype=bool)
        sources, running = self.grid.sources, self.on["sources"]
        for root in np.append(sources.node[running & sources.is_slack], sources.node[running]):
            if not seen[root]:
                order, parents = breadth_first_order(tree, root, directed=False)
                seen[order] = True
                for node, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
                    turn = shifts[parent, node]
                    offset[node] = offset[parent] + turn
                    angle[node] -= 2 * np.pi * round((angle[node] - angle[parent] - turn) / (2 * np.pi))
        return angle, offset


@dataclass(frozen=True, eq=False)
class Topology:
    """One state of the network, factorised once for every run that passes through it.

    Attributes:
        factors: Of the admittance matrix, in which the row of a dead or infinite node is the identity's.
        slot: Where a current into each node enters the right-hand side. The last slot discards it.
        live: Whether a machine or an infinite bus feeds each node.
        island: A label for each node.
    """

    factors: Factors
    slot: np.ndarray
    live: np.ndarray
    island: np.ndarray
    _responses: dict[tuple[int, int, complex], np.ndarray] = field(default_factory=dict)

    def response(self, start: int, end: int, turn: complex) -> np.ndarray:
        """The voltage drop at each node, and at earth, for a unit current through a port."""
        if (start, end, turn) not in self._responses:
            rhs, v = np.zeros((2, len(self.slot)), dtype=complex)
            rhs[self.slot[start]] += turn.conjugate()
            rhs[self.slot[end]] -= 1
            substitute(self.factors, rhs, v)
            self._responses[start, end, turn] = v
        return self._responses[start, end, turn]


def factorise(
    ends: np.ndarray, two_ports: np.ndarray, to_earth: np.ndarray, fed: np.ndarray, fixed_v: np.ndarray
) -> Topology:
    """Factorise the branches between `ends`, with an admittance to earth at each node.

    `fed` lists the nodes of running machines, and `fixed_v` is zero except at infinite buses.
    """
    n = len(to_earth)
    links = sparse.csr_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), (n, n))
    island = connected_components(links, directed=False)[1]
    is_fed = np.zeros(n, dtype=bool)
    is_fed[island[fed]] = is_fed[island[fixed_v != 0]] = True
    live = is_fed[island]
    free = live & (fixed_v == 0)

    rows = ends[:, [0, 0, 1, 1]].ravel()
    columns = ends[:, [0, 1, 0, 1]].ravel()
    values = two_ports.ravel()
    rhs = fixed_v.copy()
    np.subtract.at(rhs, rows, values * fixed_v[columns] * free[rows])
    inner, diagonal = free[rows] & free[columns], np.arange(n)
    entries = np.concatenate([values[inner], np.where(free, to_earth, 1)])
    places = (np.concatenate([rows[inner], diagonal]), np.concatenate([columns[inner], diagonal]))
    try:
        # The grid's nodes are in a minimum-degree order already.
        options = {"SymmetricMode": True, "Equil": False}
        lu = splu(sparse.csc_matrix((entries, places), (n, n)), "NATURAL", 0.01, 1, 1, options)
    except RuntimeError as error:
        raise ConvergenceError("the network is in resonance at its nominal frequency") from error

    upper = lu.U
    pivots = upper.diagonal()
    upper_at, upper_values = _updates(upper)
    fixed = np.zeros(n + 1, dtype=complex)
    fixed[lu.perm_r] = rhs
    factors = Factors(
        *_updates(lu.L),
        inverse_pivot=1 / pivots[lu.perm_c],
        upper_at=upper_at[::-1].copy(),
        upper=(upper_values / pivots[upper_at[:, 1]])[::-1].copy(),
        place=lu.perm_c.astype(np.uint32),
        fixed=fixed,
    )
    return Topology(factors, np.append(np.where(free, lu.perm_r, n), n), live, island)


def _updates(triangle: sparse.csc_matrix) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each entry off the diagonal, column by column, and its value."""
    columns = np.repeat(np.arange(triangle.shape[1]), np.diff(triangle.indptr))
    wanted = (triangle.indices != columns) & (triangle.data != 0)
    return np.column_stack([triangle.indices, columns])[wanted].astype(np.uint32), triangle.data[wanted]
