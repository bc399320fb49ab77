"""Many steps of one switching state side by side, by the chord method on one factorisation.

The last axis of every array is the step, so that the compiler turns the inner loops into vector instructions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import DEAD, PQ, PV, System

LANES = 64
_MOST_ITERATIONS = 40
# The last change of any angle or magnitude, in radians and per unit.
_TOLERANCE = 1e-8
# Newton's method decides a step that sags this far, as it may be on the lower side of the nose.
_LOWEST_TRUSTED_PU = 0.7
# Outages that load an element alike must not be told apart by rounding.
_TIE = 1 + 1e-7


class Extremes(NamedTuple):
    """The squares of the worst values so far, (packs, rows, LANES), and the outages behind them."""

    loading: np.ndarray
    loading_by: np.ndarray
    lowest: np.ndarray
    lowest_by: np.ndarray
    highest: np.ndarray
    highest_by: np.ndarray

    @staticmethod
    def of(packs: int, n_branches: int, n_nodes: int) -> Extremes:
        starts = ((n_branches, 0.0), (n_nodes, np.inf), (n_nodes, 0.0))
        return Extremes(
            *(np.full((packs, rows, LANES), *fill) for rows, x in starts for fill in ((x,), (0, np.int32)))
        )


class Meters(NamedTuple):
    """The branches that carry power in one switching state."""

    rows: np.ndarray
    ends: np.ndarray
    admittance: np.ndarray
    per_current: np.ndarray  # (branches, 2): the square of the loading for one per unit of current
    per_power: np.ndarray


@kernel(allocates=False)
def _forward(
    system: System, lu: np.ndarray, power: np.ndarray, v: np.ndarray, z: np.ndarray, own: np.ndarray
) -> None:
    """The mismatch, and the forward substitution."""
    pattern, lanes, a, b = system.pattern, v.shape[2], own[0], own[1]
    for i in range(len(v)):
        for k in range(lanes):
            a[k], b[k] = 0.0, 0.0
        if system.kind[i] >= PV:
            for p in range(pattern.y_start[i], pattern.y_start[i + 1]):
                g, s, j = system.y[p].real, system.y[p].imag, pattern.y_column[p]
                for k in range(lanes):
                    e, f = v[j, 0, k], v[j, 1, k]
                    a[k] += g * e - s * f
                    b[k] += g * f + s * e
            for k in range(lanes):
                e, f, real, imag = v[i, 0, k], v[i, 1, k], a[k], b[k]
                a[k] = e * real + f * imag - power[0, i, 0, k]
                b[k] = f * real - e * imag - power[0, i, 1, k]
            for k in range(lanes if len(power) > 1 else 0):
                vm = np.sqrt(v[i, 0, k] ** 2 + v[i, 1, k] ** 2)
                a[k] -= vm * (power[1, i, 0, k] + vm * power[2, i, 0, k])
                b[k] -= vm * (power[1, i, 1, k] + vm * power[2, i, 1, k])
            for k in range(lanes if system.kind[i] < PQ else 0):
                b[k] = 0.0
            _eliminate(pattern.lu_column, lu, np.int64(pattern.lu_start[i]), pattern.lu_diagonal[i], z, a, b)
        for k in range(lanes):
            z[i, 0, k], z[i, 1, k] = a[k], b[k]


@kernel(allocates=False, inline=True)
def _eliminate(
    column: np.ndarray, lu: np.ndarray, first: int, last: int, z: np.ndarray, a: np.ndarray, b: np.ndarray
) -> None:
    for p in range(first, np.int64(last)):
        j, aa, ab, ba, bb = column[p], lu[p, 0], lu[p, 1], lu[p, 2], lu[p, 3]
        for k in range(len(a)):
            angle, drop = z[j, 0, k], z[j, 1, k]
            a[k] -= aa * angle + ab * drop
            b[k] -= ba * angle + bb * drop


@kernel(allocates=False)
def _backward(system: System, lu: np.ndarray, v: np.ndarray, z: np.ndarray, own: np.ndarray) -> None:
    """The backward substitution and the step. The last row of `own` gets the step's size, squared."""
    pattern, lanes, a, b, size = system.pattern, v.shape[2], own[0], own[1], own[2]
    for k in range(lanes):
        size[k] = 0.0
    for i in range(len(v) - 1, -1, -1):
        if system.kind[i] < PV:
            continue
        d = np.int64(pattern.lu_diagonal[i])
        for k in range(lanes):
            a[k], b[k] = z[i, 0, k], z[i, 1, k]
        _eliminate(pattern.lu_column, lu, d + 1, pattern.lu_start[i + 1], z, a, b)
        aa, ab, ba, bb = lu[d, 0], lu[d, 1], lu[d, 2], lu[d, 3]
        for k in range(lanes):
            z[i, 0, k], z[i, 1, k] = aa * a[k] + ab * b[k], ba * a[k] + bb * b[k]
        for k in range(lanes):
            size[k] += z[i, 0, k] ** 2 + z[i, 1, k] ** 2
        for k in range(lanes):
            # Cayley's rotation has a length of exactly one, so held magnitudes stay where they are.
            angle, e, f = z[i, 0, k], v[i, 0, k], v[i, 1, k]
            scale = (1.0 - z[i, 1, k]) / (1.0 + 0.25 * angle * angle)
            cos, sin = scale * (1.0 - 0.25 * angle * angle), scale * angle
            v[i, 0, k], v[i, 1, k] = e * cos + f * sin, f * cos - e * sin


