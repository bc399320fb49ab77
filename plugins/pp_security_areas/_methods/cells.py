"""Cells: connected groups of tightly linked buses, few enough for a dense matrix between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from pp_security_areas._linear.model import QVModel, membership
from pp_security_areas._linear.reduced import in_blocks
from pp_security_areas._methods.order import canonical_rank, levels

MOST_CELLS = 1000


@dataclass(frozen=True)
class Cells:
    """Cells are numbered without regard to bus numbers. On a small grid each position is one."""

    of_position: np.ndarray
    # [i, j]: the summed ΔV in cell i when each bus of cell j that is not held injects 1 pu
    voltage: np.ndarray
    affinity: np.ndarray  # [i, j]: the share of cell j's responses that falls in i, times the size of j


def cells_of(model: QVModel, n_areas: int | None) -> Cells:
    """Cells from which `n_areas` areas with a source each can still be made."""
    cell = _coarsened(model, max(MOST_CELLS, 2 * (n_areas or 1)), n_areas or 1)
    if "cells" not in model.cache or not np.array_equal(model.cache["cells"].of_position, cell):
        model.cache["cells"] = Cells(cell, *_responses(model, cell))
    return model.cache["cells"]


def _coarsened(model: QVModel, most: int, fewest_sourced: int) -> np.ndarray:
    cell = canonical_rank(model)
    while (count := int(cell.max()) + 1) > most:
        members = membership(cell)
        graph = sparse.triu(members @ model.links @ members.T, 1).tocoo()
        size, sourced = np.bincount(cell), np.bincount(cell, model.has_source) > 0
        total = np.bincount(graph.row, graph.data, count) + np.bincount(graph.col, graph.data, count)
        # Small cells go first, each to the neighbour that takes most of its admittance.
        pull = (
            graph.data / np.minimum(total[graph.row], total[graph.col]) / (size[graph.row] * size[graph.col])
        )
        order = np.lexsort((graph.col, graph.row, -levels(np.log(pull))))
        groups, spare = DisjointSet(range(count)), sourced.sum() - fewest_sourced
        for a, b in zip(graph.row[order].tolist(), graph.col[order].tolist(), strict=True):
            both = sourced[groups[a]] and sourced[groups[b]]
            if min(groups.subset_size(a), groups.subset_size(b)) > 1 or (both and spare <= 0):
                continue
            either = sourced[groups[a]] or sourced[groups[b]]
            groups.merge(a, b)
            sourced[groups[a]] = either
            spare -= both
            if groups.n_subsets <= max(most, 0.75 * count):
                break
        if groups.n_subsets == count:
            break
        cell = np.unique([groups[a] for a in range(count)], return_inverse=True)[1][cell]
    return cell


def _responses(model: QVModel, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Disturb each cell twice: inject at its free buses, and raise the set points of its sources."""
    matrix, members, count = model._regular, membership(cell), int(cell.max()) + 1
    source_cell = cell[model.positions(model._regulator_buses)]
    source_members = membership(source_cell, count)
    voltage, affinity = np.zeros((2, count, count))
    disturbances = [(matrix.nodes, cell[~model.is_held]), (model._regulators, source_cell)]
    for is_set_point, (nodes, cells) in enumerate(disturbances):
        disturbed, weight = np.unique(cells, return_counts=True)
        for rows in in_blocks(len(disturbed), matrix.size):
            change = np.zeros((len(rows), matrix.size, 2))
            change[:, nodes, 1] = cells == disturbed[rows, None]
            states = matrix.factors.solve(change)
            dv = members @ np.abs(states[:, model.nodes, 1].T)
            outputs = model._source_outputs(states)
            if is_set_point:
                # What matters is who takes up the extra output.
                outputs[source_cell[:, None] == disturbed[rows]] = 0.0
            else:
                voltage[:, disturbed[rows]] = dv
            affinity[:, disturbed[rows]] += (
                (_shares(dv) + _shares(source_members @ np.abs(outputs))) * weight[rows] / 2
            )
    return voltage, affinity


def _shares(columns: np.ndarray) -> np.ndarray:
    return columns / (columns.sum(axis=0) + 1e-300)
