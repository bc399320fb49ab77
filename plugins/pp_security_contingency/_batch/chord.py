"""Eight outages solved side by side, on the base case's factors.

It is the chord method with Anderson's acceleration. Voltages stay rectangular, and a step in angle turns them
by a rational rotation, so there is no sine or cosine. No case depends on the others in its pack.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import AT_MIN, DEAD, PQ, PV, REF, Controls, System
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.compensation import (
    MOST_NODES,
    Corrections,
    Triangles,
    correct,
    factorise_base,
    prepare,
)
from pp_security_contingency._batch.outage_changes import Effects, put_back, take_out
from pp_security_contingency._batch.simd import (
    ALL,
    WIDTH,
    above,
    larger,
    load_pair,
    spread,
    store_pair,
    where,
)
from pp_security_contingency._batch.topology import Graph, Trail, clear, cut_off

# How far a case has come. From NEAR, Newton's method goes on where the chord method stopped.
UNSOLVED, NEAR, SOLVED = range(3)
MOST_ITERATIONS = 24
_NEAR_TOLERANCES = 1e5
# Acceleration can settle on the lower side of the nose, so Newton's method decides cases that sag this far.
_LOWEST_TRUSTED = 0.7


class Base(NamedTuple):
    """The solved intact grid. Limits that bind and the slack's shares are part of `system.power`."""

    system: System
    v: np.ndarray
    triangles: Triangles
    has_zip: bool

    @staticmethod
    def of(solved: System, x: np.ndarray, n_nodes: int) -> Base:
        """A solution with its controls frozen, which is all that the chord kernels model."""
        system, controls = solved.copy(), solved.controls
        for node in np.flatnonzero(system.kind > PQ):
            side = system.kind[node] - AT_MIN
            system.power[node, ::2] += 1j * np.array(
                [system.q_limits[node, side], system.b_limits[node, side]]
            )
            system.kind[node] = PQ
        np.add.at(system.power[:, 0], controls.share_nodes[:, 1], controls.taken)
        references = controls.slack_nodes[system.kind[controls.slack_nodes[:, 0]] != DEAD, 1]
        system.kind[references], system.kind[n_nodes:] = REF, DEAD
        system = system._replace(controls=Controls(*(values[:0] for values in controls)))
        if len(system.droop):
            system = system._replace(regulated=np.arange(len(x), dtype=np.uint32), droop=system.droop[:0])
        v = x[:, 1] * np.exp(1j * x[:, 0])
        return Base(system, v, factorise_base(system, x), bool(system.power[:, 1:].any()))


class Pack(NamedTuple):
    """Scratch arrays for one thread."""

    corrections: Corrections
    balanced: np.ndarray  # per node: the mask of cases in which it is alive and unchanged
    y_rows: np.ndarray  # (case, changed node, neighbour): the changed nodes' rows of Y
    power: np.ndarray  # (case, changed node, 3)
    holds_voltage: np.ndarray  # (case, changed node)
    residual: np.ndarray  # (case, 2 MOST_NODES): at the changed nodes
    z: np.ndarray  # (nodes, 2, WIDTH): the chord step
    last_z: np.ndarray
    last_step: np.ndarray

    @staticmethod
    def of(base: Base) -> Pack:
        n, degree = len(base.v), int(np.diff(base.system.pattern.y_start).max())
        return Pack(
            Corrections.of(base.triangles, MOST_NODES * degree),
            np.zeros(n, dtype=np.uint8),
            np.zeros((WIDTH, MOST_NODES, degree), dtype=complex),
            np.zeros((WIDTH, MOST_NODES, 3), dtype=complex),
            np.zeros((WIDTH, MOST_NODES), dtype=bool),
            np.zeros((WIDTH, 2 * MOST_NODES)),
            *(simd.empty(n, 2) for _ in range(3)),
        )


