"""What an outage cuts off, by graph search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pp_security.solver import kernel
from pp_security_contingency._batch.outage_changes import Effects

# The columns of what a case loses. A graph search fills the first five: also the units that could supply
# what is cut off, and the slacks, ends of DC links and remotely held buses in it. A solver counts the parts
# that split off and live, and a power flow fills the last two.
LOST_BUSES, LOST_LOAD, LOST_GENERATION, LOST_UNITS, LOST_TIES, LIVE_ISLANDS, SHORTFALL, SURPLUS = range(8)
N_SEARCHED, N_LOSSES = 5, 8


class Graph(NamedTuple):
    """The live branches at each node, with those that lead towards a slack last."""

    start: np.ndarray
    neighbour: np.ndarray
    branch: np.ndarray
    is_slack: np.ndarray
    at_stake: np.ndarray  # (nodes, N_SEARCHED): what is lost with each node


class Trail(NamedTuple):
    """Scratch arrays of the search. `is_off`, `is_dead` and `seen` are clear between cases."""

    is_off: np.ndarray
    is_dead: np.ndarray
    seen: np.ndarray
    stack: np.ndarray
    found: np.ndarray  # the dead nodes come first

    @staticmethod
    def of(n_nodes: int, n_branches: int) -> Trail:
        flags = (np.zeros(size, dtype=bool) for size in (n_branches, n_nodes, n_nodes))
        return Trail(*flags, *np.zeros((2, n_nodes), dtype=np.int64))


def build_graph(ends: np.ndarray, live: np.ndarray, is_slack: np.ndarray, at_stake: np.ndarray) -> Graph:
    n, rows = len(is_slack), np.flatnonzero(live)
    here, there, branch = ends[rows].ravel(), ends[rows, ::-1].ravel(), np.repeat(rows, 2)
    links = sparse.csr_matrix((np.ones(len(here)), (here, there)), shape=(n, n))
    hops = dijkstra(links, indices=np.flatnonzero(is_slack), unweighted=True, min_only=True)
    order = np.lexsort((-hops[there], here))
    return Graph(
        np.searchsorted(here[order], np.arange(n + 1)), there[order], branch[order], is_slack, at_stake
    )


@kernel(allocates=False)
def _explore(graph: Graph, trail: Trail, origin: int, n_dead: int) -> int:
    """Search from a node until a slack turns up. If none does, add all that was reached to the dead nodes.

    The way towards a slack is tried first, so the cost is about the distance to it, and not the grid's size.
    """
    trail.stack[0], trail.found[n_dead], trail.seen[origin] = origin, origin, True
    depth, reached, supplied = 1, n_dead + 1, False
    while depth and not supplied:
        depth -= 1
        node = trail.stack[depth]
        supplied = graph.is_slack[node]
        for p in range(graph.start[node], graph.start[node + 1]):
            other = graph.neighbour[p]
            if not trail.seen[other] and not trail.is_off[graph.branch[p]]:
                trail.stack[depth], trail.found[reached], trail.seen[other] = other, other, True
                depth, reached = depth + 1, reached + 1
    for k in range(n_dead, reached):
        trail.seen[trail.found[k]], trail.is_dead[trail.found[k]] = False, not supplied
    return n_dead if supplied else reached


@kernel(allocates=False)
def _add_part(graph: Graph, trail: Trail, first: int, end: int, lost: np.ndarray) -> None:
    """Add what is lost with some dead nodes that hang together. Their units count only if they have load."""
    load, units = lost[LOST_LOAD], lost[LOST_UNITS]
    for k in range(first, end):
        for column in range(N_SEARCHED):
            lost[column] += graph.at_stake[trail.found[k], column]
    if lost[LOST_LOAD] == load:
        lost[LOST_UNITS] = units


@kernel(allocates=False)
def cut_off(graph: Graph, effects: Effects, trail: Trail, case: np.ndarray, lost: np.ndarray) -> int:
    """Mark a case's branches and dead nodes in the trail, fill `lost`, and return how many nodes are dead."""
    for element in case:
        for p in range(effects.start[element], effects.start[element + 1]):
            trail.is_off[effects.branch[p]] |= effects.share[element] == 1
    for column in range(N_SEARCHED):
        lost[column] = 0.0
    n_dead = 0
    for element in case:
        if effects.bus_node[element] >= 0:
            trail.found[n_dead], trail.is_dead[effects.bus_node[element]] = effects.bus_node[element], True
            n_dead += 1
    # A bus that goes out is not cut off, and its units cannot save it.
    _add_part(graph, trail, 0, n_dead, lost)
    lost[LOST_BUSES] = lost[LOST_UNITS] = 0.0
    for element in case:
        for p in range(effects.start[element], effects.start[element + 1]):
            for end in range(2):
                if not trail.is_dead[effects.ends[effects.branch[p], end]]:
                    first, n_dead = (
                        n_dead,
                        _explore(graph, trail, effects.ends[effects.branch[p], end], n_dead),
                    )
                    _add_part(graph, trail, first, n_dead, lost)
    for element in case:
        if effects.node[element] >= 0 and not trail.is_dead[effects.node[element]]:
            lost[LOST_LOAD] += effects.lost_mw[element, 0]
            lost[LOST_GENERATION] += effects.lost_mw[element, 1]
    return n_dead


@kernel(allocates=False)
def clear(effects: Effects, trail: Trail, case: np.ndarray, n_dead: int) -> None:
    for element in case:
        for p in range(effects.start[element], effects.start[element + 1]):
            trail.is_off[effects.branch[p]] = False
    for k in range(n_dead):
        trail.is_dead[trail.found[k]] = False


@kernel(allocates=False)
def losses(graph: Graph, effects: Effects, trail: Trail, cases: np.ndarray, lost: np.ndarray) -> None:
    for c in range(len(cases)):
        clear(effects, trail, cases[c], cut_off(graph, effects, trail, cases[c], lost[c]))


@kernel(allocates=False)
def list_cut_off(
    graph: Graph, effects: Effects, trail: Trail, cases: np.ndarray, lost: np.ndarray, found: np.ndarray
) -> int:
    """Write a row (case, node) into `found` for each node with a bus that a case cuts off, and count them."""
    count = 0
    for c in range(len(cases)):
        n_dead = cut_off(graph, effects, trail, cases[c], lost[c])
        n_named = 0
        for element in cases[c]:
            n_named += effects.bus_node[element] >= 0
        for k in range(n_named, n_dead):
            if graph.at_stake[trail.found[k], LOST_BUSES] > 0:
                found[count, 0], found[count, 1] = c, trail.found[k]
                count += 1
        clear(effects, trail, cases[c], n_dead)
    return count
