"""Losses, extreme voltages, loading and the violation of the limits, read from solved voltages."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_security import Solver
from pp_security.limits import Limits, node_limits
from pp_security.solver import kernel
from pp_security_capacitors._inputs.limits import band_of, breakers

LOSSY_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
LOSS, MIN_VM, MAX_VM, DEVIATION, LOADING, VIOLATION = range(N_READINGS := 6)

# A slack that is set to the very limit must not count as past it by rounding.
_ROUNDING_PU = 1e-9


class Meters(NamedTuple):
    """The live buses and branches with their limits, in per unit."""

    nodes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    ends: np.ndarray  # (k, 2)
    admittance: np.ndarray  # (k, 4)
    per_rating: np.ndarray  # (k, 2): one over the rating at each end
    by_power: np.ndarray  # (k,): whether that is a rating of the apparent power, and not of the current
    per_breaker: np.ndarray  # (k, 2): one over the rated current of a switch at each end
    max_loading: float


def metered_branches(solver: Solver) -> np.ndarray:
    branches = solver.grid.branches
    is_live = solver.live_branches
    return is_live & np.isin(branches.table, LOSSY_TABLES)


def meters_of(solver: Solver, limits: Limits) -> Meters:
    grid, live = solver.grid, solver.energised
    branches, shunts = grid.branches, grid.shunts
    nodes = np.flatnonzero(live & (grid.node_bus >= 0))
    low, high = node_limits(grid, band_of(limits)).T
    rows = metered_branches(solver)
    per_breaker = np.zeros((len(branches), 2))
    switch, *place = breakers(limits)
    np.maximum.at(per_breaker, tuple(place), 1 / limits.switches.rated_current[switch])
    # Iron losses at a star point are a shunt to the engine, and a branch from that point to itself here.
    stars = solver.state.shunt_on & live[shunts.node] & (shunts.table == "trafo3w")
    return Meters(
        nodes=nodes,
        low=low[nodes] - _ROUNDING_PU,
        high=high[nodes] + _ROUNDING_PU,
        ends=np.concatenate([branches.nodes[rows], np.outer(shunts.node[stars], [1, 1])]),
        admittance=np.concatenate(
            [branches.admittance[rows], np.outer(shunts.admittance[stars], [1, 0, 0, 0])]
        ),
        per_rating=np.concatenate([limits.per_rating[rows], np.zeros((stars.sum(), 2))]),
        by_power=np.concatenate([~limits.by_current[rows], np.zeros(stars.sum(), dtype=bool)]),
        per_breaker=np.concatenate([per_breaker[rows], np.zeros((stars.sum(), 2))]),
        max_loading=limits.switch_percent / 100,
    )


@kernel
def measure(meters: Meters, voltages: np.ndarray) -> np.ndarray:
    """The six readings for each plan and level; NaN where it was not solved."""
    readings = np.full((N_READINGS, voltages.shape[0], voltages.shape[1]), np.nan)
    for plan in range(voltages.shape[0]):
        for level in range(voltages.shape[1]):
            v = voltages[plan, level]
            if not np.isnan(v[0].real):
                lowest, highest, deviation, outside = _at_buses(meters, v)
                loss, loading, overload = _at_branches(meters, v)
                for row, value in enumerate((loss, lowest, highest, deviation, loading, outside + overload)):
                    readings[row, plan, level] = value
    return readings


@kernel(allocates=False)
def _at_buses(meters: Meters, v: np.ndarray) -> tuple[float, float, float, float]:
    lowest, highest, squares, outside = math.inf, 0.0, 0.0, 0.0
    for k in range(len(meters.nodes)):
        vm = math.sqrt(_square(v[meters.nodes[k]]))
        lowest, highest = min(lowest, vm), max(highest, vm)
        squares += (vm - 1) ** 2
        outside += max(meters.low[k] - vm, vm - meters.high[k], 0.0)
    return lowest, highest, math.sqrt(squares / len(meters.nodes)), outside


@kernel(allocates=False)
def _at_branches(meters: Meters, v: np.ndarray) -> tuple[float, float, float]:
    y = meters.admittance
    loss, worst, overload = 0.0, 0.0, 0.0
    for k in range(len(y)):
        near, far = v[meters.ends[k, 0]], v[meters.ends[k, 1]]
        into_near, into_far = y[k, 0] * near + y[k, 1] * far, y[k, 2] * near + y[k, 3] * far
        loss += (near * into_near.conjugate() + far * into_far.conjugate()).real
        square = max(_loading(meters, k, 0, near, into_near), _loading(meters, k, 1, far, into_far))
        worst = max(worst, square)
        if square > meters.max_loading**2:
            overload += math.sqrt(square) - meters.max_loading
    return loss, math.sqrt(worst), overload


@kernel(allocates=False, inline=True)
def _loading(meters: Meters, k: int, end: int, voltage: complex, current: complex) -> float:
    """The square of the loading at one end: that of the branch, or of its breaker if that is higher."""
    own = meters.per_rating[k, end] ** 2 * (_square(voltage) if meters.by_power[k] else 1.0)
    return _square(current) * max(own, meters.per_breaker[k, end] ** 2)


@kernel(allocates=False, inline=True)
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2
