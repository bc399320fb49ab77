"""The grid linearised at a solution, seen from the user's buses."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_security import Grid, Solver
from pp_security.flow import Flow
from pp_security.solver.kernels import PQ, PV, REF, jacobian, mismatch
from pp_security_areas._linear.reduced import Reduced

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LOAD_TABLES = ("load", "motor", "asymmetric_load", "ward", "xward")
_LEAST_SLOPE = 1e-6
_AT_COLLAPSE = (
    "the Jacobian is singular: the grid is at a point of voltage collapse, where sensitivities are "
    "unbounded. pps.qv_modes works there"
)
_NO_LEVEL = (
    "the all-bus QV matrix is singular: without load, shunts or off-nominal taps, nothing fixes an island's "
    "voltage level once its sources are released. pps.qv_modes and the default area method do not need it"
)


def solved(net: pandapowerNet | Grid | Solver, flow: Flow) -> Solver:
    """A solution of our own. A solver keeps its changes and its own options."""
    if isinstance(net, Solver):
        return net.copy().solve()
    return Solver(net, flow=flow).solve()


class QVModel:
    """What an area method works on. Every array has one entry per *position*, and values are in per unit.

    A position is an energised bus, or a set of buses joined by closed switches. Star points and other nodes
    inside elements have none: their effect is part of the responses.

    Attributes:
        solver: The solved grid. Read it; do not change it.
        buses: The lowest bus of each position, in ascending order.
        nodes: The solver's node of each position.
        vm_pu: The voltages.
        island: The number of each position's island.
        has_source: Whether a voltage source is connected, be it regulating or at a limit.
        is_held: Whether a source holds the voltage now, or takes up any Mvar there to hold another bus.
        cache: A place for a method to keep what a sweep would compute again.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self.grid = solver, solver.grid
        grid, system = solver.grid, solver.system
        nodes = np.flatnonzero(solver.energised & (grid.node_bus >= 0))
        self.nodes = nodes[np.argsort(grid.node_bus[nodes])]
        self.buses = grid.node_bus[self.nodes]
        self.vm_pu = solver.x[self.nodes, 1]
        self.island = pd.factorize(solver.islands[self.nodes])[0]
        self._position = np.full(grid.n_nodes, -1)
        self._position[self.nodes] = np.arange(len(self))
        self._bus_position = self._position[grid.bus_node]

        kind = system.kind[: grid.n_nodes]
        self._regulators = np.flatnonzero((kind == REF) | (kind == PV))
        # A source with a slope is to a small change what a large shunt is.
        self._exact = self._regulators
        if len(system.droop):
            gain, slope = system.droop[self._regulators].T
            self._exact = self._regulators[slope <= _LEAST_SLOPE * gain]
        self._is_fixed = np.isin(self.nodes, system.regulated[self._exact])
        self.is_held = self._is_fixed | np.isin(self.nodes, self._exact)
        self._source_on = solver.state.source_on & solver.energised[grid.sources.node]
        self.has_source = kind[self.nodes] != PQ
        self.has_source[self.positions(grid.sources.bus[self._source_on])] = True
        self.cache: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.nodes)

    def positions(self, buses: np.ndarray) -> np.ndarray:
        """The position of each bus, or -1 for one without supply."""
        found = self.grid.buses.get_indexer(buses)
        return np.where(found >= 0, self._bus_position[found], -1)

    def by_bus(self, values: np.ndarray, columns: Any, keep: np.ndarray | None = None) -> pd.DataFrame:
        """A row per position as a table over the energised buses, or over those whose position is kept."""
        shown = self._bus_position >= 0
        if keep is not None:
            shown &= keep[self._bus_position]
        return pd.DataFrame(values[self._bus_position[shown]], index=self.grid.buses[shown], columns=columns)

    def response(self, q: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The change of every voltage for each row of reactive injections, with the sources regulating."""
        answer = np.zeros(q.shape)
        answer[:, ~self.is_held] = self._regular.solve(q[:, ~self.is_held], transposed=transposed)
        return answer

    @cached_property
    def links(self) -> sparse.csr_matrix:
        """The size of the admittance between neighbours. A trafo3w links each pair of its buses."""
        branches, state, n = self.grid.branches, self.solver.state, self.grid.n_nodes
        live = self.solver.live_branches
        size = np.abs(state.branch_admittance[live, 1:3]).mean(axis=1)
        graph = sparse.csr_matrix((size, tuple(branches.nodes[live].T)), shape=(n, n))
        graph = graph + graph.T
        inner = np.flatnonzero(self.grid.node_bus < 0)
        count, element = connected_components(graph[inner][:, inner], directed=False)
        arms = graph[self.nodes][:, inner] @ membership(element, count).T
        per_total = sparse.diags(1 / np.maximum(np.asarray(arms.sum(axis=0)).ravel(), 1e-300))
        upper = sparse.triu(graph[self.nodes][:, self.nodes] + arms @ per_total @ arms.T, 1)
        return (upper + upper.T).tocsr()

    def _blocks(self, kind: np.ndarray) -> np.ndarray:
        system, x, work = self.solver.system, self.solver.x, self.solver.work
        mismatch(system, x, work)
        jacobian(system._replace(kind=kind), x, work)
        blocks = work.lu.copy()
        if len(system.droop):
            # Each row is to be in per unit: of the voltage where that is held, and else of Q.
            scale = np.where(np.isin(np.arange(len(kind)), self._exact), *system.droop.T)
            scale[(kind != PV) & (kind != REF) | (scale == 0)] = 1.0
            blocks[:, 2:] /= np.repeat(scale, np.diff(system.pattern.lu_start).astype(np.int64))[:, None]
        return blocks

    @cached_property
    def _classical(self) -> Reduced:
        system = self.solver.system
        return Reduced(system.pattern, self._blocks(system.kind), self.nodes[~self.is_held], _AT_COLLAPSE)

    @cached_property
    def _regular(self) -> Reduced:
        self._classical.require_regular()
        return self._classical

    @cached_property
    def _all_bus(self) -> Reduced:
        """Henriques's matrix: every source gives up its voltage, and slacks keep only their angle."""
        system = self.solver.system
        kind = system.kind.copy()
        kind[self._regulators] = PQ
        blocks = self._blocks(kind)
        blocks[:, :2] = self._classical.blocks[:, :2]
        return Reduced(system.pattern, blocks, self.nodes, _NO_LEVEL)

    def _as_injections(self, change: np.ndarray) -> np.ndarray:
        """Clear what the solver would read as a new set point or angle, in (cases, nodes, 2) injections."""
        system = self.solver.system
        change[:, system.kind == REF, 0] = 0.0
        # Mvar at the bus of one unit of a group shift the shares of the others.
        gain, slope = system.droop[self._exact].T if len(system.droop) else (1.0, 0.0)
        change[:, self._exact, 1] *= slope / gain
        return change

    @cached_property
    def _regulator_buses(self) -> np.ndarray:
        """For each regulating node, the lowest bus at which one of its sources is connected."""
        sources = self.grid.sources
        lowest = pd.Series(sources.bus[self._source_on]).groupby(sources.node[self._source_on]).min()
        lowest = lowest.reindex(self._regulators, fill_value=-1).to_numpy()
        return np.where(lowest >= 0, lowest, self.grid.node_bus[self._regulators])

    @cached_property
    def _output_rows(self) -> sparse.csr_matrix:
        pattern, size = self._all_bus.pattern, self._all_bus.size
        structure = (pattern.lu_column.astype(np.int32), pattern.lu_start.astype(np.int32))
        q_rows = sparse.bsr_matrix((self._all_bus.blocks[:, None, 2:], *structure), shape=(size, 2 * size))
        return q_rows.tocsr()[self._regulators]

    def _source_outputs(self, states: np.ndarray) -> np.ndarray:
        """The (regulating nodes, cases) changes of reactive output that go with changes of state."""
        return self._output_rows @ states.reshape(len(states), 2 * self._all_bus.size).T

    def _by_source_bus(self, outputs: np.ndarray, columns: Any) -> pd.DataFrame:
        index = pd.Index(self._regulator_buses, name="source_bus")
        return pd.DataFrame(outputs, index=index, columns=columns).groupby(level=0).sum()


def membership(labels: np.ndarray, count: int | None = None) -> sparse.csr_matrix:
    """A row of ones for each label, over the entries that have it. A negative label is in no row."""
    members = np.flatnonzero(labels >= 0)
    shape = (int(labels.max(initial=-1)) + 1 if count is None else count, len(labels))
    return sparse.csr_matrix((np.ones(len(members)), (labels[members], members)), shape=shape)
