"""The outer loop: solve within the Q limits, let each device that is outside its band move, and repeat."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._equations import jacobian, mismatch
from pp_security.solver._lu import factorize, substitute
from pp_security.solver._newton import solve_persistently
from pp_security.solver._outer.devices import (
    AT_LIMIT,
    HUNTING,
    IN_BAND,
    NO_EFFECT,
    OUT,
    Regulators,
    flow_terms,
    held_value,
    move_to,
    power_per_position,
)
from pp_security.solver._pattern import slot
from pp_security.solver._system import DEAD, PQ, PV, REF, System, Work

_LAST_MOVE, _REVERSALS, _LAST_ERROR, _NEXT_MOVE = range(4)
_TOLERANCE_PU = 1e-8
# A device may always turn back this often, and up to the second figure while that brings it nearer.
_FREE_REVERSALS, _MOST_REVERSALS = 2, 6
_MOST_CONTINUOUS_ROUNDS, _LONGEST_MOVE, _SHORTEST_MOVE = 40, 8.0, 1e-7
# The loop gain of the continuous devices starts low, which damps those that work against each other.
_FIRST_GAIN, _HIGHEST_GAIN = 30.0, 1e6
_LEAST_FLOW_EFFECT, _LEAST_SLOPE = 1e-4, 1e-6


@kernel(allocates=False)
def solve_regulated(system: System, regulators: Regulators, x: np.ndarray, work: Work) -> int:
    """Solve from `x`, moving the devices until none wants to. Return the rounds in which some did, or -1.

    It always ends: a stepped device turns back only so often, and the continuous ones get so many rounds.
    """
    for device in range(len(regulators.position)):
        for column in range(4):
            regulators.memory[device, column] = 0.0
    rounds, continuous_rounds, gain = 0, 0, _FIRST_GAIN
    while solve_persistently(system, x, work) >= 0:
        review(system, regulators, x, work)
        moved = False
        if continuous_rounds < _MOST_CONTINUOUS_ROUNDS and _adjust(system, regulators, x, work, gain):
            moved, continuous_rounds, gain = True, continuous_rounds + 1, min(4 * gain, _HIGHEST_GAIN)
        if _step(system, regulators, work.v):
            moved, continuous_rounds = True, min(continuous_rounds, _MOST_CONTINUOUS_ROUNDS // 2)
        if not moved:
            return rounds
        rounds += 1
        _free_held_limits(system)
    return -1


@kernel(allocates=False)
def _free_held_limits(system: System) -> None:
    """A limit that is never released must not be one that was met only on the way, as in run_control."""
    for i in range(len(system.kind)):
        if system.kind[i] > PQ and not system.releasable[i] and system.q_limits[i, 0] < system.q_limits[i, 1]:
            system.kind[i] = PV


@kernel(allocates=False)
def _error(regulators: Regulators, v: np.ndarray, device: int) -> float:
    """What the held value lacks: to the nearer end of its band, or for a continuous flow to the middle."""
    ladders, value = regulators.ladders, held_value(regulators, v, device)
    low, high = ladders.band[device, 0], ladders.band[device, 1]
    if ladders.holds_flow[device] and ladders.is_continuous[device]:
        return (low + high) / 2 - value
    return min(max(value, low), high) - value


@kernel(allocates=False)
def review(system: System, regulators: Regulators, x: np.ndarray, work: Work) -> int:
    """At a solution, set each device's status and its direction. Return how many would move.

    Those have the status HUNTING, which is right for any that still has it when the loop ends.
    """
    ladders, status, count, is_factorised = regulators.ladders, regulators.status, 0, False
    mismatch(system, x, work)
    _mark_pinned(system, regulators.is_pinned)
    for device in range(len(status)):
        held, terminal = ladders.held[device], ladders.part_nodes[ladders.first_part[device], 0]
        if status[device] == OUT or system.kind[held] == DEAD or system.kind[terminal] == DEAD:
            status[device] = OUT
            continue
        error, effect = _error(regulators, work.v, device), ladders.effect[device]
        regulators.memory[device, _NEXT_MOVE] = 0.0
        if abs(error) <= _TOLERANCE_PU:
            status[device] = IN_BAND
            continue
        if ladders.holds_flow[device]:
            if not is_factorised:
                jacobian(system, x, work)
                factorize(system.pattern, work.lu, work.place)
                is_factorised = True
            effect = _flow_effect(system, regulators, work, device)
        position, rises = regulators.position[device], error * effect > 0
        if effect == 0 or (regulators.is_pinned[held] and not ladders.holds_flow[device]):
            status[device] = NO_EFFECT
        elif position >= ladders.last[device] if rises else position <= 0:
            status[device] = AT_LIMIT
        else:
            status[device], count = HUNTING, count + 1
            regulators.memory[device, _NEXT_MOVE] = 1.0 if rises else -1.0
    return count


@kernel(allocates=False)
def _mark_pinned(system: System, is_pinned: np.ndarray) -> None:
    for i in range(len(is_pinned)):
        is_pinned[i] = False
    for i in range(len(is_pinned)):
        has_slope = len(system.droop) > 0 and system.droop[i, 1] > _LEAST_SLOPE * system.droop[i, 0]
        if (system.kind[i] == PV or system.kind[i] == REF) and not has_slope:
            is_pinned[system.regulated[i]] = True


@kernel(allocates=False)
def _add_to_rhs(system: System, rhs: np.ndarray, node: int, power: complex) -> None:
    rhs[node, 0] += power.real if system.kind[node] >= PV else 0.0
    rhs[node, 1] += power.imag if system.kind[node] >= PQ else 0.0


@kernel(allocates=False)
def _clear(rhs: np.ndarray) -> None:
    for i in range(len(rhs)):
        rhs[i, 0] = rhs[i, 1] = 0.0


@kernel(allocates=False)
def _gradient(regulators: Regulators, v: np.ndarray, device: int, side: int) -> tuple[int, float, float]:
    """A node, and the held value's derivatives by its angle and its magnitude. Side 0 is the held node."""
    ladders = regulators.ladders
    if not ladders.holds_flow[device]:
        return ladders.held[device], 0.0, 1.0 - side
    end, own, mutual = flow_terms(regulators, v, device)
    node = ladders.part_nodes[ladders.first_part[device], 1 - end if side else end]
    if side:
        return node, mutual.imag, mutual.real / abs(v[node])
    return node, -mutual.imag, (2 * own.real + mutual.real) / abs(v[node])


