"""Compiled steps of the default method: joining cells into areas, and moving cells across borders.

Of two choices that differ by rounding alone, the first is taken. Cells are in canonical order, so that
choice does not depend on bus numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver import kernel

# Columns of `Graph.totals`. The last two, which depend on pairs of cells, are added for an area.
SIZE, SOURCES, PILOTS, RESPONSE, AFFINITY_INSIDE, RESPONSE_INSIDE = range(6)
_TIE = 1e-8
_PATIENCE = 25  # moves without a gain before a pass gives up
# Tuned on Henriques's systems. benchmarks/areas.py also compares the methods on other grids.
_LEAKAGE_WEIGHT, _SIZE_WEIGHT, _NO_PILOT_COST = 4.0, 0.25, 100.0


class Graph(NamedTuple):
    """Cells, or groups of them."""

    start: np.ndarray  # the neighbours of cell i are neighbour[start[i] : start[i + 1]]
    neighbour: np.ndarray
    totals: np.ndarray  # (cells, 4)
    pairs: np.ndarray  # (cells, cells, 2), symmetric: affinity, and voltage response


@kernel
def join(
    edges: np.ndarray, totals: np.ndarray, affinity: np.ndarray, n_areas: int, by_gain: bool, n_complete: int
) -> np.ndarray:
    """Join neighbours, best pair first, and return the (kept, absorbed) pairs in order.

    The best pair gains most modularity, or else has the most affinity for its sizes. It ends with `n_areas`
    groups that have a source each; if that is 0, where two groups that could be areas have nothing to gain.
    Complete groups, which have a source and a load bus, are not joined once only `n_complete` are left.
    """
    edges, totals, affinity = edges.copy(), totals.copy(), affinity.copy()
    everything, sourced = totals[:, SIZE].sum(), np.sum(totals[:, SOURCES] > 0)
    merges = np.empty((len(totals), 2), dtype=np.int64)
    for step in range(len(totals)):
        best, keep, drop, n_spare = -np.inf, -1, -1, -n_complete
        for i in range(len(totals)):
            n_spare += totals[i, SOURCES] > 0 and totals[i, PILOTS] > 0
        for e in range(len(edges)):
            a, b = edges[e, 0], edges[e, 1]
            if a == b:
                continue
            expected = totals[a, SIZE] * totals[b, SIZE] / everything
            if totals[a, SOURCES] > 0 and totals[b, SOURCES] > 0:
                complete = totals[a, PILOTS] > 0 and totals[b, PILOTS] > 0
                if sourced <= n_areas or (complete and n_spare <= 0):
                    continue
                if n_areas == 0 and complete and affinity[a, b] < expected + _TIE:
                    continue
            score = affinity[a, b] - expected if by_gain else affinity[a, b] / expected
            if keep < 0 or score > best + _TIE * (1 + abs(best)):
                best, keep, drop = score, min(a, b), max(a, b)
        if keep < 0:
            return merges[:step]
        merges[step, 0], merges[step, 1] = keep, drop
        sourced -= totals[keep, SOURCES] > 0 and totals[drop, SOURCES] > 0
        for column in range(totals.shape[1]):
            totals[keep, column] += totals[drop, column]
            totals[drop, column] = 0.0
        for other in range(len(totals)):
            affinity[keep, other] += affinity[drop, other]
            affinity[other, keep] = affinity[keep, other]
        for e in range(len(edges)):
            for end in range(2):
                if edges[e, end] == drop:
                    edges[e, end] = keep
    return merges


@kernel(allocates=False)
def _cost(sums: np.ndarray, everything: float, n_areas: int) -> float:
    """One area's part of the cost. Leakage alone would favour one giant area and a few shielded pockets."""
    share = sums[SIZE] / everything
    modularity = sums[AFFINITY_INSIDE] / everything - share**2
    cost = -modularity - _SIZE_WEIGHT * np.log(share) / n_areas
    if sums[PILOTS] < 0.5:
        return cost + _NO_PILOT_COST
    return cost + _LEAKAGE_WEIGHT * (1 - sums[RESPONSE_INSIDE] / max(sums[RESPONSE], 1e-300)) / n_areas


