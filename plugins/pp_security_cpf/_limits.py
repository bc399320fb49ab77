"""Limits as functions that cross zero. One routine locates them all, so a new limit only needs a function."""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from pp_security import Solver
from pp_security.solver import kernel
from pp_security.solver.kernels import PV, Regulators, System, limit_kind, q_limit, regulation_error
from pp_security_cpf._bounds import NO_BOUNDS, Bounds
from pp_security_cpf._curve import Curve

# What is watched. Each has a lower (0) and an upper (1) side.
REACTIVE, VOLTAGE, CURRENT, SUSCEPTANCE, MULTIPLIER = range(5)
# Headroom is counted in tolerances: within 1 a limit is met, and below -CROSSED it has been passed.
CROSSED = 10.0
_PER_TOLERANCE = 1e9


class Limits(NamedTuple):
    watched: np.ndarray  # (k, 3): what, side, and the node; for a current, the row of `ends`
    bound: np.ndarray
    ends: np.ndarray  # (m, 2): the node at which a current is measured, and the far one
    admittance: np.ndarray  # (m, 2): the current per voltage at those two, in units of the rating
    per_rating: np.ndarray  # (m,): what makes those units
    by_power: np.ndarray  # (m,): whether that rating is of the apparent power, and not of the current
    before: np.ndarray  # headroom at the start of the present step


@kernel(allocates=False, inline=True)
def _ahead(curve: Curve, along: float, i: int, entry: int) -> float:
    return curve.point[i, entry] + along * curve.tangent[i, entry]


@kernel(allocates=False)
def _voltage(curve: Curve, along: float, i: int) -> complex:
    return _ahead(curve, along, i, 1) * cmath.exp(1j * _ahead(curve, along, i, 0))


@kernel(allocates=False)
def _supplied_q(system: System, curve: Curve, along: float, i: int) -> float:
    current = 0j
    for p in range(system.pattern.y_start[i], system.pattern.y_start[i + 1]):
        current += system.y[p] * _voltage(curve, along, np.int64(system.pattern.y_column[p]))
    q, vm = (_voltage(curve, along, i) * current.conjugate()).imag, _ahead(curve, along, i, 1)
    multiplier, factor = _ahead(curve, along, len(curve.base), 0), 1.0
    for order in range(3):
        q -= (curve.base[i, order].imag + multiplier * curve.growth[i, order].imag) * factor
        factor *= vm
    return q


@kernel(allocates=False)
def _past_set_point(system: System, curve: Curve, along: float, i: int, q: float) -> float:
    """In tolerances. The tangent is added last, since a group's gain would magnify the rounding."""
    held, gain = system.regulated[i], system.droop[i, 0] if len(system.droop) else 1.0
    error = regulation_error(system, i, curve.point[held, 1], q) + gain * along * curve.tangent[held, 1]
    return error * (_PER_TOLERANCE if gain == 1 else system.weight[i])


@kernel(allocates=False)
def worst_bound(system: System, curve: Curve, limits: Limits) -> int:
    """The voltage or loading bound that the point is furthest beyond, or -1."""
    worst, least = -1, -CROSSED
    for k in range(len(limits.bound)):
        if limits.watched[k, 0] == VOLTAGE or limits.watched[k, 0] == CURRENT:
            room = headroom(system, curve, limits, k, 0.0)
            worst, least = (k, room) if room < least else (worst, least)
    return worst


