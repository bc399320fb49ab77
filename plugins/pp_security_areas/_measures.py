"""How well a partition decouples the grid, and which buses stand best for their areas."""

from __future__ import annotations

import numpy as np

from pp_security_areas._model import QVModel
from pp_security_areas._reduced import in_blocks


def leakage(model: QVModel, area: np.ndarray) -> np.ndarray:
    """For each area, the summed |ΔV| outside over that inside, when each of its buses injects the same Q.

    It is NaN for an area whose voltages are all held.
    """
    ratios = np.full(area.max() + 1, np.nan)
    for numbers in in_blocks(len(ratios), len(model)):
        inside = area == numbers[:, None]
        change = np.abs(model.response(inside.astype(float)))
        within = (change * inside).sum(axis=1)
        ratios[numbers] = (change * ~inside).sum(axis=1) / np.where(within > 0, within, np.nan)
    return ratios


def mean_leakage(ratios: np.ndarray) -> float:
    known = ratios[~np.isnan(ratios)]
    return float(known.mean()) if len(known) else float("nan")


def following(model: QVModel, area: np.ndarray) -> np.ndarray:
    """For each bus, the mean ΔV of its area's free buses over its own, when it alone injects Q."""
    score, free = np.zeros(len(model)), ~model.is_held
    for numbers in in_blocks(area.max() + 1, len(model)):
        inside = (area == numbers[:, None]) & free
        weights = inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)
        score += (model.response(weights, transposed=True) * inside).sum(axis=0)
    own = model._regular.inverse_diagonal[:, 1]
    # Next to a series capacitor a bus may hardly move, or move the wrong way, while its area does.
    share = score[free] / np.where(own == 0, np.inf, own)
    score[free] = np.where(share > 1, 1 / np.maximum(share, 1), share)
    return score
