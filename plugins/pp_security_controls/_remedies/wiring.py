"""The grid as a graph of buses: which switching resupplies load, and which would close a ring."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pp_security import Grid, Solver
from pp_security_controls._actions.switching import Line, Switch
from pp_security_controls._remedies.offer import Offer

_TRANSFORMERS = ("trafo", "trafo3w")


def _graph(edges: np.ndarray, count: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(count, count))


def _labels(edges: np.ndarray, count: int) -> np.ndarray:
    return connected_components(_graph(edges, count), directed=False)[1]


def _distinct(edges: np.ndarray) -> np.ndarray:
    """Parallel circuits are one way, and no ring."""
    return np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0)


def _couplers(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The places of each coupler's buses, and whether it is closed."""
    switches = grid.net.switch
    rows = switches["et"].to_numpy() == "b"
    ends = np.column_stack([grid.buses.get_indexer(switches[c].to_numpy()[rows]) for c in ("bus", "element")])
    known = (ends >= 0).all(axis=1)
    return ends[known], switches["closed"].to_numpy(bool)[rows][known]


class Wiring:
    """A zone is what lines and couplers can join. It is radial if, as it is run, each bus has one way to a
    transformer or slack. All the meshed zones and the slacks together are the root, from which the rest
    hangs.

    Attributes:
        ends: By control that switches, the places in `grid.buses` of its first and last bus.
        is_radial: By bus.
    """

    def __init__(self, intact: Solver, offer: Offer) -> None:
        self._grid = grid = intact.grid
        self._root = len(grid.buses)
        switching = {g: c for g, c in enumerate(offer.controls) if isinstance(c, Line | Switch)}
        self.genes = np.array(list(switching), dtype=np.int64)
        buses = [bus for control in switching.values() for bus in (control.buses[0], control.buses[-1])]
        self.ends = grid.buses.get_indexer(buses).reshape(-1, 2)
        rows = [
            grid.branches.find("line", c.index)[0] if isinstance(c, Line) else -1 for c in switching.values()
        ]
        self._line_rows = np.array(rows, dtype=np.int64)
        self.is_radial = self._radial_buses(intact)
        self._vertex = np.where(self.is_radial, np.arange(self._root), self._root)
        slack_buses = grid.sources.bus[grid.sources.is_slack & intact.state.source_on]
        self._vertex[grid.buses.isin(slack_buses)] = self._root

    def _radial_buses(self, intact: Solver) -> np.ndarray:
        grid, branches = self._grid, self._grid.branches
        is_trafo = np.isin(branches.table, _TRANSFORMERS)
        is_line = ~is_trafo & (branches.buses >= 0).all(axis=1)
        places = grid.buses.get_indexer(branches.buses[is_line].ravel()).reshape(-1, 2)
        zone = _labels(np.vstack([places, _couplers(grid)[0]]), self._root)
        on = intact.live_branches
        feeds = np.zeros(grid.n_nodes, dtype=bool)
        feeds[branches.nodes[on & is_trafo, 1]] = True
        feeds[grid.sources.node[grid.sources.is_slack & intact.state.source_on]] = True
        lines = _distinct(branches.nodes[on & is_line])
        lines = lines[(grid.node_bus[lines] >= 0).all(axis=1)]
        node_zone = np.zeros(grid.n_nodes, dtype=np.int64)
        node_zone[grid.bus_node] = zone
        # With the feeds of each zone as one vertex, a way between two of them is a ring too.
        vertex = np.where(feeds, grid.n_nodes + node_zone, np.arange(grid.n_nodes))
        edges, count = vertex[lines], grid.n_nodes + zone.max() + 1
        part = _labels(edges, count)
        has_ring = np.bincount(part[edges[:, 0]], minlength=count) >= np.bincount(part, minlength=count)
        return ~np.isin(zone, zone[has_ring[part[vertex[grid.bus_node]]]])

    def _edges(self, solver: Solver) -> np.ndarray:
        """The ways between supplied vertices."""
        grid, branches = solver.grid, solver.grid.branches
        places = grid.buses.get_indexer(branches.buses.ravel()).reshape(-1, 2)
        joined = solver.state.branch_on[:, None] & (places >= 0) & (grid.bus_node[places] == branches.nodes)
        edges = [places[joined.all(axis=1)]]
        windings = np.flatnonzero(branches.table == "trafo3w")
        for index in np.unique(branches.index[windings]):
            own = windings[branches.index[windings] == index]
            buses = places[own][joined[own]]
            edges.append(np.column_stack([buses[:-1], buses[1:]]))
        couplers, closed = _couplers(grid)
        found = np.vstack([*edges, couplers[closed]])
        found = self._vertex[_distinct(found[solver.energised[grid.bus_node[found]].all(axis=1)])]
        return found[found[:, 0] != found[:, 1]]

    def live_ends(self, solver: Solver) -> np.ndarray:
        """Whether each of `ends` has supply."""
        return solver.energised[solver.grid.bus_node[self.ends]]

    def resupplies(self, solver: Solver, plan: np.ndarray) -> np.ndarray:
        """Whether each of `genes` is open, and leads from a supplied bus to a dark one."""
        return (plan[self.genes] == 0) & (self.live_ends(solver).sum(axis=1) == 1)

    def n_rings(self, solver: Solver) -> int:
        """How many rings run through radial zones."""
        if not self.is_radial.any():
            return 0
        edges, count = self._edges(solver), self._root + 1
        return len(edges) - count + len(np.unique(_labels(edges, count)))

    def estimates(
        self, solver: Solver, by_power: np.ndarray, plan: np.ndarray, near: np.ndarray
    ) -> np.ndarray:
        """What operating each of `genes` adds to a quantity, from its slopes by node. It only ranks them."""
        grid, nodes = solver.grid, solver.grid.bus_node[self.ends]
        # A tie carries power from the leading to the lagging end.
        v = np.nan_to_num(solver.voltages)[nodes]
        carried = v[:, 0] * (-1j * (v[:, 0] - v[:, 1])).conj()
        closing = ((by_power[nodes[:, 1]] - by_power[nodes[:, 0]]) * carried).real
        # A line that opens leaves its flow at its ends. What a coupler would do has no slope.
        opening = np.where(near[self.ends].any(axis=1), 0.0, np.inf)
        lines, rows = self._line_rows >= 0, self._line_rows[self._line_rows >= 0]
        opening[lines] = (by_power[grid.branches.nodes[rows]] * solver.branch_power()[rows]).real.sum(axis=1)
        # Its own overload ends when a line opens, which the slopes by node do not show.
        own = lines & near[self.ends].all(axis=1)
        opening[own] = -np.abs(opening[own])
        return np.where(plan[self.genes] == 1, opening, closing)

    def exchanges(
        self, solver: Solver, ties: np.ndarray, closed: np.ndarray, near: np.ndarray
    ) -> Iterator[tuple[int, int]]:
        """Pairs of a tie to close and a place to open the ring that it makes, if that passes a bus of `near`.

        `ties` and `closed` are masks over `genes`.
        """
        graph = _graph(self._edges(solver), self._root + 1)
        parent = breadth_first_order(graph, self._root, directed=False)[1].tolist()
        vertices = self._vertex[self.ends].tolist()
        troubled = set(self._vertex[near].tolist()) - {self._root}
        openers: dict[frozenset[int], list[int]] = {}
        for place in np.flatnonzero(closed).tolist():
            openers.setdefault(frozenset(vertices[place]), []).append(int(self.genes[place]))
        for place in np.flatnonzero(ties).tolist():
            ring: set[frozenset[int]] = set()
            for vertex in vertices[place]:
                while parent[vertex] >= 0:
                    ring ^= {frozenset((vertex, parent[vertex]))}
                    vertex = parent[vertex]
            if any(way & troubled for way in ring):
                for gene in sorted(gene for way in ring for gene in openers.get(way, ())):
                    yield int(self.genes[place]), gene