@kernel(allocates=False)
def _change_of_held(regulators: Regulators, v: np.ndarray, device: int, change: np.ndarray) -> float:
    total = 0.0
    for side in range(2):
        node, by_angle, by_magnitude = _gradient(regulators, v, device, side)
        total += by_angle * change[node, 0] + by_magnitude * change[node, 1]
    return total


@kernel(allocates=False)
def _direct_effect(regulators: Regulators, v: np.ndarray, device: int) -> float:
    """What one position adds to a phase shifter's flow before any voltage has moved."""
    end = flow_terms(regulators, v, device)[0]
    return power_per_position(regulators, v, device, regulators.ladders.first_part[device], end).real


@kernel(allocates=False)
def _flow_effect(system: System, regulators: Regulators, work: Work, device: int) -> float:
    """What one position adds to the flow. It is zero for a shifter that alone links two parts."""
    part, rhs = regulators.ladders.first_part[device], work.residual
    _clear(rhs)
    for end in range(2):
        power = power_per_position(regulators, work.v, device, part, end)
        _add_to_rhs(system, rhs, regulators.ladders.part_nodes[part, end], -power)
    substitute(system.pattern, work.lu, rhs)
    direct = _direct_effect(regulators, work.v, device)
    effect = direct + _change_of_held(regulators, work.v, device, rhs)
    return effect if abs(effect) > _LEAST_FLOW_EFFECT * abs(direct) else 0.0


@kernel(allocates=False)
def _step(system: System, regulators: Regulators, v: np.ndarray) -> bool:
    """Each stepped device goes to the next whole position. One that hunts ends on the nearer side."""
    memory, moved = regulators.memory, False
    for device in range(len(regulators.position)):
        heading = memory[device, _NEXT_MOVE]
        if regulators.ladders.is_continuous[device] or regulators.status[device] != HUNTING:
            continue
        error = abs(_error(regulators, v, device))
        if heading * memory[device, _LAST_MOVE] < 0:
            most = _MOST_REVERSALS if error > memory[device, _LAST_ERROR] else _FREE_REVERSALS
            if memory[device, _REVERSALS] >= most:
                continue
            memory[device, _REVERSALS] += 1
        memory[device, _LAST_MOVE], memory[device, _LAST_ERROR] = heading, error
        whole = heading * (math.floor(heading * regulators.position[device] + 1e-6) + 1)
        move_to(system, regulators, device, min(max(whole, 0.0), regulators.ladders.last[device]))
        moved = True
    return moved


