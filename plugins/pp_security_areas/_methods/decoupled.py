"""The default method: connected areas, each with a source, that disturb each other least."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pp_security import OptionError
from pp_security_areas._linear.model import QVModel, membership
from pp_security_areas._methods.cells import Cells, cells_of
from pp_security_areas._methods.interface import Partition
from pp_security_areas._methods.search import PILOTS, SIZE, SOURCES, Graph, join, refine


def decoupled(model: QVModel, *, n_areas: int | None = None) -> Partition:
    """Connected areas that cover the grid and have a source each, whatever the buses' numbers.

    It seeks low leakage, high modularity and no tiny area. Modularity alone sets the number of areas.
    """
    n_islands, n_sources = int(model.island.max()) + 1, int(model.has_source.sum())
    if n_areas is not None and n_areas < n_islands:
        raise OptionError(
            f"n_areas={n_areas} is impossible: areas are connected, and the grid has {n_islands} islands"
        )
    if n_areas is not None and n_areas > n_sources:
        raise OptionError(
            f"n_areas={n_areas} is impossible: each area needs a bus with a voltage source, such as an "
            f"ext_grid or gen, and the grid has {n_sources}. method='electrical_distance' needs none"
        )
    cells = cells_of(model, n_areas)
    graph = _graph(model, cells)
    if n_areas is None:
        n_areas = len(graph.totals) - len(_merges(graph, 0, by_gain=True))
    best_cost, best = np.inf, np.empty(0, dtype=np.int64)
    for by_gain in (True, False):
        cost, area = _refined_at_each_level(graph, _merges(graph, n_areas, by_gain), n_areas)
        if cost < best_cost - 1e-8:
            best_cost, best = cost, area
    if not np.bincount(best, graph.totals[:, PILOTS]).all():
        cost, area = _refined_at_each_level(graph, _merges_from_pairs(graph, n_areas), n_areas)
        best = area if cost < best_cost - 1e-8 else best
    first_cell = np.unique(best, return_index=True)[1]
    largest_first = np.lexsort((first_cell, -np.bincount(best, graph.totals[:, SIZE])))
    return Partition(np.argsort(largest_first)[best][cells.of_position])


def _graph(model: QVModel, cells: Cells) -> Graph:
    members = membership(cells.of_position)
    counts = members @ np.column_stack([np.ones(len(model)), model.has_source, ~model.has_source])
    pairs = np.stack([cells.affinity, cells.voltage], axis=2)
    totals = np.column_stack([counts, cells.voltage.sum(axis=0)])
    return Graph(
        *_neighbours(members @ model.links @ members.T), totals, (pairs + pairs.transpose(1, 0, 2)) / 2
    )


def _neighbours(links: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    upper = sparse.triu(links, 1)
    both = (upper + upper.T).tocsr().sorted_indices()
    return both.indptr.astype(np.int64), both.indices.astype(np.int64)


def _links(graph: Graph) -> sparse.csr_matrix:
    shape = (len(graph.totals),) * 2
    return sparse.csr_matrix((np.ones(len(graph.neighbour)), graph.neighbour, graph.start), shape=shape)


def _merges(graph: Graph, n_areas: int, by_gain: bool, n_complete: int = 0) -> np.ndarray:
    edges = np.column_stack(sparse.triu(_links(graph), 1).nonzero()).astype(np.int64)
    return join(
        edges,
        graph.totals,
        np.ascontiguousarray(graph.pairs[:, :, 0]),
        int(n_areas),
        by_gain,
        int(n_complete),
    )


def _merges_from_pairs(graph: Graph, n_areas: int) -> np.ndarray:
    """Merges that give a load bus to as many areas as can have one, by pairing sources with them first."""
    sources, loads = (np.flatnonzero(graph.totals[:, lacking] == 0) for lacking in (PILOTS, SOURCES))
    partner = maximum_bipartite_matching(_links(graph)[sources][:, loads].sorted_indices(), "column")
    pairs = np.sort(np.column_stack([sources[partner >= 0], loads[partner[partner >= 0]]]), axis=1)
    group = _groups(len(graph.totals), pairs)
    paired = _grouped(graph, group)
    # An island may have no load bus to give, and holding out for one would leave too many groups.
    for n_complete in range(n_areas, -1, -1):
        later = _merges(paired, n_areas, by_gain=False, n_complete=n_complete)
        if len(paired.totals) - len(later) == n_areas:
            break
    return np.vstack([pairs, np.unique(group, return_index=True)[1][later]])


def _groups(count: int, merges: np.ndarray) -> np.ndarray:
    """The group of each of `count` cells after some merges."""
    root = np.arange(count)
    for keep, drop in merges[::-1].tolist():
        root[drop] = root[keep]
    return np.unique(root, return_inverse=True)[1]


def _refined_at_each_level(graph: Graph, merges: np.ndarray, n_areas: int) -> tuple[float, np.ndarray]:
    """Undo the merges in stages, so that whole districts can change sides before single buses do."""
    n = len(graph.totals)
    if n - len(merges) != n_areas:
        # The kernel sizes its arrays by n_areas, and does not check its indices.
        raise OptionError(f"n_areas={n_areas} is impossible: the buses join into {n - len(merges)} areas")
    area, count, cost = _groups(n, merges), n_areas, 0.0
    while count < n:
        count = min(2 * count, n)
        group = _groups(n, merges[: n - count])
        coarse = np.empty(count, dtype=np.int64)
        coarse[group] = area
        cost = refine(_grouped(graph, group), coarse, int(n_areas))
        area = coarse[group]
    return cost, area


def _grouped(graph: Graph, group: np.ndarray) -> Graph:
    members = membership(group)
    if members.shape[0] == len(group):
        return graph
    pairs = np.stack([members @ (members @ graph.pairs[:, :, k]).T for k in range(2)], axis=2)
    links = members @ _links(graph) @ members.T
    return Graph(*_neighbours(links), members @ graph.totals, np.ascontiguousarray(pairs))