@kernel(allocates=False)
def _forward(base: Base, balanced: np.ndarray, v: np.ndarray, z: np.ndarray) -> Any:
    """Mismatch and forward substitution in one pass. Returns the worst mismatch in tolerances, squared."""
    system, l_start, l_column, lower = base.system, *base.triangles[:3]
    start, column, y, power = system.pattern.y_start, system.pattern.y_column, system.y, system.power
    worst = spread(0.0)
    for i in range(len(balanced)):
        real, imag, real_2, imag_2 = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        for p in range(start[i], start[i + 1]):
            e, f = load_pair(v, column[p])
            real, real_2 = real + y[p].real * e, real_2 + y[p].imag * f
            imag, imag_2 = imag + y[p].real * f, imag_2 + y[p].imag * e
        real, imag = real - real_2, imag + imag_2
        e, f = load_pair(v, i)
        a, b = e * real + (f * imag - power[i, 0].real), f * real - (e * imag + power[i, 0].imag)
        if base.has_zip:
            vm = simd.sqrt(e * e + f * f)
            a -= vm * (power[i, 1].real + vm * power[i, 2].real)
            b -= vm * (power[i, 1].imag + vm * power[i, 2].imag)
        a = where(balanced[i] * (system.kind[i] >= PV), a, 0.0)
        b = where(balanced[i] * (system.kind[i] >= PQ), b, 0.0)
        worst = larger(larger(a * a, b * b) * system.weight[i] ** 2, worst)
        for p in range(l_start[i], l_start[i + 1]):
            first, second = load_pair(z, l_column[p])
            a -= lower[p, 0] * first + lower[p, 1] * second
            b -= lower[p, 2] * first + lower[p, 3] * second
        store_pair(z, i, a, b)
    return worst


@kernel(allocates=False)
def _changed_mismatch(system: System, pack: Pack, case: int, v: np.ndarray) -> float:
    """Fill one case's residuals at its changed nodes, and return the worst as `_forward` does."""
    start, column, worst = system.pattern.y_start, system.pattern.y_column, 0.0
    for k in range(pack.corrections.n_nodes[case]):
        i, current = pack.corrections.nodes[case, k], 0j
        for p in range(np.int64(start[i]), np.int64(start[i + 1])):
            current += pack.y_rows[case, k, p - start[i]] * complex(
                v[column[p], 0, case], v[column[p], 1, case]
            )
        own = complex(v[i, 0, case], v[i, 1, case])
        vm = math.sqrt(own.real**2 + own.imag**2)
        scheduled = pack.power[case, k, 0] + vm * (pack.power[case, k, 1] + vm * pack.power[case, k, 2])
        excess = own * current.conjugate() - scheduled
        a, b = excess.real, 0.0 if pack.holds_voltage[case, k] else excess.imag
        pack.residual[case, 2 * k], pack.residual[case, 2 * k + 1] = a, b
        worst = max(worst, max(a * a, b * b) * system.weight[i] ** 2)
    return worst


@kernel(allocates=False)
def _backward(triangles: Triangles, z: np.ndarray, last_z: np.ndarray) -> Any:
    """Backward substitution. Returns Anderson's weight of the last step."""
    start, column, upper, pivot = triangles.u_start, triangles.u_column, triangles.upper, triangles.pivot
    along, size = spread(0.0), spread(1e-300)
    for i in range(len(pivot) - 1, -1, -1):
        a, b = load_pair(z, i)
        for p in range(start[i], start[i + 1]):
            first, second = load_pair(z, column[p])
            a -= upper[p, 0] * first + upper[p, 1] * second
            b -= upper[p, 2] * first + upper[p, 3] * second
        a, b = pivot[i, 0] * a + pivot[i, 1] * b, pivot[i, 2] * a + pivot[i, 3] * b
        store_pair(z, i, a, b)
        first, second = load_pair(last_z, i)
        first, second = a - first, b - second
        along, size = along + (a * first + b * second), size + (first * first + second * second)
    return along / size


@kernel(allocates=False)
def _advance(
    v: np.ndarray, z: np.ndarray, last_z: np.ndarray, last_step: np.ndarray, weight: Any, active: int
) -> None:
    for i in range(len(v)):
        a, b = load_pair(z, i)
        last_a, last_b = load_pair(last_z, i)
        angle, drop = load_pair(last_step, i)
        angle = where(active, a - weight * (angle + a - last_a), 0.0)
        drop = where(active, b - weight * (drop + b - last_b), 0.0)
        store_pair(last_step, i, angle, drop)
        # Cayley's rotation has a length of exactly one, so held magnitudes stay where they are.
        quarter = 0.25 * angle * angle
        scale = (1.0 - drop) / (1.0 + quarter)
        cos, sin = scale * (1.0 - quarter), scale * angle
        e, f = load_pair(v, i)
        store_pair(v, i, e * cos + f * sin, f * cos - e * sin)


