"""Where to draw the vertices of a grid: at the buses' coordinates, or in a computed layout."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

__all__ = ["computed_coordinates", "given_coordinates"]

_PIVOTS = 40
_MOST_FOR_STRESS = 750


def given_coordinates(links: sparse.csr_matrix, bus_position: pd.Series, geo: pd.Series) -> np.ndarray | None:
    """The net's coordinates, if it has enough. A vertex without any goes between its neighbours.

    Args:
        links: The symmetric matrix of the graph.
        bus_position: The vertex of each bus.
        geo: `net.bus.geo`.
    """
    xy = np.full((links.shape[0], 2), np.nan)
    points = np.array([_point(geo) for geo in geo.reindex(bus_position.index)])
    usable = np.isfinite(points).all(axis=1)
    xy[bus_position[usable]] = points[usable]
    known, island = np.isfinite(xy[:, 0]), connected_components(links, directed=False)[1]
    if len(np.unique(xy[known], axis=0)) < len(xy) / 2 or not np.isin(island, island[known]).all():
        return None
    if not known.all():
        ties = links.sign()[~known]
        laplacian = sparse.diags(np.asarray(ties.sum(axis=1)).ravel()) - ties[:, ~known]
        xy[~known] = splu(laplacian.tocsc()).solve(ties[:, known] @ xy[known])
    return xy


def computed_coordinates(links: sparse.csr_matrix) -> np.ndarray:
    """A layout of each island of a graph, and the islands in rows."""
    island = connected_components(links, directed=False)[1]
    parts = [np.flatnonzero(island == label) for label in np.argsort(-np.bincount(island), kind="stable")]
    layouts = [_layout(links[part][:, part]) for part in parts]
    width = 1.5 * np.sqrt(sum(np.prod(np.ptp(layout, axis=0) + 2) for layout in layouts))
    xy, left, top, height = np.empty((len(island), 2)), 0.0, 0.0, 0.0
    for part, layout in zip(parts, layouts, strict=True):
        size = np.ptp(layout, axis=0) + 2
        if left and left + size[0] > width:
            left, top, height = 0.0, top - height, 0.0
        xy[part] = layout - (layout[:, 0].min(), layout[:, 1].max()) + (left, top)
        left, height = left + size[0], max(height, size[1])
    return xy


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, LookupError):
        return np.nan, np.nan


def _layout(links: sparse.csr_matrix) -> np.ndarray:
    """Pivot MDS on hop counts (Brandes and Pich), then stress majorisation if the island is small."""
    n = links.shape[0]
    if n < 3:
        return np.column_stack([np.arange(n), np.zeros(n)])
    hops, nearest = [], np.full(n, np.inf)
    for _ in range(min(n, _PIVOTS)):
        hops.append(shortest_path(links, "D", unweighted=True, indices=int(nearest.argmax())))
        nearest = np.minimum(nearest, hops[-1])
    squares = np.column_stack(hops) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    xy = vectors[:, :2] * np.sqrt(sizes[:2])
    start, end = links.nonzero()
    xy /= np.linalg.norm(xy[start] - xy[end], axis=1).mean()
    xy += np.random.default_rng(0).normal(0, 0.2, xy.shape)  # parts the leaves of one bus
    if n <= _MOST_FOR_STRESS:
        distance = shortest_path(links, "D", unweighted=True) + np.diag(np.full(n, np.inf))
        weight = distance**-2
        inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / n)
        for _ in range(60):
            push = 1 / distance / np.maximum(cdist(xy, xy), 1e-9)
            xy = inverse @ (push.sum(axis=1)[:, None] * xy - push @ xy)
    return xy
