"""Which way, and roughly how far, a device moves the voltage that it holds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from pp_security.grid import Grid

if TYPE_CHECKING:
    from pp_security.solver._outer.tabulation import Device

# Below this share of its ratio's change, a continuous tap changer has no hold on its bus.
_LEAST_LEVERAGE = 0.02
# A unit counts as a source behind the reactance over which its whole range would drop this much.
_UNIT_DROP_PU, _STIFFEST_PU, _LEAK_PU = 0.1, 1e6, 1e-6
_SOLVES_AT_ONCE = 64


def effects(grid: Grid, devices: list[Device]) -> np.ndarray:
    """A relay knows only its side. A continuous tap changer is an ideal controller, and knows the grid."""
    found = np.array([_effect(grid, device) for device in devices])
    ideal = [k for k, device in enumerate(devices) if device.row.kind == "taps" and device.row.continuous]
    if ideal:
        actual, nominal = _in_the_grid(grid, [devices[k] for k in ideal]), np.abs(found[ideal])
        found[ideal] = np.where(np.abs(actual) > _LEAST_LEVERAGE * nominal, np.sign(actual) * nominal, 0.0)
    return found


def _rise(device: Device) -> np.ndarray:
    """For each part and position, how the open-circuit voltage of the to end rises against the from end's."""
    y = device.admittance
    return np.log(np.abs(y[:, -1, 2] / y[:, -1, 3]) / np.abs(y[:, 0, 2] / y[:, 0, 3])) / (y.shape[1] - 1)


def _in_the_grid(grid: Grid, devices: list[Device]) -> np.ndarray:
    """The change of each held voltage in a linear model, in which a tap is a voltage in series."""
    branches, sources, n = grid.branches, grid.sources, grid.n_nodes
    with np.errstate(all="ignore"):
        size = np.where(branches.impedance.imag < 0, -1, 1) / np.abs(branches.impedance)
    size = np.where(np.isfinite(size), size, 0.0)
    ends, on = branches.nodes, branches.in_service
    links = sparse.csc_matrix((size[on], tuple(ends[on].T)), shape=(n, n))
    links += links.T
    ranges = np.where(sources.is_slack, np.inf, np.nan_to_num(np.ptp(sources.q_limits, axis=1), nan=np.inf))
    stiffness = np.minimum(ranges, _STIFFEST_PU * _UNIT_DROP_PU) / _UNIT_DROP_PU * sources.in_service
    diagonal = np.ravel(links.sum(axis=1)) + np.bincount(sources.node, stiffness, n) + _LEAK_PU
    factors, found = splu(sparse.csc_matrix(sparse.diags(diagonal) - links)), np.zeros(len(devices))
    held = grid.nodes([device.row.bus for device in devices])
    for first in range(0, len(devices), _SOLVES_AT_ONCE):
        own = devices[first : first + _SOLVES_AT_ONCE]
        pushes = np.zeros((n, len(own)), order="F")
        for column, device in enumerate(own):
            current = np.outer(size[device.parts] * _rise(device), [-1, 1])
            np.add.at(pushes[:, column], ends[device.parts], current)
        found[first : first + len(own)] = factors.solve(pushes)[held[first:][: len(own)], range(len(own))]
    return found


def _effect(grid: Grid, device: Device) -> float:
    """Roughly what one position adds to the held voltage, by the device's ratio or its size alone."""
    y, n_steps = device.admittance, device.admittance.shape[1] - 1
    if device.row.kind == "phase":
        return 0.0
    if device.is_shunt:
        # As if the whole bank moved its bus by a tenth.
        return 0.1 / n_steps if np.ptp(y[..., 0].imag.sum(axis=0)) > 0 else 0.0
    rise, buses = _rise(device), grid.branches.buses[device.parts]
    if len(rise) == 1:
        terminals, effects = buses[0], np.array([-rise[0], rise[0]])
    else:
        # The hv winding leads into the star point. The hv side feeds the others, and they together feed it.
        terminals = buses.max(axis=1)
        effects = np.array([-rise[0] - rise[1:].mean(), rise[0] + rise[1], rise[0] + rise[2]])
    effect = effects[_side_of(grid, device.row, terminals)]
    return float(effect) if abs(effect) > 1e-7 else 0.0


def _side_of(grid: Grid, row: Any, terminals: np.ndarray) -> int:
    """Which terminal the held bus is, is stated to lie beyond, or is the fewest branches from."""
    nodes, held = grid.nodes(terminals), grid.nodes(row.bus)[0]
    if (nodes == held).any():
        return int((nodes == held).argmax())
    if not pd.isna(row.near_bus) and row.near_bus in terminals:
        return int((terminals == row.near_bus).argmax())
    ends = grid.branches.nodes[grid.branches.in_service]
    graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(grid.n_nodes,) * 2)
    hops = dijkstra(graph, directed=False, indices=held, unweighted=True)[nodes]
    return len(nodes) - 1 - int(hops[::-1].argmin())
