"""Making areas usable: splitting scattered ones, dropping tiny ones, and attaching the buses left over."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_security_areas._linear.model import QVModel, membership


def pieces(model: QVModel, area: np.ndarray) -> np.ndarray:
    """A label for each connected piece of each area, and -1 where there is no area."""
    links = model.links.tocoo()
    inside = area[links.row] == area[links.col]
    graph = sparse.csr_matrix((links.data[inside], (links.row[inside], links.col[inside])), shape=links.shape)
    return np.where(area >= 0, connected_components(graph, directed=False)[1], -1)


def piece_counts(model: QVModel, area: np.ndarray) -> np.ndarray:
    """How many connected pieces each area has."""
    piece_area = area[np.unique(pieces(model, area), return_index=True)[1]]
    return np.bincount(piece_area + 1)[1:]


def renumbered(area: np.ndarray) -> np.ndarray:
    """The same areas in the same order, numbered from 0 without gaps."""
    return np.where(area >= 0, np.searchsorted(np.unique(area[area >= 0]), area), -1)


def split_into_pieces(model: QVModel, area: np.ndarray) -> np.ndarray:
    return renumbered(np.where(area >= 0, renumbered(area) * len(model) + pieces(model, area), -1))


def without_small(model: QVModel, area: np.ndarray, min_size: int) -> np.ndarray:
    """Drop the areas of fewer than `min_size` buses."""
    area, position = renumbered(area), model.positions(model.grid.buses)
    size = np.bincount(area[position[position >= 0]] + 1)
    return np.where(size[area + 1] >= min_size, area, -1)


def attached(model: QVModel, area: np.ndarray) -> np.ndarray:
    """Give each bus without an area to the one that it is wired to most strongly, working outward."""
    area = area.copy()
    while area.max() >= 0 and len(free := np.flatnonzero(area < 0)):
        pull = (model.links[free] @ membership(area).T).tocoo()
        if not pull.nnz:
            break
        weakest_first = np.lexsort((-pull.col, np.round(np.log(pull.data), 8)))
        area[free[pull.row[weakest_first]]] = pull.col[weakest_first]
    return area
