"""Regulators that move through positions, as kernels see them.

A device has one *part* for each winding or shunt row, and each part a table of its admittances by position.
Positions count from 0 and may be fractional.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver._compile import kernel
from pp_security.solver._system import System

STATUSES = ("in_band", "at_limit", "hunting", "no_effect", "out")
IN_BAND, AT_LIMIT, HUNTING, NO_EFFECT, OUT = range(5)
# The columns of `Regulators.memory`.
LAST_MOVE, REVERSALS, LAST_ERROR, NEXT_MOVE, IS_FREE, LAST_POSITION = range(N_MEMORIES := 6)
# Points of the polynomial through a smooth table. With 33 positions its error is below rounding.
_POINTS = 6
_NUDGE = 1e-4


class Ladders(NamedTuple):
    """What never changes. Rows are devices, or parts where the name says so."""

    held: np.ndarray  # the node whose voltage is held, or at which the flow is measured
    holds_flow: np.ndarray
    band: np.ndarray  # (devices, 2)
    last: np.ndarray  # the highest position
    effect: np.ndarray  # roughly what one position adds to the held voltage; zero for a flow
    is_continuous: np.ndarray
    is_smooth: np.ndarray  # whether a fractional position lies on a curve, and not on a line between two
    first_part: np.ndarray  # (devices + 1,)
    part_nodes: np.ndarray  # (parts, 2); a shunt has its node twice
    part_entries: np.ndarray  # (parts, 4): its entries of `System.y`
    part_table: np.ndarray  # where in `table` its position 0 is
    table: np.ndarray  # (rows, 4)
    setting: np.ndarray  # (rows,): the tap position, angle or step that each row of `table` stands for
    part_branch: np.ndarray  # the branch that it is, or that it trips with; or -1
    part_shunt: np.ndarray  # its row of the grid's shunts, or -1

    def _owners(self, parts: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.first_part, parts, side="right") - 1

    def settings(self, parts: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The setting of each of some parts at a position."""
        below = np.clip(np.floor(positions), 0, self.last[self._owners(parts)] - 1).astype(np.int64)
        low, high = (self.setting[self.part_table[parts] + below + step] for step in range(2))
        return low + (positions - below) * (high - low)

    def admittances(self, parts: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """(parts, 4): the same for the admittance, with all circuits in."""
        found = np.empty((len(parts), 4), dtype=complex)
        _fill_admittances(self, self._owners(parts), parts, positions, found)
        return found


class Regulators(NamedTuple):
    """Where the devices stand. One thread uses one at a time."""

    ladders: Ladders
    position: np.ndarray
    status: np.ndarray  # OUT is given, and the others are found
    stamped: np.ndarray  # (parts, 4): the admittance that `System.y` now holds for each part
    circuits: np.ndarray  # (parts,): the share of its circuits that each part has
    memory: np.ndarray  # (devices, N_MEMORIES), scratch
    is_pinned: np.ndarray  # (nodes,), scratch: whether a source holds the node's voltage
    last_solution: np.ndarray  # (nodes, 5), scratch: point and kinds before a move; its first-order change

    def copy(self) -> Regulators:
        return Regulators(self.ladders, *(values.copy() for values in self[1:]))


@kernel(allocates=False)
def admittance_at(ladders: Ladders, device: int, part: int, entry: int, position: float) -> complex:
    last = int(ladders.last[device])
    count = min(_POINTS if ladders.is_smooth[device] else 2, last + 1)
    first = min(max(int(np.floor(position)) - count // 2 + 1, 0), last + 1 - count)
    value = 0j
    for k in range(first, first + count):
        weight = 1.0
        for other in range(first, first + count):
            weight *= (position - other) / (k - other) if other != k else 1.0
        value += weight * ladders.table[ladders.part_table[part] + k, entry]
    return value


@kernel(allocates=False)
def _fill_admittances(
    ladders: Ladders, devices: np.ndarray, parts: np.ndarray, positions: np.ndarray, found: np.ndarray
) -> None:
    for k in range(len(parts)):
        for entry in range(4):
            found[k, entry] = admittance_at(ladders, devices[k], parts[k], entry, positions[k])


@kernel(allocates=False)
def move_to(system: System, regulators: Regulators, device: int, position: float) -> None:
    ladders = regulators.ladders
    regulators.position[device] = position
    for part in range(ladders.first_part[device], ladders.first_part[device + 1]):
        for entry in range(4):
            value = regulators.circuits[part] * admittance_at(ladders, device, part, entry, position)
            system.y[ladders.part_entries[part, entry]] += value - regulators.stamped[part, entry]
            regulators.stamped[part, entry] = value


@kernel(allocates=False)
def power_per_position(regulators: Regulators, v: np.ndarray, device: int, part: int, end: int) -> complex:
    """The derivative of the power into one end of a part, at fixed voltages."""
    ladders, position, current = regulators.ladders, regulators.position[device], 0j
    for far in range(2):
        above = admittance_at(ladders, device, part, 2 * end + far, position + _NUDGE)
        below = admittance_at(ladders, device, part, 2 * end + far, position - _NUDGE)
        current += (above - below) * (0.5 / _NUDGE) * v[ladders.part_nodes[part, far]]
    return regulators.circuits[part] * v[ladders.part_nodes[part, end]] * current.conjugate()


@kernel(allocates=False)
def flow_terms(regulators: Regulators, v: np.ndarray, device: int) -> tuple[int, complex, complex]:
    """The measured end of a phase shifter, and the parts of its power that are due to each end's voltage."""
    ladders = regulators.ladders
    part = ladders.first_part[device]
    end = 0 if ladders.part_nodes[part, 0] == ladders.held[device] else 1
    near, far = v[ladders.part_nodes[part, end]], v[ladders.part_nodes[part, 1 - end]]
    own = near * (regulators.stamped[part, 3 * end] * near).conjugate()
    return end, own, near * (regulators.stamped[part, 1 + end] * far).conjugate()


@kernel(allocates=False)
def held_value(regulators: Regulators, v: np.ndarray, device: int) -> float:
    if not regulators.ladders.holds_flow[device]:
        return abs(v[regulators.ladders.held[device]])
    _, own, mutual = flow_terms(regulators, v, device)
    return (own + mutual).real


@kernel(allocates=False)
def band_error(regulators: Regulators, v: np.ndarray, device: int) -> float:
    """What the held value lacks: to the nearer end of its band, or for a continuous flow to the middle."""
    ladders, value = regulators.ladders, held_value(regulators, v, device)
    low, high = ladders.band[device, 0], ladders.band[device, 1]
    if ladders.holds_flow[device] and ladders.is_continuous[device]:
        return (low + high) / 2 - value
    return min(max(value, low), high) - value
