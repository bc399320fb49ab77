"""Which buses form one electrical node, and the nodes that elements add."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pp_security._schema import SWITCH_KINDS, SWITCHED_TABLES
from pp_security.grid._reading import Table, Tables


class Topology:
    """Nodes in order of creation: fused buses first, then those inside elements and behind open switches."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.bus, switch = tables["bus"], tables["switch"]
        self.bus_kv = self.bus.positive("vn_kv")
        self._kind = switch.frame["et"].to_numpy() if len(switch) else np.empty(0, dtype=object)
        known = np.isin(self._kind, ["b", *SWITCHED_TABLES])
        switch.refuse(~known, "must be 'b', 'l', 't' or 't3'", "et")
        self._closed = switch.numbers("closed") != 0

        couples = self._closed & (self._kind == "b")
        self.switch_ends = np.column_stack(
            [switch.positions(c, self.bus, couples) for c in ("bus", "element")]
        )
        couples &= self.bus.in_service[self.switch_ends].all(axis=1)
        self.impedance_switches = couples & (switch.numbers("z_ohm", 0.0) > 0)
        fuses = couples & ~self.impedance_switches
        unequal = ~np.isclose(*self.bus_kv[self.switch_ends].T)
        switch.refuse(fuses & unequal, "a closed switch joins buses of different vn_kv")
        count, self.bus_node = connected_components(
            _graph(self.switch_ends[fuses], len(self.bus)), directed=False
        )

        self.node_kv, self.node_in_service = np.empty(count), np.empty(count, dtype=bool)
        self.node_kv[self.bus_node], self.node_in_service[self.bus_node] = self.bus_kv, self.bus.in_service
        self.inner = {
            name: self.add_nodes(self.bus_kv[tables[name].positions(column, self.bus)])
            for name, column in (("trafo3w", "hv_bus"), ("xward", "bus"), ("ssc", "bus"))
        }

    def add_nodes(self, kv: np.ndarray) -> np.ndarray:
        first = len(self.node_kv)
        self.node_kv = np.concatenate([self.node_kv, kv])
        self.node_in_service = np.concatenate([self.node_in_service, np.ones(len(kv), dtype=bool)])
        return np.arange(first, len(self.node_kv))

    def at_bus(self, table: Table, column: str = "bus") -> dict[str, np.ndarray]:
        """The node and the bus of each row."""
        positions = table.positions(column, self.bus)
        return {"node": self.bus_node[positions], "bus": self.bus.index[positions]}

    def open_ends(self, table: Table, columns: tuple[str, ...]) -> np.ndarray:
        """For each row and each bus column, whether a switch there is open."""
        is_open = np.zeros((len(table), len(columns)), dtype=bool)
        opened = ~self._closed & (self._kind == SWITCH_KINDS.get(table.name))
        if opened.any():
            switch = self._tables["switch"]
            rows = switch.positions("element", table, opened)
            ends = np.column_stack([table.positions(column, self.bus) for column in columns])
            at_end = ends[rows] == switch.positions("bus", self.bus, opened)[:, None]
            switch.refuse(opened & ~at_end.any(axis=1), f"the bus is not an end of its {table.name}", "bus")
            is_open[rows[opened], at_end[opened].argmax(axis=1)] = True
        return is_open


def _graph(edges: np.ndarray, count: int) -> sparse.csc_matrix:
    return sparse.csc_matrix((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(count, count))


def elimination_rank(edges: np.ndarray, count: int, last: np.ndarray) -> np.ndarray:
    """Each node's place in a minimum-degree order, with the nodes `last` at the end."""
    links = _graph(np.concatenate([edges, edges[:, ::-1]]), count)
    # SciPy offers its orderings only through a factorisation, so give it a matrix that needs no pivoting.
    dominant = (sparse.diags(np.asarray(links.sum(axis=0)).ravel() + 1.0) - links).tocsc()
    options = {"SymmetricMode": True, "Equil": False}
    factors = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
    key = factors.perm_c.astype(np.int64)
    key[last] += count
    rank = np.empty(count, dtype=np.int64)
    rank[np.argsort(key)] = np.arange(count)
    return rank