@kernel(allocates=False)
def headroom(system: System, curve: Curve, limits: Limits, k: int, along: float) -> float:
    """The distance to limit k, positive inside it, at the point moved `along` its tangent."""
    what, side, i = limits.watched[k, 0], limits.watched[k, 1], limits.watched[k, 2]
    inward, bound = 1.0 - 2.0 * side, limits.bound[k]
    if what == REACTIVE:
        vm = _ahead(curve, along, i, 1)
        if system.kind[i] == PV:
            return (
                inward
                * (_supplied_q(system, curve, along, i) - q_limit(system, i, side, vm))
                * system.weight[i]
            )
        if system.kind[i] != limit_kind(side) or not system.releasable[i]:
            return math.inf
        return inward * _past_set_point(system, curve, along, i, q_limit(system, i, side, vm))
    elif what == VOLTAGE:
        value = _ahead(curve, along, i, 1)
    elif what == CURRENT:
        near, far = _voltage(curve, along, limits.ends[i, 0]), _voltage(curve, along, limits.ends[i, 1])
        value = abs(limits.admittance[i, 0] * near + limits.admittance[i, 1] * far)
        value *= abs(near) if limits.by_power[i] else 1.0
    elif what == SUSCEPTANCE and system.kind[i] != PV:
        return math.inf
    else:
        value = _ahead(curve, along, i, 0)
    return inward * (value - bound) * _PER_TOLERANCE / max(1.0, min(abs(bound), 1e9))


@kernel(allocates=False)
def fill_headroom(system: System, curve: Curve, limits: Limits, along: float, room: np.ndarray) -> None:
    for k in range(len(room)):
        room[k] = headroom(system, curve, limits, k, along)


def build_limits(solver: Solver, bounds: Bounds = NO_BOUNDS) -> Limits:
    """Watch the multiplier (rows 0 and 1), the sources, and the optional bounds."""
    system, branches, state = solver.system, solver.grid.branches, solver.state
    vm_bounds, ratings = bounds
    parts = [(MULTIPLIER, np.array([len(system.kind)] * 2), np.arange(2), np.array([-np.inf, np.inf]))]
    node, side = np.nonzero(np.isfinite(system.q_limits))
    parts.append((REACTIVE, node, side, np.zeros(len(node))))
    if len(series := system.controls.series_nodes[:, 0]):
        ranges = system.controls.series_settings[:, 1:].ravel()
        parts.append((SUSCEPTANCE, series.repeat(2), np.tile([0, 1], len(series)), ranges))
    if vm_bounds is not None:
        node, side = np.nonzero(np.isfinite(vm_bounds) & solver.energised[:, None])
        parts.append((VOLTAGE, node, side, vm_bounds[node, side]))
    ends, admittance = np.empty((0, 2), dtype=np.int64), np.empty((0, 2), dtype=complex)
    by_power, per_rating = np.empty(0, dtype=bool), np.empty(0)
    if ratings is not None:
        # Row 2b is the from end of branch b, and row 2b + 1 its to end.
        ends, by_power = branches.nodes[:, [0, 1, 1, 0]].reshape(-1, 2), ~ratings.by_current.repeat(2)
        per_rating, loading = (
            (ratings.per_rating / state.branch_share[:, None]).ravel(),
            ratings.allowed_percent,
        )
        admittance = (
            np.nan_to_num(state.branch_admittance[:, [0, 1, 3, 2]]).reshape(-1, 2) * per_rating[:, None]
        )
        live = solver.live_branches & np.isfinite(loading)
        row = np.flatnonzero(live.repeat(2) & (per_rating > 0))
        parts.append((CURRENT, row, np.ones(len(row), dtype=np.int64), loading[row // 2] / 100))
    watched = np.empty((sum(len(part[1]) for part in parts), 3), dtype=np.int64)
    watched[:, 0] = np.repeat([part[0] for part in parts], [len(part[1]) for part in parts])
    watched[:, 2], watched[:, 1], bound = (np.concatenate([part[k] for part in parts]) for k in (1, 2, 3))
    return Limits(
        watched,
        bound,
        np.ascontiguousarray(ends),
        np.ascontiguousarray(admittance),
        per_rating,
        by_power,
        np.zeros(len(bound)),
    )


def follow_moves(limits: Limits, regulators: Regulators) -> None:
    """Bring the currents of the regulated branches up to date."""
    if len(limits.ends):
        is_branch = regulators.ladders.part_shunt < 0
        rows = (2 * regulators.ladders.part_branch[is_branch, None] + [0, 1]).ravel()
        admittance = regulators.stamped[is_branch][:, [0, 1, 3, 2]].reshape(-1, 2)
        limits.admittance[rows] = admittance * limits.per_rating[rows, None]