@kernel(allocates=False)
def _leaving_with(graph: Graph, area: np.ndarray, cell: int, seen: np.ndarray, queue: np.ndarray) -> int:
    """Put at the head of `queue` the cell and all that it would cut off from its area; return how many.

    The largest remaining piece with a source stays. If there is none, the answer is 0.
    """
    seen[cell], queue[0], end = True, cell, 1
    stay_from, stay_to, stay_size = 0, 0, 0.0
    for p in range(graph.start[cell], graph.start[cell + 1]):
        first = graph.neighbour[p]
        if seen[first] or area[first] != area[cell]:
            continue
        begin, head, size, sources = end, end, 0.0, 0.0
        seen[first], queue[end], end = True, first, end + 1
        while head < end:
            i, head = queue[head], head + 1
            size, sources = size + graph.totals[i, SIZE], sources + graph.totals[i, SOURCES]
            for q in range(graph.start[i], graph.start[i + 1]):
                j = graph.neighbour[q]
                if not seen[j] and area[j] == area[cell]:
                    seen[j], queue[end], end = True, j, end + 1
        if sources > 0 and size > stay_size:
            stay_from, stay_to, stay_size = begin, end, size
    for k in range(end):
        seen[queue[k]] = False
    for k in range(stay_to, end):
        queue[stay_from + k - stay_to] = queue[k]
    return end - (stay_to - stay_from) if stay_size > 0 else 0


@kernel(allocates=False)
def _move(graph: Graph, area: np.ndarray, sums: np.ndarray, toward: np.ndarray, cell: int, to: int) -> None:
    """Move a cell, which may have no area yet. `toward[a, i]` sums `pairs` between cell i and area a."""
    for a, sign in ((area[cell], -1.0), (to, 1.0)):
        if a >= 0:
            for column in range(4):
                sums[a, column] += sign * graph.totals[cell, column]
            for k in range(2):
                sums[a, AFFINITY_INSIDE + k] += 2 * sign * toward[a, cell, k] + graph.pairs[cell, cell, k]
                for other in range(len(area)):
                    toward[a, other, k] += sign * graph.pairs[cell, other, k]
    area[cell] = to


@kernel(allocates=False)
def _changed(
    graph: Graph, sums: np.ndarray, toward: np.ndarray, group: np.ndarray, sign: float, out: np.ndarray
) -> None:
    """An area's sums after it gains or loses a group of cells."""
    for column in range(6):
        out[column] = sums[column]
    for i in group:
        for column in range(4):
            out[column] += sign * graph.totals[i, column]
        for k in range(2):
            out[AFFINITY_INSIDE + k] += 2 * sign * toward[i, k]
            for j in group:
                out[AFFINITY_INSIDE + k] += graph.pairs[i, j, k]


@kernel
def refine(graph: Graph, area: np.ndarray, n_areas: int) -> float:
    """Lower the cost by moves across borders, and return it. Areas stay connected and keep a source.

    As in Kernighan and Lin's method, a pass takes the best move even uphill, moves no cell twice, and then
    goes back to the best state that it saw.
    """
    n, everything = len(area), graph.totals[:, SIZE].sum()
    sums, toward, trial = np.zeros((n_areas, 6)), np.zeros((n_areas, n, 2)), np.zeros(6)
    seen, queue, best_area = np.zeros(n, dtype=np.bool_), np.zeros(n, dtype=np.int64), area.copy()
    area[:] = -1
    improved = True
    while True:
        for cell in range(n):
            if area[cell] != best_area[cell]:
                _move(graph, area, sums, toward, cell, best_area[cell])
        costs = np.array([_cost(sums[a], everything, n_areas) for a in range(n_areas)])
        best = costs.sum()
        if not improved:
            return best
        locked, idle, improved = np.zeros(n, dtype=np.bool_), 0, False
        while idle < _PATIENCE:
            least, mover, target = np.inf, -1, -1
            for cell in range(n):
                a, count, leaving = area[cell], -1, 0.0
                for p in range(graph.start[cell], graph.start[cell + 1]):
                    b = area[graph.neighbour[p]]
                    if b == a or locked[cell] or count == 0:
                        continue
                    if count < 0:
                        count = _leaving_with(graph, area, cell, seen, queue)
                        _changed(graph, sums[a], toward[a], queue[:count], -1.0, trial)
                        leaving = _cost(trial, everything, n_areas) - costs[a]
                    _changed(graph, sums[b], toward[b], queue[:count], 1.0, trial)
                    change = leaving + _cost(trial, everything, n_areas) - costs[b]
                    if count > 0 and change < least - _TIE:
                        least, mover, target = change, cell, b
            if mover < 0:
                break
            origin = area[mover]
            for cell in queue[: _leaving_with(graph, area, mover, seen, queue)]:
                _move(graph, area, sums, toward, cell, target)
                locked[cell] = True
            for a in (origin, target):
                costs[a] = _cost(sums[a], everything, n_areas)
            idle += 1
            if costs.sum() < best - _TIE:
                best, idle, improved = costs.sum(), 0, True
                for cell in range(n):
                    best_area[cell] = area[cell]
