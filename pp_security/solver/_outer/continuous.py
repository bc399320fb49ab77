"""One Newton step for all continuous devices together, within their ranges.

Each moves by a high gain times the error that is left after the step. That puts it into the Jacobian without
an unknown of its own, and parallel devices then share the work where exact equations would be singular.
"""

from __future__ import annotations

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._equations import jacobian, q_weight
from pp_security.solver._lu import factorize, substitute
from pp_security.solver._outer.devices import (
    HUNTING,
    IN_BAND,
    IS_FREE,
    LAST_MOVE,
    NEXT_MOVE,
    REVERSALS,
    Regulators,
    band_error,
    held_value,
    move_to,
    power_per_position,
)
from pp_security.solver._outer.effects import add_to_rhs, change_of_held, clear, direct_effect, gradient
from pp_security.solver._pattern import slot
from pp_security.solver._system import PV, System, Work

# In positions. Each reversal halves the longest move, down to the second figure.
_LONGEST_MOVE, _LONGEST_AFTER_REVERSALS, _SHORTEST_MOVE = 4.0, 0.05, 1e-7
_MOST_PLANS = 4
# A device aims this far inside a band, or its neighbours would push it out again and again.
_INSIDE_PU = 2e-4


@kernel(allocates=False)
def adjust(system: System, regulators: Regulators, x: np.ndarray, work: Work, gain: float) -> bool:
    """Return whether any device has moved. `work.residual` then has the change of `x`, to first order."""
    ladders, memory, wanted = regulators.ladders, regulators.memory, False
    for device in range(len(memory)):
        if ladders.is_continuous[device]:
            memory[device, IS_FREE], memory[device, NEXT_MOVE] = _takes_part(regulators, device), 0.0
            wanted |= regulators.status[device] == HUNTING
    if not wanted:
        return False
    # A move that is cut short is fixed there, and the others are planned anew around it.
    for _ in range(_MOST_PLANS):
        _predict(system, regulators, x, work, gain)
        if _plan(regulators, work, gain) == 0:
            break
    moved = False
    for device in range(len(memory)):
        change = memory[device, NEXT_MOVE]
        if ladders.is_continuous[device] and abs(change) > _SHORTEST_MOVE:
            turns_back = change * memory[device, LAST_MOVE] < -0.5 * memory[device, LAST_MOVE] ** 2
            memory[device, REVERSALS] += turns_back
            memory[device, LAST_MOVE], moved = change, True
            move_to(system, regulators, device, regulators.position[device] + change)
    return moved


@kernel(allocates=False)
def _takes_part(regulators: Regulators, device: int) -> bool:
    """Whether a device is to reach its band in this round, or to keep the value that it has reached."""
    ladders, status = regulators.ladders, regulators.status[device]
    is_free = not regulators.is_pinned[ladders.held[device]] or ladders.holds_flow[device]
    has_moved = regulators.memory[device, LAST_MOVE] != 0
    return bool(status == HUNTING or (status == IN_BAND and has_moved and is_free))


@kernel(allocates=False)
def _aim(regulators: Regulators, v: np.ndarray, device: int) -> float:
    """By how much the held value is to change."""
    if regulators.ladders.holds_flow[device]:
        return band_error(regulators, v, device)
    low, high = regulators.ladders.band[device, 0], regulators.ladders.band[device, 1]
    value, inside = held_value(regulators, v, device), min((high - low) / 4, _INSIDE_PU)
    return min(max(value, low + inside), high - inside) - value


@kernel(allocates=False)
def _positions_per_error(regulators: Regulators, v: np.ndarray, device: int, gain: float) -> float:
    if regulators.ladders.holds_flow[device]:
        return gain / (1 + gain) / direct_effect(regulators, v, device)
    return gain / regulators.ladders.effect[device]


@kernel(allocates=False)
def _predict(system: System, regulators: Regulators, x: np.ndarray, work: Work, gain: float) -> None:
    """Put into `work.residual` how the voltages change when the free devices close their loops."""
    ladders, memory, v = regulators.ladders, regulators.memory, work.v
    jacobian(system, x, work)
    clear(work.residual)
    for device in range(len(memory)):
        if not ladders.is_continuous[device]:
            continue
        if memory[device, IS_FREE]:
            per_error = _positions_per_error(regulators, v, device, gain)
            _enter(system, regulators, work, device, per_error * _aim(regulators, v, device), per_error)
        elif memory[device, NEXT_MOVE] != 0:
            _enter(system, regulators, work, device, memory[device, NEXT_MOVE], 0.0)
    factorize(system.pattern, work.lu, work.place)
    substitute(system.pattern, work.lu, work.residual)


@kernel(allocates=False)
def _enter(
    system: System, regulators: Regulators, work: Work, device: int, move: float, per_error: float
) -> None:
    """Enter a device that moves by `move`, less `per_error` times the change of what it holds."""
    ladders, pattern = regulators.ladders, system.pattern
    for part in range(ladders.first_part[device], ladders.first_part[device + 1]):
        for end in range(2):
            i, power = (
                ladders.part_nodes[part, end],
                power_per_position(regulators, work.v, device, part, end),
            )
            add_to_rhs(system, work.residual, i, -power * move)
            p_row = per_error * power.real * (system.kind[i] >= PV)
            q_row = per_error * power.imag * q_weight(system, i)
            for side in range(2):
                j, by_angle, by_magnitude = gradient(regulators, work.v, device, side)
                block = work.lu[slot(pattern.lu_start, pattern.lu_column, i, j)]
                block[0], block[1] = block[0] - p_row * by_angle, block[1] - p_row * by_magnitude
                block[2], block[3] = block[2] - q_row * by_angle, block[3] - q_row * by_magnitude


@kernel(allocates=False)
def _plan(regulators: Regulators, work: Work, gain: float) -> int:
    """Find each free device's move. Return how many had to be cut short, and are free no more."""
    ladders, memory, v, n_cut = regulators.ladders, regulators.memory, work.v, 0
    for device in range(len(memory)):
        if not (ladders.is_continuous[device] and memory[device, IS_FREE]):
            continue
        left = _aim(regulators, v, device) - change_of_held(regulators, v, device, work.residual)
        move, position = _positions_per_error(regulators, v, device, gain) * left, regulators.position[device]
        longest = max(_LONGEST_MOVE * 0.5 ** memory[device, REVERSALS], _LONGEST_AFTER_REVERSALS)
        down, up = min(max(position, 0.0), longest), min(max(ladders.last[device] - position, 0.0), longest)
        memory[device, NEXT_MOVE] = min(max(move, -down), up) if move == move else 0.0
        if memory[device, NEXT_MOVE] != move:
            memory[device, IS_FREE], n_cut = False, n_cut + 1
    return n_cut
