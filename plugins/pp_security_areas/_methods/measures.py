"""How well a partition decouples the grid, and which buses stand best for their areas."""

from __future__ import annotations

import numpy as np

from pp_security_areas._linear.model import QVModel
from pp_security_areas._linear.reduced import in_blocks


def leakage(model: QVModel, area: np.ndarray) -> np.ndarray:
    """For each area, the share of the summed |ΔV| that falls outside when each of its buses injects alike.

    It is NaN for an area whose voltages are all held.
    """
    shares = np.full(area.max() + 1, np.nan)
    for numbers in in_blocks(len(shares), len(model)):
        inside = area == numbers[:, None]
        change = np.abs(model.response(inside.astype(float)))
        total = change.sum(axis=1)
        shares[numbers] = (change * ~inside).sum(axis=1) / np.where(total > 0, total, np.nan)
    return shares


def mean_leakage(shares: np.ndarray) -> float:
    known = shares[~np.isnan(shares)]
    return float(known.mean()) if len(known) else float("nan")


def pilot_score(model: QVModel, area: np.ndarray) -> np.ndarray:
    """How well each bus stands for its own area and no other.

    Let the area's buses inject alike, and one bus hold its voltage. Its score is the share of the area's
    summed ΔV that this undoes, times the share of its own effect that stays inside.
    """
    free = ~model.is_held
    moved, effect, total, own = np.zeros((4, len(model)))
    for numbers in in_blocks(area.max() + 1, len(model)):
        members = ((area == numbers[:, None]) & free).astype(float)
        change = model.response(members) * members
        moved += change.sum(axis=0)
        total += change.sum(axis=1) @ members
        effect += (model.response(members, transposed=True) * members).sum(axis=0)
    everywhere = model.response(np.ones((1, len(model))), transposed=True)[0]
    own[free] = model._regular.inverse_diagonal[:, 1]
    return _closeness(moved * effect, own * total) * _closeness(effect, everywhere)


def _closeness(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """`part / whole`. Next to a series capacitor that may pass 1 or change sign, and neither is a merit."""
    low, high = np.sort(np.abs([part, whole]), axis=0)
    return np.where(part * whole > 0, low / np.maximum(high, 1e-300), 0.0)
