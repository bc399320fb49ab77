"""How a device's move acts on the equations, and on the value that it holds."""

from __future__ import annotations

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._equations import q_weight
from pp_security.solver._lu import substitute
from pp_security.solver._outer.devices import Regulators, flow_terms, power_per_position
from pp_security.solver._system import PV, System, Work

_LEAST_FLOW_EFFECT = 1e-4


@kernel(allocates=False)
def add_to_rhs(system: System, rhs: np.ndarray, node: int, power: complex) -> None:
    rhs[node, 0] += power.real if system.kind[node] >= PV else 0.0
    rhs[node, 1] += power.imag * q_weight(system, node)


@kernel(allocates=False)
def clear(rhs: np.ndarray) -> None:
    for i in range(len(rhs)):
        rhs[i, 0] = rhs[i, 1] = 0.0


@kernel(allocates=False)
def gradient(regulators: Regulators, v: np.ndarray, device: int, side: int) -> tuple[int, float, float]:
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
def change_of_held(regulators: Regulators, v: np.ndarray, device: int, change: np.ndarray) -> float:
    total = 0.0
    for side in range(2):
        node, by_angle, by_magnitude = gradient(regulators, v, device, side)
        total += by_angle * change[node, 0] + by_magnitude * change[node, 1]
    return total


@kernel(allocates=False)
def direct_effect(regulators: Regulators, v: np.ndarray, device: int) -> float:
    """What one position adds to a phase shifter's flow before any voltage has moved."""
    end = flow_terms(regulators, v, device)[0]
    return power_per_position(regulators, v, device, regulators.ladders.first_part[device], end).real


@kernel(allocates=False)
def flow_effect(system: System, regulators: Regulators, work: Work, device: int) -> float:
    """What one position adds to the flow. It is zero for a shifter that alone links two parts."""
    part, rhs = regulators.ladders.first_part[device], work.residual
    clear(rhs)
    for end in range(2):
        power = power_per_position(regulators, work.v, device, part, end)
        add_to_rhs(system, rhs, regulators.ladders.part_nodes[part, end], -power)
    substitute(system.pattern, work.lu, rhs)
    direct = direct_effect(regulators, work.v, device)
    effect = direct + change_of_held(regulators, work.v, device, rhs)
    return effect if abs(effect) > _LEAST_FLOW_EFFECT * abs(direct) else 0.0