@kernel(allocates=False)
def _iterate(base: Base, pack: Pack, v: np.ndarray, active: int, steps: int, progress: np.ndarray) -> None:
    z, last_z = pack.z, pack.last_z
    for i in range(len(v)):
        store_pair(v, i, base.v[i].real, base.v[i].imag)
        store_pair(z, i, 0.0, 0.0)
        store_pair(last_z, i, 0.0, 0.0)
        store_pair(pack.last_step, i, 0.0, 0.0)
    # At the base case's voltages, only the changed nodes are out of balance.
    worst = spread(0.0)
    for iteration in range(steps):
        if iteration:
            worst = _forward(base, pack.balanced, v, z)
        for case in range(WIDTH):
            if active >> case & 1:
                error = math.sqrt(max(worst[case], _changed_mismatch(base.system, pack, case, v)))
                progress[case] = SOLVED if error <= 1 else NEAR if error < _NEAR_TOLERANCES else UNSOLVED
                if 1 < error < 1e16:
                    correct(pack.corrections, case, pack.residual, z)
                else:
                    active ^= 1 << case
        if not active:
            break
        weight = _backward(base.triangles, z, last_z)
        _advance(v, z, last_z, pack.last_step, weight if iteration > 1 else spread(0.0), active)
        z, last_z = last_z, z


@kernel(allocates=False)
def _set_up(
    base: Base, changed: System, pack: Pack, case: int, touched: np.ndarray, count: int, is_dead: np.ndarray
) -> bool:
    """Keep a case's changed equations, and say whether they are few enough to compensate for.

    Dead nodes keep the rows of the intact grid. No live row depends on them, and the matrix stays regular.
    """
    own, start, kept = pack.corrections, changed.pattern.y_start, 0
    for t in range(count):
        i = touched[t]
        if is_dead[i] or changed.kind[i] < PV:
            continue
        if kept == MOST_NODES:
            return False
        own.nodes[case, kept], pack.holds_voltage[case, kept] = i, changed.kind[i] == PV
        pack.balanced[i] &= ALL ^ (1 << case)
        for order in range(3):
            pack.power[case, kept, order] = changed.power[i, order]
        for p in range(np.int64(start[i]), np.int64(start[i + 1])):
            pack.y_rows[case, kept, p - start[i]] = changed.y[p]
        kept += 1
    own.n_nodes[case] = kept
    prepare(base.triangles, base.system, changed, base.v, own, case)
    return True


@kernel(allocates=False)
def _finish(base: Base, pack: Pack, v: np.ndarray, progress: np.ndarray) -> None:
    """Put NaN at dead nodes, and withdraw solutions that are not finite or not to be trusted."""
    for case in range(WIDTH):
        for k in range(pack.corrections.n_nodes[case]):
            pack.balanced[pack.corrections.nodes[case, k]] |= 1 << case
    trusted = ALL
    for i in range(len(v)):
        e, f = load_pair(v, i)
        alive = np.int64(pack.balanced[i]) * (base.system.kind[i] != DEAD)
        lowest = _LOWEST_TRUSTED**2 * (base.v[i].real ** 2 + base.v[i].imag ** 2)
        trusted &= above(e * e + f * f, lowest) | ~alive
        if alive != ALL:
            store_pair(v, i, where(alive, e, math.nan), where(alive, f, math.nan))
    for case in range(WIDTH):
        if not trusted >> case & 1:
            progress[case] = UNSOLVED


@kernel(allocates=False)
def solve_packs(
    base: Base,
    graph: Graph,
    effects: Effects,
    changed: System,
    pack: Pack,
    trail: Trail,
    touched: np.ndarray,
    cases: np.ndarray,
    steps: int,
    v: np.ndarray,
    progress: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Take up to `steps` steps on each case; a single step is the linear estimate.

    `v` is (packs, nodes, 2, WIDTH) and `progress` is (packs, WIDTH). `changed` is a copy of `base.system`.
    """
    for number in range(len(v)):
        active = 0
        for i in range(len(pack.balanced)):
            pack.balanced[i] = ALL
        for case in range(WIDTH):
            c = number * WIDTH + case
            pack.corrections.n_nodes[case], progress[number, case] = 0, UNSOLVED
            if c < len(cases):
                n_dead = cut_off(graph, effects, trail, cases[c], lost[c])
                for k in range(n_dead):
                    pack.balanced[trail.found[k]] &= ALL ^ (1 << case)
                count = take_out(effects, cases[c], changed, touched)
                active |= _set_up(base, changed, pack, case, touched, count, trail.is_dead) << case
                put_back(base.system, changed, touched, count)
                clear(effects, trail, cases[c], n_dead)
        _iterate(base, pack, v[number], active, steps, progress[number])
        _finish(base, pack, v[number], progress[number])
