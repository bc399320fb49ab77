"""The default method: connected areas, each with a source, that disturb each other least."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_security import OptionError
from pp_security_areas._cells import Cells, cells_of
from pp_security_areas._methods import Partition
from pp_security_areas._model import QVModel, membership
from pp_security_areas._search import SIZE, Graph, join, refine

W = 1.0


def decoupled(model: QVModel, *, n_areas: int | None = None) -> Partition:
    """Connected areas that cover the grid and have a source each, whatever the buses' numbers.

    It minimises the mean leakage of the areas less their modularity, which alone sets their number.
    """
    n_islands, n_sources = int(model.island.max()) + 1, int(model.has_source.sum())
    if n_areas is not None and n_areas < n_islands:
        raise OptionError(
            f"n_areas={n_areas} is impossible: an area is connected, and the grid has {n_islands} energised islands"
        )
    if n_areas is not None and n_areas > n_sources:
        raise OptionError(
            f"n_areas={n_areas} is impossible: each area needs a bus with a voltage source (ext_grid, gen, svc "
            f"or the like), and the grid has {n_sources}. method='electrical_distance' needs none"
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


def _merges(graph: Graph, n_areas: int, by_gain: bool) -> np.ndarray:
    edges = np.column_stack(sparse.triu(_links(graph), 1).nonzero()).astype(np.int64)
    return join(edges, graph.totals, np.ascontiguousarray(graph.pairs[:, :, 0]), int(n_areas), by_gain)


def _groups(count: int, merges: np.ndarray) -> np.ndarray:
    """The group of each of `count` cells after some merges."""
    root = np.arange(count)
    for keep, drop in merges[::-1].tolist():
        root[drop] = root[keep]
    return np.unique(root, return_inverse=True)[1]


def _refined_at_each_level(graph: Graph, merges: np.ndarray, n_areas: int) -> tuple[float, np.ndarray]:
    """Undo the merges in stages, so that whole districts can change sides before single buses do."""
    n = len(graph.totals)
    area, count, cost = _groups(n, merges), n_areas, 0.0
    while count < n:
        count = min(2 * count, n)
        group = _groups(n, merges[: n - count])
        coarse = np.empty(count, dtype=np.int64)
        coarse[group] = area
        cost = refine(_grouped(graph, group), coarse, int(n_areas), W / n_areas)
        area = coarse[group]
    return cost, area


def _grouped(graph: Graph, group: np.ndarray) -> Graph:
    members = membership(group)
    if members.shape[0] == len(group):
        return graph
    pairs = np.stack([members @ (members @ graph.pairs[:, :, k]).T for k in range(2)], axis=2)
    links = members @ _links(graph) @ members.T
    return Graph(*_neighbours(links), members @ graph.totals, np.ascontiguousarray(pairs))
