"""The chord method with Anderson's acceleration, on a pack of cases.

Voltages stay rectangular, and a step in angle turns them by a rational rotation, so there is no sine or
cosine. No case depends on the others in its pack.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pp_security.solver import kernel
from pp_security.solver.kernels import PQ, PV, at_limit
from pp_security_contingency._batch import simd
from pp_security_contingency._batch.chord.arrays import NEAR, SOLVED, UNSOLVED, WAITING, Base, Batch, Pack
from pp_security_contingency._batch.chord.compensation import Triangles, add_amounts, find_amounts
from pp_security_contingency._batch.chord.holders import holder_mismatch, residual_of, review
from pp_security_contingency._batch.chord.sharing import share_out
from pp_security_contingency._batch.chord.switching import add_column, correct_for_switches, toggle
from pp_security_contingency._batch.simd import (
    WIDTH,
    above,
    larger,
    load,
    load_pair,
    spread,
    store,
    store_pair,
    where,
)

MOST_ITERATIONS = 32
_NEAR_TOLERANCES, _HOPELESS_TOLERANCES = 1e5, 1e12
# How far a holder's Q may be from that of the solution, in per unit for each tolerance of mismatch. Where a
# limit can be released, a wrong guess costs only time.
_SAFE_DOUBT_PU, _BOLD_DOUBT_PU = 5e-8, 3e-9


@kernel(allocates=False)
def _forward(base: Base, masks: np.ndarray, terms: np.ndarray, v: np.ndarray, z: np.ndarray) -> Any:
    """Mismatch and forward substitution in one pass. Returns the worst mismatch in tolerances, squared."""
    system, l_start, l_column, lower = base.system, *base.triangles[:3]
    start, column, y, power = system.pattern.y_start, system.pattern.y_column, system.y, system.power
    worst = spread(0.0)
    for i in range(len(masks)):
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
        if base.has_share[i]:
            a -= load(terms, 2 * i)
        a = where(masks[i, 0] * (system.kind[i] >= PV), a, 0.0)
        b = where(masks[i, 0] * (system.kind[i] == PQ), b, 0.0)
        worst = larger(larger(a * a, b * b) * system.weight[i] ** 2, worst)
        if at_limit(system.kind[i]):
            b = load(terms, 2 * i + 1)
        for p in range(l_start[i], l_start[i + 1]):
            first, second = load_pair(z, l_column[p])
            a -= lower[p, 0] * first + lower[p, 1] * second
            b -= lower[p, 2] * first + lower[p, 3] * second
        store_pair(z, i, a, b)
    return worst


@kernel(allocates=False)
def _changed_mismatch(base: Base, pack: Pack, case: int, v: np.ndarray) -> float:
    """Fill one case's residuals at its changed nodes, and return the worst as `_forward` does."""
    system, worst = base.system, 0.0
    start, column = system.pattern.y_start, system.pattern.y_column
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
        a = excess.real - pack.terms[i, 0, case] if base.has_share[i] else excess.real
        b = excess.imag if pack.kind[case, k] == PQ else 0.0
        if at_limit(pack.kind[case, k]):
            pack.outputs.now[base.holders.row[i], 0, case] = excess.imag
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
def _mismatch(
    base: Base, pack: Pack, batch: Batch, number: int, z: np.ndarray, active: int, is_at_base: bool
) -> None:
    """Fill `pack.worst`, `pack.residual` for the changed nodes, and `z` with L⁻¹ of all other residuals."""
    v, controls = batch.v[number], base.system.controls
    for island in range(len(base.imbalance)):
        units = base.units[base.first_unit[island] : base.first_unit[island + 1]]
        imbalance = where(active, load(batch.imbalance[number], island), 0.0)
        share_out(controls, units, pack.runs, imbalance, pack.terms)
    for case in range(WIDTH):
        pack.worst[case] = _changed_mismatch(base, pack, case, v) if active >> case & 1 else 0.0
    limit_masks = batch.limit_masks[number]
    worst = holder_mismatch(base.system, base.holders, pack.outputs, limit_masks, pack.masks, v, pack.terms)
    if is_at_base and not len(base.holders.node) and not len(base.imbalance):
        # Only the changed nodes are out of balance.
        for i in range(len(z)):
            store_pair(z, i, 0.0, 0.0)
    else:
        worst = larger(_forward(base, pack.masks, pack.terms, v, z), worst)
    store(pack.worst, 0, simd.sqrt(larger(worst, load(pack.worst, 0))))


