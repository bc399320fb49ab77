"""The outer loop: solve within the Q limits, let each device that is outside its band move, and repeat."""

from __future__ import annotations

import math

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._equations import jacobian, mismatch
from pp_security.solver._lu import factorize
from pp_security.solver._newton import solve_persistently
from pp_security.solver._outer.continuous import adjust
from pp_security.solver._outer.devices import (
    AT_LIMIT,
    HUNTING,
    IN_BAND,
    LAST_ERROR,
    LAST_MOVE,
    LAST_POSITION,
    N_MEMORIES,
    NEXT_MOVE,
    NO_EFFECT,
    OUT,
    REVERSALS,
    Regulators,
    band_error,
    move_to,
)
from pp_security.solver._outer.effects import flow_effect
from pp_security.solver._system import DEAD, PV, REF, System, Work, at_limit

_TOLERANCE_PU, _LEAST_SLOPE = 1e-8, 1e-6
# A device may always turn back this often, and up to the second figure while that brings it nearer.
_FREE_REVERSALS, _MOST_REVERSALS = 2, 6
_MOST_CONTINUOUS_ROUNDS, _MOST_HALVINGS = 40, 5
# The loop gain of the continuous devices starts low, which damps those that work against each other.
_FIRST_GAIN, _HIGHEST_GAIN = 30.0, 1e6


@kernel(allocates=False)
def solve_regulated(system: System, regulators: Regulators, x: np.ndarray, work: Work) -> int:
    """Solve from `x`, moving the devices until none wants to. Return the rounds in which some did, or -1.

    It always ends: a stepped device turns back only so often, and the continuous ones get so many rounds.
    """
    for device in range(len(regulators.position)):
        for column in range(N_MEMORIES):
            regulators.memory[device, column] = 0.0
    rounds, continuous_rounds, gain = 0, 0, _FIRST_GAIN
    solved = solve_persistently(system, x, work) >= 0
    while solved:
        review(system, regulators, x, work)
        _remember(system, regulators, x)
        moved = False
        if continuous_rounds < _MOST_CONTINUOUS_ROUNDS and adjust(system, regulators, x, work, gain):
            _follow(regulators, x, work.residual)
            moved, continuous_rounds, gain = True, continuous_rounds + 1, min(4 * gain, _HIGHEST_GAIN)
        if _step(system, regulators, work.v):
            moved, continuous_rounds = True, min(continuous_rounds, _MOST_CONTINUOUS_ROUNDS // 2)
        if not moved:
            return rounds
        rounds += 1
        _free_held_limits(system)
        solved = solve_persistently(system, x, work) >= 0
        for _ in range(_MOST_HALVINGS):
            if solved or not _go_halfway(system, regulators, x):
                break
            solved = solve_persistently(system, x, work) >= 0
    return -1


@kernel(allocates=False)
def _remember(system: System, regulators: Regulators, x: np.ndarray) -> None:
    last = regulators.last_solution
    for i in range(len(x)):
        last[i, 0], last[i, 1], last[i, 2] = x[i, 0], x[i, 1], system.kind[i]
        last[i, 3] = last[i, 4] = 0.0
    for device in range(len(regulators.position)):
        regulators.memory[device, LAST_POSITION] = regulators.position[device]


@kernel(allocates=False)
def _follow(regulators: Regulators, x: np.ndarray, change: np.ndarray) -> None:
    """Behind a stiff transformer, the old voltages are too far from the new solution for Newton's method."""
    for i in range(len(x)):
        for entry in range(2):
            regulators.last_solution[i, 3 + entry] = change[i, entry]
            x[i, entry] += change[i, entry]


@kernel(allocates=False, inline=True)
def _last_move(regulators: Regulators, device: int) -> float:
    return regulators.position[device] - regulators.memory[device, LAST_POSITION]


@kernel(allocates=False)
def _go_halfway(system: System, regulators: Regulators, x: np.ndarray) -> bool:
    """Back to the last solution, with half of each continuous move and the more urgent half of the steps.

    Return whether that is any less than before.
    """
    last, memory, found = regulators.last_solution, regulators.memory, False
    for i in range(len(x)):
        last[i, 3], last[i, 4] = last[i, 3] / 2, last[i, 4] / 2
        x[i, 0], x[i, 1], system.kind[i] = last[i, 0] + last[i, 3], last[i, 1] + last[i, 4], last[i, 2]
    total_error, n_steps = 0.0, 0
    for device in range(len(memory)):
        if not regulators.ladders.is_continuous[device] and _last_move(regulators, device) != 0:
            total_error, n_steps = total_error + memory[device, LAST_ERROR], n_steps + 1
    for device in range(len(memory)):
        move = _last_move(regulators, device)
        if move != 0 and regulators.ladders.is_continuous[device]:
            move_to(system, regulators, device, regulators.position[device] - move / 2)
            found = True
        elif move != 0 and memory[device, LAST_ERROR] * n_steps < 0.999 * total_error:
            move_to(system, regulators, device, memory[device, LAST_POSITION])
            found = True
    return found


@kernel(allocates=False)
def _free_held_limits(system: System) -> None:
    """A limit that is never released must not be one that was met only on the way, as in run_control."""
    for i in range(len(system.kind)):
        if (
            at_limit(system.kind[i])
            and not system.releasable[i]
            and system.q_limits[i, 0] < system.q_limits[i, 1]
        ):
            system.kind[i] = PV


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
        error, effect = band_error(regulators, work.v, device), ladders.effect[device]
        regulators.memory[device, NEXT_MOVE] = 0.0
        if abs(error) <= _TOLERANCE_PU:
            status[device] = IN_BAND
            continue
        if ladders.holds_flow[device]:
            if not is_factorised:
                jacobian(system, x, work)
                factorize(system.pattern, work.lu, work.place)
                is_factorised = True
            effect = flow_effect(system, regulators, work, device)
        position, rises = regulators.position[device], error * effect > 0
        if effect == 0 or (regulators.is_pinned[held] and not ladders.holds_flow[device]):
            status[device] = NO_EFFECT
        elif position >= ladders.last[device] if rises else position <= 0:
            status[device] = AT_LIMIT
        else:
            status[device], count = HUNTING, count + 1
            regulators.memory[device, NEXT_MOVE] = 1.0 if rises else -1.0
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
def _step(system: System, regulators: Regulators, v: np.ndarray) -> bool:
    """Each stepped device goes to the next whole position. One that hunts ends on the nearer side.

    Parallel taps move together. Of the banks that hold one bus only one moves, as with staggered delays.
    """
    ladders, memory, moved = regulators.ladders, regulators.memory, False
    for device in range(len(regulators.position)):
        heading = memory[device, NEXT_MOVE]
        if regulators.ladders.is_continuous[device] or regulators.status[device] != HUNTING:
            continue
        is_bank = ladders.part_shunt[ladders.first_part[device]] >= 0
        if is_bank and regulators.is_pinned[ladders.held[device]]:
            continue
        error = abs(band_error(regulators, v, device))
        if heading * memory[device, LAST_MOVE] < 0:
            most = _MOST_REVERSALS if error > memory[device, LAST_ERROR] else _FREE_REVERSALS
            if memory[device, REVERSALS] >= most:
                continue
            memory[device, REVERSALS] += 1
        memory[device, LAST_MOVE], memory[device, LAST_ERROR] = heading, error
        whole = heading * (math.floor(heading * regulators.position[device] + 1e-6) + 1)
        move_to(system, regulators, device, min(max(whole, 0.0), ladders.last[device]))
        regulators.is_pinned[ladders.held[device]] |= is_bank
        moved = True
    return moved