@kernel(allocates=False)
def _takes_part(regulators: Regulators, device: int) -> bool:
    """Whether a continuous device is to reach its set point in this round, or to keep it."""
    ladders, status = regulators.ladders, regulators.status[device]
    if not ladders.is_continuous[device] or status == HUNTING:
        return bool(ladders.is_continuous[device])
    has_moved = regulators.memory[device, _LAST_MOVE] != 0
    is_free = not regulators.is_pinned[ladders.held[device]] or ladders.holds_flow[device]
    has_a_set_point = ladders.holds_flow[device] or ladders.band[device, 0] == ladders.band[device, 1]
    return bool(status == IN_BAND and has_moved and is_free and has_a_set_point)


@kernel(allocates=False)
def _positions_per_error(regulators: Regulators, v: np.ndarray, device: int, gain: float) -> float:
    if regulators.ladders.holds_flow[device]:
        return gain / (1 + gain) / _direct_effect(regulators, v, device)
    return gain / regulators.ladders.effect[device]


@kernel(allocates=False)
def _adjust(system: System, regulators: Regulators, x: np.ndarray, work: Work, gain: float) -> bool:
    """One Newton step for all continuous devices together.

    Each moves by a high gain times the error that is left after the step. That puts it into the Jacobian
    without an unknown of its own, and parallel devices then share the work where exact equations would be
    singular.
    """
    ladders, v, wanted = regulators.ladders, work.v, False
    for device in range(len(regulators.position)):
        wanted |= ladders.is_continuous[device] and regulators.status[device] == HUNTING
    if not wanted:
        return False
    jacobian(system, x, work)
    _clear(work.residual)
    for device in range(len(regulators.position)):
        if _takes_part(regulators, device):
            _close_loop(system, regulators, work, device, _positions_per_error(regulators, v, device, gain))
    factorize(system.pattern, work.lu, work.place)
    substitute(system.pattern, work.lu, work.residual)
    moved = False
    for device in range(len(regulators.position)):
        if _takes_part(regulators, device):
            left = _error(regulators, v, device) - _change_of_held(regulators, v, device, work.residual)
            moved |= _slide(
                system, regulators, device, _positions_per_error(regulators, v, device, gain) * left
            )
    return moved


@kernel(allocates=False)
def _close_loop(system: System, regulators: Regulators, work: Work, device: int, per_error: float) -> None:
    ladders, pattern, error = regulators.ladders, system.pattern, _error(regulators, work.v, device)
    for part in range(ladders.first_part[device], ladders.first_part[device + 1]):
        for end in range(2):
            i = ladders.part_nodes[part, end]
            power = per_error * power_per_position(regulators, work.v, device, part, end)
            p_row, q_row = power.real * (system.kind[i] >= PV), power.imag * (system.kind[i] >= PQ)
            _add_to_rhs(system, work.residual, i, -power * error)
            for side in range(2):
                j, by_angle, by_magnitude = _gradient(regulators, work.v, device, side)
                block = work.lu[slot(pattern.lu_start, pattern.lu_column, i, j)]
                block[0], block[1] = block[0] - p_row * by_angle, block[1] - p_row * by_magnitude
                block[2], block[3] = block[2] - q_row * by_angle, block[3] - q_row * by_magnitude


@kernel(allocates=False)
def _slide(system: System, regulators: Regulators, device: int, change: float) -> bool:
    """Move within the range, and by less after each reversal but the first few."""
    memory, position = regulators.memory, regulators.position[device]
    if change * memory[device, _LAST_MOVE] < 0 and abs(change) > 0.5 * abs(memory[device, _LAST_MOVE]):
        memory[device, _REVERSALS] += 1
    longest = _LONGEST_MOVE * 0.5 ** memory[device, _REVERSALS]
    target = position + min(max(change, -longest), longest)
    target = min(max(target, min(position, 0.0)), max(position, regulators.ladders.last[device]))
    if not abs(target - position) > _SHORTEST_MOVE:
        return False
    memory[device, _LAST_MOVE] = target - position
    move_to(system, regulators, device, target)
    return True