@kernel(allocates=False)
def _switch(base: Base, pack: Pack, limit_masks: np.ndarray, z: np.ndarray, here: int, later: int) -> int:
    """Give some cases the limits that they want. Those that go on `here` are compensated, also in `z`.

    Return the mask of those that cannot go on.
    """
    holders, outputs, failed = base.holders, pack.outputs, 0
    for k in range(len(holders.node)):
        low, high = np.int64(limit_masks[k, 0]), np.int64(limit_masks[k, 1])
        to_low = (outputs.wanted[k, 0] ^ low) & (here | later)
        to_high = (outputs.wanted[k, 1] ^ high) & (here | later)
        if not to_low | to_high:
            continue
        limit_masks[k, 0], limit_masks[k, 1] = low ^ to_low, high ^ to_high
        change = residual_of(base.system, holders, outputs, k, low ^ to_low, high ^ to_high)
        change -= load(pack.terms, 2 * holders.node[k] + 1)
        for case in range(WIDTH):
            if ((to_low | to_high) & here & ~failed) >> case & 1:
                add_column(base.paths, k, change[case], case, z)
                if not toggle(base.paths, holders, k, pack.corrections, pack.switched, case):
                    failed |= 1 << case
    return failed


@kernel(allocates=False)
def _wishes(base: Base, pack: Pack, limit_masks: np.ndarray) -> int:
    """The mask of the cases that are to switch limits now."""
    error = load(pack.worst, 0)
    unsolved = above(error, 1.0)
    doubt_pu = where(unsolved, error * (_SAFE_DOUBT_PU if base.in_rounds else _BOLD_DOUBT_PU), 0.0)
    drift = where(unsolved, 1.0 if base.in_rounds else 0.0, 0.0)
    switching, unclear = review(base.system, base.holders, pack.outputs, limit_masks, doubt_pu, drift)
    return switching & ~unclear if base.in_rounds else switching


@kernel(allocates=False)
def iterate(base: Base, pack: Pack, batch: Batch, number: int, active: int, steps: int) -> None:
    """Take up to `steps` steps on the active cases of one pack, and note their progress."""
    v, progress, limit_masks = batch.v[number], batch.progress[number], batch.limit_masks[number]
    z, last_z = pack.z, pack.last_z
    for i in range(len(v)):
        store_pair(last_z, i, 0.0, 0.0)
        store_pair(pack.last_step, i, 0.0, 0.0)
    for iteration in range(steps):
        _mismatch(base, pack, batch, number, z, active, iteration == 0)
        switching = _wishes(base, pack, limit_masks) & active
        # Before the first step, only a solution tells anything of the limits.
        switching &= ~above(load(pack.worst, 0), 1.0) if iteration == 0 else simd.ALL
        here, later = (switching, 0) if base.is_last else (0, switching)
        failed = _switch(base, pack, limit_masks, z, here, later) if switching else 0
        for case in range(WIDTH):
            bit, error = 1 << case, pack.worst[case]
            if not active & bit:
                continue
            if later & bit:
                progress[case] = WAITING
            elif failed & bit or not error < _HOPELESS_TOLERANCES:
                progress[case] = UNSOLVED
            elif error <= 1 and not here & bit:
                progress[case] = SOLVED
            else:
                progress[case] = NEAR if error < _NEAR_TOLERANCES else UNSOLVED
                find_amounts(pack.corrections, case, pack.residual, z)
                correct_for_switches(base.paths, pack.switched, pack.corrections, case, z)
                add_amounts(pack.corrections, case, z)
                continue
            active ^= bit
        if not active:
            break
        # The step before a switch was one for other equations, so it must not accelerate this one.
        weight = where(~here if iteration > 1 else 0, _backward(base.triangles, z, last_z), 0.0)
        _advance(v, z, last_z, pack.last_step, weight, active)
        for island in range(len(base.imbalance)):
            step = load(pack.last_step, 2 * base.system.controls.slack_nodes[island, 0])
            store(batch.imbalance[number], island, load(batch.imbalance[number], island) - step)
        z, last_z = last_z, z
