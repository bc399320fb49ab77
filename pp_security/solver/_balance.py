"""How the units of an island share its imbalance: in proportion to their weights, each until its limit."""

from __future__ import annotations

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._system import DEAD, System

# The columns of `Controls.share_weights`. The first two are also those of `share_room`.
DOWN, UP, BEYOND = range(3)
# Sums of limits and losses leave about this much, in per unit.
_ROUNDING_PU = 1e-7


@kernel(allocates=False, inline=True)
def _weight(system: System, control: int, unit: int, column: int) -> float:
    nodes = system.controls.share_nodes
    takes_part = nodes[unit, 0] == control and system.kind[nodes[unit, 1]] != DEAD
    return system.controls.share_weights[unit, column] if takes_part else 0.0


@kernel(allocates=False)
def _level(system: System, control: int, side: int, amount: float) -> tuple[float, float, float]:
    """The power per weight that gives an amount, the weight still free there, and the part of the others."""
    room, level = system.controls.share_room, 0.0
    while True:
        free, at_limits = 0.0, 0.0
        for unit in range(len(room)):
            weight = _weight(system, control, unit, side)
            if weight != 0 and weight * level >= room[unit, side]:
                at_limits += max(room[unit, side], 0.0)
            else:
                free += weight
        if free == 0 or not (amount - at_limits) / free > level:
            return level, free, at_limits
        level = (amount - at_limits) / free


@kernel(allocates=False)
def share_out(system: System, control: int, imbalance: float) -> None:
    """Fill `taken` with each unit's part of an imbalance, and `shares` with the derivative of that.

    What is beyond all limits is shared by size, so that there is a solution wherever the reference is.
    """
    controls, side, sign = system.controls, UP if imbalance >= 0 else DOWN, 1.0 if imbalance >= 0 else -1.0
    level, free, at_limits = _level(system, control, side, abs(imbalance))
    size = 0.0
    if free == 0:
        for unit in range(len(controls.shares)):
            size += _weight(system, control, unit, BEYOND)
    for unit in range(len(controls.shares)):
        if controls.share_nodes[unit, 0] != control:
            continue
        weight, room = _weight(system, control, unit, side), controls.share_room[unit, side]
        taken = min(weight * level, max(room, 0.0))
        if free == 0:
            controls.shares[unit] = _weight(system, control, unit, BEYOND) / size
            taken += controls.shares[unit] * (abs(imbalance) - at_limits)
        else:
            controls.shares[unit] = weight / free if weight * level < room else 0.0
        controls.taken[unit] = sign * taken


@kernel(allocates=False)
def unbalanced(system: System, x: np.ndarray) -> tuple[float, float]:
    """The shortfall and the surplus that the units cannot make up, summed over the islands, in per unit.

    A unit that was past its limit to begin with uses up that much of the others' room.
    """
    controls, shortfall, surplus = system.controls, 0.0, 0.0
    for k in range(len(controls.slack_nodes)):
        control = controls.slack_nodes[k, 0]
        if system.kind[control] == DEAD:
            continue
        missing, spare = x[control, 0], -x[control, 0]
        for unit in range(len(controls.shares)):
            if _weight(system, control, unit, BEYOND) != 0:
                room = controls.share_room[unit]
                missing -= room[UP] if controls.share_weights[unit, UP] != 0 else min(room[UP], 0.0)
                spare -= room[DOWN] if controls.share_weights[unit, DOWN] != 0 else min(room[DOWN], 0.0)
        shortfall += missing if missing > _ROUNDING_PU else 0.0
        surplus += spare if spare > _ROUNDING_PU else 0.0
    return shortfall, surplus