@kernel
def solve_steps(
    system: System,
    lu: np.ndarray,
    power: np.ndarray,
    start: np.ndarray,
    ratio: np.ndarray,
    v: np.ndarray,
    failed: np.ndarray,
) -> None:
    """Solve each pack from `start` times each node's `ratio`, and mark the steps that do not settle.

    `power` is (packs, orders, nodes, 2, LANES), and the voltages are (packs, nodes, 2, LANES). The factors
    are those for angles and relative magnitudes.
    """
    lanes = v.shape[3]
    z, own = np.zeros((v.shape[1], 2, lanes)), np.zeros((3, lanes))
    for pack in range(len(v)):
        for i in range(len(ratio)):
            real, imag = ratio[i].real, ratio[i].imag
            for k in range(lanes):
                e, f = start[pack, i, 0, k], start[pack, i, 1, k]
                v[pack, i, 0, k], v[pack, i, 1, k] = e * real - f * imag, e * imag + f * real
        for _ in range(_MOST_ITERATIONS):
            _forward(system, lu, power[pack], v[pack], z, own)
            _backward(system, lu, v[pack], z, own)
            moving = 0
            for k in range(lanes):
                moving += own[2, k] > _TOLERANCE**2 and not failed[pack, k]
            if not moving:
                break
        for k in range(lanes):
            failed[pack, k] |= not own[2, k] <= _TOLERANCE**2


@kernel(allocates=False)
def record(
    kind: np.ndarray, meters: Meters, v: np.ndarray, outage: int, worst: Extremes, failed: np.ndarray
) -> None:
    """Keep what is worse in this state than in those before."""
    lanes = v.shape[3]
    for pack in range(len(v)):
        for row in meters.rows:
            for end in range(2):
                i, j = meters.ends[row, end], meters.ends[row, 1 - end]
                own, other = meters.admittance[row, 3 * end], meters.admittance[row, 1 + end]
                per_current, per_power = meters.per_current[row, end], meters.per_power[row, end]
                highest, by = worst.loading[pack, row], worst.loading_by[pack, row]
                for k in range(lanes):
                    e, f, far_e, far_f = (
                        v[pack, i, 0, k],
                        v[pack, i, 1, k],
                        v[pack, j, 0, k],
                        v[pack, j, 1, k],
                    )
                    real = own.real * e - own.imag * f + other.real * far_e - other.imag * far_f
                    imag = own.real * f + own.imag * e + other.real * far_f + other.imag * far_e
                    loading = (real * real + imag * imag) * (per_current + per_power * (e * e + f * f))
                    if loading > _TIE * highest[k]:
                        highest[k], by[k] = loading, outage
        for i in range(v.shape[1]):
            for k in range(lanes if kind[i] != DEAD else 0):
                square = v[pack, i, 0, k] ** 2 + v[pack, i, 1, k] ** 2
                if _TIE * square < worst.lowest[pack, i, k]:
                    worst.lowest[pack, i, k], worst.lowest_by[pack, i, k] = square, outage
                    failed[pack, k] |= square < _LOWEST_TRUSTED_PU**2
                if square > _TIE * worst.highest[pack, i, k]:
                    worst.highest[pack, i, k], worst.highest_by[pack, i, k] = square, outage
