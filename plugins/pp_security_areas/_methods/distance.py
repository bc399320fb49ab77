"""The baseline: clustering by electrical distance (Lagonotte and others, 1989)."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform

from pp_security import OptionError
from pp_security_areas._linear.model import QVModel
from pp_security_areas._methods.cells import cells_of
from pp_security_areas._methods.interface import Partition
from pp_security_areas._methods.tidy import attached

_WEAKEST_COUPLING = 1e-16
_MOST_PASSES = 50


def electrical_distance(model: QVModel, *, n_areas: int | None = None) -> Partition:
    """Average linkage on the distances between load buses, then reassignment to the nearest centre.

    Regulated buses have no distance, and join the area that they are wired to. An area may be scattered,
    and may lack a source.
    """
    cells = cells_of(model, n_areas)
    free = np.unique(cells.of_position[~model.is_held])
    island = model.island[np.unique(cells.of_position, return_index=True)[1]][free]
    fewest = len(np.unique(island))
    bare = int(model.island.max()) + 1 - fewest  # islands of regulated buses only
    if n_areas is not None and not fewest + bare <= n_areas <= len(free) + bare:
        raise OptionError(
            f"n_areas={n_areas} is impossible: this grid's islands and load buses allow "
            f"{fewest + bare} to {len(free) + bare}"
        )
    response = cells.voltage[np.ix_(free, free)]
    attenuation = response / response.diagonal()
    distance = np.round(-np.log(np.clip(attenuation * attenuation.T, _WEAKEST_COUPLING, 1)), 7)
    distance[island[:, None] != island] *= 2
    cell_area, cell_score = np.full(len(cells.voltage), -1), np.full(len(cells.voltage), -np.inf)
    cell_area[free] = _clusters(distance, None if n_areas is None else n_areas - bare, fewest)
    cell_score[free] = -(distance * (cell_area[free, None] == cell_area[free])).sum(axis=1)
    area = attached(model, cell_area[cells.of_position])
    return Partition(np.where(area >= 0, area, len(free) + model.island), cell_score[cells.of_position])


def _clusters(distance: np.ndarray, count: int | None, fewest: int) -> np.ndarray:
    n = len(distance)
    if n < 2:
        return np.zeros(n, dtype=np.int64)
    tree = linkage(squareform(distance, checks=False), "average")
    if count is None:
        # Cut where the next merge is the longest step up, among at most sqrt(n) clusters.
        steps = np.diff(tree[:, 2], prepend=0.0)[::-1]
        options = np.arange(max(fewest, 2), max(fewest, 2, int(np.sqrt(n))) + 1)
        count = int(options[steps[options - 2].argmax()])
    area = cut_tree(tree, n_clusters=count).ravel()
    for _ in range(_MOST_PASSES):
        spread = np.round((distance * (area[:, None] == area)).sum(axis=1), 6)
        order = np.lexsort((spread, area))
        centres = order[np.unique(area[order], return_index=True)[1]]
        to_centres = distance[:, centres]
        nearer = to_centres.min(axis=1) < to_centres[np.arange(n), area]
        if not nearer.any():
            break
        area = np.where(nearer, to_centres.argmin(axis=1), area)
    return area
